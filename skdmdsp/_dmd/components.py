"""The leading principal components of a record of any size, as a few columns.

Each column is a fixed mix of the features, so it holds the same exponentials as they.
"""

from dataclasses import dataclass

import numpy as np

from .._input.storage.blocks import BlockRecord
from .._input.storage.device import factor_of_fields
from .._input.storage.laziness import computed
from .._input.storage.record import Record
from .._linalg import TINY, Array, norm, orthonormal_basis, svd
from .._runtime import threads_for
from .compression import GRAM_CONDITION, check_finite, compress_by_gram, compress_by_qr
from .rank import numerical_rank

#: The columns hold at most this many numbers, which bounds the time of a search.
MOST_VALUES = 2**19
#: However long the record, it may have this many columns.
FEWEST_COLUMNS = 3
#: Up to this many components are all kept, since their SVD is fast.
_MOST_COLUMNS = 512
#: Of more components, this many random mixes are kept.
_N_MIXES = 32
#: A lazy record of up to this many rows is reduced by its Gram matrix, since the mixes
#: would have to be held in memory.
_LAZY_ROWS = 4096
#: A look at a record takes at most this many components.
_N_LEADING = 12
#: The relative rounding of coordinates that come from a Gram matrix.
_GRAM_EPS = 1e-7


@dataclass(frozen=True)
class Components:
    """Columns that stand for a record without gaps."""

    #: Shape (n_samples, n_columns): all principal components, or mixes of them.
    leading: Array
    #: The relative precision of the columns.
    eps: float
    #: All components, if they were computed. They have the record's inner products.
    whole: Record | None


def principal_components(record: Record) -> Components:
    """Return the principal components of a record without gaps, or mixes of them."""
    n_rows = record.n_samples
    order = min(n_rows, record.n_features)
    few = order <= min(_MOST_COLUMNS, max(MOST_VALUES // n_rows, FEWEST_COLUMNS))
    if record.n_features > n_rows and (few or (record.lazy and n_rows <= _LAZY_ROWS)):
        values, eps = _wide_components(record)
    elif few:
        rows = record.rows()
        check_finite(record, rows)
        eps = record.eps
        values = _components(rows, eps)
    else:
        return Components(_mixes(record), record.eps, whole=None)
    whole = BlockRecord(values)
    return Components(values if few else _mixes(whole), eps, whole)


def leading_components(rows: Array) -> tuple[Array, bool]:
    """Return the few centred components above the bulk, and if they stand out of it.

    They are in units of the rows' peak. If none is above the bulk, a few are returned.
    """
    rows = rows / max(np.abs(rows).max(), TINY)
    centred = rows - rows.mean(axis=0)
    order = max(min(_N_LEADING, len(rows) // 4), 1)
    scores = centred
    bulk = 0.0
    if centred.shape[1] > 2 * order:
        frame = np.random.default_rng(0).standard_normal((len(rows), 2 * order))
        for _ in range(2):
            frame = np.linalg.qr(centred.conj().T @ frame)[0]
            scores = frame = centred @ frame
    left, values, _ = svd(scores)
    if len(values) > order:
        bulk = values[-1]
    n_leading = np.count_nonzero(values > max(2 * bulk, 0.05 * values[0]))
    n_kept = min(n_leading or order, order)
    return left[:, :n_kept] * values[:n_kept], bool(values[0] > 3 * values[-1])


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
    n_mixes = int(np.clip(MOST_VALUES // record.n_samples, FEWEST_COLUMNS, _N_MIXES))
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
    factor = factor_of_fields(fields, record.scales)
    whitener = orthonormal_basis(factor, cutoff=1e-13).whitener
    return computed(record.project(whitener, fields, missing))[0]
