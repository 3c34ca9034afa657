"""The leading part of the SVD of a record that arrives in chunks (Brand, 2002).

    X ≈ U G,        G = S V*,

where the columns of U are orthonormal, and so are the weighted rows of V*. New rows are
stacked under G, and the leading left singular vectors of that small stack turn it into
the next G. V* itself is never formed, so no small singular value is divided by.
"""

from dataclasses import dataclass

import numpy as np

from .._input.storage.blocks import BlockRecord
from .._input.storage.kernels import Moments
from .._input.storage.record import NonFiniteError, Record, row_spans
from .._input.storage.views import Stacked
from .._linalg import EPS, Array, energies, gram_root, svd
from .._runtime import threads_for
from .compression import GRAM_CONDITION, Compression


@dataclass(frozen=True)
class IncrementalSVD:
    """All that is kept of the rows so far."""

    #: U, of shape (n_samples, n_kept), and the diagonal of S.
    left: Array
    values: Array
    #: G, of shape (n_kept, *field_shape): in the user's units, NaN at missing features.
    fields: Array
    #: The weighted norm of what each row has lost, of shape (n_samples,).
    cut: Array

    @classmethod
    def empty(cls, record: Record) -> "IncrementalSVD":
        """Return the decomposition of no rows of such a record."""
        fields = np.empty((0, *record.field_shape), record.dtype)
        return cls(np.empty((0, 0), record.dtype), np.empty(0), fields, np.empty(0))

    def beside(self, rows: Array, eps: float) -> "PartlyKeptRecord":
        """Return the record of the rows so far, as they were kept, and some more."""
        return PartlyKeptRecord(Stacked(self.left, self.fields, rows), eps)

    def compression(self, eps: float) -> Compression:
        """Return the coordinates U S, which stand for the record."""
        coordinates = self.left * self.values
        trajectory = BlockRecord(coordinates)
        trajectory.cut = self.cut
        n_features = int(np.count_nonzero(~np.isnan(self.fields[0])))
        return Compression(trajectory, coordinates, n_features, eps)


class PartlyKeptRecord(BlockRecord):
    """Rows that were rebuilt, whose moments are therefore known from elsewhere."""

    known_moments: Moments | None = None

    def moments(self, used: Array) -> Moments:
        assert self.known_moments is not None
        return Moments(*(field.copy() for field in self.known_moments))


class KeptRecord(BlockRecord):
    """The rows U G, whose sums cost no more than one pass over G."""

    def combine(self, weights: Array) -> tuple[Array, Array]:
        return BlockRecord(self.data.fields).combine(weights @ self.data.mixes)


def kept_record(kept: IncrementalSVD, eps: float, scales: Array | None) -> Record:
    """Return the rows so far, as they were kept."""
    return KeptRecord(
        Stacked(kept.left, kept.fields, kept.fields[:0]), eps, scales=scales
    )


def appended(
    kept: IncrementalSVD,
    rows: Array,
    scales: Array | None,
    *,
    most: int,
    most_rows: int = 256,
) -> IncrementalSVD:
    """Add rows of shape (n_new, *field_shape), and keep at `most` so many directions.

    Other Parameters
    ----------------
    most_rows
        Rows with more features than this are added so many at a time, since the work
        grows with the square of their number.
    """
    is_narrow = rows[0].size <= most_rows
    for start, stop in row_spans(len(rows), len(rows) if is_narrow else most_rows):
        kept = _appended_at_once(kept, rows[start:stop], scales, most)
    return kept


def _appended_at_once(
    kept: IncrementalSVD, rows: Array, scales: Array | None, most: int
) -> IncrementalSVD:
    stack = BlockRecord(Stacked(None, kept.fields, rows), scales=scales)
    turn, values = _left_svd(stack, most)
    n_old = len(kept.values)
    n_kept = min(max(np.count_nonzero(values > 4 * EPS * values[0]), 1), most)
    with threads_for(len(values)):
        left = np.vstack([kept.left @ turn[:n_old], turn[n_old:]])
    peak = values[0] or 1.0
    lost = peak * np.sqrt(energies(left[:, n_kept:] * (values[n_kept:] / peak)))
    fields, missing = stack.combine(turn[:, :n_kept].conj().T)
    fields[:, missing] = np.nan
    cut = np.hypot(np.pad(kept.cut, (0, len(rows))), lost)
    return IncrementalSVD(left[:, :n_kept].copy(), values[:n_kept], fields, cut)


def _left_svd(stack: Record, most: int) -> tuple[Array, Array]:
    """Return U and S of a stack, from its Gram matrix if that is accurate enough."""
    if stack.n_features <= stack.n_samples:
        return _of_factor(stack.rows())
    gram = stack.gram()[0]
    if 1e-200 < np.abs(gram).max() < 1e300:
        with threads_for(len(gram)):
            turn, values = _of_factor(gram_root(gram))
        if values[: most + 1][-1] * GRAM_CONDITION > values[0]:
            return turn, values
    return _of_factor(stack.column_factor()[0].T)


def _of_factor(factor: Array) -> tuple[Array, Array]:
    if not np.isfinite(factor).all():
        raise NonFiniteError(
            "These rows lack other features than those before did, or overflow. A "
            "feature must be NaN in every row of a stream, or in none."
        )
    with threads_for(min(factor.shape)):
        return svd(factor)[:2]
