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
from .._input.sampling import Sampling
from .._linalg import TINY, Array, gram_root, norm, row_weights, svd, triangular_factor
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
    #: None if the rows are one trajectory.
    runs: Sampling | None = None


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

    @property
    def one_step_error(self) -> float:
        """Return the share of the energy of Ψ₁ that no linear map of Ψ₀ predicts."""
        return max(
            1
            - (norm(self.left.conj().T @ self.after) / max(norm(self.after), TINY))
            ** 2,
            0.0,
        )

    def truncated(self, rank: int) -> "Reduction":
        """Return the reduction with only its first `rank` singular values."""
        return replace(
            self,
            left=self.left[:, :rank],
            singular_values=self.singular_values[:rank],
            right=self.right[:rank],
            discarded=math.hypot(self.discarded, norm(self.singular_values[rank:])),
        )


def reduce(record: Record, rank: Rank, n_delays: int, sampling: Sampling) -> Reduction:
    """Reduce by the fastest route that is accurate for the singular values kept."""
    check_size(record, rank, n_delays, sampling)
    runs = None if sampling.starts is None else sampling

    def reduced(compression: Compression) -> Reduction:
        return reduce_compressed(replace(compression, runs=runs), rank, n_delays)

    if not _is_wide(record):
        reduction = reduced(uncompressed(record))
    else:
        compression = compress_by_gram(record)
        if compression is not None:
            reduction = reduced(compression)
        if compression is None or not _gram_is_safe(reduction):
            reduction = reduced(compress_by_qr(record))
    kept = len(reduction.singular_values)
    if isinstance(rank, int | np.integer) and rank > kept:
        warn(
            f"rank={rank} is above the numerical rank of the data, so {kept} is used. "
            "Lower it, or leave rank=None."
        )
    return reduction


def check_size(record: Record, rank: Rank, n_delays: int, sampling: Sampling) -> None:
    """Refuse a record that is too short, or whose small matrices cannot be held."""
    if record.n_samples <= n_delays:
        cure = "Rows are time: pass more of them, or X.T if time runs along columns."
        raise ValueError(
            f"X has {record.n_samples} sample(s), but at least {n_delays + 1} "
            "snapshots are needed to see one step"
            + (f" with n_delays={n_delays}. Lower it." if n_delays > 1 else f". {cure}")
        )
    if sampling.lengths.min() < 2 or sampling.lengths.max() <= n_delays:
        raise ValueError(
            f"The runs have from {sampling.lengths.min()} to {sampling.lengths.max()} "
            f"rows. Each needs 2, and with n_delays={n_delays} the longest needs "
            f"{n_delays + 1}. Drop single snapshots, or lower n_delays."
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
    check_finite(record, factor)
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
    field = BlockRecord(record.combine(probe)[0], scales=record.scales)
    found, expected = norm(field.read(0, 1)), norm(probe @ compression.coordinates)
    return abs(found - expected) <= 1e-11 * norm(compression.coordinates)


def reduce_compressed(compression: Compression, rank: Rank, n_delays: int) -> Reduction:
    """Embed the delays, take the SVD and choose the rank."""
    trajectory = compression.trajectory
    used = None if compression.runs is None else compression.runs.followed(n_delays)
    n_steps = trajectory.n_samples - n_delays if used is None else int(used.sum())
    shape = (n_steps, compression.n_features * n_delays)
    with threads_for(min(shape)):
        before, after, window_coordinates = _successive_rows(trajectory, n_delays, used)
        scale = _scale(before, after, compression)
        before, after = before / scale, after / scale
        left, values, right = svd(before)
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
    vectors = _unweighted(record, vectors, missing.ravel())
    fields = np.where(missing, 0.0, vectors.reshape(len(vectors), *record.field_shape))
    if record.lazy:
        from .._input.lazy import da

        return da.from_array(fields), da.from_array(missing)
    return fields, missing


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
    trajectory: Record, n_delays: int, used: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return stand-ins for the windows of snapshots before and after a `used` step."""
    n_windows, width = trajectory.n_samples - n_delays + 1, trajectory.n_features
    if n_windows > 2 * (n_delays + 1) * width:
        factor = trajectory.window_factor(n_delays + 1, used)
        check_finite(trajectory, factor)
        return factor[:, :-width], factor[:, width:], None
    rows = trajectory.rows()
    check_finite(trajectory, rows)
    steps = slice(None) if used is None else used[: n_windows - 1]
    too_wide = n_delays * width > max(n_windows, SMALL // n_windows)
    if n_delays > 1 and too_wide:
        delayed = (rows[lag : lag + n_windows].T for lag in range(n_delays))
        stacked = triangular_factor(delayed).T
        return stacked[:-1][steps], stacked[1:][steps], stacked
    stacked = windows(rows, n_delays)
    return stacked[:-1][steps], stacked[1:][steps], None


def check_finite(record: Record, result: Array) -> None:
    """Raise an error if a result of a pass over the record is not finite."""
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
