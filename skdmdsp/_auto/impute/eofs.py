"""Fill gaps from the leading empirical orthogonal functions (Beckers and Rixen, 2003).

The rows are replaced by their expected signal, under a covariance of low rank plus
white noise, and that is put into the gaps, in turn. Rows are flat, and NaN at gaps.
"""

from collections.abc import Iterator

import numpy as np

from ..._linalg import TINY, Array

#: The ranks that are tried, in this order.
RANKS = (1, 2, 4, 7, 11, 17, 26, 40, 60)


def eof_fits(
    rows: Array,
    first_guess: Array,
    *,
    n_turns: int = 8,
    relaxation: float = 1.6,
    n_spare: int = 3,
) -> Iterator[Array]:
    """Yield the expected rows at each of the `RANKS` that they have room for.

    Other Parameters
    ----------------
    n_turns
        The turns at each rank.
    relaxation
        The gaps move this many times as far as a turn asks, which halves the turns.
    n_spare
        The subspace has this many further directions, which show the level of the
        noise.
    """
    gaps = np.isnan(rows)
    filled = np.where(gaps, first_guess, rows)
    rng = np.random.default_rng(0)
    left = np.zeros((len(rows), 0), rows.dtype)
    for rank in RANKS:
        if rank >= min(rows.shape):
            return
        width = min(rank + n_spare, *rows.shape)
        left = np.hstack(
            [left, rng.standard_normal((len(rows), width - left.shape[1]))]
        )
        for _ in range(n_turns):
            means = filled.mean(axis=0)
            signal, left = _signal(filled - means, left, rank)
            signal += means
            filled += (relaxation * (signal - filled)) * gaps
        yield signal


def _signal(rows: Array, left: Array, rank: int) -> tuple[Array, Array]:
    """Return the Wiener estimate and the subspace, after one subspace iteration."""
    left = np.linalg.qr(rows @ (rows.conj().T @ left))[0]
    right = left.conj().T @ rows
    squares, axes = np.linalg.eigh(right @ right.conj().T)
    squares = squares[::-1].clip(TINY)
    axes = axes[:, ::-1]
    gains = 1 - squares[rank] / squares[:rank]
    left = left @ axes
    return (left[:, :rank] * gains) @ (axes[:, :rank].conj().T @ right), left
