"""The rows of V, which are the transforms of the terms' trajectories μᵗ.

For real data a bin is two real numbers here, so that the coefficients are real too.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from ..._input.storage.record import row_spans
from ..._linalg import Array
from .exponentials import Term, size_of, spans_of, vandermonde
from .transform import Transform

#: Longer rows are transformed again when they are needed, since a search that kept
#: those of all its trials would take more memory than most records do.
_LONGEST_KEPT = 2**16
#: Temporary rows are made this many numbers at a time, to stay in the cache.
PIECE = 2**16


class Rows:
    """The rows of any terms under one transform, kept while their term is in use.

    The shape of some terms' rows is (n_runs or 1, n_modes, n_numbers).
    """

    def __init__(self, transform: Transform) -> None:
        self.transform = transform
        self.series = transform.series
        self.keeps = self.series.times.size <= _LONGEST_KEPT
        self.kept: WeakKeyDictionary[Term, Array] = WeakKeyDictionary()

    def weighted(self, terms: list[Term], factors: Array) -> Array:
        """Return V times the `factors`."""
        return self._stacked(terms, self._of(terms), factors)

    def weighted_slopes(self, terms: list[Term], factors: Array) -> Array:
        """Return the derivatives of those rows by duration × Re log μ."""
        return self._stacked(terms, self._made(terms, times_time=True), factors)

    def combined(self, terms: list[Term], coefficients: Array) -> Array:
        """Return the bins B V."""
        if not self.keeps:
            return self.transform(coefficients @ vandermonde(self.series, terms))
        rows = np.concatenate(list(self._of(terms)), axis=1)
        return (coefficients @ rows).view(complex)

    def as_numbers(self, bins: Array) -> Array:
        """Return a view of some bins that goes with the rows."""
        return bins.view(self.series.values.dtype)

    def _of(self, terms: list[Term]) -> Iterator[Array]:
        """Return the rows of each term in turn."""
        if not self.keeps:
            return self._made(terms)
        if new := [term for term in terms if term not in self.kept]:
            self.kept.update(zip(new, self._made(new), strict=True))
        return (self.kept[term] for term in terms)

    def _made(self, terms: list[Term], times_time: bool = False) -> Iterator[Array]:
        """Yield the rows of each term, which are transformed a few terms at a time."""
        for first, last in row_spans(len(terms), PIECE // self.series.times.size + 1):
            yield from self._transformed(terms[first:last], times_time)

    def _transformed(self, terms: list[Term], times_time: bool) -> list[Array]:
        slots = vandermonde(self.series, terms)
        if times_time:
            slots *= self.series.ramp
        rows = self.as_numbers(self.transform(slots))
        return [rows[:, span] for span in spans_of(terms)]

    def _stacked(
        self, terms: list[Term], each: Iterator[Array], factors: Array
    ) -> Array:
        """Return the rows of `each` term as one array, times the `factors`."""
        shape = (len(self.series.times), size_of(terms), len(factors))
        rows = np.empty(shape, self.series.values.dtype)
        for span in spans_of(terms):
            np.multiply(next(each), factors, out=rows[:, span])
        return rows
