"""Read the modes off a fit: its exponentials, its driven modes and its level."""

from dataclasses import dataclass, replace

import numpy as np

from ..._linalg import Array, norm, svd
from .driven import Peak, own_peaks, wiener_filtered
from .errors import standard_errors
from .exponentials import Exponential, vandermonde
from .level import mean_beside, moving_level
from .likelihood import Fit

#: Of an exponential and a peak, one that has this many times the other's energy, rate
#: of decay or evidence is clearly the larger. So is a peak above its feet.
_CLEARLY = 3.0
#: A steady tone can be told from a peak that is so many bins wide and times high.
_RESOLVED = 8
#: An exponential that decays or grows by e to this over the record is a first or last
#: state of the noise, unless it peaks at the second number of times its variance.
_BRIEF, _ORDINARY = 6.0, 16.0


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
    #: the trajectory holds that. All three then have one factor.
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
    if (level := moving_level(fit, left)) is not None:
        found = [mode for mode in found if mode.log != 0]
        if left.shape[1] > 1:
            shape, level = mean_beside(series, left, level)
            found.append(Estimate(0j, 1, 0j, shape))
        found.append(Estimate(0j, 1, 0j, None, series.by_row(level, n_samples)[:, 0]))
    if peaks:
        rows = series.by_row(wiener_filtered(fit.without(merged), peaks), n_samples)
        for peak, own in zip(peaks, rows.T, strict=True):
            log, error = fit.log_of(peak.parameters), peak.error * series.density
            found.append(Estimate(complex(log), 1 + series.real, error, None, own))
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
    projection, found = plain.projection(terms, fit.whitening), []
    parts = np.split(projection.coefficients, projection.firsts[1:], axis=2)
    errors = standard_errors(fit)
    for old, error, part in zip(fit.exponentials, errors, parts, strict=True):
        term, log = old.term, old.term.log
        if series.on_grid and abs(log.imag) > np.pi:
            log = complex(log.real, np.angle(np.exp(1j * log.imag)))
        shapes = replace(old, coefficients=part).shapes * series.n_rows[:, None]
        if not term.ramp and old not in merged:
            found.append(Estimate(log, term.size, error, svd(shapes)[2][0]))
    modes = [not (old.term.is_level or old in merged) for old in fit.exponentials]
    coefficients = projection.coefficients * np.repeat(modes, projection.sizes)
    return found, fit.data.filled - coefficients @ vandermonde(series, terms)
