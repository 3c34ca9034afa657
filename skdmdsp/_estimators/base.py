"""What a fitted model can do, shared by all estimators that give one."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted, validate_data

from .._devices import beside, is_on_device, to_host
from .._findings import Finding, reporting, warn
from .._input.storage.laziness import computed, is_lazy
from .._input.storage.record import Snapshots
from .._linalg import Array, MaybeLazy
from .._model.batch import Batch
from .._model.control import Control
from .._model.free import FreeModel
from .._model.labelled_modes import labelled_modes
from .._model.model import Model
from .._model.modes import blank_missing, complex_modes
from .._runtime import import_extra, require_memory
from .._sparse.diagnosis.runaway import warn_of_runaway
from . import stored
from .migrations import StoredEstimator
from .opening import atomic
from .parameters import check_parameters
from .placement import LARGE, on_host

#: What describes the rows of X is routed to every method by default.
_ROWS = {"runs": True, "inputs": True}


class ModalEstimator(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, StoredEstimator
):
    """The methods of an estimator whose `fit` retains some DMD modes."""

    eigs_: Array
    amplitudes_: Array
    frequencies_: Array
    growth_rates_: Array
    n_modes_: int
    dt_: float
    loss_: float
    findings_: list[Finding]
    input_gains_: Array
    _feedthrough: MaybeLazy
    _basis: MaybeLazy
    _missing: MaybeLazy
    #: What `AutoSparseDMD.update` has learnt since the fit, if it was called.
    _updated: stored.Plain | None = None

    # Z is the data of inverse_transform, not metadata to be routed to it.
    __metadata_request__inverse_transform: ClassVar = {"Z": UNUSED}
    # A Pipeline that routes metadata always offers this to score, if only as None.
    __metadata_request__score: ClassVar = {"sample_weight": None, **_ROWS}
    __metadata_request__fit: ClassVar = _ROWS
    __metadata_request__transform: ClassVar = _ROWS
    __metadata_request__predict: ClassVar = _ROWS

    @property
    def modes_(self) -> MaybeLazy:
        """The retained modes: complex, of unit norm, and NaN at missing features.

        Those of real data are stored as real vectors, in half the memory, and are
        assembled on each access.
        """
        return complex_modes(self._model().modes)

    @property
    def feedthrough_(self) -> MaybeLazy:
        """D, of shape ``(n_inputs, *field_shape)``, with NaN at missing features."""
        check_is_fitted(self)
        return blank_missing(self._feedthrough * 1.0, self._missing)

    # set_output wraps this method and the next, which puts their caller further out.
    @partial(reporting, stacklevel=3)
    def transform(
        self,
        X: Snapshots,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Array:
        """Return each snapshot's least-squares coordinates on the retained modes.

        For real data the coordinates are real: a conjugate pair gives the real and
        the imaginary part of its first member's coefficient.

        Where one row cannot tell the modes apart, as in a single series, the rows
        before it help. Later rows never do, so the first of a run are less accurate.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots, one a row.

        runs : array-like of shape (n_samples,), default=None
            The run of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        ndarray of shape (n_samples, n_modes_)
            The coordinates.

        Examples
        --------
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> SparseDMD(n_modes=4).fit(X).transform(X).shape
        (200, 4)
        """
        model = self._calling("transform", self._model())
        batch = model.read(X, runs, None, model.uses_history, inputs)
        return beside(model.transform(batch), model.modes.basis)

    @partial(atomic, stacklevel=4)
    def fit_transform(self, X: Snapshots, y: Any = None, **rows: Any) -> Array:
        """Fit to `X` and return its coordinates; the keywords go to both."""
        return self.fit(X, y, **rows).transform(X, **rows)

    def inverse_transform(self, Z: MaybeLazy) -> MaybeLazy:
        """Return the snapshots that have these coordinates.

        Parameters
        ----------
        Z : array-like of shape (n_samples, n_modes_)
            Coordinates, as `transform` returns them.

        Returns
        -------
        array of shape (n_samples, *field_shape)
            The snapshots; a Dask array if the modes are lazy.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> model = SparseDMD().fit(X)
        >>> np.allclose(model.inverse_transform(model.transform(X)), X)
        True
        """
        model = self._model()
        Z = Z if is_lazy(Z) else np.asarray(to_host(Z))
        if Z.ndim != 2 or Z.shape[1] != self.n_modes_:
            raise ValueError(
                f"Z must have shape (n_samples, {self.n_modes_}), a column for each "
                f"retained mode as transform returns; got {Z.shape}."
            )
        if not np.can_cast(Z.dtype, model.modes.dtype, "same_kind") or not (
            is_lazy(Z) or np.isfinite(Z).all()
        ):
            raise ValueError(
                "Z must hold finite numbers, and real ones for a model of real data."
            )
        return model.snapshots(Z)

    @reporting
    def predict(
        self,
        X: Snapshots,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> MaybeLazy:
        """Advance each snapshot by one step.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots, one a row.

        runs : array-like of shape (n_samples,), default=None
            The run of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        array of shape (n_samples, *field_shape)
            Row t predicts the snapshot after ``X[t]``. It is a Dask array if `X` is
            one or the modes are lazy, and a Dataset with the stamps of `X` if that is
            one. The last row of a run takes its inputs to stay as they are.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> np.allclose(SparseDMD().fit(X).predict(X[:-1]), X[1:])
        True
        """
        model = self._calling("predict", self._model_to_answer())
        batch = model.read(X, runs, None, model.uses_history, inputs)
        return model.label_rows(batch, model.predict(batch))

    @reporting
    def reconstruct(
        self, t: ArrayLike | None = None, *, modes: ArrayLike | slice | None = None
    ) -> Snapshots:
        """Return the fitted trajectory, ``(amplitudes_ * eigs_**(t / dt)) @ modes_``.

        Modes that noise keeps ringing have no single trajectory. For those it is their
        part of the training record, which fades outside it. With inputs it is the
        simulated response, at training times only.

        Parameters
        ----------
        t : float or array-like of shape (n_times,), default=None
            Times from the first snapshot, in the units of `dt`. By default, every
            training time. After a fit with `times`, they are on the scale of those.
            Dates, and any pandas index or xarray coordinate, are read on the record's
            own axis.

        modes : int, slice, or array-like of int or bool, default=None
            The modes to rebuild from, as positions or a mask along `eigs_`. Either
            member of a pair brings the other. By default, all and the feedthrough.

        Returns
        -------
        array, frame or xarray object of shape (n_times, *field_shape)
            The snapshots, in the container and with the labels of the training data.
            If some time falls between or before the stamps, `t` itself is the index.
            With runs, the rows of each follow in turn.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> np.allclose(SparseDMD(dt=0.5).fit(X).reconstruct([0.0, 1.5]), X[[0, 3]])
        True
        """
        return self._model_to_answer().reconstruct(t, modes)

    @reporting
    def forecast(
        self,
        n_steps: int,
        X: Snapshots = None,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        future_inputs: ArrayLike | None = None,
    ) -> Snapshots:
        """Return the snapshots that follow the training record, or `X`.

        Parameters
        ----------
        n_steps : int
            How many snapshots to return.

        X : array-like of shape (n_samples, *field_shape), default=None
            If given, the forecast starts from the coordinates of its last row. By
            default it continues the fitted trajectory of `reconstruct`. Where
            amplitudes or phases drift, passing the training data forecasts better.

        runs : array-like of shape (n_samples,), default=None
            The run of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        future_inputs : array-like of shape (n_steps, n_inputs), default=None
            The inputs at each row of the forecast, which such a model needs.

        Returns
        -------
        array, frame or xarray object of shape (n_steps, *field_shape)
            The snapshots, labelled like `X` or else like the training data, with the
            index continued. With runs, `n_steps` rows follow for each in turn.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> model = SparseDMD().fit(X[:100])
        >>> np.allclose(model.forecast(10), X[100:110])
        True
        >>> np.allclose(model.forecast(10, X[:150]), X[150:160])
        True
        """
        model, batch = self._forecasting(n_steps, X, runs, None, inputs, future_inputs)
        forecast = model.forecast(int(n_steps), batch)
        warn_of_runaway(model, int(n_steps), batch)
        return forecast

    @reporting
    def score(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> float:
        """Return minus the %Π_loss of ``predict(X[:-1])`` against ``X[1:]``.

        On held-out rows it falls again once a model has too many modes. See
        `make_loss_scorer` for other scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Consecutive snapshots. The first `n_delays_`, but at most half, serve only
            as history.

        y : None
            Ignored.

        runs : array-like of shape (n_samples,), default=None
            The run of each row of `X`, as in `fit`.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            The inputs at each row of `X`, if the model was fitted with some.

        Returns
        -------
        float
            At most 0, and -100 for predicting zero.

        Examples
        --------
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
        >>> round(SparseDMD().fit(X[:150]).score(X[150:]))
        -5
        """
        model = self._model()
        return -model.loss(model.read(X, runs, inputs=inputs), horizon=1)

    def summary(self) -> Any:
        """Return a table of the retained modes. Needs the ``pandas`` extra.

        Returns
        -------
        pandas.DataFrame of shape (n_modes_, n_columns)
            `frequency`, `period` (inf if it does not oscillate) and `growth_rate` in
            the units of `dt`; `amplitude`, the modulus at the first snapshot; and
            `contribution`, the norm of the mode's term over the record as a
            percentage of the data's. Modes are not orthogonal, so contributions do
            not add up to 100. `damping_ratio` is −Re λ / abs(λ), for λ = log μ, and
            NaN for a mode that hardly changes over the record, such as the mean.
            `AutoSparseDMD` adds `frequency_error`, `growth_rate_error` and `driven`.
            With runs, `amplitude` is the root mean square over them.

        Examples
        --------
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(frequencies=[0.1], random_state=0).data
        >>> SparseDMD().fit(X).summary()["period"].round(6).tolist()
        [10.0, 10.0]
        """
        pd = import_extra("pandas", "pandas")
        return pd.DataFrame(self._model().table()).rename_axis("mode")

    def to_xarray(self) -> Any:
        """Return the modes with their labels. Needs the ``xarray`` extra.

        Returns
        -------
        xarray.DataArray of shape (n_modes_, *field_shape)
            `modes_`, with the dimensions and coordinates of the training data. The
            columns of `summary` and the eigenvalues are coordinates along ``mode``.
            After a fit to a Dataset, it is a Dataset with the same variables.

        Examples
        --------
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> SparseDMD().fit(X).to_xarray().dims
        ('mode', 'feature')
        """
        return labelled_modes(self._model())

    @reporting
    def to_state_space(self) -> Any:
        """Return the model as a discrete system.

        Returns
        -------
        scipy.signal.StateSpace
            A, B, C, D and `dt` of z(t + 1) = A z(t) + B u(t), x(t) = C z(t) + D u(t).
            They are real for real data, and A is block diagonal. The outputs are the
            flattened features, and zero at missing ones. Without inputs, B and D have
            no columns. The first `n_modes_` states are those of `transform`. With
            dead times, ``input_delays_.sum()`` more follow: for each input in turn its
            last values, from the latest to the oldest. If the level has a trend, one
            last state carries it, which starts at 1 and stays there.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy import signal
        >>> from skdmdsp import AutoSparseDMD
        >>> u = np.random.default_rng(0).standard_normal(300)
        >>> x = signal.lfilter([0, 1], [1, -1.5, 0.7], u)
        >>> system = AutoSparseDMD().fit(x[:, None], inputs=u).to_state_space()
        >>> np.allclose(signal.dlsim(system, u)[1][:, 0], x)
        True
        """
        model = self._model()
        if model.free.trend is not None:
            warn(
                "trend state",
                "The level has a trend, which the system's last state carries. Start "
                "that state at 1, or a simulation has no trend.",
            )
        return signal.StateSpace(
            *(part.T.copy() for part in model.system()), dt=self.dt_
        )

    def compute(self) -> Self:
        """Bring lazy modes, or a model on a device, into the host's memory.

        After a fit on a Dask array the modes are a recipe that reads the training
        data each time it is used, and this makes the model self-contained. For a model
        that holds NumPy arrays it does nothing.

        Returns
        -------
        self : object
            The estimator, now holding NumPy arrays only.

        Examples
        --------
        >>> import dask.array as da
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = da.from_array(datasets.make_oscillations(random_state=0).data)
        >>> type(SparseDMD().fit(X).compute().modes_)
        <class 'numpy.ndarray'>
        """
        check_is_fitted(self)
        elsewhere = {
            name: value
            for name, value in vars(self).items()
            if is_on_device(value) or (is_lazy(value) and name != "feature_weight")
        }
        for name, value in zip(elsewhere, computed(*elsewhere.values()), strict=True):
            setattr(self, name, value)
        return self

    @property
    def _n_features_out(self) -> int:
        return self.n_modes_

    def _model(self) -> Model:
        """Gather the plain values that were fitted, and that a pickle holds."""
        check_is_fitted(self)
        if is_on_device(self.eigs_):
            return on_host(self, but=LARGE)._model()
        free = self._free_model()
        updated = self._updated
        control = None
        if self._inputs is not None:
            control = Control(
                modes=free.modes,
                gains=self.input_gains_,
                feedthrough=self._feedthrough,
                inputs=self._inputs["values"],
                labels=self._inputs["labels"],
                sampling=free.sampling,
                delays=self._inputs["delays"],
                pending=self._inputs["pending"],
                ends=self._inputs["ends"],
                latest=None if updated is None else stored.read_response(updated),
            )
        check_features = partial(
            validate_data, self, reset=False, skip_check_array=True
        )
        return Model(
            free=free,
            control=control,
            amplitudes=self.amplitudes_,
            contributions=self._contributions,
            training_loss=self.loss_,
            check_features=check_features,
            ending=None if updated is None else stored.read_ending(updated),
            limits=self._limits,
        )

    def _calling(self, method: str, model: Model) -> Model:
        """Return a model whose errors name this method."""
        return replace(model, caller=f"{type(self).__name__}.{method}()")

    def _forecasting(
        self,
        n_steps: int,
        X: Snapshots,
        runs: ArrayLike | None,
        times: ArrayLike | None,
        inputs: ArrayLike | None,
        future_inputs: ArrayLike | None,
    ) -> tuple[Model, Batch | None]:
        """Check the arguments of `forecast`, and return its model and its batch."""
        model = self._model_to_answer()
        check_parameters({"n_steps": n_steps})
        if X is None and any(rows is not None for rows in (runs, times, inputs)):
            raise ValueError(
                "runs, times and inputs describe the rows of X, so pass X too. The "
                "inputs of the forecast itself are future_inputs."
            )
        batch = None if X is None else model.read(X, runs, times, inputs=inputs)
        n_rows = int(n_steps) * len((batch or model).sampling.spans)
        require_memory(model.forecast_bytes(n_rows), "n_steps", n_steps)
        return model.given(future_inputs, int(n_steps), batch), batch

    def _model_to_answer(self) -> Model:
        """Return the model, with the warning that `fit` held back if it is empty."""
        model = self._model()
        for finding in self.findings_:
            if finding["kind"] == "end of scale":
                warn("no modes", finding["message"])
        return model

    def _free_model(self) -> FreeModel:
        """Return the model of the record without the response to any inputs."""
        amplitudes = self.amplitudes_
        if self._inputs is not None:  # A mode that is summed backward is all response.
            amplitudes = amplitudes * np.isnan(self._inputs["ends"][0])
        return FreeModel(
            modes=stored.read_modes(vars(self)),
            amplitudes=amplitudes,
            dt=self.dt_,
            sampling=stored.read_sampling(self._sampling),
            labels=self._labels,
        )
