"""The levels of a row index, the index of a result, and how two indexes are matched."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._linalg import Array
from ..._runtime import import_extra
from ..labels import (
    Index,
    Labels,
    holds_dates,
    is_named_time,
    may_hold_dates,
    permutation,
)
from .clock import clocks_of
from .rounding import JITTER
from .stamps import plain_stamps
from .text import readings

#: An index of such levels is one calendar, and holds no runs.
_CALENDAR_FIELDS = {"year", "quarter", "month", "week", "date", "day", "hour", "minute"}
#: Whole numbers in this range may be years.
_YEARS = range(1000, 3000)


@dataclass(frozen=True)
class Levels:
    """A row index, split into its times and the labels of its runs."""

    times: Index
    runs: Index | None = None
    #: The position of the times among the levels.
    time_level: int = -1
    #: The dates that levels such as (year, month) spell, if they do.
    dates: Index | None = None


def split_levels(index: Index) -> Levels:
    """Tell the level of an index that is time from those that name a run."""
    if index.nlevels < 2:
        return Levels(index)
    levels = [index.get_level_values(place) for place in range(index.nlevels)]
    if (names := _calendar_names(levels)) is not None:
        return Levels(index, dates=_calendar_dates(index, names))
    place = _time_level(levels)
    if place is None:
        return Levels(index)
    return Levels(levels[place], index.droplevel(place), place)


def result_index(labels: Labels, rows: list[Array], stamped: bool) -> Index | None:
    """Return the index of some rows of each run, if the labels have a clock.

    `rows` has for each run the positions of its rows, or if they are not `stamped`,
    their times.
    """
    if "times" not in labels:
        return None
    pd = import_extra("pandas", "pandas")
    if stamped:
        pairs = zip(clocks_of(labels), rows, strict=False)
        parts = [clock.stamps(own) for clock, own in pairs]
    else:
        parts = [pd.Index(times, name=getattr(times, "name", "t")) for times in rows]
    index = parts[0].append(parts[1:]) if len(parts) > 1 else parts[0]
    if "run_names" not in labels:
        return index
    level, names = labels["run_names"]
    runs = pd.Index(names).set_names(level).repeat(list(map(len, rows)))
    levels = [runs.get_level_values(place) for place in range(runs.nlevels)]
    levels.insert(labels.get("time_level", len(levels)), index)
    return pd.MultiIndex.from_arrays(levels)


def check_rows(own: Index | None, wanted: Index | None, name: str, of: str) -> None:
    """Refuse an argument whose rows are labelled as other rows than those `of` X.

    Times must be the same instants, up to the jitter of a clock. Mere labels say
    nothing, unless they are the same ones in another order.
    """
    if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
        return
    haves, wants = (
        [plain_stamps(times) for times in readings(split_levels(one).times).values()]
        for one in (own, wanted)
    )
    if any(
        _are_comparable(*pair) and _are_same_times(*pair)
        for pair in product(haves, wants)
    ):
        return
    have, want = haves[0], wants[0]
    if _are_comparable(have, want):
        fault: str | None = "other dates or times than"
    else:
        is_shuffled = isinstance(permutation(list(own), list(wanted)), np.ndarray)
        fault = "its rows in another order than" if is_shuffled else None
    if fault:
        row = int(np.argmax(np.asarray(have.astype(str) != want.astype(str))))
        raise ValueError(
            f"{name} has {fault} {of}: row {row} is {own[row]}, and not {wanted[row]}. "
            f"Align them, as {name}.loc[...] does, or pass bare values."
        )


def _are_comparable(have: Index, want: Index) -> bool:
    """Tell whether both are dates, or both durations, or both numbers named time."""
    if holds_dates(have) or holds_dates(want):
        return holds_dates(have) and holds_dates(want)
    kinds = {have.dtype.kind, want.dtype.kind}
    are_named = is_named_time(have.name) and is_named_time(want.name)
    return kinds == {"m"} or (are_named and kinds <= set("iuf"))


def _are_same_times(have: Index, want: Index) -> bool:
    pd = import_extra("pandas", "pandas")
    if isinstance(have, pd.PeriodIndex) or isinstance(want, pd.PeriodIndex):
        frequency = (have if isinstance(have, pd.PeriodIndex) else want).freq
        have, want = (pd.PeriodIndex(one, freq=frequency) for one in (have, want))
        return have.equals(want)
    if "O" in (have.dtype.kind, want.dtype.kind):
        return [one.isoformat() for one in have] == [one.isoformat() for one in want]
    if (getattr(have, "tz", None) is None) != (getattr(want, "tz", None) is None):
        return False
    if getattr(have, "tz", None) is not None:
        have, want = have.tz_convert(None), want.tz_convert(None)
    offsets = np.abs(have.values - want.values)
    if len(want) < 2:
        return not offsets.any() or (want.dtype.kind == "f" and np.allclose(have, want))
    return bool(np.all(offsets <= JITTER * np.abs(np.diff(want.values)).min()))


def _time_level(levels: list[Index]) -> int | None:
    """Return the last level that is plainly time, or the last if it may be."""
    timed = [
        place
        for place, level in enumerate(levels)
        if may_hold_dates(level) or level.dtype.kind == "m" or is_named_time(level.name)
    ]
    last = len(levels) - 1
    if last in timed or levels[last].dtype.kind not in "iuf":
        return timed[-1] if timed else None
    # Dates may also name runs, and then change less often than the numbers in each.
    changes = [np.count_nonzero(level[1:] != level[:-1]) for level in levels]
    is_time = timed and (
        changes[timed[-1]] > changes[last] or is_named_time(levels[timed[-1]].name)
    )
    return timed[-1] if is_time else last


def _calendar_names(levels: list[Index]) -> list[str] | None:
    """Return the fields of a calendar that the levels are, if they are."""
    names = [str(level.name).lower() for level in levels]
    if len(set(names)) == len(names):
        return names if set(names) <= _CALENDAR_FIELDS else None
    # Grouping by the year and the month of an index gives both levels its name.
    first, second = levels[:2]
    are_whole = all(level.dtype.kind in "iu" for level in levels)
    if first.name is None or not are_whole or first.min() not in _YEARS:
        return None
    if second.min() < 1 or second.max() > 12:
        return names
    return ["year", "quarter" if second.max() <= 4 else "month", "day", "hour"][
        : len(names)
    ]


def _calendar_dates(index: Index, names: list[str]) -> Index | None:
    """Return the dates that levels with these names spell, if they do."""
    pd = import_extra("pandas", "pandas")
    with suppress(TypeError, ValueError):
        table = index.set_names(names).to_frame(index=False)
        if "date" in table:
            days = pd.DatetimeIndex(table.pop("date"))
            parts = {"year": days.year, "month": days.month, "day": days.day}
            table = table.assign(**parts)
        if "quarter" in table:
            table["month"] = 3 * table.pop("quarter") - 2
        # Whatever else the levels count, such as the day of the year, is no date.
        dates = pd.DatetimeIndex(pd.to_datetime(table.assign(day=table.get("day", 1))))
        return dates if dates.is_monotonic_increasing and dates.is_unique else None
    return None
