"""States other than the snapshots: those with a constant, and their leading components.

A constant lets DMD fit x(t + 1) = F x(t) + b. Rows that sum to zero need it. Their last
is minus the sum of the others, so at full rank the eigenvalues would be the roots of
unity, whatever the dynamics.
"""

from collections.abc import Callable

import numpy as np

from .._input.storage.blocks import BlockRecord
from .._input.storage.record import Record
from .._linalg import Array, norm

#: Rows are centred if their mean is below this share of a typical row. Coordinates
#: from a Gram matrix, and sums in single precision, are no more accurate.
_CENTRED = 1e-5


def is_centred(rows: Array) -> bool:
    """Tell whether the rows sum to zero."""
    return bool(norm(rows.mean(axis=0)) < _CENTRED * norm(rows) / np.sqrt(len(rows)))


def with_constant(record: Record, value: float) -> Record:
    """Return the flat record with one more feature, without copying it."""

    def extended(rows: Array) -> Array:
        return np.column_stack([rows, np.full(len(rows), value)])

    return BlockRecord(_Mapped(record, extended, record.n_features + 1), record.eps)


def along(record: Record, axes: Array) -> Record:
    """Return the record's components on some orthonormal rows, without forming them."""
    mapped = _Mapped(record, lambda rows: rows @ axes.conj().T, len(axes))
    return BlockRecord(mapped, record.eps)


class _Mapped:
    """A function of each row of a record, sliced as an array."""

    def __init__(
        self, record: Record, function: Callable[[Array], Array], width: int
    ) -> None:
        self.record = record
        self.function = function
        self.shape = (record.n_samples, width)
        self.dtype = record.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return self.function(self.record.rows(key[0]))[:, *key[1:]]
