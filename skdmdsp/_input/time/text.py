"""Turn an index of text, categories or intervals into the times that it stands for."""

import re
from typing import Any

import numpy as np

from ..._findings import warn
from ..._runtime import import_extra
from ..labels import DATE_TEXT, MONTHS, Index, mentions_time

#: The three numbers of a date, and any time of day.
_THREE_NUMBERS = r"^(\d+)[-/.](\d\d?)[-/.](\d+)(.*)$"
_DURATION = r"(?:-?\d+ days? \+?)?\d+:\d\d:\d\d(?:\.\d+)?"
#: A year of two digits is in the 1900s from this one on, as for `strptime`.
_PIVOT = 69
#: Forms that pandas reads only once they are written otherwise.
_PLAINER = [
    (
        r"^[(\[]?(\d{4}-\d\d-\d\d[\d: ]*)[,/] ?\d{4}-.*",
        r"\1",
    ),  # A week, or an interval.
    (r"^(\d{4})[M_](\d\d)$", r"\1-\2"),
    (r"^(\d{4})_(\d\d)_(\d\d)$", r"\1-\2-\3"),
    *((rf"^(\d{{4}})[- ]?Q{n + 1}$", rf"\1-{3 * n + 1:02}") for n in range(4)),
]


def parsed(index: Index, order: str | None = None) -> tuple[Index, str | None]:
    """Return the times of an index, and how its dates were written if they were text.

    A few dates may be read in two ways, so the `order` of the fit's is preferred.
    """
    found = readings(index)
    if order is not None and order in found:
        return found[order], order
    (order, dates), *others = found.items()
    for _, other in others:
        if not other.equals(dates):
            row = int(np.argmax(other != dates))
            raise ValueError(
                f"Day and month are ambiguous in the index of X: {index[row]!r} could "
                f"be {dates[row]:%d %B %Y} or {other[row]:%d %B %Y}. Say which, as in "
                "X.index = pandas.to_datetime(X.index, dayfirst=True), or give "
                "read_csv a date_format, such as '%d/%m/%Y'."
            )
    if dates.inferred_type == "string":
        _warn_if_dated(dates)
    return dates, None if others else order


def readings(index: Index) -> dict[str | None, Index]:
    """Return the best readings of an index, by their order of day, month and year."""
    pd = import_extra("pandas", "pandas")
    if isinstance(index, pd.CategoricalIndex):
        values = index.categories.array.take(index.codes, allow_fill=True)
        index = pd.Index(values, name=index.name)
    if isinstance(index, pd.IntervalIndex):
        index = index.left.rename(index.name)
    if index.dropna().inferred_type not in ("string", "time") or not len(index):
        return {None: index}
    text = index.astype(str).where(index.notna()).str.strip()
    for pattern, plainer in _PLAINER:
        text = text.str.replace(pattern, plainer, regex=True)
    is_dated = np.asarray(
        text.str.match(DATE_TEXT.pattern, flags=DATE_TEXT.flags, na=False), bool
    )
    if 2 * is_dated.sum() <= text.notna().sum():
        return {None: _numbers_or_durations(text, index)}
    found = {
        order: _to_dates(spelt.where(is_dated)).rename(index.name)
        for order, spelt in _spellings(text).items()
    }
    faults = {order: _faults(dates) for order, dates in found.items()}
    best = {o: dates for o, dates in found.items() if faults[o] == min(faults.values())}
    is_lost = next(iter(best.values())).isna() & text.notna()
    if 2 * is_lost.sum() > len(text):
        return {None: index}
    if is_lost.any():
        row = int(is_lost.argmax())
        raise ValueError(
            f"The index of X holds dates, but row {row} is labelled {index[row]!r}. "
            "Mend that date, or drop the row if it is no snapshot, such as a total."
        )
    return best


