"""Read the modes off a fit: its exponentials, its driven modes and its level."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg import TINY, Array, norm, svd
from .driven import Peak, own_peaks, wiener_courses
from .errors import standard_errors
from .exponentials import Exponential, courses
from .likelihood import Fit

#: Of an exponential and a peak, one that has this many times the other's energy, rate
#: of decay or evidence is clearly the larger. So is a peak above its feet.
_CLEARLY = 3.0
#: A steady tone can be told from a peak that is so many bins wide and times high.
_RESOLVED = 8
#: An exponential that decays or grows by e to this over the record is a first or last
#: state of the noise, unless it peaks at the second number of times its variance.
_BRIEF, _ORDINARY = 6.0, 16.0
#: The level is a line and so many cosines, of which the fastest has under three cycles.
_N_COSINES = 5
#: It wanders if in red noise those hold this share of the variance, or the second if
#: that takes a further mode. A slope counts from the third share of the norm on.
_WANDERING, _WANDERING_MODE, _TRENDING = 0.15, 0.5, 0.1


@dataclass(frozen=True)
class Estimate:
    """One group of modes, in units of the series' step."""

    log: complex
    size: int
    #: The standard errors of the real and the imaginary part of `log`.
    error: complex
    #: An exponential's mode in the columns, as far as the runs share it.
    shape: Array | None = None
    #: A driven mode's coefficient at each row, up to a factor.
    trajectory: Array | None = None
    #: If inputs excite the mode: its gains, and its first amplitude in each run unless
    #: the course holds that. All three then have one factor.
    gains: Array | None = None
    starts: Array | None = None

    @property
    def driven(self) -> bool:
        """Tell whether noise drives the mode."""
        return self.trajectory is not None


def estimates(fit: Fit, n_samples: int) -> list[Estimate]:
    """Return the modes of a fit."""
    series, peaks = fit.rules.series, []
    merged = [old for old in fit.exponentials if _is_end_state(fit, old)]
    for peak in own_peaks(fit):
        if (parts := _parts_of(fit, peak, merged)) is not None:
            peaks.append(peak)
            merged += parts
    found, left = _exponentials(fit, merged)
    found = _with_level(fit, found, left, n_samples)
    if peaks:
        rows = series.by_row(wiener_courses(fit.without(merged), peaks), n_samples)
        for peak, course in zip(peaks, rows.T, strict=True):
            log, error = (
                complex(fit.log_of(peak.parameters)),
                peak.error * series.density,
            )
            found.append(Estimate(log, 1 + series.real, error, trajectory=course))
    return found


def _parts_of(
    fit: Fit, peak: Peak, merged: list[Exponential]
) -> list[Exponential] | None:
    """Return the exponentials that belong to a peak; None if that is no mode.

    A broad, low hump is the shape of the noise. An exponential and a peak that the
    record cannot tell apart are one mode. Those already `merged` stand for nothing.
    """
    log, span = complex(fit.log_of(peak.parameters)), fit.rules.series.span
    reach = max(2 * np.pi / span, -log.real)
    alike = [
        old
        for old in fit.oscillations_near(log, 2 * reach)
        if norm(old.shapes @ peak.shape.conj()) ** 2 > norm(old.shapes) ** 2 / 2
        and old not in merged
    ]
    parts = [old for old in fit.oscillations_near(log, reach) if old in alike]
    # A narrow peak can look like a tone by chance, so more evidence is asked on it.
    n_bins = -log.real * span / (2 * np.pi)
    margin = _CLEARLY * min(_RESOLVED / n_bins, 1)
    steady = [old for old in parts if _CLEARLY * abs(old.term.log.real) < -log.real]
    tones = [old for old in steady if old.wald > margin * fit.penalty(old)]
    energy = norm(np.asarray(sum(old.fitted() for old in parts))) ** 2
    resolved = min(n_bins, np.exp(peak.parameters[0])) > _RESOLVED
    hump = n_bins > _RESOLVED and _prominence(fit, peak) < _CLEARLY
    if hump or energy > _CLEARLY * peak.energy or (tones and not resolved):
        return None
    if resolved:
        return [old for old in parts if old not in tones]
    return [old for old in alike if norm(old.fitted()) ** 2 <= _CLEARLY * peak.energy]


