"""Reduce a record of any size to the small matrices that DMD needs.

DMD sees the snapshots only through inner products. So a record with more features
than snapshots is replaced by square *coordinates* C with C C* = X X*, and a long one
by the triangular factor of its successive rows. Neither forms the POD modes U.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._input.blocks import BlockRecord
from .._input.record import Record, windows
from .._linalg import Array, gram_root, norm, row_weights, triangular_factor
from .._runtime import memory_limit, threads_for, warn
from .rank import Rank, numerical_rank, requested_rank

#: Up to this many numbers, a matrix goes straight into the SVD.
SMALL = 2**17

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


@dataclass(frozen=True)
class Reduction:
    """Matrices with the second moments of Ψ₀ᵀ and Ψ₁ᵀ, divided by `scale`."""

    compression: Compression
    n_delays: int
    before: Array
    after: Array
    scale: float
    #: The SVD of `before`, cut to the chosen rank, and the norm of what was cut.
    left: Array
    singular_values: Array
    right: Array
    discarded: float
    numerical_rank: int
    #: Coordinates of the delay windows, if those were too wide to form.
    window_coordinates: Array | None
    #: The steps, and the features times the delays.
    shape: tuple[int, int]

    def truncated(self, rank: int) -> "Reduction":
        """Return the reduction with only its first `rank` singular values."""
        return replace(
            self,
            left=self.left[:, :rank],
            singular_values=self.singular_values[:rank],
            right=self.right[:rank],
            discarded=math.hypot(self.discarded, norm(self.singular_values[rank:])),
        )


def reduce(record: Record, rank: Rank, n_delays: int) -> Reduction:
    """Reduce by the fastest route that is accurate for the singular values kept."""
    check_size(record, rank, n_delays)
    if not _is_wide(record):
        reduction = reduce_compressed(uncompressed(record), rank, n_delays)
    else:
        compression = compress_by_gram(record)
        if compression is not None:
            reduction = reduce_compressed(compression, rank, n_delays)
        if compression is None or not _gram_is_safe(reduction):
            reduction = reduce_compressed(compress_by_qr(record), rank, n_delays)
    kept = len(reduction.singular_values)
    if isinstance(rank, int | np.integer) and rank > kept:
        warn(
            f"rank={rank} is above the numerical rank of the data, so {kept} is used. "
            "Lower it, or leave rank=None."
        )
    return reduction


def check_size(record: Record, rank: Rank, n_delays: int) -> None:
    """Refuse a record that is too short, or whose small matrices cannot be held."""
    if record.n_samples <= n_delays:
        cure = "Rows are time: pass more of them, or X.T if time runs along columns."
        raise ValueError(
            f"X has {record.n_samples} sample(s), but at least {n_delays + 1} "
            "snapshots are needed to see one step"
            + (f" with n_delays={n_delays}. Lower it." if n_delays > 1 else f". {cure}")
        )
    order = max(
        min(record.n_samples, record.n_features),
        min(record.n_samples - n_delays, record.n_features * n_delays),
    )
    kept = min(rank, order) if isinstance(rank, int | np.integer) else order
    needed = record.dtype.itemsize * (8 * order**2 + 16 * int(kept) ** 2)
    if needed > memory_limit():
        raise MemoryError(
            f"With {record.n_samples:,} snapshots of {record.n_features:,} features "
            f"and n_delays={n_delays}, DMD works on {order:,} × {order:,} matrices. "
            f"They need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{memory_limit() / 1e9:,.1f} GB. Use fewer snapshots (X[::k] with dt "
            "times k), fewer features or delays, or a small integer rank."
        )


def uncompressed(record: Record) -> Compression:
    """Let the record stand for itself; a small one is read once and kept."""
    trajectory = record
    if not record.lazy and record.n_samples * record.n_features <= SMALL:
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
    energies = gram.diagonal().real
    if not (energies[:-1].max() > 1e-200 and energies.max() < 1e300):
        return None
    with threads_for(len(gram)):
        return _compression(record, gram_root(gram), n_missing)


def compress_by_qr(record: Record) -> Compression:
    """Compress with a tall-and-skinny QR, as accurate as the SVD itself."""
    factor, n_missing = record.column_factor()
    _check_finite(record, factor)
    return _compression(record, np.ascontiguousarray(factor.T), n_missing)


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
    found, expected = (
        norm(record.combine(probe)[0]),
        norm(probe @ compression.coordinates),
    )
    return abs(found - expected) <= 1e-11 * norm(compression.coordinates)


def reduce_compressed(compression: Compression, rank: Rank, n_delays: int) -> Reduction:
    """Embed the delays, take the SVD and choose the rank."""
    trajectory = compression.trajectory
    shape = (trajectory.n_samples - n_delays, compression.n_features * n_delays)
    with threads_for(min(shape)):
        before, after, window_coordinates = _successive_rows(trajectory, n_delays)
        scale = _scale(before, after, compression)
        before, after = before / scale, after / scale
        left, values, right = np.linalg.svd(before, full_matrices=False)
    limit = max(numerical_rank(values, shape, compression.eps), 1)
    kept = min(requested_rank(rank, values, shape), limit)
    return Reduction(
        compression,
        n_delays,
        before,
        after,
        scale,
        left,
        values,
        right,
        0.0,
        limit,
        window_coordinates,
        shape,
    ).truncated(kept)


def lift(record: Record, compression: Compression, vectors: Array) -> tuple:
    """Return vectors of coordinates as fields, and the mask of missing features."""
    if compression.coordinates is not None:
        with threads_for(record.n_samples):
            weights = row_weights(compression.coordinates, vectors)
        return record.combine(weights)
    missing = compression.trajectory.missing.reshape(record.field_shape)
    fields = np.where(missing, 0.0, vectors.reshape(len(vectors), *record.field_shape))
    if record.lazy:
        from .._input.lazy import da

        return da.from_array(fields), da.from_array(missing)
    return fields, missing


def _is_wide(record: Record) -> bool:
    large = record.lazy or record.n_samples * record.n_features > SMALL
    return large and record.n_features > record.n_samples


def _gram_is_safe(reduction: Reduction) -> bool:
    """Tell whether the kept singular values, and the energy cut off, are accurate."""
    values = reduction.singular_values
    weakest = values[-1]
    if len(values) < min(reduction.before.shape):
        weakest = min(weakest, reduction.discarded)
    return bool(weakest * GRAM_CONDITION >= values[0])


def _compression(record: Record, coordinates: Array, n_missing: int) -> Compression:
    n_features = record.n_features - n_missing
    return Compression(BlockRecord(coordinates), coordinates, n_features, record.eps)


def _successive_rows(
    trajectory: Record, n_delays: int
) -> tuple[Array, Array, Array | None]:
    """Return stand-ins for the windows of snapshots before and after one step."""
    n_windows, width = trajectory.n_samples - n_delays + 1, trajectory.n_features
    if n_windows > 2 * (n_delays + 1) * width:
        factor = trajectory.window_factor(n_delays + 1)
        _check_finite(trajectory, factor)
        return factor[:, :-width], factor[:, width:], None
    rows = trajectory.rows()
    _check_finite(trajectory, rows)
    too_wide = n_delays * width > max(n_windows, SMALL // n_windows)
    if n_delays > 1 and too_wide:
        delayed = (rows[lag : lag + n_windows].T for lag in range(n_delays))
        stacked = triangular_factor(delayed).T
        return stacked[:-1], stacked[1:], stacked
    stacked = windows(rows, n_delays)
    return stacked[:-1], stacked[1:], None


def _check_finite(record: Record, result: Array) -> None:
    if not np.isfinite(result).all():
        record.check_finite()
        raise ValueError("The norm of X overflows double precision. Rescale X.")


def _scale(before: Array, after: Array, compression: Compression) -> float:
    """Return a power of two near the data's size, so that dividing by it is exact."""
    if not compression.n_features:
        raise ValueError("Every feature of X is NaN at every time: nothing is left.")
    peak = float(np.abs(before).max())
    if peak == 0:
        raise ValueError(
            "X is all zeros (at least before its last snapshot), so it has no modes. "
            "Check that the data was loaded."
        )
    if not 1e-290 < peak < 1e300 or float(np.abs(after).max()) * 1e-100 > peak:
        raise ValueError(
            "The magnitudes in X are beyond what double precision can fit. Rescale X, "
            "and check its last snapshot for fill values."
        )
    return float(2.0 ** np.round(np.log2(peak)))
