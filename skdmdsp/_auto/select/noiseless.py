"""The modes of a record without noise, such as a simulation, which needs no search."""

from dataclasses import replace

import numpy as np

from ..likelihood.exponentials import MEAN, Exponential, Term, size_of
from ..likelihood.fit import Fit
from ..likelihood.fitting import fit_in_white_noise, with_settled_gaps
from ..likelihood.rules import Rules
from ..likelihood.weights import Weighted

#: A record is free of noise if its delays lack rank, and sparse DMD's modes leave less
#: than this share of the energy that varies.
_NOISELESS = 1e-6
#: A mode is dropped if the others inflate its variance by more than this factor.
_MOST_INFLATION = 1e7
#: If more than rounding is left, this lower limit holds for oscillations, which would
#: otherwise be split in two to follow a drift.
_MOST_INFLATION_IF_INEXACT = 1e4


def fit_noiseless(rules: Rules, data: Weighted, terms: list[Term]) -> Fit | None:
    """Return the fit of those terms that are needed, if they leave next to nothing."""
    if size_of(terms) + 1 >= rules.series.n_rows.max():
        return None
    fit = with_settled_gaps(
        fit_in_white_noise(rules, data, [MEAN, *rules.jumps, *terms])
    )
    exact = fit.is_exact
    if not exact and _NOISELESS * fit.variation < fit.counts.sum():
        return None
    most_power = 2 * max(fit.rounding, fit.power.mean())
    while modes := [one for one in fit.exponentials if not one.term.is_level]:
        cancelling = [one for one in modes if _cancels(fit, one, exact)]
        weakest = min(cancelling or modes, key=lambda one: one.wald)
        leaner = fit_in_white_noise(rules, fit.data, fit.without([weakest]).terms)
        if leaner.power.mean() > most_power and not cancelling:
            break
        fit = leaner
    # What is left counts as rounding from here on.
    precision = np.sqrt(fit.power.mean() / fit.data.mean_power)
    return fit_in_white_noise(replace(rules, precision=precision), fit.data, fit.terms)


def _cancels(fit: Fit, exponential: Exponential, exact: bool) -> bool:
    """Tell whether a mode is so like others that it only imitates their drift."""
    oscillates = abs(exponential.term.log.imag) * fit.series.duration > 2 * np.pi
    if oscillates and not exact:
        return exponential.inflation > _MOST_INFLATION_IF_INEXACT
    return exponential.inflation > _MOST_INFLATION
