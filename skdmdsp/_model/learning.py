"""Learn from the training record what forecasts need, and where each run ends."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._input.gaps import Observed
from .._input.sampling import Sampling
from .._likelihood.autoregression import autoregression
from .._linalg import TINY, Array, norm
from .dynamics import Dynamics
from .filtering import StateSpace, Track, track
from .forecasting import Forecaster, Origins
from .memory import filled, slow_and_white

#: The filter takes the noise for at least this share of the variance of the modes,
#: which keeps it well-posed on exact data.
_LEAST_NOISE = 1e-14
#: A growth rate counts as far as it exceeds so many standard errors. For each of the
#: second number of them, the mode may grow by e in a forecast.
_GROWTH_ERRORS, _ERRORS_AN_E_FOLD = 2.0, 10.0
#: Growth by e to this over the record is a burst, unless it is so many errors strong.
_BURST, _SURE = 2.5, 100.0
_FEW_CYCLES = 2
#: A coordinate that is not known may have this many times the variance that it had.
_UNKNOWN = 100
#: At uneven times each row needs its own gain, and only the end is of use.
_UNEVEN_ROWS = 1024
#: The longest autoregression of the innovations.
_MOST_LAGS = 400
#: The back-test starts from so many rows in the last half of the record, and reaches
#: at most so many steps ahead.
_N_ORIGINS, _MOST_STEPS = 48, 256
#: At each horizon, the one before it counts as so many independent errors.
_PRIOR_ERRORS = 6.0


@dataclass(frozen=True)
class Training:
    """The latest rows of a record in the frame of a model, and the model's part."""

    dynamics: Dynamics
    driven: Array
    #: The standard errors of the two parts of log μ.
    errors: Array
    whitener: Array
    span: Array
    observed: Observed
    sampling: Sampling
    #: The coordinates of the modes at these rows, and at the first row of each run.
    coordinates: Array
    firsts: Array
    #: The root mean square of a feature's residual, and whether that has any memory.
    scatter: float
    coloured: bool
    #: The rows and the duration of the whole record.
    n_rows: int
    duration: float
    #: The root mean square of each coordinate's response to inputs, which the rows and
    #: the coordinates are without.
    forced: Array

    @cached_property
    def scale(self) -> float:
        """Return the size of a row, which is the filter's unit."""
        rows = self.observed.projections
        return max(
            norm(rows) / np.sqrt(len(rows)), self.scatter, norm(self.forced), TINY
        )

    @cached_property
    def squares(self) -> Array:
        """Return the mean square of each coordinate, in that unit."""
        return self.paired((np.abs(self.coordinates / self.scale) ** 2).mean(axis=0))

    def paired(self, values: Array) -> Array:
        """Give both coordinates of a pair their mean."""
        return (values + values[self.dynamics.partners]) / 2

    def without(self, coordinates: Array) -> Observed:
        """Return what these coordinates leave of the rows."""
        model = self.observed.view(coordinates @ self.span)
        return replace(self.observed, projections=self.observed.projections - model)


@dataclass(frozen=True)
class Learnt:
    """A forecaster, and what it starts from."""

    forecaster: Forecaster
    #: The mean and variance of the coordinates before any row is seen.
    prior: tuple[Array, Array]
    #: The origin and the covariance of the state at the end of each run.
    ends: list[tuple[Origins, Array]]
    #: The covariance in the frame of what the modes leave of the training record.
    counted: Array


def smoothed(training: Training) -> Array:
    """Return the coordinates of the driven modes at each row, given all rows."""
    training = _tamed(training)
    space = _forecaster(training, *_noise(training)[:3]).space
    parts, start = _random_parts(training, space)
    states = np.vstack([track(space, *part, start, True).states for part in parts])
    return states[:, : len(training.driven)] * space.scale


def _random_parts(
    training: Training, space: StateSpace
) -> tuple[list[tuple[Observed, Array]], tuple[Array, Array]]:
    """Return what the exponentials leave of each run, its steps, and the start."""
    sampling, driven = training.sampling, training.driven
    left = training.without(training.coordinates * ~driven)
    start = space.start(np.zeros(len(driven)), _UNKNOWN * training.squares * driven)
    return [(left[rows], sampling.steps(rows)) for rows in sampling.spans], start


