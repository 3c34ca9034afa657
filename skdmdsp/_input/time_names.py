"""What the name of an axis says of whether it is time."""

import re
from collections.abc import Hashable

#: "time" or "t", alone or with a unit, as in "Time (s)", "t [ms]" and "time_s".
_TIME = re.compile(
    r"(times?|timestamp|t)( ?[(\[].*[)\]]|[ _/]+([mµun]?s|sec|seconds|min|h|d|days))?"
)
#: Dates under these names are times too.
_DATES = {"date", "dates", "datetime", "valid_time"}
#: Numbers under a name with such a word are times, if they rise.
_WORDS = {"time", "elapsed", "second", "minute", "hour", "day", "month", "year", "date"}
_WORDS |= {f"{word}s" for word in _WORDS} | {"jd", "mjd", "bjd", "hjd"}


def is_named_time(name: Hashable, is_dated: bool = False) -> bool:
    """Tell whether a name can mean nothing else."""
    text = str(name).strip().lower()
    return bool(_TIME.fullmatch(text)) or (is_dated and text in _DATES)


def mentions_time(name: Hashable) -> bool:
    """Tell whether it is time or a unit of it, which may also label a cycle."""
    words = re.findall("[a-z]+", str(name).lower())
    return is_named_time(name) or not _WORDS.isdisjoint(words)
