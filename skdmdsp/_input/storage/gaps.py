"""Records with NaN anywhere: lost rows, a sensor that was down, clouds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._linalg import Array, MaybeLazy, seen_grams
from .blocks import BlockRecord
from .files import as_stored
from .kernels import first_position
from .record import Record
from .views import Blanked, Rows


@dataclass(frozen=True)
class Observed:
    """Snapshots x in an orthonormal basis Q, as far as a mask M lets them be seen."""

    #: x M Q*, one row a snapshot.
    projections: Array
    #: Whether a row lacks nothing that the basis would show.
    whole: Array
    #: Q M Q* of every row, or None if each is either whole or lost.
    overlaps: Array | None = None

    def __getitem__(self, rows: Array | slice) -> "Observed":
        overlaps = None if self.overlaps is None else self.overlaps[rows]
        return Observed(self.projections[rows], self.whole[rows], overlaps)

    @property
    def shares(self) -> Array:
        """Return how much of each direction is seen in each row."""
        if self.overlaps is None:
            return np.broadcast_to(self.whole[:, None], self.projections.shape)
        return np.einsum("tii->ti", self.overlaps).real

    def coordinates(self) -> Array:
        """Return the coordinates that fit best what is seen of each row."""
        if self.overlaps is None:
            return self.projections
        inverses = np.linalg.pinv(self.overlaps, 1e-9, hermitian=True)
        return np.einsum("ti,tij->tj", self.projections, inverses)

    def rotated(self, axes: Array) -> "Observed":
        """Return these observations in the basis `axes`* Q."""
        overlaps = self.overlaps
        if overlaps is not None:
            # The overlap of a whole row is the identity in any basis.
            overlaps = overlaps.copy()
            overlaps[~self.whole] = axes.conj().T @ overlaps[~self.whole] @ axes
        return Observed(self.projections @ axes, self.whole, overlaps)

    def less(self, rows: Array) -> "Observed":
        """Return what other rows in the same basis leave."""
        return Observed(self.projections - self.view(rows), self.whole, self.overlaps)

    def view(self, rows: Array) -> Array:
        """Return what the gaps would let be seen of other rows in the same basis."""
        if self.overlaps is None:
            return rows * self.whole[:, None]
        gappy = ~self.whole
        seen = rows.astype(np.result_type(rows, self.overlaps))
        seen[gappy] = (rows[gappy, None] @ self.overlaps[gappy])[:, 0]
        return seen


class GappyRecord(BlockRecord):
    """A record whose NaN count for nothing in any sum. Infinity is still an error."""

    has_gaps = True

    @classmethod
    def of(cls, record: Record) -> "GappyRecord":
        """Read the same data, block by block also if it is in Dask."""
        data = as_stored(record.data) if record.lazy else record.data
        return cls(data, record.eps, record.verbose, record.scales)

    def without(self, places: Array) -> "GappyRecord":
        """Return the record with gaps at these `Blanked.places` too."""
        return GappyRecord(
            Blanked(self.data, places), self.eps, self.verbose, self.scales
        )

    @cached_property
    def counts(self) -> tuple[Array, Array]:
        """Return the number of values that each row has, and each feature."""
        by_row = np.zeros(self.n_samples, int)
        by_feature = np.zeros(self.field_shape, int)
        for tile, block in self._blocks(self._tiles(), "Gaps", weighted=False):
            refuse_infinity(block, tile)
            seen = ~np.isnan(block)
            by_row[tile[0]] += seen.reshape(len(seen), -1).sum(axis=1)
            by_feature[tile[1:]] += seen.sum(axis=0)
        return by_row, by_feature

    def refuse_bad_values(self, missing: MaybeLazy) -> None:
        """Refuse infinity, which is seen while the values are counted."""
        _ = self.counts

    def without_lost_rows(self) -> Record:
        """Return the record of the rows that have any value."""
        rows = Rows(self.data, np.flatnonzero(self.counts[0]))
        return BlockRecord(rows, self.eps, self.verbose, self.scales)

    def columns(self, chosen: Array) -> Array:
        """Return the weighted features of a field-shaped mask, as columns."""
        places = np.cumsum(chosen).reshape(chosen.shape) - 1
        values = np.empty((self.n_samples, int(chosen.sum())), self.dtype)
        for tile, block in self._blocks(self._tiles()):
            here = chosen[tile[1:]]
            values[tile[0], places[tile[1:]][here]] = block[:, here]
        return values

    def observe(self, whitener: Array, basis: Array, missing: Array) -> Observed:
        """Project on the rows of `whitener` @ `basis` what there is of each row."""
        order = len(whitener)
        projections = np.zeros((self.n_samples, order), basis.dtype)
        lacking = np.zeros(self.n_samples, int)
        has_any = np.zeros(self.n_samples, bool)
        for times, rows, vectors, unseen in self._seen_beside(basis, missing):
            projections[times] += rows @ (whitener @ vectors).conj().T
            lacking[times] += unseen.sum(axis=1)
            has_any[times] |= (~unseen).any(axis=1)
        if not lacking[has_any].any():
            return Observed(projections, lacking == 0)
        overlaps = np.zeros((self.n_samples, order, order), basis.dtype)
        for times, _, vectors, unseen in self._seen_beside(basis, missing):
            units = whitener @ vectors
            gappy = unseen.any(axis=0)
            overlaps[times] += units[:, ~gappy] @ units[:, ~gappy].conj().T
            overlaps[times] += seen_grams(units[:, gappy].conj(), ~unseen[:, gappy])
        return Observed(projections, lacking == 0, overlaps)

    def _seen_beside(
        self, basis: Array, missing: Array
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield what `_beside` does and the gaps, for the features in the basis."""
        for times, rows, vectors in self._beside(basis, missing):
            in_basis = vectors.any(axis=0)
            if not in_basis.all():
                rows = rows[:, in_basis]
                vectors = vectors[:, in_basis]
            unseen = np.isnan(rows)
            yield times, np.where(unseen, 0.0, rows), vectors, unseen


def refuse_infinity(block: Array, tile: tuple[slice, ...]) -> None:
    """Raise an error that names the first infinity in a block of a record."""
    infinite = np.isinf(block)
    if infinite.any():
        position = first_position(infinite, [part.start for part in tile])
        raise ValueError(
            f"X contains infinity, at X{list(position)}. If that value is missing, set "
            "it to NaN."
        )
