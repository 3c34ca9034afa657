"""Spectral POD: the eigenvalues of the cross-spectrum at each frequency.

Unlike the summed power, the first shows what is coherent in space (Towne, Schmidt and
Colonius, 2018). Rows have the shape (n_samples, n_columns), are evenly spaced, and are
NaN at gaps. Frequencies are in cycles a row.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .._linalg import Array

#: With fewer features than this, the summed power shows as much.
FEWEST_FEATURES = 12
#: A segment has at least this many rows, or it could not show a peak and its sides.
SHORTEST_SEGMENT = 24


def segment_bins(rows: Array, length: int) -> tuple[Array, Array]:
    """Return rising frequencies, and bins of shape (n_bins, n_columns, n_segments)."""
    seen = ~np.isnan(rows)
    means = np.sum(rows, axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)
    means = means.astype(rows.dtype)
    centred = np.where(seen, rows - means, 0).T.copy()
    segments = sliding_window_view(centred, length, axis=1)[:, :: length // 2]
    segments = segments * taper(length).astype(centred.real.dtype)
    if np.isrealobj(rows):
        return fft.rfftfreq(length), fft.rfft(segments).transpose(2, 0, 1)
    bins = fft.fftshift(fft.fft(segments), axes=-1)
    return fft.fftshift(fft.fftfreq(length)), bins.transpose(2, 0, 1)


def taper(length: int) -> Array:
    """Return Hann's window without its zeros."""
    return np.hanning(length + 2)[1:-1]


def cross_spectra(bins: Array) -> Array:
    """Return the smaller Gram matrix of each bin, which has the same eigenvalues."""
    if bins.shape[1] > bins.shape[2]:
        bins = bins.swapaxes(1, 2)
    bins = np.ascontiguousarray(bins)
    return bins @ bins.conj().swapaxes(1, 2)


def first_eigenvalues(matrices: Array) -> Array:
    """Return the largest eigenvalue of each cross-spectrum."""
    return np.linalg.eigvalsh(matrices)[:, -1]
