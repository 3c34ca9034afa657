"""Polishing: the amplitudes that minimise J on a given support."""

import numpy as np

from ..._linalg import Array, solve_semidefinite
from .objective import Objective


def polish(
    objective: Objective,
    support: Array,
    start: Array | None = None,
    gradient: Array | None = None,
) -> Array:
    """Solve P[S, S] α = q[S], with zeros outside the mask `support`.

    The answer is found as a correction to `start`. So J does not rise above its value
    there, even where P is singular. Its `gradient` there may be known already.
    """
    z = np.zeros_like(objective.linear) if start is None else start.copy()
    if support.any():
        unknowns = objective.unknowns(np.flatnonzero(support))
        matrix = objective.quadratic.take(unknowns, -2).take(unknowns, -1)
        gradient = objective.gradient(z) if gradient is None else gradient
        shape = (-1,) if objective.forcing else (*z.shape[:-1], -1)
        right = gradient.view(float).reshape(shape).take(unknowns, -1) / 2
        if matrix.ndim == 2:
            step = solve_semidefinite(matrix, right.T).T
        else:
            step = np.array(list(map(solve_semidefinite, matrix, right)))
        z.view(float).reshape(shape)[..., unknowns] -= step
    return z
