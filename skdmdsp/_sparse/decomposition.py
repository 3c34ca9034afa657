"""The part of a fit that comes before γ: from the record to the paper's problem."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from .._dmd.compression import Compression
from .._dmd.reduction import reduce
from .._input.record import Record
from .._input.sampling import Sampling
from .._input.training_set import TrainingSet
from .._linalg import Array
from .._runtime import threads_for
from .diagnosis.fills import warn_of_fill_values
from .diagnosis.targets import warn_of_noise_modes
from .diagnosis.units import check_of_units
from .noise_floor import decompose_above_noise
from .settings import Settings
from .solver.problem import Problem


@dataclass(frozen=True)
class Decomposition:
    """All that a fit knows before it looks at γ."""

    record: Record
    compression: Compression
    problem: Problem
    #: The singular values that were kept, in the units of the record.
    singular_values: Array
    #: The rank of the data, if that caps the number of modes and delays would lift it.
    channel_limit: int | None

    @property
    def rank(self) -> int:
        """Return the number of DMD modes."""
        return len(self.singular_values)

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which to work on the small matrices."""
        return threads_for(self.rank)


def decompose_training_set(training: TrainingSet, settings: Settings) -> Decomposition:
    """Reduce the record, and pose its amplitude problem."""
    record = training.record
    check_refinement(settings, training.sampling, training.inputs is not None)
    warn_of_fill_values(record)
    check_units = check_of_units(training)
    reduction = reduce(
        record, settings.rank, settings.n_delays, training.sampling, training.inputs
    )
    check_units()
    with threads_for(len(reduction.singular_values)):
        guarded = decompose_above_noise(
            reduction, settings.rank, settings.exact, settings.debias
        )
    warn_of_noise_modes(guarded.better_rank, settings)
    reduction = guarded.reduction
    limited = reduction.numerical_rank < reduction.shape[0]
    return Decomposition(
        record=record,
        compression=reduction.compression,
        problem=guarded.problem,
        singular_values=reduction.singular_values * reduction.scale,
        channel_limit=reduction.numerical_rank if limited else None,
    )


def check_refinement(settings: Settings, sampling: Sampling, has_inputs: bool) -> None:
    """Refuse to refine a model of several runs, or with inputs."""
    if settings.refine is not None and has_inputs:
        raise ValueError(
            f"refine={settings.refine!r} cannot be combined with inputs. Leave "
            "refine=None, or use AutoSparseDMD, which fits the eigenvalues to the "
            "simulated response."
        )
    if settings.refine is not None and len(sampling.lengths) > 1:
        raise ValueError(
            f"refine={settings.refine!r} cannot be combined with several runs. Leave "
            "refine=None, or use AutoSparseDMD, which fits the eigenvalues to all runs."
        )
