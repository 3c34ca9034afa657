"""Reduce a record of any size to the small matrices that DMD needs.

A wide record is compressed first, and a long one is replaced by the triangular factor
of its successive rows. Neither forms the POD modes U.

With inputs, all that they explain within a step is projected out of both sides. DMD of
the rest has the eigenvalues of DMD with control (Proctor, Brunton and Kutz, 2016).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._input.inputs import whitener
from .._input.storage.kernels import used_windows, windows
from .._input.storage.record import BLOCK_SIZE, Record, row_spans
from .._input.time.sampling import Sampling
from .._linalg import (
    EPS,
    TINY,
    Array,
    gram_root,
    leading_eigenpairs,
    norm,
    row_gram,
    svd,
    triangular_factor,
)
from .._runtime import threads_for
from .compression import (
    GRAM_CONDITION,
    SMALL,
    Compression,
    check_finite,
    compress_by_gram,
    compress_by_qr,
    compress_to_leading,
    uncompressed,
)
from .cost import check_size, warn_if_qr_is_slow
from .hankel import column_products, row_products
from .rank import Rank, numerical_rank, requested_rank

#: From this order on, the windows are reduced through their inner products if that is
#: accurate, which is several times faster than their QR and SVD.
_GRAM_ORDER = 100


@dataclass(frozen=True)
class Reduction:
    """Matrices with the second moments of Ψ₀ᵀ and Ψ₁ᵀ, divided by `scale`."""

    compression: Compression
    n_delays: int
    before: Array
    after: Array
    scale: float
    #: All singular values that were computed.
    all_values: Array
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
    def rank(self) -> int:
        """Return the number of singular values kept."""
        return len(self.singular_values)

    @property
    def one_step_error(self) -> float:
        """Return the share of the energy of Ψ₁ that no linear map of Ψ₀ predicts."""
        predicted = norm(self.left.conj().T @ self.after) / max(norm(self.after), TINY)
        return max(1 - predicted**2, 0.0)

    @cached_property
    def least_losses(self) -> Array:
        """Return the loss in percent of the SVD that is cut to 0, 1, … `rank`."""
        sizes = np.append(self.singular_values, self.discarded)
        left_out = np.hypot.accumulate(sizes[::-1])[::-1]
        return 100 * left_out / left_out[0]

    def least_loss(self, n_modes: int) -> float:
        """Return the loss of the truncated SVD, which no modes can pass."""
        return float(self.least_losses[min(n_modes, self.rank)])

    def cut(self, rank: Rank) -> "Reduction":
        """Return the reduction at the rank that a rule gives, if that is lower."""
        kept = requested_rank(rank, self.all_values, self.shape)
        return self.truncated(kept) if kept < self.rank else self

    def truncated(self, rank: int) -> "Reduction":
        """Return the reduction with only its first `rank` singular values."""
        return replace(
            self,
            left=self.left[:, :rank],
            singular_values=self.singular_values[:rank],
            right=self.right[:rank],
            discarded=math.hypot(self.discarded, norm(self.singular_values[rank:])),
        )


def reduce(
    record: Record,
    rank: Rank,
    n_delays: int,
    sampling: Sampling,
    inputs: Array | None = None,
    *,
    only_leading: bool = False,
) -> Reduction:
    """Reduce by the fastest route that is accurate for the singular values kept.

    With `only_leading`, nothing is wanted of the rows outside their first `rank`
    components but the norm.
    """
    check_size(record, rank, n_delays, sampling)
    runs = None if sampling.pieces.starts is None else sampling.pieces

    def reduced(compression: Compression) -> Reduction:
        compression = replace(compression, runs=runs, inputs=inputs)
        return reduce_compressed(compression, rank, n_delays)

    if not _is_wide(record):
        compression: Compression | None = None
        if only_leading and n_delays == 1 and inputs is None:
            compression = compress_to_leading(record, rank, sampling.pieces.followed())
        reduction = reduced(compression or uncompressed(record))
    else:
        compression = compress_by_gram(record)
        if compression is not None:
            reduction = reduced(compression)
        if compression is None or not _gram_is_safe(reduction):
            reduction = reduced(compress_by_qr(record))
    return reduction


def reduce_compressed(compression: Compression, rank: Rank, n_delays: int) -> Reduction:
    """Embed the delays, take the SVD and choose the rank."""
    trajectory, n_features = compression.state(n_delays)
    used = None if compression.runs is None else compression.runs.followed(n_delays)
    n_steps = trajectory.n_samples - n_delays if used is None else int(used.sum())
    shape = (n_steps, n_features)
    if compression.inputs is not None:
        return _reduce_with_inputs(compression, rank, n_delays, shape, used)
    if n_delays > 1 and min(shape) > _GRAM_ORDER:
        with threads_for(min(shape)):
            reduction = _reduce_by_gram(compression, rank, n_delays, shape, used)
        if reduction is not None and _gram_is_safe(reduction):
            return reduction
    with threads_for(min(shape)):
        rows = _successive_rows(trajectory, n_delays, used)
    return _decomposed(compression, rank, n_delays, shape, *rows)


def _reduce_with_inputs(
    compression: Compression,
    rank: Rank,
    n_delays: int,
    shape: tuple[int, int],
    used: Array | None,
) -> Reduction:
    """Reduce what the inputs of each window, and of the row after it, leave."""
    trajectory = compression.state(n_delays)[0]
    inputs = compression.inputs
    assert inputs is not None
    pushes = used_windows(inputs, n_delays + 1, used, 0)
    stacked = None
    pushes = pushes @ whitener(pushes)
    n_taken = pushes.shape[1]
    width = trajectory.n_features
    if shape[0] <= n_taken:
        raise ValueError(
            f"With {inputs.shape[1]} input(s) and n_delays={n_delays}, the inputs "
            f"alone explain all {shape[0]} steps of X. Use more rows, or fewer delays."
        )
    if _is_long(trajectory, n_delays):
        step = max(BLOCK_SIZE // ((n_delays + 1) * width), 256)
        blocks = (
            (start, trajectory.rows(slice(start, stop + n_delays)))
            for start, stop in row_spans(len(pushes), step)
        )
        factor = triangular_factor(
            np.hstack(
                [pushes[at : at + step], used_windows(rows, n_delays + 1, used, at)]
            )
            for at, rows in blocks
        )[:, n_taken:]
        check_finite(trajectory, factor)
        sides = [factor[:, :-width], factor[:, width:]]
        pushes = np.eye(len(factor), n_taken)
    else:
        *sides, stacked = _successive_rows(trajectory, n_delays, used)
        pushes = pushes if used is None else pushes[used[: len(pushes)]]
    size = _scale(sides[0], sides[1], compression)
    before, after = (side - pushes @ (pushes.conj().T @ side) for side in sides)
    # What is left carries the rounding of the whole.
    share = norm(before / size) / norm(sides[0] / size)
    if share <= (eps := 10 * compression.eps):
        raise ValueError(
            "The inputs alone explain X, so it has no modes. Check that X is not among "
            "the inputs; for a static relation, use a linear regression."
        )
    compression = replace(compression, gram=None, eps=eps / share)
    shape = (shape[0] - n_taken, shape[1])
    return _decomposed(compression, rank, n_delays, shape, before, after, stacked)


def _is_long(trajectory: Record, n_delays: int) -> bool:
    """Tell whether the windows are so many that their triangular factor is smaller."""
    n_windows = trajectory.n_samples - n_delays + 1
    return n_windows > 2 * (n_delays + 1) * trajectory.n_features


def _decomposed(
    compression: Compression,
    rank: Rank,
    n_delays: int,
    shape: tuple[int, int],
    before: Array,
    after: Array,
    window_coordinates: Array | None,
    *,
    by_gram: bool = False,
) -> Reduction:
    scale = _scale(before, after, compression)
    before = before / scale
    after = after / scale
    if compression.gram is not None and n_delays == 1 and compression.runs is None:
        gram = compression.gram[:-1, :-1] / scale / scale
        left, values, right, rest = _svd_by_gram(before, gram, rank)
    elif by_gram:
        left, values, right, rest = _svd_by_gram(before, row_gram(before), rank)
    else:
        with threads_for(min(shape)):
            left, values, right = svd(before)
            rest = 0.0
    limit = max(numerical_rank(values, shape, compression.eps), 1)
    all_values = values
    lost = 0.0
    if (cut := compression.trajectory.cut) is not None:
        lost = norm(cut[:-1]) * np.sqrt(n_delays) / scale
        if min(shape) > len(values) > 1:
            # The last value sinks far when a row is left out, so it joins the floor.
            size = math.hypot(lost, values[-1])
            floor = _falling(values[-2], size, min(shape) - len(values) + 1)
            all_values = np.append(values[:-1], floor)
    kept = min(requested_rank(rank, all_values, shape), limit)
    if rest and limit == len(values):  # Those that were not computed count too.
        limit = min(shape)
    return Reduction(
        compression,
        n_delays,
        before,
        after,
        scale,
        all_values,
        left,
        values,
        right,
        math.hypot(rest, lost),
        limit,
        window_coordinates,
        shape,
    ).truncated(kept)


def _falling(first: float, size: float, count: int) -> Array:
    """Stand in for the singular values that a stream has cut off, whose norm is `size`.

    Those of noise fall about evenly from the `first`, and the rank's rule needs their
    median. A line from a to b has the mean square (a² + a b + b²) / 3.
    """
    level = size / np.sqrt(max(count, 1))
    first = float(np.clip(first, level, np.sqrt(3) * level))
    last = (np.sqrt(max(12 * level**2 - 3 * first**2, 0)) - first) / 2
    return np.linspace(first, last, count)


def _is_wide(record: Record) -> bool:
    is_elsewhere = record.lazy or record.place is not None
    large = is_elsewhere or record.n_samples * record.n_features > SMALL
    return large and record.n_features > record.n_samples


def _gram_is_safe(reduction: Reduction) -> bool:
    """Tell whether the kept singular values, and the energy cut off, are accurate."""
    values = reduction.singular_values
    weakest = values[-1]
    # Each input takes one direction out of the steps exactly.
    if len(values) < min(*reduction.before.shape, reduction.shape[0]):
        weakest = min(weakest, reduction.discarded)
    return bool(weakest * GRAM_CONDITION >= values[0])


def _svd_by_gram(
    before: Array, gram: Array, rank: Rank
) -> tuple[Array, Array, Array, float]:
    """Return the SVD of `before`, or a small rank of it and the rest's norm."""
    order = len(gram)
    total = gram.trace().real
    if isinstance(rank, int | np.integer) and 8 * rank <= order:
        squares, left = leading_eigenpairs(gram, int(rank))
        rest = np.sqrt(max(total - squares.sum(), TINY))
    else:
        squares, left = np.linalg.eigh(gram)
        rest = 0.0
    values = np.sqrt(np.maximum(squares[::-1], EPS**2 * total))[: before.shape[1]]
    left = left[:, ::-1][:, : len(values)].copy()
    return left, values, left.conj().T @ before / values[:, None], rest


