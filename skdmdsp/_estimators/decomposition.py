"""The part of a fit that comes before γ: from the user's X to the paper's problem."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._choice.noise_floor import decompose_above_noise
from .._dmd.compression import Compression
from .._dmd.reduction import reduce
from .._input.record import Record, Snapshots
from .._input.sampling import Sampling, read_sampling
from .._input.validation import as_record
from .._input.weights import read_weights
from .._runtime import threads_for
from .._sparse.problem import Problem
from .attributes import input_attributes
from .diagnostics import warn_of_noise_modes
from .parameters import Settings
from .stored import Plain


@dataclass(frozen=True)
class Decomposition:
    """All that a fit knows before it looks at γ."""

    record: Record
    compression: Compression
    problem: Problem
    #: The fitted attributes that do not depend on γ.
    attributes: Plain
    #: The rank of the data, if that caps the number of modes and delays would lift it.
    channel_limit: int | None

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which to work on the small matrices."""
        return threads_for(self.attributes["rank_"])


def decompose_input(
    X: Snapshots, runs: ArrayLike | None, inputs: ArrayLike | None, settings: Settings
) -> Decomposition:
    """Validate and reduce `X`, and pose its amplitude problem."""
    record = as_record(X, verbose=bool(settings.verbose))
    scales = read_weights(settings.feature_weight, X, record.field_shape)
    labels, sampling = read_sampling(X, record.n_samples, runs)
    check_refinement(settings, sampling, inputs is not None)
    seen = input_attributes(
        X, record, labels, sampling, scales, settings.dt, inputs, settings.n_delays
    )
    record = record.with_scales(scales)
    values = None if seen["_inputs"] is None else seen["_inputs"]["values"]
    reduction = reduce(record, settings.rank, settings.n_delays, sampling, values)
    with threads_for(len(reduction.singular_values)):
        guarded = decompose_above_noise(
            reduction, settings.rank, settings.exact, settings.debias
        )
    reduction, problem = guarded.reduction, guarded.problem
    warn_of_noise_modes(guarded.better_rank, settings)
    attributes: Plain = {
        **seen,
        "rank_": len(reduction.singular_values),
        "singular_values_": reduction.singular_values * reduction.scale,
    }
    limited = reduction.numerical_rank < reduction.shape[0]
    limit = reduction.numerical_rank if limited else None
    return Decomposition(record, reduction.compression, problem, attributes, limit)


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
