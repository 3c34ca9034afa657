"""Run the plain alternatives to the screening and to the search."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._findings import note
from ..._input.storage.blocks import BlockRecord
from ..._input.storage.record import Record
from ..._input.time.sampling import Sampling
from ..._linalg import Array
from ..._runtime import threads_for
from ..modes.fields import Fields
from ..modes.kinds import Mode, Selection
from ..modes.summary import are_mostly_short, is_small, summarise
from ..modes.trajectory import residual_of
from ..propose.cycle import cycle_modes
from ..propose.plain import FEWEST_FEATURES, FEWEST_ROWS, is_smooth, plain_modes
from ..screen.faults import Faults
from .attempts import Task, search_record
from .level import with_mean


def modelled(task: Task, record: Record, faults: Faults) -> Array | None:
    """Search another record of the same rows, and return the model at each row."""
    summary = replace(summarise(record), highest=task.summary.highest)
    seen = ~np.isnan(summary.values).all(axis=1)
    if are_mostly_short(np.add.reduceat(seen, task.training.sampling.edges[:-1])):
        return None  # Short runs cannot have gaps.
    training = replace(task.training, record=record)
    trial = replace(task, training=training, summary=summary)
    fields = search_record(trial, faults)
    return fields.trajectory.design[:] @ fields.whole.fields


def by_mean_cycle(task: Task, fields: Fields, period: int) -> Fields | None:
    """Return the harmonics of a period, if they leave far less than the search has."""
    if not task.is_plain:
        return None
    columns = task.summary.values
    known = fields.trajectory.without_random_parts()
    modes = cycle_modes(columns, residual_of(columns, known), period)
    if not modes:
        return None
    return _of_rival(task, fields, modes)


def by_plain_dmd(task: Task, fields: Fields, *, has_faults: bool) -> Fields | None:
    """Return the modes of plain DMD, if they forecast a smooth record far better."""
    summary = task.summary
    record = summary.record
    has_features = is_small(record.n_samples, record.n_features)
    width = record.n_features if has_features else summary.values.shape[1]
    if not task.is_plain or record.n_samples < FEWEST_ROWS or width < FEWEST_FEATURES:
        return None
    rows = record.rows() if has_features else summary.values
    rows = rows / np.abs(rows).max()
    with threads_for(0):
        known = fields.trajectory.without_random_parts()
        if not is_smooth(rows, residual_of(rows, known), has_faults=has_faults):
            return None
        modes = plain_modes(rows, partial(_continued, task), have_units=has_features)
    if not modes:
        return None
    note(
        "plain DMD",
        "X has next to no noise, and is no sum of a few exponentials. Plain DMD "
        "forecast its last rows far better than the search did, so the modes are its.",
    )
    return _of_rival(task, fields, modes)


def _continued(task: Task, rows: Array, n_steps: int) -> Array:
    """Search the first rows of a single run, and return the model's next ones."""
    record = BlockRecord(rows, task.summary.record.eps, verbose=False)
    training = replace(task.training, record=record, sampling=Sampling(len(rows)))
    trial = replace(task, training=training, summary=summarise(record))
    model = search_record(trial, Faults())
    dynamics = model.trajectory.dynamics
    last = dynamics.to_coefficients(model.trajectory.coordinates[len(rows) - 1 :])[0]
    return dynamics.evolve(last, np.arange(1, n_steps + 1)) @ model.whole.fields


def _of_rival(task: Task, fields: Fields, modes: list[Mode]) -> Fields:
    """Fit the fields of a rival's modes, to the record as it was given."""
    selection = Selection(modes, len(modes), task.summary.values)
    return with_mean(replace(fields, summary=task.summary, selection=selection))
