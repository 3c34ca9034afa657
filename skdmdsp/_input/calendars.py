"""Continue a time axis on its own calendar."""

from datetime import timedelta
from typing import Any

import numpy as np

from .._linalg import Array
from .._runtime import import_extra

#: The stamps as "values", and the "rule" and "step" by which they advance; also their
#: "name" and, where they apply, "tz", "period" and Arrow's "dtype".
TimeAxis = dict[str, Any]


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
    if axis.get("tz"):
        index = index.tz_localize("UTC").tz_convert(axis["tz"])
    return index.astype(axis["dtype"]) if "dtype" in axis else index


def steps_of_dates(axis: TimeAxis, steps: Array, dates: Any) -> Array:
    """Place a DatetimeIndex among the rows of an axis, which lie at these `steps`."""
    pd = import_extra("pandas", "pandas")
    if (dates.tz is None) != (axis["tz"] is None):
        dates = dates.tz_localize(axis["tz"])
    plain = {key: value for key, value in axis.items() if key != "dtype"}
    first, last = stamps(plain, np.array([0, len(steps) - 1]))
    usual = (last - first) / steps[-1]
    # Calendar steps are unequal, so twice as many as usual are sure to reach the dates.
    ahead = np.arange(1, 2 * max((dates.max() - last) / usual, 0) + 2)
    known = pd.DatetimeIndex(stamps(plain, np.arange(len(steps) + len(ahead))))
    elapsed = np.asarray((dates - first) / usual)
    between = np.interp(
        elapsed, (known - first) / usual, np.r_[steps, steps[-1] + ahead]
    )
    return np.where(elapsed < 0, elapsed, between)


def month_numbers(dates: Array) -> Array:
    """Count the months of NumPy or cftime dates from some fixed month."""
    if dates.dtype.kind == "M":
        return dates.astype("M8[M]").astype(int)
    return np.array([12 * date.year + date.month - 1 for date in dates])


def _continue(axis: TimeAxis, ahead: Array) -> Array:
    """Return the values that come `ahead` steps after the last known one."""
    pd = import_extra("pandas", "pandas")
    values, rule, step = axis["values"], axis["rule"], axis["step"]
    if rule == "fixed":
        lapses = ahead * step
        return values[-1] + (lapses.astype(object) if values.dtype == "O" else lapses)
    if values.dtype == "O":
        return _later_months(values, ahead, int(step), timedelta(days=1))
    zone = axis["tz"] or "UTC"
    wall = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
    wall = wall.tz_localize(None).to_numpy()
    if rule == "wall":
        later = wall[-1] + ahead * step
    elif rule == "months":
        later = _later_months(wall, ahead, int(step), np.timedelta64(1, "D"))
    else:
        offset = pd.offsets.BusinessDay(int(step)) if rule == "business" else step
        first = pd.Timestamp(wall[-1]) + pd.tseries.frequencies.to_offset(offset)
        later = pd.date_range(first, periods=ahead.max(), freq=offset)[ahead - 1]
    local = pd.DatetimeIndex(later).tz_localize(
        zone, ambiguous=np.ones(len(ahead), bool), nonexistent="shift_forward"
    )
    return local.tz_convert(None).to_numpy().astype(values.dtype)


def _later_months(known: Array, ahead: Array, step: int, day: Any) -> Array:
    """Step by months, keeping the stamps' place: mid-interval, month end or day.

    Neither pandas nor xarray has an offset for the middles of months, seasons or years,
    at which climate records are stamped.
    """
    past = month_numbers(known)
    future = past[-1] + step * ahead

    def starts(months: Array) -> Array:
        if known.dtype.kind == "M":
            return months.astype("M8[M]").astype(known.dtype)
        midnight = known[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.array(
            [midnight.replace(year=n // 12, month=n % 12 + 1) for n in months]
        )

    def middles(months: Array) -> Array:
        first = starts(months - step // 2)
        return first + (starts(months - step // 2 + step) - first) // 2

    since, until = known - starts(past), starts(past + 1) - known
    if (until <= day).all():
        return starts(future + 1) - until[-1]
    if (known == middles(past)).all():
        return middles(future)
    # A short month holds back a late day, which the next long one restores.
    late = since.max() if until[-1] <= day else since[-1]
    return np.minimum(starts(future) + late, starts(future + 1) - day + late % day)
