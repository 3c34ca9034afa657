"""Snapshots in an array of PyTorch or CuPy, reduced on the device that holds them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._devices import AnyArray, beside, dtype_of, is_on_device, namespace, to_host
from ..._linalg import EPS, Array, gram_whitener
from .blocks import BlockRecord
from .kernels import Tile, combined
from .record import BLOCK_SIZE

#: A GPU is kept busy by blocks of this many numbers, 512 MB.
_GPU_BLOCK = 2**26
#: No block is more than this share of a large record.
_LARGEST_SHARE = 1 / 8
#: DLPack's number for the CPU.
_CPU = 1


@dataclass(frozen=True)
class OnDevice:
    """An array on a device. A slice of it is read to the host, in double precision."""

    source: AnyArray
    #: If given, it reads as the source less `regressors` @ `fields`.
    regressors: Array | None = None
    fields: AnyArray = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the source."""
        return tuple(self.source.shape)

    @property
    def ndim(self) -> int:
        """Return the number of axes."""
        return len(self.shape)

    @cached_property
    def dtype(self) -> np.dtype:
        """Return the type in which values are read."""
        arrays = [self.source] if self.fields is None else [self.source, self.fields]
        return np.result_type(float, *map(dtype_of, arrays))

    @property
    def eps(self) -> float:
        """Return the relative rounding of the values as they are stored."""
        if dtype_of(self.source).kind not in "fc":
            return EPS
        return float(namespace(self.source).finfo(self.source.dtype).eps)

    def block(self, key: tuple[slice, ...]) -> AnyArray:
        """Return some slices in double precision, on the device."""
        xp = namespace(self.source)
        # The standard wants an index within bounds for every axis.
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        key = tuple(
            slice(*part.indices(size))
            for part, size in zip(key, self.shape, strict=True)
        )
        values = xp.astype(self.source[key], getattr(xp, self.dtype.name), copy=False)
        if self.regressors is None:
            return values
        return values - combined(self.regressors[key[0]], self.fields[:, *key[1:]])

    def __getitem__(self, key: Any) -> Array:
        return to_host(self.block(() if key is Ellipsis else key))


class DeviceRecord(BlockRecord):
    """A record whose blocks, and the fields that are made of them, stay on a device."""

    def __init__(
        self,
        data: OnDevice,
        eps: float | None = None,
        verbose: bool = False,
        scales: Array | None = None,
    ) -> None:
        super().__init__(data, data.eps if eps is None else eps, verbose, scales)
        self.place = data.source
        if data.source.__dlpack_device__()[0] != _CPU:
            share = _LARGEST_SHARE * self.n_samples * self.n_features
            self.block_size = int(np.clip(share, BLOCK_SIZE, _GPU_BLOCK))

    def part(self, start: int, stop: int) -> "DeviceRecord":
        data = self.data
        regressors = None if data.regressors is None else data.regressors[start:stop]
        rows = replace(data, source=data.source[start:stop, ...], regressors=regressors)
        return DeviceRecord(rows, self.eps, self.verbose, self.scales)

    def less(self, regressors: Array, fields: AnyArray) -> "DeviceRecord":
        rest = OnDevice(self.data.source, regressors, beside(fields, self.place))
        return DeviceRecord(rest, self.eps, self.verbose, self.scales)

    def _load(self, tile: Tile) -> AnyArray:
        return self.data.block(tile)


def record_of_fields(fields: AnyArray, scales: Array | None) -> BlockRecord:
    """Return some fields, such as modes, as a record that stays where they are."""
    if is_on_device(fields):
        return DeviceRecord(OnDevice(fields), scales=scales)
    return BlockRecord(fields, scales=scales)


def factor_of_fields(fields: AnyArray, scales: Array | None) -> Array:
    """Return a square matrix whose rows have the inner products of weighted fields."""
    if not fields.shape[0]:
        return np.zeros((0, 0), dtype_of(fields))
    record = record_of_fields(fields, scales)
    gram = record.gram()[0]
    whitener = gram_whitener(gram)
    return record.column_factor()[0].T if whitener is None else gram @ whitener
