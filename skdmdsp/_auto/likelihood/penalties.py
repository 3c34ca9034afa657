"""What a mode must gain in the likelihood, and which of two models wins.

A mode's penalty is what noise alone would gain with a chance of `false_alarm`, divided
by the number of places where it was sought (Bonferroni's correction).
"""

from collections.abc import Collection

import numpy as np

from ..._linalg import Array
from ..noise.density import NARROWEST
from .exponentials import Exponential
from .fit import Fit


def gain_over(fit: Fit, rival: Fit) -> float:
    """Return by how much a model's penalised log-likelihood exceeds its rival's."""
    return float(
        log_likelihood_ratio(fit, rival)
        - _penalty_beyond(fit, rival)
        + _penalty_beyond(rival, fit)
    )


def log_likelihood_ratio(fit: Fit, rival: Fit) -> float:
    """Return Σ n (log(S′ / S) + I′ / S′ − I / S), where a prime marks the rival.

    A bin that either has fitted says nothing of S. Leaving it out of log S makes the
    ratio that of the F test where there are few bins.
    """
    logs = np.log(rival.psd / fit.psd)
    logs *= np.minimum(fit.dof, rival.dof)
    return float(fit.counts @ logs) + rival.misfit - fit.misfit


def penalty_of(fit: Fit, exponential: Exponential) -> float:
    """Return what an exponential of a fit must gain."""
    term = exponential.term
    rules = fit.rules
    # The search asks for this again and again, and it depends on these alone.
    key = (term.log.imag, term.size, term.is_level, fit.clearest)
    known = fit.data.penalties
    if key not in known:
        omega = term.log.imag
        n_bins = 1 if term.is_level else rules.bins_sought(omega, fit.clearest)
        place = fit.series.bin_of(omega)
        known[key] = float(penalty_in_bins(fit, place, term.size, n_bins))
    penalty = known[key] / term.information
    if term.log.imag and rules.forcing == "noise":
        penalty += rules.threshold  # The user expects a peak, so a tone pays for both.
    return penalty


def penalty_in_bins(
    fit: Fit, bins: Array | int, size: Array | int, n_sought: Array | float
) -> Array:
    """Return the penalty of `size` modes in each of these bins.

    In m independent columns, noise gains by a gamma law whose shape is m times that of
    one column. If m is small because one component leads, that one's tail decides.
    """
    rules = fit.rules
    n_columns = fit.data.n_independent[bins]
    shape = len(fit.residual) * size / fit.series.pair_size
    if_alike = rules.quantile(n_columns * shape, n_sought)
    leading_share = np.sqrt(np.maximum(1 / n_columns - 1 / fit.data.rank, 0))
    leading_tail = leading_share * rules.quantile(shape, n_sought)
    if_one_leads = n_columns * ((1 - leading_share) * shape + leading_tail)
    return np.maximum(if_alike, if_one_leads)


def _penalty_beyond(fit: Fit, rival: Fit) -> float:
    """Return the penalty of a fit's density, and of exponentials the rival lacks."""
    shared = set(rival.exponentials)
    own = sum(penalty_of(fit, one) for one in fit.exponentials if one not in shared)
    # The fewer bins a peak spans, the more it gains by chance.
    widths = np.exp(fit.density.peaks[:, 1]) / fit.series.resolution
    of_peaks = fit.rules.threshold * (1 + NARROWEST / widths).sum()
    return own + fit.density.penalty + of_peaks


def weakest_first(fit: Fit, spared: Collection[Exponential] = ()) -> list[Exponential]:
    """Return the exponentials but for the mean, by their gain over their penalty."""
    found = [
        one
        for one in fit.exponentials
        if (one.term.ramp or not one.term.is_level) and one not in spared
    ]
    return sorted(found, key=lambda one: one.wald / penalty_of(fit, one))
