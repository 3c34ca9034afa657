"""What one window of a record holds: its modes, with each pair or cluster as one tone.

A fit describes a mode that drifts within its window by several close modes of one
shape. They are put together again here, and the tone has the mean rate of their sum.
"""

from dataclasses import dataclass

import numpy as np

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
