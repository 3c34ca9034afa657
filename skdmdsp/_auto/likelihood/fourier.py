"""The Fourier transform of real rows, also of those too long for the processor's cache.

A long row is read as a table. Short transforms along one axis, a turn of each entry and
short transforms along the other axis then give the long transform (Bailey, 1990).
"""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from ..._linalg import Array

#: From this length on, the short transforms are faster than one long one.
_LONG = 2**18
#: That does not hold for a table with a shorter side than this.
_SHORTEST = 32


class RealTransform:
    """The unitary transform of real rows of this `length`, along the last axis."""

    def __init__(self, length: int) -> None:
        self.length = length
        # The table is as near to a square as the length allows.
        self.short = max(m for m in range(1, math.isqrt(length) + 1) if length % m == 0)

    def __call__(self, rows: Array) -> Array:
        """Return the bins from zero to the Nyquist frequency."""
        if self.length < _LONG or self.short < _SHORTEST:
            return fft.rfft(rows, norm="ortho")
        shape = rows.shape[:-1]
        tables = np.empty((*shape, len(self.turns) // 2 + 1, self.short), complex)
        for index in np.ndindex(shape):
            self._transform(rows[index], out=tables[index])
        return tables.reshape(*shape, -1)[..., : self.length // 2 + 1]

    @cached_property
    def turns(self) -> Array:
        """Return the factors between the short transforms."""
        times = np.arange(self.length // self.short)[:, None]
        frequencies = np.arange(self.short // 2 + 1)
        return np.exp(-2j * np.pi / self.length * (times * frequencies))

    def _transform(self, row: Array, out: Array) -> None:
        """Write the bins of one row into a table, line after line."""
        table = fft.rfft(row.reshape(self.short, -1).T, norm="ortho")
        table *= self.turns
        table = fft.fft(table, axis=0, norm="ortho", overwrite_x=True)
        # The real transform gave half of the columns. The others are their conjugates,
        # read backward.
        mirrored = table[::-1, (self.short - 1) // 2 : 0 : -1]
        n_lines = len(out)
        n_columns = table.shape[1]
        out[:, :n_columns] = table[:n_lines]
        np.conjugate(mirrored[:n_lines], out=out[:, n_columns:])
