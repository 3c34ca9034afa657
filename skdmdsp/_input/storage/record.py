"""The interface through which every step reads snapshots, wherever they are kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._devices import AnyArray
from ..._linalg import EPS, TINY, Array, MaybeLazy, norm, triangular_factor
from . import kernels
from .files import in_memory, unreadable
from .kernels import Block, Counted, Moments, RowFunction, zero_missing
from .regression import Regression, Regressors

#: Numbers in a block: 8 MB, enough for full speed in BLAS and still in cache.
BLOCK_SIZE = 2**20

#: An axis of a field with no more places than this may hold variables, such as u and v.
MOST_VARIABLES = 4

#: What users pass as X: an array in memory, on disk or in Dask, a frame or a DataArray.
Snapshots = Any

BLANK_LINES = (
    "Empty rows at the end usually come from blank lines, or lines of separators only, "
    "in a file: drop them, as X.dropna(how='all') does in pandas. "
    "AutoSparseDMD takes rows of NaN as gaps."
)


class NonFiniteError(ValueError):
    """X holds NaN or infinity where a number is needed."""


_T = TypeVar("_T")


class WholeRows(NamedTuple):
    """Blocks of the first `n_rows` rows, each with `overlap` rows of the next."""

    n_rows: int
    #: The numbers that a kernel makes of each row.
    width: int
    overlap: int = 0


@dataclass(frozen=True)
class Pass(Generic[_T]):
    """One reading of a record. See `kernels`."""

    kernel: Callable[[Block], _T]
    merge: Callable[[Iterable[_T]], _T]
    #: The blocks span all times, or as many as fit in memory, or any, or whole rows.
    cut: Literal["columns", "long", "any"] | WholeRows
    basis: MaybeLazy = None
    missing: MaybeLazy = None
    #: The name of its progress bar, if it has one.
    label: str = ""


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
    has_gaps = False
    #: An array on the device that holds the record, if one does.
    place: AnyArray = None
    #: If the rows are the leading components of others, the norm of what each has lost.
    cut: Array | None = None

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
    def run(self, job: Pass[_T]) -> _T:
        """Return the merged results of a kernel on all weighted blocks."""

    # The next have results as large as a snapshot or a record. On Dask they are recipes
    # that users store, and so are written in Dask's own terms.

    @abstractmethod
    def combine(self, weights: Array) -> tuple[MaybeLazy, MaybeLazy]:
        """Return the fields `weights` @ X, and the mask of missing features."""

    @abstractmethod
    def project(
        self, whitener: Array, basis: MaybeLazy, missing: MaybeLazy
    ) -> MaybeLazy:
        """Return X Q*, where the rows of Q are `whitener` @ `basis`."""

    @abstractmethod
    def regress(self, regressors: Regressors) -> Regression:
        """Return the least-squares fields B of X ≈ `regressors` @ B."""

    @abstractmethod
    def part(self, start: int, stop: int) -> "Record":
        """Return the record of these rows."""

    @abstractmethod
    def less(self, regressors: Array, fields: MaybeLazy) -> "Record":
        """Return the record less `regressors` @ `fields`, without forming it."""

    def tail(self, start: int) -> "Record":
        """Return the record from this row on."""
        return self.part(start, self.n_samples)

    def gram(self) -> Counted:
        """Return X X*, and the number of missing features."""
        merge = partial(kernels.counted, kernels.summed)
        return self.run(Pass(kernels.gram, merge, "columns", label="Gram matrix"))

    def column_factor(self) -> Counted:
        """Return R of Xᵀ = Q R, and the number of missing features."""
        merge = partial(kernels.counted, triangular_factor)
        return self.run(
            Pass(kernels.columns, merge, "columns", label="QR factorisation")
        )

    def sum_rows(self, function: RowFunction, width: int) -> Array:
        """Sum `function(block, start)` over blocks of the rows of X[:-1].

        Blocks are cut so that `width` numbers a row fit in memory.
        """
        kernel = partial(kernels.row_sums, function=function)
        cut = WholeRows(self.n_samples - 1, width)
        missing = self.missing.reshape(self.field_shape)
        return self.run(
            Pass(kernel, kernels.summed, cut, missing=missing, label="Amplitudes")
        )

    def window_factor(self, length: int, used: Array | None = None) -> Array:
        """Return R of the matrix whose rows are `length` snapshots side by side.

        Only the windows that start at `used` rows count, if that mask is given.
        """
        kernel = partial(kernels.block_windows, length=length, used=used)
        cut = WholeRows(
            self.n_samples - length + 1, length * self.n_features, length - 1
        )
        missing = self.missing.reshape(self.field_shape)
        return self.run(
            Pass(
                kernel,
                triangular_factor,
                cut,
                missing=missing,
                label="QR factorisation",
            )
        )

    def misfit(
        self,
        coordinates: Array | Regressors,
        used: Array,
        basis: MaybeLazy,
        missing: MaybeLazy,
    ) -> tuple[float, float]:
        """Return ‖X − `coordinates` @ `basis`‖ and ‖X‖ over the `used` rows."""
        kernel = partial(
            kernels.misfit,
            coordinates=coordinates[:] if self.lazy else coordinates,
            used=used,
            has_gaps=self.has_gaps,
        )
        error, size = self.run(Pass(kernel, kernels.norms, "any", basis, missing))
        if np.isnan(size):
            self.refuse_bad_values(missing)
        return float(error), float(size)

    def moments(self, used: Array) -> Moments:
        """Return each feature's moments over the `used` rows, in the user's units."""
        kernel = partial(kernels.moments, used=used)
        shape = self.field_shape
        total = Moments(
            np.zeros(shape, int), np.zeros(shape, self.dtype), np.zeros(shape)
        )
        for part, own in self.with_scales(None).run(
            Pass(kernel, kernels.joined, "long")
        ):
            both = kernels.pooled([Moments(*(field[part] for field in total)), own])
            for field, values in zip(total, both, strict=True):
                field[part] = values
        return total

    def first_non_finite(self, missing: MaybeLazy = None) -> tuple[int, ...] | None:
        """Return the first position of NaN or infinity outside missing features."""
        kernel = partial(kernels.faults, must_stay_missing=missing is None)
        if missing is None:
            missing = self.missing.reshape(self.field_shape)
        found = self.run(Pass(kernel, kernels.joined, "any", missing=missing))
        return min(found, default=None)

    def digest(self) -> bytes:
        """Return hashes that tell these values from any others of their shape."""
        found = self.run(Pass(kernels.digest, kernels.joined, "any"))
        return b"".join(digest for _, digest in sorted(found))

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

    def refuse_bad_values(self, missing: MaybeLazy) -> None:
        """Raise an error for what this kind of record may not hold, if it does."""
        self.check_finite(missing)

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


def joint_precision(
    dtypes: Sequence[np.dtype], norms: Callable[[], ArrayLike]
) -> float:
    """Return the relative rounding of some variables, each stored in its own type.

    Their `norms` are asked for only if they differ in precision.
    """
    by_type = {dtype: precision(dtype) for dtype in set(dtypes)}
    if len(set(by_type.values())) == 1:
        return max(by_type.values())
    sizes = np.nan_to_num(np.asarray(norms(), float), posinf=0.0)
    roundings = np.array([by_type[dtype] for dtype in dtypes])
    return max(norm(roundings * sizes) / (norm(sizes) + TINY), EPS)


def as_double(block: Any, dtype: np.dtype) -> Array:
    """Return a block as `dtype`, with NaN where it is masked."""
    if np.ma.isMaskedArray(block):
        return np.ma.filled(block.astype(dtype), np.nan)
    return np.asarray(block, dtype=dtype)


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
