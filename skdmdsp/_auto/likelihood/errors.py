"""Standard errors of exponentials, in noise of any colour and covariance.

They are the sandwich H⁻¹ M H⁻¹ (White, 1982), with H the Hessian of the misfit. With L
the diagonal of each mode's level of noise, M = √L H √L / 2. A level is the power of the
residual near the mode's frequency and along its own shape.
"""

import numpy as np
from scipy import special

from ..._linalg import TINY, Array, norm
from .exponentials import Exponential
from .fit import LEAST_DOF, Fit
from .least_squares import LeastSquares

#: The noise at a mode is averaged over this many bins on each side.
_HALF_WINDOW = 8
#: It is also averaged over a wide window, of at least this share of all bins.
_WIDE = 1 / 8
#: In white noise, a narrower window counts only if its mean is higher by this many
#: standard errors. In other noise it always does, since a drifting cycle has sidebands.
_EXCESS = 1.5


def standard_errors(fit: Fit, solution: LeastSquares) -> Array:
    """Return the errors of each term's log μ, as complex numbers; 0 for what is fixed.

    The `solution` is that of all the terms together.
    """
    _, low, high = solution.limits()
    free = low < high
    errors = np.zeros(len(low))
    if free.any():
        hessian = solution.derivatives[1][free][:, free]
        levels = np.tile([_level_along(fit, one) for one in fit.exponentials], 2)
        errors[free] = _sandwich(hessian, levels[free]) / fit.series.duration
    real, imaginary = errors.reshape(2, -1)
    # Filled values, and weights that were learnt from the residual, make it look small.
    shares = (1 - fit.data.spent) * np.sqrt([term.information for term in fit.terms])
    return (real + 1j * imaginary) / shares


def _sandwich(hessian: Array, levels: Array) -> Array:
    """Return the roots of the diagonal of H⁻¹ M H⁻¹, as sums of squares."""
    scales = np.sqrt(np.maximum(hessian.diagonal(), TINY))
    values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
    values = np.maximum(values, 1e-14)
    root = (vectors / values) @ (vectors.T * np.sqrt(levels / 2)) @ vectors
    return np.sqrt(root**2 @ values) / scales


def _level_along(fit: Fit, exponential: Exponential) -> float:
    """Return the power of the weighted residual along a mode, around its frequency."""
    series = fit.series
    shapes = exponential.shapes / (norm(exponential.shapes) + TINY)
    along = (np.abs(shapes.conj()[:, None] @ fit.residual) ** 2).sum(axis=(0, 1))
    power = (along + fit.dof * fit.rounding) * fit.whitening**2
    dof = fit.dof
    if shapes.shape[1] > 1:
        # Along the mode, its eigenvalue has taken out as much again as its shape.
        dof = np.clip(dof - exponential.leverage, LEAST_DOF, 1)
    filled_share = (np.abs(shapes) ** 2).sum(axis=1) @ series.n_rows / series.n_slots
    counts = filled_share * series.bin_sizes * dof

    log = exponential.term.log
    distances = np.abs(np.arange(len(power)) - series.bin_of(log.imag))
    margin = _EXCESS if fit.density.is_flat else 0.0
    level = 0.0
    n_values = 0.0
    for reach in _windows(fit, log):
        count = counts[distances <= reach].sum() + TINY
        mean = power[distances <= reach].sum() / count
        if mean > level * (1 + margin / count**0.5):
            level = mean
            n_values = count
    # Student's quantile allows for the level being estimated.
    widening = special.stdtrit(max(2 * n_values, 1), 0.975) / special.ndtri(0.975)
    return level * widening**2


def _windows(fit: Fit, log: complex) -> list[float]:
    """Return how many bins to each side of a mode are averaged, the widest first."""
    if fit.series.sparse:
        return [np.inf]
    usual = max(_HALF_WINDOW, abs(log.real) * fit.series.duration / np.pi)
    wide = max(3 * usual, _WIDE * len(fit.psd))
    return [wide, usual] if fit.density.is_flat else [wide, usual, usual / 3]
