"""Move the log μ of some terms to the least misfit, by damped Gauss–Newton steps."""

import numpy as np

from ..._linalg import TINY, Array, DampedNewton, norm
from .least_squares import LeastSquares

#: After a step that fails, another is tried only below this share of its length.
_SHORTER = 0.9
#: After a large gain the last digits decide no comparison, so the tolerance grows with
#: that gain, up to this factor.
_MOST_SLACK = 10


def optimise_terms(
    fit: LeastSquares, *, n_steps: int, most_inflation: float, tolerance: float
) -> LeastSquares:
    """Run Levenberg–Marquardt steps until one gains less than `tolerance`.

    A term stays where it is once a step would inflate its variance by more than
    `most_inflation`, or than any was inflated at the start.
    """
    if all(term.is_fixed for term in fit.terms):
        return fit
    first_misfit = fit.misfit
    most_inflation = max(most_inflation, fit.inflations.max(initial=1))
    held = np.zeros(len(fit.terms), bool)
    damping = 1e-4
    for _ in range(n_steps):
        trial, damping = _lower_fit(fit, held, damping, tolerance)
        if trial is fit:
            break
        merging = np.maximum.reduceat(trial.inflations, trial.firsts) > most_inflation
        if merging.any():
            if held[merging].all():
                damping *= 10  # It is the other terms that come too near.
            held |= merging
            continue
        gained = fit.misfit - trial.misfit
        fit = trial
        damping /= 10
        if gained < tolerance * min(1 + (first_misfit - fit.misfit) / 10, _MOST_SLACK):
            break
    return fit


def _lower_fit(
    fit: LeastSquares, held: Array, damping: float, tolerance: float
) -> tuple[LeastSquares, float]:
    """Return the fit after one step that lowers the misfit, and that step's damping.

    If no step promises to gain the `tolerance`, it is the same fit.
    """
    descent, hessian = fit.derivatives
    now, low, high = fit.limits()
    free = np.where(descent < 0, now > low, now < high) & ~np.concatenate([held, held])
    scales = np.sqrt(np.maximum(hessian.diagonal(), TINY))
    newton = DampedNewton(hessian, scales=scales, free=free, semidefinite=True)
    longest = np.inf
    while (step := newton.step(descent, damping)) @ descent > tolerance:
        if norm(step) <= longest:
            parts = now + step / fit.series.duration
            trial = fit.moved(parts.clip(low, high))
            if trial.misfit < fit.misfit:
                return trial, damping
            longest = _SHORTER * norm(step)
            del trial  # It takes as much memory as the next.
        damping = max(10 * damping, 1e-3)
    return fit, damping
