"""Read the modes off a fit: its exponentials, its driven modes and its level.

The likelihood may need more terms than the record has modes. So three rules here leave
some out: for a brief exponential that is only the first or last state of the noise,
for a broad and low peak, and for an exponential and a peak that are one mode.
"""

from dataclasses import replace

import numpy as np

from ..._linalg import Array, norm, svd
from ..likelihood.driven import Peak, own_peaks, wiener_filtered
from ..likelihood.errors import standard_errors
from ..likelihood.exponentials import Exponential, complex_shapes, vandermonde
from ..likelihood.fit import Fit
from ..likelihood.penalties import penalty_of
from ..modes.kinds import DrivenMode, FreeMode, Mode
from .level import with_level

#: Of an exponential and a peak, one that has this many times the other's energy, rate
#: of decay or evidence is clearly the larger. So is a peak above its surroundings.
_DOMINANCE = 3.0
#: A steady tone can be told from a peak that is this many bins wide and times high.
_RESOLVED = 8
#: An exponential is brief if it decays or grows by e to this over the record.
_BRIEF = 6.0
#: A state of the noise has at most this many times the noise's variance.
_ORDINARY = 16.0


def read_estimates(fit: Fit, n_samples: int) -> list[Mode]:
    """Return the modes of a fit."""
    # These exponentials are no modes of their own.
    merged = [one for one in fit.exponentials if _is_end_state(fit, one)]
    peaks = []
    for peak in own_peaks(fit):
        parts = _parts_of(fit, peak, merged)
        if parts is not None:
            peaks.append(peak)
            merged += parts
    found, rest = _of_exponentials(fit, merged)
    found = with_level(fit, found, rest, n_samples)
    return found + _of_peaks(fit.without(merged), peaks, n_samples)


def _of_exponentials(fit: Fit, merged: list[Exponential]) -> tuple[list[Mode], Array]:
    """Return the free modes, and the columns less all of them but the level."""
    series = fit.series
    if not fit.terms:
        return [], fit.data.filled
    bare = fit.without(fit.exponentials)
    solution = bare.least_squares(fit.terms, fit.whitening)
    errors = standard_errors(fit, solution)
    # The modes are those of the columns as they were before they were weighted.
    coefficients = solution.coefficients_of(fit.data.transform(fit.data.filled.copy()))
    parts = np.split(coefficients, solution.firsts[1:], axis=2)
    found: list[Mode] = []
    for one, error, part in zip(fit.exponentials, errors, parts, strict=True):
        if one.term.ramp or one.term.jump is not None or one in merged:
            continue
        log = one.term.log
        if series.on_grid and abs(log.imag) > np.pi:
            log = complex(log.real, np.angle(np.exp(1j * log.imag)))
        shapes = complex_shapes(part) * series.n_rows[:, None]
        found.append(
            FreeMode(log=log, size=one.term.size, error=error, shape=svd(shapes)[2][0])
        )
    removed = [one not in (*fit.level, *merged) for one in fit.exponentials]
    coefficients *= np.repeat(removed, [term.size for term in fit.terms])
    return found, fit.data.filled - coefficients @ vandermonde(series, fit.terms)


def _of_peaks(fit: Fit, peaks: list[Peak], n_samples: int) -> list[Mode]:
    """Return the driven modes, with their trajectories in the residual of a fit."""
    if not peaks:
        return []
    series = fit.series
    trajectories = series.by_row(wiener_filtered(fit, peaks), n_samples).T
    return [
        DrivenMode(
            log=complex(fit.log_of(peak.parameters)),
            size=series.pair_size,
            error=peak.error * series.slots_per_step,
            course=trajectory,
        )
        for peak, trajectory in zip(peaks, trajectories, strict=True)
    ]


def _parts_of(
    fit: Fit, peak: Peak, merged: list[Exponential]
) -> list[Exponential] | None:
    """Return the exponentials that belong to a peak, or None if that is no mode.

    Those that are already `merged` stand for nothing.
    """
    log = complex(fit.log_of(peak.parameters))
    width = -log.real
    width_in_bins = width * fit.series.duration / (2 * np.pi)
    if width_in_bins > _RESOLVED and _prominence(fit, peak) < _DOMINANCE:
        return None  # It is the shape of the noise.

    reach = max(2 * np.pi / fit.series.duration, width)
    nearby = [
        one
        for one in fit.oscillations_near(log, 2 * reach)
        if _has_shape_of(one, peak) and one not in merged
    ]
    inside = [one for one in fit.oscillations_near(log, reach) if one in nearby]
    energy = norm(fit.part_of(inside)) ** 2 if inside else 0.0
    if energy > _DOMINANCE * peak.energy:
        return None  # It is the pedestal of those exponentials.

    # A narrow peak can look like a tone by chance, so more evidence is asked on it.
    margin = _DOMINANCE * min(_RESOLVED / width_in_bins, 1)
    tones = [
        one
        for one in inside
        if _DOMINANCE * abs(one.term.log.real) < width
        and one.wald > margin * penalty_of(fit, one)
    ]
    height = np.exp(peak.parameters[0])
    if min(width_in_bins, height) > _RESOLVED:
        return [one for one in inside if one not in tones]
    if tones:
        return None  # The record cannot tell it from those tones.
    most = _DOMINANCE * peak.energy
    return [one for one in nearby if norm(fit.part_of([one])) ** 2 <= most]


def _has_shape_of(exponential: Exponential, peak: Peak) -> bool:
    """Tell whether half of an exponential's energy lies along a peak's shape."""
    shapes = exponential.shapes
    return norm(shapes @ peak.shape.conj()) ** 2 > norm(shapes) ** 2 / 2


def _prominence(fit: Fit, peak: Peak) -> float:
    """Return S at a peak's top over its higher value four half-widths away."""
    _, log_width, centre = peak.parameters
    angles = centre + np.exp(log_width) * np.array([0, -4, 4])
    alone = replace(fit.density, peaks=peak.parameters[None])
    top, *sides = alone.log_psd(replace(fit.pooled, angles=angles))
    return float(np.exp(top - max(sides)))


def _is_end_state(fit: Fit, exponential: Exponential) -> bool:
    """Tell whether a brief exponential is no larger than the noise along its shape."""
    series = fit.series
    if fit.density.is_flat or abs(exponential.term.log.real) * series.duration < _BRIEF:
        return False
    to_slots = fit.data.transform.inverse
    own = np.hstack(list(to_slots(fit.part_of([exponential])) * series.present))
    largest = own[:, np.linalg.norm(own, axis=0).argmax()]
    noise = largest.conj() @ to_slots(fit.residual) * series.present[:, 0]
    return bool(norm(largest) ** 4 < _ORDINARY * norm(noise) ** 2 / series.n_rows.sum())