def learn(training: Training) -> Learnt:
    """Fit the noise, filter the record, and check the forecasts against it."""
    training = _tamed(training)
    sampling, squares = training.sampling, training.squares
    white, slow, memory, counted = _noise(training)
    forecaster = _forecaster(training, white, slow, memory)
    parts, start = _random_parts(training, space := forecaster.space)
    runs = [_tracked(space, *part, start) for part in parts]
    if training.coloured and sampling.uneven is None:
        at = int(sampling.lengths.argmax())
        forecaster = _with_memory(forecaster, runs, runs[at], parts[at][0])
    lasts = (
        training.coordinates[sampling.edges[1:] - 1] * ~training.driven / space.scale
    )
    ends = [_end(training, forecaster, *end) for end in zip(runs, lasts, strict=True)]
    # On other records, the errors of the eigenvalues act like a slow process noise.
    drift = squares * forecaster.rate_errors**2 * training.duration
    space = replace(space, process_noise=space.process_noise + drift)
    forecaster = replace(forecaster, space=space)
    return Learnt(forecaster, _prior(training), ends, counted)


def _end(
    training: Training, forecaster: Forecaster, run: Track, last: Array
) -> tuple[Origins, Array]:
    """Return the origin and covariance after a run whose exponentials end at `last`."""
    origin = Origins.of(run, slice(-1, None), len(forecaster.lags))
    sizes, n_runs = training.paired(np.abs(last) ** 2), len(training.sampling.spans)
    # The phase is best known in the middle of a run, which has its own amplitude.
    variances = sizes * np.minimum(
        (forecaster.rate_errors * training.duration / 2) ** 2, 1
    )
    # In noise with memory, the filter has already corrected the error of a trend.
    variances *= (training.dynamics.logs.imag != 0) | (not training.coloured)
    amplitudes = _amplitude_variances(forecaster.space) / training.n_rows
    variances += np.minimum(amplitudes * (n_runs - 1), sizes)
    padding = (0, len(forecaster.space.white))
    origin = Origins(
        origin.states + np.pad(last, padding), origin.histories.copy(), run.gain
    )
    return origin, run.covariance + np.diag(np.pad(variances, padding))


def _tamed(training: Training) -> Training:
    """Take modes that noise with memory could have made for a burst or for the level.

    A burst swells only near the end of the record, and is expected to fade. What has
    not gone through a few cycles may as well be a trend.
    """
    logs, duration = training.dynamics.logs, training.duration
    doubtful = training.coloured & (np.abs(logs) < _SURE * np.abs(training.errors))
    doubtful &= training.forced == 0
    swells = doubtful & (logs.real * duration > _BURST)
    slow = (np.abs(logs.imag) * duration < 2 * np.pi * _FEW_CYCLES) & ~training.driven
    slow &= swells | (doubtful & (logs.imag != 0) & (logs.real * duration > -_BURST))
    logs = np.where(slow, 0, np.where(swells, -logs.conj(), logs))
    dynamics = replace(training.dynamics, eigs=np.exp(logs), branches=logs)
    return replace(training, dynamics=dynamics, driven=training.driven | swells | slow)


def _noise(training: Training) -> tuple[Array, Array, Array, Array]:
    """Return the covariances of the white and slow noise, its ρ, and the residual's."""
    logs, sampling, coordinates = (
        training.dynamics.logs,
        training.sampling,
        training.coordinates,
    )
    rows = filled(training.without(coordinates)) / training.scale
    seen = 1.0 if training.coloured else max(training.observed.share, 0.1)
    counted = rows.T @ rows.conj() / len(rows) / seen
    if not training.coloured or not rows.size:
        return counted, 0 * counted, np.zeros(len(counted)), counted
    level, steps = training.driven & (logs == 0), sampling.steps()
    straight = np.where(level, _straight(coordinates, steps, sampling)[0], coordinates)
    # A trend, or a slow exponential, has taken the first cosine too.
    trends = level | ((logs != 0) & (np.abs(logs) * training.duration < 2))
    n_taken = min(1 + int(trends.any()), len(rows) - 1)
    rows = filled(training.without(straight)) / training.scale
    memory, *parts = slow_and_white(rows, n_taken)
    slow, white = (np.diag(part).astype(rows.dtype) for part in parts)
    lapse = np.diff(steps)[sampling.followed()[:-1]].mean()
    return white, slow, memory ** (1 / lapse), counted


