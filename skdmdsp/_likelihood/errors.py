"""Standard errors of fitted eigenvalues, in noise of any colour and covariance.

They are the sandwich H⁻¹ M H⁻¹ (White, 1982), with H the Hessian of the misfit. The
variance M of its gradient takes, for each mode, the level of the residual near its own
frequency and along its own shape.
"""

import numpy as np
from scipy import special

from .._choice.varpro import parameters
from .._linalg import TINY, Array
from .background import widest_flat
from .lines import Lines

#: The bins on each side of a mode in the narrowest window.
_HALF_WINDOW = 6.0


def standard_errors(lines: Lines) -> Array:
    """Return those of each group's log μ, as complex numbers; 0 for what is fixed."""
    fit, series = lines.fit, lines.fit.series
    bounds = lines.fitter.bounds(series, fit.logs, fit.sizes)
    free = parameters(fit, bounds.low) < parameters(fit, bounds.high)
    errors = np.zeros(len(free))
    if free.any():
        _, hessian, gauss_newton, _ = fit.derivatives
        to = fit.directions[:, free] * np.sqrt(_levels(lines))[fit.groups, None]
        variance = (to.conj().T @ gauss_newton @ to).real / (1 if series.real else 2)
        scales = np.sqrt(np.maximum(np.abs(hessian.diagonal()[free]), TINY))
        values, vectors = np.linalg.eigh(
            hessian[free][:, free] / scales / scales[:, None]
        )
        vectors /= scales[:, None]
        inverse = vectors / np.maximum(np.abs(values), 1e-14) @ vectors.T
        errors[free] = np.sqrt(
            np.maximum((inverse @ variance * inverse).sum(axis=1), 0)
        )
    # Weights that were learnt from the residual make it look smaller than the noise.
    errors /= series.span * (1 - lines.weights.n_learnt / len(series.steps))
    result = errors[: len(fit.logs)].astype(complex)
    result[fit.turning] += 1j * errors[len(fit.logs) :]
    return result


def _levels(lines: Lines) -> Array:
    """Return the spectrum of the residual at each group, along that group's mode."""
    fit, background = lines.fit, lines.background
    levels = np.zeros(len(fit.logs))
    for group, mode in enumerate(fit.modes[~fit.mirrored]):
        log, sums = fit.logs[group], background.along(mode, fit.series.counts)
        halves = background.doublings(max(_HALF_WINDOW, background.width(log)))
        centre = background.grid.index(log.imag / (2 * np.pi))
        means, bins = background.mean(centre, halves, sums)
        # A narrow window may raise the level, but is too noisy to lower it.
        wide = min(2, len(means) - 1)
        last = wide + widest_flat(means[wide:], bins[wide:])
        narrow = widest_flat(means, bins)
        last = narrow if means[narrow] > means[last] else last
        # Student's quantile allows for the level being estimated.
        widening = special.stdtrit(max(2 * bins[last], 1), 0.975) / special.ndtri(0.975)
        levels[group] = means[last] * widening**2
    return levels
