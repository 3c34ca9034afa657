"""Keep the modes that explain most, if the user has set their number."""

from dataclasses import replace

import numpy as np

from ..._input.storage.device import factor_of_fields
from ..._linalg import TINY, norm, triangular_factor
from ..modes.fields import Fields
from ..modes.kinds import Selection


def within_budget(fields: Fields, budget: int | None) -> Selection:
    """Drop what explains least, given the others, until `budget` modes are left."""
    found = fields.selection.modes
    n_modes = sum(mode.size for mode in found)
    if budget is None or n_modes <= budget:
        return fields.selection
    states = fields.trajectory.coordinates
    factor = factor_of_fields(fields.regression.fields[:n_modes], fields.record.scales)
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
    modes = [found[one] for one in kept]
    return replace(fields.selection, modes=modes, is_over_budget=True)
