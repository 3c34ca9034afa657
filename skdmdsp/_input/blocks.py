"""Snapshots in memory or on disk, read one block at a time."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._linalg import LARGE, Array, gram_whitener, norm, triangular_factor
from .._runtime import progress, threaded_map
from .files import Difference, Rows
from .record import (
    BLOCK_SIZE,
    Record,
    RowFunction,
    as_rows,
    row_gram,
    row_spans,
    used_windows,
    whole_columns,
    zero_missing,
)
from .regression import Blocks, Regression, Regressors, orthonormaliser, regress_blocks
from .side_by_side import SideBySide
from .variances import Moments, merged, moments_of

Tile = tuple[slice, ...]
_T = TypeVar("_T")

#: A block may grow to this many numbers, 256 MB, to hold stored chunks whole.
_CHUNK_LIMIT = 2**25
#: Each thread holds a block, so there is one for at least this many tiles.
_TILES_A_THREAD = 16


class BlockRecord(Record):
    """A record of anything that slices like a NumPy array."""

    def read(self, start: int, stop: int) -> Array:
        return as_rows(self._weighted(self.values((slice(start, stop),)), ()))

    def gram(self) -> tuple[Array, int]:
        gram: Array = np.zeros((self.n_samples, self.n_samples), self.dtype)
        n_missing = 0
        # Each block rewrites the whole matrix, so it must be wide to be worth that.
        tiles = self._column_tiles(4 * self.n_samples if self.n_samples > LARGE else 0)

        def of_block(tile: Tile, block: Array) -> tuple[Array, int]:
            rows, missing = whole_columns(self._weighted(block, tile[1:]))
            return row_gram(rows), int(missing.sum())

        for part, count in self._mapped(of_block, tiles, "Gram matrix"):
            with np.errstate(all="ignore"):
                gram += part
            n_missing += count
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

    def window_factor(self, length: int, used: Array | None = None) -> Array:
        n_windows = self.n_samples - length + 1
        tiles = self._row_tiles(n_windows, length * self.n_features, length - 1)
        return triangular_factor(
            used_windows(
                zero_missing(as_rows(block), self.missing), length, used, tile[0].start
            )
            for tile, block in self._blocks(tiles, "QR factorisation")
        )

    def combine(self, weights: Array) -> tuple[Array, Array]:
        fields: Array = np.zeros((len(weights), *self.field_shape), self.dtype)
        missing = np.empty(self.field_shape, bool)

        def add(tile: Tile, block: Array) -> None:
            times, *part = tile
            if not times.start:
                missing[*part] = np.isnan(block[0])
            rows = zero_missing(as_rows(block), missing[*part].ravel())
            with np.errstate(all="ignore"):
                sums = weights[:, times] @ rows
                fields[:, *part] += sums.reshape(len(weights), *block.shape[1:])

        list(self._mapped(add, self._tiles(), "Modes"))
        return fields, missing

    def project(self, whitener: Array, basis: Array, missing: Array) -> Array:
        projections = np.zeros((self.n_samples, len(whitener)), basis.dtype)
        for times, rows, vectors in self._beside(basis, missing):
            projections[times] += rows @ (whitener @ vectors).conj().T
        return projections

    def misfit(
        self, coordinates: Array | Regressors, used: Array, basis: Array, missing: Array
    ) -> tuple[float, float]:
        error = size = 0.0
        for times, rows, vectors in self._beside(basis, missing):
            places = np.flatnonzero(used[times])
            unbroken = len(places) and places[-1] - places[0] == len(places) - 1
            kept = slice(places[0], places[-1] + 1) if unbroken else places
            with np.errstate(all="ignore"):
                rows, misses = self._differences(
                    rows[kept], coordinates[times][kept] @ vectors
                )
            error = math.hypot(error, norm(misses))
            size = math.hypot(size, norm(rows))
        return error, size

    def regress(self, regressors: Regressors) -> Regression:
        mix = orthonormaliser(regressors)
        tiles = self._tiles()
        fields = np.empty((len(mix), *self.field_shape), self.dtype)
        missing = np.empty(self.field_shape, bool)
        scatter = np.empty(self.field_shape)
        gap_errors = np.empty(self.field_shape)

        def fit(part: Tile, blocks: Blocks) -> None:
            found = regress_blocks(blocks, self.n_samples)
            shape = missing[part].shape
            fields[:, *part] = (mix @ found.coefficients).reshape(len(mix), *shape)
            missing[part] = found.counts.reshape(shape) == 0
            scatter[part] = found.scatter.reshape(shape)
            gap_errors[part] = found.gap_errors.reshape(shape)

        if self.n_features > self.n_samples:
            basis = regressors[:] @ mix
            for tile, block in self._blocks(tiles, "Modes", weighted=False):
                fit(tile[1:], [(basis, as_rows(block))].copy)
        else:
            fit(
                (),
                lambda: (
                    (regressors[tile[0]] @ mix, as_rows(block))
                    for tile, block in self._blocks(tiles, "Modes", weighted=False)
                ),
            )
        return Regression(
            fields, missing, scatter, gap_errors if gap_errors.any() else None
        )

    def moments(self, used: Array) -> Moments:
        shape = self.field_shape
        total = Moments(
            np.zeros(shape, int), np.zeros(shape, self.dtype), np.zeros(shape)
        )
        for (times, *part), block in self._blocks(self._tiles(), weighted=False):
            so_far = Moments(*(field[*part] for field in total))
            both = merged([so_far, moments_of(block[used[times]])])
            for field, values in zip(total, both, strict=True):
                field[*part] = values
        return total

    def tail(self, start: int) -> "BlockRecord":
        rows = Rows(self.data, np.arange(start, self.n_samples))
        return type(self)(rows, self.eps, self.verbose, self.scales)

    def less(self, regressors: Array, fields: Array) -> "BlockRecord":
        rest = Difference(self.data, regressors, np.asarray(fields))
        return type(self)(rest, self.eps, self.verbose, self.scales)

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
            rows = as_rows(block)
            absent = missing[tile[1:]].ravel()
            if absent.any():
                rows = np.where(absent, 0.0, rows)
            self._check_block(rows, tile, missing)
            yield tile[0], rows, as_rows(self._weighted(basis[:, *tile[1:]], tile[1:]))

    def _check_block(self, rows: Array, tile: Tile, missing: Array) -> None:
        with np.errstate(all="ignore"):
            total = (rows @ np.ones(rows.shape[1])).sum()  # Faster than a test of each.
        if not np.isfinite(total):
            self.check_finite(missing)

    def _differences(self, rows: Array, model: Array) -> tuple[Array, Array]:
        """Return the rows that count, and by how much a fresh `model` misses them."""
        model -= rows
        return rows, model

    def _blocks(
        self, tiles: list[Tile], label: str = "", weighted: bool = True
    ) -> Iterator[tuple[Tile, Array]]:
        with progress(self.verbose and bool(label), label, len(tiles)) as advance:
            for tile in tiles:
                block = self.values(tile)
                yield tile, self._weighted(block, tile[1:]) if weighted else block
                advance(1)

    def _mapped(
        self, function: Callable[[Tile, Array], _T], tiles: list[Tile], label: str
    ) -> Iterator[_T]:
        """Yield a function of each tile and its unweighted block, in their order.

        Tiles that span all of a few rows in memory are worked on side by side.
        """
        are_apart = tiles[0][0].stop == self.n_samples <= LARGE and self.is_in_memory
        most = len(tiles) // _TILES_A_THREAD if are_apart else 1
        with (
            progress(self.verbose, label, len(tiles)) as advance,
            threaded_map(most) as mapped,
        ):
            for result in mapped(lambda tile: function(tile, self.values(tile)), tiles):
                yield result
                advance(1)

    def _weighted(self, fields: Array, part: Tile) -> Array:
        if self.scales is None:
            return fields
        with np.errstate(invalid="ignore"):  # Infinity is reported by its position.
            return fields * self.scales[part]

    def _tiles(self) -> list[Tile]:
        """Cut the record across its longer side."""
        if self.n_features > self.n_samples:
            return self._column_tiles()
        # A row of a few features is met by as many modes as a wide one.
        return self._row_tiles(self.n_samples, max(self.n_features, 32))

    def _row_tiles(self, n_rows: int, width: int, overlap: int = 0) -> list[Tile]:
        # A block must outweigh the square matrices that it is reduced to.
        step = max(BLOCK_SIZE // width, 256, min(width // 2, _CHUNK_LIMIT // width))
        chunks = self._chunks()
        if chunks[0] * width <= _CHUNK_LIMIT:
            step = max(step // chunks[0], 1) * chunks[0]
        field = [slice(0, size) for size in self.field_shape]
        return [
            (slice(start, stop + overlap), *field)
            for start, stop in row_spans(n_rows, step)
        ]

    def _column_tiles(self, least: int = 0) -> list[Tile]:
        """Cut the field into boxes, on the edges of stored chunks where those fit."""
        chunks = self._chunks()[1:]
        if self.n_samples * math.prod(chunks) <= _CHUNK_LIMIT:
            box = list(chunks)
            n_columns = max(BLOCK_SIZE // self.n_samples, 512)
        else:
            # Every block cuts through stored chunks and reads them again: be few.
            box = [1] * len(chunks)
            n_columns = max(_CHUNK_LIMIT // self.n_samples, 512)
        n_columns = max(n_columns, least)
        for axis in reversed(range(len(box))):
            room = max(n_columns // math.prod(box), 1)
            box[axis] = min(box[axis] * room, self.field_shape[axis])
        spans = list(map(row_spans, self.field_shape, box))
        if isinstance(self.data, SideBySide):  # No block straddles two variables.
            edges = itertools.pairwise(self.data.edges.tolist())
            spans[0] = [
                (first + start, first + stop)
                for first, last in edges
                for start, stop in row_spans(last - first, box[0])
            ]
        return [
            (slice(0, self.n_samples), *(slice(*span) for span in corner))
            for corner in itertools.product(*spans)
        ]

    def _chunks(self) -> list[int]:
        return list(getattr(self.data, "chunks", None) or [1] * len(self.data.shape))


def factor_of_fields(fields: Array, scales: Array | None) -> Array:
    """Return a square matrix whose rows have the inner products of weighted fields."""
    if not len(fields):
        return np.zeros((0, 0), fields.dtype)
    record = BlockRecord(fields, scales=scales)
    gram = record.gram()[0]
    whitener = gram_whitener(gram)
    return record.column_factor()[0].T if whitener is None else gram @ whitener


def first_position(mask: Array, corner: list[int]) -> tuple[int, ...]:
    """Return the first true position of a block that starts at `corner`."""
    offset = np.unravel_index(mask.argmax(), mask.shape)
    return tuple(int(index) for index in np.add(corner, offset))
