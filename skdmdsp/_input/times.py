"""Check that time stamps are evenly spaced, and continue them.

A time axis is kept as a dict of plain values: the stamps, and the `rule` and `step`
by which they advance. Only frames and DataArrays have one, and both bring pandas.
"""

from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np

from .._linalg import Array
from .._runtime import import_extra, warn

TimeAxis = dict[str, Any]

#: A step may differ from the usual one by this fraction: clock jitter is no gap.
_JITTER = 0.25
_MONTH = np.timedelta64(2_629_746, "s")


def read_times(index: Any, fitted: TimeAxis | None = None) -> TimeAxis:
    """Describe a pandas index. If it holds times, refuse disorder and warn of gaps.

    A few stamps do not show their calendar, so that of the `fitted` axis prevails.
    """
    pd = import_extra("pandas", "pandas")
    index = _parse_dates(index)
    axis: TimeAxis = {"name": index.name, "rule": None, "step": 1}
    clocks, is_time = {}, True
    if isinstance(index, pd.DatetimeIndex):
        utc = index.tz_convert(None) if index.tz else index
        axis |= {"values": utc.to_numpy(), "tz": index.tz}
        clocks = _date_clocks(index, axis["values"])
    elif isinstance(index, pd.PeriodIndex):
        axis |= {"values": index.asi8, "period": index.freqstr}
        clocks = {"fixed": index.asi8}
    else:
        axis["values"] = values = np.asarray(index)
        if hasattr(values[0], "calendar"):
            elapsed = (values - values[0]).astype("m8[us]")
            clocks = {"fixed": elapsed, "months": _month_numbers(values)}
        elif values.dtype.kind in "iufm":
            clocks = {
                "fixed": values.astype(int) if values.dtype.kind == "u" else values
            }
            named = str(index.name).lower() in ("time", "t")
            is_time = named or values.dtype.kind == "m"
    if clocks and len(index) > 1:
        if is_time:
            _check_order(index, clocks["fixed"])
        axis |= _spacing(index, clocks, is_time)
    exact = axis.pop("exact", False)
    if fitted and fitted["rule"] and clocks and _kind(fitted) == _kind(axis):
        axis |= {"rule": fitted["rule"], "step": fitted["step"]}
    elif exact and axis["values"].dtype.kind in "imM":
        axis["values"] = axis["values"][:1]
    return axis | {"values": axis["values"].copy()}


def stamps(axis: TimeAxis, positions: Array) -> Any:
    """Return the index of the rows at these non-negative positions, past or future."""
    pd = import_extra("pandas", "pandas")
    known = axis["values"]
    ahead = positions - (len(known) - 1)
    values, future = known[np.minimum(positions, len(known) - 1)], ahead > 0
    if future.any():
        if axis["rule"] is None:
            return pd.Index(positions)
        later = _continue(axis, ahead[future])
        values = values.astype(np.result_type(values, later))
        values[future] = later
    if "period" in axis:
        return pd.PeriodIndex.from_ordinals(
            values, freq=axis["period"], name=axis["name"]
        )
    index = pd.Index(values).rename(axis["name"])
    return index.tz_localize("UTC").tz_convert(axis["tz"]) if axis.get("tz") else index


def _kind(axis: TimeAxis) -> tuple[str, str | None]:
    return axis["values"].dtype.kind, axis.get("period")


def _parse_dates(index: Any) -> Any:
    """Read `datetime.date` objects and ISO 8601 text as the dates that they are."""
    pd = import_extra("pandas", "pandas")
    if index.inferred_type in ("date", "datetime"):
        with suppress(ValueError):
            return pd.to_datetime(index)
    if index.inferred_type != "string":
        return index
    dated = np.asarray(index.str.match(r"\d{4}-\d\d|\d\d?[/.]\d\d?[/.]\d\d"), bool)
    if dated.mean() <= 0.5:
        return index
    if not dated.all():
        row = int(dated.argmin())
        raise ValueError(
            f"The index of X holds dates, but row {row} is labelled {index[row]!r}. "
            "Drop that row if it is no snapshot, such as a total."
        )
    with suppress(ValueError):
        return pd.to_datetime(index, format="ISO8601")
    warn(
        f"The index of X holds dates as text, such as {index[0]!r}, so their order and "
        "spacing were not checked. Convert it with pandas.to_datetime and a format."
    )
    return index


