"""Autoregressions x(t) = Σ aₖ x(t − k) + ε(t)."""

import numpy as np
from scipy import fft

from ..._linalg import TINY, Array, norm

#: An autoregression has at most this share of the rows as lags.
_LAG_SHARE = 1 / 4
#: An order counts by exp(−AICc / this), which is flatter than Akaike's weights.
_TEMPER = 6.0
#: Burg's recursion sees about so many windows. It predicts no finer than the second
#: share of the variance, beyond which its roots would crowd the unit circle.
_N_WINDOWS, _LEAST_ERROR = 8192, 1e-6
#: With fewer whole windows a lag, its coefficients are large and cancel by chance.
WINDOWS_A_LAG = 10


def autoregression(columns: Array, most: int) -> Array:
    """Return a of each column, as (n_lags, n_columns), with at most so many lags."""
    power = np.abs(fft.fft(columns, fft.next_fast_len(len(columns) + most), axis=0))
    moments = fft.ifft(power**2, axis=0)[: most + 1]
    return _averaged(moments.real if np.isrealobj(columns) else moments, len(columns))


def spectra(periodograms: Array, n_rows: int, most: int) -> Array:
    """Return the spectra of the autoregressions that have these periodograms."""
    lags = _averaged(fft.ifft(periodograms, axis=0)[: most + 1], n_rows)
    filters = np.vstack([np.ones(lags.shape[1]), -lags])
    shapes = 1 / np.abs(fft.fft(filters, len(periodograms), axis=0)) ** 2
    return shapes * (periodograms.sum(axis=0) / shapes.sum(axis=0))


def _averaged(moments: Array, n_rows: int) -> Array:
    """Average the recursion of Levinson and Durbin over its orders.

    So no one choice of the order has to be right.
    """
    most = min(len(moments) - 1, int(_LAG_SHARE * n_rows))
    lags, total = np.zeros((2, most, moments.shape[1]), moments.dtype)
    variance = moments[0].real + TINY
    best, weights = n_rows * np.log(variance), np.ones(len(variance))
    for order in range(most):
        predicted = (lags[:order] * moments[order:0:-1]).sum(axis=0)
        lags[order] = partial = (moments[order + 1] - predicted) / variance
        lags[:order] -= partial * lags[:order][::-1].conj()
        variance = variance * np.maximum(1 - np.abs(partial) ** 2, 1e-12)
        price = 2 * (order + 1) / max(n_rows - order - 3, 1)
        criterion = n_rows * (np.log(variance) + price)
        lowest = np.minimum(best, criterion)
        old, new = np.exp((lowest - np.array([best, criterion])) / _TEMPER)
        total, weights, best = total * old + lags * new, weights * old + new, lowest
    total /= weights
    felt = np.flatnonzero(np.abs(total).max(axis=1, initial=0) > 1e-3)
    return total[: felt.max(initial=-1) + 1]


def burg(values: Array, most: int) -> Array:
    """Return a of a series with gaps, by Burg's recursion and with the order of BIC.

    Unlike the moments, that resolves a spectrum which falls by many decades.
    """
    starts = np.arange(0, len(values) - most, len(values) // _N_WINDOWS + 1)
    windows = values[starts[:, None] + np.arange(most + 1)]
    forward = backward = windows[~np.isnan(windows).any(axis=1)].T
    n_windows, found, criteria = forward.shape[1], [values[:0]], [0.0]
    floor = _LEAST_ERROR * norm(forward[-1]) ** 2 + TINY
    for _ in range(most if n_windows >= WINDOWS_A_LAG * most else 0):
        forward, backward = forward[1:], backward[:-1]
        energy = norm(forward[-1]) ** 2 + norm(backward[-1]) ** 2 + floor
        partial = 2 * np.vdot(backward[-1], forward[-1]) / energy
        errors = forward - partial * backward
        forward, backward = errors, backward - partial.conj() * forward
        found.append(np.append(found[-1] - partial * found[-1][::-1].conj(), partial))
        gain = n_windows * np.log1p(-(abs(partial) ** 2))
        criteria.append(criteria[-1] + gain + np.log(n_windows))
    return found[np.argmin(criteria)]
