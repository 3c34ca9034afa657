"""Estimate the parameters of the filter: its noise, its trend and its growth rates."""

from dataclasses import replace

import numpy as np

from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, norm
from ..noise.red import interpolated, red_spectrum, white_and_red
from .forecaster import Forecaster
from .growth import GROWTH_ERRORS
from .state_space import StateSpace
from .training import Training

#: The noise is taken for at least this share of the variance of the modes, which keeps
#: the filter well-posed on exact data.
_LEAST_NOISE = 1e-14
#: For each this many standard errors of its rate, a mode may grow by e in a forecast.
_ERRORS_AN_E_FOLD = 10.0
#: Growth by e to this over the record is a burst, which red noise could have made.
BURST = 2.5


def with_stochastic_bursts(
    training: Training, *, least_errors: float = 100.0, few_cycles: int = 2
) -> Training:
    """Take the modes that red noise could have made for driven ones.

    A burst, which swells only near the end of the record, is expected to fade. A
    fraction of a cycle goes on as part of the level.

    Other Parameters
    ----------------
    least_errors
        A mode whose |log μ| is this many standard errors strong is beyond such doubt.
    few_cycles
        With fewer cycles than this in the record, an oscillation may as well be a
        trend.
    """
    logs = training.dynamics.logs
    growth = logs.real * training.duration
    oscillates = logs.imag != 0
    doubtful = np.abs(logs) < least_errors * np.abs(training.model.errors)
    doubtful &= training.forced == 0
    if not training.coloured:
        # The noise may be white only because bursts have taken up a bend of the level.
        doubtful &= (growth > BURST) & oscillates
    bursts = doubtful & (growth > BURST)
    arcs = doubtful & oscillates & (growth > -BURST)
    slow = np.abs(logs.imag) * training.duration < 2 * np.pi * few_cycles
    in_level = slow & (bursts | arcs) & ~training.driven
    logs = np.where(bursts, -logs.conj(), logs)
    return replace(
        training,
        dynamics=training.dynamics.with_logs(np.where(in_level, 0, logs)),
        driven=training.driven | bursts | in_level,
    )


def estimate_forecaster(training: Training) -> Forecaster:
    """Return the forecaster, as yet without an autoregression or a back-test."""
    space, slope_errors = _with_trend(training, _state_space(training))
    errors = training.model.errors
    # Modes that are alike have large errors that cancel in their sum. So no error
    # counts for more than three times that of a lone tone, by Cramér and Rao's bound.
    variances = amplitude_variances(training, space)
    of_lone_tone = np.sqrt(12 * variances / np.maximum(training.mean_squares, TINY))
    rate_errors = np.minimum(np.abs(errors), 3 * of_lone_tone / training.duration)
    rate_errors[training.driven | training.unstable] = 0
    growth, most_growth = _established_growth(training)
    # The free and the forced motion of an unstable plant cancel, so both must grow
    # alike.
    growth[training.unstable] = training.dynamics.logs.real[training.unstable]
    most_growth[training.unstable] = np.inf
    return Forecaster(
        space=space,
        growth=growth,
        most_growth=most_growth,
        phase_errors=np.minimum(errors.imag, rate_errors),
        rate_errors=rate_errors,
        slope_errors=slope_errors,
        lags=np.zeros((0, space.n_directions), space.span.dtype),
        excess=np.ones((1, space.n_directions)),
    )


def residual_covariance(training: Training) -> Array:
    """Return the covariance in the basis of what the modes leave."""
    rows = interpolated(training.without(training.coordinates)) / training.scale
    # Interpolation restores coloured noise in the gaps, but not white noise.
    seen_share = 1.0 if training.coloured else max(_seen_share(training), 0.1)
    return rows.T @ rows.conj() / len(rows) / seen_share


def amplitude_variances(
    training: Training, space: StateSpace, offset: float = 0.0
) -> Array:
    """Return each amplitude's, from the noise along its shape at ω + `offset`."""
    shapes = space.dynamics.mode_weights() @ space.span
    squares = np.abs(shapes) ** 2
    omegas = space.dynamics.logs.imag[:, None] + offset
    red = space.red_cov.diagonal().real * red_spectrum(space.red_correlation, omegas)
    white = np.einsum("ki,ij,kj->k", shapes.conj(), space.obs_cov, shapes).real
    levels = white + (squares * red).sum(axis=1)
    return (
        levels / np.maximum(squares.sum(axis=1) ** 2, TINY) / training.record.n_samples
    )


