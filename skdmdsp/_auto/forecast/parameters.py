"""Estimate the parameters of the filter: its noise, its trend and its growth rates."""

from dataclasses import replace

import numpy as np
from scipy import fft

from ..._input.sampling import Sampling
from ..._linalg import TINY, Array, norm
from .forecaster import Forecaster
from .kalman import StateSpace
from .training import Training, interpolated

#: The noise is taken for at least this share of the variance of the modes, which keeps
#: the filter well-posed on exact data.
_LEAST_NOISE = 1e-14
#: The prior of the red noise: a grid of ρ and of its share of the one-step variance,
#: and the weight of white noise beside one point of that grid.
_MEMORIES = 1 - np.geomspace(0.8, 1e-4, 20)
_SHARES = np.r_[np.geomspace(1e-3, 0.5, 9), 0.75, 0.95, 0.999]
_WHITE_ODDS = 200.0
#: Those spectra are smooth in the logarithm of frequency, so bins are pooled in bands.
_N_BANDS = 256
#: A growth rate counts as far as it exceeds so many standard errors. For each of the
#: second number of them, the mode may grow by e in a forecast.
_GROWTH_ERRORS, _ERRORS_AN_E_FOLD = 2.0, 10.0
#: Growth by e to this over the record is a burst, unless it is so many errors strong.
BURST, _SURE = 2.5, 100.0
#: With fewer cycles than this, an oscillation may as well be a trend.
_FEW_CYCLES = 2


def with_stochastic_bursts(training: Training) -> Training:
    """Take the modes that red noise could have made for driven ones.

    A burst, which swells only near the end of the record, is expected to fade. A
    fraction of a cycle goes on as part of the level.
    """
    logs, duration = training.dynamics.logs, training.duration
    doubtful = np.abs(logs) < _SURE * np.abs(training.model.errors)
    bursts = logs.real * duration > BURST
    # The noise may be white only because bursts have taken up a bend of the level.
    doubtful &= (training.forced == 0) & (
        training.coloured | (bursts & (logs.imag != 0))
    )
    bursts &= doubtful
    slow = (np.abs(logs.imag) * duration < 2 * np.pi * _FEW_CYCLES) & ~training.driven
    slow &= bursts | (doubtful & (logs.imag != 0) & (logs.real * duration > -BURST))
    logs = np.where(slow, 0, np.where(bursts, -logs.conj(), logs))
    dynamics = training.dynamics.with_logs(logs)
    driven = training.driven | bursts | slow
    return replace(training, dynamics=dynamics, driven=driven)


def residual_covariance(training: Training) -> Array:
    """Return the covariance in the basis of what the modes leave."""
    rows = interpolated(training.without(training.coordinates)) / training.scale
    seen = 1.0 if training.coloured else max(training.observed.share, 0.1)
    return rows.T @ rows.conj() / len(rows) / seen


def estimate(training: Training) -> Forecaster:
    """Return the forecaster, as yet without an autoregression or a back-test."""
    space, slope_errors = _with_trend(training, _state_space(training))
    # Modes that are alike have large errors that cancel in their sum. So no error
    # counts for more than that of a lone tone a few times over.
    variances, errors = amplitude_variances(training, space), training.model.errors
    lone = np.sqrt(12 * variances / np.maximum(training.squares, TINY))
    rate_errors = np.minimum(np.abs(errors), 3 * lone / training.duration)
    rate_errors *= ~training.driven
    return Forecaster(
        space,
        *_established_growth(training),
        phase_errors=np.minimum(errors.imag, rate_errors),
        rate_errors=rate_errors,
        slope_errors=slope_errors,
        lags=np.zeros((0, len(space.white)), space.span.dtype),
        excess=np.ones((1, len(space.white))),
    )


def _state_space(training: Training) -> StateSpace:
    """Return the model in which each driven mode keeps its variance."""
    dynamics, scale, squares = training.dynamics, training.scale, training.squares
    if training.coloured and training.span.shape[1]:
        white, slow, memory = _coloured_noise(training)
    else:
        white = residual_covariance(training)
        slow, memory = 0 * white, np.zeros(len(white))
    total = squares.sum() + norm(training.forced / scale) ** 2
    floor = max(_LEAST_NOISE * total, 1e-30) + 1e-9 * (white + slow).trace().real
    lost = -np.expm1(2 * np.minimum(dynamics.logs.real, 0))
    return StateSpace(
        dynamics,
        scale,
        training.whitener,
        training.span,
        slope=np.zeros(len(squares)),
        process_noise=squares * lost * training.driven,
        white=white + floor * np.eye(len(white)),
        slow=slow,
        memory=memory,
        residual_variance=(training.scatter / scale) ** 2,
    )


def _coloured_noise(training: Training) -> tuple[Array, Array, Array]:
    """Return the covariances of white and red noise around the trend, and ρ."""
    logs, coordinates = training.dynamics.logs, training.coordinates
    level = training.driven & (logs == 0)
    straight = np.where(level, _lines(coordinates, training.sampling)[0], coordinates)
    rows = interpolated(training.without(straight)) / training.scale
    white, slow, memory = _white_and_red(rows)
    white, slow = (np.diag(part).astype(rows.dtype) for part in (white, slow))
    return white, slow, memory ** (1 / training.sampling.lapses().mean())


