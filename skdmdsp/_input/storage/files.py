"""Arrays that are still in their files: their stored chunks and fill values."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime import is_instance

#: The attributes by which the CF conventions declare a value to mean "missing".
FILL_NAMES = ("_FillValue", "missing_value")


@dataclass(frozen=True)
class Stored:
    """An array of h5py, netCDF4, Zarr or xarray, masked where it is filled."""

    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None
    fills: Array

    @property
    def ndim(self) -> int:
        """Return the number of axes."""
        return len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        block = in_memory(self.source[key])
        return (
            np.ma.array(block, mask=np.isin(block, self.fills))
            if len(self.fills)
            else block
        )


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
    fills = np.empty(0, dtype) if is_masked else _declared_fills(source)
    return Stored(source, tuple(source.shape), dtype, _chunks(source), fills)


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


def _declared_fills(source: Any) -> Array:
    """Return the values that are declared to mean "missing"."""
    dtype = np.dtype(source.dtype)
    # A variable of netCDF4 has its attributes as its __dict__.
    attrs = (
        source.__dict__
        if hasattr(source, "ncattrs")
        else getattr(source, "attrs", None)
    )
    attrs = attrs if isinstance(attrs, Mapping) else {}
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
