"""The power spectrum of a record, beside what a model explains and what it leaves."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._estimators.pipelines import drawn_model_of
from .._findings import reporting
from .._linalg import Array
from .._model.power import oscillations, power_spectra
from ._style import (
    BLUE,
    GREEN,
    GREY,
    PLAIN,
    VERMILION,
    bad_readings,
    frequency_axis,
    get_axes,
    unit_of,
)

#: The axis reaches this far beyond the last frequency at which anything happens.
_MARGIN = 1.3
#: Nothing happens where the record keeps less than this share of its variance.
_NEGLIGIBLE = 0.02
#: Something does, if the residual there has this many times the power of its floor.
_PEAK = 12.0
#: Labels are this share of the axis apart.
_LABEL_WIDTH = 0.02


@dataclass(eq=False, repr=False)
class PowerSpectrumDisplay:
    """The power spectra of a record, its model and the residual, with the modes marked.

    A mode that the model lacks is a peak of the residual far above the noise floor. A
    mode that the record does not show is a mark on or below that floor, and modes that
    cancel each other are marks above the record.

    Parameters
    ----------
    frequencies : ndarray of shape (n_frequencies,)
        Rising, in cycles per unit of time. They are positive for real data.

    record, model, residual, floor : ndarray of shape (n_frequencies,)
        The power spectral densities, averaged over the features.

    mode_frequencies, mode_peaks : ndarray of shape (n_marked,)
        The oscillations, largest first, and the density that each has on its own.

    time_unit : str, default="step"
        The name of the unit of time.

    ylabel : str, default="Power spectral density"
        The title of the vertical axis.

    coherent : ndarray of shape (2, n_bins), default=None
        Frequencies, and the first eigenvalue of the record's cross-spectrum (spectral
        POD) as a density. It shows peaks that are weak but coherent over a field.

    Attributes
    ----------
    record_, model_, residual_, floor_ : matplotlib.lines.Line2D
        The four curves.

    coherent_ : matplotlib.lines.Line2D or None
        That eigenvalue, for an even record of at least 12 features and 192 rows.

    modes_ : matplotlib.lines.Line2D
        The marks.

    labels_ : list of matplotlib.text.Annotation
        The frequencies or periods of the largest modes.

    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from skdmdsp import AutoSparseDMD, datasets
    >>> from skdmdsp.plotting import PowerSpectrumDisplay
    >>> X = datasets.make_oscillations(noise=0.3, random_state=0).data
    >>> display = PowerSpectrumDisplay.from_estimator(AutoSparseDMD().fit(X), X)
    >>> display.modes_.get_xdata().round(2)
    array([0.03, 0.11, 0.23])
    """

    frequencies: Array
    record: Array
    model: Array
    residual: Array
    floor: Array
    mode_frequencies: Array
    mode_peaks: Array
    time_unit: str = "step"
    ylabel: str = "Power spectral density"
    coherent: Array | None = None

    @classmethod
    @reporting
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        against: str = "frequency",
        n_labels: int = 12,
        time_unit: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the spectra of a fitted model or Pipeline and of its training record.

        They are periodograms under Hann's window, or under its second half if the
        record rings down. The floor is a smooth curve through the residual. Of a very
        large record, evenly spaced features stand for all, and a few features of very
        different sizes are standardised.

        Parameters
        ----------
        estimator : SparseDMD, SparseDMDCV, AutoSparseDMD or Pipeline
            The fitted model. It remembers the runs, times and inputs of its record.

        X : array-like of shape (n_samples, *field_shape)
            The training snapshots. Later rows are ignored, and so are bad readings.

        against : {"frequency", "period"}, default="frequency"
            The horizontal axis.

        n_labels : int, default=12
            How many of the largest modes are labelled.

        time_unit : str, default=None
            The name of the unit of `dt`.

        ax : matplotlib.axes.Axes, default=None
            Where to draw; by default on a new figure.

        Returns
        -------
        PowerSpectrumDisplay
            The display, with its artists.
        """
        model, X = drawn_model_of(estimator, X)
        record = model.record_of(X, ordered=False)
        found = power_spectra(model, record, bad_readings(estimator, model))
        ylabel = (
            "Power spectral density" + "\nof standardised features" * found.standardised
        )
        curves = found.record, found.model, found.residual, found.floor
        marked = model.frequencies[oscillations(model)]
        unit = unit_of(model, time_unit)
        display = cls(
            found.frequencies,
            *curves,
            marked,
            found.peaks,
            unit,
            ylabel,
            found.coherent,
        )
        return display.plot(ax, against=against, n_labels=n_labels)

    def plot(
        self, ax: Any = None, *, against: str = "frequency", n_labels: int = 12
    ) -> Self:
        """Draw on `ax`, `against` "frequency" or "period", with so many labels."""
        (ax,) = get_axes(ax, figsize=(10, 4.2))
        signed = bool(self.frequencies[0] < 0)
        place = frequency_axis(ax, against, self.time_unit, signed)
        x = place(self.frequencies)
        self.record_, self.model_, self.residual_, self.floor_ = (
            ax.plot(x, curve, label=label, **style)[0]
            for curve, label, style in [
                (self.record, "Record", {"color": GREY, "lw": 2.5, "alpha": 0.45}),
                (self.model, "Model", {"color": BLUE, "lw": 0.9}),
                (
                    self.residual,
                    "Residual",
                    {"color": VERMILION, "lw": 0.6, "alpha": 0.8},
                ),
                (self.floor, "Noise floor", {"color": "k", "lw": 1.2, "ls": "--"}),
            ]
        )
        self.coherent_ = None
        if self.coherent is not None:
            frequencies, first = self.coherent
            (self.coherent_,) = ax.plot(
                place(frequencies), first, color=GREEN, lw=1.2, label="First SPOD mode"
            )
        shown = self._shown()
        top = np.r_[
            self.record[shown], self.model[shown], self.mode_peaks, 1e-280
        ].max()
        bottom = max(np.quantile(self.floor[shown], 0.02) / 10, 1e-14 * top)
        if self.coherent is not None:
            bottom = max(min(bottom, np.median(first) / 3), 1e-14 * top)
        style = {"color": BLUE, "markerfacecolor": "white", "label": "Modes"}
        (self.modes_,) = ax.plot(
            place(self.mode_frequencies),
            np.maximum(self.mode_peaks, 2 * bottom),
            "o",
            **style,
        )
        ax.set(yscale="log", ylim=(bottom, top * (top / bottom) ** 0.35))
        ax.set(xlim=(np.nanmin(x[shown]), np.nanmax(x[shown])), ylabel=self.ylabel)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False)
        self.labels_ = _labels(ax, self.modes_.get_xydata()[:n_labels])
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    def _shown(self) -> Array:
        """Mask the frequencies up to the last at which anything happens."""
        sizes = np.abs(self.frequencies)
        order = np.argsort(-sizes)
        # The variance of slow drift would make all else seem negligible.
        moving = self.record * (
            sizes >= np.abs(self.mode_frequencies).min(initial=sizes.max()) / 2
        )
        busy = np.cumsum(moving[order]) >= _NEGLIGIBLE * moving.sum()
        busy |= (self.residual > _PEAK * self.floor)[order]
        last = np.abs(self.mode_frequencies).max(initial=sizes[order][busy].max())
        return sizes <= _MARGIN * last


def _labels(ax: Any, points: Array) -> list[Any]:
    """Write the positions of points along the top, moved apart where they are close."""
    points = points[np.argsort(points[:, 0])]
    wanted = (ax.transData - ax.transAxes).transform(points)[:, 0]
    offsets = _LABEL_WIDTH * np.arange(len(points))
    # Halfway between pushing each to the right and pushing each to the left.
    right = np.maximum.accumulate(wanted - offsets)
    left = np.minimum.accumulate((wanted - offsets)[::-1])[::-1]
    room = _LABEL_WIDTH / 2, 1 - _LABEL_WIDTH * len(points)
    places = np.clip((left + right) / 2, *room) + offsets
    line = {"arrowstyle": "-", "color": BLUE, "lw": 0.4, "relpos": (0.5, 0)}
    style = {"rotation": 90, "ha": "center", "va": "top", "size": "small", **PLAIN}
    return [
        ax.annotate(
            f"{x:.5g}",
            (x, y),
            (place, 0.98),
            textcoords="axes fraction",
            arrowprops=line,
            **style,
        )
        for (x, y), place in zip(points, places, strict=True)
    ]
