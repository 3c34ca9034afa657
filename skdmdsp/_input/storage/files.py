"""Arrays that are still in their files: their stored chunks and fill values."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime import is_instance

#: The attributes by which the CF conventions declare a value to mean "missing".
FILL_NAMES = ("_FillValue", "missing_value")
#: Those by which they declare that of all values outside a range.
RANGE_NAMES = ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Stored:
    """An array of h5py, netCDF4, Zarr or xarray, masked where it is filled."""

    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None
    fills: Array
    #: Values outside these are masked too.
    limits: Any = None

    @property
    def ndim(self) -> int:
        """Return the number of axes."""
        return len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        block = in_memory(self.source[key])
        if not len(self.fills) and self.limits is None:
            return block
        mask = np.isin(block, self.fills)
        if self.limits is not None:
            mask |= (block < self.limits[0]) | (block > self.limits[1])
        return np.ma.array(block, mask=mask)


def in_memory(block: Any) -> Array:
    """Read a block. NumPy's own conversion of a Dask array would drop its mask."""
    lazy = is_instance(block, "dask.array", "Array")
    return np.asanyarray(block.compute() if lazy else block)


def as_stored(source: Any) -> Stored:
    """Read what the array's library says of its storage."""
    dtype = np.dtype(source.dtype)
    # netCDF4 and xarray mask by themselves, and a scaled value may equal the fill.
    is_masked = (
        source.mask if hasattr(source, "ncattrs") else hasattr(source, "encoding")
    )
    stored = Stored(source, tuple(source.shape), dtype, _chunks(source), np.empty(0))
    if is_masked:
        return stored
    limits = None if dtype.kind == "c" else valid_range(_attributes(source))
    return replace(stored, fills=_declared_fills(source), limits=limits)


def valid_range(attrs: Mapping[Any, Any]) -> Array | None:
    """Return the least and the largest valid value, which may be infinite."""
    given = [np.ravel(attrs[name]) for name in RANGE_NAMES if name in attrs]
    if not given or given[0].dtype.kind not in "iuf":
        return None
    ends = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    limits = (given[0] if "valid_range" in attrs else np.hstack(ends)).astype(float)
    return limits if len(limits) == 2 and limits[0] <= limits[1] else None


def unreadable(what: str, error: Exception) -> OSError:
    """Return the error for a read that failed."""
    return OSError(
        f"Could not read {what} ({type(error).__name__}: {error}). Check that its file "
        "is open and intact."
    )


def _chunks(source: Any) -> tuple[int, ...] | None:
    if hasattr(source, "dims") and hasattr(source, "encoding"):
        # xarray names the dimensions, which it may have transposed.
        named = source.encoding.get("preferred_chunks", {})
        chunks = [named.get(dim, 1) for dim in source.dims] if named else None
        chunks = chunks or source.encoding.get("chunksizes")
    elif hasattr(source, "chunking"):
        chunks = source.chunking()
    else:
        chunks = getattr(source, "chunksize", None) or getattr(source, "chunks", None)
    if isinstance(chunks, str | None) or len(chunks) != len(source.shape):
        return None
    return tuple(map(min, chunks, source.shape))


def _attributes(source: Any) -> Mapping[Any, Any]:
    # A variable of netCDF4 has its attributes as its __dict__.
    attrs = getattr(source, "__dict__" if hasattr(source, "ncattrs") else "attrs", None)
    return attrs if isinstance(attrs, Mapping) else {}


def _declared_fills(source: Any) -> Array:
    """Return the values that are declared to mean "missing"."""
    dtype = np.dtype(source.dtype)
    attrs = _attributes(source)
    declared = [attrs.get(name) for name in FILL_NAMES]
    # HDF5 and Zarr also fill what was made as zeros or ones, and those are fine values.
    stored = (getattr(source, name, None) for name in ("fillvalue", "fill_value"))
    declared += [value for value in stored if value not in (0, 1)]
    fills: list[Any] = []
    for value in declared:
        with suppress(TypeError, ValueError), np.errstate(all="ignore"):
            if isinstance(value, str):  # As xarray writes floats into Zarr's JSON.
                value = np.frombuffer(base64.b64decode(value, validate=True), "<f8")
            if value is not None and not np.isnan(value).all():
                fills.extend(np.ravel(value).astype(dtype))
    return np.array(fills, dtype)
