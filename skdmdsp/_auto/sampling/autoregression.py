"""Autoregressions x(t) = Σ aₖ x(t − k) + ε(t), whose coefficients a are the *lags*."""

import numpy as np
from scipy import fft

from ..._linalg import TINY, Array, norm

#: An autoregression has at most this share of the rows as lags.
_LAG_SHARE = 1 / 4
#: An order counts by exp(−AICc / this), which is flatter than Akaike's weights.
_TEMPERATURE = 6.0
#: The last lags are dropped while their coefficients are below this.
_NEGLIGIBLE = 1e-3
#: Burg's recursion sees about this many windows, which bounds its time.
_N_WINDOWS = 8192
#: It predicts no finer than this share of the variance, beyond which its roots would
#: crowd the unit circle.
_LEAST_ERROR = 1e-6
#: With fewer whole windows a lag, its coefficients are large and cancel by chance.
WINDOWS_A_LAG = 10


def autoregression(columns: Array, most: int) -> Array:
    """Return a of each column, as (n_lags, n_columns), with at most `most` lags."""
    length = fft.next_fast_len(len(columns) + most)
    power = np.abs(fft.fft(columns, length, axis=0)) ** 2
    moments = fft.ifft(power, axis=0)[: most + 1]
    return _averaged(moments.real if np.isrealobj(columns) else moments, len(columns))


def smoothed_periodograms(periodograms: Array, n_rows: int, most: int) -> Array:
    """Return the spectra of the autoregressions that have these periodograms.

    Both have the shape (n_bins, n_columns), and the same sum in each column.
    """
    lags = _averaged(fft.ifft(periodograms, axis=0)[: most + 1], n_rows)
    filters = np.vstack([np.ones(lags.shape[1]), -lags])
    shapes = 1 / np.abs(fft.fft(filters, len(periodograms), axis=0)) ** 2
    return shapes * (periodograms.sum(axis=0) / shapes.sum(axis=0))


def _averaged(moments: Array, n_rows: int) -> Array:
    """Average the recursion of Levinson and Durbin over its orders.

    So no one choice of the order has to be right. `moments` holds the autocovariances,
    in the shape (n_lags + 1, n_columns).
    """
    most = min(len(moments) - 1, int(_LAG_SHARE * n_rows))
    lags = np.zeros((most, moments.shape[1]), moments.dtype)
    variance = moments[0].real + TINY
    # The weights are kept relative to the best criterion so far, so none overflows.
    best = n_rows * np.log(variance)
    total = np.zeros_like(lags)
    total_weight = np.ones(len(variance))
    for order in range(most):
        predicted = (lags[:order] * moments[order:0:-1]).sum(axis=0)
        reflection = (moments[order + 1] - predicted) / variance
        lags[order] = reflection
        lags[:order] -= reflection * lags[:order][::-1].conj()
        variance = variance * np.maximum(1 - np.abs(reflection) ** 2, 1e-12)

        penalty = 2 * (order + 1) / max(n_rows - order - 3, 1)
        criterion = n_rows * (np.log(variance) + penalty)
        lowest = np.minimum(best, criterion)
        rescaling = np.exp((lowest - best) / _TEMPERATURE)
        weight = np.exp((lowest - criterion) / _TEMPERATURE)
        total = total * rescaling + lags * weight
        total_weight = total_weight * rescaling + weight
        best = lowest
    total /= total_weight
    needed = np.flatnonzero(np.abs(total).max(axis=1, initial=0) > _NEGLIGIBLE)
    return total[: needed.max(initial=-1) + 1]


def burg(values: Array, most: int) -> Array:
    """Return a of a series with gaps, by Burg's recursion and with the order of BIC.

    Unlike the moments, that resolves a spectrum which falls by many decades.
    """
    starts = np.arange(0, len(values) - most, len(values) // _N_WINDOWS + 1)
    windows = values[starts[:, None] + np.arange(most + 1)]
    windows = windows[~np.isnan(windows).any(axis=1)]
    n_windows = len(windows)
    lags = best_lags = values[:0]
    if n_windows < WINDOWS_A_LAG * most:
        return lags
    # These are the errors of predicting forward and backward, at the present order.
    forward = backward = windows.T
    floor = _LEAST_ERROR * norm(forward[-1]) ** 2 + TINY
    criterion = best = 0.0
    for _ in range(most):
        later = forward[1:]
        earlier = backward[:-1]
        energy = norm(later[-1]) ** 2 + norm(earlier[-1]) ** 2 + floor
        reflection = 2 * np.vdot(earlier[-1], later[-1]) / energy
        forward = later - reflection * earlier
        backward = earlier - reflection.conj() * later
        lags = np.append(lags - reflection * lags[::-1].conj(), reflection)
        criterion += n_windows * np.log1p(-(abs(reflection) ** 2)) + np.log(n_windows)
        if criterion < best:
            best = criterion
            best_lags = lags
    return best_lags
