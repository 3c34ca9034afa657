"""Decide which modes a record has. No step outside this folder adds or drops one."""

from functools import partial

from ..._runtime import threads_for
from ..screen.faults import Faults
from ..screen.verdict import Verdict, judge
from .attempts import Task, search_record
from .budget import within_budget
from .coherent import with_coherent_modes
from .rivals import by_mean_cycle, by_plain_dmd, modelled
from .rounding import above_rounding


def select_modes(task: Task, suspected: Faults, *, robust: bool) -> Verdict:
    """Return the final modes, beside the faults that were left out to find them."""
    search = partial(search_record, task)
    if robust:
        verdict = judge(
            task.training.record, suspected, search, partial(modelled, task)
        )
    else:
        verdict = Verdict(suspected, search(suspected, None))
    faults, fields, limits, period = verdict
    if period:
        fields = by_mean_cycle(task, fields, period) or fields
    # Outliers that only the residual shows may be the misses of the search.
    if not (suspected or len(faults.jump_rows)) and (
        plain := by_plain_dmd(task, fields, has_faults=bool(faults))
    ):
        faults, fields = Faults(), plain
    with threads_for(0):
        fields = fields.of(with_coherent_modes(fields, task.settings))
    fields = fields.of(above_rounding(fields))
    fields = fields.of(within_budget(fields, task.settings.n_modes))
    return Verdict(faults, fields, limits)
