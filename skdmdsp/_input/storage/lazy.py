"""Snapshots in a Dask array, reduced on whichever scheduler is active.

This module imports Dask, so it is itself imported only once a Dask array is met.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from ..._linalg import Array, MaybeLazy
from ..._runtime import import_extra, is_instance
from .blocks import BlockRecord
from .kernels import (
    Block,
    as_rows,
    first_position,
)
from .record import (
    BLOCK_SIZE,
    NonFiniteError,
    Pass,
    Record,
    WholeRows,
    non_finite_error,
    row_spans,
)
from .regression import Regression, Regressors, orthonormaliser

dask = import_extra("dask", "dask")
da = import_extra("dask.array", "dask")
_T = TypeVar("_T")

#: A chunk of fewer numbers is worked on in less time than Dask takes for a task.
_SMALL_CHUNK = 2**17


class DaskRecord(Record):
    """A record whose passes are Dask graphs, and whose large results stay lazy."""

    lazy = True

    def __init__(
        self,
        data: MaybeLazy,
        eps: float | None = None,
        verbose: bool = False,
        scales: Array | None = None,
    ) -> None:
        super().__init__(data, eps, verbose, scales)
        if not isinstance(data, da.Array):
            data = da.from_array(data, name=False, meta=np.empty(0, data.dtype))
        self.data = data
        self.weighted = self._weigh(data)
        #: Parts that the next whole pass computes on its way, which it then replaces.
        self._sampled: list[MaybeLazy] = []

    def read(self, start: int, stop: int) -> Array:
        rows = self._double(self.weighted[start:stop])
        if stop - start < self.n_samples:
            return as_rows(self._compute(rows)[0])
        return as_rows(self._whole_pass(rows))

    def run(self, job: Pass[_T]) -> _T:
        data, starts = self._cut(job)
        basis = None if job.basis is None else _aligned(self._weigh(job.basis), data)
        missing = None if job.missing is None else _aligned(job.missing[None], data)
        meta = np.empty((0,) * data.ndim, object)
        results = da.map_blocks(
            partial(_of_one_block, job.kernel, job.merge, starts),
            data,
            basis,
            missing,
            chunks=tuple((1,) * count for count in data.numblocks),
            meta=meta,
        )
        merge = partial(_of_results, job.merge)
        merged = da.reduction(
            results, merge, merge, keepdims=True, dtype=object, split_every=8, meta=meta
        )
        return self._whole_pass(merged).item()

    def combine(self, weights: Array) -> tuple[MaybeLazy, MaybeLazy]:
        data = self._grouped(self.data, len(weights))
        missing = da.isnan(data[0])
        if not len(weights):
            return da.zeros_like(data[:0]), missing
        weights = da.from_array(weights, chunks=(-1, data.chunks[0]))
        known = da.where(da.isnan(data), 0.0, data)
        return da.tensordot(weights, known, axes=1), missing

    def project(
        self, whitener: Array, basis: MaybeLazy, missing: MaybeLazy
    ) -> MaybeLazy:
        data = self._checked(len(basis), missing)
        vectors = expand(whitener, _aligned(self._weigh(basis), data)).conj()
        field = list(range(1, data.ndim))
        return da.tensordot(data, vectors, axes=(field, field))

    def regress(self, regressors: Regressors) -> Regression:
        mix = orthonormaliser(regressors)
        rows = regressors[:]
        data = self._grouped(self.data, len(mix))
        missing = da.isnan(data[0])
        fields = da.zeros_like(data[:0])
        left = data
        if rows.size:
            weights = da.from_array(mix @ (rows @ mix).conj().T, (-1, data.chunks[0]))
            fields = da.where(missing, 0.0, da.tensordot(weights, data, axes=1))
            times = da.from_array(rows, chunks=(data.chunks[0], -1))
            left = data - da.tensordot(times, _aligned(fields, data), axes=1)
        squares = (left * left.conj()).real.sum(axis=0)
        variance = squares / max(self.n_samples - len(mix), 1)
        return Regression(fields, missing, da.where(missing, 0.0, da.sqrt(variance)))

    def sample(self, keys: list[tuple[slice, ...]]) -> Callable[[], list[Array]]:
        own = slice(len(self._sampled), len(self._sampled) + len(keys))
        self._sampled += [self._double(self.data[key]) for key in keys]
        return lambda: list(self._compute(*self._sampled[own]))

    def everything(self) -> MaybeLazy:
        return self._double(self.data)

    def of_features(self, function: Callable[[Record], Array]) -> Array:
        data = self._double(_whole_in_time(self.data))
        field = data.map_blocks(
            _of_block, function, self.eps, drop_axis=0, meta=np.empty(0)
        )
        return self._compute(field)[0]

    def part(self, start: int, stop: int) -> "DaskRecord":
        return DaskRecord(self.data[start:stop], self.eps, self.verbose, self.scales)

    def less(self, regressors: Array, fields: MaybeLazy) -> "DaskRecord":
        times = da.from_array(regressors, chunks=(self.data.chunks[0], -1))
        model = da.tensordot(times, _aligned(fields, self.data), axes=1)
        return DaskRecord(self.data - model, self.eps, self.verbose, self.scales)

    def _cut(self, job: Pass[Any]) -> tuple[MaybeLazy, list[list[int]]]:
        """Return the blocks that a pass needs, and where they start along each axis."""
        if isinstance(job.cut, WholeRows):
            n_rows, width, overlap = job.cut
            spans = row_spans(n_rows, max(4 * BLOCK_SIZE // width, 256))
            data = self._double(self.weighted)
            blocks = [data[start : stop + overlap].rechunk(-1) for start, stop in spans]
            starts = [[start for start, _ in spans]] + [[0]] * len(self.field_shape)
            return da.concatenate(blocks), starts
        if job.cut == "any":
            data = self._grouped(
                self.weighted, 0 if job.basis is None else len(job.basis)
            )
        else:
            data = self._double(_whole_in_time(self.weighted))
        return data, [list(accumulate(sizes[:-1], initial=0)) for sizes in data.chunks]

    def _double(self, data: MaybeLazy) -> MaybeLazy:
        # Lazy modes are pickled with their graph, which must not name our internals.
        meta = np.empty((0,) * data.ndim, self.dtype)
        return data.astype(self.dtype).map_blocks(np.ma.filled, np.nan, meta=meta)

    def _weigh(self, fields: MaybeLazy) -> MaybeLazy:
        if self.scales is None:
            return fields
        # Only the axes along which the weights differ go into the graph.
        varies = tuple(slice(None if step else 1) for step in self.scales.strides)
        return fields * self.scales[varies]

    def _grouped(self, data: MaybeLazy, n_modes: int) -> MaybeLazy:
        """Return the data in chunks of more snapshots than there are modes.

        Each chunk meets all the modes over its features, which would dwarf a chunk of
        one snapshot. Small chunks also cost more in tasks than in arithmetic. Only
        neighbours in time merge, so this is no shuffle.
        """
        n_rows = 2 * n_modes
        if math.prod(data.chunksize) < _SMALL_CHUNK:
            n_rows = max(n_rows, BLOCK_SIZE // math.prod(data.chunksize[1:]))
        n_rows = min(n_rows, self.n_samples)
        if data.chunksize[0] < n_rows:
            n_rows += -n_rows % data.chunksize[0]
            limit = 4 * BLOCK_SIZE * data.dtype.itemsize
            chunks = _free_field(data, n_rows)
            data = data.rechunk(chunks, block_size_limit=limit, method="tasks")
        return self._double(data)

    def _checked(self, n_modes: int, missing: MaybeLazy) -> MaybeLazy:
        """Return the data with zero for `missing`; other NaN raise when computed."""
        data = self._grouped(self.weighted, n_modes)
        data = da.where(_aligned(missing[None], data), 0.0, data)
        return data.map_blocks(
            _require_finite, meta=np.empty((0,) * data.ndim, self.dtype)
        )

    def _whole_pass(self, result: MaybeLazy) -> Array:
        """Compute what reads every block, and the samples that were asked for."""
        result, *self._sampled = self._compute(result, *self._sampled)
        return result

    def _compute(self, *arrays: MaybeLazy) -> tuple[MaybeLazy, ...]:
        return compute(*arrays, verbose=self.verbose)


def compute(*arrays: MaybeLazy, verbose: bool = False) -> tuple[MaybeLazy, ...]:
    """Compute on the active scheduler, with a clear error if a block is unreadable."""
    bar: Any = nullcontext()
    if verbose and dask.config.get("scheduler", None) == "dask.distributed":
        arrays = dask.persist(*arrays)
        follow = import_extra("distributed", "dask").progress
        follow(*arrays, notebook=False, multi=False)
    elif verbose:
        bar = import_extra("tqdm.dask", "progress").TqdmCallback(desc="Dask tasks")
    try:
        with bar:
            return dask.compute(*arrays)
    except (NonFiniteError, MemoryError):
        raise
    except Exception as error:  # A task can raise anything.
        raise OSError(
            f"Could not read or compute a block of the Dask array "
            f"({type(error).__name__}: {error}). Check that every file behind it is "
            "intact and that the workers can reach it."
        ) from error


def expand(
    coordinates: MaybeLazy, basis: MaybeLazy, row_chunks: Any = None
) -> MaybeLazy:
    """Return the lazy fields `coordinates` @ `basis`, in chunks of moderate size."""
    basis = da.asarray(basis)
    if row_chunks is None:
        row_chunks = max(8 * BLOCK_SIZE // math.prod(basis.chunksize[1:]), 1)
    field = "abcdefghijklmnopqrs"[: basis.ndim - 1]
    dtype = np.result_type(coordinates.dtype, basis.dtype)
    return da.blockwise(
        _expand_block,
        "t" + field,
        da.asarray(coordinates).rechunk((row_chunks, -1)),
        "tz",
        basis.rechunk({0: -1}),
        "z" + field,
        concatenate=True,
        meta=np.empty((0,) * basis.ndim, dtype),
    )


def _aligned(fields: MaybeLazy, data: MaybeLazy) -> MaybeLazy:
    chunks = (-1, *data.chunks[1:])
    if not is_instance(fields, "dask.array", "Array"):
        return da.from_array(fields, chunks)
    return fields.rechunk(chunks)


def _free_field(data: MaybeLazy, time_chunks: Any) -> dict[int, Any]:
    return {0: time_chunks} | dict.fromkeys(range(1, data.ndim), "auto")


def _whole_in_time(data: MaybeLazy) -> MaybeLazy:
    if data.numblocks[0] == 1:
        return data
    limit = max(8 * BLOCK_SIZE, 512 * len(data)) * data.dtype.itemsize
    return data.rechunk(_free_field(data, -1), block_size_limit=limit)


def _of_one_block(
    kernel: Callable[[Block], _T],
    merge: Callable[[Iterable[_T]], _T],
    starts: list[list[int]],
    values: Array,
    basis: Array | None,
    missing: Array | None,
    block_id: tuple[int, ...] = (),
) -> Array:
    """Run a kernel, and merge its result alone, which leaves it small."""
    corner = [own[index] for own, index in zip(starts, block_id, strict=True)]
    tile = tuple(map(slice, corner, np.add(corner, values.shape).tolist()))
    block = Block(tile, values, basis, None if missing is None else missing[0])
    return _boxed(merge([kernel(block)]), values.ndim)


def _of_results(merge: Callable[[Iterable[_T]], _T], results: Array, **_: Any) -> Array:
    return _boxed(merge(results.flat), results.ndim)


def _boxed(result: object, ndim: int) -> Array:
    """Return an array whose one element is a result, which Dask can pass as a block."""
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = result
    return box


def _of_block(block: Array, function: Callable[[Record], Array], eps: float) -> Array:
    return function(BlockRecord(block, eps))


def _expand_block(coordinates: Array, basis: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.tensordot(coordinates, basis, axes=1)


def _require_finite(block: Array, block_info: Any = None) -> Array:
    bad = ~np.isfinite(block)
    if bad.any():
        corner = [start for start, _ in block_info[0]["array-location"]]
        raise non_finite_error(first_position(bad, corner))
    return block