def _prominence(fit: Fit, peak: Peak) -> float:
    """Return a peak's top over its higher foot, four half-widths away."""
    _, width, centre = peak.parameters
    angles = centre + np.exp(width) * np.array([0, -4, 4])
    own = replace(fit.spectrum, peaks=peak.parameters[None])
    top, *feet = own.logs(replace(fit.periodogram, angles=angles))
    return float(np.exp(top - max(feet)))


def _is_end_state(fit: Fit, exponential: Exponential) -> bool:
    """Tell whether a brief exponential is no larger than the noise along its shape."""
    series, transform, term = fit.rules.series, fit.data.transform, exponential.term
    if fit.spectrum.is_flat or abs(term.log.real) * series.span < _BRIEF:
        return False
    own = np.hstack(list(transform.inverse(exponential.fitted()) * series.present))
    row = own[:, np.linalg.norm(own, axis=0).argmax()]
    noise = row.conj() @ transform.inverse(fit.residual) * series.present[:, 0]
    return bool(norm(row) ** 4 < _ORDINARY * norm(noise) ** 2 / series.n_rows.sum())


def _exponentials(fit: Fit, merged: list[Exponential]) -> tuple[list[Estimate], Array]:
    """Return those that are modes, and the columns less all of them but the level."""
    series, transform, terms = fit.rules.series, fit.data.transform, fit.terms
    if not terms:
        return [], fit.data.filled
    plain = replace(fit, residual=transform(fit.data.filled.copy()))
    projection, found = plain.projection(terms, fit.roots), []
    parts = np.split(projection.coefficients, projection.firsts[1:], axis=2)
    for old, error, part in zip(
        fit.exponentials, standard_errors(fit), parts, strict=True
    ):
        term, log = old.term, old.term.log
        if series.on_grid and abs(log.imag) > np.pi:
            log = complex(log.real, np.angle(np.exp(1j * log.imag)))
        shapes = replace(old, coefficients=part).shapes * series.n_rows[:, None]
        if not term.ramp and old not in merged:
            found.append(Estimate(log, term.size, error, svd(shapes)[2][0]))
    modes = [not (old.term.is_level or old in merged) for old in fit.exponentials]
    fitted = (
        projection.coefficients
        * np.repeat(modes, projection.sizes)
        @ courses(series, terms)
    )
    return found, fit.data.filled - fitted


def _with_level(
    fit: Fit, found: list[Estimate], left: Array, n_samples: int
) -> list[Estimate]:
    """Add a mode for the trend or wander of the level, if what is `left` has one."""
    series, alone = fit.rules.series, left.shape[1] == 1
    means = np.mean(left, axis=2, keepdims=True, where=series.present)
    left, basis = (left - means) * series.present, _slow_basis(fit)
    scores = left @ basis
    share = (svd(np.hstack(list(scores)))[1][0] / (norm(left) + TINY)) ** 2
    free = alone and any(term.is_level for term in fit.terms)
    red = len(fit.spectrum.background) > 1 and not fit.is_exact
    if not red or share < (_WANDERING if free else _WANDERING_MODE):
        scores[..., 1:] = 0
        sloped = any(term.ramp for term in fit.terms)
        if not sloped or norm(scores) < _TRENDING * norm(left):
            return found
    direction = svd(np.hstack(list(scores)))[0][:, 0]
    course = (direction.conj() @ scores)[:, None] @ basis.swapaxes(1, 2)
    found = [mode for mode in found if mode.log != 0]
    if alone:  # One column has one level.
        course = course * direction + means
    else:
        found.append(Estimate(0j, 1, 0j, svd(means[..., 0])[2][0]))
    return [
        *found,
        Estimate(0j, 1, 0j, trajectory=series.by_row(course, n_samples)[:, 0]),
    ]


def _slow_basis(fit: Fit) -> Array:
    """Return orthonormal columns of zero mean in each run: a line, and then cosines."""
    series = fit.rules.series
    place = series.times / (series.times * series.present).max(axis=2, keepdims=True)
    orders = np.arange(min(_N_COSINES, series.n_rows.min() // 8) + 1)[:, None]
    rows = np.insert(np.cos(np.pi * place * orders), 1, place[:, 0], axis=1)
    return np.linalg.qr((rows * series.present).swapaxes(1, 2))[0][..., 1:]
