"""Planted records to which an ordinary mishap happened, and how a fit of one is judged.

A mishap changes a `Scene` in place. Its first `n_fitted` rows are fitted, the next
`N_LATER` are new data, and the rest is the future of those.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from skdmdsp import AutoSparseDMD

N_LATER = 120
HORIZON = 24
#: A forecast is also made from this many rows that follow nothing.
N_FEW = 12


@dataclass
class Scene:
    rng: np.random.Generator
    n_fitted: int
    frequencies: np.ndarray
    #: What the instruments wrote.
    written: np.ndarray
    #: What the fit should rebuild, and a forecast should hit.
    truth: np.ndarray
    #: The features of which the fitted rows cannot tell that.
    unknowable: list = field(default_factory=list)
    #: The oscillations beside the planted ones that the truth really has.
    n_extra: int = 0

    @property
    def t(self):
        return np.arange(len(self.truth))

    def row(self, earliest=0.2):
        """Draw a fitted row that is not among the very last."""
        return self.rng.integers(int(earliest * self.n_fitted), self.n_fitted - 15)

    def stretch(self, shortest, longest):
        length = min(self.rng.integers(shortest, longest), self.n_fitted // 3)
        start = self.rng.integers(10, self.n_fitted - length - 10)
        return slice(start, start + length)

    def becomes(self, values):
        """Change what really happened, and so what was written."""
        self.truth = values
        self.written = values.copy()


def clean_scene(seed):
    """One to three tones near unit size, in white, red or low-passed noise."""
    rng = np.random.default_rng(seed)
    n_fitted = rng.choice([240, 500, 1200])
    width = rng.choice([3, 8, 40])
    t = np.arange(n_fitted + N_LATER + HORIZON)[:, None]
    grid = np.arange(8, max(n_fitted // 10, 28), 2.5)
    frequencies = rng.choice(grid, rng.integers(1, 4), replace=False) / n_fitted
    X = np.zeros((len(t), width))
    for frequency in frequencies:
        phases = 2 * np.pi * (frequency * t + rng.random(width))
        X += rng.uniform(0.5, 1, width) * np.cos(phases)
    colours = [([1], [1]), ([1], [1, -0.7]), signal.butter(6, 0.7)]
    noise = signal.lfilter(*colours[rng.integers(3)], rng.normal(size=X.shape), axis=0)
    X += rng.uniform(0.05, 0.25) * noise / noise.std()
    X += rng.choice([0, 20]) * rng.uniform(0.5, 1, width)
    return Scene(rng, n_fitted, frequencies, X.copy(), X)


def none(scene):
    pass


# The defences were designed on these.


def idle_machine(scene):
    idle = scene.t < scene.n_fitted + 30
    hum = 10 ** scene.rng.uniform(-7, -2) * scene.rng.normal(size=idle.sum())
    scene.truth[idle, 0] = scene.written[idle, 0] = hum
    scene.unknowable = [0]


def dead_sensor(scene):
    scene.written[scene.rng.integers(8, max(scene.n_fitted // 8, 9)) :, 0] = np.nan


def read_once_a_cycle(scene):
    period = round(1 / scene.frequencies.min())
    scene.written[scene.t % period != 3, 0] = np.nan


def read_in_turn(scene):
    offsets = scene.t[:, None] - np.arange(scene.truth.shape[1])
    scene.written[offsets % scene.rng.integers(2, 4) != 0] = np.nan


def frequent_fill_value(scene):
    lost = scene.rng.random(scene.n_fitted) < scene.rng.uniform(0.05, 0.25)
    scene.written[np.flatnonzero(lost), 0] = -999


def stretch_of_fill_values(scene):
    scene.written[scene.stretch(6, 40), 0] = 9999


def spike_at_an_end(scene):
    row = scene.rng.integers(-2, 3) % scene.n_fitted
    scene.written[row] += scene.rng.uniform(8, 40)


def spike_in_new_data(scene):
    row = -HORIZON - scene.rng.integers(1, 8)
    scene.written[row, 0] += scene.rng.choice([-1, 1]) * 10 ** scene.rng.uniform(1.3, 3)


def all_levels_jump(scene):
    heights = scene.rng.uniform(3, 30) * scene.rng.normal(size=scene.truth.shape[1])
    scene.becomes(scene.truth + np.outer(scene.t >= scene.row(), heights))


def recalibration(scene):
    scene.truth[scene.row() :, 0] += scene.rng.uniform(3, 30)
    scene.becomes(scene.truth)


def coarse_rounding(scene):
    step = scene.rng.uniform(0.3, 0.8)
    scene.becomes(np.round(scene.truth / step) * step)


def held_rows(scene):
    scene.becomes(scene.truth[scene.t - scene.t % scene.rng.integers(2, 4)])
    scene.n_extra = 6


def growing_noise(scene):
    louder = scene.t > scene.n_fitted * scene.rng.uniform(0.6, 0.85)
    noise = 0.7 * scene.rng.normal(size=scene.truth.shape)
    scene.becomes(scene.truth + louder[:, None] * noise)


KNOWN = [
    idle_machine,
    dead_sensor,
    read_once_a_cycle,
    read_in_turn,
    frequent_fill_value,
    stretch_of_fill_values,
    spike_at_an_end,
    spike_in_new_data,
    all_levels_jump,
    recalibration,
    coarse_rounding,
    held_rows,
    growing_noise,
]


# These were written before the design, and were not run until it was done.


def frozen_sensor(scene):
    rows = scene.stretch(10, 80)
    scene.written[rows, 0] = scene.written[rows.start, 0]


def dropouts_written_as_zero(scene):
    lost = scene.rng.random(len(scene.t)) < scene.rng.uniform(0.02, 0.1)
    scene.written[lost] = 0


def saturated_amplifier(scene):
    low, high = np.quantile(scene.truth[:, 0], [0.1, 0.9])
    scene.written[:, 0] = scene.written[:, 0].clip(low, high)


def burst_of_interference(scene):
    rows = scene.stretch(8, 40)
    noise = scene.rng.normal(size=rows.stop - rows.start)
    scene.written[rows, 0] += 10 ** scene.rng.uniform(1, 2.5) * noise


def outage_bridged_by_a_line(scene):
    rows = scene.stretch(15, 60)
    ends = scene.written[[rows.start, rows.stop - 1]]
    scene.written[rows] = np.linspace(*ends, rows.stop - rows.start)


def wrong_unit_for_a_while(scene):
    scene.written[scene.stretch(15, 60), 0] *= 1000


def sensor_warms_up(scene):
    decay = np.exp(-scene.t / scene.rng.uniform(3, 30))
    scene.truth[:, 0] += scene.rng.uniform(5, 50) * decay
    scene.becomes(scene.truth)


def sensor_is_installed_late(scene):
    scene.written[: scene.n_fitted - scene.rng.integers(5, 40), 0] = np.nan


def level_jumps_in_new_data(scene):
    row = scene.n_fitted + scene.rng.integers(HORIZON + 1, N_LATER - 20)
    scene.truth[row:, 0] += scene.rng.uniform(3, 30)
    scene.becomes(scene.truth)


def sensor_fails_in_new_data(scene):
    scene.written[scene.n_fitted + scene.rng.integers(30, N_LATER - 3) :, 0] = -999


SET_ASIDE = [
    frozen_sensor,
    dropouts_written_as_zero,
    saturated_amplifier,
    burst_of_interference,
    outage_bridged_by_a_line,
    wrong_unit_for_a_while,
    sensor_warms_up,
    sensor_is_installed_late,
    level_jumps_in_new_data,
    sensor_fails_in_new_data,
]


#: These change what really happened. The others change only what was written.
OF_THE_TRUTH = [
    all_levels_jump,
    recalibration,
    coarse_rounding,
    held_rows,
    growing_noise,
    sensor_warms_up,
    level_jumps_in_new_data,
]


def rms(errors):
    return np.sqrt(np.mean(errors**2, axis=0))


def reach(outputs, written, truth):
    """Return by how many ranges any output lies from the middle of its feature."""
    low = np.nanmin([written, truth], axis=(0, 1))
    high = np.nanmax([written, truth], axis=(0, 1))
    return np.abs((np.vstack(outputs) - (low + high) / 2) / (high - low)).max()


def judge(mishap, seed):
    """Fit a scene in random units, and return which faults the fit has."""
    scene = clean_scene(seed)
    mishap(scene)
    n_fitted = scene.n_fitted
    end = n_fitted + N_LATER
    units = 10 ** scene.rng.uniform(-2, 2, scene.truth.shape[1])
    X = scene.written * units
    with warnings.catch_warnings(action="ignore"):
        model = AutoSparseDMD().fit(X[:n_fitted])
    fitted = model.reconstruct() / units
    predicted = model.predict(X[n_fitted:end]) / units
    histories = None, X[n_fitted:end], X[end - N_FEW : end]
    futures, stds = np.swapaxes(
        [model.forecast(HORIZON, rows, return_std=True) / units for rows in histories],
        0,
        1,
    )

    known = np.delete(np.arange(len(units)), scene.unknowable)
    truths = [scene.truth[row : row + HORIZON] for row in (n_fitted, end, end)]
    errors = (futures - truths)[..., known]
    covered = (np.abs(errors) <= 3 * stds[..., known]).mean(axis=1)
    mostly_read = known[np.isnan(X[:, known]).mean(axis=0) < 0.7]
    misfits = rms(fitted - scene.truth[:n_fitted])[mostly_read]
    found = model.frequencies_[model.frequencies_ > 3 / n_fitted]
    matches = np.abs(found[:, None] - scene.frequencies) * n_fitted < 0.3
    faults = {
        "wild": not reach([fitted, predicted, *futures], scene.written, scene.truth)
        < 3,
        "lost": not matches.any(axis=0).all(),
        "invented": np.count_nonzero(~matches.any(axis=1)) > 1 + scene.n_extra,
        "band": covered.min() < 0.6,
        "error": max(misfits.max(), *(np.median(rms(one)) for one in errors[:2])) > 1,
    }
    right = not any(faults.values())
    warned = bool(model.findings_)
    return {
        "right": right,
        "silently wrong": not (right or warned),
        "warned": warned,
        **faults,
    }


def judge_everyday(seed, record):
    """Let each known mishap happen to a real record, in units of its own deviations.

    If a mishap touches only the first feature, the others' forecasts are compared with
    those of a fit without it.
    """
    X = record.X[-(1200 + N_LATER + HORIZON) :]
    X = X[:, np.nanstd(X, axis=0) > 0]
    X = X / np.nanstd(X, axis=0)
    horizon = min(HORIZON, len(X) // 9)
    end = len(X) - horizon
    n_fitted = max(end - N_LATER, 4 * end // 5)
    origins = range(end, n_fitted - 1, -horizon)

    def outputs(written):
        model = AutoSparseDMD().fit(written[:n_fitted])
        futures = [model.forecast(horizon, written[:origin]) for origin in origins]
        truths = [X[origin : origin + horizon] for origin in origins]
        error = np.sqrt(np.nansum(np.subtract(futures, truths)[..., 1:] ** 2))
        cold = written[n_fitted:end]
        others = [model.reconstruct(), model.forecast(horizon), model.predict(cold)]
        return error, [*futures, *others, model.forecast(horizon, cold[-N_FEW:])]

    plain_error = outputs(X)[0]
    results = []
    for index, mishap in enumerate(KNOWN):
        rng = np.random.default_rng([seed, index])
        frequency = np.array([1 / max(record.period, 4)])
        scene = Scene(rng, n_fitted, frequency, X.copy(), X.copy())
        mishap(scene)
        error, found = outputs(scene.written)
        spares_others = X.shape[1] > 1 and np.array_equal(
            scene.written[:, 1:], X[:, 1:], equal_nan=True
        )
        results.append(
            {
                "mishap": mishap.__name__,
                "record": record.name,
                "wild": not reach(found, scene.written, scene.truth) < 3,
                "ratio": error / plain_error if spares_others else np.nan,
            }
        )
    return results
