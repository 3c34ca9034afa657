"""The mode at zero frequency: the mean of a record, with its trend or slow drift."""

from itertools import cycle

import numpy as np

from ..._linalg import TINY, Array, norm, svd
from ..sampling.series import Series
from .exponentials import MEAN, SLOPE
from .likelihood import Fit
from .moves import TabuList, admitted, better, grown

#: Modes with less than this log μ over the record may together be a line.
_STRAIGHT = 2.0
#: What the rate of an exponential must gain, if that takes the place of the slope.
_BEND = 3.0
#: The level is a line and so many cosines, of which the fastest has under three cycles.
_N_COSINES = 5
#: It drifts if in red noise those hold this share of the variance, or the second if
#: that takes a further mode. A slope counts from the third share of the norm on.
_DRIFTING, _DRIFTING_MODE, _TRENDING = 0.15, 0.5, 0.1


def with_plain_level(fit: Fit) -> Fit:
    """Try the trend as a line, as a bend, as one real exponential, and no level."""
    fit = fit if fit.is_exact else grown(fit, [SLOPE], TabuList(fit.rules.series.span))
    rules, reach = fit.rules, _STRAIGHT / fit.rules.series.span
    if slow := [old for old in fit.exponentials if 0 < abs(old.term.log) < reach]:
        line = admitted(fit.without(slow), [MEAN, SLOPE])
        fit = better(fit, fit.changed(slow, line))
    slope = [old for old in fit.level if old.term.ramp]
    bend = admitted(fit, [rules.term(complex(1 / rules.series.span))])
    if slope and bend and bend[0].log and not fit.is_exact:
        # It is sought in this one place, so the penalty of all bins is given back.
        fit = better(fit, fit.changed(slope, bend), _BEND - np.log(rules.n_bins))
    level = fit.level
    decay = rules.term(complex(-1 / rules.series.span))
    trials = [fit.changed(level, [decay])] if len(level) > 1 and decay.log else []
    for trial in [*trials, fit.changed(drop=level, around=[0j])]:
        trial = trial.with_order()
        # A trend is a straight line unless the record establishes growth.
        grows = trials and any(t.log.real > 0 == t.log.imag for t in trial.terms)
        # Slow noise can make any mean doubtful, but not one that is most of the record.
        # Nor may a fraction of a cycle stand in for such a mean.
        arcs = any(0 < abs(t.log.imag) < reach for t in trial.terms if t.size == 2)
        bare = fit.without(level) if arcs and fit.level == level else trial
        minor = bare.power.sum() < 2 * fit.power.sum()
        if minor and trial.gain(fit) > rules.threshold * bool(grows):
            fit = trial
    return fit


def moving_level(fit: Fit, left: Array) -> Array | None:
    """Return the level at the slots, if what the other modes have `left` has a trend.

    With one column it includes the mean. With more it is a mode beside the mean.
    """
    series, alone = fit.rules.series, left.shape[1] == 1
    means = np.mean(left, axis=2, keepdims=True, where=series.present)
    left, basis = (left - means) * series.present, _slow_basis(series)
    scores = left @ basis
    share = (svd(np.hstack(list(scores)))[1][0] / (norm(left) + TINY)) ** 2
    red = len(fit.spectrum.background) > 1 and not fit.is_exact
    if not red or share < (_DRIFTING if alone and fit.level else _DRIFTING_MODE):
        scores[..., 1:] = 0
        sloped = any(term.ramp for term in fit.terms)
        if not sloped or norm(scores) < _TRENDING * norm(left):
            return None
    if alone:
        return _bridged(series, scores @ basis.swapaxes(1, 2)) + means
    direction = svd(np.hstack(list(scores)))[0][:, 0]
    return _bridged(series, (direction.conj() @ scores)[:, None] @ basis.swapaxes(1, 2))


def mean_beside(
    series: Series, left: Array, level: Array
) -> tuple[Array | None, Array]:
    """Return the shape of the mean beside a moving level, and that level.

    Runs may differ in the size of the mean, or else share it and differ in the level.
    """
    means = np.mean(left, axis=2, where=series.present)
    _, sizes, shapes = svd(means)
    direction = (left * level.conj() * series.present).sum(axis=(0, 2))
    direction /= norm(direction) + TINY
    offsets = means - means.mean(axis=0)
    along = offsets @ direction.conj()
    if norm(offsets - np.outer(along, direction)) < norm(sizes[1:]):
        return None, level + along[:, None, None]
    return shapes[0], level


def _bridged(series: Series, level: Array) -> Array:
    """Carry the level's line through lost rows, and interpolate its drift there."""
    runs = zip(level[:, 0], cycle(series.times[:, 0]), cycle(series.present[:, 0]))
    for run, times, seen in runs:
        times = times - times[seen].mean()
        line = times * (times[seen] @ run[seen]) / (norm(times[seen]) ** 2 + TINY)
        run[:] = line + np.interp(times, times[seen], (run - line)[seen])
    return level


def _slow_basis(series: Series) -> Array:
    """Return orthonormal columns of zero mean in each run: a line, and then cosines."""
    place = series.times / (series.times * series.present).max(axis=2, keepdims=True)
    orders = np.arange(min(_N_COSINES, series.n_rows.min() // 8) + 1)[:, None]
    rows = np.insert(np.cos(np.pi * place * orders), 1, place[:, 0], axis=1)
    return np.linalg.qr((rows * series.present).swapaxes(1, 2))[0][..., 1:]
