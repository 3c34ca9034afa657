"""Interpolate red noise between the nearest values that were seen.

If it has the correlations a and b with those two, its expected value is

    (a (1 − b²) x_before + b (1 − a²) x_after) / (1 − a² b²).
"""

import numpy as np

from ..._linalg import TINY, Array

#: A weight below this is lost in the rounding of any sum.
_NEGLIGIBLE = 1e-30


class Kriging:
    """The weights at some `slots`, for noise with this `correlation` over one slot.

    The mask `seen` has the shape (n_runs or 1, n_columns or 1, n_slots).
    """

    def __init__(self, seen: Array, correlation: float, slots: Array) -> None:
        n_slots = seen.shape[-1]
        every = np.arange(n_slots)
        # The transform joins the ends of the grid, so the search for a value wraps too.
        before = np.maximum.accumulate(np.where(seen, every, -n_slots), axis=-1)
        last = before[..., -1:]
        before = before[..., slots]
        before = np.where(before < 0, last - n_slots, before)
        after = np.where(seen, every, 2 * n_slots)[..., ::-1]
        after = np.minimum.accumulate(after, axis=-1)[..., ::-1]
        first = after[..., :1]
        after = after[..., slots]
        after = np.where(after >= n_slots, first + n_slots, after)

        # Correlations are kept above the subnormal numbers, which are slow.
        rate = np.log(correlation + TINY)
        a = np.exp(np.maximum(rate * (slots - before), -100))
        b = np.exp(np.maximum(rate * (after - slots), -100))
        denominator = np.maximum(1 - (a * b) ** 2, TINY)
        of_before = np.where(seen[..., slots], 1.0, a * (1 - b**2) / denominator)
        of_after = b * (1 - a**2) / denominator

        # Most of a long gap is out of the reach of both neighbours.
        reached = (of_before + of_after > _NEGLIGIBLE).any(axis=(0, 1))
        self.slots = slots[reached]
        self.beyond = slots[~reached]
        self.neighbours = (
            before[..., reached] % n_slots,
            after[..., reached] % n_slots,
        )
        self.weights = (of_before[..., reached], of_after[..., reached])

    def fill(self, rows: Array) -> None:
        """Overwrite what rows of shape (n_runs, k, n_slots) lack at the slots."""
        rows[..., self.beyond] = 0
        if len(self.slots):
            before, after = (_taken(rows, slots) for slots in self.neighbours)
            rows[..., self.slots] = self.weights[0] * before + self.weights[1] * after


def _taken(rows: Array, slots: Array) -> Array:
    if slots.shape[:2] == (1, 1):
        return rows[..., slots[0, 0]]
    return np.take_along_axis(rows, slots, axis=-1)