def _forecaster(
    training: Training, white: Array, slow: Array, memory: Array
) -> Forecaster:
    """Return the filter in this noise, with what is established of the modes."""
    dynamics, scale, squares = training.dynamics, training.scale, training.squares
    total = squares.sum() + norm(training.forced / scale) ** 2
    floor = max(_LEAST_NOISE * total, 1e-30) + 1e-9 * (white + slow).trace().real
    forcing = (
        squares * training.driven * -np.expm1(2 * np.minimum(dynamics.logs.real, 0))
    )
    space = StateSpace(
        dynamics,
        scale,
        training.whitener,
        training.span,
        slope=np.zeros(len(squares)),
        process_noise=forcing,
        white=white + floor * np.eye(len(white)),
        slow=slow,
        memory=memory,
        residual_variance=(training.scatter / scale) ** 2,
    )
    space, slope_errors = _with_trend(training, space)
    # Modes that are alike have large errors that cancel in their sum. So no error
    # counts for more than that of a lone tone a few times over.
    variances = _amplitude_variances(space) / training.n_rows
    lone = np.sqrt(12 * variances / np.maximum(squares, TINY)) / training.duration
    errors = np.minimum(np.abs(training.errors), 3 * lone) * ~training.driven
    known = *_established_growth(training), np.minimum(training.errors.imag, errors)
    lags, excess = np.zeros((0, len(white)), space.span.dtype), np.ones((1, len(white)))
    return Forecaster(space, *known, errors, slope_errors, lags, excess)


def _with_trend(training: Training, space: StateSpace) -> tuple[StateSpace, Array]:
    """Give the level its slope and its process noise, and return the slope's error."""
    duration, sampling = training.duration, training.sampling
    level = training.driven & (training.dynamics.logs == 0)
    courses = training.coordinates * level / training.scale
    lines, slope = _straight(courses, sampling.steps(), sampling)
    # A random walk leaves its own line by a mean square of 1/15 of what it gains.
    walk = 15 * (np.abs(courses - lines) ** 2).mean(axis=0) / duration
    # A slope counts as far as that walk and the noise could not have made it.
    noise = _amplitude_variances(space, 2 * np.pi / duration) / training.n_rows
    variances = level * (walk / duration + 12 * noise / duration**2)
    slope = slope * np.abs(slope) ** 2 / (np.abs(slope) ** 2 + variances + TINY)
    space = replace(space, slope=slope, process_noise=space.process_noise + walk)
    return space, np.sqrt(variances)


