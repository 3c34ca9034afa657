"""Keep a jump of the level to the features that have it.

Least squares gives a step to every feature that drifts, since that explains some of the
drift. A true jump shows between the rows on its two sides, and a drift does not.
"""

from dataclasses import replace

import numpy as np

from ..._input.storage.kernels import as_rows
from ..._input.storage.record import Record
from ..._input.storage.regression import Regression, Regressors
from ..._linalg import Array
from .trajectory import Trajectory

#: The level beside a jump is the mean of this many rows.
_N_ROWS = 4


def with_true_jumps(
    record: Record, trajectory: Trajectory, regression: Regression
) -> Regression:
    """Return the regression of a small record without the steps that do not show."""
    design = trajectory.design[:]
    jumps = np.flatnonzero(trajectory.jumps)
    fields = as_rows(regression.fields)
    values = as_rows(record.values((slice(0, record.n_samples),)))
    heights = fields[jumps]
    for height, jump in zip(heights, jumps, strict=True):
        row = np.flatnonzero(design[:, jump])[-1] + 1
        near = slice(max(row - _N_ROWS, 0), row + _N_ROWS)
        residual = values[near] - design[near] @ fields
        step = design[near, jump, None]
        # NaN, where a side is not seen, fails the comparison and so keeps the step.
        with_step = _change(residual, step != 0)
        without_step = _change(residual + step * height, step != 0)
        height[without_step < with_step] = 0

    heights = heights.reshape(-1, *record.field_shape)
    others = np.delete(np.arange(design.shape[1]), jumps)
    rest = record.less(design[:, jumps], heights)
    refitted = rest.regress(Regressors.of(design[:, others]))
    whole = np.empty_like(regression.fields)
    whole[jumps] = heights
    whole[others] = refitted.fields
    return replace(refitted, fields=whole)


def _change(rows: Array, is_before: Array) -> Array:
    """Return by how much the mean of each column changes, or NaN if it is not seen."""
    seen = ~np.isnan(rows)
    with np.errstate(invalid="ignore"):
        before, after = (
            np.sum(rows, axis=0, where=side) / side.sum(axis=0)
            for side in (seen & is_before, seen & ~is_before)
        )
    return np.abs(after - before)