def _seen_share(training: Training) -> float:
    shares = training.observed.shares
    return float(shares.mean()) if shares.size else 1.0


def _state_space(training: Training) -> StateSpace:
    """Return the model in which each driven mode keeps its variance."""
    if training.coloured and training.span.shape[1]:
        obs_cov, red_cov, red_correlation = _coloured_noise(training)
    else:
        obs_cov = residual_covariance(training)
        red_cov = np.zeros_like(obs_cov)
        red_correlation = np.zeros(len(obs_cov))
    squares = training.mean_squares
    of_modes = squares.sum() + norm(training.forced / training.scale) ** 2
    of_noise = (obs_cov + red_cov).trace().real
    floor = max(_LEAST_NOISE * of_modes, 1e-30) + 1e-9 * of_noise
    lost_in_a_step = -np.expm1(2 * np.minimum(training.dynamics.logs.real, 0))
    if training.is_map:  # Its modes must follow the rows, whether they fade or grow.
        lost_in_a_step = -np.expm1(-2 * np.abs(training.dynamics.logs.real))
    return StateSpace(
        dynamics=training.dynamics,
        scale=training.scale,
        whitener=training.whitener,
        span=training.span,
        slope=np.zeros(len(squares)),
        process_noise=squares * lost_in_a_step * training.driven,
        obs_cov=obs_cov + floor * np.eye(len(obs_cov)),
        red_cov=red_cov,
        red_correlation=red_correlation,
        residual_variance=(training.scatter / training.scale) ** 2,
    )


def _coloured_noise(training: Training) -> tuple[Array, Array, Array]:
    """Return the covariances of white and red noise around the trend, and ρ."""
    coordinates = training.coordinates
    lines = _lines(coordinates, training.sampling)[0]
    straightened = np.where(_is_level(training), lines, coordinates)
    rows = interpolated(training.without(straightened)) / training.scale
    parts = white_and_red(rows)
    return (
        np.diag(parts.white).astype(rows.dtype),
        np.diag(parts.red).astype(rows.dtype),
        parts.correlation ** (1 / training.sampling.intervals().mean()),
    )


def _is_level(training: Training) -> Array:
    """Mask the modes that are a level that moves."""
    return training.driven & (training.dynamics.logs == 0)


def _with_trend(training: Training, space: StateSpace) -> tuple[StateSpace, Array]:
    """Give the level its slope and its process noise, and return the slope's error."""
    duration = training.duration
    is_level = _is_level(training)
    levels = training.coordinates * is_level / training.scale
    lines, slope = _lines(levels, training.sampling)
    # A random walk leaves its own line by a mean square of 1/15 of what it gains.
    walk = 15 * (np.abs(levels - lines) ** 2).mean(axis=0) / duration
    # A slope counts as far as that walk and the noise could not have made it.
    noise = amplitude_variances(training, space, offset=2 * np.pi / duration)
    variances = is_level * (walk / duration + 12 * noise / duration**2)
    slope = slope * np.abs(slope) ** 2 / (np.abs(slope) ** 2 + variances + TINY)
    space = replace(space, slope=slope, process_noise=space.process_noise + walk)
    return space, np.sqrt(variances)


def _lines(columns: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Return lines through each run of these columns, and the slope that they share."""
    times = sampling.steps()[:, None] - sampling.run_means(sampling.steps()[:, None])
    slope = times[:, 0] @ columns / max(norm(times) ** 2, TINY)
    return sampling.run_means(columns) + times * slope, slope


def _established_growth(training: Training) -> tuple[Array, Array]:
    """Return the growth rates for forecasts, and how far each may take its mode."""
    logs = training.dynamics.logs
    growth_seen = logs.real * training.duration
    n_errors = np.abs(logs.real) / np.maximum(training.model.errors.real, 1e-100)
    shares = np.sqrt(1 - (GROWTH_ERRORS / np.maximum(n_errors, GROWTH_ERRORS)) ** 2)
    # A real mode's growth is the slope of a trend, which the search has established.
    shares[training.driven | (growth_seen < -2) | (logs.imag == 0)] = 1
    # Beats of close tones look like growth for as long as the record, and no longer.
    e_folds = n_errors / _ERRORS_AN_E_FOLD
    n_records = np.maximum(e_folds / _ERRORS_AN_E_FOLD, 0.5)
    return logs.real * shares, np.minimum(e_folds, np.abs(growth_seen) * n_records)
