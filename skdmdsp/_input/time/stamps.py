"""Read the clock of one run from its index, whose stamps may come in many forms."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..._findings import warn
from ..._linalg import Array
from ..._runtime import import_extra
from ..labels import Index, mentions_time
from ..storage.record import BLANK_LINES
from .calendars import Stamps, continued, declared_rule, likeliest_rule
from .clock import Clock
from .rounding import mean_step

#: Weekdays are a business calendar if they hold this share of its steps.
_BUSINESS = 0.85
#: Differences in nanoseconds overflow at 292 years, and dates after 2262. A record that
#: spans or ends beyond these years is held in microseconds, with room for a forecast.
_LONGEST_IN_NS = 100
_LAST_IN_NS = 2150


def read_clock(
    index: Index, fitted: Clock | None = None, *, is_time: bool = False
) -> tuple[Clock, Array | None]:
    """Describe an index. If it holds times, also return the steps since the first.

    A few stamps do not show their calendar, so they are counted on the `fitted` clock.
    """
    clock, stamps = _unruled(index, is_time)
    if stamps is None:
        return clock, None
    if clock.is_timed and len(index) > 1:
        check_order(stamps.index, stamps.fixed)
    if fitted and fitted.rule and fitted.kind == clock.kind:
        clock = replace(clock, rule=fitted.rule, step=fitted.step)
        return continued(clock, stamps) if clock.is_timed else (clock, None)
    if len(index) < 2:
        return clock, None
    clock = _ruled(clock, stamps)
    steps = None
    if clock.is_timed:
        steps = continued(clock, stamps)[1]
    is_even = clock.rule == "fixed" and np.all(np.diff(stamps.fixed) == clock.step)
    if is_even and clock.values.dtype.kind in "imM":
        clock = replace(clock, values=clock.values[:1].copy())
    return clock, steps


def _unruled(index: Index, is_time: bool) -> tuple[Clock, Stamps | None]:
    """Return a clock that has no rule yet, and its stamps unless they are labels."""
    pd = import_extra("pandas", "pandas")
    is_arrow = "pyarrow" in str(index.dtype) and index.dtype.kind in "mM"
    dtype = index.dtype if is_arrow else None
    index = plain_stamps(index)
    if isinstance(index, pd.DatetimeIndex):
        utc = (index.tz_convert(None) if index.tz else index).to_numpy(copy=True)
        return Clock(utc, index.name, tz=index.tz, dtype=dtype), Stamps(index, utc)
    if isinstance(index, pd.PeriodIndex):
        clock = Clock(index.asi8.copy(), index.name, period=index.freqstr)
        return clock, Stamps(index, index.asi8)
    values = np.array(index)
    clock = Clock(values, index.name, dtype=dtype)
    if clock.kind == "labels":
        return clock, None
    if clock.kind == "model dates":
        return clock, Stamps(index, (values - values[0]).astype("m8[us]"))
    rises = mentions_time(index.name) and bool(np.all(values[1:] > values[:-1]))
    numbers = values.astype(int) if values.dtype.kind == "u" else values
    return replace(clock, is_time=is_time or rises), Stamps(index, numbers)


def _ruled(clock: Clock, stamps: Stamps) -> Clock:
    """Give a clock the rule that its stamps keep to best."""
    found = declared_rule(stamps) or likeliest_rule(stamps)
    if found is None:
        return clock
    rule, step = found
    if rule == "business" and _are_few_weekdays(stamps, step):
        warn(
            "time index",
            "The stamps fall on some weekdays only. They are read as elapsed days, and "
            "not as business days. For those, give times=numpy.busday_count(...).",
        )
        return replace(clock, rule="fixed", step=np.timedelta64(1, "D") * step)
    if rule == "fixed" and clock.is_timed:
        _warn_of_summer_time(stamps.index, step)
        _warn_of_coded_dates(stamps.index)
        step = mean_step(stamps.fixed, step)
    return replace(clock, rule=rule, step=step)


def _are_few_weekdays(stamps: Stamps, step: int) -> bool:
    days = stamps.ticks("business")
    assert days is not None
    return len(days) < _BUSINESS * days[-1] / step


def _warn_of_coded_dates(index: Index) -> None:
    """Warn of numbers such as 202012 and 20201231, which jump at each new year."""
    if index.dtype.kind not in "iu" or np.ptp(np.diff(index)) == 0:
        return
    pd = import_extra("pandas", "pandas")
    code = {6: "%Y%m", 8: "%Y%m%d"}.get(len(str(index[0])))
    if (
        code
        and pd.to_datetime(index.astype(str), format=code, errors="coerce")
        .notna()
        .all()
    ):
        warn(
            "time index",
            f"The stamps, such as {index[0]}, seem to spell dates, but are read as "
            f"numbers. Convert them with pandas.to_datetime and {code!r}.",
        )


def _warn_of_summer_time(index: Index, step: Any) -> None:
    """Warn of dates without a zone that skip one hour early on a Sunday in spring."""
    if index.dtype.kind != "M" or index.tz is not None:
        return
    skips = np.diff(index.to_numpy()) == step + np.timedelta64(1, "h")
    after = index[1:]
    night = (after.day_of_week == 6) & (after.hour >= 1) & (after.hour <= 4)
    rows = np.flatnonzero(skips & night & after.month.isin([3, 4, 9, 10]))
    # Where hours are lost all the time, one on such a night says nothing.
    if len(rows) and skips.sum() <= 10 * len(rows):
        warn(
            "time index",
            f"The stamps skip an hour before {after[rows[0]]}, as local time does when "
            "summer time starts. It is read as a lost hour. If they are local times, "
            "give them their time zone with X.tz_localize(...).",
            rows=rows + 1,
        )


def plain_stamps(index: Index) -> Index:
    """Return an index that NumPy holds, with dates as dates."""
    index = _parse_dates(_numpy_backed(index))
    if index.dtype.kind != "M" or index.unit != "ns" or index.hasnans or index.empty:
        return index
    first, last = index[0].year, index[-1].year
    is_long = abs(last - first) > _LONGEST_IN_NS or last > _LAST_IN_NS
    return index.as_unit("us") if is_long else index


def _numpy_backed(index: Index) -> Index:
    """Convert stamps that Arrow or a nullable dtype holds."""
    pd = import_extra("pandas", "pandas")
    dtype = getattr(index.dtype, "numpy_dtype", None)
    if dtype is None or dtype.kind not in "iufmM":
        return index
    if dtype.kind in "iuf":
        return index.astype(float if index.hasnans else dtype)
    if getattr(index.dtype.pyarrow_dtype, "tz", None):
        return pd.DatetimeIndex(index)
    return pd.Index(index.to_numpy(dtype), name=index.name)


def _parse_dates(index: Index) -> Index:
    """Read `datetime.date` objects as the dates that they are."""
    pd = import_extra("pandas", "pandas")
    if index.inferred_type in ("date", "datetime"):
        zones = {getattr(stamp, "tzinfo", None) for stamp in index.dropna()}
        if None in zones and len(zones) > 1:
            raise ValueError(
                "Some stamps of X have a time zone and some have none. Give all one."
            )
        with suppress(ValueError):
            return pd.to_datetime(index, utc=len(zones) > 1)
    return index


def check_order(index: Index, ticks: Array) -> None:
    """Refuse stamps that are missing, repeated or out of order."""
    forward = ticks[1:] > ticks[:-1]
    if forward.all():
        return
    row = int(forward.argmin()) + 1
    if index.hasnans:
        row = int(index.isna().argmax())
        cure = BLANK_LINES if index[row:].isna().all() else "Give it one."
        raise ValueError(f"Row {row} of X has no time stamp. {cure}")
    if ticks[row] == ticks[row - 1]:
        raise ValueError(
            f"The time stamp {index[row]} is repeated at rows {row - 1} and {row}. "
            "Keep one row for each time, or give local times their time zone."
        )
    state = "is out of order" if forward.any() else "runs newest first"
    raise ValueError(
        f"The time index {state}: row {row} ({index[row]}) is earlier than row "
        f"{row - 1} ({index[row - 1]}). Rows must be in increasing time order: use "
        "X.sort_index(), or X.sortby('time') in xarray."
        + " If the dates were read from text, day and month may be swapped."
        * (index.dtype.kind == "M" and bool(forward.any()))
    )
