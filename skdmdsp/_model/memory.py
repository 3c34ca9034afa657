"""The memory of the noise, for each component on its own.

A slow and a white part go into the Kalman filter. What the filter's innovations ν still
share with their past is an autoregression, ν(t) = Σ aₖ ν(t − k) + ε(t).
"""

import numpy as np
from scipy import fft

from .._input.gaps import Observed
from .._linalg import TINY, Array

#: Candidates for the ρ of the slow noise, and for its share of the one-step variance.
_MEMORIES = 1 - np.geomspace(0.8, 1e-4, 20)
_SHARES = np.r_[np.geomspace(1e-3, 0.5, 9), 0.75, 0.95, 0.999]
#: The weight of "no slow part", among those candidates.
_WHITE_ODDS = 200.0
#: Their spectra are smooth in the logarithm of frequency, so bins are pooled in bands.
_N_BANDS = 256


def filled(observed: Observed) -> Array:
    """Return the rows, with what gaps hide interpolated from their neighbours."""
    rows = known = observed.projections
    for _ in range(20 * (not observed.whole.all())):
        power = (np.abs(rows) ** 2).sum(axis=0) + TINY
        lagged = np.maximum((rows[1:] * rows[:-1].conj()).real.sum(axis=0) / power, 0)
        padded = np.pad(rows, ((1, 1), (0, 0)), "edge")
        guess = (padded[2:] + padded[:-2]) * lagged / (1 + lagged**2)
        rows = known + guess - observed.view(guess)
    return rows


def slow_and_white(rows: Array, n_taken: int) -> tuple[Array, Array, Array]:
    """Return ρ and the variances of the slow and the white part of each column.

    They are posterior means under Whittle's likelihood of the cosine transform, less
    its first `n_taken` terms, which the level has taken. The likeliest ρ alone would
    often promise a return to the level that the record does not establish.
    """
    power = np.abs(fft.dct(rows, norm="ortho", axis=0)) ** 2 + TINY
    edges = np.unique(np.geomspace(n_taken, len(rows), _N_BANDS).round().astype(int))
    power, counts = np.add.reduceat(power, edges[:-1]), np.diff(edges)
    angles = np.pi * (edges[:-1] + edges[1:] - 1) / 2 / len(rows)
    memories, shares = (grid.reshape(-1, 1) for grid in np.meshgrid(_MEMORIES, _SHARES))
    memories, shares = np.r_[[[0]], memories], np.r_[[[0]], shares]
    spectra = shares / (1 + memories**2 - 2 * memories * np.cos(angles)) + 1 - shares
    sizes = (1 / spectra) @ power / counts.sum()
    misfits = (counts.sum() * np.log(sizes) + np.log(spectra) @ counts[:, None]) / 2
    weights = np.exp(misfits.min(axis=0) - misfits) * np.where(
        shares > 0, 1, _WHITE_ODDS
    )
    weights /= weights.sum(axis=0)
    slow = weights * sizes * shares
    memory = 1 - np.exp(
        (slow * np.log1p(-memories)).sum(axis=0) / (slow.sum(axis=0) + TINY)
    )
    return (
        memory,
        slow.sum(axis=0) / (1 - memory**2),
        (weights * sizes * (1 - shares)).sum(axis=0),
    )


def expected_innovations(lags: Array, histories: Array, n_steps: int) -> Array:
    """Continue histories (n, n_lags, n_columns), latest row last, by so many rows."""
    paths = np.concatenate(
        [
            histories,
            np.zeros((len(histories), n_steps, lags.shape[1]), histories.dtype),
        ],
        axis=1,
    )
    for step in range(n_steps):
        paths[:, len(lags) + step] = np.einsum(
            "nkc,kc->nc", paths[:, step : step + len(lags)], lags[::-1]
        )
    return paths[:, len(lags) :]


def histories(innovations: Array, n_lags: int) -> Array:
    """Return a view of the so many rows that end at each row, zero before the first."""
    padded = np.pad(innovations, ((n_lags, 0), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, n_lags, axis=0)[
        1:
    ].swapaxes(1, 2)
