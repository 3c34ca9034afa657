"""The main estimator."""

from collections.abc import Hashable
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from .._findings import warn
from .._input.containers.arrays import refuse_device
from .._input.storage.record import Snapshots
from .._sparse.fitting import fit_target
from .._sparse.stream import read_chunk
from .attributes import assign, sparse_attributes
from .base import ModalEstimator
from .opening import fitting, open_sparse_fit
from .parameters import checked_settings
from .placement import placed
from .streaming import stream_attributes


class SparseDMD(ModalEstimator):
    """Sparsity-promoting dynamic mode decomposition.

    Finds the few modes for which ``X[t] ≈ (amplitudes_ * eigs_**t) @ modes_``. The
    amplitudes α of the DMD modes minimise J(α) + γ Σ|αᵢ|, where J is the squared
    error over the record. Those that stay non-zero are then fitted again without
    the penalty.

    Rows of `X` are snapshots in time order. For real data, conjugate pairs are kept
    or dropped whole, and every method returns real values. Every loss is the
    percentage 100 ‖X[:-1] − reconstruction‖ / ‖X[:-1]‖.

    Before it looks at γ, the fit chooses its problem: the paper's, or where that
    fits worse, one with the rank cut or with delays. `n_delays_`, `rank_` and
    `findings_` say which. ``n_delays=1, rank="full"`` is the paper to the letter.

    With `inputs` u, the modes are those of DMD with control, the reconstruction is the
    simulated response, and a mode's penalty is ``γ (|α|² + Σₜ |b · u(t)|²)^½``.

    Parameters
    ----------
    gamma : float or "auto", default="auto"
        The weight γ ≥ 0 of the penalty; 0 is plain DMD with optimal amplitudes. See
        `gamma_scale` for its unit. "auto" chooses it on the path by an information
        criterion.

    rho : float or "auto", default="auto"
        Where the ADMM penalty starts, in the paper's units. It changes the iteration
        count, never the answer.

    n_modes : int, "auto" or None, default=None
        In place of `gamma`: the lowest loss on the path with at most this many modes.
        An oscillation in real data counts as two. If `rank` is None and plain DMD at
        this rank fits far better, that is used.

    max_loss : float, default=None
        In place of `gamma`: the fewest modes on the path with at most this loss, in
        percent. A target out of reach warns and gives the nearest model.

    rank : int, float, "optimal" or "full", default=None
        How many singular values to keep: a number of them; a fraction of the energy in
        (0, 1); those above the Gavish–Donoho threshold; or all above rounding. By
        default the fit chooses between the last two.

    dt : float or "auto", default=1.0
        The time between snapshots. It alone sets the unit of frequency, even when
        `X` has a date index. "auto" takes the usual step of a numeric time axis.

    n_delays : int or "auto", default="auto"
        How many consecutive snapshots form one state. "auto" takes several where they
        explain the record better, as for few sensors, a standing wave or much noise.
        Modes, losses and outputs stay in the features of `X`.

    polish : bool, default=True
        Whether to fit the retained amplitudes again without the penalty.

    refine : {None, "support", "full"}, default=None
        None is the paper's method. "support" then adds and swaps modes while the
        loss falls, within the same budget. "full" also moves the retained
        eigenvalues and modes, as optimised DMD does. Neither raises the loss.

    exact : bool, default=False
        Whether to use exact DMD modes, Ψ₁ V Σ⁻¹ y, in place of projected ones, U y.

    debias : {None, "tls", "forward_backward"}, default=None
        Correct the damping that noise adds to the eigenvalues, by total least
        squares or by also fitting backward in time. Set `rank` along with it: when
        the rank equals the number of steps, there is nothing to correct.

    tol : float, default=1e-6
        The bound on `kkt_residual_`.

    max_iter : int, default=10_000
        The most iterations for one γ. Running out gives a ``ConvergenceWarning``.

    verbose : bool, default=False
        Whether to show progress bars. Needs the ``progress`` extra.

    feature_weight : array-like or "balanced", default=None
        Cell volumes or areas, ≥ 0, that broadcast to one snapshot; labelled ones are
        matched by name. Every inner product, norm and loss is weighted, and modes have
        unit weighted norm. An integer weight equals that many copies of the feature.
        Outputs stay in the units of `X`. "balanced" weighs each variable of a Dataset,
        or else each feature, by the inverse of its variance in time. By default a
        Dataset is balanced if the units of one variable would drown another.

    gamma_scale : {"absolute", "relative"}, default="absolute"
        "absolute" is the paper's γ, which has the data's units and grows with the
        record's length. "relative" multiplies `gamma` by 2 √N ‖Ψ₀ − its mean in time‖,
        for N steps in a run. Then 0.05 drops a steady mode below about 5% of what
        varies, in any units, at any length and beside any mean. Use it in a search.

    time_dim : str, default=None
        The dimension of an xarray object that is time. By default, the one whose name,
        attributes or dates say so, or else the first.

    memory : str, path or joblib.Memory, default=None
        A folder in which to cache all that comes before γ, as in ``Pipeline``. A search
        over `gamma`, `n_modes` or `max_loss` then decomposes each fold once. The
        results are the same. `X` is not stored, and `partial_fit` caches nothing.

    Attributes
    ----------
    eigs_ : ndarray of shape (n_modes_,)
        The retained eigenvalues μ: largest contribution first, pairs adjacent.

    amplitudes_ : ndarray of shape (n_modes_,)
        Their complex amplitudes α. With runs, these and the other amplitudes have a
        leading axis of runs, and the penalty is on each mode's norm over them.
        A new run also begins where the dates of `X` skip, or its rows start afresh.

    modes_ : array of shape (n_modes_, *field_shape)
        Their complex modes, each of unit norm, with NaN at missing features. After a
        fit on a Dask array this is one too.

    input_gains_ : ndarray of shape (n_modes_, n_inputs)
        The complex b in c(t + 1) = μ c(t) + b · u(t), for each mode's coefficient c.

    feedthrough_ : array of shape (n_inputs, *field_shape)
        D, by which each input acts directly on its own row.

    frequencies_ : ndarray of shape (n_modes_,)
        Im log μ / (2π dt).

    growth_rates_ : ndarray of shape (n_modes_,)
        Re log μ / dt, with 1e-300 standing for μ = 0.

    n_modes_ : int
        The number of retained modes, N_z.

    loss_ : float
        %Π_loss against the training data, energy lost to `rank` included.

    gamma_ : float
        The γ used, on the scale of `gamma`. With `refine`, refinement started from it.

    gamma_unit_ : float
        The paper's γ is ``gamma_ * gamma_unit_``. It is 1 on the absolute scale.

    dmd_eigs_ : ndarray of shape (rank_,)
        The whole DMD spectrum, slowest oscillation first.

    dmd_amplitudes_ : ndarray of shape (rank_,)
        Its optimal amplitudes, P⁻¹q.

    l1_amplitudes_ : ndarray of shape (rank_,)
        The solution of the penalised problem at `gamma_`, unpolished and unrefined.

    support_ : ndarray of shape (rank_,)
        The mask of the retained modes in `dmd_eigs_`. With ``refine="full"`` it marks
        those from which `eigs_` started to move.

    n_delays_ : int
        The number of snapshots in a state, as given or chosen.

    rank_ : int
        The number of singular values kept, and so of DMD modes.

    singular_values_ : ndarray of shape (rank_,)
        Those singular values.

    n_iter_ : int
        The solver's iterations at `gamma_`.

    kkt_residual_ : float
        The largest violation of the optimality conditions by `l1_amplitudes_`,
        beyond rounding and divided by γ.

    findings_ : list of dict
        All that the fit warned of or chose. Each has a `kind`, its `message`, and the
        `rows` and `features` that it concerns, as lists of positions.

    dt_ : float
        The time between snapshots, as given or found.

    n_features_in_ : int
        The number of values in one snapshot.

    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names, if `X` was a frame whose names are all strings.

    See Also
    --------
    AutoSparseDMD : The modes that a noisy record supports, with error bars.
    SparseDMDPath : Every γ from one decomposition.
    SparseDMDCV : The number of modes chosen by cross-validation.

    References
    ----------
    M. R. Jovanović, P. J. Schmid and J. W. Nichols, "Sparsity-promoting dynamic mode
    decomposition", Physics of Fluids 26, 024103 (2014).

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> X = datasets.make_oscillations(
    ...     frequencies=[0.05, 0.2], noise=0.05, random_state=0
    ... ).data
    >>> model = SparseDMD().fit(X)
    >>> model.frequencies_.round(3)
    array([ 0.05, -0.05,  0.2 , -0.2 ])
    >>> model.forecast(10).shape
    (10, 500)
    """

    def __init__(
        self,
        gamma: float | str = "auto",
        rho: float | str = "auto",
        *,
        n_modes: int | str | None = None,
        max_loss: float | None = None,
        rank: int | float | str | None = None,
        dt: float | str = 1.0,
        n_delays: int | str = "auto",
        polish: bool = True,
        refine: str | None = None,
        exact: bool = False,
        debias: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 10_000,
        verbose: bool = False,
        feature_weight: ArrayLike | str | None = None,
        gamma_scale: str = "absolute",
        time_dim: Hashable | None = None,
        memory: Any = None,
    ) -> None:
        self.gamma = gamma
        self.rho = rho
        self.n_modes = n_modes
        self.max_loss = max_loss
        self.rank = rank
        self.dt = dt
        self.n_delays = n_delays
        self.polish = polish
        self.refine = refine
        self.exact = exact
        self.debias = debias
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.feature_weight = feature_weight
        self.gamma_scale = gamma_scale
        self.time_dim = time_dim
        self.memory = memory

    @fitting
    def fit(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Self:
        """Decompose the snapshots and choose the modes.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Equally spaced snapshots, oldest first, real or complex: an array, frame,
            DataArray, Dataset, array on disk or Dask array, or under
            ``array_api_dispatch`` an array of PyTorch or CuPy. A feature may be NaN or
            masked at every time.

        y : None
            Ignored.

        runs : array-like of shape (n_samples,), default=None
            A label for each row; consecutive rows with one label are one trajectory.
            A (run, time) row index says the same.

        inputs : array-like of shape (n_samples, n_inputs) or (n_samples,), default=None
            Known forces or controls. Row t acts on the step from t to t + 1, and
            directly on row t. Labelled inputs are later matched by name.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        settings = checked_settings(self.get_params())
        decomposition, known = open_sparse_fit(X, runs, inputs, settings)
        fit = fit_target(decomposition, settings)
        attributes = sparse_attributes(fit, known, settings)
        assign(self, placed(attributes, decomposition.record.place))
        return self

    @fitting
    def partial_fit(self, X: Snapshots, y: Any = None) -> Self:
        """Add the next snapshots of a stream, and fit all that it has had so far.

        The snapshots are not kept, but only their leading principal components: `rank`
        and half as many again, at least ten more, or 100 if `rank` is not a count.
        `loss_` counts what was cut off. `fit` starts afresh, and begins no stream.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            One row or more, which follow those before, in any form that `fit` takes.

        y : None
            Ignored.

        Returns
        -------
        self : object
            The estimator, which is fitted once it has had two rows, or `n_delays` and
            one more. After an error it is as it was. It warns of each kind of finding
            once, and `findings_` has those of the latest call.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> model = SparseDMD(rank=6)
        >>> for chunk in np.split(X[:150], 10):
        ...     model = model.partial_fit(chunk)
        >>> np.allclose(model.forecast(50), X[150:])
        True
        """
        settings = checked_settings(self.get_params())
        saved = vars(self).get("_stream")
        chunk = read_chunk(X, None if saved is None else saved["labels"], settings)
        refuse_device(chunk.data, "partial_fit")
        if (
            saved is not None
            and chunk.data.ndim == saved["fields"].ndim == 2
            and chunk.data.shape[1] != self.n_features_in_
        ):
            validate_data(self, chunk.data, reset=False, skip_check_array=True)
        attributes = stream_attributes(saved, chunk, settings)
        if saved is None and self.__sklearn_is_fitted__():
            warn(
                "new stream",
                "fit keeps nothing of its rows, so partial_fit has begun a new stream "
                "without them. To count them, give every chunk to partial_fit.",
            )
        # No earlier model may pass for that of these rows.
        if "eigs_" not in attributes:
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
        assign(self, attributes)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "eigs_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        return tags
