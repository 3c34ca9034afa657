"""Filter the training record, back-test the forecasts, and keep where each run ends."""

from dataclasses import replace

import numpy as np
from scipy import signal

from ..._input.storage.gaps import Observed
from ..._input.storage.regression import Regression
from ..._linalg import TINY, Array, MaybeLazy, norm
from ..._model.modes import Modes
from ..assemble import Assembled
from ..modes.kinds import DrivenMode, Selection
from ..modes.summary import Summary
from ..noise.autoregression import autoregression
from ..noise.red import interpolated, red_spectrum
from .forecaster import Forecaster, octaves
from .growth import with_growth_borne_out
from .kalman import Filtered, kalman_filter
from .learnt import End, Filter, remainder, rows_of
from .parameters import (
    BURST,
    amplitude_variances,
    estimate_forecaster,
    residual_covariance,
    with_stochastic_bursts,
)
from .state_space import StateSpace
from .training import N_ROWS, Training, training_data

#: A coordinate that is not known may have this many times the variance that it had.
_DIFFUSE = 100
#: For a steady oscillation, of which mainly the phase is not known, it is this many.
_STEADY = 10
#: At uneven times each row needs its own gain, so only the last this many are filtered.
_UNEVEN_ROWS = 1024
#: The autoregression of the innovations has at most this many lags.
_MOST_LAGS = 400
#: Gaps in less than this share of the values are bridged well enough by the search.
_FEW_GAPS = 0.01


def learn_filter(
    summary: Summary, selection: Selection, model: Assembled, *, gated: bool
) -> tuple[Filter, float]:
    """Return all that the forecasts of a model need, and its `_one_step_error`."""
    training, forecaster = _with_doubts(training_data(summary, selection, model))
    space = forecaster.space
    runs = _filtered(training, space)
    if training.coloured and training.sampling.uneven is None:
        forecaster = _with_autoregression(training, forecaster, runs)
    # On other records, the errors of the eigenvalues act like a slow process noise.
    drift = training.mean_squares * forecaster.rate_errors**2 * training.duration
    drifting = replace(space, process_noise=space.process_noise + drift)
    trajectory = model.trajectory
    ends = [_end(training, forecaster, index, run) for index, run in enumerate(runs)]
    forecaster = replace(forecaster, space=drifting)
    settled = forecaster.filter_covariances(ends[0].covariance, n_steps=1)[0]
    learnt = Filter(
        forecaster=forecaster,
        metric=training.metric,
        errors=model.errors,
        driven=trajectory.driven,
        starts=trajectory.starts,
        driven_coordinates=trajectory.driven_coordinates,
        prior=_prior(training),
        ends=ends,
        # Without its readings, the state of an unstable plant would be lost for good.
        gated=gated and bool(np.isnan(trajectory.ends).all()),
        settled_variances=settled.diagonal().real.copy(),
        residual_cov=residual_covariance(training),
        leverage=_leverage(training),
        remainder_correlation=training.remainder_correlation,
        scatter=_scatter_with_gaps(model.regression),
        components=training.components,
        last_remainders=_last_remainders(training),
    )
    return learnt, _one_step_error(training, forecaster, runs)


def needs_smoothing(summary: Summary, model: Assembled) -> bool:
    """Tell whether driven oscillations have gaps or uneven times to be smoothed."""
    sampling = model.trajectory.sampling
    gappy = np.isnan(summary.values).mean() > _FEW_GAPS
    gappy |= sampling.uneven is not None
    all_rows_are_filtered = sampling.last(N_ROWS) is sampling
    return bool(model.trajectory.rings and gappy and all_rows_are_filtered)


def with_smoothed_trajectories(
    summary: Summary, selection: Selection, model: Assembled
) -> Selection:
    """Give the driven oscillations their expected course, given all rows."""
    training = with_stochastic_bursts(training_data(summary, selection, model))
    space = estimate_forecaster(training).space
    states = np.vstack([run.states for run in _filtered(training, space, smooth=True)])
    dynamics = model.trajectory.dynamics
    coefficients = dynamics.to_coefficients(states[:, : model.n_modes] * space.scale)
    smoothed = dict(zip(dynamics.logs.tolist(), coefficients.T, strict=True))
    modes = [
        replace(mode, course=smoothed[mode.log])
        if isinstance(mode, DrivenMode) and mode.log and mode.log in smoothed
        else mode
        for mode in selection.modes
    ]
    return replace(selection, modes=modes)


def _with_doubts(
    training: Training, *, most_leap: float = 4.0
) -> tuple[Training, Forecaster]:
    """Hold back the doubtful modes, unless that lets loose what they cancel.

    That shows in a first step of the forecast which is `most_leap` times any step of
    the fitted record. The modes are then believed as they were fitted, if that takes
    the forecast less far, both at once and within the length of the record.
    """
    doubted = with_stochastic_bursts(with_growth_borne_out(training))
    cautious = estimate_forecaster(doubted)
    if _reach(training, cautious, 1) > most_leap * _largest_step(training):
        model = replace(training.model, errors=0 * training.model.errors)
        believed = replace(training, model=model)
        plain = estimate_forecaster(believed)
        if all(
            _reach(training, plain, n_steps) < _reach(training, cautious, n_steps)
            for n_steps in (1, training.duration)
        ):
            return believed, plain
    return doubted, cautious


