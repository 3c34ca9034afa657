"""Keep the modes that explain most, if the user has set their number."""

import numpy as np

from ..._input.storage.regression import Regressors
from ..._linalg import TINY, Array, norm, triangular_factor
from ..search.estimates import Estimate


def within_budget(
    found: list[Estimate], states: Regressors, factor: Array, budget: int
) -> list[Estimate]:
    """Drop what explains least, given the others, until `budget` modes are left.

    The fit of all modes is `states` @ fields, and `factor` stands for those fields.
    """
    regressors = triangular_factor(states[span] for span in states.blocks())
    data = regressors @ (factor / (np.abs(factor).max() + TINY))
    sizes = np.array([mode.size for mode in found])
    groups = np.repeat(np.arange(len(found)), sizes)

    def misfit(kept: list[int]) -> float:
        design = regressors[:, np.isin(groups, kept)]
        return norm(data - design @ np.linalg.lstsq(design, data, rcond=None)[0]) ** 2

    kept = list(range(len(found)))
    dropped = []
    while sizes[kept].sum() > budget:
        misfits = [misfit([other for other in kept if other != one]) for one in kept]
        rises = np.array(misfits) - misfit(kept)
        if sizes[kept].sum() > budget + 1:
            rises /= sizes[kept]  # A pair frees two places.
        dropped.append(kept.pop(int(rises.argmin())))
    # Dropping a pair may have left room for a real mode.
    for one in reversed(dropped):
        if sizes[kept].sum() + sizes[one] <= budget:
            kept.append(one)
    return [found[one] for one in kept]
