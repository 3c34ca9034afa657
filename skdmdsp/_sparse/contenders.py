"""One problem on the reduced record, and what its automatic choice of modes shows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._dmd.compression import FEW_ROWS, Compression
from .._dmd.rank import Rank
from .._dmd.reduction import Reduction, reduce_compressed
from .._linalg import EXACT_LOSS, norm
from .._runtime import threads_for
from .residuals import has_line, residual
from .selection import FLOOR, Point, rough_choice
from .settings import Settings
from .solver.problem import Problem, decompose

#: A loss is far worse than another at this ratio.
FAR_WORSE = 2.5
#: Singular values within this factor of each other are level.
_LEVEL = 2.0
#: The signal ends with a step of this factor down to them.
_GAP = 1.25
#: A model that serves leaves at most this many times a floor of noise.
_NEAR_NOISE = 1.1
#: A line is sought in this many principal components.
_N_AXES = 32


class Variant(NamedTuple):
    """What tells one problem from another on the same rows."""

    n_delays: int
    rank: Rank
    has_constant: bool = False


@dataclass(frozen=True)
class Contender:
    """A problem, judged by the model that ``gamma="auto"`` would take from it."""

    variant: Variant
    reduction: Reduction
    problem: Problem

    @property
    def rows(self) -> Compression:
        """Return the reduced record, with its runs."""
        return self.reduction.compression

    @cached_property
    def best(self) -> Point:
        """Return the model that `gamma="auto"` would choose, roughly."""
        with threads_for(self.reduction.rank):
            return rough_choice(self.problem)

    @property
    def is_exact(self) -> bool:
        """Tell whether the modes fit to rounding, though too few to fit anything."""
        are_few = 2 * self.reduction.rank <= self.problem.objective.n_rows
        return are_few and self.problem.dense_loss < EXACT_LOSS

    @property
    def is_at_floor(self) -> bool:
        """Tell whether the loss is so low that the criterion asks for no less."""
        return self.best.loss <= FLOOR * self.problem.objective.fluctuation

    @property
    def is_poor(self) -> bool:
        """Tell whether the model misses half of what varies in time."""
        return is_poor(self.problem, self.best.loss)

    @property
    def loses_mean(self) -> bool:
        """Tell whether the model is worse than the mean of the rows."""
        return self.best.loss > 100 * self.problem.objective.fluctuation

    @cached_property
    def leaves_a_line(self) -> bool:
        """Tell whether the model misses an oscillation in the first rows."""
        rows = self.rows.head(FEW_ROWS)
        width = rows.trajectory.n_features
        axes = None
        if self.variant.n_delays == 1 and width > _N_AXES:
            axes = self.reduction.right[:_N_AXES, :width]
        with threads_for(self.reduction.rank):
            objective = self.problem.objective
            errors = residual(objective, self.best.z, rows)
            return has_line(
                errors, rows.sampling, axes, objective.cut**2 / objective.n_rows
            )

    @cached_property
    def signal_rank(self) -> int | None:
        """Count the singular values above a clear floor of noise, if there is one."""
        values = self.reduction.singular_values
        rank = self.reduction.cut("optimal").rank
        if len(values) < 3 * rank:
            return None
        # Noise is level, while the singular values of turbulence keep falling.
        is_level = values[rank] < _LEVEL * np.median(values[rank:])
        return rank if is_level and values[rank - 1] > _GAP * values[rank] else None

    @property
    def serves(self) -> bool:
        """Tell whether the model leaves a rival nothing to gain."""
        if self.is_exact:
            return True
        reduction = self.reduction
        # With nearly as many directions as steps, noise and rounding make modes too.
        is_crowded = 4 * reduction.rank > reduction.shape[0]
        if self.is_at_floor:
            return not (is_crowded and self.leaves_a_line)
        count = self.best.count
        if is_crowded and (
            count > reduction.cut("optimal").rank
            or self.best.loss > FAR_WORSE * reduction.least_loss(count)
        ):
            return False
        if (rank := self.signal_rank) is not None:
            # The leading components have also taken their share of the noise.
            noise = reduction.least_loss(rank) / np.sqrt(1 - rank / reduction.shape[1])
            if self.best.loss > _NEAR_NOISE * noise:
                return False
        return not (self.loses_mean or self.leaves_a_line)


def is_poor(problem: Problem, loss: float) -> bool:
    """Tell whether a loss misses half of what varies in time."""
    return loss >= max(50 * problem.objective.fluctuation, 1e-5)


def pose_variant(rows: Compression, variant: Variant, settings: Settings) -> Contender:
    """Decompose these rows, and pose their amplitude problem."""
    if variant.has_constant != bool(rows.constant):
        first = rows.trajectory.rows(slice(FEW_ROWS))[
            rows.sampling.followed()[:FEW_ROWS]
        ]
        size = norm(first) / np.sqrt(len(first))
        rows = replace(rows, constant=size * variant.has_constant, gram=None)
    reduction = reduce_compressed(rows, variant.rank, variant.n_delays)
    return pose_reduction(reduction, variant.rank, settings)


def pose_reduction(reduction: Reduction, rank: Rank, settings: Settings) -> Contender:
    """Pose the amplitude problem of a reduction, cut to `rank` if that is lower."""
    variant = Variant(reduction.n_delays, rank, bool(reduction.compression.constant))
    reduction = reduction.cut(rank)
    with threads_for(reduction.rank):
        problem = decompose(reduction, settings.exact, settings.debias)
    return Contender(variant, reduction, problem)
