"""The periodogram and spectral POD, for every step that looks at a spectrum.

Spectral POD gives the eigenvalues of the cross-spectrum at each frequency.
Unlike the summed power, the first shows what is coherent in space (Towne, Schmidt and
Colonius, 2018). Rows have the shape (n_samples, n_columns), are evenly spaced, and are
NaN at gaps. Frequencies are in cycles a row.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .._input.storage.record import BLOCK_SIZE, row_spans
from .._linalg import TINY, Array

#: With fewer features than this, the summed power shows as much.
FEWEST_COHERENT = 12
#: A segment has at least this many rows, or it could not show a peak and its sides.
SHORTEST_SEGMENT = 24


def periodogram(columns: Array, length: int) -> Array:
    """Return Σ |Σₜ x(t) exp(−2πi k t / length)|² over the columns of (n_times, n).

    The bins k are in the order of `scipy.fft`: one side of real columns, or else both.
    """
    is_real = np.isrealobj(columns)
    transform = fft.rfft if is_real else fft.fft
    power = np.zeros(length // 2 + 1 if is_real else length)
    for first, last in row_spans(columns.shape[1], BLOCK_SIZE // 4 // length + 1):
        bins = transform(columns[:, first:last].T, length)
        power += (bins.real**2 + bins.imag**2).sum(axis=0)
    return power


def rising_periodogram(columns: Array, length: int) -> tuple[Array, Array]:
    """Return rising frequencies in cycles a row, and the `periodogram` there."""
    power = periodogram(columns, length)
    if np.isrealobj(columns):
        return fft.rfftfreq(length), power
    return fft.fftshift(fft.fftfreq(length)), fft.fftshift(power)


def prewhitened(errors: Array, steps: Array | None = None) -> Array:
    """Return e(t + 1) − ρ e(t) at the rows t in `steps`, for the best ρ with |ρ| ≤ 1.

    A level that drifts would outweigh all else, and would make neighbouring rows count
    as one. This takes it out, and leaves what oscillates. NaN stays where it reaches.
    """
    before, after = (
        (errors[:-1], errors[1:])
        if steps is None
        else (errors[steps], errors[steps + 1])
    )
    seen = np.where(np.isnan(before + after), 0, before)
    memory = np.vdot(seen, np.nan_to_num(after)) / max(np.vdot(seen, seen).real, TINY)
    return after - memory / max(abs(memory), 1.0) * before


def segment_bins(rows: Array, length: int) -> tuple[Array, Array]:
    """Return rising frequencies, and bins of shape (n_bins, n_columns, n_segments)."""
    seen = ~np.isnan(rows)
    means = np.sum(rows, axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)
    means = means.astype(rows.dtype)
    centred = np.where(seen, rows - means, 0).T.copy()
    segments = sliding_window_view(centred, length, axis=1)[:, :: length // 2]
    segments = segments * segment_taper(length).astype(centred.real.dtype)
    if np.isrealobj(rows):
        return fft.rfftfreq(length), fft.rfft(segments).transpose(2, 0, 1)
    bins = fft.fftshift(fft.fft(segments), axes=-1)
    return fft.fftshift(fft.fftfreq(length)), bins.transpose(2, 0, 1)


def segment_taper(length: int) -> Array:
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
