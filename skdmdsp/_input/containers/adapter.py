"""What an adapter does, and what it makes of a container."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._linalg import Array, MaybeLazy
from ..labels import Index, Labels
from ..storage.blocks import BlockRecord
from ..storage.device import DeviceRecord, OnDevice
from ..storage.laziness import is_lazy
from ..storage.record import Record, Snapshots, as_double


def _unchanged(values: MaybeLazy) -> MaybeLazy:
    return values


@dataclass(frozen=True)
class Unwrapped:
    """The parts of a container."""

    #: Numbers that slice like an array, with time first. Masked cells read as NaN.
    data: Any
    #: The labels that do not depend on time.
    labels: Labels = field(default_factory=Labels)
    #: The labels of the rows, and whether the container says that they are times.
    index: Index | None = None
    is_time: bool = False
    #: The precision of the values, if that is coarser than their dtype's.
    eps: float | None = None
    #: The container's axis for each axis of `data`, if it has named ones.
    axes: tuple[int, ...] | None = None
    #: A frame from which scikit-learn can read the names of the features.
    frame: Any = None
    #: Makes a container like the one given, in its own order, of values like `data`.
    refill: Callable[[MaybeLazy], Snapshots] = field(default=_unchanged)

    def in_memory(self) -> Array:
        """Return all values in double precision, with NaN where they are masked."""
        data = self.data
        dtype = np.dtype(complex if data.dtype.kind == "c" else float)
        return as_double(data.compute() if is_lazy(data) else data[...], dtype)


class Adapter(ABC):
    """The way into one kind of container, and out again."""

    #: The name under which labels remember the container; None for a plain array.
    library: str | None = None

    @abstractmethod
    def accepts(self, X: object) -> bool:
        """Tell whether `X` is of this kind, without importing its library."""

    @abstractmethod
    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        """Take `X` apart, without reading values that are in a file or in Dask."""

    def window(self, X: Snapshots, given: Unwrapped, rows: slice) -> Snapshots:
        """Return some consecutive rows of `X`, of which `given` are the parts."""
        return X[rows]

    def wrap(
        self, snapshots: MaybeLazy, labels: Labels, index: Index | None
    ) -> Snapshots:
        """Put snapshots into such a container. By default they stay an array."""
        return snapshots

    def as_deviations(self, result: Snapshots) -> Snapshots:
        """Return a result without the labels that are wrong for standard deviations."""
        return result


def as_record(X: Unwrapped, *, verbose: bool = False, lazy: bool = False) -> Record:
    """Return a record without reading its values; with `lazy`, always a Dask record."""
    _check_shape(X.data.shape)
    if lazy or is_lazy(X.data):
        from ..storage.lazy import DaskRecord

        return DaskRecord(X.data, X.eps, verbose)
    if isinstance(X.data, OnDevice):
        return DeviceRecord(X.data, X.eps, verbose)
    return BlockRecord(X.data, X.eps, verbose)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) == 1:
        raise ValueError(
            f"Expected one snapshot per row, but got a 1-D array of shape {shape}. "
            "Reshape your data: for a single series use X.reshape(-1, 1), or "
            "X.to_frame(); for a single snapshot use X.reshape(1, -1)."
        )
    if any(map(math.isnan, shape)):
        raise ValueError(
            "The chunk sizes of X are unknown. Call X.compute_chunk_sizes() first."
        )
    if 0 in shape:
        what = "feature" if shape[0] else "sample"
        raise ValueError(
            f"Found array with 0 {what}(s) (shape={shape}) while a minimum of 1 is "
            "required."
        )
