"""The level as a mode at zero frequency, if it has a trend or a slow drift.

The *rest* is the columns less all modes but the level, (n_runs, n_columns, n_slots).
"""

import numpy as np
from scipy import linalg

from ..._linalg import TINY, Array, norm, svd
from ..sampling.series import Series
from .likelihood import Fit

#: The level is a line and this many cosines, the fastest with under three cycles.
_N_COSINES = 5
#: Each cosine needs this many rows.
_ROWS_EACH = 8
#: In red noise, the level drifts if line and cosines hold this share of the variance.
_DRIFTING = 0.15
#: They must hold this share if the drift would be a further mode.
_DRIFTING_AS_A_MODE = 0.5
#: A fitted slope is a trend if the line has this share of the norm of the rest.
_TRENDING = 0.1


def moving_level(fit: Fit, rest: Array) -> Array | None:
    """Return the level at the slots, (n_runs, 1, n_slots), or None if it is constant.

    With one column it includes the mean. With more it is a mode beside the mean.
    """
    series = fit.series
    one_column = rest.shape[1] == 1
    means = np.mean(rest, axis=2, keepdims=True, where=series.present)
    rest = (rest - means) * series.present
    basis = _slow_basis(series)
    scores = rest @ basis

    share = (svd(np.hstack(list(scores)))[1][0] / (norm(rest) + TINY)) ** 2
    needed = _DRIFTING if one_column and fit.level else _DRIFTING_AS_A_MODE
    red = fit.density.order > 1 and not fit.is_exact
    if not red or share < needed:
        scores[..., 1:] = 0  # Only the line is left.
        has_slope = any(term.ramp for term in fit.terms)
        if not has_slope or norm(scores) < _TRENDING * norm(rest):
            return None
    if one_column:
        return _bridged(series, scores @ basis.swapaxes(1, 2)) + means
    direction = svd(np.hstack(list(scores)))[0][:, 0]
    return _bridged(series, (direction.conj() @ scores)[:, None] @ basis.swapaxes(1, 2))


def mean_beside(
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


def _slow_basis(series: Series) -> Array:
    """Return orthonormal columns of zero mean in each run: a line, and then cosines."""
    place = series.times / (series.times * series.present).max(axis=2, keepdims=True)
    n_cosines = min(_N_COSINES, series.n_rows.min() // _ROWS_EACH)
    rows = np.empty((len(place), n_cosines + 2, series.n_slots))
    rows[:, 0] = 1
    rows[:, 1] = place[:, 0]
    for order in range(1, n_cosines + 1):
        rows[:, order + 1] = np.cos(np.pi * order * place[:, 0])
    rows *= series.present
    for run in rows:
        run[:] = linalg.qr(run.T, mode="economic", overwrite_a=True)[0].T
    return rows[:, 1:].swapaxes(1, 2)
