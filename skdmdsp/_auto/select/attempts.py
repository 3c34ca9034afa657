"""One search of a record, in spite of some faults."""

from dataclasses import dataclass, replace

from ..._input.storage.gaps import GappyRecord
from ..._input.training_set import TrainingSet
from ..._linalg import Array
from ..._runtime import counter, threads_for
from ..modes.fields import Fields
from ..modes.kinds import SearchSettings, Start
from ..modes.summary import Summary, summarise
from ..plant.drive import Drive
from ..screen.faults import Faults
from .echoes import without_echoes
from .forced import find_modes_with_inputs
from .level import with_mean
from .search import find_modes
from .slow_features import without_false_aliases
from .tapped import from_the_tap, with_the_silence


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


def search_record(task: Task, faults: Faults, start: Start | None = None) -> Fields:
    """Return the modes that the likelihood finds, and that pass its tests."""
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
    drive = Drive.none(record.n_samples)
    with threads_for(0), counter(record.verbose, "Search", "modes") as report:
        if inputs is not None:
            selection, drive = find_modes_with_inputs(
                summary, sampling, settings, report, inputs, task.delays
            )
        elif summary.tap:
            selection = find_modes(*from_the_tap(summary), settings, report)
            selection = with_the_silence(selection, summary)
        else:
            selection = find_modes(summary, sampling, settings, report, start)
            selection = without_echoes(selection, sampling, settings)
            selection = without_false_aliases(selection, summary, sampling, settings)
    return with_mean(Fields(summary, sampling, selection, drive))
