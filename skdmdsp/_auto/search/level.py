"""The last moves of the search, which give the level its plainest form.

A mean, a line and a few slow exponentials imitate each other, so the rounds may end
with any of them.
"""

import numpy as np

from .exponentials import MEAN, SLOPE
from .fitting import changed, reselect_order
from .likelihood import Fit
from .moves import admitted, better, grown
from .penalties import gain_over
from .tabu import TabuList

#: Modes whose |log μ| is less than this over the record may together be a line.
_STRAIGHT = 2.0
#: The log-likelihood that an exponential must gain, to take the place of the slope.
_BEND = 3.0


def with_plain_level(fit: Fit) -> Fit:
    """Try the trend as a line, as a bend, as one real exponential, and no level."""
    if not fit.is_exact:
        fit = grown(fit, [SLOPE], TabuList(fit.series.duration))
    fit = _with_line_for_slow_modes(fit)
    fit = _with_bend_for_slope(fit)
    return _without_mean(fit)


def _with_line_for_slow_modes(fit: Fit) -> Fit:
    slowest = _STRAIGHT / fit.series.duration
    slow = [one for one in fit.exponentials if 0 < abs(one.term.log) < slowest]
    if not slow:
        return fit
    line = admitted(fit.without(slow), [MEAN, SLOPE])
    return better(fit, changed(fit, drop=slow, add=line))


def _with_bend_for_slope(fit: Fit) -> Fit:
    rules = fit.rules
    slope = [one for one in fit.level if one.term.ramp]
    bend = admitted(fit, [rules.term(complex(1 / fit.series.duration))])
    if not slope or not bend or bend[0].log == 0 or fit.is_exact:
        return fit
    # It is sought in this one place, so the penalty of all bins is given back.
    margin = _BEND - np.log(rules.n_bins)
    return better(fit, changed(fit, drop=slope, add=bend), margin)


def _without_mean(fit: Fit) -> Fit:
    """Try one real exponential for the line, and then nothing for the level."""
    decay = fit.rules.term(complex(-1 / fit.series.duration))
    could_decay = len(fit.level) > 1 and decay.log != 0
    trials = [changed(fit, drop=fit.level, add=[decay])] if could_decay else []
    trials.append(changed(fit, drop=fit.level, around=[0j]))
    best = fit
    for trial in map(reselect_order, trials):
        # A trend is a straight line unless the record establishes growth.
        grows = any(term.log.real > 0 == term.log.imag for term in trial.terms)
        margin = fit.rules.threshold if could_decay and grows else 0.0
        # A fraction of a cycle may not stand in for a mean that is most of the record.
        without_level = trial
        if best is fit and _has_arcs(trial):
            without_level = fit.without(fit.level)
        # Slow noise can make any mean doubtful, but not one that large.
        level_is_minor = without_level.power.sum() < 2 * best.power.sum()
        if level_is_minor and gain_over(trial, best) > margin:
            best = trial
    return best


def _has_arcs(fit: Fit) -> bool:
    """Tell whether some pair makes only a fraction of a cycle in the record."""
    slowest = _STRAIGHT / fit.series.duration
    return any(0 < abs(term.log.imag) < slowest for term in fit.terms if term.size == 2)
