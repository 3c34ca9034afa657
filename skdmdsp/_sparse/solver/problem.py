"""From a reduction to the amplitude problem and its dense solution."""

from dataclasses import dataclass, replace

import numpy as np

from ..._dmd.operator import Operator, fit_operator
from ..._dmd.reduction import Reduction
from ..._dmd.response import outgrows
from ..._dmd.spectrum import Spectrum, eigendecompose
from ..._input.storage.record import Record
from ..._input.time.sampling import Sampling
from ..._linalg import Array, is_definite, norm
from .forced import build_forced_objective
from .moments import build_objective, losses
from .objective import Objective
from .polish import polish

#: A loss in percent is rounding below this.
_EXACT = 1e-7


@dataclass(frozen=True)
class Problem:
    """An objective, the snapshots that it describes, and P⁻¹q with its loss."""

    objective: Objective
    trajectory: Record
    dense: Array
    dense_loss: float
    #: With runs, the share of the snapshots' energy that no linear step predicts.
    noise: float = 0.0

    @property
    def is_singular(self) -> bool:
        """Tell whether some modes are alike, in space and time, to rounding."""
        quadratic = self.objective.quadratic
        forms = quadratic.reshape(-1, *quadratic.shape[-2:])
        floor = 1e-11 * np.eye(forms.shape[-1])
        return not any(is_definite(form - floor) for form in forms)


def pose(
    trajectory: Record,
    spectrum: Spectrum,
    scale: float,
    sampling: Sampling | None = None,
    inputs: Array | None = None,
) -> Problem:
    """Return the problem of fitting `spectrum` to snapshots of about size `scale`."""
    runs = None if sampling is None or sampling.starts is None else sampling
    if inputs is None:
        objective = build_objective(trajectory, spectrum, scale, runs)
        if trajectory.cut is not None:
            used = (runs or Sampling(trajectory.n_samples)).followed()
            objective = objective.with_cut(norm(trajectory.cut[used]))
        return _solved(objective, trajectory)
    rows = runs or Sampling(trajectory.n_samples)

    def forced(is_bounded: bool) -> Problem:
        objective = build_forced_objective(
            trajectory, spectrum, scale, rows, inputs, is_bounded
        )
        return _solved(objective, trajectory)

    forward = forced(is_bounded=False)
    if not outgrows(spectrum.eigs, rows.edges).any() or forward.dense_loss < _EXACT:
        return forward
    # Both sums describe the same motions, and only rounding tells them apart.
    bounded = forced(is_bounded=True)
    return bounded if bounded.dense_loss < forward.dense_loss / 2 else forward


def _solved(objective: Objective, trajectory: Record) -> Problem:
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
        compression = reduction.compression
        problem = pose(
            compression.trajectory,
            spectrum,
            reduction.scale,
            compression.runs,
            compression.inputs,
        )
        return (
            problem
            if compression.runs is None
            else replace(problem, noise=reduction.one_step_error)
        )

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
