"""A few columns of numbers at even steps: what `refine` fits eigenvalues to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._dmd.powers import time_courses
from ..._input.storage.record import Snapshots
from ..._linalg import Array, norm


@dataclass(frozen=True)
class Columns:
    """Rows that are one step apart."""

    #: Shape (n_rows,): 0, 1, 2 and so on.
    steps: Array
    #: Shape (n_rows, n_columns). Only slices of rows are read.
    values: Snapshots

    @property
    def real(self) -> bool:
        """Tell whether the values are real."""
        return self.values.dtype.kind != "c"

    @property
    def span(self) -> float:
        """Return the length of the record."""
        return float(len(self.steps))

    @cached_property
    def variation(self) -> float:
        """Return the norm of what varies in time."""
        return norm(self.values - self.values.mean(axis=0))

    def courses(self, logs: Array, sizes: Array, rows: slice = slice(None)) -> Array:
        """Return exp(t log μ) as columns that peak at 1; a pair's as two real ones."""
        if len(self.steps) > 512:
            start, stop, _ = rows.indices(len(self.steps))
            groups = time_courses(np.exp(logs), start, stop, len(self.steps)).T
        else:
            steps = self.steps[rows, None]
            since_peak = steps - (logs.real > 0) * self.steps[-1]
            # Smaller values than these would make slow subnormal products.
            fading = np.maximum(since_peak * logs.real, -150)
            groups = np.exp(fading + 1j * steps * logs.imag)
        if not self.real:
            return groups
        parts = np.column_stack([np.ones(len(sizes), bool), sizes == 2]).ravel()
        return np.ascontiguousarray(groups).view(float)[:, parts]