def _reach(training: Training, forecaster: Forecaster, n_steps: float) -> float:
    """Return how far the modes move within so many steps of the ends of the runs."""
    lasts = training.coordinates[training.sampling.lasts, None] / training.scale
    states = np.pad(lasts, ((0, 0), (0, 0), (0, forecaster.space.n_directions)))
    times = np.unique(np.linspace(1, n_steps, 32))
    moves = forecaster.ahead(states, times)[..., : lasts.shape[2]] - lasts
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(moves @ training.span, axis=2).max())


def _largest_step(training: Training) -> float:
    """Return the farthest that the modes move in a step of the record."""
    rows = training.coordinates @ training.span / training.scale
    moves = np.diff(rows, axis=0)[training.sampling.followed()[:-1]]
    speeds = np.linalg.norm(moves, axis=1) / training.sampling.intervals()
    return float(speeds.max(initial=0))


def _scatter_with_gaps(regression: Regression) -> MaybeLazy:
    """Return each feature's scatter, widened by what its gaps leave unknown."""
    if regression.gap_errors is None:
        return regression.scatter
    return np.hypot(regression.scatter, regression.gap_errors)


def _one_step_error(
    training: Training,
    forecaster: Forecaster,
    runs: list[Filtered],
    *,
    fewest_predictions: int = 16,
    least_change: float = 1e-6,
) -> float:
    """Return the error of predictions in a run's last half, over the last row's.

    Other Parameters
    ----------------
    fewest_predictions
        Predictions are compared with the last row only if there are this many.
    least_change
        A record that changes by less than this share of its size in a step has come to
        rest.
    """
    longest = int(training.sampling.lengths.argmax())
    span = training.sampling.spans[longest]
    errors = runs[longest].innovations
    if len(errors) == 1:  # Nothing is remembered, so the exponentials predict alone.
        errors = _random_part(training).projections[span] / training.scale
    elif len(forecaster.lags):
        taps = np.vstack([np.ones(errors.shape[1]), -forecaster.lags])
        errors = signal.fftconvolve(errors, taps, axes=0)[: len(errors)]
    last_half = slice(span.stop - len(errors) // 2 - 1, span.stop)
    observed = training.observed[last_half]
    both_whole = observed.whole[1:] & observed.whole[:-1]
    changes = np.diff(observed.projections, axis=0)[both_whole] / training.scale
    if (
        len(changes) < fewest_predictions
        or norm(changes) < least_change * len(changes) ** 0.5
    ):
        return 0.0
    return norm(errors[-len(both_whole) :][both_whole]) / norm(changes)


def _random_part(training: Training) -> Observed:
    """Return what the exponentials leave of the rows."""
    return training.without(training.coordinates * ~training.driven)


def _filtered(
    training: Training, space: StateSpace, *, smooth: bool = False
) -> list[Filtered]:
    """Filter the random part of each run, or as much of its end as matters."""
    observed = _random_part(training)
    variances = _DIFFUSE * training.mean_squares * training.driven
    # Only the filter keeps an unstable plant on its record, so it must have a say
    # there.
    variances = variances + training.forced_squares * training.unstable
    initial = space.initial_state(np.zeros(len(variances)), variances)
    runs = []
    for span in training.sampling.spans:
        steps = training.sampling.steps(span)
        rows = slice(None)
        if not smooth and not initial.covariance.any():
            rows = slice(-1, None)  # Nothing is remembered, so the last row says all.
        elif not smooth and np.any(steps != np.round(steps)):
            rows = slice(-_UNEVEN_ROWS, None)
        runs.append(
            kalman_filter(
                space, observed[span][rows], steps[rows], initial, smooth=smooth
            )
        )
    return runs


def _with_autoregression(
    training: Training, forecaster: Forecaster, runs: list[Filtered]
) -> Forecaster:
    """Add that of the innovations, and back-test one that has seen only half a run."""
    longest = int(training.sampling.lengths.argmax())
    run = runs[longest]
    if len(run.states) < 4:
        return forecaster
    early_lags = autoregression(run.innovations[1 : len(run.states) // 2], _MOST_LAGS)
    rows = _random_part(training)[training.sampling.spans[longest]]
    truth = interpolated(rows) / training.scale
    excess = _back_test(replace(forecaster, lags=early_lags), run, truth)
    lags = autoregression(np.vstack([run.innovations[1:] for run in runs]), _MOST_LAGS)
    return replace(forecaster, lags=lags, excess=excess)


def _back_test(
    forecaster: Forecaster,
    run: Filtered,
    truth: Array,
    *,
    n_origins: int = 48,
    most_steps: int = 256,
    prior_errors: float = 6.0,
) -> Array:
    """Return the errors of forecasts in a run's last half, over the filter's own.

    Other Parameters
    ----------------
    n_origins
        The back-test starts from this many rows in the last half of the record.
    most_steps
        It reaches at most this many steps ahead.
    prior_errors
        At each horizon, the result of the one before counts as this many independent
        errors.
    """
    space = forecaster.space
    n_rows = len(run.states)
    n_steps = min(n_rows // 4, most_steps)
    rows = np.unique(np.linspace(n_rows // 2, n_rows - 2, n_origins).astype(int))
    paths = forecaster.paths(forecaster.origins(run, rows), n_steps)
    padded = np.pad(truth, ((0, n_steps), (0, 0)), constant_values=np.nan)
    targets = padded[rows[:, None] + 1 + np.arange(n_steps)]
    squared_errors = np.abs(paths @ np.linalg.pinv(space.whitener) - targets) ** 2
    covariances = forecaster.filter_covariances(run.covariance, n_steps)
    variances = np.einsum("hii->hi", covariances).real

    ratio = np.ones(space.n_directions)
    excess = []
    for octave in np.unique(octaves(n_steps)):
        steps = octaves(n_steps) == octave
        n_errors = min(n_rows / 2 / 2**octave, len(rows))
        mean = np.nanmean(squared_errors[:, steps] / variances[steps], axis=(0, 1))
        ratio = (n_errors * mean + prior_errors * ratio) / (n_errors + prior_errors)
        # The longer errors last, the fewer of them the record holds to learn from.
        horizon = min(2**octave, n_steps)
        lasting = np.minimum(horizon, 2 * variances[horizon - 1] / variances[0])
        # A ratio below 1 is not believed, since the modes were fitted to these rows.
        excess.append(np.maximum(ratio, 1) * (1 + 4 * lasting / n_rows))
    return np.sqrt(excess)


def _end(training: Training, forecaster: Forecaster, index: int, run: Filtered) -> End:
    """Return the end of a run, with its exponentials and their errors put back."""
    space = forecaster.space
    lasts = training.sampling.lasts
    exponentials = training.coordinates[lasts[index]] * ~training.driven / space.scale
    squares = space.dynamics.pair_means(np.abs(exponentials) ** 2)
    # The phase is best known in the middle of a run, which has its own amplitude.
    of_phases = np.minimum((forecaster.rate_errors * training.duration / 2) ** 2, 1)
    if training.coloured:
        # The filter has already corrected the error of a trend.
        of_phases *= space.dynamics.logs.imag != 0
    of_amplitudes = amplitude_variances(training, space) * (len(lasts) - 1)
    variances = space.padded(squares * of_phases + np.minimum(of_amplitudes, squares))
    origin = forecaster.origins(run, slice(-1, None))
    origin = replace(origin, states=origin.states + space.padded(exponentials))
    return End(origin, run.covariance + np.diag(variances))


def _prior(training: Training) -> tuple[Array, Array]:
    """Return the mean and variance of the coordinates at the start of another record.

    The mean is as it was. Any other exponential, and a level that moves, is diffuse,
    and so is what earlier inputs have left.
    """
    logs = training.dynamics.logs
    firsts = training.model.trajectory.first_coordinates / training.scale
    growth = np.maximum(logs.real * training.duration - BURST, 0)
    squares = training.mean_squares * np.exp(-2 * growth)
    variances = _DIFFUSE * np.maximum(squares, np.abs(firsts).max(axis=0) ** 2)
    # A steady tone is known better, and a wider prior would magnify the first noise.
    is_steady = (logs.imag != 0) & (np.abs(logs.real) * training.duration < 1)
    variances[is_steady] *= _STEADY / _DIFFUSE
    is_ringing = training.driven & (logs != 0)
    variances[is_ringing] = squares[is_ringing]
    # Another record may start before a jump or after it, but more often after.
    is_level = (logs == 0) & ~training.model.trajectory.jumps
    is_mean = is_level & ~training.driven
    variances[is_mean] = firsts.var(axis=0)[is_mean]
    variances += _DIFFUSE * training.forced_squares
    return firsts.mean(axis=0) * is_level, variances


def _leverage(training: Training) -> float:
    """Return the variance that the fields' errors add at the end, over the noise's."""
    dynamics = training.model.trajectory.dynamics
    n_rows = training.record.n_samples
    lasts = np.abs(training.coordinates[training.sampling.lasts] / training.scale) ** 2
    at_the_end = dynamics.pair_means(lasts.mean(axis=0))
    at_the_end /= np.maximum(training.mean_squares, TINY)
    colours = red_spectrum(training.remainder_correlation, dynamics.logs.imag)
    return float(np.minimum(colours, n_rows) @ at_the_end / n_rows)


def _last_remainders(training: Training) -> MaybeLazy:
    """Return what lies outside the basis at the end of each run, if it has memory."""
    if not training.remainder_correlation:
        return training.components[:0]
    model = training.model
    basis = np.concatenate([model.regression.fields, training.components])
    fields = Modes(
        training.dynamics.eigs, basis, model.regression.missing, model.factor
    )
    values = rows_of(training.record, model.trajectory.sampling.lasts)
    observed = training.observed[training.sampling.lasts]
    return remainder(fields, training.whitener, values, observed)
