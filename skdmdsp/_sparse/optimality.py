"""The certificate: how far amplitudes are from the optimality conditions."""

import numpy as np

from .._linalg import EPS, Array
from .objective import Objective


def kkt_residuals(objective: Objective, thresholds: Array, z: Array) -> Array:
    """Return for each row the largest violation of optimality, divided by γ.

    With g the gradient and λ the `thresholds`, the conditions are g + λ z/|z| = 0
    where z ≠ 0, and |g| ≤ λ elsewhere. What rounding alone puts into g does not
    count, so the residual stays meaningful as γ goes to zero.
    """
    size = np.abs(z)
    excess = np.abs(objective.gradient(z) + z * (thresholds / np.maximum(size, 1e-270)))
    excess -= np.where(size > 0, 0.0, thresholds)
    noise = gradient_noise(z)
    return ((excess - noise) / np.maximum(thresholds, noise)).max(axis=-1, initial=0.0)


def gradient_noise(z: Array) -> Array:
    """Return the rounding error of the gradient at each row of `z`, as a column."""
    x = z.view(float)
    norms = np.sqrt(np.einsum("...i,...i->...", x, x))[..., None]
    return 8 * EPS * np.sqrt(x.shape[-1]) * (1 + norms)
