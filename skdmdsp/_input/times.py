"""Read the clock of an index, and check that its stamps are in order and even."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._findings import warn
from .._linalg import Array
from .._runtime import import_extra
from .clock import Clock, Index, Rule, month_length, month_numbers
from .record import BLANK_LINES

#: The stamps as numbers, by each rule on which they might be even, likeliest first.
Ticks = dict[Rule, Array]

#: A step may differ from the usual one by this fraction: clock jitter is no gap.
_JITTER = 0.25
#: Jitter does not add up. Stamps this many steps off an even grid are uneven.
_DRIFT = 0.5
#: Weekdays are a business calendar if they hold this share of its steps.
_BUSINESS = 0.85
_UNEVEN = (
    "DMD takes all steps as equal: use AutoSparseDMD, which does not, or resample, or "
    "fit one unbroken stretch."
)


def read_clock(
    index: Index, fitted: Clock | None = None, uneven: bool = False
) -> tuple[Clock, Array | None]:
    """Describe a pandas index. If it holds times, refuse disorder and warn of gaps.

    A few stamps do not show their calendar, so that of the `fitted` clock prevails.
    If they may be `uneven`, there is no warning, and their steps are returned too.
    """
    dtype = index.dtype if "pyarrow" in str(index.dtype) else None
    index = _parse_dates(_numpy_backed(index))
    clock, ticks = _unruled(index)
    if dtype is not None and dtype.kind in "mM":
        clock = replace(clock, dtype=dtype)
    timed = clock.is_timed and len(index) > 1
    even = False
    steps = None
    if timed:
        _check_order(index, ticks["fixed"])
    is_fitted = fitted and fitted.rule and ticks and fitted.kind == clock.kind
    if ticks and len(index) > 1 and not (is_fitted and uneven):
        rule, step, even = _declared_spacing(index) or _spacing(
            index, ticks, timed, uneven
        )
        clock = replace(clock, rule=rule, step=step)
    if fitted and fitted.rule and ticks and fitted.kind == clock.kind:
        clock = replace(clock, rule=fitted.rule, step=fitted.step)
        even = False
    if uneven and timed and clock.rule:
        steps = _unrounded(clock.elapsed(index, ticks), clock, ticks["fixed"])
    whole = not (even and clock.values.dtype.kind in "imM")
    return replace(clock, values=clock.values[: None if whole else 1].copy()), steps


def _unruled(index: Index) -> tuple[Clock, Ticks]:
    """Return a clock that has no rule yet, and its ticks; labels have none."""
    pd = import_extra("pandas", "pandas")
    if isinstance(index, pd.DatetimeIndex):
        utc = (index.tz_convert(None) if index.tz else index).to_numpy()
        return Clock(utc, index.name, tz=index.tz), _date_clocks(index, utc)
    if isinstance(index, pd.PeriodIndex):
        return Clock(index.asi8, index.name, period=index.freqstr), {
            "fixed": index.asi8
        }
    values = np.asarray(index)
    clock = Clock(values, index.name)
    if clock.kind == "model dates":
        return clock, _model_clocks(values)
    if clock.kind == "labels":
        return clock, {}
    return clock, {"fixed": values.astype(int) if values.dtype.kind == "u" else values}


def _resolution(ticks: Array) -> Any:
    """Return the power of ten to which stamps were rounded; 0 if they were not."""
    since = ticks - ticks[0]
    if since.dtype.kind == "m":
        return _resolution(since.astype("m8[ns]").astype(int)) * np.timedelta64(1, "ns")
    step = np.median(np.diff(since))
    for unit in 10.0 ** (np.floor(np.log10(step * _JITTER)) - np.arange(7)):
        if np.abs(since / unit - np.round(since / unit)).max() < 1e-3:
            return unit
    return 0.0


def _mean_step(ticks: Array, step: Any) -> Any:
    """Return the step of the grid that these stamps were rounded from, if any."""
    intervals = np.diff(ticks) / step
    places = np.r_[0, np.cumsum(np.round(intervals))]
    if (
        np.allclose(intervals, np.round(intervals), 0, 1e-9)
        or np.diff(places).min() < 1
    ):
        return step
    since = (ticks - ticks[0]) / step
    line = np.polynomial.Polynomial.fit(places, since, 1)
    if np.abs(since - line(places)).max() > 0.6 * (_resolution(ticks) / step):
        return step
    finest = step.astype("m8[ns]") if isinstance(step, np.timedelta64) else step
    return finest * (line(1) - line(0))


def _unrounded(steps: Array, clock: Clock, ticks: Array) -> Array:
    """Put steps on their grid, if they are off it by no more than rounding."""
    off = np.abs(steps - np.round(steps)).max()
    if clock.rule == "fixed" and 1e-9 < off <= 1.2 * (_resolution(ticks) / clock.step):
        return np.round(steps) if np.diff(np.round(steps)).min() > 0 else steps
    return steps


def holds_dates(index: Index) -> bool:
    """Tell whether an index holds dates or periods, on any calendar."""
    first = index[0] if len(index) else None
    return index.dtype.kind == "M" or hasattr(first, "year")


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
    """Read `datetime.date` objects and ISO 8601 text as the dates that they are."""
    pd = import_extra("pandas", "pandas")
    if index.inferred_type in ("date", "datetime"):
        with suppress(ValueError):
            return pd.to_datetime(index)
    if index.inferred_type != "string":
        return index
    dated = np.asarray(
        index.str.match(r"\d{4}-\d\d|\d\d?[/.]\d\d?[/.]\d\d", na=False), bool
    )
    if dated.mean() <= 0.5:
        return index
    if not (dated | index.isna()).all():
        row = int((dated | index.isna()).argmin())
        raise ValueError(
            f"The index of X holds dates, but row {row} is labelled {index[row]!r}. "
            "Drop that row if it is no snapshot, such as a total."
        )
    with suppress(ValueError):
        return pd.to_datetime(index, format="ISO8601")
    warn(
        "time index",
        f"The index of X holds dates as text, such as {index[0]!r}, so their order and "
        "spacing were not checked. Convert it with pandas.to_datetime and a format.",
    )
    return index


def _date_clocks(index: Index, utc: Array) -> Ticks:
    """Return the stamps by each clock on which they might be even, likeliest first."""
    wall = index.tz_localize(None).to_numpy()
    clocks: Ticks = {"fixed": utc, "wall": wall, "months": month_numbers(wall)}
    if index.hasnans:
        return clocks
    days = wall.astype("M8[D]")
    if np.is_busday(days).all():
        clocks["business"] = np.busday_count(days[0], days)
    month_ends = month_numbers(days + np.timedelta64(1, "D")) > clocks["months"]
    if (index.day == index.day[0]).all() or month_ends.all():
        return {"months": clocks["months"], **clocks}
    if index.tz and (wall - days == wall[0] - days[0]).all():
        return {"wall": wall, **clocks}
    return clocks


def _model_clocks(dates: Array) -> Ticks:
    """Return the clocks of cftime dates, which follow a climate model's calendar."""
    elapsed = (dates - dates[0]).astype("m8[us]")
    clocks: Ticks = {"fixed": elapsed, "months": month_numbers(dates)}
    if len({date.day for date in dates}) == 1:
        return {"months": clocks["months"], **clocks}
    return clocks


