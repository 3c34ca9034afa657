"""Minimise zᵀ H z − 2 bᵀ z + Σ λ|z| where H is too ill-conditioned for ADMM.

This is the method of multipliers behind ADMM, with the α- and β-steps taken together.
Eliminating β turns |z| into a Huber function of some width, which semismooth Newton
steps minimise. The multipliers are then updated and the width narrowed. The rate does
not depend on the smallest eigenvalue of H.
"""

import numpy as np
from scipy.optimize import brentq

from .._linalg import TINY, Array, solve_semidefinite
from .objective import Objective
from .optimality import gradient_noise, kkt_residuals


def newton_finish(
    objective: Objective, thresholds: Array, start: Array, tol: float, max_iter: int
) -> tuple[Array, int, float]:
    """Return the best point met, the number of steps, and that point's KKT residual."""
    best, best_residual = start, float(kkt_residuals(objective, thresholds, start))
    z, step = start, None
    multipliers = _clip(-objective.gradient(z) / np.maximum(thresholds, 1e-100))
    width = 0.01 * max(float(np.abs(z).max()), 1e-6)
    for n_steps in range(1, max_iter + 1):
        # The floor bounds the curvature λ / width that the Newton matrix must carry.
        widths = np.maximum(width, np.maximum(1e-8 * thresholds, 1e-100))
        point = z / widths + multipliers
        updated = _clip(point)
        sparse = np.where(np.abs(point) > 1, z + widths * (multipliers - updated), 0)
        residual = float(kkt_residuals(objective, thresholds, sparse))
        if residual < best_residual:
            best, best_residual = sparse, residual
        if residual <= tol:
            return best, n_steps, best_residual

        gradient = objective.gradient(z) + thresholds * updated
        change = np.clip(np.abs(updated - multipliers).max(), tol, 1.0)
        slack = 0.1 * change * thresholds + gradient_noise(z) / 2
        # New multipliers always get a step: with λ decades apart, what is slack for
        # one group can be the whole violation of another.
        if step is None or np.any(np.abs(gradient) > slack):
            step = _newton_step(objective, thresholds, widths, point, gradient)
        else:
            step = None
        if step is None:
            multipliers, width = updated, width / 5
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
    size = np.maximum(np.abs(point), 1.0)
    # Outside the unit disc the Huber function is flat along the radius.
    radial = np.where(size > 1, point / size, 0).view(float).reshape(-1, 2)
    blocks = np.eye(2) - radial[:, :, None] * radial[:, None, :]
    blocks *= (thresholds / (widths * size))[:, None, None]
    hessian, groups = 2 * objective.quadratic, np.arange(len(point))
    hessian.reshape(len(point), 2, len(point), 2)[groups, :, groups, :] += blocks
    x = solve_semidefinite(hessian, -gradient.view(float))
    direction, curvature = x.view(complex), max(2 * x @ objective.quadratic @ x, 0.0)
    start, before = np.vdot(direction, gradient).real, _clip(point)

    def slope(length: float) -> float:
        turn = _clip(point + length * direction / widths) - before
        return start + length * curvature + np.vdot(direction, thresholds * turn).real

    if not start < 0:
        return None
    if slope(1.0) <= 0:
        return direction
    return direction * brentq(slope, 0.0, 1.0, xtol=TINY, rtol=1e-9, disp=False)


def _clip(values: Array) -> Array:
    """Project on the unit disc."""
    return values / np.maximum(np.abs(values), 1.0)
