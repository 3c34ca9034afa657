"""Fill the gaps of single columns and fit the model, in turn: the EM algorithm."""

import numpy as np

from .fitting import WarmStart, reweighted
from .likelihood import Fit
from .moves import weakest_first
from .penalties import penalty_of

#: Filled values have settled when no log μ moves by about this share of its error.
_SETTLED = 0.5
#: They are given at most this many turns to do so.
_MOST_TURNS = 40


def with_settled_gaps(fit: Fit, n_turns: int = _MOST_TURNS) -> Fit:
    """Fill and fit until nothing moves, or for so many turns."""
    if fit.series.seen is None:
        return fit
    for _ in range(n_turns):
        # What rests on its own filled values would hold the others back.
        weak = [one for one in weakest_first(fit) if one.wald < penalty_of(fit, one)]
        weak = weak[: len(weak) // 2 + 1]
        terms = [one.term for one in fit.exponentials if one not in weak]
        last = WarmStart.of(fit)._replace(terms=terms)
        fit = reweighted(fit.rules, last, decorrelate=fit.data.decorrelated)
        # The error of log μ is about 1 / (duration √wald).
        moves = [
            abs(new.term.log - old.log) * np.sqrt(new.wald * new.term.information)
            for new, old in zip(fit.exponentials, terms, strict=True)
        ]
        if not weak and max(moves, default=0) * fit.series.duration < _SETTLED:
            break
    return fit