def _check_order(index: Index, ticks: Array) -> None:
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
    )


def _declared_spacing(index: Index) -> tuple[Rule, Any, bool] | None:
    """Return the frequency that a date index states, or that pandas finds in it."""
    pd = import_extra("pandas", "pandas")
    if not isinstance(index, pd.DatetimeIndex):
        return None
    offset = index.freq or _inferred_offset(index)
    if offset is None:
        return None
    daily = isinstance(offset, pd.offsets.Day)
    if (daily and index.tz) or not (daily or isinstance(offset, pd.offsets.Tick)):
        return "offset", offset, False
    return "fixed", (index[1] - index[0]).to_timedelta64(), True


def _inferred_offset(index: Index) -> Any:
    """Return the calendar offset that generates the stamps; clocks find fixed steps."""
    pd = import_extra("pandas", "pandas")
    offset = pd.DatetimeIndex(index, freq="infer").freq
    if offset is not None:
        return None if isinstance(offset, pd.offsets.Tick | pd.offsets.Day) else offset
    # pandas infers neither half months nor several business hours.
    wall = index.tz_localize(None)
    hours = max(int((wall[1:] - wall[:-1]).min() / pd.Timedelta(hours=1)), 1)
    for name in ("SMS", "SME", f"{min(hours, 8)}bh") if len(index) > 2 else ():
        offset = pd.tseries.frequencies.to_offset(name)
        if wall[0] + offset == wall[1] and wall.equals(
            pd.date_range(wall[0], periods=len(wall), freq=offset)
        ):
            return offset
    return None


def _spacing(
    index: Index, clocks: Ticks, timed: bool, uneven: bool
) -> tuple[Rule | None, Any, bool]:
    """Return the rule and step by which stamps are most even, and if exactly so."""
    fits = []
    for rule, ticks in clocks.items():
        steps = np.diff(ticks)
        step = np.sort(steps)[(len(steps) - 1) // 2]
        if step > step * 0:
            gaps = np.abs(steps / step - 1) > _JITTER
            if rule == "months":
                months = np.diff(clocks["fixed"]) / (step * month_length(index))
                gaps |= np.abs(months - 1) > _JITTER
            fits.append((gaps, int(np.sum(steps != step)), rule, step))
    if not fits:
        return None, 1, False
    gaps, n_inexact, rule, step = min(fits, key=lambda fit: (fit[0].sum(), fit[1]))
    if timed and not uneven:
        _warn_if_uneven(index, (clocks[rule] - clocks[rule][0]) / step, gaps)
    elif rule == "business" and len(index) < _BUSINESS * clocks[rule][-1] / step:
        warn(
            "time index",
            "The stamps fall on some weekdays only. They are read as elapsed days, and "
            "not as business days. For those, give times=numpy.busday_count(...).",
        )
        return "fixed", np.timedelta64(1, "D") * step, False
    if timed and rule == "fixed":
        _warn_of_summer_time(index, step)
        step = _mean_step(clocks[rule], step)
    return rule, step, rule == "fixed" and not n_inexact


def _warn_if_uneven(index: Index, elapsed: Array, gaps: Array) -> None:
    drift = np.abs(elapsed - np.linspace(0, elapsed[-1], len(elapsed)))
    if gaps.any():
        row = int(gaps.argmax())
        warn(
            "uneven steps",
            f"The time index has {gaps.sum()} gap(s) or uneven step(s), the first "
            f"between rows {row} and {row + 1} ({index[row]} and {index[row + 1]}). "
            f"{_UNEVEN}",
            rows=np.flatnonzero(gaps) + 1,
        )
    elif drift.max() > _DRIFT:
        warn(
            "uneven steps",
            f"The steps of the time index are uneven: row {drift.argmax()} "
            f"({index[drift.argmax()]}) is {drift.max():.1f} steps off an even "
            f"grid. {_UNEVEN}",
            rows=[drift.argmax()],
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
