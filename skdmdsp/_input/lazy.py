"""Snapshots in a Dask array, reduced on whichever scheduler is active.

This module imports Dask, so it is itself imported only once a Dask array is met.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from .._linalg import Array, MaybeLazy, norm, triangular_factor
from .._runtime import import_extra, is_instance
from .blocks import BlockRecord, first_position
from .record import (
    BLOCK_SIZE,
    NonFiniteError,
    Record,
    RowFunction,
    as_double,
    as_rows,
    non_finite_error,
    row_gram,
    row_spans,
    used_windows,
    whole_columns,
    zero_missing,
)
from .regression import Regression, Regressors, orthonormaliser
from .variances import Moments, moments_of

dask = import_extra("dask", "dask")
da = import_extra("dask.array", "dask")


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

    @property
    def is_in_memory(self) -> bool:
        layers = getattr(self.data.dask, "layers", {})
        if len(layers) != 1 or not layers[self.data.name].is_materialized():
            return False
        chunk = next(iter(layers[self.data.name].values()))
        return isinstance(getattr(chunk, "value", chunk), np.ndarray)

    def read(self, start: int, stop: int) -> Array:
        return as_rows(self._compute(self._double(self.weighted[start:stop]))[0])

    def gram(self) -> tuple[Array, int]:
        parts, n_missing = self._map_columns(row_gram)
        gram, n_missing = self._pass(parts.sum(axis=0), n_missing)
        return gram, int(n_missing)

    def column_factor(self) -> tuple[Array, int]:
        parts, n_missing = self._map_columns(_column_factor)
        factor, n_missing = self._pass(_merge_factors(parts), n_missing)
        return factor, int(n_missing)

    def sum_rows(self, function: RowFunction, width: int) -> Array:
        sample = function(np.zeros((1, self.n_features), self.dtype), 0)
        parts = self._map_rows(function, self.n_samples - 1, width, 0, sample)
        return self._compute(parts.sum(axis=0))[0]

    def window_factor(self, length: int, used: Array | None = None) -> Array:
        width = length * self.n_features
        parts = self._map_rows(
            lambda rows, start: triangular_factor(
                [used_windows(rows, length, used, start)]
            ),
            self.n_samples - length + 1,
            width,
            length - 1,
            np.empty((width, width), self.dtype),
        )
        return self._pass(_merge_factors(parts))[0]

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

    def misfit(
        self,
        coordinates: Array | Regressors,
        used: Array,
        basis: MaybeLazy,
        missing: MaybeLazy,
    ) -> tuple[float, float]:
        data = self._checked(len(basis), missing)
        model = expand(
            coordinates[:], _aligned(self._weigh(basis), data), data.chunks[0]
        )
        counted = used.reshape(-1, *(1,) * (data.ndim - 1))
        parts = (da.where(counted, part, 0.0) for part in (data - model, data))
        error, size = self._compute(*map(_block_norms, parts))
        return norm(error), norm(size)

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
        # Older versions of Dask cut the result of an einsum into countless chunks.
        squares = (left * left.conj()).real.sum(axis=0)
        variance = squares / max(self.n_samples - len(mix), 1)
        return Regression(fields, missing, da.where(missing, 0.0, da.sqrt(variance)))

    def sample(self, keys: list[tuple[slice, ...]]) -> Callable[[], list[Array]]:
        self._sampled = [self._double(self.data[key]) for key in keys]
        return lambda: list(self._compute(*self._sampled))

    def everything(self) -> MaybeLazy:
        return self._double(self.data)

    def of_features(self, function: Callable[[Record], Array]) -> Array:
        data = self._double(_whole_in_time(self.data))
        field = data.map_blocks(
            _of_block, function, self.eps, drop_axis=0, meta=np.empty(0)
        )
        return self._compute(field)[0]

    def moments(self, used: Array) -> Moments:
        data = self._double(_whole_in_time(self.data))
        stacked = data.map_blocks(
            lambda block: np.array(moments_of(block[used]), block.dtype),
            chunks=(len(Moments._fields), *data.chunks[1:]),
            meta=data._meta,
        )
        counts, means, norms = self._compute(stacked)[0]
        return Moments(counts.real.astype(int), means, norms.real)

    def tail(self, start: int) -> "DaskRecord":
        return DaskRecord(self.data[start:], self.eps, self.verbose, self.scales)

    def less(self, regressors: Array, fields: MaybeLazy) -> "DaskRecord":
        times = da.from_array(regressors, chunks=(self.data.chunks[0], -1))
        model = da.tensordot(times, _aligned(fields, self.data), axes=1)
        return DaskRecord(self.data - model, self.eps, self.verbose, self.scales)

    def first_non_finite(self, missing: MaybeLazy = None) -> tuple[int, ...] | None:
        data = self._double(self.data)
        if missing is None:
            missing = da.isnan(data).all(axis=0)
        bad = ~da.isfinite(data) & ~missing
        (times,) = self._compute(bad.any(axis=tuple(range(1, bad.ndim))))
        if not times.any():
            return None
        time = int(times.argmax())
        (place,) = self._compute(bad[time].ravel().argmax())
        return (time, *map(int, np.unravel_index(place, self.field_shape)))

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
        one snapshot. Only neighbours in time merge, so this is no shuffle.
        """
        n_rows = min(2 * n_modes, self.n_samples)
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
        return data.map_blocks(_require_finite, meta=data._meta)

    def _map_columns(
        self, function: Callable[[Array], Array]
    ) -> tuple[MaybeLazy, MaybeLazy]:
        """Stack the square `function` of each block of whole columns."""
        data = _whole_in_time(self.weighted)
        order = self.n_samples
        ones = (1,) * (data.ndim - 1)
        packed = data.map_blocks(
            _pack,
            function,
            self.dtype,
            chunks=(order**2 + 1, *ones),
            meta=np.empty((0,) * data.ndim, self.dtype),
        )
        packed = packed.reshape(order**2 + 1, -1).T.rechunk((1, -1))
        return packed[:, :-1].reshape(-1, order, order), packed[:, -1].real.sum()

    def _map_rows(
        self, function: RowFunction, n_rows: int, width: int, overlap: int, like: Array
    ) -> MaybeLazy:
        """Stack `function` of each block of whole rows, each shaped `like` that."""
        data = self._double(self.weighted)
        missing = self.missing
        step = max(4 * BLOCK_SIZE // width, 256)
        parts = [
            dask.delayed(_apply_to_rows)(
                function, data[start : stop + overlap], missing, start
            )
            for start, stop in row_spans(n_rows, step)
        ]
        return da.stack([da.from_delayed(p, like.shape, like.dtype) for p in parts])

    def _pass(self, *arrays: MaybeLazy) -> tuple[MaybeLazy, ...]:
        """Compute what reads all the data, and any sample of it."""
        results = self._compute(*arrays, *self._sampled)
        self._sampled = list(results[len(arrays) :])
        return results[: len(arrays)]

    def _compute(self, *arrays: MaybeLazy) -> tuple[MaybeLazy, ...]:
        return compute(*arrays, verbose=self.verbose)


def compute(*arrays: MaybeLazy, verbose: bool = False) -> tuple[MaybeLazy, ...]:
    """Compute on the active scheduler, with a clear error if a block is unreadable."""
    bar: Any = nullcontext()
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if verbose and hasattr(client, "persist"):
        arrays = dask.persist(*arrays)
        _follow(arrays)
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


def _follow(arrays: tuple[Any, ...]) -> None:
    """Show the progress of a computation on a distributed cluster until it ends."""
    import_extra("distributed", "dask").progress(*arrays, notebook=False, multi=False)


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


def _merge_factors(parts: MaybeLazy) -> MaybeLazy:
    """Merge triangular factors; chunks of several make tsqr recurse as a tree."""
    return da.linalg.tsqr(parts.rechunk({0: 8}).reshape(-1, parts.shape[2]))[1]


def _block_norms(array: MaybeLazy) -> MaybeLazy:
    ones = (1,) * array.ndim
    return array.map_blocks(
        lambda block: np.full(ones, norm(block)), chunks=ones, dtype=float
    )


def _pack(block: Any, function: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Return `function` of a block and its count of missing features, as one column."""
    rows, missing = whole_columns(as_double(block, dtype))
    packed = np.append(function(rows), missing.sum())
    return packed.reshape(-1, *(1,) * (block.ndim - 1))


def _of_block(block: Array, function: Callable[[Record], Array], eps: float) -> Array:
    return function(BlockRecord(block, eps))


def _column_factor(rows: Array) -> Array:
    return BlockRecord(rows).column_factor()[0]


def _apply_to_rows(
    function: RowFunction, block: Array, missing: Array, start: int
) -> Array:
    return function(zero_missing(as_rows(block), missing), start)


def _expand_block(coordinates: Array, basis: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.tensordot(coordinates, basis, axes=1)


def _require_finite(block: Array, block_info: Any = None) -> Array:
    bad = ~np.isfinite(block)
    if bad.any():
        corner = [start for start, _ in block_info[0]["array-location"]]
        raise non_finite_error(first_position(bad, corner))
    return block
