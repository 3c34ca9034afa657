"""Tell the containers of other libraries apart, without importing those."""

from typing import Any

from .._linalg import Array, MaybeLazy
from .._runtime import import_extra, is_instance
from .record import Snapshots
from .times import holds_dates


def is_lazy(array: object) -> bool:
    """Tell whether this is a Dask array."""
    return is_instance(array, "dask.array", "Array")


def computed(*arrays: MaybeLazy) -> tuple[Array, ...]:
    """Return arrays that may be lazy in memory, from one pass over their sources."""
    if not any(map(is_lazy, arrays)):
        return arrays
    from .lazy import compute

    return compute(*arrays)


def in_kind(lazy: bool, *arrays: MaybeLazy) -> tuple[MaybeLazy, ...]:
    """Return arrays as Dask arrays if `lazy`, even those that were computed."""
    if not lazy:
        return arrays
    convert = import_extra("dask.array", "dask").asarray
    # Dask cannot choose chunks for a wide array without rows.
    return tuple(convert(one, chunks="auto" if one.size else -1) for one in arrays)


def frame_library(X: object) -> str | None:
    """Return the name of the library whose data frame `X` is, if any."""
    libraries = ("pandas", "polars")
    return next((name for name in libraries if is_instance(X, name, "DataFrame")), None)


def is_labelled(X: object) -> bool:
    """Tell whether this is an xarray DataArray."""
    return is_instance(X, "xarray", "DataArray")


def time_first(X: Snapshots) -> Any:
    """Move the time dimension of a DataArray to the front; pass anything else on."""
    if not is_labelled(X):
        return X
    named = [dim for dim in X.dims if str(dim).lower() == "time"]
    indexes = {dim: X.indexes[dim] for dim in X.dims if dim in X.indexes}
    dated = [dim for dim, index in indexes.items() if holds_dates(index)]
    lasting = [dim for dim, index in indexes.items() if index.dtype.kind == "m"]
    dated += [dim for dim, index in indexes.items() if "time" in index.names]
    short = [dim for dim in X.dims if dim == "t"]
    time = next(iter([*named, *dated, *time_coordinates(X), *short, *lasting]), None)
    return X if time is None or time == X.dims[0] else X.transpose(time, ...)


def time_coordinates(X: Snapshots) -> dict[Any, Any]:
    """Return the name of the times along each dimension whose own index has none."""
    return {
        coord.dims[0]: name
        for name, coord in X.coords.items()
        if coord.ndim == 1 and name not in X.indexes and coord.size
        if str(name).lower() == "time" or holds_dates(coord.to_index())
        if str(coord.dims[0]).lower() != "time" or coord.dims[0] not in X.indexes
        if not holds_dates(X.get_index(coord.dims[0]))
    }
