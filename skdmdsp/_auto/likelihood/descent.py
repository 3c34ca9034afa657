"""Move the log μ of some terms to the least misfit."""

from dataclasses import dataclass

import numpy as np

from ..._linalg import Array
from ..._optimise import NormalEquations, newton_steps
from .least_squares import LeastSquares


@dataclass(frozen=True)
class _Point:
    """A fit whose terms move within their limits, unless they are `held`."""

    fit: LeastSquares
    held: Array

    @property
    def misfit(self) -> float:
        return self.fit.misfit

    @property
    def derivatives(self) -> NormalEquations:
        descent, hessian = self.fit.derivatives
        now, low, high = self.fit.limits()
        free = np.where(descent < 0, now > low, now < high) & ~np.tile(self.held, 2)
        return NormalEquations(hessian, descent, free & (hessian.diagonal() > 0))

    def moved(self, step: Array) -> "_Point":
        now, low, high = self.fit.limits()
        parts = (now + step / self.fit.series.duration).clip(low, high)
        return _Point(self.fit.moved(parts), self.held)


def optimise_terms(
    fit: LeastSquares, *, most_inflation: float, tolerance: float, n_steps: int = 10
) -> LeastSquares:
    """Take at most so many steps, until one gains less than `tolerance`.

    A term stays where it is once a step would inflate its variance by more than
    `most_inflation`, or than any was inflated at the start.
    """
    first_misfit = fit.misfit
    most_inflation = max(most_inflation, fit.inflations.max(initial=1))
    held = np.array([term.is_fixed for term in fit.terms], bool)
    damping = 1e-4
    if held.all():
        return fit
    steps = newton_steps(_Point(fit, held), tolerance=tolerance, damping=damping)
    for _ in range(n_steps):
        if (point := next(steps, None)) is None:
            break
        trial = point.fit
        merging = np.maximum.reduceat(trial.inflations, trial.firsts) > most_inflation
        if merging.any():
            if held[merging].all():
                damping *= 10  # It is the other terms that come too near.
            held = held | merging
            steps = newton_steps(
                _Point(fit, held), tolerance=tolerance, damping=damping
            )
            continue
        gained = fit.misfit - trial.misfit
        fit = trial
        # After a large gain, the last digits decide no comparison.
        if gained < tolerance * min(1 + (first_misfit - fit.misfit) / 10, 10):
            break
    return fit