def _straight(courses: Array, steps: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Return lines through each run of these columns, and the slope that they share."""

    def means(values: Array) -> Array:
        sums = np.add.reduceat(values, sampling.edges[:-1])
        return np.repeat(sums / sampling.lengths[:, None], sampling.lengths, axis=0)

    times = steps[:, None] - means(steps[:, None])
    slope = times[:, 0] @ courses / max(norm(times) ** 2, TINY)
    return means(courses) + times * slope, slope


def _amplitude_variances(space: StateSpace, offset: float = 0.0) -> Array:
    """Return the spectrum of the noise at each mode's frequency, along its shape."""
    dynamics = space.dynamics
    shapes = dynamics.mode_weights() @ space.span
    responses = (
        np.abs(1 - space.memory * np.exp(1j * (dynamics.logs.imag[:, None] + offset)))
        ** 2
    )
    white = np.einsum("ki,ij,kj->k", shapes.conj(), space.white, shapes).real
    slow = (
        np.abs(shapes) ** 2
        * space.slow.diagonal().real
        * (1 - space.memory**2)
        / responses
    ).sum(axis=1)
    return (white + slow) / np.maximum((np.abs(shapes) ** 2).sum(axis=1) ** 2, TINY)


def _established_growth(training: Training) -> tuple[Array, Array]:
    """Return the growth rates for forecasts, and how far each may take its mode."""
    rates, errors = training.dynamics.logs.real, training.errors.real
    with np.errstate(over="ignore"):
        sigmas = np.abs(rates) / np.maximum(errors, TINY)
    sure = rates * np.sqrt(
        1 - (_GROWTH_ERRORS / np.clip(sigmas, _GROWTH_ERRORS, 1e100)) ** 2
    )
    # Beats of close tones look like growth for as long as the record, and no longer.
    e_folds = np.minimum(sigmas, 1e100) / _ERRORS_AN_E_FOLD
    most = np.minimum(
        e_folds,
        np.abs(rates)
        * training.duration
        * np.maximum(e_folds / _ERRORS_AN_E_FOLD, 0.5),
    )
    fades = training.driven | (rates * training.duration < -2)
    # A real mode's growth is the slope of a trend, which the search has established.
    return np.where(fades | (training.dynamics.logs.imag == 0), rates, sure), most


def _tracked(
    space: StateSpace, observed: Observed, steps: Array, start: tuple[Array, Array]
) -> Track:
    """Filter a run; where nothing is remembered, its last row says all."""
    first = None if np.all(steps == np.round(steps)) else -_UNEVEN_ROWS
    rows = slice(first if start[1].any() else -1, None)
    return track(space, observed[rows], steps[rows], start)


def _with_memory(
    forecaster: Forecaster, runs: list[Track], longest: Track, observed: Observed
) -> Forecaster:
    """Add the autoregression of the innovations, and the result of a back-test.

    The back-test's autoregression does not see the stretch that it is tested on.
    """
    n_rows = len(longest.states)
    if n_rows < 4:
        return forecaster
    early = autoregression(longest.innovations[1 : n_rows // 2], _MOST_LAGS)
    excess = _back_test(replace(forecaster, lags=early), longest, observed)
    lags = autoregression(np.vstack([run.innovations[1:] for run in runs]), _MOST_LAGS)
    return replace(forecaster, lags=lags, excess=excess)


def _back_test(forecaster: Forecaster, run: Track, observed: Observed) -> Array:
    """Return the errors of forecasts in a run's last half, over the filter's own."""
    n_rows, space = len(run.states), forecaster.space
    n_steps = min(n_rows // 4, _MOST_STEPS)
    rows = np.unique(np.linspace(n_rows // 2, n_rows - 2, _N_ORIGINS).astype(int))
    paths = forecaster.paths(Origins.of(run, rows, len(forecaster.lags)), n_steps)
    truth = np.pad(filled(observed), ((0, n_steps), (0, 0)), constant_values=np.nan)
    truth = truth[rows[:, None] + 1 + np.arange(n_steps)] / space.scale
    misses = np.abs(paths @ np.linalg.pinv(space.whitener) - truth) ** 2
    covariances = forecaster.filter_covariances(run.covariance, n_steps)
    variances = np.einsum("hii->hi", covariances).real
    octaves = np.log2(np.arange(1, n_steps + 1)).round()
    ratio, excess = np.ones(len(space.white)), []
    for octave in range(int(octaves[-1]) + 1):
        steps, count = octaves == octave, min(n_rows / 2 / 2**octave, len(rows))
        mean = np.nanmean(misses[:, steps] / variances[steps], axis=(0, 1))
        ratio = (count * mean + _PRIOR_ERRORS * ratio) / (count + _PRIOR_ERRORS)
        # A ratio below 1 is not believed: the modes were fitted to these rows. And the
        # longer errors last, the fewer of them the record holds to learn from.
        horizon = min(2**octave, n_steps)
        lasting = np.minimum(horizon, 2 * variances[horizon - 1] / variances[0])
        excess.append(np.maximum(ratio, 1) * (1 + 4 * lasting / n_rows))
    return np.sqrt(excess)


def _prior(training: Training) -> tuple[Array, Array]:
    """Return what is known of the coordinates at the start of another record.

    The mean is as it was. Any other exponential, and a level that moves, may be ten
    times as large as it was, and so may what earlier inputs have left.
    """
    dynamics, firsts = training.dynamics, training.firsts / training.scale
    mean = (dynamics.logs == 0) & ~training.driven
    ringing = training.driven & (dynamics.logs != 0)
    squares = training.squares * np.exp(
        -2 * np.maximum(dynamics.logs.real * training.duration - _BURST, 0)
    )
    peaks = np.maximum(squares, (np.abs(firsts) ** 2).max(axis=0, initial=0))
    variances = np.where(
        mean, firsts.var(axis=0), np.where(ringing, squares, _UNKNOWN * peaks)
    )
    variances += _UNKNOWN * training.paired((training.forced / training.scale) ** 2)
    return firsts.mean(axis=0) * (dynamics.logs == 0), variances
