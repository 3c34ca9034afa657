"""A few columns that stand for a record of any size, with or without gaps.

Each column is a fixed mix of features, so it holds the same exponentials as the record.
"""

from dataclasses import dataclass

import numpy as np

from .._input.blocks import BlockRecord
from .._input.gaps import GappyRecord
from .._input.record import NonFiniteError, Record
from .._input.validation import computed
from .._linalg import Array, norm, svd
from .._runtime import threads_for
from .compression import (
    GRAM_CONDITION,
    check_finite,
    compress_by_gram,
    compress_by_qr,
)
from .rank import numerical_rank

#: A summary holds at most this many numbers, unless that leaves it too few columns.
_SIZE, _FEWEST_COLUMNS = 2**19, 3
#: Up to this many columns are all kept. Of more, the second number of mixes is.
_MOST_COLUMNS, _N_MIXES = 512, 32
#: A lazy record of up to so many rows is reduced by its Gram matrix, since the mixes
#: would have to be held in memory.
_LAZY_ROWS = 4096
#: The relative rounding of coordinates that come from a Gram matrix.
_GRAM_EPS = 1e-7


@dataclass(frozen=True)
class Summary:
    """The columns, the record that they came from, and perhaps a small twin of it."""

    #: Shape (n_samples, n_columns), weighted; NaN at gaps.
    values: Array
    #: The relative precision of `values`.
    eps: float
    record: Record
    #: A record in memory whose snapshots have the same inner products, if one is known.
    twin: Record | None = None


def summarise(record: Record) -> Summary:
    """Summarise a record; gaps cost further passes only if the first one meets some."""
    try:
        summary = summarise_whole(record)
    except NonFiniteError:
        summary = _summarise_gappy(GappyRecord.of(record))
    if not np.nan_to_num(summary.values).any():
        raise ValueError(
            "X is all zeros or NaN, so it has no modes. Check that the data was loaded."
        )
    return summary


def summarise_whole(record: Record) -> Summary:
    """Summarise a record that has no gaps."""
    n_rows, order = record.n_samples, min(record.n_samples, record.n_features)
    fits = order <= _MOST_COLUMNS and order <= max(_SIZE // n_rows, _FEWEST_COLUMNS)
    if record.n_features > n_rows and (fits or (record.lazy and n_rows <= _LAZY_ROWS)):
        values, eps = _wide_components(record)
    elif fits:
        rows = record.rows()
        check_finite(record, rows)
        values, eps = _components(rows, record.eps), record.eps
    else:
        return Summary(_mixes(record), record.eps, record)
    twin = BlockRecord(values)
    return Summary(values if fits else _mixes(twin), eps, record, twin)


def _wide_components(record: Record) -> tuple[Array, float]:
    compression = compress_by_gram(record)
    if compression is not None:
        values = _components(compression.trajectory.rows(), record.eps)
        middle = values[:, record.n_samples // 2 :][:, :1]
        if norm(middle) * GRAM_CONDITION >= norm(values[:, 0]):
            return values, max(record.eps, _GRAM_EPS)
    return _components(compress_by_qr(record).trajectory.rows(), record.eps), record.eps


def _components(rows: Array, eps: float) -> Array:
    """Return the principal components above rounding, largest first."""
    with threads_for(min(rows.shape)):
        left, values, _ = svd(rows)
    rank = max(numerical_rank(values, (1, min(rows.shape)), eps), 1)
    return left[:, :rank] * values[:rank]


def _mixes(record: Record) -> Array:
    """Return the record along random sums of its snapshots (Halko and others, 2011).

    A second round turns most of them towards the leading components. The others stay
    random, so that they hold some of everything.
    """
    n_mixes = int(np.clip(_SIZE // record.n_samples, _FEWEST_COLUMNS, _N_MIXES))
    weights = np.random.default_rng(0).standard_normal((n_mixes, record.n_samples))
    values = _along(record, weights)
    n_leading = min(3 * n_mixes // 4, values.shape[1])
    weights = weights.astype(values.dtype)
    weights[:n_leading] = np.linalg.qr(values[:, :n_leading])[0].conj().T
    return _components(_along(record, weights), record.eps)


def _along(record: Record, weights: Array) -> Array:
    """Return the record in an orthonormal frame of the fields `weights` @ X."""
    fields, missing = computed(*record.combine(weights))
    check_finite(record, fields)
    factor = BlockRecord(fields, scales=record.scales).column_factor()[0].T
    left, values, _ = svd(factor)
    kept = values >= 1e-13 * values[0]
    whitener = (left[:, kept] / np.maximum(values[kept], 1e-300)).conj().T
    return computed(record.project(whitener, fields, missing))[0]


def _summarise_gappy(record: GappyRecord) -> Summary:
    by_row, by_feature = record.counts
    n_rows = int(np.count_nonzero(by_row))
    if n_rows < 2:
        raise ValueError(
            f"X has values in {n_rows} sample(s) only, and is NaN elsewhere, but at "
            "least 2 snapshots are needed. Check that the data was loaded."
        )
    if np.isin(by_feature, (0, n_rows)).all():
        inner = summarise_whole(record.without_lost_rows())
        values = np.full(
            (record.n_samples, inner.values.shape[1]), np.nan, record.dtype
        )
        values[by_row > 0] = inner.values
        return Summary(values, inner.eps, record)
    # A mix of features would have the gaps of them all, so features stay unmixed.
    counts = by_feature if record.scales is None else by_feature * (record.scales > 0)
    good = np.flatnonzero(counts >= max(counts.max() / 8, 1))
    n_chosen = min(len(good), max(2 * _SIZE // record.n_samples, 2 * _FEWEST_COLUMNS))
    chosen = np.zeros(record.field_shape, bool)
    chosen.flat[good[np.linspace(0, len(good) - 1, n_chosen).astype(int)]] = True
    return Summary(record.columns(chosen), record.eps, record)
