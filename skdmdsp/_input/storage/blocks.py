"""Snapshots in memory or on disk, read one block at a time."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..._devices import (
    AnyArray,
    adjoint,
    beside,
    dtype_of,
    namespace,
    new_zeros,
    product,
    to_host,
)
from ..._linalg import LARGE, Array
from ..._runtime import progress, threaded_map
from .kernels import (
    Block,
    Tile,
    are_finite,
    as_rows,
    combined,
    known_rows,
    zero_missing,
)
from .record import BLOCK_SIZE, Pass, Record, WholeRows, row_spans
from .regression import Blocks, Regression, Regressors, orthonormaliser, regress_blocks
from .views import Difference, Rows, SideBySide

_T = TypeVar("_T")

#: A block may grow to this many numbers, 256 MB, to hold stored chunks whole.
_CHUNK_LIMIT = 2**25
#: Each thread holds a block, so there is one for at least this many tiles.
_TILES_A_THREAD = 16


class BlockRecord(Record):
    """A record of anything that slices like a NumPy array."""

    #: About how many numbers are in a block.
    block_size = BLOCK_SIZE

    def read(self, start: int, stop: int) -> Array:
        return to_host(as_rows(self._weighted(self._load((slice(start, stop),)), ())))

    def run(self, job: Pass[_T]) -> _T:
        if isinstance(job.cut, WholeRows):
            tiles = self._row_tiles(*job.cut)
        elif job.cut == "columns":
            # Each block rewrites a whole matrix, so it must be wide to be worth that.
            tiles = self._column_tiles(
                4 * self.n_samples if self.n_samples > LARGE else 0
            )
        else:
            tiles = self._tiles()

        def work(tile: Tile, values: AnyArray) -> _T:
            block = self._block(tile, values, job.basis, job.missing)
            if isinstance(job.cut, WholeRows):  # These are sums of the small problem.
                block = Block(*map(to_host, block))
            return job.kernel(block)

        return job.merge(self._mapped(work, tiles, job.label))

    def combine(self, weights: Array) -> tuple[AnyArray, AnyArray]:
        fields = new_zeros((len(weights), *self.field_shape), self.dtype, self.place)
        missing = new_zeros(self.field_shape, bool, self.place)
        xp = namespace(fields)

        def add(tile: Tile, block: AnyArray) -> None:
            times, *part = tile
            if not times.start:
                missing[*part] = xp.isnan(block[0, ...])
            with np.errstate(all="ignore"):
                known = zero_missing(block, missing[*part])
                fields[:, *part] += combined(weights[:, times], known)

        list(self._mapped(add, self._tiles(), "Modes"))
        return fields, missing

    def project(self, whitener: Array, basis: AnyArray, missing: AnyArray) -> Array:
        projections = np.zeros((self.n_samples, len(whitener)), dtype_of(basis))
        for times, rows, vectors in self._beside(basis, missing):
            units = product(whitener, vectors)
            projections[times] += to_host(product(rows, adjoint(units)))
        return projections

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

    def part(self, start: int, stop: int) -> "BlockRecord":
        rows = Rows(self.data, np.arange(start, stop))
        return type(self)(rows, self.eps, self.verbose, self.scales)

    def less(self, regressors: Array, fields: Array) -> "BlockRecord":
        rest = Difference(self.data, regressors, np.asarray(fields))
        return type(self)(rest, self.eps, self.verbose, self.scales)

    def _beside(
        self, basis: Array, missing: Array
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each block's times, its checked rows, and the basis on its features."""
        for tile, values in self._blocks(self._tiles(), weighted=False):
            block = self._block(tile, values, basis, missing)
            rows = known_rows(block)
            if not are_finite(rows):
                self.refuse_bad_values(missing)
            yield tile[0], rows, as_rows(block.basis)

    def _block(self, tile: Tile, values: Array, basis: Any, missing: Any) -> Block:
        """Weight the values of a tile, and cut the fields to it."""
        part = tile[1:]
        return Block(
            tile=tile,
            values=self._weighted(values, part),
            basis=None if basis is None else self._weighted(basis[:, *part], part),
            missing=None if missing is None else beside(missing[part], values),
        )

    def _blocks(
        self, tiles: list[Tile], label: str = "", weighted: bool = True
    ) -> Iterator[tuple[Tile, Array]]:
        with progress(self.verbose and bool(label), label, len(tiles)) as advance:
            for tile in tiles:
                block = self._load(tile)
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
            progress(self.verbose and bool(label), label, len(tiles)) as advance,
            threaded_map(most) as mapped,
        ):
            for result in mapped(lambda tile: function(tile, self._load(tile)), tiles):
                yield result
                advance(1)

    def _load(self, tile: Tile) -> AnyArray:
        """Return the unweighted values of a tile, where the passes work on them."""
        return self.values(tile)

    def _weighted(self, fields: AnyArray, part: Tile) -> AnyArray:
        if self.scales is None:
            return fields
        with np.errstate(invalid="ignore"):  # Infinity is reported by its position.
            return fields * beside(self.scales[part], fields)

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
            n_columns = max(self.block_size // self.n_samples, 512)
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
