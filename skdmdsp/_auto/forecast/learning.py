"""Filter the training record, back-test the forecasts, and keep where each run ends."""

from dataclasses import replace

import numpy as np

from ..._input.gaps import Observed
from ..._linalg import TINY, Array, MaybeLazy
from ..._model.modes import Modes
from ..assembly.fields import Assembled, with_trajectories
from ..sampling.autoregression import autoregression
from ..sampling.summary import Summary
from ..search.modes import Result
from . import parameters
from .forecaster import Forecaster, Origins, octaves
from .kalman import Filtered, StateSpace, kalman_filter
from .model import Filter, remainder, rows_of
from .training import N_ROWS, Training, interpolated, training_data

#: A coordinate that is not known may have this many times the variance that it had.
_DIFFUSE = 100
#: At uneven times each row needs its own gain, and only the end is of use.
_UNEVEN_ROWS = 1024
#: The longest autoregression of the innovations.
_MOST_LAGS = 400
#: The back-test starts from so many rows in the last half of the record, and reaches
#: at most so many steps ahead.
_N_ORIGINS, _MOST_STEPS = 48, 256
#: At each horizon, the one before it counts as so many independent errors.
_PRIOR_ERRORS = 6.0
#: Gaps in less than this share of the rows are bridged well enough by the search.
_FEW_GAPS = 0.01


def rings_through_gaps(summary: Summary, model: Assembled) -> bool:
    """Tell whether driven oscillations have gaps, which Kalman's smoother bridges."""
    trajectory = model.trajectory
    gappy = np.isnan(summary.values).any(axis=1).mean() > _FEW_GAPS
    whole = trajectory.sampling.last(N_ROWS) is trajectory.sampling
    return bool(trajectory.rings and gappy and whole)


def with_smoothed_trajectories(
    summary: Summary, result: Result, model: Assembled
) -> Result:
    """Give the driven oscillations their expected course, given all rows."""
    training = training_data(summary, result, model)
    training = parameters.with_stochastic_bursts(training)
    space = parameters.estimate(training).space
    states = np.vstack([run.states for run in _filtered(training, space, True)])
    coordinates = states[:, : model.n_modes] * space.scale
    return with_trajectories(result, model.trajectory.dynamics, coordinates)


def learn_filter(summary: Summary, result: Result, model: Assembled) -> Filter:
    """Return all that the forecasts of a model need."""
    training = parameters.with_stochastic_bursts(training_data(summary, result, model))
    model = training.model
    forecaster = parameters.estimate(training)
    runs = _filtered(training, space := forecaster.space)
    if training.coloured and training.sampling.uneven is None:
        forecaster = _with_autoregression(training, forecaster, runs)
    # On other records, the errors of the eigenvalues act like a slow process noise.
    drift = training.squares * forecaster.rate_errors**2 * training.duration
    drifting = replace(space, process_noise=space.process_noise + drift)
    return Filter(
        forecaster=replace(forecaster, space=drifting),
        metric=training.metric,
        errors=model.errors,
        driven=model.trajectory.driven,
        starts=model.trajectory.starts,
        stored=model.trajectory.stored,
        prior=_prior(training),
        ends=[_end(training, forecaster, *run) for run in enumerate(runs)],
        counted=parameters.residual_covariance(training),
        leverage=_leverage(training),
        memory=training.memory,
        scatter=model.regression.scatter,
        components=training.components,
        leftovers=_last_remainders(training),
    )


def _random_part(training: Training) -> Observed:
    """Return what the exponentials leave of the rows."""
    return training.without(training.coordinates * ~training.driven)


def _filtered(
    training: Training, space: StateSpace, smooth: bool = False
) -> list[Filtered]:
    """Filter the random part of each run."""
    observed, driven, runs = _random_part(training), training.driven, []
    start = space.start(np.zeros(len(driven)), _DIFFUSE * training.squares * driven)
    for span in training.sampling.spans:
        steps = training.sampling.steps(span)
        first = 0 if smooth or np.all(steps == np.round(steps)) else -_UNEVEN_ROWS
        # Where nothing is remembered, the last row says all.
        rows = slice(first if smooth or start[1].any() else -1, None)
        runs += [kalman_filter(space, observed[span][rows], steps[rows], start, smooth)]
    return runs


