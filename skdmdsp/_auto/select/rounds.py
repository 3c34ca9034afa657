"""Find the model of a series that has the best penalised likelihood.

At any frequency there may be an exponential, a driven mode, both or neither. Each round
weights the series anew and tries the moves, until none wins once the needless
exponentials are gone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..likelihood.exponentials import MEAN, SLOPE
from ..likelihood.fit import Fit
from ..likelihood.fitting import (
    fit_from_density,
    has_outdated_weights,
    refit,
    reselect_order,
    reweighted,
    with_settled_gaps,
)
from ..likelihood.rules import Rules
from ..likelihood.weights import weigh
from ..modes.kinds import Start
from ..noise.density import WHITE, SpectralDensity
from ..noise.density_fit import STIFF_ORDER
from ..propose.first_guess import sparse_dmd
from . import moves
from .level import with_plain_level
from .moves import TabuList
from .noiseless import fit_noiseless

#: The search ends once the model has not grown for this many rounds.
_PATIENCE = 3


def search(
    rules: Rules,
    report: Callable[[int], object],
    start: Start | None = None,
    *,
    tolerance: float = 1e-6,
) -> tuple[Fit, bool]:
    """Return the best fit, and whether the search ended by itself.

    Other Parameters
    ----------------
    tolerance
        The last fit goes on until a step gains less than this in the log-likelihood.
    """
    # A background that is free to bend would take up the peaks before they are tried.
    rules = replace(rules, stiff=rules.may_drive)
    tabu = TabuList(rules.series.duration)
    fit, ended = _run_rounds(
        rules, _first_fit(rules, tabu, start), tabu, report, is_warm=start is not None
    )
    fit = with_plain_level(fit)
    if fit.is_full:
        return fit, ended  # The modes that it lacks matter more than the last digits.
    fit = refit(fit, tolerance=tolerance)
    if fit.residual.shape[1] == 1 or not fit.terms or fit.is_exact:
        return with_settled_gaps(fit), ended
    # The weights of several columns are settled along with the eigenvalues.
    fit = reweighted(fit, fit.terms, decorrelate=True, tolerance=tolerance)
    return with_settled_gaps(moves.thinned(fit)), ended


def _first_fit(rules: Rules, tabu: TabuList, start: Start | None) -> Fit:
    """Fit the level, and the modes of a `start` or the needed ones of sparse DMD."""
    series = rules.series
    logs, noiseless = sparse_dmd(series, rules.precision)
    sought = (np.abs(logs) * series.duration > 1e-6) & (np.abs(logs.imag) <= rules.top)
    terms = [rules.term(log) for log in logs[sought]]
    level = [MEAN, SLOPE] if rules.capacity > 3 else [MEAN]
    level += rules.jumps
    flat = np.ones(len(series.angles))
    data = weigh(series, level, flat, rules.scales, decorrelate=False)
    if noiseless and (exact := fit_noiseless(rules, data, terms)) is not None:
        return exact
    if start is not None:
        terms = [*data.terms, *map(rules.term, start.logs)]
        return fit_from_density(rules, data, terms, start.density)
    fit = reselect_order(fit_from_density(rules, data, data.terms, WHITE))
    return moves.grown(fit, terms, tabu)


def _run_rounds(
    rules: Rules,
    fit: Fit,
    tabu: TabuList,
    report: Callable[[int], object],
    *,
    is_warm: bool = False,
    most_rounds: int = 40,
    n_fills: int = 5,
) -> tuple[Fit, bool]:
    """Make rounds of moves, and tell whether they ended by themselves.

    Other Parameters
    ----------------
    most_rounds
        A search that has not ended by itself after this many rounds is stopped.
    n_fills
        In each round, gaps are filled and the model is fitted at most this many times.
    """
    if fit.is_exact:
        return fit, True
    history = _History()
    for n_rounds in range(most_rounds):
        # The first weights may not turn down a direction that holds an exponential.
        fit = reweighted(
            replace(fit, rules=rules), fit.terms, decorrelate=is_warm or n_rounds > 0
        )
        fit = with_settled_gaps(fit, n_fills)
        # Doubtful modes are judged under the final weights.
        provisional = fit.data.provisional
        fit = moves.thinned(fit) if provisional else moves.pruned(fit, tabu)
        before = fit.density
        fit = moves.with_more_exponentials(fit, tabu)
        if provisional or has_outdated_weights(fit):
            continue
        if rules.may_drive and not fit.is_exact:
            fit = moves.with_more_peaks(fit, tabu)
            fit = moves.with_fewer_peaks(fit, tabu)
        report(fit.n_modes)
        history.note(fit)
        # Every move that wins fits another density.
        nothing_won = fit.density is before
        held_back = rules.stiff and fit.density.order == STIFF_ORDER
        if (nothing_won or history.goes_in_circles) and not held_back:
            return fit, True
        # The first peaks may have hidden others, which get one more stiff round.
        if not _found_first_peaks(before, fit.density):
            rules = replace(rules, stiff=False)
    return fit, False


def _found_first_peaks(before: SpectralDensity, after: SpectralDensity) -> bool:
    return len(before.peaks) == 0 < len(after.peaks)


class _History:
    """The number of modes after each round, and the bins of the exponentials."""

    def __init__(self) -> None:
        self.models: list[tuple[int, list[int]]] = []

    def note(self, fit: Fit) -> None:
        bins = fit.series.bin_of(np.imag([term.log for term in fit.terms]))
        self.models.append((fit.n_modes, sorted(bins.tolist())))

    @property
    def goes_in_circles(self) -> bool:
        """Tell whether new weights only undo moves that just won, round after round."""
        largest = int(np.argmax([n_modes for n_modes, _ in self.models]))
        rounds_since = len(self.models) - 1 - largest
        return self.models[-1] in self.models[:-1] or rounds_since >= _PATIENCE
