"""Find the dimension of an xarray object that is time, and the stamps along it."""

from collections.abc import Hashable
from typing import Any

from ..._findings import warn
from ..labels import Index, holds_dates, is_named_time, mentions_time


def time_dimension(X: Any) -> Hashable:
    """Return the dimension with the best claim to be time, or else the first."""
    dims = list(X.dims)
    indexes = {dim: X.indexes[dim] for dim in dims if dim in X.indexes}
    claims = [
        [dim for dim in dims if str(dim).lower() == "time"],
        [dim for dim in indexes if is_declared_time(X[dim])],
        [dim for dim, index in indexes.items() if holds_dates(index)],
        [dim for dim, index in indexes.items() if "time" in index.names],
        [dim for dim in dims if dim == "t"],
        [dim for dim in dims if _named_coordinate(X, dim) is not None],
        [dim for dim in dims if is_named_time(dim) and len(str(dim)) > 1],
        [dim for dim, index in indexes.items() if index.dtype.kind == "m"],
    ]
    if best := next(filter(None, claims), None):
        return best[0]
    _warn_of_other_dates(X, dims)
    return dims[0]


def has_times(X: Any) -> bool:
    """Tell whether some dimension is plainly time, and has several steps."""
    return any(
        size > 1
        and (str(dim).lower() in ("time", "t") or holds_dates(X.get_index(dim)))
        for dim, size in X.sizes.items()
    )


def row_index(X: Any, dim: Hashable) -> tuple[Index, bool]:
    """Return the stamps along a dimension, and whether attributes call them time."""
    index = X.get_index(dim)
    if holds_dates(index) or (dim in X.indexes and str(dim).lower() == "time"):
        return index, False
    name = _named_coordinate(X, dim) or _dated_coordinate(X, dim)
    if name is None:
        return index, dim in X.indexes and is_declared_time(X[dim])
    return X[name].to_index().rename(name), is_declared_time(X[name])


def is_declared_time(coordinate: Any) -> bool:
    """Tell whether the attributes of the CF conventions make a coordinate time."""
    attrs = coordinate.attrs
    named = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    return named or " since " in str(attrs.get("units"))


def _along(X: Any, dim: Hashable) -> dict[Hashable, Any]:
    """Return the coordinates along one dimension, other than its index."""
    return {
        name: coord
        for name, coord in X.coords.items()
        if coord.dims == (dim,) and name not in X.indexes and coord.size
    }


def _named_coordinate(X: Any, dim: Hashable) -> Hashable | None:
    for name, coord in _along(X, dim).items():
        is_dated = holds_dates(coord.to_index())
        if is_named_time(name, is_dated) and (is_dated or name != "T"):
            return name
    return None


def _dated_coordinate(X: Any, dim: Hashable) -> Hashable | None:
    for name, coord in _along(X, dim).items():
        if holds_dates(coord.to_index()):
            return name
    return None


def _warn_of_other_dates(X: Any, dims: list[Hashable]) -> None:
    """Warn of dates along a later dimension, which could be the times."""
    if mentions_time(dims[0]) or _dated_coordinate(X, dims[0]) is not None:
        return
    for dim in dims[1:]:
        name = _dated_coordinate(X, dim)
        if name is not None and X[name].to_index().is_monotonic_increasing:
            warn(
                "time index",
                f"The first dimension, {dims[0]!r}, is read as time, although {name!r} "
                f"has dates along {dim!r}. Name the right dimension 'time'.",
            )