def _with_autoregression(
    training: Training, forecaster: Forecaster, runs: list[Filtered]
) -> Forecaster:
    """Add that of the innovations, and back-test one that has seen only half a run."""
    longest = int(training.sampling.lengths.argmax())
    run, span = runs[longest], training.sampling.spans[longest]
    if len(run.states) < 4:
        return forecaster
    early = autoregression(run.innovations[1 : len(run.states) // 2], _MOST_LAGS)
    truth = interpolated(_random_part(training)[span]) / training.scale
    excess = _back_test(replace(forecaster, lags=early), run, truth)
    lags = autoregression(np.vstack([run.innovations[1:] for run in runs]), _MOST_LAGS)
    return replace(forecaster, lags=lags, excess=excess)


def _back_test(forecaster: Forecaster, run: Filtered, truth: Array) -> Array:
    """Return the errors of forecasts in a run's last half, over the filter's own."""
    n_rows, space = len(run.states), forecaster.space
    n_steps = min(n_rows // 4, _MOST_STEPS)
    rows = np.unique(np.linspace(n_rows // 2, n_rows - 2, _N_ORIGINS).astype(int))
    paths = forecaster.paths(Origins.of(run, rows, len(forecaster.lags)), n_steps)
    truth = np.pad(truth, ((0, n_steps), (0, 0)), constant_values=np.nan)
    truth = truth[rows[:, None] + 1 + np.arange(n_steps)]
    misses = np.abs(paths @ np.linalg.pinv(space.whitener) - truth) ** 2
    covariances = forecaster.filter_covariances(run.covariance, n_steps)
    variances = np.einsum("hii->hi", covariances).real
    ratio, excess = np.ones(len(space.white)), []
    for octave in np.unique(octaves(n_steps)):
        steps = octaves(n_steps) == octave
        count = min(n_rows / 2 / 2**octave, len(rows))
        mean = np.nanmean(misses[:, steps] / variances[steps], axis=(0, 1))
        ratio = (count * mean + _PRIOR_ERRORS * ratio) / (count + _PRIOR_ERRORS)
        # A ratio below 1 is not believed: the modes were fitted to these rows. And the
        # longer errors last, the fewer of them the record holds to learn from.
        horizon = min(2**octave, n_steps)
        lasting = np.minimum(horizon, 2 * variances[horizon - 1] / variances[0])
        excess.append(np.maximum(ratio, 1) * (1 + 4 * lasting / n_rows))
    return np.sqrt(excess)


def _end(
    training: Training, forecaster: Forecaster, index: int, run: Filtered
) -> tuple[Origins, Array]:
    """Return the origin and the covariance after a run, with its exponentials."""
    space, lasts = forecaster.space, training.sampling.lasts
    last = training.coordinates[lasts[index]] * ~training.driven / space.scale
    sizes = space.dynamics.pair_means(np.abs(last) ** 2)
    # The phase is best known in the middle of a run, which has its own amplitude.
    phases = np.minimum((forecaster.rate_errors * training.duration / 2) ** 2, 1)
    # In noise with memory, the filter has already corrected the error of a trend.
    phases *= (space.dynamics.logs.imag != 0) | (not training.coloured)
    amplitudes = parameters.amplitude_variances(training, space) * (len(lasts) - 1)
    variances = space.padded(sizes * phases + np.minimum(amplitudes, sizes))
    origin = Origins.of(run, slice(-1, None), len(forecaster.lags))
    origin = replace(origin, states=origin.states + space.padded(last))
    # The copy lets go of the innovations of the whole run.
    origin = replace(origin, histories=origin.histories.copy())
    return origin, run.covariance + np.diag(variances)


def _prior(training: Training) -> tuple[Array, Array]:
    """Return the mean and variance of the coordinates at the start of another record.

    The mean is as it was. Any other exponential, and a level that moves, is diffuse,
    and so is what earlier inputs have left.
    """
    logs, driven = training.dynamics.logs, training.driven
    firsts = training.model.trajectory.firsts / training.scale
    growth = np.maximum(logs.real * training.duration - parameters.BURST, 0)
    squares = training.squares * np.exp(-2 * growth)
    diffuse = _DIFFUSE * np.maximum(squares, np.abs(firsts).max(axis=0) ** 2)
    variances = np.where(driven & (logs != 0), squares, diffuse)
    variances = np.where(~driven & (logs == 0), firsts.var(axis=0), variances)
    forced = training.dynamics.pair_means((training.forced / training.scale) ** 2)
    return firsts.mean(axis=0) * (logs == 0), variances + _DIFFUSE * forced


def _leverage(training: Training) -> float:
    """Return the variance that the fields' errors add at the end, over the noise's."""
    dynamics, n_rows = training.model.trajectory.dynamics, training.record.n_samples
    lasts = np.abs(training.coordinates[training.sampling.lasts] / training.scale) ** 2
    ends = dynamics.pair_means(lasts.mean(axis=0)) / np.maximum(training.squares, TINY)
    colours = parameters.red_spectrum(training.memory, dynamics.logs.imag)
    return float(np.minimum(colours, n_rows) @ ends / n_rows)


def _last_remainders(training: Training) -> MaybeLazy:
    """Return what lies outside the basis at the end of each run, if it has memory."""
    if not training.memory:
        return training.components[:0]
    model, own = training.model, training.model.regression
    basis = np.concatenate([own.fields, training.components])
    whole = Modes(training.dynamics.eigs, basis, own.missing, model.factor, 1)
    rows = rows_of(training.record, model.trajectory.sampling.lasts)
    observed = training.observed[training.sampling.lasts]
    return remainder(whole, training.whitener, rows, observed)