def _reduce_by_gram(
    compression: Compression,
    rank: Rank,
    n_delays: int,
    shape: tuple[int, int],
    used: Array | None,
) -> Reduction | None:
    """Reduce the windows by their smaller Gram matrix; None if that is not finite."""
    trajectory = compression.state(n_delays)[0]
    width = trajectory.n_features
    scale = float(np.abs(trajectory.rows(slice(4 * n_delays))).max())
    if not 0 < scale < np.inf:
        return None
    is_tall = shape[0] > (n_delays + 1) * width
    with np.errstate(all="ignore"):
        if is_tall:
            gram = column_products(trajectory, n_delays + 1, scale, compression.runs)
        else:
            gram = row_products(trajectory.rows() / scale, n_delays)
    if not np.isfinite(gram).all():
        return None
    root = scale * gram_root(gram)
    rows: tuple[Array, Array, Array | None]
    if is_tall:
        factor = root.conj().T
        rows = factor[:, :-width], factor[:, width:], None
    else:
        steps = slice(None) if used is None else used[: len(root) - 1]
        rows = root[:-1][steps], root[1:][steps], root
    return _decomposed(compression, rank, n_delays, shape, *rows, by_gram=True)


def _successive_rows(
    trajectory: Record, n_delays: int, used: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return stand-ins for the windows of snapshots before and after a `used` step."""
    n_windows = trajectory.n_samples - n_delays + 1
    width = trajectory.n_features
    if _is_long(trajectory, n_delays):
        warn_if_qr_is_slow(n_windows, (n_delays + 1) * width)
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
