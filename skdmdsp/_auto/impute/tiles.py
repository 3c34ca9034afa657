"""Fill a record of any size, one tile of its field at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._input.storage.gaps import refuse_infinity
from ..._input.storage.kernels import Tile
from ..._input.storage.laziness import computed
from ..._input.storage.record import Record, as_double, row_spans
from ..._input.time.sampling import Sampling
from ..._linalg import Array, MaybeLazy
from ..._runtime import import_extra, threads_for
from ..filter.model import FilteredModel
from .blend import fill
from .smoother import Smoother

#: A tile holds all rows, and about this many values. The work takes 40 copies of it.
_N_VALUES = 2**21
#: However long the record, a tile may have this many features.
_FEWEST_FEATURES = 16


def impute(
    model: FilteredModel, record: Record, sampling: Sampling
) -> tuple[MaybeLazy, MaybeLazy]:
    """Return the filled snapshots and their standard deviations."""
    spans = _spans(record)
    tiles = list(_tiles(spans))
    fields = model.fields
    metric = (
        None
        if fields.scales is None
        else np.broadcast_to(fields.scales, record.field_shape)
    )
    empty = np.empty(0)
    common = Smoother(
        model.forecaster,
        model.initial,
        [sampling.steps(span) for span in sampling.spans],
        empty,
        None,
        empty,
        empty,
        len(tiles) == 1,
    )
    parts = (fields.basis, fields.missing, model.filter.scatter)

    def arguments(tile: Tile, basis: MaybeLazy, *others: MaybeLazy) -> list[MaybeLazy]:
        own_metric = None if metric is None else metric[tile]
        return [own_metric, basis[:, *tile], *(one[tile] for one in others)]

    if not record.lazy:
        in_memory = computed(*parts)
        filled = np.empty((record.n_samples, *record.field_shape), record.dtype)
        deviations = np.empty(filled.shape)
        for tile in tiles:
            values = record.values((slice(0, record.n_samples), *tile))
            filled[:, *tile], deviations[:, *tile] = _fill(
                common, tile, values, *arguments(tile, *in_memory)
            )
        return filled, deviations
    dask = import_extra("dask", "dask")
    da = import_extra("dask.array", "dask")
    shared = dask.delayed(common, traverse=False)
    blocks = []
    for tile in tiles:
        values = record.data[:, *tile]
        task = dask.delayed(_fill)(shared, tile, values, *arguments(tile, *parts))
        task = dask.delayed(np.array)(task)
        blocks.append(da.from_delayed(task, (2, *values.shape), record.dtype))
    for axis in reversed(range(len(spans))):
        groups = row_spans(len(blocks), len(spans[axis]))
        blocks = [da.concatenate(blocks[a:b], axis=2 + axis) for a, b in groups]
    return blocks[0][0], blocks[0][1].real


def _fill(
    common: Smoother,
    tile: Tile,
    values: Array,
    metric: Array | None,
    basis: Array,
    missing: Array,
    scatter: Array,
) -> tuple[Array, Array]:
    values = as_double(values, basis.dtype)
    refuse_infinity(values, (slice(0, len(values)), *tile))
    smoother = replace(
        common, basis=basis, metric=metric, missing=missing, scatter=scatter
    )
    with threads_for(0):
        return fill(values, smoother)


def _spans(record: Record) -> list[list[tuple[int, int]]]:
    """Halve the longest axis of a tile until it is small enough."""
    most = max(_N_VALUES // record.n_samples, _FEWEST_FEATURES)
    box = list(record.field_shape)
    while math.prod(box) > most:
        longest = int(np.argmax(box))
        box[longest] = math.ceil(box[longest] / 2)
    return list(map(row_spans, record.field_shape, box))


def _tiles(spans: list[list[tuple[int, int]]]) -> Iterator[Tile]:
    for corner in itertools.product(*spans):
        yield tuple(slice(*span) for span in corner)
