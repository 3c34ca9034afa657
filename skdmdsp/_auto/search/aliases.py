"""Choose among the aliases of a tone that was sampled at sparse times.

Such times show a tone at several frequencies, which fit it about equally well. But its
harmonics lie at the multiples of the true one only.
"""

from dataclasses import replace

import numpy as np

from ..._linalg import TINY, Array
from .exponentials import Term
from .likelihood import Fit
from .rules import Rules

#: Up to so many harmonics are tried, each of which takes so many rows.
_N_HARMONICS, _ROWS_EACH = 3, 8


def likeliest_alias(fit: Fit, rivals: list[float]) -> list[Term]:
    """Return the best of these Im log μ by BIC, with those harmonics that help."""
    rules, n_rows = fit.rules, fit.rules.series.n_rows.sum()
    base, level = fit.without(fit.level), [old.term for old in fit.level]

    def criterion(turns: Array) -> float:
        terms = level + [_tone(rules, turn) for turn in turns]
        misfit = base.projection(terms, fit.whitening).misfit
        unwanted = not rules.wanted[0] <= turns[0] <= rules.wanted[1]
        penalty = len(turns) * np.log(n_rows) + unwanted * rules.threshold
        return n_rows / 2 * np.log(misfit + TINY) + penalty

    multiples = np.arange(1, np.clip((n_rows - 1) // _ROWS_EACH, 1, _N_HARMONICS) + 1)
    offsets = np.linspace(-np.pi / 2, np.pi / 2, 5)[:, None] / rules.series.span
    combs = [min((turn + offsets) * multiples, key=criterion) for turn in rivals]
    best = min((comb[:count] for comb in combs for count in multiples), key=criterion)
    return [_tone(rules, turn) for turn in best]


def _tone(rules: Rules, turn: float) -> Term:
    """Return a steady term, also for a harmonic beyond the highest frequency."""
    term, reach = rules.term(1j * turn), 2 * np.pi / rules.series.span
    if term.low.imag <= turn <= term.high.imag:
        return term
    low = complex(term.low.real, turn - reach)
    high = complex(term.high.real, turn + reach)
    return replace(term, log=1j * turn, low=low, high=high)
