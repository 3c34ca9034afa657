"""Confirm the oscillations beside a driven one at uneven times.

Uneven times echo a peak at other frequencies. The search moves its rows to a grid,
which takes out most of each echo but not all, and which narrows the peak a little. So
each oscillation is put to the exact likelihood, which needs no grid, in the mix of
columns where it is largest.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._input.storage.blocks import BlockRecord
from ..._input.storage.regression import Regressors
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, norm, svd
from ..likelihood.exponentials import first_rows
from ..likelihood.rules import TRIES_PER_BIN
from ..modes.kinds import DrivenMode, Mode, SearchSettings, Selection
from ..modes.trajectory import trajectory_of
from ..noise.exact_likelihood import Process, UnevenSeries

#: The first guess of the white noise is at least this share of the series' deviation.
_FIRST_NOISE = 0.2


@dataclass(eq=False)
class _Part:
    """A mode, and its part of the columns: `states` @ `field`."""

    mode: Mode
    states: Array
    field: Array

    @property
    def rings(self) -> bool:
        log = self.mode.log
        return isinstance(self.mode, DrivenMode) and log.imag != 0 and log.real < 0

    def size_along(self, axis: Array) -> float:
        return norm(self.states @ (self.field @ axis)) / len(self.states) ** 0.5

    @property
    def main_axis(self) -> Array:
        return svd(np.linalg.qr(self.states, mode="r") @ self.field)[2][0]


def without_echoes(
    selection: Selection,
    sampling: Sampling,
    settings: SearchSettings,
    *,
    most_rows: int = 2**13,
    most_driven: int = 8,
    most_groups: int = 12,
) -> Selection:
    """Drop the echoes of driven modes in one real run, and refit the driven modes.

    Other Parameters
    ----------------
    most_rows
        The test is made on records of at most this many rows, which bounds its time.
    most_driven
        It is made on at most this many driven modes.
    most_groups
        It is made on at most this many groups of any kind.
    """
    columns = selection.columns
    n_driven = sum(
        isinstance(mode, DrivenMode) and mode.log.imag != 0 for mode in selection.modes
    )
    is_testable = (
        0 < n_driven <= most_driven
        and len(selection.modes) <= most_groups
        and sampling.uneven is not None
        and sampling.starts is None
        and sampling.n_samples <= most_rows
        and np.isrealobj(columns)
        # The test must know every strong mode, also those that are not reported.
        and len(selection.modes) == selection.n_supported
    )
    if not is_testable:
        return selection
    seen = np.flatnonzero(~np.isnan(columns).any(axis=1))
    parts = _parts(selection, sampling, seen)
    # The mix of columns was chosen too, which gains about 1 for each further column.
    n_tries = TRIES_PER_BIN * len(seen) / 2
    threshold = np.log(n_tries / settings.false_alarm) + columns.shape[1] - 1
    oscillations = [part for part in parts if part.mode.log.imag]
    oscillations.sort(key=lambda part: -part.size_along(part.main_axis))
    could_be_echo = False
    for part in oscillations:
        if could_be_echo or part.rings:
            others = [other for other in parts if other is not part]
            mode, gain = _tested(part, others, sampling.steps()[seen], columns[seen])
            part.mode = mode
            if could_be_echo and gain < threshold:
                parts = others
        could_be_echo |= part.rings
    return selection.revised([part.mode for part in parts])


def _parts(selection: Selection, sampling: Sampling, seen: Array) -> list[_Part]:
    no_inputs = np.zeros((sampling.n_samples, 0))
    trajectory = trajectory_of(selection.modes, selection.columns, sampling, no_inputs)
    states = trajectory.coordinates[:][seen]
    fields = BlockRecord(selection.columns[seen]).regress(Regressors.of(states)).fields
    cuts = first_rows(selection.modes)[1:]
    return list(
        map(
            _Part,
            selection.modes,
            np.split(states, cuts, axis=1),
            np.split(fields, cuts),
        )
    )


def _tested(
    part: _Part, others: list[_Part], times: Array, columns: Array
) -> tuple[Mode, float]:
    """Return a mode as it is refitted, and what it gains beside the others."""
    axis = part.main_axis
    values = columns @ axis
    known = [other.states for other in others if not other.rings]
    series = UnevenSeries(times, values, np.column_stack([np.ones(len(times)), *known]))
    driven = [other for other in [*others, part] if other.rings]
    sizes = np.array([other.size_along(axis) for other in driven])
    rest = values - sum(one.states @ (one.field @ axis) for one in [*others, part])
    noise = max(float(rest.std()), _FIRST_NOISE * norm(sizes), TINY)
    process = Process.of([other.mode.log for other in driven], sizes / noise + 0.1)

    if not part.rings:
        process, without = series.likeliest(process)
        with_mode = replace(series, regressors=np.c_[series.regressors, part.states])
        return part.mode, without - with_mode.misfit(process)
    process, misfit = series.likeliest(process, last_moves=True)
    without = series.likeliest(replace(process, modes=process.modes[:-1]))[1]
    exact = series.errors_of_last(process)
    # The curvature alone makes a rate that came out low look too certain.
    error = complex(
        max(exact.real, part.mode.error.real), max(exact.imag, part.mode.error.imag)
    )
    return replace(part.mode, log=process.logs[-1], error=error), without - misfit
