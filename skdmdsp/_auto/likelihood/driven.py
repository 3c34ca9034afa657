"""The shapes of the modes that noise drives, and their trajectories."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from ..._linalg import Array, unit_rows
from ..noise.density import WHITE, Periodogram, SpectralDensity
from ..noise.density_fit import fit_density
from .fit import Fit

#: A peak is tried as two modes if a second direction has this share of the first's
#: power.
_SECOND = 0.1


@dataclass(frozen=True)
class Peak:
    """A driven mode."""

    #: Its row of `SpectralDensity.peaks`.
    parameters: Array
    #: The standard errors of the two parts of log μ, for a step of one slot.
    error: complex
    #: Its unit shape in the weighted columns, and its energy there.
    shape: Array
    energy: float


def own_peaks(fit: Fit) -> list[Peak]:
    """Return the peaks that are not the pedestal of a higher one."""
    density = fit.density
    if not len(density.peaks) or fit.is_exact:
        return []
    data = fit.periodogram
    heights = density.heights(data)
    shares = heights / (1 + heights.sum(axis=0))
    # Regressing on the shares sets apart each peak from its neighbours and the rest.
    filters = np.linalg.pinv(np.vstack([shares, 1 - shares.sum(axis=0)]).T)[:-1]
    errors = _errors(density, data)
    energies = shares @ (fit.power * fit.series.counts) * fit.residual.shape[1]
    at_centres = heights[:, fit.series.bin_of(fit.peak_logs.imag)]
    found = []
    for index in np.flatnonzero(at_centres.diagonal() >= at_centres.max(axis=0)):
        cross_spectrum = _moments(fit.residual, filters[index] / fit.psd)
        levels, axes = np.linalg.eigh(cross_spectrum)
        peak = Peak(density.peaks[index], errors[index], axes[:, -1], energies[index])
        if len(levels) > 1 and levels[-2] > _SECOND * levels[-1]:
            found += _split(fit, peak, shares[index], plane=axes.T[-2:])
        else:
            found.append(peak)
    return found


def _errors(density: SpectralDensity, data: Periodogram) -> Array:
    """Return the errors of log μ: the sandwich's, or Fisher's where they are larger."""
    covariance = density.covariance(data)
    log_psd, derivatives = density.linearised(data)
    influences = covariance @ derivatives * data.score(log_psd)
    variances = np.maximum((influences**2).sum(axis=1), covariance.diagonal())
    _, of_log_width, of_centre = np.sqrt(variances[density.order :]).reshape(-1, 3).T
    return np.exp(density.peaks[:, 1]) * of_log_width + 1j * of_centre


def _moments(bins: Array, weights: Array | float) -> Array:
    """Return Σ weight z z* over the bins z of all runs, (n_columns, n_columns)."""
    return (bins * weights @ bins.conj().swapaxes(1, 2)).sum(axis=0)


def _split(
    fit: Fit,
    whole: Peak,
    shares: Array,
    plane: Array,
    *,
    n_widths: int = 8,
    fewest_bins: int = 32,
) -> list[Peak]:
    """Return two modes for a peak if they differ in shape and frequency, or else it.

    In the plane of the two leading directions, DMD of the band gives their shapes.

    Other Parameters
    ----------------
    n_widths
        The two are sought within this many half-widths of its centre.
    fewest_bins
        That band must have this many bins, or their frequencies could not be told
        apart.
    """
    series = fit.series
    log_height, log_width, centre = whole.parameters
    near = np.abs(series.angles - centre) < n_widths * np.exp(log_width)
    band = near & (shares > 0.5)
    if band.sum() < fewest_bins:
        return [whole]
    bins = plane.conj() @ fit.residual[..., band]
    angles = series.angles[band]
    counts = (series.counts * fit.dof)[band]
    shift = _moments(bins, np.exp(1j * angles)) @ np.linalg.pinv(_moments(bins, 1))
    shapes = np.linalg.eig(shift)[1]
    powers = (np.abs(np.linalg.pinv(shapes) @ bins) ** 2).sum(axis=0)
    found = []
    for power, shape in zip(powers, shapes.T @ plane, strict=True):
        data = replace(fit.periodogram, angles=angles, sums=power, counts=counts)
        density, misfit = fit_density(
            data, replace(WHITE, peaks=whole.parameters[None])
        )
        if fit_density(data, WHITE)[1] - misfit < fit.rules.threshold:
            return [whole]
        parameters = np.r_[log_height, density.peaks[0, 1:]]
        error = _errors(density, data)[0]
        found.append(Peak(parameters, error, shape, whole.energy / 2))
    distance = found[0].parameters[2] - found[1].parameters[2]
    variance = sum(peak.error.imag**2 for peak in found)
    # No frequency was sought, but the shapes were: the distance has three freedoms.
    needed = fit.rules.quantile(shape=3 / 2, n_bins=1)
    return found if distance**2 / (2 * variance) > needed else [whole]


def wiener_filtered(fit: Fit, found: list[Peak]) -> Array:
    """Return the expected coefficients given the residual, (n_runs, n_peaks, n_slots).

    With the shapes Φ as rows, and the diagonals P of the peaks' power and N of the
    noise's, the coefficients of a bin z are (Φ̄ Φᵀ + N / P)⁻¹ Φ̄ z.
    """
    series = fit.series
    data = fit.periodogram
    residual = fit.residual
    peaks = np.array([peak.parameters for peak in found])
    shapes = np.array([peak.shape for peak in found])
    if fit.data.unmix is not None:
        # Before the weights, the errors of a shape let in less noise.
        residual = fit.data.unmix @ residual
        shapes, sizes = unit_rows(shapes @ fit.data.unmix.T)
        peaks[:, 0] += 2 * np.log(sizes)
    if series.real:
        # At a positive frequency, the conjugate of each mode shows too.
        peaks = np.r_[peaks, peaks * [1, 1, -1]]
        shapes = np.r_[shapes, shapes.conj()]
    priors = replace(WHITE, peaks=peaks).heights(replace(data, real=False))
    priors *= residual.shape[1]
    overlaps = shapes.conj() @ shapes.T
    along = shapes.conj() @ residual

    background = np.exp(fit.density.log_background(data)[0])
    power = (np.abs(along) ** 2).sum(axis=0) * series.bin_sizes / series.counts
    noise = _noise_along(power / background, tails=np.abs(overlaps) ** 2 @ priors)
    # Where the background rises above that under a peak, the excess is noise.
    under = np.interp([peak.parameters[2] for peak in found], data.angles, background)
    under = np.tile(under, series.pair_size)
    priors *= np.minimum(under[:, None] / background, 1)

    bins = np.empty_like(along)
    # The filter is as smooth as the density, so one serves for each pool of bins.
    edges = data.edges(fit.density.peaks)
    mean_priors = np.add.reduceat(priors, edges[:-1], axis=1) / np.diff(edges)
    ratios = (noise / mean_priors.T)[:, None] * np.eye(len(noise))
    filters = np.linalg.inv(overlaps + ratios)
    for (first, last), matrix in zip(pairwise(edges), filters, strict=True):
        bins[..., first:last] = matrix @ along[..., first:last]
    if not series.real:
        return fit.data.transform.inverse(bins)
    parts = fft.ifft(bins * series.bin_sizes, series.n_slots, norm="ortho")
    return parts[:, : len(found)] + parts[:, len(found) :].conj()


def _noise_along(
    power: Array, tails: Array, *, tail_factor: float = 1.15, least_noise: float = 0.01
) -> Array:
    """Return the noise along each mode, which shows where the peaks' tails are low.

    Other Parameters
    ----------------
    tail_factor
        The tails of a peak are known to this factor.
    least_noise
        The noise under the tails of a peak is at least this share of them.
    """
    far = tails <= np.median(tails, axis=1, keepdims=True)
    far_power = np.mean(power, axis=1, where=far)
    far_tails = np.mean(tails, axis=1, where=far)
    return np.maximum(far_power - tail_factor * far_tails, least_noise * far_tails)
