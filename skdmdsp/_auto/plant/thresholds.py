"""What noise alone would add to a simulation: thresholds and standard errors.

The fit weights all frequencies alike, since a real system is never exactly its model.
So each test takes the noise where it matters: along a mode's shape, and over the
frequencies and times of its response. Random forcing of the mode shows there too.

Here `responses` have the shape (k, n_samples), and `shapes` have (k, n_columns).
"""

import numpy as np
from scipy import fft, special

from ..._linalg import TINY, Array, energies, unit_rows
from ..likelihood.weights import MOST_COLUMNS
from ..noise.autoregression import smoothed_periodograms
from ..noise.density import Periodogram, SpectralDensity
from ..noise.density_fit import fit_density
from .simulation import Simulation

#: The noise's spectrum is that of an autoregression with at most this many lags.
_MOST_LAGS = 32
#: Under a narrow mode it rests on about this many frequencies to either side.
_FEWEST_BINS = 8
#: A drift shows in this many of the lowest bins.
_LOW_BINS = 32


def thresholds(
    fit: Simulation,
    responses: Array,
    shapes: Array,
    sizes: Array,
    chance: float,
    *,
    stationary: bool = False,
) -> Array:
    """Return the fall of the misfit that noise gives such modes by this chance.

    That fall is the level of the noise times a gamma variable, with one degree of
    freedom for each independent column and for each unknown.
    """
    experiment = fit.experiment
    periodogram = _power(fit, fit.residual.T).sum(axis=0)
    in_all_columns = _mean_under(fit, responses, periodogram[None])
    levels = np.maximum(
        _levels(fit, responses, shapes, stationary=stationary),
        in_all_columns / min(fit.residual.shape[1], MOST_COLUMNS),
    )
    if not stationary:
        of_drift = _drift(fit, responses, periodogram)
        louder = np.maximum(of_drift / (in_all_columns + TINY), 1)
        levels = levels * louder
        in_all_columns = in_all_columns * louder
    n_independent = in_all_columns / (levels + TINY)
    # A real value is half a complex one.
    per_value = 2 if experiment.real else 1
    shape = sizes * (n_independent + len(experiment.impulses)) / per_value
    gains = special.gammainccinv(shape, chance)
    # The level is itself an estimate, which makes this the threshold of an F test.
    n_bins = _n_bins(responses) * np.sqrt(np.maximum(n_independent, 1))
    return per_value * levels * n_bins * np.expm1(gains / n_bins) + experiment.floor


def is_needed(
    rich: Simulation, lean: Simulation, chance: float, *, stationary: bool = False
) -> bool:
    """Tell whether one fit beats another by more than noise could make it."""
    gain = lean.misfit - rich.misfit
    if not gain > rich.experiment.floor:
        return False
    # The difference counts as one mode, with the shape of its strongest bin.
    difference = lean.residual - rich.residual
    bins = fft.fft(difference, _length(rich), axis=0)
    shape = bins[energies(bins).argmax()][None]
    response = shape.conj() @ difference.T
    size = np.array([max(rich.order - lean.order, 1)])
    (limit,) = thresholds(rich, response, shape, size, chance, stationary=stationary)
    return bool(gain > limit)


def standard_errors(fit: Simulation) -> Array:
    """Return the errors of each log μ, as complex numbers; 0 for what is fixed.

    They are the sandwich (White, 1982): each estimate is a weighted sum of the noise,
    whose variance is taken with the noise's own spectrum.
    """
    if not fit.order:
        return np.zeros(0, complex)
    n_modes, n_slopes, _ = fit.slopes.shape
    n_parameters = 2 * n_modes * n_slopes
    of_eigs = np.arange(n_parameters).reshape(n_modes, -1)[:, -2:].ravel()
    inverse = fit.derivatives.solve(np.eye(n_parameters)[of_eigs], damping=0.0)
    moves = inverse.view(complex).reshape(-1, n_modes, n_slopes)
    directions = np.repeat(unit_rows(fit.shapes)[0], 2, axis=0)

    def weights_of(shapes: Array, moves: Array, slopes: Array) -> Array:
        """Return how the noise at each row moves each estimate, along its own mode."""
        overlaps = directions.conj() @ shapes.T
        along = (moves * overlaps[..., None]).reshape(len(moves), -1)
        return along @ slopes.reshape(n_modes * n_slopes, -1)

    weights = weights_of(fit.shapes, moves, fit.slopes)
    if fit.experiment.real:
        weights += weights_of(fit.shapes.conj(), moves.conj(), fit.slopes.conj())
    weights -= weights @ fit.basis.conj() @ fit.basis.T
    diagonal = inverse[np.arange(len(of_eigs)), of_eigs]
    variances = diagonal * _levels(fit, weights, directions)
    if not fit.experiment.real:
        variances /= 2
    return fit.errors_of_logs(variances)


