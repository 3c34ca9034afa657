"""Run the steps of AutoSparseDMD, from a record to its modes and their filter."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._findings import note
from .._input.blocks import BlockRecord
from .._input.gaps import GappyRecord
from .._input.laziness import computed
from .._input.record import Record
from .._input.sampling import Sampling
from .._input.training_set import TrainingSet
from .._linalg import Array
from .._model.modes import FittedModes
from .._runtime import counter, threads_for
from .assembly.fields import Assembled, assemble, fitted_modes
from .audit.coherent import with_coherent_modes
from .audit.echoes import without_echoes
from .audit.report import Audit
from .audit.residual_faults import residual_faults, residual_of
from .forecast.filter import Filter
from .forecast.learning import (
    learn_filter,
    needs_smoothing,
    with_smoothed_trajectories,
)
from .inputs.drive import Drive
from .inputs.excitation import warn_of_poor_experiment
from .inputs.modes import Forced, find_modes_with_inputs
from .sampling.summary import Summary, is_small, summarise
from .screening.faults import Faults, warn_of_faults
from .screening.limits import clip_limits
from .screening.screen import screen
from .screening.size import check_record_size
from .screening.trial import period_if_real
from .search.cycle import cycle_modes
from .search.modes import Result, SearchSettings, are_mostly_short, find_modes
from .search.plain import is_smooth, plain_modes
from .search.rounds import Start
from .search.tapped import from_the_tap, with_the_silence

#: Faults that raise a feature's scatter by this factor may hide milder ones.
_GROSS = 1.5
#: The residual is examined at most this many times, since each time costs a search.
_N_PASSES = 3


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


@dataclass(frozen=True)
class _Attempt:
    """The columns that were searched, what was found there, and its fields."""

    faults: Faults
    summary: Summary
    result: Result
    model: Assembled
    drive: Drive
    #: What was found of the inputs, if there are any.
    forced: Forced | None


@dataclass(frozen=True)
class _Task:
    """What stays the same from one attempt to the next."""

    training: TrainingSet
    settings: SearchSettings
    #: The dead time of each input, if the user has given them.
    delays: Array | None
    #: The summary of the record as it was given.
    summary: Summary

    @property
    def is_plain(self) -> bool:
        """Tell whether this is one whole run at even steps, with nothing prescribed."""
        sampling = self.training.sampling
        is_even = sampling.starts is None and sampling.uneven is None
        is_whole = not (
            isinstance(self.summary.record, GappyRecord) or self.summary.tap
        )
        is_free = self.settings.is_free and self.training.inputs is None
        return is_even and is_whole and is_free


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
    task = _Task(training, settings, delays, summary.screened(screening, features))
    attempt = _search(task, screening.faults)
    if mends:
        attempt = _mended(task, attempt)
    limits = clip_limits(record, attempt.faults)
    fit = partial(_modelled, task)
    scatter = attempt.model.regression.scatter
    if period := period_if_real(record, attempt.faults, limits, scatter, sampling, fit):
        attempt = _search(task, Faults())
        attempt = _by_mean_cycle(task, attempt, period) or attempt
    attempt = _by_plain_dmd(task, attempt) or attempt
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


def _search(task: _Task, faults: Faults, start: Start | None = None) -> _Attempt:
    """Find the eigenvalues in spite of these faults, and fit their fields."""
    record = task.training.record
    sampling = task.training.sampling
    settings = task.settings
    inputs = task.training.inputs
    summary = task.summary
    if len(faults.left_out):
        mended = summarise(GappyRecord.of(record).without(faults.left_out))
        summary = replace(
            mended, highest=summary.highest, rounding=summary.rounding, tap=summary.tap
        )
    summary = replace(summary, jumps=faults.jump_rows)
    forced = None
    drive = Drive.none(record.n_samples)
    with threads_for(0), counter(record.verbose, "Search", "modes") as report:
        if inputs is not None:
            forced = find_modes_with_inputs(
                summary, sampling, settings, report, inputs, task.delays
            )
            result = forced.result
            drive = forced.drive
        elif summary.tap:
            part, own = from_the_tap(summary)
            result = find_modes(part, own, settings, report)
            result = with_the_silence(without_echoes(result, own, settings), summary)
        else:
            result = find_modes(summary, sampling, settings, report, start)
            result = without_echoes(result, sampling, settings)
    with threads_for(record.n_features if summary.features is None else 0):
        model = assemble(summary, sampling, result, settings.n_modes, drive)
    return _Attempt(faults, summary, result, model, drive, forced)


def _modelled(task: _Task, record: Record, faults: Faults) -> Array:
    """Search another record of the same rows, and return the model at each row."""
    summary = replace(summarise(record), highest=task.summary.highest)
    training = replace(task.training, record=record)
    trial = replace(task, training=training, summary=summary)
    model = _search(trial, faults).model
    design = model.trajectory.design
    return design[: len(design)] @ model.regression.fields


def _continued(task: _Task, rows: Array, n_steps: int) -> Array:
    """Search the first rows of a single run, and return the model's next ones."""
    record = BlockRecord(rows, task.summary.record.eps, verbose=False)
    training = replace(task.training, record=record, sampling=Sampling(len(rows)))
    trial = replace(task, training=training, summary=summarise(record))
    model = _search(trial, Faults()).model
    dynamics = model.trajectory.dynamics
    last = dynamics.to_coefficients(model.trajectory.coordinates[len(rows) - 1 :])[0]
    return dynamics.evolve(last, np.arange(1, n_steps + 1)) @ model.regression.fields


def _by_mean_cycle(task: _Task, attempt: _Attempt, period: int) -> _Attempt | None:
    """Return the harmonics of a period, if they leave far less than the search has."""
    if not task.is_plain:
        return None
    columns = task.summary.values
    known = attempt.model.trajectory.without_random_parts()
    modes = cycle_modes(columns, residual_of(columns, known), period)
    return (
        _of_result(task, attempt, Result(modes, len(modes), columns)) if modes else None
    )


def _of_result(task: _Task, attempt: _Attempt, result: Result) -> _Attempt:
    """Fit the fields of a rival's modes, to the record as it was given."""
    model = assemble(task.summary, task.training.sampling, result, None, attempt.drive)
    return _Attempt(Faults(), task.summary, result, model, attempt.drive, None)


def _by_plain_dmd(task: _Task, attempt: _Attempt) -> _Attempt | None:
    """Return the modes of plain DMD, if they forecast a smooth record far better."""
    summary = task.summary
    record = summary.record
    if attempt.faults or not task.is_plain:
        return None
    has_features = is_small(record.n_samples, record.n_features)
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


def _mended(task: _Task, attempt: _Attempt) -> _Attempt:
    """Search again while the residual shows faults that the screening missed."""
    for _ in range(_N_PASSES):
        with threads_for(0):
            faults = attempt.faults + residual_faults(attempt.summary, attempt.model)
        if faults.same_as(attempt.faults):
            break
        before = attempt.model.regression.scatter
        # A jump that was missed has left modes that are no help to start from.
        same_jumps = np.array_equal(faults.jump_rows, attempt.faults.jump_rows)
        attempt = _search(task, faults, attempt.result.start if same_jumps else None)
        before, after = computed(before, attempt.model.regression.scatter)
        if not np.any(before > _GROSS * after):
            break
    return attempt
