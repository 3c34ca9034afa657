"""What each pass over a record does with one block, and how the results are merged.

A *kernel* takes a `Block`. A *merge* takes the results of some blocks, or of earlier
merges, and returns one of the same kind. A block may be on a device, and the merged
result is on the host.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._devices import (
    AnyArray,
    beside,
    dtype_of,
    is_on_device,
    namespace,
    new_zeros,
    product,
    take_rows,
    to_host,
)
from ..._linalg import TINY, Array, norm, row_gram
from .regression import Regressors

Tile = tuple[slice, ...]
#: Takes flat rows and the position of the first, and returns sums over them.
RowFunction = Callable[[Array, int], Array]
#: A matrix of whole columns, and the number of missing features among those.
Counted = tuple[Array, int]


class Block(NamedTuple):
    """A part of a record in double precision, with NaN where it is masked."""

    #: Its rows, and its span along each axis of the field.
    tile: Tile
    #: Shape (n_rows, *part_shape).
    values: AnyArray
    #: Some fields there, (n_fields, *part_shape), if the pass was given any.
    basis: Any
    #: The mask of the features to leave out, of `part_shape`, if it was given one.
    missing: Any


class Moments(NamedTuple):
    """The count, the mean and the norm around that mean of each feature's values."""

    counts: Array
    means: Array
    norms: Array


def moments_of(block: AnyArray) -> Moments:
    """Return the moments of a block, however large or small its values are."""
    xp = namespace(block)
    seen = xp.isfinite(block)
    counts = to_host(xp.count_nonzero(seen, axis=0))
    means = np.zeros(counts.shape, dtype_of(block))
    deviations = xp.where(seen, block, 0.0)
    # A second step takes out the rounding of the sum, so that a constant has no norm.
    for _ in range(2):
        means += to_host(xp.sum(deviations, axis=0)) / np.maximum(counts, 1)
        deviations = xp.where(seen, block - beside(means, block), 0.0)
    sizes = xp.abs(deviations)
    units = xp.sum(sizes, axis=0) + TINY
    norms = units * xp.sqrt(xp.sum((sizes / units) ** 2, axis=0))
    return Moments(counts, means, to_host(norms))


def gram(block: Block) -> Counted:
    """Return X X* of whole columns X, (n_samples, n_samples). It may not be finite."""
    rows, n_missing = columns(block)
    return row_gram(rows.T), n_missing


def columns(block: Block) -> Counted:
    """Return whole columns as rows, (n_features, n_samples); missing ones are zero."""
    rows = as_rows(block.values)
    xp = namespace(rows)
    missing = xp.isnan(rows[0, :])
    return zero_missing(rows, missing).T, int(xp.count_nonzero(missing))


def row_sums(block: Block, function: RowFunction) -> Array:
    """Return a function of whole rows."""
    return function(_whole_rows(block), block.tile[0].start)


def block_windows(block: Block, length: int, used: Array | None) -> Array:
    """Return the `used_windows` of whole rows."""
    return used_windows(_whole_rows(block), length, used, block.tile[0].start)


def misfit(
    block: Block, coordinates: Array | Regressors, used: Array, has_gaps: bool
) -> Array:
    """Return ‖X − `coordinates` @ basis‖ and ‖X‖ over the `used` rows.

    Both are NaN if the block holds a value that is neither finite nor an allowed gap.
    """
    times = block.tile[0]
    rows = known_rows(block)
    unseen = np.isnan(rows) if has_gaps else None
    if unseen is not None:
        rows = np.where(unseen, 0.0, rows)
    if not are_finite(rows):
        return np.full(2, np.nan)
    places = np.flatnonzero(used[times])
    is_unbroken = len(places) and places[-1] - places[0] == len(places) - 1
    kept = slice(int(places[0]), int(places[-1]) + 1) if is_unbroken else places
    scored = take_rows(rows, kept)
    with np.errstate(all="ignore"):
        misses = product(coordinates[times][kept], as_rows(block.basis))
        misses -= scored
    if unseen is not None:
        misses[unseen[kept]] = 0
    return np.array([norm(misses), norm(scored)])


def moments(block: Block, used: Array) -> list[tuple[Tile, Moments]]:
    """Return the moments of the `used` rows, with their part of the field."""
    rows = take_rows(block.values, np.flatnonzero(used[block.tile[0]]))
    return [(block.tile[1:], moments_of(rows))]


def faults(block: Block, *, must_stay_missing: bool) -> list[tuple[int, ...]]:
    """Return the first position of NaN or infinity outside the missing features.

    A feature that has a value after all is at fault in the first row, if it may not.
    """
    corner = [part.start for part in block.tile]
    xp = namespace(block.values)
    bad = ~xp.isfinite(block.values) & ~block.missing
    found = [first_position(to_host(bad), corner)] if xp.any(bad) else []
    revived = block.missing & ~xp.all(xp.isnan(block.values), axis=0)
    if must_stay_missing and xp.any(revived):
        found.append((0, *first_position(to_host(revived), corner[1:])))
    return found


