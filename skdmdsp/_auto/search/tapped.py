"""A record that is silent until a tap, whose modes are those of the rows from there."""

from dataclasses import replace

import numpy as np

from ..._input.time.sampling import Sampling
from ..._linalg import Array
from ..sampling.summary import Summary
from .estimates import Estimate
from .modes import Result


def from_the_tap(summary: Summary) -> tuple[Summary, Sampling]:
    """Return what there is to search of a single run at even steps."""
    values = summary.values[summary.tap :]
    jumps = summary.jumps[summary.jumps > summary.tap] - summary.tap
    return replace(summary, values=values, jumps=jumps), Sampling(len(values))


def with_the_silence(result: Result, summary: Summary) -> Result:
    """Return a result of those rows for all, with the tap as what drives the modes."""
    steps = np.arange(len(result.columns))
    return replace(
        result,
        modes=[_after_silence(mode, steps, summary.tap) for mode in result.modes],
        columns=np.vstack([summary.values[: summary.tap], result.columns]),
        start=None,
    )


def _after_silence(mode: Estimate, steps: Array, n_silent: int) -> Estimate:
    course = mode.trajectory
    if not mode.log:
        level = None if course is None else np.pad(course, (n_silent, 0), "edge")
        return replace(mode, trajectory=level)
    if course is None:
        course = np.exp(mode.log * steps - max(mode.log.real, 0) * steps[-1])
    return replace(mode, trajectory=np.pad(course, (n_silent, 0)), shape=None)
