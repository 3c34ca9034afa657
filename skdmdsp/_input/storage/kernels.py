"""What each pass over a record does with one block, and how the results are merged.

A *kernel* takes a `Block`. A *merge* takes the results of some blocks, or of earlier
merges, and returns one of the same kind.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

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
    values: Array
    #: Some fields there, (n_fields, *part_shape), if the pass was given any.
    basis: Any
    #: The mask of the features to leave out, of `part_shape`, if it was given one.
    missing: Any


class Moments(NamedTuple):
    """The count, the mean and the norm around that mean of each feature's values."""

    counts: Array
    means: Array
    norms: Array


def moments_of(block: Array) -> Moments:
    """Return the moments of a block, however large or small its values are."""
    seen = np.isfinite(block)
    counts = seen.sum(axis=0)
    means = np.sum(block, axis=0, where=seen) / np.maximum(counts, 1)
    # A second step takes out the rounding of the sum, so that a constant has no norm.
    means += np.sum(block - means, axis=0, where=seen) / np.maximum(counts, 1)
    sizes = np.where(seen, np.abs(block - means), 0.0)
    peaks = sizes.max(axis=0, initial=TINY)
    return Moments(counts, means, peaks * np.linalg.norm(sizes / peaks, axis=0))


def gram(block: Block) -> Counted:
    """Return X X* of whole columns X, (n_samples, n_samples). It may not be finite."""
    rows, n_missing = columns(block)
    return row_gram(rows.T), n_missing


def columns(block: Block) -> Counted:
    """Return whole columns as rows, (n_features, n_samples); missing ones are zero."""
    rows = as_rows(block.values)
    missing = np.isnan(rows[0])
    return zero_missing(rows, missing).T, int(missing.sum())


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
    kept = slice(places[0], places[-1] + 1) if is_unbroken else places
    with np.errstate(all="ignore"):
        misses = coordinates[times][kept] @ as_rows(block.basis)
        misses -= rows[kept]
    if unseen is not None:
        misses[unseen[kept]] = 0
    return np.array([norm(misses), norm(rows[kept])])


def moments(block: Block, used: Array) -> list[tuple[Tile, Moments]]:
    """Return the moments of the `used` rows, with their part of the field."""
    return [(block.tile[1:], moments_of(block.values[used[block.tile[0]]]))]


def faults(block: Block, *, must_stay_missing: bool) -> list[tuple[int, ...]]:
    """Return the first position of NaN or infinity outside the missing features.

    A feature that has a value after all is at fault in the first row, if it may not.
    """
    corner = [part.start for part in block.tile]
    bad = ~np.isfinite(block.values) & ~block.missing
    found = [first_position(bad, corner)] if bad.any() else []
    revived = block.missing & ~np.isnan(block.values).all(axis=0)
    if must_stay_missing and revived.any():
        found.append((0, *first_position(revived, corner[1:])))
    return found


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


def known_rows(block: Block) -> Array:
    """Return flat rows, with zero at missing features whatever those hold."""
    rows = as_rows(block.values)
    return np.where(block.missing.ravel(), 0.0, rows) if block.missing.any() else rows


def are_finite(rows: Array) -> bool:
    """Tell whether all values are finite, by their sum, which is the fastest test."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite((rows @ np.ones(rows.shape[1])).sum()))


def as_rows(block: Array) -> Array:
    """Flatten the fields of a block, copying only if BLAS could not read a view."""
    rows = block.reshape(len(block), math.prod(block.shape[1:]))
    readable = min(rows.strides) == rows.itemsize
    return rows if readable else np.ascontiguousarray(rows)


def zero_missing(rows: Array, missing: Array) -> Array:
    """Read missing features as zero; one that has a value after all turns to NaN."""
    if not missing.any():
        return rows
    return np.where(missing, np.where(np.isnan(rows), 0.0, np.nan), rows)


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
