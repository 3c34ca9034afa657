"""The inner products of delay windows, without forming the windows.

Column i of the windows is the record delayed by i rows. So the products of columns i
and j are those of columns i − 1 and j − 1, but for one row at either end:

    G[i, j] = G[i − 1, j − 1] − x[i − 1]* x[j − 1] + x[N + i − 1]* x[N + j − 1].

Only the first block row takes a pass over the record.
"""

import numpy as np
from scipy import fft

from .._input.storage.record import BLOCK_SIZE, Record, row_spans
from .._input.time.sampling import Sampling
from .._linalg import Array, row_gram

#: Transforms are faster than products from this many lags for each feature.
_LAGS_A_FEATURE = 32


def row_products(rows: Array, length: int) -> Array:
    """Return W W*, for W the rows of `length` snapshots side by side."""
    gram = row_gram(rows)
    order = len(rows) - length + 1
    blocks = (gram[lag : lag + order, lag : lag + order] for lag in range(length))
    return sum(blocks, start=next(blocks))


def column_products(
    record: Record, length: int, scale: float, runs: Sampling | None
) -> Array:
    """Return W* W / `scale`², for the windows that lie within a run."""
    width = record.n_features
    spans = (runs or Sampling(record.n_samples)).spans
    spans = [span for span in spans if span.stop - span.start >= length]
    first: Array = np.zeros((width, length, width), record.dtype)
    step = max(BLOCK_SIZE // 4 // width, 2 * length)
    heads, tails = [], []
    for span in spans:
        n_windows = span.stop - span.start - length + 1
        for start, stop in row_spans(n_windows, step):
            block = slice(span.start + start, span.start + stop + length - 1)
            rows = record.rows(block) / scale
            first += _correlations(rows, length)
            if not start:
                heads.append(rows[: length - 1].copy())
        tails.append(rows[stop - start :].copy())
    # Each run gains the products of its tail, and loses those of its head.
    ends = np.reshape(tails + heads, (2 * len(spans), -1))
    changes = (ends.conj().T * np.repeat([1, -1], len(spans))) @ ends
    changes = changes.reshape(length - 1, width, -1)
    gram: Array = np.empty((length, width, length * width), record.dtype)
    gram[0] = first.reshape(width, -1)
    for lag in range(1, length):
        gram[lag, :, :width] = gram[0, :, lag * width : (lag + 1) * width].conj().T
        gram[lag, :, width:] = gram[lag - 1, :, :-width] + changes[lag - 1]
    return gram.reshape(length * width, -1)


def _correlations(rows: Array, length: int) -> Array:
    """Return Σₜ x[t]* x[t + lag] over the windows, of shape (width, length, width)."""
    now = rows[: len(rows) - length + 1]
    if length < _LAGS_A_FEATURE * rows.shape[1]:
        adjoint = now.conj().T
        lagged = [adjoint @ rows[lag : lag + len(now)] for lag in range(length)]
        return np.stack(lagged, axis=1)
    size = fft.next_fast_len(len(rows))
    later, earlier = (fft.fft(part, size, axis=0) for part in (rows, now))
    sums = np.array(
        [fft.ifft(one.conj()[:, None] * later, axis=0)[:length] for one in earlier.T]
    )
    return sums if np.iscomplexobj(rows) else sums.real
