"""The interface through which every step reads snapshots, wherever they are kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg import EPS, Array, MaybeLazy
from .files import in_memory, unreadable
from .regression import Regression, Regressors
from .variances import Moments

#: Numbers in a block: 8 MB, enough for full speed in BLAS and still in cache.
BLOCK_SIZE = 2**20

#: An axis of a field with no more places than this may hold variables, such as u and v.
MOST_VARIABLES = 4

#: What users pass as X: an array in memory, on disk or in Dask, a frame or a DataArray.
Snapshots = Any
RowFunction = Callable[[Array, int], Array]

BLANK_LINES = (
    "Empty rows at the end usually come from blank lines, or lines of separators only, "
    "in a file: drop them, as X.dropna(how='all') does in pandas. "
    "AutoSparseDMD takes rows of NaN as gaps."
)


class NonFiniteError(ValueError):
    """X holds NaN or infinity where a number is needed."""


class Record(ABC):
    """Snapshots of shape (n_samples, *field_shape), read in double precision.

    A feature that is NaN or masked at every time is *missing*, and reads as zero.
    Any other NaN spreads into the result of a pass, which spares a pass for
    checking: call `check_finite` to find it.

    This is the one place where feature weights enter. Rows are read times `scales`,
    their square roots, so every inner product is weighted. Fields that come in or go
    out, such as modes, are in the user's units.
    """

    lazy = False

    def __init__(
        self,
        data: Snapshots,
        eps: float | None = None,
        verbose: bool = False,
        scales: Array | None = None,
    ) -> None:
        stored = np.dtype(data.dtype)
        self.data = data
        self.verbose = verbose
        self.n_samples = int(data.shape[0])
        self.field_shape = tuple(int(size) for size in data.shape[1:])
        self.n_features = math.prod(self.field_shape)
        self.dtype = np.dtype(complex if stored.kind == "c" else float)
        self.eps = precision(stored) if eps is None else eps
        self.scales = (
            None if scales is None else np.broadcast_to(scales, self.field_shape)
        )

    @abstractmethod
    def read(self, start: int, stop: int) -> Array:
        """Return these snapshots as flat rows, NaN included."""

    @abstractmethod
    def gram(self) -> tuple[Array, int]:
        """Return X X*, and the number of missing features."""

    @abstractmethod
    def column_factor(self) -> tuple[Array, int]:
        """Return R of Xᵀ = Q R, and the number of missing features."""

    @abstractmethod
    def sum_rows(self, function: RowFunction, width: int) -> Array:
        """Sum `function(block, start)` over blocks of the rows of X[:-1].

        Blocks are cut so that `width` numbers a row fit in memory.
        """

    @abstractmethod
    def window_factor(self, length: int, used: Array | None = None) -> Array:
        """Return R of the matrix whose rows are `length` snapshots side by side.

        Only the windows that start at `used` rows count, if that mask is given.
        """

    @abstractmethod
    def combine(self, weights: Array) -> tuple[MaybeLazy, MaybeLazy]:
        """Return the fields `weights` @ X, and the mask of missing features."""

    @abstractmethod
    def project(
        self, whitener: Array, basis: MaybeLazy, missing: MaybeLazy
    ) -> MaybeLazy:
        """Return X Q*, where the rows of Q are `whitener` @ `basis`."""

    @abstractmethod
    def misfit(
        self,
        coordinates: Array | Regressors,
        used: Array,
        basis: MaybeLazy,
        missing: MaybeLazy,
    ) -> tuple[float, float]:
        """Return ‖X − `coordinates` @ `basis`‖ and ‖X‖ over the `used` rows."""

    @abstractmethod
    def regress(self, regressors: Regressors) -> Regression:
        """Return the least-squares fields B of X ≈ `regressors` @ B."""

    @abstractmethod
    def moments(self, used: Array) -> Moments:
        """Return those of each feature over the `used` rows, in the user's units."""

    @abstractmethod
    def tail(self, start: int) -> "Record":
        """Return the record from this row on."""

    @abstractmethod
    def less(self, regressors: Array, fields: MaybeLazy) -> "Record":
        """Return the record less `regressors` @ `fields`, without forming it."""

    @abstractmethod
    def first_non_finite(self, missing: MaybeLazy = None) -> tuple[int, ...] | None:
        """Return the first position of NaN or infinity outside missing features."""

    def sample(self, keys: list[tuple[slice, ...]]) -> Callable[[], list[Array]]:
        """Return a function that gives these parts, best called after a whole pass."""
        return lambda: [self.values(key) for key in keys]

    def everything(self) -> MaybeLazy:
        """Return all values in double precision, as lazy as the record is."""
        return self.values((slice(0, self.n_samples),))

    def of_features(self, function: Callable[["Record"], Array]) -> Array:
        """Return a field in which `function` gives each feature a number of its own."""
        return function(self)

    def with_scales(self, scales: Array | None) -> "Record":
        """Return the same data under these roots of weights."""
        return type(self)(self.data, self.eps, self.verbose, scales)

    def values(self, key: tuple[int | slice, ...]) -> Array:
        """Return a part of the data as it is stored, but in double precision."""
        try:
            return as_double(in_memory(self.data[key]), self.dtype)
        except MemoryError:
            raise
        except Exception as error:  # Each storage library has error types of its own.
            where = ", ".join(
                f"{part.start}:{part.stop}" if isinstance(part, slice) else str(part)
                for part in key
            )
            raise unreadable(f"the block X[{where}]", error) from error

    @property
    def is_in_memory(self) -> bool:
        """Tell whether any few values can be read at no cost."""
        return isinstance(self.data, np.ndarray) and not isinstance(
            self.data, np.memmap
        )

    @cached_property
    def first_row(self) -> Array:
        """Return the first snapshot as a flat row, NaN included."""
        return self.read(0, 1)[0]

    @cached_property
    def missing(self) -> Array:
        """Return the flat mask of the features that the first snapshot lacks."""
        return np.isnan(self.first_row)

    def rows(self, span: slice = slice(None)) -> Array:
        """Return a span of snapshots as flat rows, with zero for missing features."""
        start, stop, _ = span.indices(self.n_samples)
        return zero_missing(self.read(start, stop), self.missing)

    def check_finite(self, missing: MaybeLazy = None) -> None:
        """Raise an error that names the first NaN or infinity, if there is one."""
        position = self.first_non_finite(missing)
        if position is None:
            return
        row = position[0]
        last = self.n_samples - 1
        if row and all(np.isnan(self.read(at, at + 1)).all() for at in (last, row)):
            raise NonFiniteError(
                f"X is empty (all NaN) at row {row} and at its end. {BLANK_LINES}"
            )
        raise non_finite_error(position)


