"""Run the steps of AutoSparseDMD, from a record to its modes and their filter."""

from dataclasses import dataclass

import numpy as np

from .._input.training_set import TrainingSet
from .._linalg import Array
from .._model.modes import FittedModes
from .._runtime import threads_for
from .assemble import assemble, fitted_modes
from .filter.learning import learn_filter, needs_smoothing, with_smoothed_trajectories
from .filter.learnt import Filter
from .modes.kinds import SearchSettings
from .modes.summary import are_mostly_short, summarise
from .plant.drive import Drive
from .report.checks import Report
from .report.excitation import warn_of_poor_experiment
from .screen.faults import warn_of_faults
from .screen.readings import check_record_size, screen
from .select.attempts import Task
from .select.selection import select_modes


@dataclass(frozen=True)
class AutoFit:
    """All that a fit has found."""

    model: FittedModes
    filter: Filter
    drive: Drive
    #: Whether the amplitudes are root mean squares, since noise keeps modes ringing.
    rings: bool
    #: The rows in which some value was left out.
    outlier_rows: Array
    #: See `clip_limits`.
    limits: Array | None


def fit_automatically(
    training: TrainingSet,
    settings: SearchSettings,
    *,
    robust: bool,
    delays: Array | None,
) -> AutoFit:
    """Screen a record, select and assemble its modes, learn its filter, and report."""
    record = training.record
    sampling = training.sampling
    check_record_size(sampling, record.n_features)

    # Short runs cannot have gaps, so no value can be left out of them.
    mends = robust and not are_mostly_short(sampling.lengths)
    has_inputs = training.inputs is not None
    summary, suspected = screen(
        summarise(record), sampling, robust=mends, has_inputs=has_inputs
    )
    task = Task(training, settings, delays, summary)
    faults, fields, limits, _ = select_modes(task, suspected, robust=mends)
    summary, selection, drive = fields.summary, fields.selection, fields.drive
    with fields.threads():
        model = assemble(fields)
    with threads_for(0):
        if needs_smoothing(summary, model):
            selection = with_smoothed_trajectories(summary, selection, model)
            model = assemble(fields.of(selection))
        learnt, one_step_error = learn_filter(summary, selection, model, gated=robust)
        warn_of_faults(faults)
        if drive.design is not None:
            warn_of_poor_experiment(*drive.design)
        Report(summary, selection, model, settings, training.dt, one_step_error).run()

    rings = settings.forcing == "noise" or model.trajectory.rings
    return AutoFit(
        model=fitted_modes(model, drive, rings=rings, lazy=record.lazy),
        filter=learnt.in_kind(record.lazy),
        drive=drive,
        rings=rings,
        outlier_rows=np.unique(faults.left_out[:, 0]),
        limits=limits,
    )
