"""The modes of a fit, with their standard errors and the courses of driven ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from .._linalg import TINY, Array, norm, svd, unit_rows
from .exponentials import Exponential, Projection, courses
from .likelihood import Fit
from .spectrum import Periodogram, Spectrum, fit_spectrum

#: The noise at a mode is averaged over so many bins on each side, and over at least
#: this share of all bins.
_HALF_WINDOW, _WIDE = 8, 1 / 8
#: An exponential with this many times the energy of a peak around it is one mode with
#: that peak, which only describes its drift.
_DOMINANCE = 3.0
#: A steady tone can be told from a peak around it whose half-width is so many bins.
_RESOLVED = 8
#: An exponential that decays or grows by e to this over the record is the noise's own first or last
#: state, unless it peaks at the second number of times the noise's variance.
_BRIEF, _ORDINARY = 6.0, 16.0
#: A peak is tried as two modes if a second direction holds this share of the first's.
_SECOND = 0.1
_N_COSINES = 5
#: The level wanders if in red noise those hold this share of the variance. A trend is
#: more than a jump between the record's ends if it has the second share of the norm.
_WANDERING, _TRENDING = (0.15, 0.5), 0.1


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
    course: Array | None = None

    @property
    def driven(self) -> bool:
        """Tell whether noise drives the mode."""
        return self.course is not None


def estimates(fit: Fit, n_samples: int) -> list[Estimate]:
    """Return the modes of a fit.

    An exponential and a peak that the record cannot tell apart are one mode, which is
    driven unless the exponential is far the larger.
    """
    series, found, merged = fit.rules.series, [], []
    peaks = _own_peaks(fit)
    for peak in peaks:
        log = fit.log_of(peak.parameters)
        n_bins = -log.real * series.span / (2 * np.pi)
        resolved = min(n_bins, np.exp(peak.parameters[0])) > _RESOLVED
        parts = []
        for old in fit.exponentials:
            own, shape = old.term.log, old.coefficients @ [1, -1j][: old.term.size]
            overlaps = (
                own.imag
                and abs(own.imag - log.imag)
                < 2 * np.pi / series.span - 2 * log.real - own.real
            )
            alike = norm(shape @ peak.shape.conj()) ** 2 > norm(shape) ** 2 / 2
            if overlaps and alike:
                parts.append(old)
        # What decays like the peak is its first state, and no tone.
        tones = [
            old for old in parts if abs(old.term.log.real) < -log.real / _DOMINANCE
        ]
        margin = 1 + (_DOMINANCE - 1) * min(_RESOLVED / n_bins, 1) ** 2
        tones = [old for old in tones if old.wald > margin * fit.penalty(old)]
        larger = (
            norm(np.asarray(sum(old.fitted() for old in parts))) ** 2
            > _DOMINANCE * peak.energy
        )
        if not larger and (resolved or not tones):
            merged += [old for old in parts if old not in tones]
            found.append(peak)
    merged = [
        old for old in fit.exponentials if old in merged or _is_end_state(fit, old)
    ]
    gone = {old.term.log for old in merged}
    steady_ones = [
        mode for mode in steady_modes(fit, n_samples) if mode.log not in gone
    ]
    if not found:
        return steady_ones
    rows = series.by_row(_wiener_courses(fit.without(merged), found), n_samples)
    return steady_ones + [
        Estimate(
            fit.log_of(peak.parameters),
            1 + series.real,
            peak.error * series.density,
            course=course,
        )
        for peak, course in zip(found, rows.T, strict=True)
    ]


def _is_end_state(fit: Fit, exponential: Exponential) -> bool:
    """Tell whether a brief exponential is no larger than the noise along its shape."""
    series, transform = fit.rules.series, fit.data.transform
    if fit.spectrum.is_flat or abs(exponential.term.log.real) * series.span < _BRIEF:
        return False
    if exponential.term.log.real >= exponential.term.high.real > 0:
        return True
    own = np.hstack(list(transform.inverse(exponential.fitted()) * series.present))
    row = own[:, np.linalg.norm(own, axis=0).argmax()]
    noise = row.conj() @ transform.inverse(fit.residual) * series.present[:, 0]
    return bool(norm(row) ** 4 < _ORDINARY * norm(noise) ** 2 / series.n_rows.sum())


def steady_modes(fit: Fit, n_samples: int) -> list[Estimate]:
    """Return the exponentials and the level."""
    series, terms = fit.rules.series, fit.terms
    found, left = [], fit.data.filled
    if terms:
        plain = replace(fit, residual=fit.data.transform(left.copy()))
        projection = plain.projection(terms, fit.roots)
        parts = np.split(projection.coefficients, projection.firsts[1:], axis=2)
        for term, error, modes in zip(terms, _standard_errors(fit), parts, strict=True):
            modes = modes @ [1, -1j][: term.size] * series.n_rows[:, None]
            log = term.log
            if series.on_grid and abs(log.imag) > np.pi:
                log = complex(log.real, np.angle(np.exp(1j * log.imag)))
            if not term.ramp:
                found.append(Estimate(log, term.size, error, svd(modes)[2][0]))
        moving = np.repeat([not term.is_level for term in terms], projection.sizes)
        left = left - projection.coefficients * moving @ courses(
            fit.data.transform, terms
        )
    return with_level(fit, found, left, n_samples)


def with_level(
    fit: Fit, found: list[Estimate], left: Array, n_samples: int
) -> list[Estimate]:
    """Add a mode for the trend or wander of the level, if what is `left` has one."""
    series = fit.rules.series
    means = (left * series.present).sum(axis=2, keepdims=True) / series.n_rows[
        :, None, None
    ]
    left = (left - means) * series.present
    # A line and some cosines, of which the fastest has under three cycles.
    place = series.times / (series.times * series.present).max(axis=2, keepdims=True)
    cosines = np.cos(
        np.pi
        * place
        * np.arange(min(_N_COSINES, series.n_rows.min() // 8) + 1)[:, None]
    )
    rows = np.concatenate([cosines[:, :1], place, cosines[:, 1:]], axis=1)
    basis = np.linalg.qr((rows * series.present).swapaxes(1, 2))[0][..., 1:]
    scores = left @ basis
    alone = left.shape[1] == 1
    # A level that is there can wander without a further mode, if there is one column.
    needed = _WANDERING[not (alone and any(term.is_level for term in fit.terms))]
    share = (svd(np.hstack(list(scores)))[1][0] / (norm(left) + TINY)) ** 2
    if len(fit.spectrum.background) == 1 or fit.is_exact or share < needed:
        scores[..., 1:] = 0
        if not any(term.ramp for term in fit.terms) or norm(scores) < _TRENDING * norm(
            left
        ):
            return found
    direction = svd(np.hstack(list(scores)))[0][:, 0].conj()
    course = (direction @ scores)[:, None] @ basis.swapaxes(1, 2)
    others = [mode for mode in found if mode.log != 0]
    if alone:
        course = course * direction.conj() + means
    else:
        others.append(Estimate(0j, 1, 0j, svd(means[..., 0])[2][0]))
    return [*others, Estimate(0j, 1, 0j, course=series.by_row(course, n_samples)[:, 0])]


def _standard_errors(fit: Fit) -> Array:
    """Return the sandwich H⁻¹ M H⁻¹ (White, 1982), with H the Hessian of the misfit.

    M takes for each mode the residual near its frequency and along its own shape.
    """
    series = fit.rules.series
    projection: Projection = fit.without(fit.exponentials).projection(
        fit.terms, fit.roots
    )
    _, low, high = projection.limits()
    free, errors = low < high, np.zeros(len(low))
    if free.any():
        hessian = projection.derivatives[1][free][:, free]
        levels = np.tile([_level_along(fit, old) for old in fit.exponentials], 2)[free]
        scales = np.sqrt(np.maximum(hessian.diagonal(), TINY))
        values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
        values = np.maximum(values, 1e-14)
        root = (
            (vectors / values)
            @ (vectors.T * np.sqrt(levels / 2))
            @ (vectors * np.sqrt(values))
        )
        errors[free] = np.linalg.norm(root, axis=1) / scales / series.span
    # Filled values, and weights that were learnt from the residual, make it look small.
    errors /= (1 - fit.data.spent) * np.tile(
        [term.seen for term in fit.terms], 2
    ) ** 0.5
    return errors[: len(fit.terms)] + 1j * errors[len(fit.terms) :]


def _level_along(fit: Fit, exponential: Exponential) -> float:
    """Return the power of the weighted residual along a mode, around its frequency."""
    series, term = fit.rules.series, exponential.term
    modes = exponential.coefficients @ [1, -1j][: term.size]
    modes = modes / (np.linalg.norm(modes) + TINY)
    along = (modes.conj()[:, None] @ fit.residual)[:, 0] * fit.roots
    power = (np.abs(along) ** 2).sum(axis=0) + fit.left * fit.roots**2 * fit.rounding
    shares = (np.abs(modes) ** 2).sum(axis=1) @ series.n_rows / series.n_slots
    # Along the mode, its eigenvalue has taken out as much again as its shape.
    counts = (
        shares
        * series.halves
        * np.clip(fit.left - exponential.leverage * (len(modes[0]) > 1), 0.02, 1)
    )
    distances = np.abs(np.arange(len(power)) - series.bin_of(term.log.imag))
    half = (
        max(_HALF_WINDOW, abs(term.log.real) * series.span / np.pi)
        if series.density
        else np.inf
    )
    level = n_bins = 0.0
    # A narrow window may raise the level, but is too noisy to lower it.
    for reach in (max(3 * half, _WIDE * len(power)), half, half / 3)[
        : 3 - fit.spectrum.is_flat
    ]:
        count = counts[distances <= reach].sum() + TINY
        mean = power[distances <= reach].sum() / count
        if mean > level * (1 + (1.5 if fit.spectrum.is_flat else 0.5) / np.sqrt(count)):
            level, n_bins = mean, count
    # Student's quantile allows for the level being estimated.
    return (
        level * (special.stdtrit(max(2 * n_bins, 1), 0.975) / special.ndtri(0.975)) ** 2
    )


@dataclass(frozen=True)
class Peak:
    """A row of `Spectrum.peaks`, with its errors, its unit shape and its energy."""

    parameters: Array
    error: complex
    shape: Array
    energy: float


def _own_peaks(fit: Fit) -> list[Peak]:
    """Return the peaks that are not the foot of a higher one."""
    series, spectrum, data = fit.rules.series, fit.spectrum, fit.periodogram
    if not len(spectrum.peaks) or fit.is_exact:
        return []
    heights = spectrum.heights(data)[:, 0]
    shares = heights / (1 + heights.sum(axis=0))
    # Regressing on the shares sets apart each peak from its neighbours and the rest.
    filters = (
        np.linalg.pinv(np.vstack([shares, 1 - shares.sum(axis=0)]).T)[:-1] / fit.density
    )
    errors = _peak_errors(spectrum, data.pooled(spectrum.peaks))
    energies = shares @ (fit.power * series.counts) * fit.residual.shape[1]
    tops, found = heights[:, series.bin_of(fit.peak_logs.imag)], []
    for index in np.flatnonzero(tops.diagonal() >= tops.max(axis=0)):
        directions = _directions(fit.residual, filters[index])
        peak = Peak(
            spectrum.peaks[index], errors[index], directions[1][0], energies[index]
        )
        found += _split(fit, peak, shares[index], directions) or [peak]
    return found


def _peak_errors(spectrum: Spectrum, data: Periodogram) -> Array:
    errors = np.sqrt(np.abs(spectrum.covariance(data).diagonal()))
    _, width, centre = errors[len(spectrum.background) :].reshape(-1, 3).T
    return np.exp(spectrum.peaks[:, 1]) * width + 1j * centre


def _directions(bins: Array, weights: Array) -> tuple[Array, Array]:
    """Return the two leading eigenvalues of Σ weights z z*, and their vectors as rows."""
    covariance = (bins * weights @ bins.conj().swapaxes(1, 2)).sum(axis=0)
    levels, vectors = np.linalg.eigh(covariance)
    return levels[:-3:-1], vectors.T[:-3:-1]


def _split(
    fit: Fit, whole: Peak, shares: Array, directions: tuple[Array, Array]
) -> list[Peak]:
    """Return two modes for one peak, if they differ in shape and in frequency.

    In the plane of the two leading directions, DMD of the band gives their shapes.
    """
    series, (levels, plane), peak = fit.rules.series, directions, whole.parameters
    band = (shares > 0.5) & (np.abs(series.angles - peak[2]) < 8 * np.exp(peak[1]))
    if (
        len(levels) < 2
        or levels[1] < _SECOND * levels[0]
        or band.sum() < 4 * _HALF_WINDOW
    ):
        return []
    bins, angles = plane.conj() @ fit.residual[..., band], series.angles[band]
    now, later = (
        (bins * turn @ bins.conj().swapaxes(1, 2)).sum(axis=0)
        for turn in (1, np.exp(1j * angles))
    )
    shapes = np.linalg.eig(later @ np.linalg.pinv(now))[1]
    counts, found = series.counts[band] * fit.left[band], []
    for course, shape in zip(
        (np.linalg.pinv(shapes) @ bins).swapaxes(0, 1), shapes.T, strict=True
    ):
        data = replace(
            fit.periodogram,
            angles=angles,
            sums=(np.abs(course) ** 2).sum(axis=0),
            counts=counts,
        )
        spectrum, misfit = fit_spectrum(data, Spectrum(np.zeros(1), peak[None]))
        flat = fit_spectrum(data, Spectrum(np.zeros(1), np.empty((0, 3))))[1]
        if flat - misfit < fit.rules.threshold:
            return []
        parameters = np.r_[peak[0], spectrum.peaks[0, 1:]]
        found.append(
            Peak(
                parameters,
                _peak_errors(spectrum, data)[0],
                shape @ plane,
                whole.energy / 2,
            )
        )
    first, second = found
    apart = (
        (first.parameters[2] - second.parameters[2]) ** 2
        / (first.error.imag**2 + second.error.imag**2)
        / 2
    )
    return found if apart > fit.rules.threshold else []


def _wiener_courses(fit: Fit, found: list[Peak]) -> Array:
    """Return the expected coefficients at the slots, given the residual."""
    series, n_columns = fit.rules.series, fit.residual.shape[1]
    peaks, shapes = (
        np.array([peak.parameters for peak in found]),
        np.array([peak.shape for peak in found]),
    )
    n_modes, residual = len(peaks), fit.residual
    if (
        fit.data.unmix is not None
    ):  # A shape's errors let in less noise before weighting.
        residual, (shapes, sizes) = (
            fit.data.unmix @ residual,
            unit_rows(shapes @ fit.data.unmix.T),
        )
        peaks[:, 0] += 2 * np.log(sizes)
    if series.real:  # At a positive frequency, the conjugate of each mode shows too.
        peaks, shapes = (
            np.vstack([peaks, peaks * [1, 1, -1]]),
            np.vstack([shapes, shapes.conj()]),
        )
    priors = (
        Spectrum(np.zeros(1), peaks).heights(replace(fit.periodogram, real=False))[:, 0]
        * n_columns
    )
    overlaps, along = shapes.conj() @ shapes.T, shapes.conj() @ residual
    # The noise along a mode shows far from the peaks, beyond what their tails explain.
    background = np.exp(fit.spectrum.log_background(fit.periodogram)[0])
    tails, power = (
        np.abs(overlaps) ** 2 @ priors,
        (np.abs(along) ** 2).sum(axis=0) / background,
    )
    far = tails <= np.median(tails, axis=1, keepdims=True)
    excess = power * series.halves / series.counts - 1.3 * tails
    noise = np.maximum(
        np.mean(excess, axis=1, where=far), 0.01 * np.mean(tails, axis=1, where=far)
    )
    precision = overlaps + np.eye(len(peaks)) * (noise / priors.T)[:, :, None]
    bins = np.linalg.solve(precision, along.T).T
    if series.real:
        parts = fft.ifft(bins * series.halves, series.n_slots, norm="ortho")
        return parts[:, :n_modes] + parts[:, n_modes:].conj()
    return fit.data.transform.inverse(bins)
