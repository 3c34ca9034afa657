"""Polishing: the amplitudes that minimise J on a given support."""

import numpy as np

from .._linalg import Array, solve_semidefinite
from .objective import Objective


def polish(objective: Objective, support: Array, start: Array | None = None) -> Array:
    """Solve P[S, S] α = q[S], with zeros outside the mask `support`.

    The answer is found as a correction to `start`. So J does not rise above its value
    there, even where P is singular.
    """
    z = np.zeros(len(support), complex) if start is None else start.copy()
    if support.any():
        unknowns = np.repeat(support, 2)
        matrix = objective.quadratic[unknowns][:, unknowns]
        right = objective.gradient(z)[support].view(float) / 2
        z[support] -= solve_semidefinite(matrix, right).view(complex)
    return z