def _white_and_red(rows: Array) -> tuple[Array, Array, Array]:
    """Return the variances of the white and the red part of each column, and ρ.

    They are posterior means under Whittle's likelihood of the cosine transform, less
    the mean. The likeliest ρ alone would often promise a return to the level that the
    record does not establish.
    """
    power = np.abs(fft.dct(rows, norm="ortho", axis=0)) ** 2 + TINY
    edges = np.unique(np.geomspace(1, len(rows), _N_BANDS).round().astype(int))
    power, counts = np.add.reduceat(power, edges[:-1]), np.diff(edges)
    angles = np.pi * (edges[:-1] + edges[1:] - 1) / 2 / len(rows)
    grids = np.meshgrid(_MEMORIES, _SHARES)
    memories, shares = (np.append(0, grid)[:, None] for grid in grids)
    spectra = shares / (1 + memories**2 - 2 * memories * np.cos(angles)) + 1 - shares
    sizes = (1 / spectra) @ power / counts.sum()
    misfits = (counts.sum() * np.log(sizes) + np.log(spectra) @ counts[:, None]) / 2
    weights = np.exp(misfits.min(axis=0) - misfits)
    weights[0] *= _WHITE_ODDS
    sizes *= weights / weights.sum(axis=0)
    red, white = (sizes * shares).sum(axis=0), (sizes * (1 - shares)).sum(axis=0)
    logs = (sizes * shares * np.log1p(-memories)).sum(axis=0) / (red + TINY)
    memory = 1 - np.exp(logs)
    return white, red / (1 - memory**2), memory


def _with_trend(training: Training, space: StateSpace) -> tuple[StateSpace, Array]:
    """Give the level its slope and its process noise, and return the slope's error."""
    duration, level = training.duration, training.driven & (space.dynamics.logs == 0)
    levels = training.coordinates * level / training.scale
    lines, slope = _lines(levels, training.sampling)
    # A random walk leaves its own line by a mean square of 1/15 of what it gains.
    walk = 15 * (np.abs(levels - lines) ** 2).mean(axis=0) / duration
    # A slope counts as far as that walk and the noise could not have made it.
    noise = amplitude_variances(training, space, 2 * np.pi / duration)
    variances = level * (walk / duration + 12 * noise / duration**2)
    slope = slope * np.abs(slope) ** 2 / (np.abs(slope) ** 2 + variances + TINY)
    space = replace(space, slope=slope, process_noise=space.process_noise + walk)
    return space, np.sqrt(variances)


def _lines(columns: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Return lines through each run of these columns, and the slope that they share."""

    def means(values: Array) -> Array:
        sums = np.add.reduceat(values, sampling.edges[:-1])
        return np.repeat(sums / sampling.lengths[:, None], sampling.lengths, axis=0)

    times = sampling.steps()[:, None] - means(sampling.steps()[:, None])
    slope = times[:, 0] @ columns / max(norm(times) ** 2, TINY)
    return means(columns) + times * slope, slope


def amplitude_variances(
    training: Training, space: StateSpace, offset: float = 0.0
) -> Array:
    """Return each amplitude's, from the noise along its shape and at its frequency."""
    shapes = space.dynamics.mode_weights() @ space.span
    turns = space.dynamics.logs.imag[:, None] + offset
    red = space.slow.diagonal().real * red_spectrum(space.memory, turns)
    levels = np.einsum("ki,ij,kj->k", shapes.conj(), space.white, shapes).real
    levels = levels + (np.abs(shapes) ** 2 * red).sum(axis=1)
    norms = np.maximum((np.abs(shapes) ** 2).sum(axis=1) ** 2, TINY)
    return levels / norms / training.record.n_samples


def red_spectrum(memory: Array | float, turns: Array) -> Array:
    """Return the spectrum of red noise of unit variance, at these radians a step."""
    return (1 - memory**2) / np.abs(1 - memory * np.exp(1j * turns)) ** 2


def _established_growth(training: Training) -> tuple[Array, Array]:
    """Return the growth rates for forecasts, and how far each may take its mode."""
    logs, errors = training.dynamics.logs, training.model.errors.real
    sigmas = np.abs(logs.real) / np.maximum(errors, 1e-100)
    sure = np.sqrt(1 - (_GROWTH_ERRORS / np.maximum(sigmas, _GROWTH_ERRORS)) ** 2)
    # A real mode's growth is the slope of a trend, which the search has established.
    sure[training.driven | (logs.real * training.duration < -2) | (logs.imag == 0)] = 1
    # Beats of close tones look like growth for as long as the record, and no longer.
    e_folds, seen = sigmas / _ERRORS_AN_E_FOLD, np.abs(logs.real) * training.duration
    most = np.minimum(e_folds, seen * np.maximum(e_folds / _ERRORS_AN_E_FOLD, 0.5))
    return logs.real * sure, most
