"""Read the tones of each window, and link them into tracks by frequency and by shape.

A fit describes a mode that drifts within its window by several close modes of one
shape. They are put together again here, and the tone has the mean rate of their sum.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._input.storage.kernels import as_rows
from .._input.storage.laziness import computed
from .._linalg import TINY, Array, unit_rows
from .model import Model
from .modes import complex_modes

#: Modes are parts of one tone if they part by less than this many cycles in the window,
_MOST_CYCLES = 3.0
#: if the likeness of their shapes exceeds this,
_SAME_SHAPE = 0.5
#: and if what the smaller has of another shape is below this share of the larger.
_MOST_FOREIGN = 0.3
#: A tone may be this many cycles a window from where its track was heading,
_REACH = 3.0
#: and further by this many of its errors.
_N_ERRORS = 3.0
#: Its likeness to the track's shape must exceed this.
_ALIKE = 0.3
#: A tone below this share of a track's size, and half a cycle a window aside, is only
#: a side band of its mode.
_FAINT = 0.2
#: A track's heading is the line through this many of its latest tones.
_N_RECENT = 4
#: This is the cost of a link that is not allowed. Any other is below 3.
_FORBIDDEN = 1e6


@dataclass(frozen=True)
class Tone:
    """One mode of one window."""

    #: The growth rate plus 2πi times the frequency, and the errors of these two parts.
    rate: complex
    error: complex
    #: The root mean square of its coefficient over the window.
    amplitude: float
    #: Flat, of unit norm, and zero at missing features.
    shape: Array


def likeness(shapes: Array, others: Array) -> Array:
    """Return the modal assurance criterion of unit rows: 1 for the same shape."""
    return np.abs(shapes.conj() @ others.T) ** 2


def tones_of(model: Model, duration: float) -> list[Tone]:
    """Return the tones of a fit to one run, in the unit in which it has this duration.

    That unit is the whole record's. A window of uneven dates may have chosen another.
    """
    dynamics = model.modes.dynamics
    leaders = dynamics.leaders
    if not len(leaders):
        return []
    steps = model.sampling.steps()
    times = steps * duration / steps[-1]
    factor = steps[-1] * model.dt / duration
    (modes,) = computed(complex_modes(model.modes)[leaders])
    shapes, norms = unit_rows(np.nan_to_num(as_rows(modes)))
    courses = dynamics.to_coefficients(model.trajectory(steps))[:, leaders]
    rates = model.rates[leaders] * factor
    errors = np.full(len(leaders), complex(np.nan, np.nan))
    if model.rate_errors is not None:
        errors = model.rate_errors[leaders] * factor
    cycles = rates.imag * duration / (2 * np.pi)
    are_close = np.abs(cycles[:, None] - cycles) < _MOST_CYCLES
    are_close &= (cycles[:, None] == 0) == (cycles == 0)
    sizes = np.linalg.norm(courses, axis=0)
    mains = _mains(likeness(shapes, shapes) * are_close, sizes)
    tones = []
    for main in np.unique(mains):
        parts = np.flatnonzero(mains == main)
        shares = shapes[parts] @ shapes[main].conj() * norms[parts] / norms[main]
        course = courses[:, parts] @ shares
        rate = rates[main]
        error = errors[main]
        if len(parts) > 1:
            rate, error = _mean_rate(course, times, rate, error)
        amplitude = float(np.linalg.norm(course) / np.sqrt(len(course)))
        tones.append(Tone(rate, error, amplitude, shapes[main]))
    return tones


def _mains(alike: Array, sizes: Array) -> Array:
    """Return for each mode the larger one of which it is a part, or else itself."""
    mains = np.full(len(sizes), -1)
    for mode in np.argsort(-sizes):
        is_main = mains == np.arange(len(sizes))
        is_small = sizes[mode] ** 2 * (1 - alike[mode]) < (_MOST_FOREIGN * sizes) ** 2
        to_mains = alike[mode] * (is_main & is_small)
        mains[mode] = to_mains.argmax() if to_mains.max() > _SAME_SHAPE else mode
    return mains


def _mean_rate(
    course: Array, times: Array, near: complex, least_error: complex
) -> tuple[complex, complex]:
    """Return the slope of the logarithm of a course, and its error.

    The rows count by their power. Their scatter about a parabola adds to the error.
    """
    slow = course * np.exp(-1j * near.imag * times)
    phases = np.unwrap(np.angle(slow)) * (near.imag != 0)
    logs = np.log(np.abs(slow) + TINY) + 1j * phases
    weights = np.abs(slow) / (np.abs(slow).max() + TINY) + 1e-9
    centred = (times - times.mean()) / times[-1]
    slope = np.polyfit(centred, logs, 1, w=weights)[0] / times[-1]
    left = logs - np.polyval(np.polyfit(centred, logs, 2, w=weights), centred)
    wander = [
        np.average(part**2, weights=weights**2) for part in (left.real, left.imag)
    ]
    least = np.array([least_error.real, least_error.imag])
    error = np.hypot(least, np.sqrt(wander) / times[-1])
    return slope + 1j * near.imag, complex(*error)


@dataclass
class _Track:
    """The windows in which a mode was seen, and what it was there."""

    #: The recent shape. It is dropped when the track ends.
    shape: Array
    windows: list[int] = field(default_factory=list)
    rates: list[complex] = field(default_factory=list)
    errors: list[complex] = field(default_factory=list)
    amplitudes: list[float] = field(default_factory=list)

    def heading(self, times: Array, window: int) -> float:
        """Return the angular frequency that the track should have in a window."""
        omegas = np.imag(self.rates[-_N_RECENT:])
        if len(omegas) < _N_RECENT - 1:
            return omegas[-1]
        since = times[self.windows[-_N_RECENT:]] - times[window]
        return np.polyfit(since / np.abs(since).max(), omegas, 1)[1]

    def extend(self, window: int, tone: Tone) -> None:
        """Add a tone, and move the shape towards that of the tone."""
        self.windows.append(window)
        self.rates.append(tone.rate)
        self.errors.append(tone.error)
        self.amplitudes.append(tone.amplitude)
        # Where two modes cross, a fit may mix them. Such a shape counts for little.
        overlap = np.vdot(tone.shape, self.shape)
        shape = self.shape + tone.shape * overlap * abs(overlap) ** 4
        self.shape = shape / (np.linalg.norm(shape) + TINY)


@dataclass(frozen=True)
class Tracks:
    """Arrays of shape (n_windows, n_tracks), NaN where a track is absent."""

    rates: Array
    errors: Array
    amplitudes: Array


def link(
    windows: Iterable[list[Tone]], times: Array, lengths: Array, oldest: Array
) -> Tracks:
    """Return the tracks, largest first, holding one window's tones at a time.

    `times` and `lengths` are each window's centre and duration. `oldest` is for each
    window the first one in which a track must have been seen to go on there.
    """
    tracks: list[_Track] = []
    live: list[_Track] = []
    for window, tones in enumerate(windows):
        for track in live:
            if track.windows[-1] < oldest[window]:
                track.shape = np.empty(0)
        live = [track for track in live if track.shape.size]
        links = _links(tones, live, times, window, lengths[window])
        for place, tone in enumerate(tones):
            if place not in links:
                links[place] = _Track(tone.shape)
                tracks.append(links[place])
                live.append(links[place])
            links[place].extend(window, tone)
    tracks.sort(key=lambda track: -np.hypot.reduce(track.amplitudes))
    rates, errors = np.full((2, len(times), len(tracks)), complex(np.nan, np.nan))
    amplitudes = np.full(rates.shape, np.nan)
    for column, track in enumerate(tracks):
        rates[track.windows, column] = track.rates
        errors[track.windows, column] = track.errors
        amplitudes[track.windows, column] = track.amplitudes
    return Tracks(rates, errors, amplitudes)


def _links(
    tones: list[Tone], live: list[_Track], times: Array, window: int, length: float
) -> dict[int, _Track]:
    """Return the track that each tone continues, in the cheapest assignment."""
    if not tones or not live:
        return {}
    omegas = np.array([[tone.rate.imag] for tone in tones])
    errors = np.nan_to_num([[tone.error.imag] for tone in tones])
    lasts = np.array([track.windows[-1] for track in live])
    headings = np.array([track.heading(times, window) for track in live])
    n_lengths = np.maximum((times[window] - times[lasts]) / length, 1)
    reaches = 2 * np.pi * _REACH / length * np.sqrt(n_lengths) + _N_ERRORS * errors
    distances = np.abs(omegas - headings) / reaches
    alike = likeness(*(np.array([one.shape for one in some]) for some in (tones, live)))
    is_steady = np.array([track.rates[-1].imag == 0 for track in live])
    allowed = (distances < 1) & (alike > _ALIKE) & ((omegas == 0) == is_steady)
    # A weak neighbour must not take over the track of a strong mode.
    sizes = np.array([[tone.amplitude] for tone in tones])
    last_sizes = np.array([track.amplitudes[-1] for track in live])
    changes = np.abs(sizes - last_sizes) / (sizes + last_sizes + TINY)
    is_aside = np.abs(omegas - headings) * length > np.pi
    allowed &= ~(is_aside & (sizes < _FAINT * last_sizes))
    costs = np.where(allowed, distances**2 + (1 - alike) + changes, _FORBIDDEN)
    pairs = zip(*linear_sum_assignment(costs), strict=True)
    return {tone: live[track] for tone, track in pairs if allowed[tone, track]}
