"""Which run each row belongs to, and when it was taken."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._linalg import Array

#: Rivals are judged on this share of the rows, at the end of each run.
HELD_OUT = 0.25


@dataclass(frozen=True)
class Sampling:
    """The rows of a record in time."""

    n_samples: int
    #: The first row of each run, and then `n_samples`; None if there are no runs.
    starts: Array | None = None
    #: Each row's time since its run began, in steps of dt; None if it is 0, 1, 2, ….
    uneven: Array | None = None
    #: Each run's first time, if the user gave times.
    origins: Array | None = None
    #: The rows within a run at which DMD starts a new trajectory, if there are any.
    breaks: Array | None = None

    @cached_property
    def pieces(self) -> "Sampling":
        """Return the rows with each unbroken stretch as a run.

        Fits work on these, while results are labelled and continued by the user's runs.
        """
        if self.breaks is None:
            return self
        return Sampling(self.n_samples, np.union1d(self.edges, self.breaks))

    def broken_at(self, rows: Array) -> "Sampling":
        """Return the sampling with breaks at these rows too."""
        breaks = np.setdiff1d(np.union1d(self.pieces.edges, rows), self.edges)
        return replace(self, breaks=breaks) if len(breaks) else self

    @cached_property
    def edges(self) -> Array:
        """Return `starts`, with all rows as one run if there are none."""
        return np.array([0, self.n_samples]) if self.starts is None else self.starts

    @property
    def lengths(self) -> Array:
        """Return the number of rows in each run."""
        return np.diff(self.edges)

    @property
    def lasts(self) -> Array:
        """Return the last row of each run."""
        return self.edges[1:] - 1

    @property
    def spans(self) -> list[slice]:
        """Return the rows of each run."""
        return [slice(*pair) for pair in itertools.pairwise(self.edges.tolist())]

    @property
    def held_out(self) -> Array:
        """Mask the last rows of each run, on which a fit of the others is judged."""
        lengths = np.repeat(self.lengths, self.lengths)
        return self.positions(np.arange(self.n_samples)) >= (1 - HELD_OUT) * lengths

    def runs(self, rows: Array) -> Array:
        """Return the run of each of these rows."""
        return np.searchsorted(self.edges, rows, side="right") - 1

    def positions(self, rows: Array) -> Array:
        """Count these rows from the start of their runs."""
        return rows - self.edges[self.runs(rows)]

    def steps(self, span: slice = slice(None)) -> Array:
        """Return the time of these rows since their runs began."""
        if self.uneven is not None:
            return self.uneven[span]
        rows = np.arange(*span.indices(self.n_samples))
        return rows if self.starts is None else self.positions(rows)

    def intervals(self) -> Array:
        """Return the times between the rows that follow each other in a run."""
        return np.diff(self.steps())[self.followed()[:-1]]

    def run_means(self, columns: Array) -> Array:
        """Return the mean of these columns over each row's run."""
        sums = np.add.reduceat(columns, self.edges[:-1])
        return np.repeat(sums / self.lengths[:, None], self.lengths, axis=0)

    def last(self, n_rows: int) -> "Sampling":
        """Return the end of a single run that is longer; runs are kept whole."""
        if self.starts is not None or self.n_samples <= n_rows:
            return self
        if self.uneven is None:
            return Sampling(n_rows)
        return Sampling(n_rows, None, self.uneven[-n_rows:] - self.uneven[-n_rows])

    def followed(self, n_rows: int = 1) -> Array:
        """Mask the rows after which their run has that many more."""
        if self.starts is None:
            mask = np.zeros(self.n_samples, bool)
            mask[: max(self.n_samples - n_rows, 0)] = True
            return mask
        return np.arange(self.n_samples) + n_rows < np.repeat(
            self.edges[1:], self.lengths
        )
