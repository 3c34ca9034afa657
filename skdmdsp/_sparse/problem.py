"""From a reduction to the amplitude problem and its dense solution."""

from dataclasses import dataclass, replace

import numpy as np

from .._dmd.operator import Operator, fit_operator
from .._dmd.reduction import Reduction
from .._dmd.spectrum import Spectrum, eigendecompose
from .._input.record import Record
from .._linalg import Array
from .objective import Objective, build_objective, losses
from .polish import polish


@dataclass(frozen=True)
class Problem:
    """An objective, the snapshots that it describes, and P⁻¹q with its loss."""

    objective: Objective
    trajectory: Record
    dense: Array
    dense_loss: float

    @property
    def is_singular(self) -> bool:
        """Tell whether some modes are alike, in space and time, to rounding."""
        return bool(self.objective.eigh[0][0] < 1e-11)


def pose(trajectory: Record, spectrum: Spectrum, scale: float) -> Problem:
    """Return the problem of fitting `spectrum` to snapshots of about size `scale`."""
    objective = build_objective(trajectory, spectrum, scale)
    dense = polish(objective, objective.usable)
    loss = float(losses(objective, trajectory, dense[None])[0])
    return Problem(objective, trajectory, dense, loss)


def decompose(reduction: Reduction, exact: bool, debias: str | None) -> Problem:
    """Find the DMD modes and pose their amplitude problem.

    A defective F, such as a trend's, lacks the eigenvectors to fit its own data. A
    tiny change to F splits the repeated eigenvalue, and the difference of the two
    modes then follows the trend. Such a change is made only if it halves the loss.
    """

    def attempt(operator: Operator) -> Problem:
        spectrum = eigendecompose(reduction, operator, exact)
        return pose(reduction.compression.trajectory, spectrum, reduction.scale)

    operator = fit_operator(reduction, debias)
    best = attempt(operator)
    if best.dense_loss < 1e-3 * best.objective.fluctuation or not best.is_singular:
        return best
    # Any matrix without structure splits eigenvalues; a fixed one keeps fits alike.
    nudge = np.random.default_rng(0).standard_normal(operator.matrix.shape)
    nudge /= np.sqrt(len(nudge))
    for size in np.geomspace(1e-16, 1e-4, 7):
        trial = attempt(replace(operator, matrix=operator.matrix + size * nudge))
        if trial.dense_loss < best.dense_loss / 2:
            best = trial
    return best