def digest(block: Block) -> list[tuple[list[int], bytes]]:
    """Return where a block starts, and a hash of its values."""
    values = np.ascontiguousarray(to_host(block.values))
    return [([part.start for part in block.tile], hashlib.sha256(values.data).digest())]


def summed(parts: Iterable[Array]) -> Array:
    """Merge by adding."""
    with np.errstate(all="ignore"):
        return functools.reduce(np.add, parts)


def norms(parts: Iterable[Array]) -> Array:
    """Merge the norms of blocks into those of the whole."""
    return functools.reduce(np.hypot, parts)


def joined(parts: Iterable[list[Any]]) -> list[Any]:
    """Merge lists into one."""
    return [item for part in parts for item in part]


def counted(
    merge: Callable[[Iterable[Array]], Array], parts: Iterable[Counted]
) -> Counted:
    """Merge the matrices, one at a time, and add up their counts."""
    counts = []

    def matrices() -> Iterator[Array]:
        for matrix, count in parts:
            counts.append(count)
            yield matrix

    return merge(matrices()), sum(counts)


def pooled(parts: Iterable[Moments]) -> Moments:
    """Return the moments of all these blocks (Chan, Golub and LeVeque, 1983)."""
    counts, means, norms = map(np.array, zip(*parts, strict=True))
    total = counts.sum(axis=0)
    # Around one of the means, a constant feature keeps its value to the last bit.
    base = np.take_along_axis(means, counts.argmax(axis=0)[None], axis=0)[0]
    mean = base + (counts * (means - base)).sum(axis=0) / np.maximum(total, 1)
    between = np.sqrt(counts) * np.abs(means - mean)
    return Moments(total, mean, np.hypot.reduce(np.hypot(norms, between), axis=0))


def known_rows(block: Block) -> AnyArray:
    """Return flat rows, with zero at missing features whatever those hold."""
    xp = namespace(block.values)
    if xp.any(block.missing):
        return as_rows(xp.where(block.missing, 0.0, block.values))
    return as_rows(block.values)


def are_finite(rows: AnyArray) -> bool:
    """Tell whether all values are finite, by their sum, which is the fastest test."""
    xp = namespace(rows)
    with np.errstate(all="ignore"):
        ones = new_zeros(rows.shape[1:], float, rows) + 1
        return bool(xp.isfinite(xp.sum(product(rows, ones))))


def as_rows(block: AnyArray) -> AnyArray:
    """Flatten the fields of a block, copying only if BLAS could not read a view."""
    shape = (block.shape[0], math.prod(block.shape[1:]))
    if is_on_device(block):
        return namespace(block).reshape(block, shape)
    rows = block.reshape(shape)
    readable = min(rows.strides) == rows.itemsize
    return rows if readable else np.ascontiguousarray(rows)


def combined(weights: Array, fields: AnyArray) -> AnyArray:
    """Return the sums `weights` @ `fields`, in the shape and on the device of those."""
    sums = product(weights, as_rows(fields))
    return namespace(sums).reshape(sums, (len(weights), *fields.shape[1:]))


def zero_missing(rows: AnyArray, missing: AnyArray) -> AnyArray:
    """Read missing features as zero; one that has a value after all turns to NaN."""
    xp = namespace(rows)
    if not xp.any(missing):
        return rows
    is_empty = xp.isnan(rows)
    rows = xp.where(missing, 0.0, rows)
    is_revived = missing & ~is_empty
    return xp.where(is_revived, math.nan, rows) if xp.any(is_revived) else rows


def windows(rows: Array, length: int) -> Array:
    """Return a read-only view whose row t is `length` rows from t, side by side."""
    flat = np.ascontiguousarray(rows).ravel()
    width = rows.shape[1]
    return np.lib.stride_tricks.sliding_window_view(flat, length * width)[::width]


def used_windows(rows: Array, length: int, used: Array | None, start: int) -> Array:
    """Return `windows` of rows from `start` on, zero where they are not `used`."""
    stacked = windows(rows, length)
    if used is None:
        return stacked
    return stacked * used[start : start + len(stacked), None]


def first_position(mask: Array, corner: list[int]) -> tuple[int, ...]:
    """Return the first true position of a block that starts at `corner`."""
    offset = np.unravel_index(mask.argmax(), mask.shape)
    return tuple(int(index) for index in np.add(corner, offset))


def _whole_rows(block: Block) -> Array:
    return zero_missing(as_rows(block.values), block.missing.ravel())
