"""What a fitted model can do, shared by SparseDMD and SparseDMDCV."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted, validate_data

from .._dmd import model as modal
from .._input.labels import (
    Labels,
    field_labels,
    in_fitted_order,
    label_snapshots,
    read_labels,
)
from .._input.record import Record
from .._input.validation import as_record, frame_library, is_lazy
from .._linalg import Array
from .._runtime import import_extra
from .._sparse.scoring import prediction_loss, trajectory_loss
from .parameters import check_parameters


class ModalEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """The methods of an estimator whose `fit` retains some DMD modes."""

    eigs_: Array
    amplitudes_: Array
    frequencies_: Array
    growth_rates_: Array
    n_modes_: int
    loss_: float
    _basis: Any
    _missing: Any

    # Z is the data of inverse_transform, not metadata to be routed to it.
    __metadata_request__inverse_transform: ClassVar = {"Z": UNUSED}

    @property
    def modes_(self) -> Any:
        """The retained modes: complex, of unit norm, and NaN at missing features.

        Those of real data are stored as real vectors, in half the memory, and are
        assembled on each access.
        """
        return modal.complex_modes(self._model())

    def transform(self, X: Any) -> Array:
        """Return each snapshot's least-squares coordinates on the retained modes.

        For real data the coordinates are real: a conjugate pair gives the real and
        the imaginary part of its first member's coefficient.

        With `n_delays` > 1, a row's coordinates fit it together with the
        `n_delays` − 1 rows before it. The first rows, which lack that history, take
        theirs from the fit of the first `n_delays` rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots, one a row.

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
        model = self._model()
        projections = modal.project(model, self._record(X))
        return modal.coordinates(model, modal.computed(projections))

    def inverse_transform(self, Z: Any) -> Any:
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
        Z = Z if is_lazy(Z) else np.asarray(Z)
        if Z.ndim != 2 or Z.shape[1] != self.n_modes_:
            raise ValueError(
                f"Z must have shape (n_samples, {self.n_modes_}), a column for each "
                f"retained mode as transform returns; got {Z.shape}."
            )
        if not np.can_cast(Z.dtype, model.basis.dtype, "same_kind") or not (
            is_lazy(Z) or np.isfinite(Z).all()
        ):
            raise ValueError(
                "Z must hold finite numbers, and real ones for a model of real data."
            )
        return modal.expand(model, Z)

    def predict(self, X: Any) -> Any:
        """Advance each snapshot by one step.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots, one a row. See `transform` for how `n_delays` treats the first.

        Returns
        -------
        array of shape (n_samples, *field_shape)
            Row t predicts the snapshot after ``X[t]``. It is a Dask array if `X` is
            one or the modes are lazy.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> np.allclose(SparseDMD().fit(X).predict(X[:-1]), X[1:])
        True
        """
        model = self._model()
        state = modal.coordinates(model, modal.project(model, self._record(X)))
        return modal.expand(model, modal.advance(model, state, 1))

    def reconstruct(self, t: ArrayLike | None = None) -> Any:
        """Return the fitted trajectory, ``(amplitudes_ * eigs_**(t / dt)) @ modes_``.

        Parameters
        ----------
        t : float or array-like of shape (n_times,), default=None
            Times from the first snapshot, in the units of `dt`. By default, every
            training time.

        Returns
        -------
        array, frame or DataArray of shape (n_times, *field_shape)
            The snapshots, in the container and with the labels of the training data.
            If some time falls between or before the stamps, `t` itself is the index.

        Examples
        --------
        >>> import numpy as np
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> np.allclose(SparseDMD(dt=0.5).fit(X).reconstruct([0.0, 1.5]), X[[0, 3]])
        True
        """
        check_is_fitted(self)
        steps = np.arange(self._n_samples) if t is None else _to_steps(t, self._dt)
        return self._trajectory(self.amplitudes_, steps, self._labels, steps)

    def forecast(self, n_steps: int, X: Any = None) -> Any:
        """Return the snapshots that follow the training record, or `X`.

        Parameters
        ----------
        n_steps : int
            How many snapshots to return.

        X : array-like of shape (n_samples, *field_shape), default=None
            If given, the forecast starts from the coordinates of its last row. By
            default it continues the fitted trajectory of `reconstruct`. Where
            amplitudes or phases drift, passing the training data forecasts better.

        Returns
        -------
        array, frame or DataArray of shape (n_steps, *field_shape)
            The snapshots, labelled like `X` or else like the training data, with the
            index continued.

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
        model = self._model()
        check_parameters({"n_steps": n_steps})
        steps = np.arange(int(n_steps))
        if X is None:
            steps += self._n_samples
            return self._trajectory(self.amplitudes_, steps, self._labels, steps)
        record = self._record(X, check_times=False)  # Reading the labels checks them.
        labels = read_labels(
            in_fitted_order(X, self._labels), self._labels.get("times")
        )
        projections = modal.project(model, record)[-model.n_delays :]
        last = modal.coordinates(model, modal.computed(projections))[-1]
        start = model.dynamics.to_coefficients(last)
        return self._trajectory(start, steps + 1, labels, steps + record.n_samples)

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the %Π_loss of ``predict(X[:-1])`` against ``X[1:]``.

        Unlike the paper's loss, which falls with every mode added, this has a true
        optimum on held-out data. See `make_loss_scorer` for its use in a search.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Consecutive snapshots. The first `n_delays` serve only as history.

        y : None
            Ignored.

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
        return -self._loss(X, horizon=1)

    def summary(self) -> Any:
        """Return a table of the retained modes. Needs the ``pandas`` extra.

        Returns
        -------
        pandas.DataFrame of shape (n_modes_, 5)
            `frequency`, `period` (inf if it does not oscillate) and `growth_rate` in
            the units of `dt`; `amplitude`, the modulus at the first snapshot; and
            `contribution`, the norm of the mode's term over the record as a
            percentage of the data's. Modes are not orthogonal, so contributions do
            not add up to 100.

        Examples
        --------
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(frequencies=[0.1], random_state=0).data
        >>> SparseDMD().fit(X).summary()["period"].round(6).tolist()
        [10.0, 10.0]
        """
        pd = import_extra("pandas", "pandas")
        return pd.DataFrame(self._table()).rename_axis("mode")

    def to_xarray(self) -> Any:
        """Return the modes with their labels. Needs the ``xarray`` extra.

        Returns
        -------
        xarray.DataArray of shape (n_modes_, *field_shape)
            `modes_`, with the dimensions and coordinates of the training data. The
            columns of `summary` and the eigenvalues are coordinates along ``mode``.

        Examples
        --------
        >>> from skdmdsp import SparseDMD, datasets
        >>> X = datasets.make_oscillations(random_state=0).data
        >>> SparseDMD().fit(X).to_xarray().dims
        ('mode', 'feature')
        """
        xr = import_extra("xarray", "xarray")
        table = self._table() | {"eig": self.eigs_, "mode": np.arange(self.n_modes_)}
        dims, coords = field_labels(self._labels, self._missing.ndim)
        along = "dmd_mode" if "mode" in dims else "mode"
        columns = {
            f"dmd_{name}" if name in (*dims, *coords) else name: (along, values)
            for name, values in table.items()
        }
        return xr.DataArray(self.modes_, coords | columns, [along, *dims], "modes")

    def compute(self) -> Self:
        """Bring lazy modes into memory, which makes the model self-contained.

        After a fit on a Dask array the modes are a recipe that reads the training
        data each time it is used. For any other model this does nothing.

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
        model = self._model()
        if is_lazy(model.basis):
            from .._input.lazy import compute

            self._basis, self._missing = compute(model.basis, model.missing)
        return self

    @property
    def _n_features_out(self) -> int:
        return self.n_modes_

    def _model(self) -> modal.Model:
        check_is_fitted(self)
        return modal.Model(
            self.eigs_, self._basis, self._missing, self._factor, self._n_delays
        )

    def _record(self, X: Any, check_times: bool | None = None) -> Record:
        """Check new snapshots against the fit; their stamps by default with delays."""
        X = in_fitted_order(X, self._labels)
        record = as_record(X, lazy=is_lazy(self._basis))
        if len(record.field_shape) == self._missing.ndim == 1:
            named = X if frame_library(X) else record.data
            validate_data(self, named, reset=False, skip_check_array=True)
        if record.field_shape != self._missing.shape:
            raise ValueError(
                f"X has snapshots of shape {record.field_shape}, but the model was "
                f"fitted on {self._missing.shape}. For a single one, pass X[None]."
            )
        if record.dtype.kind == "c" and self._basis.dtype.kind != "c":
            raise ValueError(
                "X is complex, but the model was fitted on real data. Pass X.real, or "
                "fit on complex data."
            )
        if record.n_samples < self._n_delays:
            raise ValueError(
                f"With n_delays={self._n_delays} the model needs at least that many "
                f"consecutive snapshots, but X has {record.n_samples}. Put the rows "
                "that came before in front, or use a longer test set."
            )
        if self._n_delays > 1 if check_times is None else check_times:
            read_labels(X)
        return record

    def _loss(self, X: Any, horizon: int | None) -> float:
        model = self._model()
        record = self._record(X, check_times=True)
        if horizon is None:
            return trajectory_loss(model, record)
        return prediction_loss(model, record, horizon)

    def _trajectory(
        self, start: Array, steps: Array, labels: Labels, rows: Array
    ) -> Any:
        model = self._model()
        snapshots = modal.expand(model, model.dynamics.evolve(start, steps))
        return label_snapshots(snapshots, labels, rows, self._dt)

    def _table(self) -> dict[str, Array]:
        check_is_fitted(self)
        with np.errstate(divide="ignore", over="ignore"):
            periods = 1 / np.abs(self.frequencies_)
        return {
            "frequency": self.frequencies_,
            "period": periods,
            "growth_rate": self.growth_rates_,
            "amplitude": np.abs(self.amplitudes_),
            "contribution": self._contributions,
        }


def final_step(
    estimator: Any, X: Any = None, kind: type = ModalEstimator
) -> tuple[Any, Any]:
    """Return the estimator that ends a Pipeline, and `X` as it gets there."""
    while isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        estimator = estimator[-1]
    if not isinstance(estimator, kind):
        name = "SparseDMD, a SparseDMDCV" if kind is ModalEstimator else kind.__name__
        raise TypeError(
            f"This needs a {name} or a Pipeline that ends in one; got "
            f"{type(estimator).__name__}."
        )
    return estimator, X


def _to_steps(t: ArrayLike, dt: float) -> Array:
    """Count times in steps, reading one that is whole up to rounding as whole."""
    times = np.atleast_1d(t)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(
            "t must be a finite number or a 1-D array of them: times from the first "
            f"snapshot, in the units of dt. Got {t!r:.80}."
        )
    steps = times / dt
    return np.where(
        np.isclose(steps, steps.round(), 1e-12, 1e-12), steps.round(), steps
    )
