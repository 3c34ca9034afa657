"""Work with arrays that may be in Dask, without importing it for those that are not."""

from ..._devices import to_host
from ..._linalg import Array, MaybeLazy
from ..._runtime import import_extra, is_instance


def is_lazy(array: object) -> bool:
    """Tell whether this is a Dask array."""
    return is_instance(array, "dask.array", "Array")


def computed(*arrays: MaybeLazy) -> tuple[Array, ...]:
    """Return arrays that may be lazy or on a device in memory, in one pass."""
    if not any(map(is_lazy, arrays)):
        return tuple(map(to_host, arrays))
    from .lazy import compute

    return compute(*arrays)


def in_kind(lazy: bool, *arrays: MaybeLazy) -> tuple[MaybeLazy, ...]:
    """Return arrays as Dask arrays if `lazy`, even those that were computed."""
    if not lazy:
        return arrays
    convert = import_extra("dask.array", "dask").asarray
    # Dask cannot choose chunks for a wide array without rows.
    return tuple(convert(one, chunks="auto" if one.size else -1) for one in arrays)
