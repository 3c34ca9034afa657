"""The certificate: how far amplitudes are from the optimality conditions."""

import numpy as np

from ..._linalg import EPS, Array
from .objective import Objective


def kkt_residuals(objective: Objective, thresholds: Array, z: Array) -> Array:
    """Return for each row the largest violation of optimality, divided by γ.

    With g the gradient and λ the `thresholds`, the conditions are g + λ z/|z| = 0
    where z ≠ 0, and |g| ≤ λ elsewhere. What rounding alone puts into g does not
    count, so the residual stays meaningful as γ goes to zero. A single row of `z`
    is judged at all the thresholds.
    """
    size = objective.magnitudes(z)
    of_penalty = z * objective.across(thresholds / np.maximum(size, 1e-270))
    excess = objective.magnitudes(objective.gradient(z) + of_penalty)
    excess -= np.where(size > 0, 0.0, thresholds)
    noise = gradient_noise(size, objective.linear.size)
    return ((excess - noise) / np.maximum(thresholds, noise)).max(axis=-1, initial=0.0)


def gradient_noise(size: Array, n_unknowns: int) -> Array:
    """Return the rounding error of the gradient at each row of |z|, as a column."""
    norms = np.sqrt(np.einsum("...i,...i->...", size, size))[..., None]
    return 8 * EPS * np.sqrt(2 * n_unknowns) * (1 + norms)
