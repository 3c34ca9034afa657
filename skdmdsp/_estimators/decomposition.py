"""The part of a fit that comes before γ: from the user's X to the paper's problem."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from .._choice.noise_floor import decompose_above_noise
from .._dmd.reduction import Compression, reduce
from .._input.record import Record, Snapshots
from .._input.validation import as_record
from .._runtime import threads_for
from .._sparse.problem import Problem
from .attributes import DMDAttributes, input_attributes
from .diagnostics import warn_of_noise_modes
from .parameters import Settings


@dataclass(frozen=True)
class Decomposition:
    """All that a fit knows before it looks at γ."""

    record: Record
    compression: Compression
    problem: Problem
    #: The fitted attributes that do not depend on γ.
    attributes: DMDAttributes
    #: The rank of the data, if that caps the number of modes and delays would lift it.
    channel_limit: int | None

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which to work on the small matrices."""
        return threads_for(self.attributes["rank_"])


def decompose_input(X: Snapshots, settings: Settings) -> Decomposition:
    """Validate and reduce `X`, and pose its amplitude problem."""
    record = as_record(X, verbose=bool(settings.verbose))
    seen = input_attributes(X, record, settings.dt, settings.n_delays)
    reduction = reduce(record, settings.rank, settings.n_delays)
    with threads_for(len(reduction.singular_values)):
        guarded = decompose_above_noise(
            reduction, settings.rank, settings.exact, settings.debias
        )
    reduction, problem = guarded.reduction, guarded.problem
    warn_of_noise_modes(guarded.better_rank, settings)
    attributes: DMDAttributes = {
        **seen,
        "rank_": len(reduction.singular_values),
        "singular_values_": reduction.singular_values * reduction.scale,
    }
    limited = reduction.numerical_rank < reduction.shape[0]
    limit = reduction.numerical_rank if limited else None
    return Decomposition(record, reduction.compression, problem, attributes, limit)
