"""The data beside what the model makes of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._estimators.pipelines import drawn_model_of
from .._findings import reporting
from .._input.labels import variable_spans
from .._input.time.clock import clocks_of
from .._linalg import Array
from .._model.model import Model
from ._fields import Axis, cut, draw_map, draw_profile, is_a_line, peak, quantity_of
from ._style import (
    BLUE,
    GREY,
    PLAIN,
    VERMILION,
    bad_readings,
    concise_dates,
    get_axes,
    unit_of,
)


@dataclass(eq=False, repr=False)
class ReconstructionDisplay:
    """A few features over time: the data, its reconstruction and the forecast.

    Parameters
    ----------
    times : ndarray of shape (n_times,)
        Numbers or dates.

    fitted : ndarray of shape (n_times, n_shown)
        The model's values.

    data : ndarray of shape (n_samples, n_shown)
        The values observed at the first times.

    n_train : int
        How many times the model was fitted on; the rest are forecast.

    names : list of str
        The names of the features.

    xlabel : str, default="Time"
        The title of the time axis.

    std : ndarray of shape (n_times - n_train, n_shown), default=None
        The standard deviation of the forecast's error.

    Attributes
    ----------
    data_, reconstruction_, forecast_ : list of matplotlib.lines.Line2D
        The lines, one for each feature.

    bands_ : list of matplotlib.collections.PolyCollection
        The forecast ± 2 `std`, if that is known.

    axes_, figure_
        The axes, one for each feature, and their figure.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import ReconstructionDisplay
    >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
    >>> model = SparseDMD().fit(X[:150])
    >>> display = ReconstructionDisplay.from_estimator(model, X, features=[0, 7])
    >>> len(display.forecast_[1].get_xdata())
    50
    """

    times: Array
    fitted: Array
    data: Array
    n_train: int
    names: list[str]
    xlabel: str = "Time"
    std: Array | None = None

    @classmethod
    @reporting
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        *,
        features: Sequence[Any] | None = None,
        n_steps: int = 0,
        run: int = 0,
        future_inputs: Any = None,
        time_unit: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the real part of the trajectory of a fitted model or Pipeline.

        Parameters
        ----------
        estimator : SparseDMD, SparseDMDCV, AutoSparseDMD or Pipeline
            The fitted model.

        X : array-like of shape (n_samples, *field_shape), default=None
            The training snapshots, followed by any held-out ones.

        features : list, default=None
            Column names, positions, or tuples of positions in a field, which for a
            Dataset start with a variable's name. By default the one feature that the
            model moves most.

        n_steps : int, default=0
            How far to forecast, if further than `X` goes.

        run : int, default=0
            Which run to draw, if the model has several. `X` then holds them all.

        future_inputs : array-like of shape (n_forecast, n_inputs), default=None
            The inputs after the training record, if the model was fitted with some.

        time_unit : str, default=None
            The name of the unit of `dt`.

        ax : matplotlib.axes.Axes or list of them, default=None
            One for each feature; by default those of a new figure.

        Returns
        -------
        ReconstructionDisplay
            The display, with its artists.
        """
        model, X = drawn_model_of(estimator, X)
        places = (
            [_liveliest(model, bad_readings(estimator, model)[1])]
            if features is None
            else [_place(model, f) for f in features]
        )
        if run not in range(len(model.sampling.spans)):
            raise ValueError(
                f"There is no run {run!r}: the model has {len(model.sampling.spans)}."
            )
        span = model.sampling.spans[run]
        data = np.empty((0, len(places)))
        steps = model.sampling.steps(span)
        if X is not None:
            # Given times or runs describe the training rows, and so the index may not.
            plain = model.sampling.origins is None and model.sampling.starts is None
            record = model.record_of(X, ordered=plain)
            rows = span if len(model.sampling.spans) > 1 else slice(None)
            data = np.column_stack([record.values((rows, *at)) for at in places]).real
        n_ahead = max(len(data) - len(steps), n_steps)
        future = slice(run * n_ahead, (run + 1) * n_ahead)
        courses = (np.asarray(model.fitted({run: steps}, at)).ravel() for at in places)
        fitted = np.column_stack(list(courses)).real
        std = None
        if n_ahead:
            model = model.given(future_inputs, n_ahead, None)
            ahead = (np.ravel(model.future(n_ahead, None, at)) for at in places)
            fitted = np.vstack(
                [fitted, np.column_stack([part[future].real for part in ahead])]
            )
        if model.free.has_bands and n_ahead:
            spreads = (np.ravel(model.spread(n_ahead, None, at)) for at in places)
            std = np.column_stack([spread[future] for spread in spreads])
        times = _times(model, run, np.r_[steps, steps[-1] + 1 + np.arange(n_ahead)])
        xlabel = (
            "Date" if times.dtype.kind == "M" else f"Time ({unit_of(model, time_unit)})"
        )
        names = [_name(model, place) for place in places]
        return cls(times, fitted, data, len(steps), names, xlabel, std).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which holds one axes for each feature, or on a new figure."""
        size = (8, 1.2 + 2 * len(self.names))
        self.axes_ = get_axes(ax, len(self.names), sharex=True, figsize=size)
        past = slice(self.n_train)
        future = slice(self.n_train, None)
        observed = self.times[: len(self.data)]
        self.data_ = self._lines(
            observed, self.data, "Data", color=GREY, linewidth=2.5, alpha=0.5
        )
        self.reconstruction_ = self._lines(
            self.times[past],
            self.fitted[past],
            "Reconstruction",
            color=BLUE,
            linewidth=1,
        )
        self.forecast_ = self._lines(
            self.times[future],
            self.fitted[future],
            "Forecast",
            color=VERMILION,
            linewidth=1,
        )
        self.bands_ = []
        if self.std is not None and len(self.std):
            style = {
                "color": VERMILION,
                "alpha": 0.2,
                "linewidth": 0,
                "label": "± 2 std",
            }
            for ax, mean, std in zip(
                self.axes_, self.fitted[future].T, self.std.T, strict=True
            ):
                edges = mean - 2 * std, mean + 2 * std
                self.bands_.append(ax.fill_between(self.times[future], *edges, **style))
        for ax, name in zip(self.axes_, self.names, strict=True):
            ax.set_ylabel(name, **PLAIN)
        self.axes_[0].legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False
        )
        self.axes_[-1].set_xlabel(self.xlabel, **PLAIN)
        if self.times.dtype.kind == "M":
            concise_dates(self.axes_[-1])
        self.figure_ = self.axes_[0].figure
        return self

    def _lines(
        self, times: Array, values: Array, label: str, **style: Any
    ) -> list[Any]:
        pairs = zip(self.axes_, values.T, strict=True) if len(values) else ()
        return [ax.plot(times, series, label=label, **style)[0] for ax, series in pairs]


@dataclass(eq=False, repr=False)
class SnapshotDisplay:
    """One snapshot, the model's version of it, and their difference.

    Parameters
    ----------
    data, fitted : ndarray of shape (n,) or (ny, nx)
        The two fields.

    name : str, default="Reconstruction"
        The title of the second.

    label : str, default="Value"
        The name and unit of the values.

    axes : list, default=None
        The titles and coordinates of the field, as `from_estimator` finds them.

    Attributes
    ----------
    artists_ : list of matplotlib.artist.Artist
        The three lines or images.

    axes_, figure_
        The three axes, and their figure.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import SnapshotDisplay
    >>> X = datasets.make_oscillations(random_state=0).data.reshape(200, 20, 25)
    >>> display = SnapshotDisplay.from_estimator(SparseDMD().fit(X[:150]), X, 170)
    >>> display.axes_[1].get_title()
    'Forecast'
    """

    data: Array
    fitted: Array
    name: str = "Reconstruction"
    label: str = "Value"
    axes: list[Axis] | None = None

    @classmethod
    @reporting
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        row: int = 0,
        *,
        section: Any = None,
        future_inputs: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the real part of ``X[row]``, where `X` starts with the training data.

        `section` is as in `ModeDisplay`, and `ax` holds three axes. A model with inputs
        needs the `future_inputs` from the end of the training data up to that row.
        """
        model, X = drawn_model_of(estimator, X)
        record = model.record_of(X, ordered=False)
        row = range(record.n_samples)[row]
        observed = record.values((slice(row, row + 1),))[0]
        data = cut(model, observed, section)
        n_train = model.sampling.n_samples
        if row < n_train:
            run = int(model.sampling.runs(np.array(row)))
            steps = model.sampling.steps(slice(row, row + 1))
            fitted = np.asarray(model.fitted({run: steps}))[0]
        else:
            n_ahead = row - n_train + 1
            model = model.given(future_inputs, n_ahead, None)
            fitted = np.asarray(model.future(n_ahead)[-1])
        fitted = cut(model, fitted, section).values
        name = "Reconstruction" if row < n_train else "Forecast"
        label = data.quantity or data.caption or "Value"
        return cls(data.values.real, fitted.real, name, label, data.axes).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the three axes in `ax`, or on a new figure."""
        self.axes_ = get_axes(ax, 3, sharex=True, figsize=(7, 7))
        axes = self.axes or [Axis("Position")] * self.data.ndim
        low = float(np.nanmin(self.data))
        high = float(np.nanmax(self.data))
        limits = (low, high) if low >= 0 else (-peak(self.data), peak(self.data))
        error = self.data - self.fitted
        panels = [
            ("Data", self.data, limits),
            (self.name, self.fitted, limits),
            ("Difference", error, (-peak(error), peak(error))),
        ]
        self.artists_ = []
        for ax, (title, values, limits) in zip(self.axes_, panels, strict=True):
            if values.ndim == 2:
                self.artists_.append(draw_map(ax, values, axes, limits, self.label)[0])
            else:
                joined = is_a_line(self.data, axes[0])
                self.artists_.append(draw_profile(ax, values, axes[0], joined=joined))
                ax.set_ylabel(self.label, **PLAIN)
            ax.set_title(title)
        self.figure_ = self.axes_[0].figure
        return self


def _times(model: Model, run: int, steps: Array) -> Array:
    """Return the dates of a run's rows and of later ones, or else their times."""
    if model.sampling.origins is not None:
        return model.sampling.origins[run] + steps * model.dt
    clocks = clocks_of(model.labels)
    dates = clocks[run].local_dates(len(steps)) if clocks else None
    return steps * model.dt if dates is None else dates


