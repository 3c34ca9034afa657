"""Run the plain alternatives to the screening and to the search."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._findings import note
from .._input.storage.blocks import BlockRecord
from .._input.storage.record import Record
from .._input.time.sampling import Sampling
from .._linalg import Array
from .._runtime import threads_for
from .assembly.fields import assemble
from .attempts import Attempt, Task, search
from .audit.residual_faults import residual_of
from .sampling.summary import is_small, summarise
from .screening.faults import Faults
from .search.cycle import cycle_modes
from .search.modes import Result, are_mostly_short
from .search.plain import FEWEST_FEATURES, FEWEST_ROWS, is_smooth, plain_modes


def modelled(task: Task, record: Record, faults: Faults) -> Array | None:
    """Search another record of the same rows, and return the model at each row."""
    summary = replace(summarise(record), highest=task.summary.highest)
    seen = ~np.isnan(summary.values).all(axis=1)
    if are_mostly_short(np.add.reduceat(seen, task.training.sampling.edges[:-1])):
        return None  # Short runs cannot have gaps.
    training = replace(task.training, record=record)
    trial = replace(task, training=training, summary=summary)
    model = search(trial, faults).model
    design = model.trajectory.design
    return design[: len(design)] @ model.regression.fields


def by_mean_cycle(task: Task, attempt: Attempt, period: int) -> Attempt | None:
    """Return the harmonics of a period, if they leave far less than the search has."""
    if not task.is_plain:
        return None
    columns = task.summary.values
    known = attempt.model.trajectory.without_random_parts()
    modes = cycle_modes(columns, residual_of(columns, known), period)
    if not modes:
        return None
    return _of_result(task, attempt, Result(modes, len(modes), columns))


def by_plain_dmd(task: Task, attempt: Attempt) -> Attempt | None:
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
        known = attempt.model.trajectory.without_random_parts()
        if not is_smooth(rows, residual_of(rows, known)):
            return None
        modes = plain_modes(rows, partial(_continued, task), have_units=has_features)
    if not modes:
        return None
    note(
        "plain DMD",
        "X has next to no noise, and is no sum of a few exponentials. Plain DMD "
        "forecast its last rows far better than the search did, so the modes are its.",
    )
    return _of_result(
        task, attempt, Result(modes, len(modes), summary.values, is_map=True)
    )


def _continued(task: Task, rows: Array, n_steps: int) -> Array:
    """Search the first rows of a single run, and return the model's next ones."""
    record = BlockRecord(rows, task.summary.record.eps, verbose=False)
    training = replace(task.training, record=record, sampling=Sampling(len(rows)))
    trial = replace(task, training=training, summary=summarise(record))
    model = search(trial, Faults()).model
    dynamics = model.trajectory.dynamics
    last = dynamics.to_coefficients(model.trajectory.coordinates[len(rows) - 1 :])[0]
    return dynamics.evolve(last, np.arange(1, n_steps + 1)) @ model.regression.fields


def _of_result(task: Task, attempt: Attempt, result: Result) -> Attempt:
    """Fit the fields of a rival's modes, to the record as it was given."""
    model = assemble(task.summary, task.training.sampling, result, None, attempt.drive)
    return Attempt(Faults(), task.summary, result, model, attempt.drive, None)
