"""What noise alone would add to a simulation: thresholds and standard errors.

The fit weights all frequencies alike, since a real system is never exactly its model.
So each test takes the noise where it matters: along a mode's shape, and over the
frequencies and times of its response. Random forcing of the mode shows there too.
"""

import numpy as np
from scipy import fft, special

from ..._linalg import TINY, Array, energies, unit_rows
from ..sampling.autoregression import spectra
from ..search.spectral_density import Periodogram, Spectrum, fit_spectrum
from ..search.weights import MOST_COLUMNS
from .simulation import Simulation, damped_step

#: The noise's spectrum is that of an autoregression with at most so many lags.
_MOST_LAGS = 32
#: Under a narrow mode it rests on about so many frequencies to either side.
_FEWEST_BINS = 8
#: A drift shows in so many of the lowest bins.
_LOW_BINS = 32


def thresholds(
    fit: Simulation,
    responses: Array,
    shapes: Array,
    sizes: Array,
    chance: float,
    stationary: bool = False,
) -> Array:
    """Return the fall of the misfit that noise gives such modes by this chance."""
    experiment, n_columns = fit.experiment, fit.residual.shape[1]
    pooled = (np.abs(fft.fft(fit.residual.T, _length(fit))) ** 2).sum(axis=0)
    total = _weighted(fit, responses, pooled[None])
    levels = np.maximum(
        _levels(fit, responses, shapes, stationary),
        total / min(n_columns, MOST_COLUMNS),
    )
    if not stationary:
        louder = np.maximum(_drift(fit, responses, pooled) / (total + TINY), 1)
        levels, total = levels * louder, total * louder
    parts = 2 if experiment.real else 1
    shape = sizes * (total / (levels + TINY) + len(experiment.kicks)) / parts
    gains = special.gammainccinv(shape, chance)
    # The level is itself an estimate, which makes this the threshold of an F test.
    n_bins = _n_bins(fit, responses) * np.sqrt(np.maximum(total / (levels + TINY), 1))
    return parts * levels * n_bins * np.expm1(gains / n_bins) + experiment.floor


def is_needed(
    rich: Simulation, lean: Simulation, chance: float, stationary: bool = False
) -> bool:
    """Tell whether one fit beats another by more than noise could make it."""
    if not (gain := lean.misfit - rich.misfit) > rich.experiment.floor:
        return False
    difference = lean.residual - rich.residual
    bins = fft.fft(difference, _length(rich), axis=0)
    shape = bins[energies(bins).argmax()][None]
    size = np.array([max(rich.order - lean.order, 1)])
    response = shape.conj() @ difference.T
    return bool(gain > thresholds(rich, response, shape, size, chance, stationary)[0])


def standard_errors(fit: Simulation) -> Array:
    """Return those of each log μ, as complex numbers; 0 for what is fixed.

    They are the sandwich (White, 1982): each estimate is a weighted sum of the noise,
    whose variance is taken with the noise's own spectrum.
    """
    if not fit.order:
        return np.zeros(0, complex)
    hessian, _, held = fit.derivatives
    n_modes, n_slopes, _ = fit.slopes.shape
    places = np.arange(len(held)).reshape(n_modes, -1)[:, -2:].ravel()
    steps = damped_step(hessian, np.eye(len(held))[:, places], held, 0.0)
    moves = np.ascontiguousarray(steps.T).view(complex).reshape(-1, n_modes, n_slopes)
    shapes = np.repeat(unit_rows(fit.shapes)[0], 2, axis=0)
    slopes = fit.slopes.reshape(n_modes * n_slopes, -1)

    def along(own: Array, moves: Array) -> Array:
        overlaps = shapes.conj() @ own.T
        return (moves * overlaps[..., None]).reshape(len(moves), -1)

    weights = along(fit.shapes, moves) @ slopes
    if fit.experiment.real:
        weights += along(fit.shapes.conj(), moves.conj()) @ slopes.conj()
    weights -= weights @ fit.basis.conj() @ fit.basis.T
    variances = steps[places, np.arange(len(places))] * _levels(fit, weights, shapes)
    errors = np.sqrt(np.abs(variances) / (1 if fit.experiment.real else 2))
    return errors.view(complex) / np.maximum(np.abs(fit.eigs), 1e-100)


