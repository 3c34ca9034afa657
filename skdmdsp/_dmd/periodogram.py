"""The periodogram, for every step that looks at the spectrum of some columns."""

import numpy as np
from scipy import fft

from .._input.storage.record import BLOCK_SIZE, row_spans
from .._linalg import TINY, Array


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
