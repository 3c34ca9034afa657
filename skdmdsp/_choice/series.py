"""A few columns of numbers at known times: what eigenvalues are fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._dmd.spectrum import time_courses
from .._input.record import Snapshots
from .._linalg import Array, norm


@dataclass(frozen=True)
class Series:
    """Rows at increasing times, in noise that may remember the row before.

    Noise with the correlation ρ^Δt turns white under `whiten`, whatever the steps.
    """

    #: Shape (n_rows,), counted from the first row in units of dt.
    steps: Array
    #: Shape (n_rows, n_columns), zero where not `seen`. Only slices of rows are read.
    values: Snapshots
    seen: Array | None = None
    #: ρ.
    memory: float = 0.0

    @property
    def real(self) -> bool:
        """Tell whether the values are real."""
        return self.values.dtype.kind != "c"

    @cached_property
    def span(self) -> float:
        """Return the length of the record, which for even steps is their number."""
        return float(self.steps[-1] + 1)

    @cached_property
    def on_grid(self) -> bool:
        """Tell whether all times are whole steps."""
        return bool(np.all(self.steps == np.round(self.steps)))

    @cached_property
    def unbroken(self) -> bool:
        """Tell whether the times are 0, 1, 2 and so on."""
        return self.on_grid and self.span == len(self.steps)

    @cached_property
    def counts(self) -> Array:
        """Return how many values each column has."""
        if self.seen is None:
            return np.full(self.values.shape[1], len(self.steps))
        return self.seen.sum(axis=0)

    @cached_property
    def can_whiten(self) -> bool:
        """Tell whether every value that is seen follows one that was."""
        return self.seen is None or bool(np.all(self.seen[:-1] >= self.seen[1:]))

    @cached_property
    def variation(self) -> float:
        """Return the whitened norm of what varies in time."""
        centred = self.values - self.values.sum(axis=0) / self.counts
        return norm(self.whiten(centred if self.seen is None else centred * self.seen))

    def whiten(self, columns: Array, rows: slice = slice(None)) -> Array:
        """Subtract from each of these `rows` what the one before foretells of it."""
        if not self.memory:
            return columns
        lapses = 1.0 if self.unbroken else np.diff(self.steps[rows])[:, None]
        carried = self.memory**lapses
        white = columns.copy()
        white[1:] -= carried * columns[:-1]
        white[1:] /= np.sqrt(1 - carried**2)
        return white

    def courses(self, logs: Array, sizes: Array, rows: slice = slice(None)) -> Array:
        """Return exp(t log μ) as columns that peak at 1; a pair's as two real ones."""
        if self.unbroken and len(self.steps) > 512:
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
