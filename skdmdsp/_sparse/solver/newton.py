"""Minimise zᵀ H z − 2 bᵀ z + Σ λ|z| where H is too ill-conditioned for ADMM.

This is the method of multipliers behind ADMM, with the α- and β-steps taken together.
Eliminating β turns |z| into a Huber function of some width, which semismooth Newton
steps minimise. The multipliers are then updated and the width narrowed. The rate does
not depend on the smallest eigenvalue of H.
"""

import numpy as np
from scipy.optimize import brentq

from ..._linalg import TINY, Array, solve_semidefinite
from .objective import Objective
from .optimality import gradient_noise, kkt_residuals


def newton_finish(
    objective: Objective, thresholds: Array, start: Array, tol: float, max_iter: int
) -> tuple[Array, int, float]:
    """Return the best point met, the number of steps, and that point's KKT residual."""
    best = start
    best_residual = float(kkt_residuals(objective, thresholds, start))
    z = start
    step = None
    multipliers = _clip(
        objective, -objective.gradient(z) / np.maximum(thresholds, 1e-100)
    )
    width = 0.01 * max(float(np.abs(z).max()), 1e-6)
    for n_steps in range(1, max_iter + 1):
        # The floor bounds the curvature λ / width that the Newton matrix must carry.
        widths = np.maximum(width, np.maximum(1e-8 * thresholds, 1e-100))
        point = z / widths + multipliers
        updated = _clip(objective, point)
        sparse = np.where(
            objective.magnitudes(point) > 1, z + widths * (multipliers - updated), 0
        )
        residual = float(kkt_residuals(objective, thresholds, sparse))
        if residual < best_residual:
            best = sparse
            best_residual = residual
        if residual <= tol:
            return best, n_steps, best_residual

        gradient = objective.gradient(z) + thresholds * updated
        change = np.clip(np.abs(updated - multipliers).max(), tol, 1.0)
        slack = (
            0.1 * change * thresholds
            + gradient_noise(objective.magnitudes(z), z.size) / 2
        )
        # New multipliers always get a step: with λ decades apart, what is slack for
        # one group can be the whole violation of another.
        if step is None or np.any(objective.magnitudes(gradient) > slack):
            step = _newton_step(objective, thresholds, widths, point, gradient)
        else:
            step = None
        if step is None:
            multipliers = updated
            width = width / 5
        else:
            z = z + step
    return best, max_iter, best_residual


def _newton_step(
    objective: Objective,
    thresholds: Array,
    widths: Array,
    point: Array,
    gradient: Array,
) -> Array | None:
    """Return the Newton step with an exact line search; None if it cannot descend."""
    size = np.maximum(objective.magnitudes(point), 1.0)
    # Outside the unit disc the Huber function is flat along the radius.
    radial = np.where(size > 1, point / size, 0)
    solve = _solve if objective.runs is None or objective.forcing else _solve_runs
    x = solve(objective, thresholds / (widths * size), radial, -gradient.view(float))
    direction = x.view(complex)
    curvature = max(2 * float(np.vdot(x, objective.times(x))), 0.0)
    start = np.vdot(direction, gradient).real
    before = _clip(objective, point)

    def slope(length: float) -> float:
        turn = _clip(objective, point + length * direction / widths) - before
        return start + length * curvature + np.vdot(direction, thresholds * turn).real

    if not start < 0:
        return None
    if slope(1.0) <= 0:
        return direction
    return direction * brentq(slope, 0.0, 1.0, xtol=TINY, rtol=1e-9, disp=False)


def _solve(objective: Objective, bends: Array, radial: Array, right: Array) -> Array:
    """Solve with 2 H plus, for each group, its bend times I − r rᵀ."""
    planes = np.arange(right.size).reshape(-1, len(bends), 2)
    places = planes.swapaxes(0, 1).reshape(len(bends), -1)
    radial = radial.view(float).ravel()[places]
    hessian = 2 * objective.quadratic
    blocks = np.eye(places.shape[1]) - radial[:, :, None] * radial[:, None, :]
    hessian[places[:, :, None], places[:, None, :]] += blocks * bends[:, None, None]
    return solve_semidefinite(hessian, right.ravel()).reshape(right.shape)


def _solve_runs(
    objective: Objective, bends: Array, radial: Array, right: Array
) -> Array:
    """Solve the same for several runs, which only the r rᵀ couple (Woodbury, 1950)."""
    n_runs, order = right.shape
    forms = 2 * objective.quadratic.reshape(-1, order, order)
    diagonal = np.repeat(bends, 2)
    inverses = np.array(
        [solve_semidefinite(form + np.diag(diagonal), np.eye(order)) for form in forms]
    )
    r = radial.view(float)
    # This is C⁻¹ − A⁻¹ for A = 2 H + C, written so that it does not cancel.
    slack = forms @ inverses / np.maximum(diagonal, TINY)[:, None]
    pairs = r[:, :, None] * r[:, None, :] if len(forms) > 1 else (r.T @ r)[None]
    coupling = (
        (slack * pairs)
        .sum(axis=0)
        .reshape(len(bends), 2, len(bends), 2)
        .sum(axis=(1, 3))
    )
    plain = (right[:, None] @ inverses)[:, 0]
    along = (plain * r).reshape(n_runs, -1, 2).sum(axis=(0, 2))
    norms = np.sqrt(np.maximum(coupling.diagonal(), TINY))
    scaled = (coupling + coupling.T) / 2 / norms / norms[:, None]
    lengths = solve_semidefinite(scaled, along / norms) / norms
    return plain + ((r * np.repeat(lengths, 2))[:, None] @ inverses)[:, 0]


def _clip(objective: Objective, values: Array) -> Array:
    """Project on the unit disc."""
    return values / np.maximum(objective.magnitudes(values), 1.0)
