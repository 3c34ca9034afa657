"""Decide which values are faults. This is the one place where that is done.

The `readings` accuse some values, and the `residual` of a fit without those may accuse
more. Then the `trial` sets the accusation against believing every value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._input.storage.laziness import computed
from ..._input.storage.record import Record
from ..._linalg import Array
from ..._runtime import threads_for
from ..modes.fields import Fields
from ..modes.kinds import Start
from .faults import Faults, clip_limits
from .residual import residual_faults
from .trial import Modeller, period_if_real

#: Faults that raise a feature's scatter by this factor may hide milder ones.
_GROSS = 1.5

#: Searches the record in spite of some faults, from what an earlier search found.
Search = Callable[[Faults, Start | None], Fields]


class Verdict(NamedTuple):
    """The faults of a record, and the modes that were found in spite of them."""

    faults: Faults
    fields: Fields
    #: See `clip_limits`.
    limits: Array | None = None
    #: The rows after which accused values recur, if they proved to be the signal.
    period: int | None = None


def judge(
    record: Record,
    suspected: Faults,
    search: Search,
    model: Modeller,
    *,
    n_passes: int = 3,
) -> Verdict:
    """Search the record, and again up to `n_passes` times as more faults show."""
    faults = suspected
    fields = search(faults, None)
    for _ in range(n_passes):
        with threads_for(0):
            more = faults + residual_faults(fields)
        if more.same_as(faults):
            break
        # A jump that was missed has left modes that are no help to start from.
        same_jumps = np.array_equal(more.jump_rows, faults.jump_rows)
        better = search(more, fields.selection.start if same_jumps else None)
        before, after = computed(fields.whole.scatter, better.whole.scatter)
        faults, fields = more, better
        if not np.any(before > _GROSS * after):
            break
    if not faults:
        return Verdict(faults, fields)
    limits = clip_limits(record, faults)
    scatter = fields.whole.scatter
    if period := period_if_real(
        record, faults, limits, scatter, fields.sampling, model
    ):
        return Verdict(Faults(), search(Faults(), None), limits, period)
    return Verdict(faults, fields, limits)
