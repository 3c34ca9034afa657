"""Arrays that are made of others block by block, so that none is copied whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._linalg import Array
from .files import in_memory

#: Columns that are taken with a stride are read this many values at a time.
_N_VALUES = 2**22


class SideBySide:
    """The flattened fields of some arrays, of which nothing is read before its time."""

    ndim = 2

    def __init__(self, arrays: list[Any]) -> None:
        self.arrays = arrays
        self.edges = np.cumsum([0, *(math.prod(array.shape[1:]) for array in arrays)])
        self.shape = (arrays[0].shape[0], int(self.edges[-1]))
        self.dtype = np.result_type(np.float32, *(array.dtype for array in arrays))

    @property
    def chunks(self) -> tuple[int, int]:
        """Return the most rows and flat columns that hold stored chunks whole."""
        stored = [getattr(array, "chunks", None) for array in self.arrays]
        widths = [
            math.prod((*chunks[1:2], *array.shape[2:]))
            for chunks, array in zip(stored, self.arrays, strict=True)
            if chunks
        ]
        return max(chunks[0] if chunks else 1 for chunks in stored), max(
            widths, default=1
        )

    def __getitem__(self, key: Any) -> Array:
        key = () if key is Ellipsis else key if isinstance(key, tuple) else (key,)
        rows, columns = (*key, slice(None), slice(None))[:2]
        if not isinstance(rows, slice):
            return self[slice(rows, rows + 1 or None), columns][0]
        if not isinstance(columns, slice):
            return self[rows, slice(columns, columns + 1 or None)][:, 0]
        start, stop, stride = columns.indices(self.shape[1])
        if stride == 1:
            return self._read(rows, start, stop)
        width = stride * max(_N_VALUES // self.shape[0] // stride, 1)
        firsts = range(start, stop, width)
        return np.hstack(
            [self._read(rows, at, min(at + width, stop))[:, ::stride] for at in firsts]
        )

    def _read(self, rows: slice, start: int, stop: int) -> Array:
        parts = []
        for array, first, last in zip(
            self.arrays, self.edges, self.edges[1:], strict=False
        ):
            for box in _boxes(
                array.shape[1:], max(start, first) - first, min(stop, last) - first
            ):
                block = array[rows, *box]
                if np.ma.isMaskedArray(block):
                    block = np.ma.filled(block.astype(self.dtype), np.nan)
                parts.append(block.reshape(len(block), -1))
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _boxes(
    shape: tuple[int, ...], start: int, stop: int
) -> Iterator[tuple[slice, ...]]:
    """Yield in order the few boxes of a field that make up a range of flat cells."""
    if start >= stop:
        return
    if not shape:
        yield ()
        return
    size = math.prod(shape[1:])
    while start < stop:
        first, offset = divmod(start, size)
        n_whole = 0 if offset else (stop - start) // size
        if n_whole:
            yield (slice(first, first + n_whole),)
            start += n_whole * size
            continue
        end = min(stop - first * size, size)
        for inner in _boxes(shape[1:], offset, end):
            yield slice(first, first + 1), *inner
        start += end - offset


@dataclass(frozen=True)
class Rows:
    """Some rows of an array, in their order, of which none is read before its time."""

    source: Any
    rows: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the selection."""
        return (len(self.rows), *self.source.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        """Return the dtype of the source."""
        return self.source.dtype

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """Return the chunks of the source."""
        return getattr(self.source, "chunks", None)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        rows = self.rows[key[0]]
        return self.source[slice(rows[0], rows[-1] + 1), *key[1:]][rows - rows[0]]


@dataclass(frozen=True)
class Stacked:
    """The rows `mixes` @ `fields`, and after them those of another array."""

    #: Shape (n_earlier, n_fields), or None for the fields themselves.
    mixes: Array | None
    fields: Array
    later: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of all rows."""
        return (self._n_earlier + len(self.later), *self.later.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        """Return the dtype of the fields."""
        return self.fields.dtype

    @property
    def _n_earlier(self) -> int:
        return len(self.fields if self.mixes is None else self.mixes)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        start, stop, _ = key[0].indices(self.shape[0])
        fields = self.fields[:, *key[1:]]
        if self.mixes is None:
            earlier = fields[start:stop]
        else:
            earlier = np.tensordot(self.mixes[start:stop], fields, axes=1)
        first, last = (max(row - self._n_earlier, 0) for row in (start, stop))
        return np.concatenate([earlier, self.later[first:last, *key[1:]]])


@dataclass(frozen=True)
class Blanked:
    """An array in which some values, and some whole rows, read as masked."""

    source: Any
    #: The row and the flat feature of each; a feature of −1 is the whole row.
    places: Array

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "dtype", "chunks"):
            return getattr(self.source, name)
        raise AttributeError(name)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        block = np.ma.array(self.source[key], copy=True)
        corner = [part.start or 0 for part in key] + [0] * (block.ndim - len(key))
        rows, features = self.places.T
        at = (
            np.array(
                [rows, *np.unravel_index(np.maximum(features, 0), self.shape[1:])]
            ).T
            - corner
        )
        inside = (at >= 0) & (at < block.shape)
        block[at[inside[:, 0] & (features < 0), 0]] = np.ma.masked
        block[tuple(at[inside.all(axis=1) & (features >= 0)].T)] = np.ma.masked
        return block


@dataclass(frozen=True)
class Difference:
    """An array less `regressors` @ `fields`, which is formed block by block."""

    source: Any
    regressors: Array
    fields: Array

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "chunks"):
            return getattr(self.source, name)
        raise AttributeError(name)

    @property
    def dtype(self) -> np.dtype:
        """Return the dtype of the difference."""
        return np.result_type(self.source.dtype, self.fields.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        model = np.tensordot(self.regressors[key[0]], self.fields[:, *key[1:]], axes=1)
        return in_memory(self.source[key]) - model
