"""Bring the stamps of an index into one of a few plain forms, and check their order."""

from contextlib import suppress

import numpy as np

from .._findings import warn
from .._linalg import Array
from .._runtime import import_extra
from .clock import Index
from .record import BLANK_LINES

#: Differences in nanoseconds overflow at 292 years, and dates after 2262. A record that
#: spans or ends beyond these years is held in microseconds, with room for a forecast.
_LONGEST_IN_NS = 100
_LAST_IN_NS = 2150


def plain_stamps(index: Index) -> Index:
    """Return an index that NumPy holds, with dates as dates."""
    index = _parse_dates(_numpy_backed(index))
    if index.dtype.kind != "M" or index.unit != "ns" or index.hasnans or index.empty:
        return index
    first, last = index[0].year, index[-1].year
    is_long = abs(last - first) > _LONGEST_IN_NS or last > _LAST_IN_NS
    return index.as_unit("us") if is_long else index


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
        zones = {getattr(stamp, "tzinfo", None) for stamp in index.dropna()}
        if None in zones and len(zones) > 1:
            raise ValueError(
                "Some stamps of X have a time zone and some have none. Give all one."
            )
        with suppress(ValueError):
            return pd.to_datetime(index, utc=len(zones) > 1)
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
    # Offsets that change, as at summer time, name no zone. They still fix the instants.
    n_offsets = index.str.extract(r"\d:\d.*([+-][\d:]+|Z)$", expand=False).nunique()
    with suppress(ValueError):
        return pd.to_datetime(index, format="ISO8601", utc=n_offsets > 1)
    warn(
        "time index",
        f"The index of X holds dates as text, such as {index[0]!r}, so their order and "
        "spacing were not checked. Convert it with pandas.to_datetime and a format.",
    )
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
    )