def _date_clocks(index: Any, utc: Array) -> dict[str, Array]:
    """Return the stamps by each clock on which they might be even, likeliest first."""
    wall = index.tz_localize(None).to_numpy()
    clocks = {"fixed": utc, "wall": wall, "months": wall.astype("M8[M]").astype(int)}
    if index.hasnans:
        return clocks
    days = wall.astype("M8[D]")
    if np.is_busday(days).all():
        clocks["business"] = np.busday_count(days[0], days)
    if index.freqstr == "B":
        return {"business": clocks["business"]} | clocks
    if (index.day == index.day[0]).all() or index.is_month_end.all():
        return {"months": clocks["months"]} | clocks
    if index.tz and (wall - days == wall[0] - days[0]).all():
        return {"wall": wall} | clocks
    return clocks


def _month_numbers(dates: Array) -> Array:
    return np.array([12 * date.year + date.month - 1 for date in dates])


def _check_order(index: Any, ticks: Array) -> None:
    forward = ticks[1:] > ticks[:-1]
    if forward.all():
        return
    row = int(forward.argmin()) + 1
    if index.hasnans:
        row = int(index.isna().argmax())
        raise ValueError(f"Row {row} of X has no time stamp. Give it one.")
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


def _spacing(index: Any, clocks: dict[str, Array], is_time: bool) -> TimeAxis:
    """Find the clock on which the stamps are most even, and warn of what is not."""
    fits = []
    for rule, ticks in clocks.items():
        steps = np.diff(ticks)
        step = np.sort(steps)[(len(steps) - 1) // 2]
        if step > step * 0:
            gaps = np.abs(steps / step - 1) > _JITTER
            if rule == "months":
                gaps |= np.abs(np.diff(clocks["fixed"]) / (step * _MONTH) - 1) > _JITTER
            fits.append((gaps, int(np.sum(steps != step)), rule, step))
    if not fits:
        return {}
    gaps, n_inexact, rule, step = min(fits, key=lambda fit: (fit[0].sum(), fit[1]))
    if n_inexact and "wall" in clocks and index.freqstr:
        return {"rule": "offset", "step": index.freqstr}
    if gaps.any() and is_time:
        row = int(gaps.argmax())
        warn(
            f"The time index has {gaps.sum()} gap(s) or uneven step(s), the first "
            f"between rows {row} and {row + 1} ({index[row]} and {index[row + 1]}). "
            "DMD takes all steps as equal: resample and interpolate, or fit one "
            "unbroken stretch."
        )
    return {"rule": rule, "step": step, "exact": rule == "fixed" and not n_inexact}


def _continue(axis: TimeAxis, ahead: Array) -> Array:
    """Return the values that come `ahead` steps after the last known one."""
    pd = import_extra("pandas", "pandas")
    values, rule, step = axis["values"], axis["rule"], axis["step"]
    if values.dtype.kind == "O":
        return np.array([_later_model_date(values[-1], rule, step * n) for n in ahead])
    if rule == "fixed":
        return values[-1] + ahead * step
    wall = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(axis["tz"] or "UTC")
    wall = wall.tz_localize(None)
    last = wall.to_numpy()[-1]
    if rule == "wall":
        later = last + ahead * step
    elif rule == "business":
        day = last.astype("M8[D]")
        later = np.busday_offset(day, ahead * step, roll="backward") + (last - day)
    elif rule == "months":
        later = _later_months(wall, ahead * step)
    else:
        later = pd.date_range(last, periods=ahead.max() + 1, freq=step)[ahead]
    local = pd.DatetimeIndex(later).tz_localize(
        axis["tz"] or "UTC",
        ambiguous=np.ones(len(ahead), bool),
        nonexistent="shift_forward",
    )
    return local.tz_convert(None).to_numpy().astype(values.dtype)


def _later_months(wall: Any, ahead: Array) -> Array:
    """Step by months, keeping to month ends, midpoints or the day as the stamps do."""
    known = wall.to_numpy()
    months = known.astype("M8[M]")
    new = months[-1] + ahead.astype("m8[M]")
    start, end = (
        new.astype(known.dtype),
        (new + np.timedelta64(1, "M")).astype(known.dtype),
    )
    since = known - months.astype(known.dtype)
    until = (months + np.timedelta64(1, "M")).astype(known.dtype) - known
    if wall.is_month_end.all():
        return end - until[-1]
    if (since == until).all():
        return start + (end - start) // 2
    return np.minimum(
        start + since[-1],
        end - np.timedelta64(1, "D") + since[-1] % np.timedelta64(1, "D"),
    )


def _later_model_date(last: Any, rule: str, offset: Any) -> Any:
    """Advance a cftime date, which belongs to a climate model's own calendar."""
    if rule == "fixed":
        return last + timedelta(microseconds=int(offset.astype(int)))
    year, month = divmod(12 * last.year + last.month - 1 + int(offset), 12)
    first = last.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(last.day, first.daysinmonth))
