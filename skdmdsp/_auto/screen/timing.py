"""When the features were really read, which bounds the frequencies that they can show.

A feature that is read every k steps has the same values at ω and at ω + 2π / k. Of such
exact aliases the lowest is the answer, so no mode is sought above π / k.
"""

import numpy as np

from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, energies
from .repeats import FEWEST_LEVELS


def reading_interval(
    columns: Array, sampling: Sampling, *, tolerance: float = 0.1
) -> float:
    """Return the shortest regular interval at which a column is read, in steps.

    The result is 0 if some column is read in every row, or at irregular times.

    Other Parameters
    ----------------
    tolerance
        Readings are regular if all intervals are this near to multiples of the
        shortest.
    """
    seen = ~np.isnan(columns)
    counts = seen.sum(axis=0)
    if counts.max() > 0.6 * len(seen):
        return 0.0
    shortest = []
    steps = sampling.steps()
    for column in np.flatnonzero(counts >= counts.max() / 8):
        rows = np.flatnonzero(seen[:, column])
        intervals = np.diff(steps[rows])[np.diff(sampling.runs(rows)) == 0]
        if len(intervals) < FEWEST_LEVELS:
            return 0.0
        unit = np.median(intervals[intervals < 1.5 * intervals.min()])
        if np.abs(intervals / unit - np.round(intervals / unit)).max() > tolerance:
            return 0.0
        shortest.append(unit)
    return float(min(shortest))


def hold_length(
    columns: Array,
    sampling: Sampling,
    *,
    held_share: float = 0.1,
    least_spread: float = 0.3,
) -> int:
    """Return for how many rows each reading is shown, or 1 if none is repeated.

    Other Parameters
    ----------------
    held_share
        A row is held if it changes by less than this share of the mean squared change.
    least_spread
        The changes of a held signal vary by at least this share of their mean. Those of
        a square wave or a sawtooth are all alike.
    """
    changes = np.nan_to_num(np.diff(columns, axis=0))
    sizes = energies(changes) * sampling.followed()[:-1]
    rows = np.flatnonzero(sizes > held_share * sizes.mean())
    if not FEWEST_LEVELS <= len(rows) <= len(sizes) / 2 + len(sampling.spans):
        return 1
    intervals = np.diff(rows)[np.diff(sampling.runs(rows)) == 0]
    length = int(np.gcd.reduce(intervals))
    if length < 2 or 2 * len(rows) * length < len(sizes):
        return 1
    # Rows that are lost have no change either, but they repeat nothing.
    if np.isnan(columns[rows[1:] - 1]).all(axis=1).mean() > 1 / 2:
        return 1
    loudest = np.abs(changes[rows, energies(changes.T).argmax()])
    return length if loudest.std() > least_spread * loudest.mean() + TINY else 1


def tap_row(columns: Array, *, least_ratio: float = 10.0, n_silent: int = 10) -> int:
    """Return the row at which a silent run starts to ring down, or 0.

    Other Parameters
    ----------------
    least_ratio
        A tap is this many times louder than the rows before it.
    n_silent
        Silence lasts at least this many rows.
    """
    columns = columns[:, :: columns.shape[1] // 32 + 1]
    rows = np.flatnonzero(~np.isnan(columns).all(axis=1))
    if len(rows) < 8 * n_silent:
        return 0
    values = columns[rows]
    rest = np.nan_to_num(values[:n_silent]).mean(axis=0)
    sizes = np.nansum(np.abs(values - rest), axis=1)
    onset = int(np.argmax(sizes > sizes.max() / least_ratio))
    if not n_silent <= onset < 0.75 * len(values):
        return 0
    before = np.quantile(sizes[:onset], 0.9)
    after = np.median(sizes[onset : onset + 4 * n_silent])
    # A wave that switches between two levels is loud again and again.
    fades = np.quantile(sizes[-len(values) // 8 :], 0.75) < after / 2
    return int(rows[onset]) if after > least_ratio * before and fades else 0
