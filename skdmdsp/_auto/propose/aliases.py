"""Choose among the aliases of a tone that was sampled at sparse times.

Such times show a tone at several frequencies, which fit it about equally well. But its
harmonics lie at the multiples of the true one only.
"""

from dataclasses import replace

import numpy as np

from ..._linalg import TINY, Array
from ..likelihood.exponentials import Term
from ..likelihood.fit import Fit
from ..likelihood.rules import Rules


def likeliest_alias(
    fit: Fit, rivals: list[float], *, n_harmonics: int = 3, rows_each: int = 8
) -> list[Term]:
    """Return the best of these ω by BIC, with those harmonics that help.

    Other Parameters
    ----------------
    n_harmonics
        Up to this many harmonics are tried, the tone itself included.
    rows_each
        Each harmonic needs this many rows.
    """
    rules = fit.rules
    n_rows = fit.series.n_rows.sum()
    rest = fit.without(fit.level)
    level = [one.term for one in fit.level]

    def criterion(omegas: Array) -> float:
        terms = level + [_tone(rules, omega) for omega in omegas]
        misfit = rest.least_squares(terms, fit.whitening).misfit
        penalty = len(omegas) * np.log(n_rows)
        if not rules.wanted[0] <= omegas[0] <= rules.wanted[1]:
            penalty += rules.threshold
        return n_rows / 2 * np.log(misfit + TINY) + penalty

    multiples = np.arange(1, np.clip((n_rows - 1) // rows_each, 1, n_harmonics) + 1)
    # The harmonics need a finer frequency than the scan gives.
    offsets = np.linspace(-np.pi / 2, np.pi / 2, 5)[:, None] / fit.series.duration
    combs = [min((omega + offsets) * multiples, key=criterion) for omega in rivals]
    best = min((comb[:count] for comb in combs for count in multiples), key=criterion)
    return [_tone(rules, omega) for omega in best]


def _tone(rules: Rules, omega: float) -> Term:
    """Return a steady term, also for a harmonic beyond the highest frequency."""
    term = rules.term(1j * omega)
    if term.low.imag <= omega <= term.high.imag:
        return term
    reach = 2 * np.pi / rules.series.duration
    low = complex(term.low.real, omega - reach)
    high = complex(term.high.real, omega + reach)
    return replace(term, log=1j * omega, low=low, high=high)
