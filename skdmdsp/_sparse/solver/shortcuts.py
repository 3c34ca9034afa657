"""Solve a smaller problem that has the same answer, and certify it on the whole one."""

from dataclasses import replace

import numpy as np

from ..._linalg import Array
from .admm import SolverOptions, solve_by_admm, thresholds_of
from .objective import Objective
from .optimality import kkt_residuals

#: Of more groups than this, only a working set is solved for.
WORKING_SET = 100


def solve_l1(
    objective: Objective, penalties: Array, options: SolverOptions
) -> tuple[Array, Array, Array]:
    """Return the minimiser, iteration count and KKT residual at each γ / ‖Ψ₀‖."""
    if len(objective.weights) > WORKING_SET:
        return _solve_on_working_sets(objective, penalties, options)
    return _solve_mixed_runs(objective, penalties, options)


def _solve_on_working_sets(
    objective: Objective, penalties: Array, options: SolverOptions
) -> tuple[Array, Array, Array]:
    """Double a set of groups by the worst violations, until no other group violates."""
    thresholds = thresholds_of(objective, penalties)
    n_groups = len(objective.weights)
    z = np.zeros((len(penalties), *objective.linear.shape), complex)
    n_iter = np.zeros(len(z), int)
    residuals = kkt_residuals(objective, thresholds, z[:1])
    rows = np.flatnonzero(residuals > options.tol)
    working = np.zeros(n_groups, bool)
    while len(rows) and not working.all():
        # The largest γ that is left needs the fewest, and all others need those too.
        nearest = z[rows[penalties[rows].argmax()]]
        scores = objective.magnitudes(objective.gradient(nearest)) / objective.weights
        n_new = max(int(working.sum()), 32)
        steepest_first = np.argsort(np.where(working, 0.0, -scores) - ~working)
        working[steepest_first[:n_new]] = True
        working |= 3 * working.sum() > n_groups
        groups = np.flatnonzero(working)
        part = objective if working.all() else objective.take(groups)
        solved, n_steps, _ = _solve_mixed_runs(part, penalties[rows], options)
        full = np.zeros_like(z[rows])
        full[..., groups] = solved
        z[rows] = full
        n_iter[rows] = n_steps
        residuals[rows] = kkt_residuals(objective, thresholds[rows], full)
        rows = rows[(residuals[rows] > options.tol) & (n_steps < options.max_iter)]
    return z, n_iter, residuals


def _solve_mixed_runs(
    objective: Objective, penalties: Array, options: SolverOptions
) -> tuple[Array, Array, Array]:
    """Replace many runs of one length by a few rotated ones, which keeps J and |z|."""
    linear = objective.linear.view(float)
    if (
        linear.ndim == 1
        or objective.forcing is not None
        or objective.quadratic.ndim > 2
        or len(linear) <= linear.shape[1]
    ):
        return solve_by_admm(objective, penalties, options)
    rotation, rotated = np.linalg.qr(linear)
    few = replace(objective, linear=np.ascontiguousarray(rotated).view(complex))
    z, n_iter, _ = solve_by_admm(few, penalties, options)
    z = (rotation @ z.view(float)).view(complex)
    return z, n_iter, kkt_residuals(objective, thresholds_of(objective, penalties), z)
