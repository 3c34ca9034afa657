"""The shapes of the modes that noise drives, and their trajectories."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from ..._linalg import Array, unit_rows
from .likelihood import Fit
from .spectral_density import Periodogram, Spectrum, fit_spectrum

#: A peak is tried as two modes if a second direction holds this share of the first's
#: power, and if it spans so many bins within so many half-widths.
_SECOND, _FEWEST_BINS, _N_WIDTHS = 0.1, 32, 8
#: The tails of a peak are known to this factor, and the noise under them is at least
#: the second share of them.
_TAILS, _LEAST_NOISE = 1.15, 0.01


@dataclass(frozen=True)
class Peak:
    """A row of `Spectrum.peaks`, with its errors, its unit shape and its energy."""

    parameters: Array
    error: complex
    shape: Array
    energy: float


def own_peaks(fit: Fit) -> list[Peak]:
    """Return the peaks that are not the foot of a higher one."""
    series, spectrum, data = fit.rules.series, fit.spectrum, fit.periodogram
    if not len(spectrum.peaks) or fit.is_exact:
        return []
    heights = spectrum.heights(data)
    shares = heights / (1 + heights.sum(axis=0))
    # Regressing on the shares sets apart each peak from its neighbours and the rest.
    filters = np.linalg.pinv(np.vstack([shares, 1 - shares.sum(axis=0)]).T)[:-1]
    errors = _errors(spectrum, data)
    energies = shares @ (fit.power * series.counts) * fit.residual.shape[1]
    tops, found = heights[:, series.bin_of(fit.peak_logs.imag)], list[Peak]()
    for at in np.flatnonzero(tops.diagonal() >= tops.max(axis=0)):
        levels, axes = np.linalg.eigh(_moments(fit.residual, filters[at] / fit.density))
        peak = Peak(spectrum.peaks[at], errors[at], axes[:, -1], energies[at])
        double = len(levels) > 1 and levels[-2] > _SECOND * levels[-1]
        found += (double and _split(fit, peak, shares[at], axes.T[-2:])) or [peak]
    return found


def _errors(spectrum: Spectrum, data: Periodogram) -> Array:
    """Return those of log μ: the sandwich's, or Fisher's where they are larger."""
    covariance, (log, rows) = spectrum.covariance(data), spectrum.log_density(data)
    pulls = covariance @ rows * (data.sums * np.exp(-log) - data.counts)
    variances = np.maximum((pulls**2).sum(axis=1), covariance.diagonal())
    _, width, centre = np.sqrt(variances[len(spectrum.background) :]).reshape(-1, 3).T
    return np.exp(spectrum.peaks[:, 1]) * width + 1j * centre


def _moments(bins: Array, weights: Array | float) -> Array:
    return (bins * weights @ bins.conj().swapaxes(1, 2)).sum(axis=0)


def _split(fit: Fit, whole: Peak, shares: Array, plane: Array) -> list[Peak]:
    """Return two modes for one peak, if they differ in shape and in frequency.

    In the plane of the two leading directions, DMD of the band gives their shapes.
    """
    series, (height, width, centre) = fit.rules.series, whole.parameters
    band = (shares > 0.5) & (np.abs(series.angles - centre) < _N_WIDTHS * np.exp(width))
    if band.sum() < _FEWEST_BINS:
        return []
    bins, angles = plane.conj() @ fit.residual[..., band], series.angles[band]
    shift = _moments(bins, np.exp(1j * angles)) @ np.linalg.pinv(_moments(bins, 1))
    shapes, found = np.linalg.eig(shift)[1], []
    powers = (np.abs(np.linalg.pinv(shapes) @ bins) ** 2).sum(axis=0)
    for power, shape in zip(powers, shapes.T @ plane, strict=True):
        counts = (series.counts * fit.dof)[band]
        data = replace(fit.periodogram, angles=angles, sums=power, counts=counts)
        start = Spectrum(np.zeros(1), whole.parameters[None])
        spectrum, misfit = fit_spectrum(data, start)
        flat = fit_spectrum(data, replace(start, peaks=start.peaks[:0]))[1]
        if flat - misfit < fit.rules.threshold:
            return []
        own, error = np.r_[height, spectrum.peaks[0, 1:]], _errors(spectrum, data)[0]
        found.append(Peak(own, error, shape, whole.energy / 2))
    distance = found[0].parameters[2] - found[1].parameters[2]
    variance = sum(peak.error.imag**2 for peak in found)
    # No frequency was sought, but the shapes were: the distance has three freedoms.
    needed = fit.rules.quantile(1.5, 1)
    return found if distance**2 / (2 * variance) > needed else []


def wiener_filtered(fit: Fit, found: list[Peak]) -> Array:
    """Return the expected coefficients at the slots, given the residual."""
    series, data, residual = fit.rules.series, fit.periodogram, fit.residual
    peaks = np.array([peak.parameters for peak in found])
    shapes = np.array([peak.shape for peak in found])
    # Before the weights, the errors of a shape let in less noise.
    if (unmix := fit.data.unmix) is not None:
        residual, (shapes, sizes) = unmix @ residual, unit_rows(shapes @ unmix.T)
        peaks[:, 0] += 2 * np.log(sizes)
    if series.real:  # At a positive frequency, the conjugate of each mode shows too.
        peaks, shapes = np.r_[peaks, peaks * [1, 1, -1]], np.r_[shapes, shapes.conj()]
    priors = Spectrum(np.zeros(1), peaks).heights(replace(data, real=False))
    priors *= residual.shape[1]
    overlaps, along = shapes.conj() @ shapes.T, shapes.conj() @ residual
    # The noise along a mode shows far from the peaks, beyond what their tails explain.
    power = (np.abs(along) ** 2).sum(axis=0) * series.halves / series.counts
    background = np.exp(fit.spectrum.log_background(data)[0])
    power /= background
    tails = np.abs(overlaps) ** 2 @ priors
    far = tails <= np.median(tails, axis=1, keepdims=True)
    power, tails = (np.mean(part, axis=1, where=far) for part in (power, tails))
    noise = np.maximum(power - _TAILS * tails, _LEAST_NOISE * tails)
    # Where the background rises above that under a peak, the excess is noise.
    under = np.interp([peak.parameters[2] for peak in found], data.angles, background)
    under = np.tile(under, 1 + series.real)
    priors *= np.minimum(under[:, None] / background, 1)
    bins, edges = np.empty_like(along), data.edges(fit.spectrum.peaks)
    for first, last in pairwise(edges):  # The filter is as smooth as the spectrum.
        precision = overlaps + np.diag(noise / priors[:, first:last].mean(axis=1))
        bins[..., first:last] = np.linalg.inv(precision) @ along[..., first:last]
    if not series.real:
        return fit.data.transform.inverse(bins)
    parts = fft.ifft(bins * series.halves, series.n_slots, norm="ortho")
    return parts[:, : len(found)] + parts[:, len(found) :].conj()
