"""Standard errors of exponentials, in noise of any colour and covariance.

They are the sandwich H⁻¹ M H⁻¹ (White, 1982), with H the Hessian of the misfit. M takes
for each mode the residual near its frequency and along its own shape.
"""

import numpy as np
from scipy import special

from ..._linalg import TINY, Array, norm
from .exponentials import Exponential
from .likelihood import Fit

#: The noise at a mode is averaged over so many bins on each side, and over a wider
#: window of at least this share of all bins.
_HALF_WINDOW, _WIDE = 8, 1 / 8
#: In white noise, a narrower window counts only if its mean is higher by so many of its
#: standard errors. In other noise it always does, since a drifting cycle has sidebands.
_EXCESS = 1.5


def standard_errors(fit: Fit) -> Array:
    """Return those of each term's log μ, as complex numbers; 0 for what is fixed."""
    projection = fit.without(fit.exponentials).projection(fit.terms, fit.whitening)
    _, low, high = projection.limits()
    free, errors = low < high, np.zeros(len(low))
    if free.any():
        hessian = projection.derivatives[1][free][:, free]
        levels = np.tile([_level_along(fit, old) for old in fit.exponentials], 2)[free]
        scales = np.sqrt(np.maximum(hessian.diagonal(), TINY))
        values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
        values = np.maximum(values, 1e-14)
        root = (vectors / values) @ (vectors.T * np.sqrt(levels / 2)) @ vectors
        errors[free] = np.sqrt(root**2 @ values) / scales / fit.rules.series.span
    real, imaginary = errors.reshape(2, -1)
    # Filled values, and weights that were learnt from the residual, make it look small.
    shares = (1 - fit.data.spent) * np.sqrt([term.information for term in fit.terms])
    return (real + 1j * imaginary) / shares


def _level_along(fit: Fit, exponential: Exponential) -> float:
    """Return the power of the weighted residual along a mode, around its frequency."""
    series, log, flat = fit.rules.series, exponential.term.log, fit.spectrum.is_flat
    modes = exponential.shapes / (norm(exponential.shapes) + TINY)
    along = (np.abs(modes.conj()[:, None] @ fit.residual) ** 2).sum(axis=(0, 1))
    power = (along + fit.dof * fit.rounding) * fit.whitening**2
    # Along the mode, its eigenvalue has taken out as much again as its shape.
    left = np.clip(fit.dof - exponential.leverage * (modes.shape[1] > 1), 0.02, 1)
    share = (np.abs(modes) ** 2).sum(axis=1) @ series.n_rows / series.n_slots
    counts = share * series.halves * left
    distances = np.abs(np.arange(len(power)) - series.bin_of(log.imag))
    half = max(_HALF_WINDOW, abs(log.real) * series.span / np.pi)
    reaches = [max(3 * half, _WIDE * len(power)), half, half / 3][: 3 - flat]
    level = n_bins = 0.0
    for reach in reaches if series.density else [np.inf]:
        count = counts[distances <= reach].sum() + TINY
        mean = power[distances <= reach].sum() / count
        if mean > level * (1 + flat * _EXCESS / count**0.5):
            level, n_bins = mean, count
    # Student's quantile allows for the level being estimated.
    widening = special.stdtrit(max(2 * n_bins, 1), 0.975) / special.ndtri(0.975)
    return level * widening**2
