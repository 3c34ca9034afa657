"""The labels of a container as plain values: what they say, and how they match."""

import math
import re
from collections.abc import Hashable
from itertools import accumulate, pairwise
from typing import Any, TypedDict, cast

import numpy as np

from .._linalg import Array

#: "time" or "t", alone or with a unit, as in "Time (s)", "t [ms]" and "time_s".
_TIME = re.compile(
    r"(times?|timestamp|t)( ?[(\[].*[)\]]|[ _/]+([mµun]?s|sec|seconds|min|h|d|days))?"
)
#: Dates under these names are times too.
_DATES = {"date", "dates", "datetime", "valid_time"}
#: Numbers under a name with such a word are times, if they rise.
_WORDS = {"time", "elapsed", "second", "minute", "hour", "day", "month", "year", "date"}
_WORDS |= {f"{word}s" for word in _WORDS} | {"jd", "mjd", "bjd", "hjd"}
MONTHS = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
#: The start of text that spells a date.
DATE_TEXT = re.compile(
    rf"""(?:\d{{4}}|\d\d?)[-/.]\d\d?[-/.]\d\d?(?:\d\d)?(?!\d|\.\d)  # 31.01.2021
    |(?:19|20)\d\d[01]\d[0-3]\d(?:$|[T ])  # 20210131
    |[12]\d{{3}}(?:[-/][01]?\d|[- ]?Q[1-4])$|[01]?\d[-/][12]\d{{3}}$  # 2021-01, 2021Q1
    |(?:[a-z]+,?\ )?[-\d. ]*(?:{MONTHS})[-./, ]*\d\d?(?:\d\d)?\b  # 31 Jan 2021
    |\d{{4}}[- ](?:{MONTHS})  # 2021 Jan
    """,
    re.IGNORECASE | re.VERBOSE,
)

#: A pandas index.
Index = Any


class Labels(TypedDict, total=False):
    """The labels of some snapshots; empty for a bare array."""

    library: str
    #: Each is `Clock.to_stored`. With runs, `times` is the clock of the longest.
    times: dict[str, Any]
    run_times: list[dict[str, Any]]
    #: The name of the index's level or levels of runs, and the label of each.
    run_names: tuple[Any, list[Any]]
    #: The position of the time among the levels of the index, if it is not the last.
    time_level: int
    #: How dates that were text are written: "dmy", "mdy" or "ymd".
    date_order: str
    #: The dimension that the user has named as time. Only a request holds this.
    time_dim: Hashable
    #: The units that astropy or Pint gave the values, the `times` and some columns.
    unit: str
    time_unit: str
    column_units: dict[Any, str]
    #: Of a frame.
    columns: list[Any]
    column_levels: list[Any]
    #: Of a DataArray. Each coordinate is (dims, values, attrs).
    name: Any
    attrs: dict[Any, Any]
    time_attrs: dict[Any, Any]
    dims: list[Any]
    coords: dict[Any, tuple[Any, Array, dict[Any, Any]]]
    #: The names of the levels of each stacked dimension.
    stacked: dict[Any, list[Any]]
    #: Of a Dataset, whose variables lie flat and side by side in this order.
    variables: dict[Any, "Labels"]
    shapes: dict[Any, tuple[int, ...]]
    #: Its variables that were the same at every time, and so were left out.
    static: list[Any]


def row_labels(labels: Labels) -> Labels:
    """Return the labels of the rows alone."""
    keys = ("times", "run_times", "run_names", "time_level", "date_order")
    return cast(Labels, {key: value for key, value in labels.items() if key in keys})


def variable_spans(labels: Labels) -> dict[Any, slice]:
    """Return the flat features of each variable of a Dataset; none for other data."""
    shapes = labels.get("shapes", {})
    edges = accumulate(map(math.prod, shapes.values()), initial=0)
    return {
        name: slice(*pair) for name, pair in zip(shapes, pairwise(edges), strict=True)
    }


