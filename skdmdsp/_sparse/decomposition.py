"""The part of a fit that comes before γ: from the record to the problem to solve."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from .._dmd.compression import Compression
from .._dmd.reduction import Reduction, reduce
from .._findings import Finding, collected_findings, listed, note, warn
from .._input.storage.record import Record
from .._input.time.sampling import Sampling
from .._input.training_set import TrainingSet
from .._linalg import Array
from .._runtime import threads_for
from .contenders import Contender
from .diagnosis.poor_fits import cause_of_poor_fit, warn_if_poor
from .diagnosis.readings import fill_value_check, warn_of_last_row, warn_of_single_fills
from .diagnosis.targets import warn_of_lower_rank
from .refinement.choice import Choice
from .rivals import choose_problem
from .settings import Settings
from .solver.problem import Problem
from .units import balancer


@dataclass(frozen=True)
class Decomposition:
    """All that a fit knows before it looks at γ."""

    record: Record
    compression: Compression
    problem: Problem
    n_delays: int
    #: The singular values that were kept, in the units of the record.
    singular_values: Array
    #: What was chosen for the user, and why the modes may fit poorly.
    notes: list[Finding]
    cause: str | None = None
    #: The least loss of 0, 1, … modes of single rows, if their rank may still be cut,
    #: and what gives the reduction that would be cut.
    least_losses: Array | None = None
    plain: Callable[[], Reduction] | None = None

    @property
    def rank(self) -> int:
        """Return the number of DMD modes."""
        return len(self.singular_values)

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which to work on the small matrices."""
        return threads_for(self.rank)

    def report(self, choice: Choice) -> None:
        """Add the notes to `findings_`, and warn if these modes fit poorly."""
        for one in self.notes:
            note(one["kind"], one["message"], rows=one["rows"])
        warn_if_poor(self.problem, choice, self.cause)


def decompose_training_set(
    training: TrainingSet, settings: Settings
) -> tuple[TrainingSet, Decomposition]:
    """Reduce the record, and choose its amplitude problem.

    The training set comes back with any weights and breaks that the fit has added.
    """
    training = with_usable_breaks(training, settings)
    check_refinement(settings, training.sampling, training.inputs is not None)
    check_fill_values = fill_value_check(training.record)
    balanced = (lambda: training) if settings.is_the_paper else balancer(training)
    plain = plain_reduction(training, settings)
    check_fill_values()
    warn_of_single_fills(training.record)
    with collected_findings() as notes:
        weighted = balanced()
    if weighted is not training:
        plain = plain_reduction(weighted, settings)
    return decompose_reduction(weighted, plain, settings, notes)


def decompose_reduction(
    training: TrainingSet, plain: Reduction, settings: Settings, notes: list[Finding]
) -> tuple[TrainingSet, Decomposition]:
    """Choose the problem of a record that has been reduced, after these `notes`."""
    contender = choose_problem(plain, settings)
    warn_of_lower_rank(plain.rank, contender, settings)
    cause = None
    if not (contender.is_exact or warn_of_last_row(contender.rows)):
        cause = cause_of_poor_fit(contender, training.record, settings)
    starts = np.setdiff1d(contender.rows.sampling.edges, training.sampling.pieces.edges)
    may_be_cut = settings.rank is None and not len(starts)
    decomposition = Decomposition(
        record=training.record,
        compression=contender.rows,
        problem=contender.problem,
        n_delays=contender.variant.n_delays,
        singular_values=contender.reduction.singular_values * contender.reduction.scale,
        notes=notes + _notes(contender, plain, starts),
        cause=cause,
        least_losses=plain.least_losses if may_be_cut else None,
        plain=lambda: plain,
    )
    sampling = training.sampling.broken_at(starts)
    return replace(training, sampling=sampling), decomposition


def with_usable_breaks(training: TrainingSet, settings: Settings) -> TrainingSet:
    """Take the rows as evenly spaced if the settings allow no run for each stretch."""
    sampling = training.sampling
    if sampling.breaks is None:
        return training
    if settings.refine is not None:
        reason = f"refine={settings.refine!r} takes no runs"
    elif sampling.pieces.lengths.max() <= settings.least_delays:
        reason = f"no stretch is longer than n_delays={settings.n_delays}"
    else:
        return training
    warn(
        "uneven steps",
        f"The gaps of the time index are ignored, since {reason}. That distorts the "
        "modes. Leave that setting at its default, or use AutoSparseDMD.",
    )
    return replace(training, sampling=replace(sampling, uneven=None, breaks=None))


def plain_reduction(training: TrainingSet, settings: Settings) -> Reduction:
    """Return the reduction of the plainest problem that the settings allow."""
    return reduce(
        training.record,
        settings.rank,
        settings.least_delays,
        training.sampling,
        training.inputs,
        only_leading=settings.stays_in_the_rank,
    )


def _notes(contender: Contender, plain: Reduction, starts: Array) -> list[Finding]:
    """Say how the chosen problem differs from the `plain` one."""
    variant = contender.variant
    rank = contender.reduction.rank
    with collected_findings() as notes:
        if len(starts):
            note(
                "fresh start",
                f"The record starts afresh at row(s) {listed(starts)}, so each stretch "
                "has amplitudes of its own. Forecasts continue the last.",
                rows=starts,
            )
        if variant.has_constant:
            note(
                "constant",
                "A constant was added to the state, since the rows are centred or the "
                "modes would lose their mean.",
            )
        if variant.n_delays > plain.n_delays:
            note(
                "delays",
                f"The modes come from windows of {variant.n_delays} rows at rank "
                f"{rank}, which explain the record better than single rows do.",
            )
        elif rank < plain.rank:
            note(
                "rank cut",
                f"The rank was cut from {plain.rank} to {rank}, since "
                "the smaller singular values are noise or rounding.",
            )
    return notes


def check_refinement(settings: Settings, sampling: Sampling, has_inputs: bool) -> None:
    """Refuse to refine a model of several runs, or with inputs."""
    if settings.refine is not None and has_inputs:
        raise ValueError(
            f"refine={settings.refine!r} cannot be combined with inputs. Leave "
            "refine=None, or use AutoSparseDMD, which fits the eigenvalues to the "
            "simulated response."
        )
    if settings.refine is not None and len(sampling.pieces.lengths) > 1:
        raise ValueError(
            f"refine={settings.refine!r} cannot be combined with several runs, as a "
            "path also has where X starts afresh or its dates skip. Leave "
            "refine=None, or use AutoSparseDMD, which fits all runs."
        )
