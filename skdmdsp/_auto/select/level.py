"""The level, which is decided here alone: none, a mean, a line, a drift, and jumps.

A mean, a line and a few slow exponentials imitate each other, so the rounds of the
search may end with any of them. `with_plain_level` tries the plainest forms, and
`with_level` turns the winner into modes. The *rest* is the columns less all modes but
the level.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._input.storage.laziness import computed
from ..._input.storage.record import Record
from ..._input.storage.regression import Regression, Regressors
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, norm, svd
from ..likelihood.exponentials import MEAN, SLOPE
from ..likelihood.fit import Fit
from ..likelihood.fitting import changed, reselect_order
from ..likelihood.penalties import gain_over
from ..likelihood.series import Series
from ..modes.fields import Fields
from ..modes.kinds import (
    Drift,
    DrivenMode,
    FreeMode,
    Jump,
    Mean,
    Mode,
    Offset,
    Selection,
)
from .moves import TabuList, admitted, better, grown

#: Modes whose |log μ| is less than this over the record may together be a line.
_STRAIGHT = 2.0
#: The log-likelihood that an exponential must gain, to take the place of the slope.
_BEND = 3.0
#: The level is a line and this many cosines, the fastest with under three cycles.
_N_COSINES = 5
#: Once in a thousand times, the mean of white noise explains this many rows' variance.
_CHANCE = 11


def with_plain_level(fit: Fit) -> Fit:
    """Try the trend as a line, and as a bend, and then no level at all."""
    if not fit.is_exact:
        fit = grown(fit, [SLOPE], TabuList(fit.series.duration))
    fit = _with_line_for_slow_modes(fit)
    fit = _with_bend_for_slope(fit)
    return _without_mean(fit)


def with_level(fit: Fit, found: list[Mode], rest: Array, n_samples: int) -> list[Mode]:
    """Turn the exponential with μ = 1 into the mean, or into a level that moves.

    The `rest` has the shape (n_runs, n_columns, n_slots).
    """
    level = _moving_level(fit, rest)
    if level is None:
        return [
            Mean(shape=mode.shape)
            if isinstance(mode, FreeMode) and not mode.log
            else mode
            for mode in found
        ]
    found = [mode for mode in found if mode.log]
    if rest.shape[1] > 1:
        shape, level = _mean_beside(fit.series, rest, level)
        found.append(Mean(shape=shape))
    return [*found, Drift(course=fit.series.by_row(level, n_samples)[:, 0])]


def with_mean(fields: Fields) -> Fields:
    """Add one mean for all runs, if the modes do worse than that alone."""
    selection = fields.selection
    others = [
        mode for mode in selection.modes if mode.log or isinstance(mode, DrivenMode)
    ]
    # Least squares cannot lose to a mean that it holds.
    holds_mean = len(others) < len(selection.modes) and fields.sampling.starts is None
    if holds_mean or fields.drive.noise is not None:
        return fields
    is_white = not (selection.n_supported or selection.coloured)
    if not _loses_to_the_mean(fields.record, fields.regression, is_white):
        return fields
    return fields.of(replace(selection, modes=[*others, Mean()]))


def jump_at(row: int, sampling: Sampling) -> Jump:
    """Return the mode that is 1 from the start of a run until its level jumps."""
    course = np.zeros(sampling.n_samples)
    course[sampling.edges[sampling.runs(np.array(row))] : row] = 1
    return Jump(course=course)


def level_alone(rest: Array, sampling: Sampling) -> Selection:
    """Return the mean of (n_samples, n_columns), whose size may differ among runs."""
    sums = np.add.reduceat(np.nan_to_num(rest), sampling.edges[:-1])
    return Selection([Mean(shape=svd(sums)[2][0])], 1, rest, coloured=True)


def run_levels(
    rest: Array, sampling: Sampling, *, least_ratio: float = 3.0
) -> tuple[list[Mode], Array | float]:
    """Return modes at zero frequency that span the runs' levels, and their sum.

    The search finds one such mode by itself, with an amplitude for each run. So there
    are none here unless the levels have more than one pattern.

    Other Parameters
    ----------------
    least_ratio
        A pattern of the levels counts if it is this many times what white noise would
        give.
    """
    seen = ~np.isnan(rest)
    firsts = sampling.edges[:-1]
    counts = np.add.reduceat(seen, firsts)
    means = np.add.reduceat(np.nan_to_num(rest), firsts) / np.maximum(counts, 1)
    around = (rest - np.repeat(means, sampling.lengths, axis=0))[seen]
    error = np.sqrt(np.mean(np.abs(around) ** 2) / np.median(counts).clip(1))
    amplitudes, sizes, shapes = svd(means)
    rank = np.count_nonzero(sizes > least_ratio * error * np.sqrt(means.shape).sum())
    if rank < 2:
        return [], 0.0
    modes: list[Mode] = [Offset(amplitudes=own + 0j) for own in amplitudes.T[:rank]]
    levels = (amplitudes[:, :rank] * sizes[:rank]) @ shapes[:rank]
    return modes, np.repeat(levels, sampling.lengths, axis=0)


def _loses_to_the_mean(record: Record, regression: Regression, is_white: bool) -> bool:
    """Tell whether a regression leaves more than the mean alone would.

    If all is white noise, it must do so by more than chance.
    """

    def residual_norm(fit: Regression) -> float:
        (scatter,) = computed(fit.scatter)
        if record.scales is not None:
            scatter = scatter * record.scales
        dof = max(record.n_samples - len(fit.fields), 1)
        return norm(np.nan_to_num(scatter)) * dof**0.5

    mean = record.regress(Regressors.of(np.ones((record.n_samples, 1), record.dtype)))
    margin = np.sqrt(1 + _CHANCE / record.n_samples) if is_white else 1.0
    return residual_norm(regression) > margin * residual_norm(mean)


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
    trial = reselect_order(changed(fit, drop=fit.level, around=[0j]))
    # A trend is a straight line unless the record establishes growth.
    grows = any(term.log.real > 0 and not term.log.imag for term in trial.terms)
    margin = fit.rules.threshold if len(fit.level) > 1 and grows else 0.0
    # Slow noise can make any mean doubtful, but not one that is most of the record.
    is_minor = trial.power.sum() < 2 * fit.power.sum()
    return trial if is_minor and gain_over(trial, fit) > margin else fit


def _moving_level(
    fit: Fit,
    rest: Array,
    *,
    drift_share: float = 0.15,
    mode_share: float = 0.5,
    trend_share: float = 0.1,
) -> Array | None:
    """Return the level at the slots, (n_runs, 1, n_slots), or None if it is constant.

    With one column it includes the mean. With more it is a mode beside the mean.

    Other Parameters
    ----------------
    drift_share
        In red noise, the level drifts if line and cosines hold this share of the
        variance.
    mode_share
        They must hold this share if the drift would be a further mode.
    trend_share
        A fitted slope is a trend if the line has this share of the norm of the rest.
    """
    series = fit.series
    one_column = rest.shape[1] == 1
    means = np.mean(rest, axis=2, keepdims=True, where=series.present)
    rest = (rest - means) * series.present
    basis = _slow_basis(series)
    scores = rest @ basis

    share = (svd(np.hstack(list(scores)))[1][0] / (norm(rest) + TINY)) ** 2
    needed = drift_share if one_column and fit.level else mode_share
    red = fit.density.order > 1 and not fit.is_exact
    if not red or share < needed:
        scores[..., 1:] = 0  # Only the line is left.
        has_slope = any(term.ramp for term in fit.terms)
        if not has_slope or norm(scores) < trend_share * norm(rest):
            return None
    if one_column:
        return _bridged(series, scores @ basis.swapaxes(1, 2)) + means
    direction = svd(np.hstack(list(scores)))[0][:, 0]
    return _bridged(series, (direction.conj() @ scores)[:, None] @ basis.swapaxes(1, 2))


def _mean_beside(
    series: Series, rest: Array, level: Array
) -> tuple[Array | None, Array]:
    """Return the shape of the mean beside a moving level, and that level.

    Runs may differ in the size of the mean, or else share it and differ in the level.
    In that case the shape is None.
    """
    means = np.mean(rest, axis=2, where=series.present)
    _, sizes, shapes = svd(means)
    left_by_scaling = norm(sizes[1:])
    direction = (rest * level.conj() * series.present).sum(axis=(0, 2))
    direction /= norm(direction) + TINY
    offsets = means - means.mean(axis=0)
    along = offsets @ direction.conj()
    left_by_shifting = norm(offsets - np.outer(along, direction))
    if left_by_shifting < left_by_scaling:
        return None, level + along[:, None, None]
    return shapes[0], level


def _bridged(series: Series, level: Array) -> Array:
    """Carry the level's line through lost rows, and interpolate its drift there."""
    bridged = np.empty_like(level)
    for index, run in enumerate(level[:, 0]):
        grid = index % len(series.times)
        seen = series.present[grid, 0]
        times = series.times[grid, 0] - series.times[grid, 0, seen].mean()
        # A line is believed for as long again as it was seen, and then it stays.
        reach = np.ptp(times[seen])
        times = times.clip(times[seen][0] - reach, times[seen][-1] + reach)
        line = times * (times[seen] @ run[seen]) / (norm(times[seen]) ** 2 + TINY)
        bridged[index, 0] = line + np.interp(times, times[seen], (run - line)[seen])
    return bridged


def _slow_basis(series: Series, *, rows_each: int = 8) -> Array:
    """Return orthonormal columns of zero mean in each run: a line, and then cosines.

    Other Parameters
    ----------------
    rows_each
        Each cosine needs this many rows.
    """
    place = series.times / (series.times * series.present).max(axis=2, keepdims=True)
    n_cosines = min(_N_COSINES, series.n_rows.min() // rows_each)
    rows = np.empty((len(place), n_cosines + 2, series.n_slots))
    rows[:, 0] = 1
    rows[:, 1] = place[:, 0]
    for order in range(1, n_cosines + 1):
        rows[:, order + 1] = np.cos(np.pi * order * place[:, 0])
    rows *= series.present
    for run in rows:
        run[:] = linalg.qr(run.T, mode="economic", overwrite_a=True)[0].T
    return rows[:, 1:].swapaxes(1, 2)