def _spellings(text: Index) -> dict[str | None, Index]:
    """Return the text with the year first, for each order in which it may be."""
    pd = import_extra("pandas", "pandas")
    parts = text.str.extract(_THREE_NUMBERS)
    if 2 * parts[0].count() <= text.notna().sum():
        # A spreadsheet shows the months of 2021 as Jan-21, and so may a day be written.
        parts = text.str.extract(r"^([A-Za-z]{3})[-/ ](\d\d)$")
        are_months = parts[0].count() and parts[0].ne(parts[0].shift()).mean() > 1 / 2
        if are_months:
            text = pd.Index(parts[0] + " " + _whole_years(parts[1]))
        return {None: text}
    has_long = [parts[place].str.len().median() > 2 for place in (0, 2)]
    orders = ["ymd"] if has_long[0] else ["dmy", "mdy", "ymd"][: 3 - has_long[1]]
    spellings: dict[str | None, Index] = {}
    for order in orders:
        year, month, day = (parts[order.index(field)] for field in "ymd")
        spelt = (
            _whole_years(year)
            + "-"
            + month.str.zfill(2)
            + "-"
            + day.str.zfill(2)
            + parts[3]
        )
        # pandas would take a month above 12 for the day.
        spellings[order] = pd.Index(spelt.where(month.astype(float) <= 12))
    return spellings


def _whole_years(years: Any) -> Any:
    """Give years of two digits their century, which the last one sets for all."""
    numbers = years.astype(float)
    if not numbers.max() < 100:
        return years
    last = numbers.dropna().iloc[-1]
    last += 1900 + 100 * (last < _PIVOT)
    turned = np.unwrap(numbers.ffill().bfill(), period=100)
    return (numbers * 0 + turned - turned[-1] + last).map(
        "{:.0f}".format, na_action="ignore"
    )


def _to_dates(text: Index) -> Index:
    """Return the dates, with NaT for what is none."""
    pd = import_extra("pandas", "pandas")
    # Offsets that change, as at summer time, name no zone. They still fix the instants.
    offsets = text.str.extract(r"\d:\d.*([+-][\d:]+|Z)$", expand=False)
    dates = pd.to_datetime(
        text, format="mixed", errors="coerce", utc=offsets.nunique() > 1
    )
    return dates.where(dates.year > 1)  # That is the year of text which has none.


def _faults(dates: Index) -> tuple[int, int]:
    """Count the dates that could not be read, and the steps that are out of order."""
    steps = np.diff(dates.dropna().asi8)
    return int(dates.isna().sum()), min(np.sum(steps < 0), np.sum(steps > 0))


def _numbers_or_durations(text: Index, index: Index) -> Index:
    """Return the times that the text spells, or else the index as mere labels."""
    pd = import_extra("pandas", "pandas")
    if text.str.fullmatch(_DURATION, na=False).all():
        durations = pd.to_timedelta(text)
        return durations if durations.is_monotonic_increasing else index
    numbers = pd.to_numeric(text, errors="coerce")
    return numbers if mentions_time(index.name) and not numbers.hasnans else index


def _warn_if_dated(text: Index) -> None:
    example = text.dropna()[0]
    hints = (
        r"(?<!\d)(19|20)\d\d(?!\d)|\d:\d\d|^\d\d?/\d\d?$"
        rf"|\d.?({MONTHS})\b|\b({MONTHS}).?\d"
    )
    if DATE_TEXT.match(example) or re.search(hints, example, re.IGNORECASE):
        warn(
            "time index",
            f"The index of X seems to hold times as text, such as {example!r}, which "
            "could not be read. So their order and spacing were not checked. Convert "
            "it with pandas.to_datetime and a format.",
        )


def refuse_swapped_days(dates: Index) -> None:
    """Refuse dates such as 1 to 12 January of each year, which were months."""
    dates = import_extra("pandas", "pandas").DatetimeIndex(dates)
    if len(dates) < 5 or dates.hasnans or dates[0].month != dates[-1].month:
        return
    are_months = 9 < dates.day.max() <= 12 and dates.day.nunique() > 3
    is_one_month = dates.month.nunique() == 1 < dates.year.nunique()
    if are_months and is_one_month and dates.hour.nunique() == 1:
        raise ValueError(
            "Day and month seem to be swapped in the index of X, which has only the "
            f"first days of {dates[0]:%B} in each year. Read the file with the other "
            "dayfirst, such as dayfirst=True. If the dates are right, pass "
            "X.to_numpy() with times."
        )
