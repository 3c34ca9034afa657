"""The rows at which a record seems to start afresh, as where a fold was cut out."""

import numpy as np

from .._dmd.components import leading_components
from .._input.storage.kernels import windows
from .._input.time.sampling import Sampling
from .._linalg import TINY, Array, energies, truncated_svd

#: Each row is predicted from about this many earlier values.
_N_REGRESSORS = 24
#: No stretch is shorter than this.
_SHORTEST = 6
#: A row is a surprise if its squared error is this many times the typical one's.
_SURPRISE = 12.0
#: Real noise has heavy tails, which reach that too. So a fresh start must also have
#: this many times the squared error of any other row.
_APART = 4.0
#: Of a longer record, about this many random rows fix the regression.
_MOST_FITTED = 20_000


def fresh_starts(rows: Array, sampling: Sampling, inputs: Array | None) -> Array:
    """Return the rows that their predecessors predict far worse than others do.

    The leading components are regressed on their own past, and on any inputs. A fresh
    start spoils the rows after it too, so only the first of each cluster is returned.
    """
    series = leading_components(rows)[0]
    known = series if inputs is None else np.hstack([series, np.roll(inputs, -1, 0)])
    n_values = min(_N_REGRESSORS, len(rows) // 10)
    n_lags = max(n_values // known.shape[1], 1)
    steps = np.flatnonzero(sampling.followed(n_lags))
    if len(steps) < 3 * n_lags * known.shape[1] + 8:
        return np.empty(0, int)
    past = windows(known, n_lags)[steps]
    past = np.column_stack([past, np.ones(len(steps))])
    future = series[steps + n_lags]
    weights, errors, limit = _robust_regression(past, future)
    firsts = _plain_surprises(errors, limit, steps, n_lags)

    def is_spike(first: int) -> bool:
        """Tell whether the next rows follow from the prediction in this row's place."""
        row = steps[first] + n_lags
        later = np.flatnonzero((steps > row - n_lags) & (steps <= row))
        mended = past[later]
        lags = (row - steps[later])[:, None] * known.shape[1]
        np.put_along_axis(
            mended, lags + np.arange(series.shape[1]), past[first] @ weights, 1
        )
        return bool(np.all(energies(future[later] - mended @ weights) <= limit))

    starts = steps[[first for first in firsts if not is_spike(first)]] + n_lags
    # A run needs some rows to fix its amplitudes, and most rows must be no surprise.
    shortest = np.diff(np.union1d(sampling.edges, starts)).min()
    are_apart = shortest >= min(_SHORTEST, sampling.lengths.min())
    return starts if are_apart and 4 * n_lags * len(starts) <= len(rows) else starts[:0]


def _robust_regression(past: Array, future: Array) -> tuple[Array, Array, float]:
    """Return the weights, each row's squared error, and the error of a surprise."""
    draws = np.random.default_rng(0).uniform(0, len(past), len(past))
    calm = fitted = draws < _MOST_FITTED
    rounding = max(1e-8 * np.mean(energies(future)), TINY)
    for _ in range(3):  # The surprises bias the fit, so it is made again without them.
        left, values, right = truncated_svd(past[calm], cutoff=1e-10)
        weights = right.conj().T / values @ (left.conj().T @ future[calm])
        errors = energies(future - past @ weights)
        # Each row is judged by the fit that leaves it out, as the surprises are.
        errors[calm] /= np.maximum(1 - energies(left), 0.01) ** 2
        typical = errors[errors <= np.quantile(errors, 0.8)].mean()
        limit = _SURPRISE * max(typical, rounding)
        calm = fitted & (errors <= limit)
    return weights, errors, limit


def _plain_surprises(errors: Array, limit: float, steps: Array, n_lags: int) -> Array:
    """Return where each cluster of surprises begins that stands apart from the rest."""
    surprises = np.flatnonzero(errors > limit)
    if not len(surprises):
        return surprises
    firsts = np.flatnonzero(np.diff(steps[surprises], prepend=-n_lags - 1) > n_lags)
    peaks = np.maximum.reduceat(errors[surprises], firsts)
    ranked = np.append(np.sort(peaks)[::-1], errors[errors <= limit].max())
    gaps = np.flatnonzero(ranked[:-1] > _APART * ranked[1:])
    return surprises[firsts[peaks >= ranked[gaps].min(initial=np.inf)]]