def feature_names(labels: Labels) -> list[Any] | None:
    """Return a name for each feature, if the container has one.

    Those are the columns of a table, the coordinate of a DataArray's one other
    dimension, or the variables of a Dataset if each is a single series.
    """
    if variables := labels.get("variables"):
        if not any(labels["shapes"].values()):
            return list(variables)
        return feature_names(*variables.values()) if len(variables) == 1 else None
    if len(labels.get("dims", ())) == 2 and labels["dims"][1] in labels["coords"]:
        return labels["coords"][labels["dims"][1]][1].tolist()
    return labels.get("columns")


def field_labels(labels: Labels, n_axes: int) -> tuple[list[Any], dict[Any, Any]]:
    """Return xarray's dimensions and coordinates for one snapshot of `n_axes` axes."""
    if "dims" in labels:
        return labels["dims"][1:], labels["coords"]
    if "columns" in labels:
        names = np.fromiter(labels["columns"], object)
        return ["feature"], {"feature": (("feature",), names, {})}
    return (["feature"] if n_axes == 1 else [f"dim_{i}" for i in range(n_axes)]), {}


def column_order(have: list[Any], like: Labels, of: str) -> Array | None:
    """Return the index that puts named features in the order of `like`, if one must."""
    want = feature_names(like)
    if want is None:
        if len(like.get("variables", ())) > 1 and _are_names(have):
            raise mismatch("variables", have, list(like["variables"]), of)
        return None
    order = permutation(have, want)
    if order is not None:
        return None if isinstance(order, slice) else order
    # Names against mere positions say nothing of the order.
    if _are_names(have) != _are_names(want):
        return None
    if "columns" not in like and have == list(range(len(have))):
        return None
    raise mismatch("feature names", have, want, of)


def permutation(have: list[Any], want: list[Any]) -> Array | slice | None:
    """Return the index that turns one list of labels into the other, if one does."""
    # Their text also matches labels that equal nothing, such as NaN.
    if have == want or list(map(repr, have)) == list(map(repr, want)):
        return slice(None)
    places = {label: place for place, label in enumerate(have)}
    if len(places) == len(have) == len(want) and set(want) == set(places):
        return np.array([places[label] for label in want])
    return None


def _are_names(columns: Any) -> bool:
    return all(isinstance(column, str) for column in columns)


def mismatch(what: str, have: list[Any], want: list[Any], of: str) -> ValueError:
    """Return the error for labels that differ."""
    known = set(want)
    unseen = [label for label in have if label not in known][:3] or have[:3]
    return ValueError(
        f"The {what} should match those of {of}, but there are {len(have)} "
        f"({str(unseen)[1:-1]}, …) for {len(want)} ({str(want[:3])[1:-1]}, …). Select, "
        "rename or regrid them to match, or pass bare values to go by position."
    )


def holds_dates(index: Index) -> bool:
    """Tell whether an index holds dates or periods, on any calendar."""
    first = index[0] if len(index) else None
    return index.dtype.kind == "M" or hasattr(first, "year")


def may_hold_dates(index: Index) -> bool:
    """Tell whether an index holds dates in any form, text and intervals included."""
    first = index[0] if len(index) else None
    if isinstance(first, str):
        return bool(DATE_TEXT.match(first.strip()))
    return holds_dates(index) or hasattr(getattr(first, "left", None), "year")


def is_named_time(name: Hashable, is_dated: bool = False) -> bool:
    """Tell whether the name of an axis can mean nothing but time."""
    text = str(name).strip().lower()
    return bool(_TIME.fullmatch(text)) or (is_dated and text in _DATES)


def mentions_time(name: Hashable) -> bool:
    """Tell whether it is time or a unit of it, which may also label a cycle."""
    words = re.findall("[a-z]+", str(name).lower())
    return is_named_time(name) or not _WORDS.isdisjoint(words)
