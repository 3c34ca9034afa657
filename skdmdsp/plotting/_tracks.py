"""The tracks of a `ModeTracker` over the spectrogram of its record."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.pipelines import final_step
from .._estimators.tracker import ModeTracker, final_of
from .._findings import reporting
from .._input.containers import unwrap_record
from .._input.containers.adapter import as_record
from .._input.time.windows import centre_stamps
from .._linalg import TINY, Array
from .._model.power import spectrogram
from ._style import PLAIN, concise_dates, frequency_title, get_axes

#: The colours of the tracks: those of Okabe and Ito that show on grey.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
#: The spectrogram shows this many decibels below its peak.
_RANGE = 50
#: The axis reaches this far beyond the highest track.
_MARGIN = 1.3


@dataclass(eq=False, repr=False)
class TrackDisplay:
    """The frequency of each track over time, with two errors, over a spectrogram.

    Parameters
    ----------
    times : ndarray of shape (n_windows,)
        Numbers or dates.

    frequencies, errors : ndarray of shape (n_windows, n_tracks)
        The tracks, largest first, and their standard errors.

    grid : ndarray of shape (n_bins,), default=None
        The frequencies of the spectrogram.

    power : ndarray of shape (n_windows, n_bins), default=None
        The spectrogram.

    time_unit : str, default="step"
        The name of the unit of time.

    Attributes
    ----------
    tracks_ : list of matplotlib.container.ErrorbarContainer
        One for each track that is drawn.

    spectrogram_ : matplotlib.collections.QuadMesh or None
        The image behind them.

    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from skdmdsp import ModeTracker, datasets
    >>> from skdmdsp.plotting import TrackDisplay
    >>> X = datasets.make_oscillations(frequencies=[0.1, 0.3], random_state=0).data
    >>> tracker = ModeTracker(window=50).fit(X)
    >>> len(TrackDisplay.from_estimator(tracker, X).tracks_)
    2
    """

    times: Array
    frequencies: Array
    errors: Array
    grid: Array | None = None
    power: Array | None = None
    time_unit: str = "step"

    @classmethod
    @reporting
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        *,
        n_tracks: int = 6,
        time_unit: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the largest oscillating tracks of a fitted tracker.

        Parameters
        ----------
        estimator : ModeTracker or Pipeline
            The fitted tracker.

        X : array-like of shape (n_samples, *field_shape), default=None
            Its record, for the spectrogram: the periodogram of each of the tracker's
            windows under Hann's taper. Some evenly spaced features stand for a field.

        n_tracks : int, default=6
            How many tracks are drawn.

        time_unit : str, default=None
            The name of the unit of `dt`.

        ax : matplotlib.axes.Axes, default=None
            Where to draw; by default on a new figure.

        Returns
        -------
        TrackDisplay
            The display, with its artists.
        """
        tracker, X = final_step(estimator, X, ModeTracker)
        check_is_fitted(tracker)
        layout = tracker._windows
        times = tracker.times_
        stamps = centre_stamps(layout)
        if stamps is not None and hasattr(stamps, "to_timestamp"):
            stamps = stamps.to_timestamp()
        if stamps is not None and stamps.dtype.kind == "M":
            times = stamps.tz_localize(None).to_numpy()
        elif len(layout["positions"]) > 1:  # Runs are drawn one after the other.
            times = (layout["starts"] + (layout["length"] - 1) / 2) * layout["dt"]
        grid = power = None
        if X is not None:
            drawn = tracker.frequencies_[:, _drawn(tracker.frequencies_, n_tracks)]
            top = _MARGIN * np.nanmax(np.abs(drawn), initial=0)
            grid, power = spectrogram(
                as_record(unwrap_record(X, final_of(tracker.estimator).time_dim)),
                layout,
                top,
            )
        unit = time_unit or ("step" if layout["dt"] == 1 else "unit time")
        display = cls(
            times, tracker.frequencies_, tracker.frequency_errors_, grid, power, unit
        )
        return display.plot(ax, n_tracks=n_tracks)

    def plot(self, ax: Any = None, *, n_tracks: int = 6) -> Self:
        """Draw so many tracks on `ax`, or on a new figure."""
        (ax,) = get_axes(ax, figsize=(9, 4.5))
        self.spectrogram_ = None
        if self.power is not None:
            levels = 10 * np.log10(self.power.T / (self.power.max() + TINY) + TINY)
            style = {"cmap": "Greys", "vmin": -_RANGE, "vmax": 0, "alpha": 0.6}
            self.spectrogram_ = ax.pcolormesh(
                self.times, self.grid, levels, shading="nearest", **style
            )
            ax.figure.colorbar(self.spectrogram_, ax=ax, label="Power (dB)")
        self.tracks_ = [
            ax.errorbar(
                self.times,
                self.frequencies[:, track],
                2 * np.nan_to_num(self.errors[:, track]),
                fmt="o-",
                markersize=3,
                color=_COLOURS[place % len(_COLOURS)],
                label=f"Track {track}",
            )
            for place, track in enumerate(_drawn(self.frequencies, n_tracks))
        ]
        if self.grid is not None:
            ax.set_ylim(self.grid[0], self.grid[-1])
        if self.tracks_:
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False)
        has_dates = self.times.dtype.kind == "M"
        if has_dates:
            concise_dates(ax)
        ax.set_xlabel("Date" if has_dates else f"Time ({self.time_unit})", **PLAIN)
        ax.set_ylabel(frequency_title(self.time_unit), **PLAIN)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


def _drawn(frequencies: Array, n_tracks: int) -> Array:
    return np.flatnonzero(np.nan_to_num(frequencies).any(axis=0))[:n_tracks]
