"""Regressions of a few real columns on earlier rows.

A lag that reaches before its run takes the run's first row. Criteria are −2 log of a
Gaussian likelihood, N log det Σ, plus a charge for each coefficient.
"""

from collections.abc import Iterable

import numpy as np

from ..._input.time.sampling import HELD_OUT, Sampling
from ..._linalg import TINY, Array, triangular_factor
from .experiment import Experiment

#: These fits see at most this many principal components of the outputs.
N_COMPONENTS = 4
#: Each run's first rows are not predicted, since they have too little past.
_N_FIRST = 2


def lagged(columns: Array, lags: Iterable[int], sampling: Sampling) -> Array:
    """Return the columns at each of these lags, side by side."""
    rows = np.arange(len(columns))[:, None]
    earlier = rows - np.minimum(np.fromiter(lags, int), sampling.steps()[:, None])
    return columns[earlier].reshape(len(columns), -1)


def predictable(experiment: Experiment, n_lags: int) -> Array:
    """Mask the rows that are seen, together with so many before them."""
    sampling = experiment.sampling
    used = sampling.steps() >= _N_FIRST
    if experiment.seen is None:
        return used
    whole = np.all(experiment.seen, axis=1)[:, None]
    return used & lagged(whole, range(n_lags + 1), sampling).all(axis=1)


def around_run_means(columns: Array, used: Array, sampling: Sampling) -> Array:
    """Return the `used` rows less their mean in each run, which has its own level."""
    rows = columns[used]
    counts = np.add.reduceat(used, sampling.edges[:-1])
    counts = counts[counts > 0]
    sums = np.add.reduceat(rows, np.cumsum(counts) - counts)
    return rows - np.repeat((sums.T / counts).T, counts, axis=0)


def least_variance(experiment: Experiment) -> float:
    """Return the variance below which an output's error is rounding."""
    return max(experiment.floor / experiment.outputs.size, TINY)


def nested_log_dets(
    factor: Array, n_targets: int, counts: Array, n_rows: int, floor: float
) -> Array:
    """Return N log det Σ of the last columns, on each count of the first as regressors.

    `factor` is the triangular factor of all the columns.
    """
    targets = factor[:, -n_targets:]
    products = targets[:, :, None] * targets[:, None]
    covariances = np.cumsum(products[::-1], axis=0)[::-1][counts] / n_rows
    floors = np.maximum(floor, 1e-15 * np.trace(covariances, axis1=1, axis2=2))
    covariances += floors[:, None, None] * np.eye(n_targets)
    return n_rows * np.linalg.slogdet(covariances)[1]


def regular_factor(columns: Array) -> Array:
    """Return the triangular factor, as if the columns had a trace of noise.

    Otherwise a column that repeats earlier ones would explain its own rounding.
    """
    traces = np.diag(1e-12 * np.linalg.norm(columns, axis=0) + 1e-150)
    return triangular_factor([columns, traces])


def forecast_errors(
    experiment: Experiment, response: Array, fitted: Array, judged: Array
) -> Array:
    """Return two mean square errors of a response, on the `judged` rows.

    The first is that of a simulation, at the level of each run's `fitted` rows. The
    second is that of forecasts 1, 2, 4, … steps ahead. Each adds to the response what
    it last missed, which follows any load. The mean over the horizons is geometric, so
    that the long ones do not decide alone.
    """
    sampling = experiment.sampling
    rest = experiment.outputs - response
    judged = judged & predictable(experiment, 0)
    weights = fitted[:, None] * 1.0
    level = sampling.run_means(rest * weights) / sampling.run_means(weights)
    longest = HELD_OUT * sampling.lengths.max() / 4
    horizons = 2 ** np.arange(int(np.log2(max(longest, 1))) + 1)
    guesses = [level, *(lagged(rest, [h], sampling) for h in horizons.tolist())]
    with np.errstate(all="ignore"):
        errors = [np.mean((rest - guess)[judged] ** 2) + TINY for guess in guesses]
        both = [errors[0], np.exp(np.mean(np.log(errors[1:])))]
    return np.nan_to_num(both, nan=np.inf)
