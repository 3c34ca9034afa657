"""Run the steps of AutoSparseDMD, from a record to its modes and their filter."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._input.training_set import TrainingSet
from .._linalg import Array
from .._model.modes import FittedModes
from .._runtime import threads_for
from .assembly.fields import Assembled, assemble, fitted_modes
from .attempts import Task, mended, search
from .audit.coherent import with_coherent_modes
from .audit.report import Audit
from .forecast.filter import Filter
from .forecast.learning import (
    learn_filter,
    needs_smoothing,
    with_smoothed_trajectories,
)
from .inputs.drive import Drive
from .inputs.excitation import warn_of_poor_experiment
from .rivals import by_mean_cycle, by_plain_dmd, modelled
from .sampling.summary import summarise
from .screening.faults import Faults, warn_of_faults
from .screening.limits import clip_limits
from .screening.screen import screen
from .screening.size import check_record_size
from .screening.trial import period_if_real
from .search.modes import Result, SearchSettings, are_mostly_short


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
    """Screen a record, search it, learn its filter, and audit the result."""
    record = training.record
    sampling = training.sampling
    check_record_size(sampling, record.n_features)

    # Short runs cannot have gaps, so no value can be left out of them.
    mends = robust and not are_mostly_short(sampling.lengths)
    summary = summarise(record)
    columns, features = summary.features_or_columns()
    screening = screen(
        columns,
        features,
        sampling,
        robust=mends,
        has_inputs=training.inputs is not None,
    )
    task = Task(training, settings, delays, summary.screened(screening, features))
    attempt = search(task, screening.faults)
    if mends:
        attempt = mended(task, attempt)
    limits = clip_limits(record, attempt.faults)
    fit = partial(modelled, task)
    scatter = attempt.model.regression.scatter
    if period := period_if_real(record, attempt.faults, limits, scatter, sampling, fit):
        attempt = search(task, Faults())
        attempt = by_mean_cycle(task, attempt, period) or attempt
    # Outliers that only the residual shows may be the misses of the search.
    if not (screening.faults or len(attempt.faults.jump_rows)):
        attempt = by_plain_dmd(task, attempt) or attempt
    warn_of_faults(attempt.faults)
    if attempt.forced is not None:
        warn_of_poor_experiment(*attempt.forced.design)

    summary = attempt.summary
    result = attempt.result
    model = attempt.model
    with threads_for(0):
        richer = with_coherent_modes(summary, result, model, settings)
        if richer is not result:
            result = richer
            model = assemble(summary, sampling, result, settings.n_modes, attempt.drive)
        if needs_smoothing(summary, model):
            result = with_smoothed_trajectories(summary, result, model)
            model = assemble(summary, sampling, result, settings.n_modes, attempt.drive)
        learnt, one_step_error = learn_filter(summary, result, model, gated=robust)
        if one_step_error > 1 and _leaves_more_than_the_search(result, model):
            result = replace(result, coloured=True)
            learnt, one_step_error = learn_filter(summary, result, model, gated=robust)
        Audit(summary, result, model, settings, training.dt, one_step_error).run()

    rings = settings.forcing == "noise" or model.trajectory.rings
    return AutoFit(
        model=fitted_modes(model, attempt.drive, rings=rings, lazy=record.lazy),
        filter=learnt.in_kind(record.lazy),
        drive=attempt.drive,
        rings=rings,
        outlier_rows=np.unique(attempt.faults.left_out[:, 0]),
        limits=limits,
    )


def _leaves_more_than_the_search(result: Result, model: Assembled) -> bool:
    """Tell whether a residual may have a memory that the search has not seen.

    The search gives each run its own shapes, and the model makes the runs share them.
    """
    has_runs = model.trajectory.sampling.starts is not None
    has_all_modes = sum(mode.size for mode in result.modes) == model.n_modes
    has_all_modes &= len(result.modes) == result.n_supported
    return has_runs and has_all_modes and not result.coloured
