"""The estimator of the whole regularisation path."""

import copy
import pickle
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._devices import to_host
from .._dmd.compression import restore_compression, stands_for
from .._input.containers import unwrap
from .._input.containers.adapter import as_record
from .._input.storage.record import Record, Snapshots
from .._linalg import Array
from .._runtime import threads_for
from .._sparse.decomposition import Decomposition, check_refinement
from .._sparse.diagnosis.targets import warn_if_unconverged
from .._sparse.fitting import fit_target, path_gammas, trace_path
from .._sparse.refinement.choice import on_path
from .._sparse.selection import pick_automatically
from .._sparse.solver.moments import losses
from .._sparse.solver.path import Path
from .._sparse.solver.problem import Problem, pose
from . import stored
from .attributes import assign, decomposition_attributes, sparse_attributes
from .migrations import StoredEstimator
from .opening import fitting, open_sparse_fit
from .parameters import checked_settings
from .placement import placed
from .sparse_dmd import SparseDMD


class SparseDMDPath(StoredEstimator):
    """Sparsity-promoting DMD at many γ, from one decomposition.

    All γ are solved together, at little more than the cost of one. Look at `losses_`
    against `n_modes_`, then take a model with `select`. For that the path keeps a
    reference to `X`, not a copy, so leave `X` unchanged and its file open:
    `select` refuses otherwise.

    Parameters
    ----------
    gammas : array-like of shape (n_gammas,), default=None
        The γ to solve, in any order. By default a falling grid from one group of
        modes to all that matter.

    rho : float or "auto", default="auto"
        See `SparseDMD`.

    n_gammas : int, default=100
        The number of log-spaced points of the automatic grid. More are added so that
        no mode count of the path below 32 is skipped.

    rank, dt, n_delays, polish, exact, debias, tol, max_iter, verbose, feature_weight
        See `SparseDMD`.

    gamma_scale : {"absolute", "relative"}, default="absolute"
        The unit of `gammas`, and of the `gamma` of `select`. See `SparseDMD`.

    time_dim : str, default=None
        The dimension of an xarray object that is time. By default, the one whose name,
        attributes or dates say so, or else the first.

    Attributes
    ----------
    gammas_ : ndarray of shape (n_gammas,)
        The γ solved, on the scale of `gamma_scale` and in the order given.

    n_modes_ : ndarray of shape (n_gammas,)
        The number of modes retained at each.

    losses_ : ndarray of shape (n_gammas,)
        %Π_loss at each.

    eigs_ : ndarray of shape (rank_,)
        The whole DMD spectrum, slowest oscillation first.

    amplitudes_ : ndarray of shape (n_gammas, rank_)
        The amplitudes, polished unless ``polish=False``. With runs, these and the
        next have the shape (n_gammas, n_runs, rank_).

    l1_amplitudes_ : ndarray of shape (n_gammas, rank_)
        The solutions of the penalised problem.

    input_gains_ : ndarray of shape (n_gammas, rank_, n_inputs)
        The gains that go with `amplitudes_`.

    support_ : ndarray of shape (n_gammas, rank_)
        The masks of retained modes.

    n_iter_, kkt_residual_ : ndarray of shape (n_gammas,)
        The solver's iterations and certificate at each γ.

    n_delays_, rank_, singular_values_, gamma_unit_
        See `SparseDMD`.

    dt_, findings_, n_features_in_, feature_names_in_
        See `SparseDMD`.

    Examples
    --------
    >>> from skdmdsp import SparseDMDPath, datasets
    >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
    >>> path = SparseDMDPath().fit(X)
    >>> sorted(set(path.n_modes_.tolist()))[:4]
    [2, 4, 6, 8]
    >>> path.select(max_loss=10).n_modes_
    6
    """

    gammas_: Array
    n_modes_: Array
    losses_: Array
    eigs_: Array
    n_features_in_: int

    __metadata_request__fit: ClassVar = {"runs": True, "inputs": True}

    def __init__(
        self,
        gammas: ArrayLike | None = None,
        rho: float | str = "auto",
        *,
        n_gammas: int = 100,
        rank: int | float | str | None = None,
        dt: float | str = 1.0,
        n_delays: int | str = "auto",
        polish: bool = True,
        exact: bool = False,
        debias: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 10_000,
        verbose: bool = False,
        feature_weight: ArrayLike | str | None = None,
        gamma_scale: str = "absolute",
        time_dim: Hashable | None = None,
    ) -> None:
        self.gammas = gammas
        self.rho = rho
        self.n_gammas = n_gammas
        self.rank = rank
        self.dt = dt
        self.n_delays = n_delays
        self.polish = polish
        self.exact = exact
        self.debias = debias
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.feature_weight = feature_weight
        self.gamma_scale = gamma_scale
        self.time_dim = time_dim

    @fitting
    def fit(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Self:
        """Decompose the snapshots and solve every γ.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, in any form that `SparseDMD.fit` takes.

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
        parameters = self.get_params()
        settings = checked_settings(parameters)
        decomposition, known = open_sparse_fit(X, runs, inputs, settings)
        problem = decomposition.problem
        gammas = to_host(self.gammas)
        objective = decomposition.problem.objective
        with decomposition.threads():
            path = trace_path(problem, settings, gammas)
            best = on_path(problem, path, pick_automatically(problem, path))
        decomposition.report(best)
        known |= decomposition_attributes(decomposition, settings)
        warn_if_unconverged(path, settings)
        spectrum = objective.spectrum
        shapes = decomposition.compression.to_features(spectrum.modes)
        amplitudes, gains = objective.per_mode(path.z)
        attributes = {
            "gammas_": path_gammas(problem, settings, path, gammas),
            "n_modes_": path.counts,
            "losses_": path.losses,
            "eigs_": spectrum.per_mode(spectrum.eigs),
            "amplitudes_": amplitudes,
            "input_gains_": gains,
            "l1_amplitudes_": objective.per_mode(path.l1)[0],
            "support_": spectrum.per_mode(path.support),
            "n_iter_": path.n_iter,
            "kkt_residual_": path.residuals,
            "_X": X,
            "_saved": {
                "parameters": copy.deepcopy(parameters),
                "attributes": known,
                "coordinates": decomposition.compression.coordinates,
                "n_features": decomposition.compression.n_features,
                "data_norm": objective.data_norm,
                "spectrum": stored.write_spectrum(replace(spectrum, modes=shapes)),
                "path": stored.write_path(path),
                "notes": decomposition.notes,
                "cause": decomposition.cause,
                "noise": problem.noise,
                "corner": _corner(decomposition.record),
            },
        }
        assign(self, placed(known | attributes, decomposition.record.place))
        return self

    @fitting
    def select(
        self,
        gamma: float | str = "auto",
        *,
        n_modes: int | str | None = None,
        max_loss: float | None = None,
        refine: str | None = None,
    ) -> SparseDMD:
        """Return a fitted `SparseDMD`, without decomposing again.

        Parameters
        ----------
        gamma : float or "auto", default="auto"
            Any γ, on the grid or not.

        n_modes : int, "auto" or None, default=None
            In place of `gamma`: the lowest loss on the path with at most this many
            modes. Unlike `SparseDMD`, it never cuts the rank for them.

        max_loss : float, default=None
            In place of `gamma`: the fewest modes with at most this loss. If the path
            was given its `gammas`, these two targets and "auto" choose among those.

        refine : {None, "support", "full"}, default=None
            See `SparseDMD`.

        Returns
        -------
        SparseDMD
            The model, which holds no reference to the path.

        Examples
        --------
        >>> from skdmdsp import SparseDMDPath, datasets
        >>> X = datasets.make_oscillations(noise=0.3, random_state=0).data
        >>> path = SparseDMDPath().fit(X)
        >>> path.select(n_modes=6, refine="full").loss_ < path.select(n_modes=6).loss_
        True
        """
        check_is_fitted(self)
        parameters = dict(self._saved["parameters"])
        gammas = to_host(parameters.pop("gammas"))
        del parameters["n_gammas"]
        parameters.update(
            gamma=gamma, n_modes=n_modes, max_loss=max_loss, refine=refine
        )
        settings = checked_settings(parameters)
        check_refinement(
            settings, stored.read_sampling(self._sampling), bool(self._inputs)
        )
        model = SparseDMD(**parameters)
        path = stored.read_path(self._saved["path"])
        known = copy.deepcopy(self._saved["attributes"])
        fit = fit_target(self._decomposition(path), settings, path, gammas)
        attributes = sparse_attributes(fit, known, settings)
        assign(model, placed(attributes, fit.decomposition.record.place))
        return model

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Leave out an `X` that is a handle on a file, which cannot be pickled."""
        state = super().__getstate__()
        return state | {"_X": None} if _is_handle(state.get("_X")) else state

    def _decomposition(self, path: Path) -> Decomposition:
        """Rebuild the working objects from the plain values that were saved."""
        saved = self._saved
        if self._X is None:
            raise OSError(
                "select reads the training data, but this path was saved without its "
                "file. Call select before saving, or open the file and fit again."
            )
        given = unwrap(self._X, self._labels)
        record = as_record(given, verbose=bool(saved["parameters"]["verbose"]))
        sampling = stored.read_sampling(saved["attributes"]["_sampling"]).pieces
        shape = (sampling.n_samples, self.n_features_in_)
        _require_unchanged((record.n_samples, record.n_features) == shape)
        if saved["corner"] is not None:
            _require_unchanged(np.array_equal(_corner(record), saved["corner"], True))
        record = record.with_scales(saved["attributes"]["_scales"])
        compression = restore_compression(
            record, saved["coordinates"], saved["n_features"]
        )
        inputs = self._inputs and self._inputs["values"]
        compression = replace(compression, runs=sampling, inputs=inputs)
        with threads_for(self.eigs_.shape[0]):
            spectrum = stored.read_spectrum(saved["spectrum"])
            problem = pose(
                compression.trajectory, spectrum, saved["data_norm"], sampling, inputs
            )
        problem = replace(problem, noise=saved["noise"])
        _require_unchanged(_is_same_problem(problem, path, saved["data_norm"]))
        _require_unchanged(record.lazy or stands_for(compression, record))
        return Decomposition(
            record,
            compression,
            problem,
            saved["attributes"]["n_delays_"],
            saved["attributes"]["singular_values_"],
            saved["notes"],
            saved["cause"],
        )


def _corner(record: Record) -> Array:
    """Return the first few values, which show changes that keep all inner products."""
    if record.lazy:
        return np.empty(0)
    few = (slice(0, 4),) * (1 + len(record.field_shape))
    return record.values(few).copy()


def _is_same_problem(problem: Problem, path: Path, data_norm: float) -> bool:
    """Tell whether the data still has its norm, and the sparsest model its loss."""
    objective = problem.objective
    row = [int(path.candidates.argmax())]
    loss = losses(objective, problem.trajectory, path.z[row])
    return bool(
        np.isclose(objective.data_norm / data_norm, 1, rtol=1e-12, atol=0)
        and np.allclose(loss, path.losses[row], rtol=1e-4, atol=1e-4)
    )


def _require_unchanged(unchanged: bool) -> None:
    if not unchanged:
        raise ValueError(
            "X has changed since the path was fitted, and select reads it again. Fit "
            "the path anew, or give fit a copy of X."
        )


def _is_handle(X: Snapshots) -> bool:
    if isinstance(X, np.ndarray | list | None):
        return False
    try:
        pickle.dumps(X, protocol=5, buffer_callback=lambda buffer: None)
    except (TypeError, NotImplementedError):  # As h5py and netCDF4 refuse.
        return True
    except (AttributeError, pickle.PicklingError):  # Other picklers may manage.
        return False
    return False