def non_finite_error(position: tuple[int, ...]) -> NonFiniteError:
    """Return the error for a value that is not a number."""
    return NonFiniteError(
        f"X contains NaN, infinity or a masked value, first at "
        f"X[{', '.join(str(int(index)) for index in position)}]. Only a feature that "
        "is missing at every time of the fit can be left out: use AutoSparseDMD, which "
        "takes gaps, or interpolate this value, or set its feature to NaN throughout."
    )


def precision(dtype: np.dtype) -> float:
    """Return the relative rounding of values stored as `dtype`, once they are read."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind in "fc" else EPS


def as_double(block: Any, dtype: np.dtype) -> Array:
    """Return a block as `dtype`, with NaN where it is masked."""
    if np.ma.isMaskedArray(block):
        return np.ma.filled(block.astype(dtype), np.nan)
    return np.asarray(block, dtype=dtype)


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


def whole_columns(block: Array) -> tuple[Array, Array]:
    """Return a block that spans all times as rows, and its mask of missing features."""
    rows = as_rows(block)
    missing = np.isnan(rows[0])
    return zero_missing(rows, missing), missing


def row_gram(rows: Array) -> Array:
    """Return the inner products of the rows; the caller checks that they are finite."""
    with np.errstate(all="ignore"):
        return rows @ (rows.conj() if np.iscomplexobj(rows) else rows).T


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


def even_sample(shape: tuple[int, ...], most: float) -> tuple[slice, ...]:
    """Return the index of at most so many evenly spaced features of a field."""
    sizes = np.array(shape)
    strides = np.ones_like(sizes)
    while np.prod(np.ceil(sizes / strides)) > most:
        strides[np.argmax(sizes / strides)] += 1 + strides.max() // 8
    return tuple(map(slice, [0] * len(shape), shape, strides.tolist()))


def row_spans(n_rows: int, step: int) -> list[tuple[int, int]]:
    """Cut `n_rows` rows into (start, stop) spans of at most `step`."""
    return [(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