def _liveliest(model: Model, is_suspect: Array) -> tuple[int, ...]:
    """Return the feature in which the oscillating modes, or else any, are largest."""
    weights = model.contributions * (1e-9 + (model.frequencies != 0))
    sizes = (
        np.tensordot(weights, abs(model.modes.basis), axes=1)
        * (~is_suspect | is_suspect.all())
        - 1.0 * model.modes.missing
    )
    return tuple(map(int, np.unravel_index(int(sizes.argmax()), sizes.shape)))


def _place(model: Model, feature: Any) -> tuple[int, ...]:
    columns = model.labels.get("columns", [])
    shape = model.field_shape
    if feature in columns:
        return (columns.index(feature),)
    place = feature if isinstance(feature, tuple) else (feature,)
    spans = variable_spans(model.labels)
    start = None
    if place and place[0] in spans:
        start = spans[place[0]].start
        shape = model.labels["shapes"][place[0]]
        place = place[1:]
    if len(place) != len(shape) or not all(
        index in range(-size, size) for index, size in zip(place, shape, strict=True)
    ):
        raise ValueError(f"{feature!r} is no column name, and no position in {shape}.")
    if start is None:
        return place
    return (start + int(np.arange(math.prod(shape)).reshape(shape)[place]),)


def _name(model: Model, place: tuple[int, ...]) -> str:
    if "columns" in model.labels:
        return str(model.labels["columns"][place[0]])
    labels = model.labels
    for name, span in variable_spans(labels).items():
        if span.start <= place[0] % model.field_shape[0] < span.stop:
            within = place[0] % model.field_shape[0] - span.start
            position = list(map(int, np.unravel_index(within, labels["shapes"][name])))
            return f"{quantity_of(labels['variables'][name])} {position or ''}".strip()
    return f"{quantity_of(labels) or 'Feature'} {list(place)}"