def _levels(
    fit: Simulation, responses: Array, shapes: Array, *, stationary: bool = False
) -> Array:
    """Return the noise's variance as each response meets it, along its shape."""
    noise = unit_rows(shapes)[0].conj() @ fit.residual.T
    levels = _mean_under(fit, responses, _power(fit, noise))
    if stationary:
        return levels
    envelopes = np.abs(responses) ** 2
    squares = np.abs(noise) ** 2
    while_active = (envelopes * squares).sum(axis=1) / (envelopes.sum(axis=1) + TINY)
    return levels * np.maximum(while_active / (squares.mean(axis=1) + TINY), 1)


def _mean_under(fit: Simulation, responses: Array, periodograms: Array) -> Array:
    """Return the smoothed periodograms, averaged under those of the responses."""
    experiment = fit.experiment
    n_rows, n_columns = fit.residual.shape
    spectra = smoothed_periodograms(periodograms.T / n_rows, n_rows, _MOST_LAGS).T
    power = _power(fit, responses)
    levels = (power * spectra).sum(axis=1) / (power.sum(axis=1) + TINY)
    # Gaps hide their share of the noise, and filled values pass for evidence.
    seen_share = 1.0 if experiment.seen is None else experiment.seen.mean()
    n_fitted = fit.basis.shape[1] + fit.order * len(experiment.impulses) / n_columns
    return levels / seen_share**2 / max(1 - n_fitted / n_rows, 0.1)


def _drift(fit: Simulation, responses: Array, periodogram: Array) -> Array:
    """Return the variance that each response meets in a power law of the lowest bins.

    Slow modes can imitate a drift, and then hide it from the autoregression.
    """
    length = len(periodogram)
    n_rows = len(fit.residual)
    bins = np.arange(1, min(_LOW_BINS, length // 4) + 1)
    power = _power(fit, responses - responses.mean(axis=1)[:, None])
    shares = (power[:, bins] + power[:, -bins]) / (power.sum(axis=1)[:, None] + TINY)
    if not (shares.sum(axis=1) > 0.5).any():
        return np.zeros(len(responses))
    leverage = energies(fft.fft(fit.basis, length, axis=0)[np.r_[bins, -bins]]) / n_rows
    data = Periodogram(
        angles=bins * 2 * np.pi / length,
        sums=(periodogram[bins] + periodogram[-bins]) / n_rows + TINY,
        counts=np.maximum(1 - leverage, 0.02).reshape(2, -1).sum(axis=0),
        real=True,
        resolution=np.pi / length,
    )
    flat = SpectralDensity(np.array([0, 0, np.log(data.resolution)]), np.empty((0, 3)))
    return shares @ np.exp(fit_density(data, flat)[0].log_psd(data))


def _n_bins(responses: Array) -> Array:
    """Count the frequencies from which the noise under each response is known.

    Below a slow mode there are few, and redder noise could stand in for it.
    """
    n_rows = responses.shape[1]
    power = np.abs(fft.fft(responses / (np.abs(responses).max() + TINY), axis=1)) ** 2
    power[:, 0] = 0
    power /= power.sum(axis=1, keepdims=True) + TINY
    n_below = power @ np.abs(fft.fftfreq(n_rows, 1 / n_rows)).clip(0, _FEWEST_BINS)
    n_within = 1 / (energies(power) + 1 / n_rows)
    return 2 * (n_below + 2) + n_within


def _power(fit: Simulation, rows: Array) -> Array:
    return np.abs(fft.fft(rows, _length(fit))) ** 2


def _length(fit: Simulation) -> int:
    """Return a length of transform at which no lag of the autoregression wraps."""
    return fft.next_fast_len(len(fit.residual) + _MOST_LAGS)
