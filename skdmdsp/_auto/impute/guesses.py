"""Two guesses of a gap that need no model: by EOFs, and by the values near it.

For the empirical orthogonal functions (Beckers and Rixen, 2003), the rows are replaced
by their expected signal, under a covariance of low rank plus white noise, and that is
put into the gaps, in turn. Rows are flat, and NaN at gaps.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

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


def local_means(
    fields: Array,
    spans: list[slice],
    *,
    kernel_widths: tuple[tuple[float, float], ...] = (
        (0.7, 0.0),
        (2.5, 0.0),
        (0.0, 0.8),
        (0.0, 2.5),
    ),
    least_share: float = 0.02,
) -> tuple[list[Array], Array]:
    """Return weighted means of the seen values around each cell, within its run.

    Also return how much is seen around each, from 0 to 1.

    Other Parameters
    ----------------
    kernel_widths
        The widths of the kernels, in rows and in cells. Each pair gives one guess.
    least_share
        Where the kernel meets less than this share of values, its guess fades to zero.
    """
    seen = ~np.isnan(fields)
    values = np.where(seen, fields, 0)
    guesses = []
    support = np.zeros(fields.shape)
    for rows, cells in kernel_widths:
        widths = [rows] + [cells] * (fields.ndim - 1)
        sums, weights = (
            np.concatenate(
                [
                    ndimage.gaussian_filter(one[span], widths, mode="constant")
                    for span in spans
                ]
            )
            for one in (values, seen * 1.0)
        )
        guesses.append(sums / (weights + least_share))
        support += weights / len(kernel_widths)
    return guesses, support
