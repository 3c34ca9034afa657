"""The level of each run, where experiments were made at different operating points."""

import numpy as np

from ..._input.time.sampling import Sampling
from ..._linalg import Array, svd
from ..search.estimates import Estimate

#: A pattern of the levels counts if it is this many times what white noise would give.
_CLEARLY = 3.0


def run_levels(rest: Array, sampling: Sampling) -> tuple[list[Estimate], Array | float]:
    """Return modes at zero frequency that span the runs' levels, and their sum.

    The search finds one such mode by itself, with an amplitude for each run. So there
    are none here unless the levels have more than one pattern.
    """
    seen = ~np.isnan(rest)
    firsts = sampling.edges[:-1]
    counts = np.add.reduceat(seen, firsts)
    means = np.add.reduceat(np.nan_to_num(rest), firsts) / np.maximum(counts, 1)
    around = (rest - np.repeat(means, sampling.lengths, axis=0))[seen]
    error = np.sqrt(np.mean(np.abs(around) ** 2) / np.median(counts).clip(1))
    amplitudes, sizes, shapes = svd(means)
    rank = np.count_nonzero(sizes > _CLEARLY * error * np.sqrt(means.shape).sum())
    if rank < 2:
        return [], 0.0
    modes = [Estimate(0j, 1, 0j, starts=own + 0j) for own in amplitudes.T[:rank]]
    levels = (amplitudes[:, :rank] * sizes[:rank]) @ shapes[:rank]
    return modes, np.repeat(levels, sampling.lengths, axis=0)
