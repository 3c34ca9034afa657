"""Find the dimension of an xarray object that is time, and the stamps along it."""

from collections.abc import Hashable
from typing import Any

from ..._findings import warn
from ..._runtime import is_instance
from ..labels import Index, holds_dates, is_named_time, may_hold_dates, mentions_time


def time_dimension(X: Any, named: Hashable | None = None) -> Hashable:
    """Return the dimension of a DataArray or Dataset that is time.

    It is the one that the user has `named`, or else the one that says so most plainly,
    or else the first.
    """
    dims = list(X.dims)
    if named is not None:
        if named not in dims:
            raise ValueError(
                f"time_dim={named!r} is none of the dimensions of X, {dims}."
            )
        return named
    firsts = _first_dimensions(X)
    for says_so in (_is_called_time, _is_dated, _is_named_like_time):
        if found := [dim for dim in dims if says_so(X, dim)]:
            return _the_only([dim for dim in found if dim in firsts] or found)
    first = _the_only(firsts or dims)
    _warn_of_other_dates(X, first)
    return first


def _first_dimensions(X: Any) -> list[Hashable]:
    """Return the dimensions that come first in every variable that has them."""
    variables = X.data_vars.values() if hasattr(X, "data_vars") else [X]
    later = {dim for one in variables for dim in one.dims[1:]}
    used = {dim for one in variables for dim in one.dims}
    return [dim for dim in X.dims if dim in used - later]


def _is_called_time(X: Any, dim: Hashable) -> bool:
    return str(dim).lower() == "time"


def _is_dated(X: Any, dim: Hashable) -> bool:
    if dim not in X.indexes:
        return False
    index = X.indexes[dim]
    return is_declared_time(X[dim]) or may_hold_dates(index) or "time" in index.names


def _is_named_like_time(X: Any, dim: Hashable) -> bool:
    lasts = dim in X.indexes and X.indexes[dim].dtype.kind == "m"
    is_named = is_named_time(dim) and dim != "T"  # That is as often a temperature.
    return is_named or lasts or _named_coordinate(X, dim) is not None


def _the_only(dims: list[Hashable]) -> Hashable:
    if len(dims) > 1:
        raise ValueError(
            f"Each of the dimensions {dims} of X could be time. Name the right one as "
            "time_dim, or rename it to 'time'."
        )
    return dims[0]


def has_times(X: Any) -> bool:
    """Tell whether some dimension is plainly time, and has several steps."""
    return any(
        size > 1 and (dim == "t" or _is_called_time(X, dim) or _is_dated(X, dim))
        for dim, size in X.sizes.items()
    )


def row_index(X: Any, dim: Hashable) -> tuple[Index, bool]:
    """Return the stamps along a dimension, and whether attributes call them time."""
    index = X.get_index(dim)
    if may_hold_dates(index) or (dim in X.indexes and str(dim).lower() == "time"):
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
        is_dated = may_hold_dates(coord.to_index())
        if is_named_time(name, is_dated) and (is_dated or name != "T"):
            return name
    return None


def _dated_coordinate(X: Any, dim: Hashable) -> Hashable | None:
    for name, coord in _along(X, dim).items():
        if holds_dates(coord.to_index()):
            return name
    return None


def _warn_of_other_dates(X: Any, first: Hashable) -> None:
    """Warn of dates along a later dimension, which could be the times."""
    if mentions_time(first) or _dated_coordinate(X, first) is not None:
        return
    for dim in X.dims:
        name = _dated_coordinate(X, dim)
        if name is not None and X[name].to_index().is_monotonic_increasing:
            warn(
                "time index",
                f"The first dimension, {first!r}, is read as time, although {name!r} "
                f"has dates along {dim!r}. Name the right one as time_dim.",
            )


def as_snapshots(X: Any, time_dim: Hashable | None) -> Any:
    """Give one snapshot of xarray, as `isel` leaves it, its time dimension back."""
    if not any(is_instance(X, "xarray", kind) for kind in ("DataArray", "Dataset")):
        return X
    if time_dim in X.dims or has_times(X) or "time" in X.dims:
        return X
    for name, coord in X.coords.items():
        if not coord.ndim and (name == time_dim or _is_called_time(X, name)):
            return X.expand_dims(name)
    return X
