"""The inner products of delay windows, in time that hardly grows with their length.

Column i of the windows is the record delayed by i rows. So the products of columns i
and j are those of columns i − 1 and j − 1, but for one row at either end:

    G[i, j] = G[i − 1, j − 1] − x[i − 1]* x[j − 1] + x[N + i − 1]* x[N + j − 1].

Only the first block row takes a pass over the record, and that is a correlation.
"""

import numpy as np
from scipy import fft

from .._input.record import BLOCK_SIZE, Record, row_spans
from .._linalg import Array


def window_gram(record: Record, length: int, scale: float) -> Array:
    """Return W* W / `scale`², for W the rows of `length` snapshots side by side."""
    n_windows = record.n_samples - length + 1
    width = record.n_features
    first = np.zeros((width, length, width), complex)
    for start, stop in row_spans(n_windows, max(BLOCK_SIZE // 4 // width, 2 * length)):
        rows = record.rows(slice(start, stop + length - 1)) / scale
        size = fft.next_fast_len(len(rows))
        later, now = (
            fft.fft(part, size, axis=0) for part in (rows, rows[: stop - start])
        )
        for products, column in zip(first, now.T, strict=True):
            products += fft.ifft(column.conj()[:, None] * later, axis=0)[:length]
    head = record.rows(slice(length - 1)) / scale
    tail = record.rows(slice(n_windows, None)) / scale
    gram: Array = np.empty((length, width, length * width), record.dtype)
    gram[0] = (first if record.dtype.kind == "c" else first.real).reshape(width, -1)
    for lag in range(1, length):
        gram[lag, :, :width] = gram[0, :, lag * width : (lag + 1) * width].conj().T
        gram[lag, :, width:] = gram[lag - 1, :, :-width]
        gram[lag, :, width:] += np.outer(tail[lag - 1].conj(), tail)
        gram[lag, :, width:] -= np.outer(head[lag - 1].conj(), head)
    return gram.reshape(length * width, -1)
