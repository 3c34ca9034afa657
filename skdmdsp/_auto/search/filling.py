"""Fill the gaps of single columns and fit the model, in turn: the EM algorithm."""

import numpy as np

from .fitting import reweighted
from .likelihood import Fit
from .moves import weakest_first
from .penalties import penalty_of

#: Filled values have settled when no log μ moves by about this share of its error.
_SETTLED = 0.5
#: The next move is expected to be this many times what theory says.
_CAUTION = 4.0
#: They are given at most this many turns to do so.
_MOST_TURNS = 40


def with_settled_gaps(fit: Fit, n_turns: int = _MOST_TURNS) -> Fit:
    """Fill and fit until nothing moves, or for so many turns."""
    if fit.series.seen is None:
        return fit
    for _ in range(n_turns):
        # What rests on its own filled values would hold the others back.
        weak = [one for one in weakest_first(fit) if one.wald < penalty_of(fit, one)]
        if not weak and _has_settled(fit):
            break
        weak = weak[: len(weak) // 2 + 1]
        terms = [one.term for one in fit.exponentials if one not in weak]
        fit = reweighted(fit, terms, decorrelate=fit.data.decorrelated)
    return fit


def _has_settled(fit: Fit) -> bool:
    """Tell whether the terms are still those that the gaps were filled with."""
    filled_with = np.array([term.log for term in fit.data.terms])
    if len(filled_with) != len(fit.terms):
        return False
    for one in fit.exponentials:
        move = np.abs(filled_with - one.term.log).min()
        observed = one.term.information
        # The error of log μ is about 1 / (duration √wald).
        in_errors = move * fit.series.duration * np.sqrt(one.wald * observed)
        # The next move is shorter than the last by the share that is not observed.
        if in_errors * min(_CAUTION * (1 - observed), 1) > _SETTLED:
            return False
    return True
