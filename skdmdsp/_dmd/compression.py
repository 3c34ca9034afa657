"""Stand-ins for a record, and the way back from them to its features.

DMD sees the snapshots only through inner products. So a record with more features than
snapshots is replaced by square *coordinates* C with C C* = X X*.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .._devices import beside
from .._input.storage.blocks import BlockRecord
from .._input.storage.device import record_of_fields
from .._input.storage.record import BLOCK_SIZE, Record, row_spans
from .._input.time.sampling import Sampling
from .._linalg import (
    LARGE,
    Array,
    MaybeLazy,
    energies,
    gram_root,
    leading_eigenpairs,
    norm,
    row_gram,
    row_weights,
)
from .._runtime import threads_for
from .rank import Rank
from .state import along, with_constant

#: Up to this many numbers, a matrix goes straight into the SVD.
SMALL = 2**17
#: A record of up to this many rows is not much larger than its reduced matrices.
FEW_ROWS = 4096

#: A Gram matrix gives σ with a relative error of eps (σ₁/σ)², here 1e-7 at most.
GRAM_CONDITION = 2e4


@dataclass(frozen=True)
class Compression:
    """A stand-in for a record, with the same inner products between snapshots."""

    #: Shape (n_samples, n_coordinates): `coordinates`, or else the record itself.
    trajectory: Record
    coordinates: Array | None
    #: The features that are not missing, and the precision they were stored in.
    n_features: int
    eps: float
    #: None if the rows are one trajectory.
    runs: Sampling | None = None
    #: X X*, kept if it is large, as it then saves an SVD.
    gram: Array | None = None
    #: The user's inputs, one row a snapshot.
    inputs: Array | None = None
    #: The value of a further feature that only the state has; 0 for none.
    constant: float = 0.0
    #: Orthonormal rows, if only the components on these are delayed.
    axes: Array | None = None
    #: Orthonormal rows, if the trajectory is the record's components on these.
    components: Array | None = None

    @property
    def sampling(self) -> Sampling:
        """Return the runs, or all rows as one."""
        return self.runs or Sampling(self.trajectory.n_samples)

    def state(self, n_delays: int) -> tuple[Record, int]:
        """Return the rows that DMD advances, and the features in a window of them."""
        if self.constant:
            width = self.n_features * n_delays + 1
            return with_constant(self.trajectory, self.constant), width
        if self.axes is not None and n_delays > 1:
            return along(self.trajectory, self.axes), len(self.axes) * n_delays
        return self.trajectory, self.n_features * n_delays

    def from_state(self, vectors: Array, n_delays: int) -> Array:
        """Return rows of the `state` in the coordinates of the trajectory."""
        if self.constant:
            return vectors[:, :-1]
        return vectors if self.axes is None or n_delays == 1 else vectors @ self.axes

    def to_features(self, vectors: Array) -> Array:
        """Return rows of the trajectory without any reference to `components`."""
        return vectors if self.components is None else vectors @ self.components

    def take(self, rows: Array) -> "Compression":
        """Return these rising rows in memory, with a run for each unbroken stretch."""
        block = self.trajectory.rows(slice(rows[0], rows[-1] + 1))
        is_first = (np.diff(rows, prepend=-2) > 1) | (
            self.sampling.positions(rows) == 0
        )
        starts = np.append(np.flatnonzero(is_first), len(rows))
        gram = self.gram if len(rows) > LARGE else None
        return replace(
            self,
            trajectory=BlockRecord(
                block if len(block) == len(rows) else block[rows - rows[0]]
            ),
            coordinates=None,
            runs=Sampling(len(rows), starts) if len(starts) > 2 else None,
            gram=None if gram is None else gram[np.ix_(rows, rows)],
            inputs=None if self.inputs is None else self.inputs[rows],
        )

    def head(self, n_rows: int) -> "Compression":
        """Return at most so many first rows."""
        is_whole = n_rows >= self.trajectory.n_samples
        return self if is_whole else self.take(np.arange(n_rows))

    def first_share(self, share: float) -> "Compression":
        """Return this share of each run, and at least its first two rows."""
        sampling = self.sampling
        kept = np.maximum(np.floor(share * sampling.lengths), 2)
        return self.take(
            np.flatnonzero(sampling.steps() < np.repeat(kept, sampling.lengths))
        )


def uncompressed(record: Record) -> Compression:
    """Let the record stand for itself; a small one is read once and kept."""
    trajectory = record
    is_small = record.n_samples * record.n_features <= BLOCK_SIZE
    if is_small or record.n_samples <= FEW_ROWS:
        rows = record.read(0, record.n_samples)
        trajectory = BlockRecord(rows.reshape(-1, *record.field_shape))
    n_features = record.n_features - int(trajectory.missing.sum())
    return Compression(trajectory, None, n_features, record.eps)


def compress_by_gram(record: Record) -> Compression | None:
    """Compress with one matrix product; None if the squares leave the float range."""
    gram, n_missing = record.gram()
    if not np.isfinite(gram).all():
        record.check_finite()
        return None
    squares = gram.diagonal().real
    if not (squares[:-1].max() > 1e-200 and squares.max() < 1e300):
        return None
    with threads_for(len(gram)):
        compression = _compression(record, gram_root(gram), n_missing)
    return replace(compression, gram=gram if len(gram) > LARGE else None)


def compress_by_qr(record: Record) -> Compression:
    """Compress with a tall-and-skinny QR, as accurate as the SVD itself."""
    factor, n_missing = record.column_factor()
    check_finite(record, factor)
    return _compression(record, np.ascontiguousarray(factor.T), n_missing)


def compress_to_leading(record: Record, rank: Rank, used: Array) -> Compression | None:
    """Keep the leading components of the `used` rows, from the features' Gram matrix.

    The paper's modes lie in their span. The result is None if they are not few among
    many, or if that matrix is not accurate enough for them.
    """
    order = record.n_features
    if not isinstance(rank, int | np.integer) or order <= max(LARGE, 8 * rank):
        return None

    def products(rows: Array, start: int) -> Array:
        is_used = used[start : start + len(rows)]
        return row_gram((rows if is_used.all() else rows[is_used]).T)

    # A block must outweigh the square matrix that it gives.
    gram = record.sum_rows(products, min(order, max(BLOCK_SIZE // order // 2, 128)))
    total = gram.trace().real
    if not 1e-200 < total < 1e200:
        return None
    squares, vectors = leading_eigenpairs(gram, int(rank))
    if min(squares[0], total - squares.sum()) * GRAM_CONDITION**2 < squares[-1]:
        return None
    components = np.ascontiguousarray(vectors.T[::-1])
    coordinates = np.empty((record.n_samples, len(components)), record.dtype)
    sizes = np.empty(record.n_samples)
    for span in itertools.starmap(slice, row_spans(len(sizes), BLOCK_SIZE // order)):
        rows = record.rows(span)
        coordinates[span] = rows @ components.conj().T
        sizes[span] = energies(rows)
    check_finite(record, sizes)
    trajectory = BlockRecord(coordinates)
    trajectory.cut = np.sqrt(np.maximum(sizes - energies(coordinates), 0))
    n_features = order - int(record.missing.sum())
    return Compression(trajectory, None, n_features, record.eps, components=components)


def restore_compression(
    record: Record, coordinates: Array | None, n_features: int
) -> Compression:
    """Rebuild a compression of `record` from its plain values."""
    if coordinates is None:
        return uncompressed(record)
    return _compression(record, coordinates, record.n_features - n_features)


def stands_for(compression: Compression, record: Record) -> bool:
    """Tell from one random sum of the snapshots if they have these coordinates."""
    if compression.coordinates is None:
        return True
    probe = np.random.default_rng(0).standard_normal((1, record.n_samples))
    field = record_of_fields(record.combine(probe)[0], record.scales)
    found = norm(field.read(0, 1))
    expected = norm(probe @ compression.coordinates)
    return abs(found - expected) <= 1e-11 * norm(compression.coordinates)


def lift(
    record: Record, compression: Compression, vectors: Array
) -> tuple[MaybeLazy, MaybeLazy]:
    """Return vectors of coordinates as fields, and the mask of missing features."""
    if compression.coordinates is not None:
        with threads_for(record.n_samples):
            weights = row_weights(compression.coordinates, vectors)
        return record.combine(weights)
    of_features = compression.trajectory if compression.components is None else record
    missing = of_features.missing.reshape(record.field_shape)
    vectors = _unweighted(record, compression.to_features(vectors), missing.ravel())
    fields = np.where(missing, 0.0, vectors.reshape(len(vectors), *record.field_shape))
    if record.lazy:
        from .._input.storage.lazy import da

        return da.from_array(fields), da.from_array(missing)
    return beside(fields, record.place), beside(missing, record.place)


def _unweighted(record: Record, vectors: Array, missing: Array) -> Array:
    """Return vectors of weighted features in the user's units."""
    if record.scales is None:
        return vectors
    scales = record.scales.ravel()
    if scales[~missing].all():
        return vectors / np.where(scales > 0, scales, 1.0)
    # A feature without weight follows from the sum of snapshots that makes the others.
    factor = record.with_scales(None).window_factor(1)
    mixes = np.linalg.lstsq((factor * scales).T, vectors.T, rcond=None)[0].T
    return np.where(
        scales > 0, vectors / np.where(scales > 0, scales, 1.0), mixes @ factor
    )


def check_finite(record: Record, result: Array) -> None:
    """Raise an error if a result of a pass over the record is not finite."""
    if not np.isfinite(result).all():
        record.check_finite()
        raise ValueError("The norm of X overflows double precision. Rescale X.")


def _compression(record: Record, coordinates: Array, n_missing: int) -> Compression:
    n_features = record.n_features - n_missing
    return Compression(BlockRecord(coordinates), coordinates, n_features, record.eps)
