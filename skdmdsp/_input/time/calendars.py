"""The rules by which stamps may advance, and the count of their steps under each.

A rule counts only if the stamps keep to it, whether it was declared, guessed or fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime import import_extra
from ..labels import Index
from .clock import Clock, Rule, month_length, month_numbers
from .rounding import JITTER, unrounded

#: Stamps this share of a step off their month do not keep to the calendar.
_OFF_MONTH = 0.15
#: Office hours are a calendar only if this share of the rows are one step apart in it.
_OFFICE = 0.85
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Stamps:
    """The stamps of one run, and their ticks under each rule that they lie on."""

    index: Index
    #: Numbers, or dates in UTC, or for model dates the time since the first.
    fixed: Array

    @cached_property
    def wall(self) -> Array | None:
        """Return the local times, if the stamps are dates."""
        is_dated = self.index.dtype.kind == "M"
        return self.index.tz_localize(None).to_numpy() if is_dated else None

    def ticks(self, rule: Rule, offset: Any = None) -> Array | None:
        """Return the stamps as a rule counts them, or None if it cannot apply."""
        if rule == "fixed":
            return self.fixed
        if rule == "months" and self.index.dtype == "O":
            return month_numbers(np.asarray(self.index))
        if self.wall is None or rule == "wall":
            return self.wall
        if rule == "months":
            return month_numbers(self.wall)
        if rule == "offset":
            return _places(self.wall, offset)
        days = self.wall.astype("M8[D]")
        return np.busday_count(days[0], days) if np.is_busday(days).all() else None

    def counted(self, rule: Rule, step: Any) -> Array | None:
        """Return the steps since the first stamp, or None if they break the rule."""
        ticks = self.ticks(rule, step)
        if ticks is None and rule == "offset" and step.n > 1:
            ticks = self.ticks(rule, step.base)
            return None if ticks is None else ticks / step.n
        if ticks is None:
            return None
        steps = (ticks - ticks[0]) / (1 if rule == "offset" else step)
        if rule == "fixed":
            return unrounded(steps, ticks, step)
        if rule == "months":
            elapsed = self.since / (step * month_length(self.index))
            if np.abs(steps - elapsed).max() > _OFF_MONTH:
                return None
        return steps if np.all(np.diff(steps) > 0) else None

    @property
    def since(self) -> Array:
        """Return the time since the first stamp."""
        return self.fixed - self.fixed[0]


def declared_rule(stamps: Stamps) -> tuple[Rule, Any] | None:
    """Return the frequency that a date index states, if it regenerates the stamps."""
    offset = None if stamps.wall is None else stamps.index.freq
    if offset is None:
        return None
    pd = import_extra("pandas", "pandas")
    if isinstance(offset, pd.offsets.Day):
        rule: Rule = "offset" if stamps.index.tz else "fixed"
    else:
        rule = "fixed" if isinstance(offset, pd.offsets.Tick) else "offset"
    step = offset if rule == "offset" else stamps.fixed[1] - stamps.fixed[0]
    steps = stamps.counted(rule, step)
    regenerates = steps is not None and np.array_equal(steps, np.arange(len(steps)))
    return (rule, step) if regenerates else None


def likeliest_rule(stamps: Stamps) -> tuple[Rule, Any] | None:
    """Return the rule and the usual step with the fewest gaps, then least jitter."""
    best = None
    least = (np.inf, np.inf)
    for rule, offset in _candidates(stamps):
        ticks = stamps.ticks(rule, offset)
        if ticks is None:
            continue
        intervals = np.diff(ticks)
        step = usual_step(intervals)
        if not step > step * 0:
            continue
        gaps = np.abs(intervals / step - 1) > JITTER
        if rule == "months":
            months = np.diff(stamps.fixed) / (step * month_length(stamps.index))
            gaps |= np.abs(months - 1) > JITTER
        faults = (gaps.sum(), np.sum(intervals != step))
        is_office = type(offset).__name__ == "BusinessHour"
        if faults < least and not (is_office and 1 - gaps.mean() < _OFFICE):
            best = rule, step if offset is None else int(step) * offset
            least = faults
        if least == (0, 0):
            break
    return best


def usual_step(intervals: Array) -> Any:
    """Return their median, which is one of them."""
    return np.sort(intervals)[(len(intervals) - 1) // 2]


def continued(clock: Clock, stamps: Stamps) -> tuple[Clock, Array]:
    """Count stamps on a clock. Return the clock that they keep to, and their steps.

    If they break its rule, a plainer one with as long a step is tried, and at last
    elapsed time.
    """
    for rule, step in _plainer_rules(clock):
        if (steps := stamps.counted(rule, step)) is not None:
            return replace(clock, rule=rule, step=step), steps
    raise AssertionError("Any stamps keep to a fixed step.")


def _plainer_rules(clock: Clock) -> Iterator[tuple[Rule, Any]]:
    assert clock.rule is not None
    yield clock.rule, clock.step
    duration = clock.duration
    assert duration is not None
    if clock.rule == "offset":
        months = duration / month_length(clock.values)
        if type(clock.step).__name__ == "BusinessDay":
            yield "business", clock.step.n
        elif abs(months - round(months)) < 0.02 * months:
            yield "months", round(months)
        elif duration % _DAY == 0 * _DAY:
            yield "wall", duration
    yield "fixed", _DAY * clock.step if clock.rule == "business" else duration


def _candidates(stamps: Stamps) -> Iterator[tuple[Rule, Any]]:
    """Yield each rule with its offset if it has one. Of equals, the first is taken."""
    index = stamps.index
    wall = stamps.wall
    if wall is None:
        is_model = index.dtype == "O"
        if is_model and len({date.day for date in index}) == 1:
            yield "months", None
        yield "fixed", None
        yield "months", None
        return
    days = wall.astype("M8[D]")
    month_ends = month_numbers(days + _DAY) > month_numbers(days)
    if (index.day == index.day[0]).all() or month_ends.all():
        yield "months", None
    if index.tz and (wall - days == wall[0] - days[0]).all():
        yield "wall", None
    yield "fixed", None
    yield "wall", None
    # pandas.infer_freq knows no gaps, half months or multiples of office hours.
    offsets = import_extra("pandas", "pandas").offsets
    first = index[0]
    for offset in (
        offsets.BMonthBegin(),
        offsets.BMonthEnd(),
        offsets.WeekOfMonth(week=min((first.day - 1) // 7, 3), weekday=first.weekday()),
        offsets.LastWeekOfMonth(weekday=first.weekday()),
    ):
        yield "offset", offset
    yield "months", None
    yield "business", None
    for offset in (
        offsets.SemiMonthBegin(),
        offsets.SemiMonthEnd(),
        offsets.BusinessHour(),
    ):
        yield "offset", offset


def _places(wall: Array, offset: Any) -> Array | None:
    """Return the place of each date among an offset's own, or None if one has none."""
    pd = import_extra("pandas", "pandas")
    dates = pd.DatetimeIndex(wall)
    # A few dates spread over the record rule out most offsets at little cost.
    if not all(map(offset.is_on_offset, dates[:: len(dates) // 16 + 1])):
        return None
    places = pd.date_range(dates[0], dates[-1], freq=offset).get_indexer(dates)
    return places if places.min() >= 0 else None
