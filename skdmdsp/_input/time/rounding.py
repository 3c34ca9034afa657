"""Find the even grid from which fixed stamps are off by no more than their rounding.

Ticks are numbers or durations, and so are their steps.
"""

from typing import Any

import numpy as np

from ..._linalg import Array

#: A step may differ from the usual one by this fraction: clock jitter is no gap.
JITTER = 0.25
#: Seconds since 1970 have this resolution in double precision, and dates keep it.
_EPOCH_RESOLUTION = np.timedelta64(500, "ns")
#: A numeric axis may count months in years, days, hours, minutes or seconds.
_DAY_LENGTHS = np.array([1 / 365.25, 1, 24, 1440, 86400])
_MONTH_LENGTHS = np.array([1, 2, 3, 4, 6, 12]) * 365.25 / 12
#: A mean step counts as whole months if it is within this share of them.
_MONTH_TOLERANCE = 0.005
#: The starts and ends of months lie in a band of this many days around an even grid.
_MONTH_DAYS = 4.0


def mean_step(ticks: Array, usual: Any) -> Any:
    """Return the step of the grid that the ticks were rounded from, if any."""
    intervals = np.diff(ticks) / usual
    if np.allclose(intervals, np.round(intervals), 0, 1e-9):
        return usual
    # A long gap is counted right only by the mean of the single steps.
    single = intervals[np.abs(intervals - 1) <= JITTER].mean()
    places = np.r_[0, np.cumsum(np.round(intervals / single))]
    if np.diff(places).min() < 1:
        return usual
    since = (ticks - ticks[0]) / usual
    line = np.polynomial.Polynomial.fit(places, since, 1)
    finest = usual.astype("m8[ns]") if isinstance(usual, np.timedelta64) else usual
    step = finest * (line(1) - line(0))
    fits = np.abs(since - line(places)).max() <= 0.6 * _resolution(ticks, step)
    return step if fits else usual


def unrounded(steps: Array, ticks: Array, step: Any) -> Array:
    """Put steps on their grid, if the ticks are off it by no more than rounding."""
    whole = np.round(steps)
    off = np.abs(steps - whole).max()
    is_rounding = 1e-9 < off <= 1.2 * _resolution(ticks, step)
    return whole if is_rounding and np.diff(whole).min() > 0 else steps


def _resolution(ticks: Array, step: Any) -> float:
    """Return the share of a step to which the ticks were rounded."""
    since = ticks - ticks[0]
    if since.dtype.kind == "m":
        tick = np.array(1).astype(since.dtype)
        decimal = _decimal_place(since / tick, step / tick) * (tick / step)
        return max(decimal, min(_EPOCH_RESOLUTION / step, 1e-3))
    binary = 2 * np.spacing(np.abs(ticks).max()) if ticks.dtype.kind == "f" else 0.0
    coarsest = max(_decimal_place(since, step), _month_band(step), float(binary))
    return min(coarsest / step, JITTER)


def _decimal_place(since: Array, step: float) -> float:
    """Return the power of ten to which numbers were rounded; 0 if they were not."""
    for unit in 10.0 ** (np.floor(np.log10(step * JITTER)) - np.arange(7)):
        if np.abs(since / unit - np.round(since / unit)).max() < 1e-3:
            return unit
    return 0.0


def _month_band(step: float) -> float:
    """Return how far unequal months stray from a step, if it is some months long."""
    ratios = step / np.outer(_DAY_LENGTHS, _MONTH_LENGTHS)
    fits = (np.abs(ratios - 1) < _MONTH_TOLERANCE).any(axis=1)
    return _MONTH_DAYS * _DAY_LENGTHS[fits].max(initial=0)
