"""A record that is silent until a tap, whose modes are those of the rows from there."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._input.time.sampling import Sampling
from ..._linalg import Array
from ..modes.kinds import DrivenMode, Mode, Selection
from ..modes.summary import Summary


def from_the_tap(summary: Summary) -> tuple[Summary, Sampling]:
    """Return what there is to search of a single run at even steps."""
    values = summary.values[summary.tap :]
    jumps = summary.jumps[summary.jumps > summary.tap] - summary.tap
    return replace(summary, values=values, jumps=jumps), Sampling(len(values))


def with_the_silence(selection: Selection, summary: Summary) -> Selection:
    """Return a result of those rows for all, with the tap as what drives the modes."""
    steps = np.arange(len(selection.columns))
    return replace(
        selection,
        modes=[_after_silence(mode, steps, summary.tap) for mode in selection.modes],
        columns=np.vstack([summary.values[: summary.tap], selection.columns]),
        start=None,
    )


def _after_silence(mode: Mode, steps: Array, n_silent: int) -> Mode:
    if isinstance(mode, DrivenMode):
        padding: Any = "constant" if mode.log else "edge"
        return replace(mode, course=np.pad(mode.course, (n_silent, 0), padding))
    if not mode.log:
        return mode
    course = np.exp(mode.log * steps - max(mode.log.real, 0) * steps[-1])
    course = np.pad(course, (n_silent, 0))
    return DrivenMode(log=mode.log, size=mode.size, error=mode.error, course=course)
