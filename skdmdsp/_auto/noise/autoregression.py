"""Autoregressions x(t) = Σ aₖ x(t − k) + ε(t), whose coefficients a are the *lags*."""

import numpy as np
from scipy import fft

from ..._linalg import EPS, TINY, Array

#: Burg's recursion sees about this many windows, which bounds its time.
_N_WINDOWS = 8192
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


def _averaged(
    moments: Array,
    n_rows: int,
    *,
    lag_share: float = 1 / 4,
    temperature: float = 6.0,
    cutoff: float = 1e-3,
) -> Array:
    """Average the recursion of Levinson and Durbin over its orders.

    So no one choice of the order has to be right. `moments` holds the autocovariances,
    in the shape (n_lags + 1, n_columns).

    Other Parameters
    ----------------
    lag_share
        An autoregression has at most this share of the rows as lags.
    temperature
        An order counts by exp(−AICc / this), which is flatter than Akaike's weights.
    cutoff
        The last lags are dropped while their coefficients are below this.
    """
    most = min(len(moments) - 1, int(lag_share * n_rows))
    reflections = _reflections(moments[: most + 1])
    kept_shares = np.maximum(1 - np.abs(reflections) ** 2, 1e-12)
    orders = np.arange(1, most + 1)[:, None]
    penalties = 2 * orders / np.maximum(n_rows - orders - 2, 1)
    criteria = n_rows * (np.log(kept_shares).cumsum(axis=0) + penalties)
    criteria = np.pad(criteria, ((1, 0), (0, 0)))  # That is the order zero.
    weights = np.exp((criteria.min(axis=0) - criteria) / temperature)
    weights /= weights.sum(axis=0)

    lags = np.zeros_like(reflections)
    total = np.zeros_like(reflections)
    for order in range(np.flatnonzero(weights.max(axis=1) > EPS)[-1]):
        _step_up(lags[: order + 1], reflections[order])
        total += weights[order + 1] * lags
    needed = np.flatnonzero(np.abs(total).max(axis=1, initial=0) > cutoff)
    return total[: needed.max(initial=-1) + 1]


def _reflections(moments: Array) -> Array:
    """Return the last lag of each order's autoregression, with one row an order."""
    lags = np.zeros_like(moments[1:])
    reflections = np.empty_like(lags)
    variance = moments[0].real + TINY
    for order in range(len(lags)):
        predicted = np.einsum("kc,kc->c", lags[:order], moments[order:0:-1])
        reflection = reflections[order] = (moments[order + 1] - predicted) / variance
        _step_up(lags[: order + 1], reflection)
        variance = variance * np.maximum(1 - np.abs(reflection) ** 2, 1e-12)
    return reflections


def _step_up(lags: Array, reflection: Array) -> None:
    """Raise the order by one in place, so that the last of these lags is new."""
    lags[:-1] -= reflection * lags[-2::-1].conj()
    lags[-1] = reflection


def burg(values: Array, most: int, *, least_error: float = 1e-6) -> Array:
    """Return a of a series with gaps, by Burg's recursion and with the order of BIC.

    Unlike the moments, that resolves a spectrum which falls by many decades.

    Other Parameters
    ----------------
    least_error
        It predicts no finer than this share of the variance, beyond which its roots
        would crowd the unit circle.
    """
    starts = np.arange(0, len(values) - most, len(values) // _N_WINDOWS + 1)
    n_gaps_before = np.append(0, np.cumsum(np.isnan(values)))
    starts = starts[n_gaps_before[starts + most + 1] == n_gaps_before[starts]]
    windows = values[starts[:, None] + np.arange(most + 1)]
    n_windows = len(windows)
    best_lags = values[:0]
    if n_windows < WINDOWS_A_LAG * most:
        return best_lags
    # The errors of predicting a window's last value from the ones before it, and from
    # the ones after, are mixes of its values. So their sums follow from its moments.
    moments = windows.conj().T @ windows
    floor = least_error * moments[-1, -1].real + TINY
    forward = np.eye(most + 1, dtype=values.dtype)[-1]
    backward = forward
    criterion = best = 0.0
    for order in range(1, most + 1):
        earlier = np.append(backward[1:], 0)
        errors = np.array([forward, earlier])
        sums = errors.conj() @ moments @ errors.T
        reflection = 2 * sums[1, 0] / (sums[0, 0].real + sums[1, 1].real + floor)
        backward = earlier - reflection.conj() * forward
        forward = forward - reflection * earlier
        criterion += n_windows * np.log1p(-(abs(reflection) ** 2)) + np.log(n_windows)
        if criterion < best:
            best = criterion
            best_lags = -forward[-2::-1][:order]
    return best_lags
