"""Sudden changes that no noise explains: outliers, which return, and jumps, which stay.

The tests need no model, so they serve twice. On the record itself they find what stands
out of its own motion. On the residual of a fit they find what stands out of the noise.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..._input.time.sampling import Sampling
from ..._linalg import Array

#: A shock is at least this many standard deviations large. Gaussian noise gets there
#: once in 10¹¹ values.
FAR = 7.0
#: A value is compared with the median of this many around it.
_NEIGHBOURS = 11
#: A level is the median of this many values, which no outlier outlasts.
_LEVEL = _NEIGHBOURS // 2
#: Noise may come in bursts, so its deviation over this many rows counts if larger.
_LOCAL = 51
#: This many rows at either end of a run have too few neighbours on one side.
N_ENDS = 3
#: An outlier there must be this many times as far as the rows further in, and a jump
#: this many times the steps beside it. A mode that fades or grows has no such cliff.
_CLIFF = 4.0
#: The deviation of the noise counts as at least this share of the residual's scatter.
_LEAST_OF_RESIDUAL = 0.2
#: It also counts as at least this share of the feature's scatter.
_LEAST_OF_FEATURE = 1e-3
#: A column is examined only if its largest step is this many times its mean one.
_SUSPECT = 6.0


def find_shocks(
    values: Array, residual: Array, sampling: Sampling
) -> tuple[Array, Array]:
    """Mask the outliers, and the first value after each jump.

    All four arrays have the shape (n_samples, n_columns), and the given ones are NaN at
    gaps. Without a model, the `residual` is the values themselves.
    """
    outliers = np.zeros(values.shape, bool)
    jumps = np.zeros(values.shape, bool)
    for column in suspect_columns(residual, sampling):
        rows = np.flatnonzero(~np.isnan(residual[:, column]))
        seen = values[rows, column]
        # The last bit of a constant may flip, which is no shock.
        if len(rows) < 2 * _NEIGHBOURS or np.allclose(seen, seen[0], 1e-13, 0):
            continue
        times = sampling.steps()[rows]
        edges = np.unique(np.searchsorted(rows, sampling.edges))
        far = _are_outliers(seen, residual[rows, column], edges)
        outliers[rows[far], column] = True
        rows = rows[~far]
        edges = np.unique(np.searchsorted(rows, sampling.edges))
        jumped = _are_jumps(residual[rows, column], times[~far], edges)
        jumps[rows[jumped], column] = True
    return outliers, jumps


def deviation(values: Array) -> float:
    """Return the standard deviation that Gaussian values of this 90% quantile have."""
    return float(np.quantile(np.abs(values - median(values)), 0.9) / 1.645)


def suspect_columns(residual: Array, sampling: Sampling) -> Array:
    """Return the columns whose largest step within a run stands out."""
    seen = ~np.isnan(residual)
    if not seen.all():
        rows = np.where(seen, np.arange(len(seen))[:, None], seen.argmax(axis=0))
        residual = np.take_along_axis(residual, np.maximum.accumulate(rows), axis=0)
    steps = np.abs(np.diff(residual, axis=0))
    steps[sampling.edges[1:-1] - 1] = 0
    means = steps.sum(axis=0) / np.maximum(seen.sum(axis=0) - len(sampling.spans), 1)
    return np.flatnonzero(steps.max(axis=0) > _SUSPECT * means)


def _are_outliers(values: Array, residual: Array, edges: Array) -> Array:
    """Mask the values whose residual lies far from the median of its neighbours."""
    least = _LEAST_OF_FEATURE * deviation(values)
    if not least > 0:
        return np.zeros(len(values), bool)
    distances = _from_median(residual, _NEIGHBOURS)
    limits = _limits(distances, max(_LEAST_OF_RESIDUAL * deviation(residual), least))
    far = distances > limits
    if not far.any():
        return far
    # A spoilt value is reached in one step, but a real impact takes several.
    kinks = _from_median(np.diff(residual, prepend=residual[1]), 3)
    kinks, heights = (
        _windows(row, _LEVEL)[far].max(axis=1) for row in (kinks, distances)
    )
    # A value that continues a flat stretch is the edge of a step that the modes blur.
    around = _windows(values, _LEVEL)[far]
    sides = around[:, : _LEVEL + 1], around[:, _LEVEL:]
    spreads = [np.abs(side - side[:, :1]).max(axis=1) for side in sides]
    is_flat = np.minimum(*spreads) < limits[far] / 2
    far[far] = (2 * kinks > heights) & ~is_flat
    for first, stop in pairwise(edges):
        for inward in (np.arange(first, stop), np.arange(stop - 1, first - 1, -1)):
            at_end = np.flatnonzero(far[inward[:N_ENDS]])
            if len(at_end):
                further_in = inward[at_end[-1] + 1 :][:_LEVEL]
                cliff = _CLIFF * distances[further_in].max(initial=0)
                far[inward[at_end]] = distances[inward[at_end[-1]]] > cliff
        # What has not returned after so many last rows is for the test of jumps.
        last = residual[max(stop - N_ENDS, first) : stop]
        if (
            far[stop - len(last) : stop].all()
            and np.abs(last - last[-1]).max() < limits[stop - 1]
        ):
            n_far = np.argmin(np.append(far[first:stop][::-1], False))
            far[stop - n_far : stop] = False
    return far


def _are_jumps(residual: Array, times: Array, edges: Array) -> Array:
    """Mask the values that one large step leads to, if the level then stays there."""
    jumps = np.zeros(len(residual), bool)
    if len(residual) < 2 * _NEIGHBOURS:
        return jumps
    intervals = np.abs(np.diff(times))
    intervals = np.maximum(intervals / median(intervals), 1)
    steps = np.diff(residual)
    steps -= intervals * median(steps / intervals)
    # Across a gap, a wandering level moves further in proportion to √time.
    sizes = np.abs(steps) / np.sqrt(intervals)
    sudden = sizes > _limits(sizes, least=_LEAST_OF_FEATURE * deviation(residual))
    sudden[edges[1:-1] - 1] = False
    if not sudden.any():
        return jumps
    levels = median(sliding_window_view(residual, _LEVEL))
    shifts = levels[_LEVEL:] - levels[:-_LEVEL]
    needed = FAR * np.median(np.abs(shifts - median(shifts))) / 0.675
    for row in np.flatnonzero(sudden) + 1:
        run = np.searchsorted(edges, row, side="right")
        before = residual[max(row - _LEVEL, edges[run - 1]) : row]
        after = residual[row : min(row + _LEVEL, edges[run])]
        shift = median(after) - median(before)
        if min(len(before), len(after)) < N_ENDS:
            continue
        is_the_step = abs(shift - steps[row - 1]) < abs(shift) / 2
        motion = max(np.median(np.abs(np.diff(side))) for side in (before, after))
        jumps[row] = is_the_step and abs(shift) > max(needed, _CLIFF * motion)
    return jumps


def _limits(distances: Array, least: float) -> Array:
    """Return the distance at each row beyond which noise like this never goes.

    That is worked out only for the few rows that go beyond the least of all limits.
    """
    # The deviation of a short record is itself uncertain.
    factor = FAR * (1 + 4 / np.sqrt(len(distances)))
    # For Gaussian noise the two quantiles are 1.645 and 1.15 standard deviations.
    overall = max(float(np.quantile(distances, 0.9)) / 1.645, least)
    limits = np.full(len(distances), factor * overall)
    rows = np.flatnonzero(distances > limits)
    if len(rows):
        around = np.sort(_windows(distances, _LOCAL // 2)[rows])
        limits[rows] = factor * np.maximum(overall, around[:, 3 * _LOCAL // 4] / 1.15)
    return limits


def _windows(values: Array, reach: int) -> Array:
    """Return a view of each value with those around it, mirrored at the ends."""
    return sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1)


def _from_median(values: Array, size: int) -> Array:
    """Return the distance of each value from the median of `size` around it."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    medians = [ndimage.median_filter(part, size, mode="mirror") for part in parts]
    return np.hypot.reduce(np.abs(np.subtract(parts, medians)), axis=0)


def median(values: Array) -> Array:
    """Return the median along the last axis, of each part of complex values."""
    if np.iscomplexobj(values):
        return median(values.real) + 1j * median(values.imag)
    return np.median(values, axis=-1)
