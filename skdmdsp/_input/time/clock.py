"""The clock of a record, which turns its stamps into elapsed steps and back.

Only frames and DataArrays have one, and both bring pandas.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, Literal, Self

import numpy as np

from ..._linalg import Array
from ..._runtime import import_extra
from ..labels import Index, Labels, is_named_time

Rule = Literal["fixed", "wall", "months", "business", "offset"]

#: The days in a year of each model calendar; any other has those of the real one.
_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
#: The mean step of a calendar is that of this many, which span weeks and years.
_N_STEPS = 120
#: The keys under which a fitted model stores a clock, and the field of each.
_STORED = {
    "values": "values",
    "name": "name",
    "rule": "rule",
    "step": "step",
    "tz": "tz",
    "period": "period",
    "dtype": "dtype",
    "is_time": "is_time",
}


@dataclass(frozen=True)
class Clock:
    """Time stamps, and how they advance."""

    #: The stamps, dates in UTC; of exactly even ones, only the first.
    values: Array
    name: Any = None
    #: A step is `step` of: elapsed time, local time, months, business days, or a pandas
    #: offset. Labels that are no times have no rule.
    rule: Rule | None = None
    step: Any = 1
    tz: Any = None
    #: The frequency of periods, and the dtype of an index that Arrow held.
    period: str | None = None
    dtype: Any = None
    #: Whether numbers are known to be times, though their name does not say so.
    is_time: bool = False

    @classmethod
    def from_stored(cls, plain: Mapping[str, Any]) -> Self:
        """Return the clock that `to_stored` wrote."""
        # Earlier formats lack some keys, for which the defaults hold.
        return cls(**{_STORED[key]: value for key, value in plain.items()})

    def to_stored(self) -> dict[str, Any]:
        """Return the plain values that labels hold."""
        return {key: getattr(self, field) for key, field in _STORED.items()}

    @property
    def kind(self) -> str:
        """Return what the stamps are. Clocks of one kind can share their step."""
        kind = self.values.dtype.kind
        if kind == "O" and hasattr(self.values[0], "calendar"):
            return "model dates"
        kinds = {"M": "dates", "m": "durations"} | dict.fromkeys("iuf", "numbers")
        return f"periods of {self.period}" if self.period else kinds.get(kind, "labels")

    @property
    def is_timed(self) -> bool:
        """Tell whether the stamps are times, and not mere labels of the rows."""
        if self.kind == "numbers":
            return self.is_time or is_named_time(self.name)
        return self.kind != "labels"

    @property
    def duration(self) -> np.timedelta64 | None:
        """Return the mean length of a step, if the stamps are dates or durations."""
        if self.rule is None or self.kind == "numbers":
            return None
        if self.rule in ("fixed", "wall") and not self.period:
            return self.step
        if self.rule == "months":
            return self.step * month_length(self.values)
        last = len(self.values) - 1
        ends = replace(self, dtype=None, tz=None).stamps(
            last + np.array([1, 1 + _N_STEPS])
        )
        first, later = ends.to_timestamp() if self.period else ends
        return ((later - first) / _N_STEPS).to_timedelta64()

    @property
    def description(self) -> str:
        """Return what the stamps are, for a message."""
        if self.kind != "dates":
            return self.kind
        return "dates without a time zone" if self.tz is None else "dates with a zone"

    def stamps(self, positions: Array) -> Index:
        """Return the index of the rows at these positions, before, within or after."""
        pd = import_extra("pandas", "pandas")
        ahead = positions - (len(self.values) - 1)
        values = self.values[np.clip(positions, 0, len(self.values) - 1)]
        backward = replace(self, values=self.values[::-1])
        for clock, counts, outside in (
            (self, ahead, ahead > 0),
            (backward, positions, positions < 0),
        ):
            if outside.any():
                if self.rule is None:
                    return pd.Index(positions)
                further = _continue(clock, counts[outside])
                values = values.astype(np.result_type(values, further))
                values[outside] = further
        if self.period:
            return pd.PeriodIndex.from_ordinals(
                values, freq=self.period, name=self.name
            )
        index = pd.Index(values).rename(self.name)
        if self.tz:
            index = index.tz_localize("UTC").tz_convert(self.tz)
        if self.dtype is None:
            return index
        # A mean step may be finer than the unit in which Arrow holds the stamps.
        unit = getattr(self.dtype.pyarrow_dtype, "unit", None)
        if unit is not None:
            utc = index.tz_convert("UTC") if self.tz else index
            index = utc.round(unit)
        return index.astype(self.dtype)

    def local_dates(self, n_rows: int) -> Array | None:
        """Return the first stamps in local time, if they are dates or periods."""
        if self.kind != "dates" and not self.period:
            return None
        index = replace(self, dtype=None).stamps(np.arange(n_rows))
        return (
            index.to_timestamp() if self.period else index.tz_localize(None)
        ).to_numpy()


def month_length(index: Index) -> np.timedelta64:
    """Return the mean month on the calendar of some stamps."""
    year = _YEARS.get(getattr(index[0], "calendar", ""), 365.2425)
    return np.timedelta64(round(year * 7200), "s")


def month_numbers(dates: Array) -> Array:
    """Count the months of NumPy or cftime dates from some fixed month."""
    if dates.dtype.kind == "M":
        return dates.astype("M8[M]").astype(int)
    return np.array([12 * date.year + date.month - 1 for date in dates])


def _continue(clock: Clock, ahead: Array) -> Array:
    """Return the values that come `ahead` steps after the last, or all before it."""
    pd = import_extra("pandas", "pandas")
    values = clock.values
    rule = clock.rule
    step = clock.step
    if rule == "fixed":
        intervals = ahead * step
        return values[-1] + (
            intervals.astype(object) if values.dtype == "O" else intervals
        )
    if values.dtype == "O":
        return _later_months(values, ahead, int(step), timedelta(days=1))
    zone = clock.tz or "UTC"
    wall = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
    wall = wall.tz_localize(None).to_numpy()
    if rule == "wall":
        later = wall[-1] + ahead * step
    elif rule == "months":
        later = _later_months(wall, ahead, int(step), np.timedelta64(1, "D"))
    else:
        offset = pd.offsets.BusinessDay(int(step)) if rule == "business" else step
        offset = pd.tseries.frequencies.to_offset(offset)
        last = pd.Timestamp(wall[-1])
        if ahead[0] > 0:
            later = pd.date_range(last + offset, periods=ahead.max(), freq=offset)[
                ahead - 1
            ]
        else:  # Counted backward, office hours would fall on the close of each day.
            earlier = pd.date_range(
                last + (int(ahead.min()) - 2) * offset + offset, last, freq=offset
            )
            later = earlier[earlier < last][ahead]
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

    since = known - starts(past)
    until = starts(past + 1) - known
    if (until <= day).all():
        return starts(future + 1) - until[-1]
    # Some calendars have no year 0, in which an interval of the year 1 could start.
    is_datable = (past - step // 2 >= 12) | (known.dtype.kind == "M")
    if is_datable.any() and (known[is_datable] == middles(past[is_datable])).all():
        return middles(future)
    # A short month holds back a late day, which the next long one restores.
    late = since.max() if until[-1] <= day else since[-1]
    return np.minimum(starts(future) + late, starts(future + 1) - day + late % day)


def clocks_of(labels: Labels) -> list[Clock]:
    """Return the clock of each run that the labels know; none for a bare array."""
    axes = labels.get("run_times") or ([labels["times"]] if "times" in labels else [])
    return [Clock.from_stored(axis) for axis in axes]
