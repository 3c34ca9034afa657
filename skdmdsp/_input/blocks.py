"""Snapshots in memory or on disk, read one block at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._linalg import Array, norm, triangular_factor
from .._runtime import progress
from .record import (
    BLOCK_SIZE,
    Record,
    RowFunction,
    as_rows,
    row_gram,
    row_spans,
    whole_columns,
    windows,
    zero_missing,
)

Tile = tuple[slice, ...]

#: A block may grow to this many numbers, 256 MB, to hold stored chunks whole.
_CHUNK_LIMIT = 2**25


class BlockRecord(Record):
    """A record of anything that slices like a NumPy array."""

    def read(self, start: int, stop: int) -> Array:
        return as_rows(self.values((slice(start, stop),)))

    def gram(self) -> tuple[Array, int]:
        gram: Array = np.zeros((self.n_samples, self.n_samples), self.dtype)
        n_missing = 0
        for _, block in self._blocks(self._column_tiles(), "Gram matrix"):
            rows, missing = whole_columns(block)
            with np.errstate(all="ignore"):
                gram += row_gram(rows)
            n_missing += int(missing.sum())
        return gram, n_missing

    def column_factor(self) -> tuple[Array, int]:
        counts = []

        def columns() -> Iterator[Array]:
            for _, block in self._blocks(self._column_tiles(), "QR factorisation"):
                rows, missing = whole_columns(block)
                counts.append(int(missing.sum()))
                yield rows.T

        return triangular_factor(columns()), sum(counts)

    def sum_rows(self, function: RowFunction, width: int) -> Array:
        tiles = self._row_tiles(self.n_samples - 1, width)
        parts = (
            function(zero_missing(as_rows(block), self.missing), tile[0].start)
            for tile, block in self._blocks(tiles, "Amplitudes")
        )
        return sum(parts, start=next(parts))

    def window_factor(self, length: int) -> Array:
        n_windows = self.n_samples - length + 1
        tiles = self._row_tiles(n_windows, length * self.n_features, length - 1)
        return triangular_factor(
            windows(zero_missing(as_rows(block), self.missing), length)
            for _, block in self._blocks(tiles, "QR factorisation")
        )

    def combine(self, weights: Array) -> tuple[Array, Array]:
        fields = np.empty((len(weights), *self.field_shape), self.dtype)
        missing = np.empty(self.field_shape, bool)
        for tile, block in self._blocks(self._column_tiles(), "Modes"):
            rows, absent = whole_columns(block)
            fields[tile] = (weights @ rows).reshape(len(weights), *block.shape[1:])
            missing[tile[1:]] = absent.reshape(block.shape[1:])
        return fields, missing

    def project(self, whitener: Array, basis: Array, missing: Array) -> Array:
        projections = np.zeros((self.n_samples, len(whitener)), basis.dtype)
        for times, rows, vectors in self._beside(basis, missing):
            projections[times] += rows @ (whitener @ vectors).conj().T
        return projections

    def misfit(
        self, start: int, coordinates: Array, basis: Array, missing: Array
    ) -> tuple[float, float]:
        error = size = 0.0
        for times, rows, vectors in self._beside(basis, missing):
            first = max(times.start, start)
            last = max(first, min(times.stop, start + len(coordinates)))
            rows = rows[first - times.start : last - times.start]
            with np.errstate(all="ignore"):
                residual = coordinates[first - start : last - start] @ vectors
                residual -= rows
            error, size = (
                math.hypot(error, norm(residual)),
                math.hypot(size, norm(rows)),
            )
        return error, size

    def first_non_finite(self, missing: Any = None) -> tuple[int, ...] | None:
        if missing is None:
            missing = np.ones(self.field_shape, bool)
            for tile, block in self._blocks(self._tiles()):
                missing[tile[1:]] &= np.isnan(block).all(axis=0)
        positions = []
        for tile, block in self._blocks(self._tiles()):
            bad = ~np.isfinite(block) & ~missing[tile[1:]]
            if bad.any():
                positions.append(first_position(bad, [part.start for part in tile]))
        return min(positions, default=None)

    def _beside(
        self, basis: Array, missing: Array
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each block's times, its checked rows, and the basis on its features."""
        for tile, block in self._blocks(self._tiles()):
            rows, absent = as_rows(block), missing[tile[1:]].ravel()
            if absent.any():
                rows = np.where(absent, 0.0, rows)
            if not np.isfinite(rows).all():
                self.check_finite(missing)
            yield tile[0], rows, as_rows(basis[:, *tile[1:]])

    def _blocks(
        self, tiles: list[Tile], label: str = ""
    ) -> Iterator[tuple[Tile, Array]]:
        with progress(self.verbose and bool(label), label, len(tiles)) as advance:
            for tile in tiles:
                yield tile, self.values(tile)
                advance(1)

    def _tiles(self) -> list[Tile]:
        """Cut the record across its longer side."""
        if self.n_features > self.n_samples:
            return self._column_tiles()
        return self._row_tiles(self.n_samples, self.n_features)

    def _row_tiles(self, n_rows: int, width: int, overlap: int = 0) -> list[Tile]:
        step = max(BLOCK_SIZE // width, 256)
        chunks = self._chunks()
        if chunks[0] * width <= _CHUNK_LIMIT:
            step = max(step // chunks[0], 1) * chunks[0]
        field = [slice(0, size) for size in self.field_shape]
        return [
            (slice(start, stop + overlap), *field)
            for start, stop in row_spans(n_rows, step)
        ]

    def _column_tiles(self) -> list[Tile]:
        """Cut the field into boxes, on the edges of stored chunks where those fit."""
        chunks = self._chunks()[1:]
        if self.n_samples * math.prod(chunks) <= _CHUNK_LIMIT:
            box, n_columns = list(chunks), max(BLOCK_SIZE // self.n_samples, 512)
        else:
            # Every block cuts through stored chunks and reads them again: be few.
            box, n_columns = [1] * len(chunks), max(_CHUNK_LIMIT // self.n_samples, 512)
        for axis in reversed(range(len(box))):
            room = max(n_columns // math.prod(box), 1)
            box[axis] = min(box[axis] * room, self.field_shape[axis])
        spans = map(row_spans, self.field_shape, box)
        return [
            (slice(0, self.n_samples), *(slice(*span) for span in corner))
            for corner in itertools.product(*spans)
        ]

    def _chunks(self) -> list[int]:
        return list(getattr(self.data, "chunks", None) or [1] * len(self.data.shape))


def first_position(mask: Array, corner: list[int]) -> tuple[int, ...]:
    """Return the first true position of a block that starts at `corner`."""
    offset = np.unravel_index(mask.argmax(), mask.shape)
    return tuple(int(index) for index in np.add(corner, offset))
