"""Search a record in spite of its faults, and again if the residual shows more."""

from dataclasses import dataclass, replace

import numpy as np

from .._input.storage.gaps import GappyRecord
from .._input.storage.laziness import computed
from .._input.training_set import TrainingSet
from .._linalg import Array
from .._runtime import counter, threads_for
from .assembly.fields import Assembled, assemble
from .audit.echoes import without_echoes
from .audit.residual_faults import residual_faults
from .inputs.drive import Drive
from .inputs.modes import Forced, find_modes_with_inputs
from .sampling.summary import Summary, summarise
from .screening.faults import Faults
from .search.modes import Result, SearchSettings, find_modes
from .search.rounds import Start
from .search.slow_features import without_false_aliases
from .search.tapped import from_the_tap, with_the_silence

#: Faults that raise a feature's scatter by this factor may hide milder ones.
_GROSS = 1.5
#: The residual is examined at most this many times, since each time costs a search.
_N_PASSES = 3


@dataclass(frozen=True)
class Attempt:
    """The columns that were searched, what was found there, and its fields."""

    faults: Faults
    summary: Summary
    result: Result
    model: Assembled
    drive: Drive
    #: What was found of the inputs, if there are any.
    forced: Forced | None


@dataclass(frozen=True)
class Task:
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


def search(task: Task, faults: Faults, start: Start | None = None) -> Attempt:
    """Find the eigenvalues in spite of these faults, and fit their fields."""
    record = task.training.record
    sampling = task.training.sampling
    settings = task.settings
    inputs = task.training.inputs
    summary = task.summary
    if len(faults.left_out):
        fresh = summarise(GappyRecord.of(record).without(faults.left_out))
        summary = replace(
            fresh, highest=summary.highest, rounding=summary.rounding, tap=summary.tap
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
            result = without_false_aliases(result, summary, sampling, settings)
    with threads_for(record.n_features if summary.features is None else 0):
        model = assemble(summary, sampling, result, settings.n_modes, drive)
    return Attempt(faults, summary, result, model, drive, forced)


def mended(task: Task, attempt: Attempt) -> Attempt:
    """Search again while the residual shows faults that the screening missed."""
    for _ in range(_N_PASSES):
        with threads_for(0):
            faults = attempt.faults + residual_faults(attempt.summary, attempt.model)
        if faults.same_as(attempt.faults):
            break
        before = attempt.model.regression.scatter
        # A jump that was missed has left modes that are no help to start from.
        same_jumps = np.array_equal(faults.jump_rows, attempt.faults.jump_rows)
        attempt = search(task, faults, attempt.result.start if same_jumps else None)
        before, after = computed(before, attempt.model.regression.scatter)
        if not np.any(before > _GROSS * after):
            break
    return attempt
