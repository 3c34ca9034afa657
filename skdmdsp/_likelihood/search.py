"""Find the model of a series that has the best penalised likelihood.

At any frequency there may be an exponential, a driven mode, both or neither. Each round
weights the series anew and makes the moves of `moves`, until none of them wins.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from . import moves
from .exponentials import MEAN, SLOPE, Term, size_of
from .likelihood import Fit, Rules, fit_anew
from .spectrum import STIFF
from .start import sparse_dmd
from .weights import weigh

#: The rounds of a search, and the turns in each in which gaps are filled.
_MOST_ROUNDS, _N_FILLS = 40, 5
#: A record is free of noise if sparse DMD's modes leave this share of its variation.
#: Of those whose variance is inflated beyond the second number, rounding hides some.
_NOISELESS, _MOST_ALIKE = 1e-10, 1e9
#: Filled values have settled when no log μ moves by about this share of its error.
_FILLED = 0.5
#: The last fit goes on until a step gains less than this in the log-likelihood.
_POLISHED = 1e-6


def search(rules: Rules, report: Callable[[int], object]) -> tuple[Fit, bool]:
    """Return the best fit, and whether the search ended by itself."""
    logs, noiseless = sparse_dmd(rules.series, rules.precision)
    start = [rules.term(log) for log in logs[abs(logs) * rules.series.span > 1e-6]]
    # A background that is free to bend would take up the peaks before they are tried.
    rules = replace(rules, stiff=rules.may_drive)
    fit = _reweighted(rules, None, [MEAN, SLOPE][: 1 + (rules.capacity > 3)], False)
    if noiseless and (exact := _exact(fit, start)) is not None:
        return _finished(exact), True
    fit, tried = fit.with_spectrum(select=True), moves.Tried(rules.series.span)
    fit = moves.grown(fit, start)
    states = []
    for n_rounds in range(_MOST_ROUNDS):
        # Nor may the first weights turn down a direction that holds an exponential.
        terms, fit = fit.terms, replace(fit, exponentials=())  # They take much memory.
        fit = _filled(_reweighted(rules, fit, terms, n_rounds > 0), _N_FILLS)
        before = fit.spectrum  # Every move that wins fits another.
        fit = moves.pruned(fit)
        fit = moves.with_exponentials(fit, tried)
        if fit.data.correlated and not n_rounds:
            continue
        if rules.may_drive and not fit.is_exact:
            fit = moves.with_peaks(fit, tried)
            fit = moves.without_peaks(fit, tried)
        report(fit.n_modes)
        held_back = rules.stiff and len(fit.spectrum.background) >= STIFF
        # New weights can undo a move that only just won, so rounds may go in a circle.
        bins = rules.series.bin_of(np.imag([term.log for term in fit.terms]))
        state = sorted(bins.tolist()), len(fit.spectrum.peaks), rules.stiff
        states.append(state)
        if (fit.spectrum is before or states.count(state) > 2) and not held_back:
            return _finished(fit), True
        if len(fit.spectrum.peaks) <= len(before.peaks):
            rules = replace(rules, stiff=False)
    return _finished(fit), False


def _reweighted(
    rules: Rules, like: Fit | None, terms: list[Term], decorrelate: bool
) -> Fit:
    """Fit these terms, with the weights that their residual calls for."""
    roots = like.roots if like else np.ones(len(rules.series.angles))
    data = weigh(rules.series, terms, roots, rules.scales, decorrelate)
    return fit_anew(rules, data, data.terms, like)


def _filled(fit: Fit, n_turns: int) -> Fit:
    """Fill the gaps of single columns and fit, in turn, until nothing moves."""
    series = fit.rules.series
    for _ in range(n_turns * (series.seen is not None)):
        # What rests on its own filled values would hold the others back.
        weak = [old for old in moves.weakest_first(fit) if old.wald < fit.penalty(old)]
        weak = weak[: len(weak) // 2 + 1]
        terms = [old.term for old in fit.exponentials if old not in weak]
        fit = _reweighted(fit.rules, fit, terms, fit.data.unmix is not None)
        steps = [
            abs(new.term.log - old.log) * np.sqrt(new.wald * new.term.seen)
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
    fit = _filled(fit_anew(rules, first.data, [MEAN, *terms], None), _MOST_ROUNDS)
    if not fit.is_exact and _NOISELESS * fit.variation < fit.counts.sum():
        return None
    floor = 2 * max(fit.rounding, fit.power.mean())
    while len(fit.terms) > 1:
        weakest = min(fit.exponentials[1:], key=lambda old: old.wald)
        leaner = fit_anew(rules, fit.data, fit.without([weakest]).terms, None)
        alike = max(old.inflation for old in fit.exponentials) > _MOST_ALIKE
        if leaner.power.mean() > floor and not alike:
            break
        fit = leaner
    precision = np.sqrt(fit.power.mean() / fit.data.mean_power)
    return fit_anew(replace(rules, precision=precision), fit.data, fit.terms, None)


def _finished(fit: Fit) -> Fit:
    """Settle the level, and then the eigenvalues and the weights."""
    fit = moves.with_plain_level(fit)
    fit = fit.refitted(fit.exponentials, settled=_POLISHED)
    if fit.residual.shape[1] > 1 and fit.terms and not fit.is_exact:
        terms, fit = fit.terms, replace(fit, exponentials=())
        fit = _reweighted(fit.rules, fit, terms, True)
        fit = fit.refitted(fit.exponentials, settled=_POLISHED)
    return _filled(fit, _MOST_ROUNDS)
