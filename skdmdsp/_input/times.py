"""Check that time stamps are in order and evenly spaced, and find their calendar.

A time axis is kept as a dict of plain values: the stamps, and the `rule` and `step`
by which they advance. Only frames and DataArrays have one, and both bring pandas.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from .._linalg import Array
from .._runtime import import_extra, warn
from .calendars import TimeAxis, month_numbers
from .record import BLANK_LINES

#: A pandas index.
Index = Any

#: A step may differ from the usual one by this fraction: clock jitter is no gap.
_JITTER = 0.25
#: Jitter does not add up. Stamps this many steps off an even grid are uneven.
_DRIFT = 0.5
_UNEVEN = (
    "DMD takes all steps as equal: use AutoSparseDMD, which does not, or resample, or "
    "fit one unbroken stretch."
)
_MONTH = np.timedelta64(2_629_746, "s")


def read_times(
    index: Index, fitted: TimeAxis | None = None, uneven: bool = False
) -> TimeAxis:
    """Describe a pandas index. If it holds times, refuse disorder and warn of gaps.

    A few stamps do not show their calendar, so that of the `fitted` axis prevails.
    If they may be `uneven`, there is no warning, and the axis has their "steps".
    """
    pd = import_extra("pandas", "pandas")
    axis: TimeAxis = {"name": index.name, "rule": None, "step": 1}
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        axis["dtype"] = index.dtype
    index = _parse_dates(_numpy_backed(index))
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
            clocks = _model_clocks(values)
        elif values.dtype.kind in "iufm":
            clocks = {
                "fixed": values.astype(int) if values.dtype.kind == "u" else values
            }
            named = str(index.name).lower() in ("time", "t")
            is_time = named or values.dtype.kind == "m"
    if clocks and len(index) > 1:
        if is_time:
            _check_order(index, clocks["fixed"])
        axis |= _declared_spacing(index) or _spacing(
            index, clocks, is_time and not uneven
        )
    exact = axis.pop("exact", False)
    if fitted and fitted["rule"] and clocks and _kind(fitted) == _kind(axis):
        axis |= {"rule": fitted["rule"], "step": fitted["step"]}
        exact = False
    if uneven and is_time and axis["rule"] and len(index) > 1:
        axis["steps"] = _steps(axis, index, clocks)
    if exact and axis["values"].dtype.kind in "imM":
        axis["values"] = axis["values"][:1]
    return axis | {"values": axis["values"].copy()}


def holds_dates(index: Index) -> bool:
    """Tell whether an index holds dates or periods, on any calendar."""
    first = index[0] if len(index) else None
    return index.dtype.kind == "M" or hasattr(first, "year")


def _kind(axis: TimeAxis) -> tuple[str, str | None]:
    return axis["values"].dtype.kind, axis.get("period")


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
        f"The index of X holds dates as text, such as {index[0]!r}, so their order and "
        "spacing were not checked. Convert it with pandas.to_datetime and a format."
    )
    return index


def _date_clocks(index: Index, utc: Array) -> dict[str, Array]:
    """Return the stamps by each clock on which they might be even, likeliest first."""
    wall = index.tz_localize(None).to_numpy()
    clocks = {"fixed": utc, "wall": wall, "months": month_numbers(wall)}
    if index.hasnans:
        return clocks
    days = wall.astype("M8[D]")
    if np.is_busday(days).all():
        clocks["business"] = np.busday_count(days[0], days)
    month_ends = month_numbers(days + np.timedelta64(1, "D")) > clocks["months"]
    if (index.day == index.day[0]).all() or month_ends.all():
        return {"months": clocks["months"]} | clocks
    if index.tz and (wall - days == wall[0] - days[0]).all():
        return {"wall": wall} | clocks
    return clocks


def _model_clocks(dates: Array) -> dict[str, Array]:
    """Return the clocks of cftime dates, which follow a climate model's calendar."""
    elapsed = (dates - dates[0]).astype("m8[us]")
    clocks = {"fixed": elapsed, "months": month_numbers(dates)}
    if len({date.day for date in dates}) == 1:
        return {"months": clocks["months"]} | clocks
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


def _steps(axis: TimeAxis, index: Index, clocks: dict[str, Array]) -> Array:
    """Count the time since the first stamp in steps of the axis."""
    rule, step, elapsed = (
        axis["rule"],
        axis["step"],
        clocks["fixed"] - clocks["fixed"][0],
    )
    if rule == "offset":
        pd = import_extra("pandas", "pandas")
        grid = pd.date_range(index[0], index[-1], freq=step)
        places = grid.get_indexer(index)
        if places.min() >= 0:
            return places.astype(float)
        mean = (pd.date_range(index[0], periods=25, freq=step).diff()[1:]).mean()
        return elapsed / mean.to_timedelta64()
    if rule == "fixed":
        return elapsed / step
    ticks = clocks.get(rule, elapsed[:0])
    counted = (ticks - ticks[:1]) / step if len(ticks) else ticks
    lengths = {"months": _MONTH, "business": np.timedelta64(1, "D"), "wall": 1}
    plain = elapsed / (step * lengths[rule])
    # A calendar counts only if the stamps keep to it.
    kept = len(ticks) and np.all(np.diff(counted) > 0)
    if kept and rule == "months":
        kept = np.abs(counted - plain).max() < 0.15
    return counted if kept else plain


def _declared_spacing(index: Index) -> TimeAxis:
    """Return the frequency that a date index states, or that pandas finds in it."""
    pd = import_extra("pandas", "pandas")
    if not isinstance(index, pd.DatetimeIndex):
        return {}
    offset = index.freq or _inferred_offset(index)
    if offset is None:
        return {}
    daily = isinstance(offset, pd.offsets.Day)
    if (daily and index.tz) or not (daily or isinstance(offset, pd.offsets.Tick)):
        return {"rule": "offset", "step": offset}
    step = (index[1] - index[0]).to_timedelta64()
    return {"rule": "fixed", "step": step, "exact": True}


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


def _spacing(index: Index, clocks: dict[str, Array], is_time: bool) -> TimeAxis:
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
    if is_time and not gaps.any():
        elapsed = (clocks[rule] - clocks[rule][0]) / step
        drift = np.abs(elapsed - np.linspace(0, elapsed[-1], len(elapsed)))
        if drift.max() > _DRIFT:
            warn(
                f"The steps of the time index are uneven: row {drift.argmax()} "
                f"({index[drift.argmax()]}) is {drift.max():.1f} steps off an even "
                f"grid. {_UNEVEN}"
            )
    elif is_time:
        row = int(gaps.argmax())
        warn(
            f"The time index has {gaps.sum()} gap(s) or uneven step(s), the first "
            f"between rows {row} and {row + 1} ({index[row]} and {index[row + 1]}). "
            f"{_UNEVEN}"
        )
    return {"rule": rule, "step": step, "exact": rule == "fixed" and not n_inexact}
