"""The estimator that finds the modes that a record supports."""

from collections.abc import Hashable
from functools import partial
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from .._auto.filter.model import FilteredModel
from .._auto.impute.tiles import impute
from .._auto.steps import fit_automatically
from .._findings import reporting
from .._input.containers import as_deviations
from .._input.containers.arrays import refuse_device
from .._input.storage.record import Snapshots
from .._input.training_set import read_delays, read_training_set
from .._linalg import Array, MaybeLazy
from .attributes import assign, auto_attributes, training_attributes
from .base import ModalEstimator
from .opening import atomic, fitting
from .parameters import check_auto_parameters, check_parameters, search_settings
from .stored import read_filter, read_progress, write_update


class AutoSparseDMD(ModalEstimator):
    """The modes that are really in a record, with error bars and no tuning.

    The record is modelled as a level, some exponentials, some modes that random forcing
    drives, and noise with memory. One penalised likelihood compares all such models. A
    mode stays if noise would gain as much with a chance below `false_alarm`, allowing
    for all the places where it was sought. The record is screened for faults before
    that, and the fit is audited after it; `findings_` has what either found.

    Rows of `X` are snapshots in time order. They may have gaps and uneven steps.
    `transform`, `predict` and `forecast` start from a Kalman filter of that model.

    With `inputs`, the modes that they excite are fitted to the simulated response, or
    under feedback to the errors of one-step predictions. The others are sought in what
    the response leaves.

    Parameters
    ----------
    n_modes : int, "auto" or None, default="auto"
        "auto" and None keep all modes that the record supports. An integer keeps at
        most that many, those that explain most. A real oscillation counts as two.

    dt : float or "auto", default=None
        The time between snapshots; for an uneven index, its usual spacing. With
        `times` it is only the step of `eigs_`, `predict` and `forecast`. By default it
        is the usual step of `times`, or else 1. "auto" also takes that of a numeric
        time axis.

    constraint : {None, "stable", "neutral"}, default=None
        "stable": no mode grows. "neutral": none grows or decays. Either is enforced in
        the fit.

    frequency_range : (float, float), default=None
        Where oscillations are sought, in the units of `frequencies_`. Modes that do not
        oscillate are always allowed. By default, up to half the usual rate of the rows;
        uneven times can show more.

    forcing : {"auto", "none", "noise"}, default="auto"
        "none": the record is a sum of exponentials in noise. "noise": random forcing
        keeps modes ringing, so that their amplitudes and phases wander. "auto" decides.

    feature_weight : array-like or "balanced", default=None
        Cell volumes or areas, ≥ 0, that broadcast to one snapshot; labelled ones are
        matched by name. Every inner product, norm and loss is weighted, and modes have
        unit weighted norm. An integer weight equals that many copies of the feature.
        Outputs stay in the units of `X`. "balanced" weighs each variable of a Dataset,
        or else each feature, by the inverse of its variance in time.

    false_alarm : float, default=0.01
        The chance of reporting an oscillation in a record of noise alone.

    robust : bool, default=True
        Whether `fit` leaves out bad readings as it would NaN, and follows jumps of the
        level. Bad readings are outliers, fill values, and stretches that are stuck,
        clipped, interpolated or far out of range. The fitted model then also withstands
        bad readings in the rows that its methods are given.

    verbose : bool, default=False
        Whether to show progress bars. Needs the ``progress`` extra.

    input_delays : "auto", int, array-like of int or dict, default="auto"
        The dead time of the inputs in whole rows: one for all, one for each, or one for
        each name. "auto" finds them, up to a quarter of the record.

    time_dim : str, default=None
        The dimension of an xarray object that is time. By default, the one whose name,
        attributes or dates say so, or else the first.

    Attributes
    ----------
    frequencies_, growth_rates_ : ndarray of shape (n_modes_,)
        Cycles and exponential growth per unit of time: largest contribution first,
        pairs adjacent.

    frequency_errors_, growth_rate_errors_ : ndarray of shape (n_modes_,)
        Their standard errors; 0 for a value that is fixed, such as the mean's.

    forcing_ : {"none", "noise"}
        "noise" if that was asked for, or if noise keeps some oscillation ringing.

    driven_ : ndarray of bool, of shape (n_modes_,)
        Whether random forcing drives each mode. At zero frequency that is a level with
        a trend or a wander, or the level before a jump.

    outliers_ : ndarray of int
        The rows in which some value was left out as a bad reading.

    eigs_ : ndarray of shape (n_modes_,)
        The eigenvalues μ for a step of `dt`.

    amplitudes_ : ndarray of shape (n_modes_,) or (n_runs, n_modes_)
        The complex amplitudes at the first snapshot. Under "noise", those of driven
        modes are root mean squares.

    modes_ : array of shape (n_modes_, *field_shape)
        The complex modes, each of unit norm, with NaN at features that have no value.

    input_gains_ : ndarray of shape (n_modes_, n_inputs)
        The complex b in c(t + 1) = μ c(t) + b · u(t), for each mode's coefficient c.

    feedthrough_ : array of shape (n_inputs, *field_shape)
        D, by which each input acts directly on its own row.

    input_delays_ : ndarray of int, of shape (n_inputs,)
        The dead time d of each input. Its value at row t − d takes the place of u(t).

    n_modes_ : int
        The number of modes.

    loss_ : float
        The loss of `reconstruct` in percent, over all but the last row of each run.

    findings_ : list of dict
        All that the fit warned of. Each has a `kind`, its `message`, and the `rows` and
        `features` that it concerns, as lists of positions.

    dt_, n_features_in_, feature_names_in_
        See `SparseDMD`.

    See Also
    --------
    SparseDMD : The paper's method, which trades loss against the number of DMD modes.

    Examples
    --------
    >>> from skdmdsp import AutoSparseDMD, datasets
    >>> X = datasets.make_oscillations(
    ...     300, 2, frequencies=[0.05, 0.2], noise=0.5, random_state=0
    ... ).data
    >>> model = AutoSparseDMD().fit(X)
    >>> model.frequencies_.round(3)
    array([ 0.05, -0.05,  0.2 , -0.2 ])
    >>> bool(model.frequency_errors_.max() < 1e-4)
    True
    >>> future, std = model.forecast(10, return_std=True)
    >>> future.shape, std.shape
    ((10, 2), (10, 2))
    """

    __metadata_request__fit: ClassVar = {"times": True}
    __metadata_request__transform: ClassVar = {"times": True}
    __metadata_request__predict: ClassVar = {"times": True}
    __metadata_request__score: ClassVar = {"times": True}

    frequency_errors_: Array
    growth_rate_errors_: Array
    forcing_: str
    driven_: Array
    outliers_: Array
    input_delays_: Array

    def __init__(
        self,
        n_modes: int | str | None = "auto",
        *,
        dt: float | str | None = None,
        constraint: str | None = None,
        frequency_range: tuple[float, float] | None = None,
        forcing: str = "auto",
        feature_weight: ArrayLike | str | None = None,
        false_alarm: float = 0.01,
        robust: bool = True,
        verbose: bool = False,
        input_delays: ArrayLike | str = "auto",
        time_dim: Hashable | None = None,
    ) -> None:
        self.n_modes = n_modes
        self.dt = dt
        self.constraint = constraint
        self.frequency_range = frequency_range
        self.forcing = forcing
        self.feature_weight = feature_weight
        self.false_alarm = false_alarm
        self.robust = robust
        self.verbose = verbose
        self.input_delays = input_delays
        self.time_dim = time_dim

    @fitting
    def fit(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        times: ArrayLike | None = None,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Self:
        """Find the modes, their errors, and the noise around them.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, in any form that `SparseDMD.fit` takes. NaN or
            masked values, anywhere, are left out of the likelihood.

        y : None
            Ignored.

        times : array-like of shape (n_samples,), default=None
            The time of each row, increasing, in the unit wanted for frequencies. An
            uneven date index needs none.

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
        check_auto_parameters(self.get_params())
        training = read_training_set(
            X,
            runs=runs,
            inputs=inputs,
            feature_weight=self.feature_weight,
            verbose=bool(self.verbose),
            times=times,
            dt=self.dt,
            time_dim=self.time_dim,
            uneven=True,
        )
        refuse_device(training.record.data, "AutoSparseDMD")
        known = training_attributes(training)
        settings = search_settings(self.get_params(), training.dt)
        delays = read_delays(self.input_delays, training)
        fit = fit_automatically(
            training, settings, robust=bool(self.robust), delays=delays
        )
        assign(self, auto_attributes(fit, known))
        return self

    @atomic
    def update(
        self,
        X: Snapshots,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Self:
        """Advance the filter over rows that follow the last ones seen.

        `forecast` without `X` then goes on from there. The modes and all public
        attributes stay, and no other method changes. The cost of a row and the size of
        the model do not grow with the rows seen. With runs, the last one is continued.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            The next snapshots, which may have gaps. Rows without dates or times are one
            step apart. Others must come after the last row seen, and may skip steps.

        times : array-like of shape (n_samples,), default=None
            The time of each row of `X`, if the model was fitted with times.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        self : object
            The estimator. After an error it is as it was.

        Examples
        --------
        >>> from skdmdsp import AutoSparseDMD, datasets
        >>> X = datasets.make_oscillations(220, 4, noise=0.1, random_state=0).data
        >>> model = AutoSparseDMD().fit(X[:200])
        >>> for row in X[200:-1]:
        ...     model = model.update(row[None])
        >>> expected, std = model.forecast(1, return_std=True)
        >>> bool((abs(X[-1] - expected) < 3 * std).all())
        True
        """
        model = self._model()
        assert isinstance(model.free, FilteredModel)
        following = model.read_following(X, times, inputs)
        progress = model.free.advanced(following)
        self._updated = write_update(progress, following)
        return self

    # set_output wraps this method, which puts its caller further out.
    @partial(reporting, stacklevel=3)
    def transform(
        self,
        X: Snapshots,
        *,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Array:
        """Return each snapshot's filtered coordinates on the modes.

        They are the best estimate from that row and all earlier rows of its run. For
        real data a pair gives the real and the imaginary part of its first member.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, which may have gaps.

        runs, times : array-like of shape (n_samples,), default=None
            The run and the time of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        ndarray of shape (n_samples, n_modes_)
            The coordinates.

        Examples
        --------
        >>> from skdmdsp import AutoSparseDMD, datasets
        >>> X = datasets.make_oscillations(220, 4, noise=0.1, random_state=0).data
        >>> model = AutoSparseDMD().fit(X[:200])
        >>> model.transform(X).shape
        (220, 6)
        """
        model = self._model()
        return model.transform(model.read(X, runs, times, inputs=inputs))

    @reporting
    def forecast(
        self,
        n_steps: int,
        X: Snapshots = None,
        *,
        return_std: bool = False,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        future_inputs: ArrayLike | None = None,
    ) -> Snapshots:
        """Return the expected snapshots after the rows seen, or after `X`.

        Parameters
        ----------
        n_steps : int
            How many snapshots to return, `dt_` apart.

        X : array-like of shape (n_samples, *field_shape), default=None
            The forecast starts from the filtered state at its end. By default that is
            the end of the training record, or of the rows that `update` was given.

        return_std : bool, default=False
            Whether to also return the standard deviation of the forecast's error, the
            noise of the future snapshots included.

        runs, times : array-like of shape (n_samples,), default=None
            The run and the time of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        future_inputs : array-like of shape (n_steps, n_inputs), default=None
            The inputs at each row of the forecast, which such a model needs.

        Returns
        -------
        array, frame or xarray object of shape (n_steps, *field_shape)
            The snapshots, labelled like `X` or else like the training data, with the
            index continued. With runs, `n_steps` rows follow for each in turn.

        array, frame or xarray object of shape (n_steps, *field_shape)
            The standard deviations, if `return_std`.

        Examples
        --------
        >>> from skdmdsp import AutoSparseDMD, datasets
        >>> X = datasets.make_oscillations(220, 4, noise=0.1, random_state=0).data
        >>> model = AutoSparseDMD().fit(X[:200])
        >>> future, std = model.forecast(20, return_std=True)
        >>> bool((abs(X[200:] - future) < 4 * std).all())
        True
        """
        check_parameters({"return_std": return_std})
        model, batch = self._forecasting(n_steps, X, runs, times, inputs, future_inputs)
        n_steps = int(n_steps)
        forecast = model.forecast(n_steps, batch)
        if not return_std:
            return forecast
        spread = model.label_future(model.spread(n_steps, batch), n_steps, batch)
        return forecast, as_deviations(spread)

    @reporting
    def score(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> float:
        """Return minus the %Π_loss of each row's prediction from the rows before it.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, which may have gaps.

        y : None
            Ignored.

        runs, times : array-like of shape (n_samples,), default=None
            The run and the time of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        float
            At most 0, and -100 for predicting zero.

        Examples
        --------
        >>> from skdmdsp import AutoSparseDMD, datasets
        >>> X = datasets.make_oscillations(220, 4, noise=0.1, random_state=0).data
        >>> model = AutoSparseDMD().fit(X[:200])
        >>> -20 < model.score(X) < 0
        True
        """
        model = self._model()
        return -model.loss(model.read(X, runs, times, inputs=inputs), horizon=1)

    @reporting
    def predict(
        self,
        X: Snapshots,
        return_std: bool = False,
        *,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> MaybeLazy:
        """Predict the snapshot after each row, from that row and all before it in `X`.

        The filter starts afresh at the first row of each run, so the first few
        predictions are less sure. To go on from earlier rows, use `update`.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, which may have gaps.

        return_std : bool, default=False
            Whether to also return the standard deviation of each prediction's error.

        runs, times : array-like of shape (n_samples,), default=None
            The run and the time of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        array of shape (n_samples, *field_shape)
            Row t predicts the snapshot one step of `dt` after ``X[t]``. It is a Dask
            array if `X` is one or the modes are lazy, and a Dataset with the stamps of
            `X` if that is one. The last row of a run takes its inputs to stay.

        array of shape (n_samples, *field_shape)
            The standard deviations, if `return_std`.

        Examples
        --------
        >>> from skdmdsp import AutoSparseDMD, datasets
        >>> X = datasets.make_oscillations(600, 4, noise=0.1, random_state=0).data
        >>> model = AutoSparseDMD().fit(X[:300])
        >>> expected, std = model.predict(X[300:-1], return_std=True)
        >>> bool(0.9 < (abs(X[301:] - expected) < 2 * std).mean() < 0.99)
        True
        """
        model = self._model()
        assert isinstance(model.free, FilteredModel)
        check_parameters({"return_std": return_std})
        batch = model.read(X, runs, times, inputs=inputs)
        predictions = model.label_rows(batch, model.predict(batch))
        if return_std:
            spread = model.label_rows(batch, model.free.prediction_spread(batch))
            return predictions, as_deviations(spread)
        model.free.warn_of_short_history(batch)
        return predictions

    @reporting
    def impute(
        self,
        X: Snapshots,
        return_std: bool = False,
        *,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Snapshots:
        """Replace each gap by its expected value, given all that was seen.

        Unlike `reconstruct`, this uses the rest of each snapshot and the rows on both
        sides. The modes are blended with the leading EOFs of `X` and with the values
        nearby. Seen values that are held out choose the rank, the blend and the band.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order with NaN or masked gaps: those of the fit, or
            others.

        return_std : bool, default=False
            Whether to also return the standard deviation of each value's error.

        runs, times : array-like of shape (n_samples,), default=None
            The run and the time of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        array, frame or xarray object of shape (n_samples, *field_shape)
            A copy of `X` with its own labels, which is lazy if `X` or the modes are.
            Seen values stay, and so do features that the fit never saw, such as land.

        array, frame or xarray object of shape (n_samples, *field_shape)
            The standard deviations, if `return_std`. They are 0 at seen values.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import AutoSparseDMD, datasets
        >>> truth = datasets.make_oscillations(200, 20, noise=0.05, random_state=0).data
        >>> X = truth.copy()
        >>> X[50:60, :12] = np.nan
        >>> filled, std = AutoSparseDMD().fit(X).impute(X, return_std=True)
        >>> bool((abs(filled - truth) <= 5 * std).all())
        True
        """
        model = self._model()
        assert isinstance(model.free, FilteredModel)
        check_parameters({"return_std": return_std})
        batch = model.read(X, runs, times, inputs=inputs)
        free, std = impute(model.free, batch.record, batch.sampling)
        filled = batch.refill(model.with_response(batch, free))
        return (filled, as_deviations(batch.refill(std))) if return_std else filled

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _free_model(self) -> FilteredModel:
        plain = super()._free_model()
        learnt = read_filter(vars(self), plain.modes)
        progress = None if self._updated is None else read_progress(self._updated)
        return FilteredModel(**vars(plain), filter=learnt, progress=progress)