def _levels(
    fit: Simulation, responses: Array, shapes: Array, stationary: bool = False
) -> Array:
    """Return the noise's variance as each response meets it, along its shape."""
    noise = unit_rows(shapes)[0].conj() @ fit.residual.T
    levels = _weighted(fit, responses, np.abs(fft.fft(noise, _length(fit))) ** 2)
    if stationary:
        return levels
    envelopes, squares = np.abs(responses) ** 2, np.abs(noise) ** 2
    local = (envelopes * squares).sum(axis=1) / (envelopes.sum(axis=1) + TINY)
    return levels * np.maximum(local / (squares.mean(axis=1) + TINY), 1)


def _weighted(fit: Simulation, responses: Array, periodograms: Array) -> Array:
    """Return the smoothed periodograms, averaged under those of the responses."""
    n_rows, seen = len(fit.residual), fit.experiment.seen
    densities = spectra(periodograms.T / n_rows, n_rows, _MOST_LAGS).T
    power = np.abs(fft.fft(responses, _length(fit))) ** 2
    levels = (power * densities).sum(axis=1) / (power.sum(axis=1) + TINY)
    # Gaps hide that share of the noise, and filled values pass for evidence.
    share = 1.0 if seen is None else seen.mean()
    taken = (
        fit.basis.shape[1] + fit.order * len(fit.experiment.kicks) / fit.shapes.shape[1]
    )
    return levels / share**2 / max(1 - taken / n_rows, 0.1)


def _drift(fit: Simulation, responses: Array, periodogram: Array) -> Array:
    """Return the variance that each response meets in a power law of the lowest bins.

    Slow modes can imitate a drift, and then hide it from the autoregression.
    """
    length, n_rows = len(periodogram), len(fit.residual)
    bins = np.arange(1, min(_LOW_BINS, length // 4) + 1)
    power = np.abs(fft.fft(responses - responses.mean(axis=1)[:, None], length)) ** 2
    shares = (power[:, bins] + power[:, -bins]) / (power.sum(axis=1)[:, None] + TINY)
    if not (shares.sum(axis=1) > 0.5).any():
        return np.zeros(len(responses))
    taken = energies(fft.fft(fit.basis, length, axis=0)[np.r_[bins, -bins]]) / n_rows
    left = np.maximum(1 - taken, 0.02).reshape(2, -1).sum(axis=0)
    sums = (periodogram[bins] + periodogram[-bins]) / n_rows + TINY
    data = Periodogram(bins * 2 * np.pi / length, sums, left, True, np.pi / length)
    flat = Spectrum(np.array([0, 0, np.log(data.resolution)]), np.empty((0, 3)))
    return shares @ np.exp(fit_spectrum(data, flat)[0].logs(data))


def _n_bins(fit: Simulation, responses: Array) -> Array:
    """Count the frequencies from which the noise under each response is known.

    Below a slow mode there are few, and redder noise could stand in for it.
    """
    power = np.abs(fft.fft(responses / (np.abs(responses).max() + TINY), axis=1)) ** 2
    power[:, 0], n_rows = 0, power.shape[1]
    power /= power.sum(axis=1, keepdims=True) + TINY
    below = power @ np.abs(fft.fftfreq(n_rows, 1 / n_rows)).clip(0, _FEWEST_BINS)
    return 2 * (below + 2) + 1 / (energies(power) + 1 / n_rows)


def _length(fit: Simulation) -> int:
    return fft.next_fast_len(len(fit.residual) + _MOST_LAGS)
