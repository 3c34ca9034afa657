"""Find the model of a series that has the best penalised likelihood.

At any frequency there may be an exponential, a driven mode, both or neither. Each round
weights the series anew and makes the moves of `moves`, until none of them wins.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from . import moves
from .exponentials import MEAN, SLOPE, Exponential, Term, size_of
from .first_guess import sparse_dmd
from .level import with_plain_level
from .likelihood import Fit, Guess, fit_anew
from .moves import TabuList
from .rules import Rules
from .spectral_density import STIFF
from .weights import weigh

#: The rounds of a search, and the turns in each in which gaps are filled.
_MOST_ROUNDS, _N_FILLS = 40, 5
#: It ends once the model has not grown for so many rounds.
_PATIENCE = 3
#: A record is free of noise if its delays lack rank and sparse DMD's modes leave this
#: share of its variation, as in a simulation.
_NOISELESS = 1e-6
#: Others may inflate the variance of its modes so much. Less is allowed to oscillations
#: if more than rounding is left, since they would be split in two.
_MOST_ALIKE = (1e7, 1e4)
#: Filled values have settled when no log μ moves by about this share of its error.
_FILLED = 0.5
#: The last fit goes on until a step gains less than this in the log-likelihood.
_POLISHED = 1e-6


def search(rules: Rules, report: Callable[[int], object]) -> tuple[Fit, bool]:
    """Return the best fit, and whether the search ended by itself."""
    # A background that is free to bend would take up the peaks before they are tried.
    rules, tabu = replace(rules, stiff=rules.may_drive), TabuList(rules.series.span)
    fit, settled = _climbed(rules, _first_fit(rules, tabu), tabu, report)
    n_others, fit = fit.n_modes - len(fit.level), with_plain_level(fit)
    if fit.n_modes - len(fit.level) > n_others:
        # What the line had missed of this exponential may have hidden other modes.
        fit, settled = _climbed(rules, fit, TabuList(rules.series.span), report)
    return _polished(fit), settled


def _climbed(
    rules: Rules, fit: Fit, tabu: TabuList, report: Callable[[int], object]
) -> tuple[Fit, bool]:
    """Make rounds of moves, and tell whether they ended by themselves."""
    if fit.is_exact:
        return fit, True
    states = []
    for n_rounds in range(_MOST_ROUNDS):
        guess = fit.guess
        del fit  # It takes as much memory as the next.
        # The first weights may not turn down a direction that holds an exponential.
        fit = _filled(_reweighted(rules, guess, n_rounds > 0), _N_FILLS)
        before = fit.spectrum  # Every move that wins fits another.
        if fit.data.provisional:  # Doubtful modes are judged under the final weights.
            fit = moves.with_exponentials(moves.screened(fit), tabu)
            continue
        fit = moves.with_exponentials(moves.pruned(fit, tabu), tabu)
        if fit.is_outdated:
            continue
        if rules.may_drive and not fit.is_exact:
            fit = moves.without_peaks(moves.with_peaks(fit, tabu), tabu)
        report(fit.n_modes)
        bins = rules.series.bin_of(np.imag([term.log for term in fit.terms]))
        states.append((fit.n_modes, sorted(bins.tolist())))
        held_back = rules.stiff and len(fit.spectrum.background) == STIFF
        if (fit.spectrum is before or _circles(states)) and not held_back:
            return fit, True
        # The first peaks may have hidden others, which get one more round.
        if len(before.peaks) or not len(fit.spectrum.peaks):
            rules = replace(rules, stiff=False)
    return fit, False


def _circles(states: list[tuple[int, list[int]]]) -> bool:
    """Tell whether new weights only undo moves that just won, round after round."""
    since_largest = len(states) - 1 - np.argmax([count for count, _ in states])
    return states.count(states[-1]) > 1 or bool(since_largest >= _PATIENCE)


def _first_fit(rules: Rules, tabu: TabuList) -> Fit:
    """Fit the level, and those modes of sparse DMD that are needed."""
    logs, noiseless = sparse_dmd(rules.series, rules.precision)
    terms = [rules.term(log) for log in logs[abs(logs) * rules.series.span > 1e-6]]
    level = [MEAN, SLOPE][: 1 + (rules.capacity > 3)]
    whitening = np.ones(len(rules.series.angles))
    data = weigh(rules.series, level, whitening, rules.scales, False)
    fit = fit_anew(rules, data, data.terms)
    if noiseless and (exact := _exact(fit, terms)) is not None:
        return exact
    return moves.grown(fit.with_order(), terms, tabu)


def _reweighted(rules: Rules, guess: Guess, decorrelate: bool) -> Fit:
    """Fit these terms, with the weights that their residual calls for."""
    data = weigh(rules.series, guess.terms, guess.whitening, rules.scales, decorrelate)
    return fit_anew(rules, data, data.terms, guess)


def _filled(fit: Fit, n_turns: int) -> Fit:
    """Fill the gaps of single columns and fit, in turn, until nothing moves."""
    series = fit.rules.series
    for _ in range(n_turns * (series.seen is not None)):
        # What rests on its own filled values would hold the others back.
        weak = [old for old in moves.weakest_first(fit) if old.wald < fit.penalty(old)]
        weak = weak[: len(weak) // 2 + 1]
        terms = [old.term for old in fit.exponentials if old not in weak]
        guess = fit.guess._replace(terms=terms)
        fit = _reweighted(fit.rules, guess, fit.data.decorrelated)
        steps = [
            abs(new.term.log - old.log) * np.sqrt(new.wald * new.term.information)
            for new, old in zip(fit.exponentials, terms, strict=True)
        ]
        if not weak and max(steps, default=0) * series.span < _FILLED:
            break
    return fit


def _exact(first: Fit, terms: list[Term]) -> Fit | None:
    """Return the fit of those terms that are needed, if they leave only rounding."""
    rules = first.rules
    if size_of(terms) + 1 >= rules.series.n_rows.max():
        return None
    fit = _filled(fit_anew(rules, first.data, [MEAN, *terms]), _MOST_ROUNDS)
    if not fit.is_exact and _NOISELESS * fit.variation < fit.counts.sum():
        return None
    floor = 2 * max(fit.rounding, fit.power.mean())
    linear = fit.is_exact
    while len(fit.terms) > 1:
        alike = [old for old in fit.exponentials[1:] if _cancels(fit, old, linear)]
        weakest = min(alike or fit.exponentials[1:], key=lambda old: old.wald)
        leaner = fit_anew(rules, fit.data, fit.without([weakest]).terms)
        if leaner.power.mean() > floor and not alike:
            break
        fit = leaner
    precision = np.sqrt(fit.power.mean() / fit.data.mean_power)
    return fit_anew(replace(rules, precision=precision), fit.data, fit.terms)


def _cancels(fit: Fit, old: Exponential, linear: bool) -> bool:
    """Tell whether a mode is so like others that it only imitates their drift."""
    turns = abs(old.term.log.imag) * fit.rules.series.span > 2 * np.pi
    return old.inflation > _MOST_ALIKE[turns and not linear]


def _polished(fit: Fit) -> Fit:
    """Settle the eigenvalues and the weights."""
    if fit.is_full:
        return fit  # The modes that it lacks matter more than the last digits.
    fit = fit.refitted(fit.exponentials, settled=_POLISHED)
    if fit.residual.shape[1] > 1 and fit.terms and not fit.is_exact:
        rules, guess = fit.rules, fit.guess
        del fit
        fit = _reweighted(rules, guess, True)
        fit = moves.screened(fit.refitted(fit.exponentials, settled=_POLISHED))
    return _filled(fit, _MOST_ROUNDS)
