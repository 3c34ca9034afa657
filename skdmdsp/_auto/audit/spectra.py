"""Checks by Welch's averaged periodogram: of the residual, and of the record's halves.

Rows have the shape (n_samples, n_columns), are evenly spaced, and are NaN at gaps.
Frequencies are in cycles a row.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..._linalg import TINY, Array

#: The residual is cut into this many segments, and as many again that overlap them.
_N_SEGMENTS = 8
#: A segment has at least this many rows, or it could not show a peak and its sides.
_SHORTEST_SEGMENT = 24
#: It has at most this many, which bounds the time of the check.
_LONGEST_SEGMENT = 4096
#: The sides of a peak are the bins at these distances from it, beyond the taper's lobe.
_SIDES = np.arange(2, 9)
#: A peak has this many times the power of its higher side. Noise does that in far less
#: than one record in a thousand.
_PEAK = 8.0
#: A mode explains the residual within this many of its half-widths.
_N_WIDTHS = 3
#: A peak matters if it holds this share of the residual's power.
_LEAST_SHARE = 0.01
#: The halves are compared within this share of a mode's frequency.
_BAND = 0.25
#: A peak has moved if it falls by this factor in power, and another rises as much.
_MOVED = 10.0
#: A peak has come or gone if its power changes by this factor.
_GONE = 20.0


def residual_peaks(residual: Array, explained: Array) -> Array:
    """Return where the first eigenvalue of the cross-spectrum peaks, highest first.

    Unlike the summed power, that eigenvalue shows what is coherent in space. Peaks
    are left out near the modes whose log μ is in `explained`, and near the ends of
    the spectrum, where a peak would have only one side.
    """
    length = min(len(residual) // _N_SEGMENTS, _LONGEST_SEGMENT)
    if length < _SHORTEST_SEGMENT:
        return np.empty(0)
    # The last rows are the ones that a forecast goes on from.
    frequencies, bins = _segment_bins(residual[-_N_SEGMENTS * length :], length)
    if bins.shape[1] > bins.shape[2]:
        bins = bins.swapaxes(1, 2)
    cross_spectra = bins @ bins.conj().swapaxes(1, 2)
    # The Frobenius norm bounds the first eigenvalue, and is far cheaper.
    bounds = np.linalg.norm(cross_spectra, axis=(1, 2))
    modes = np.append(explained / (2 * np.pi), [0, 0.5j, -0.5j])
    reaches = _SIDES[0] / length + _N_WIDTHS * np.abs(modes.real)
    is_free = np.all(np.abs(frequencies[:, None] - modes.imag) >= reaches, axis=1)
    if not is_free[_local_maxima(bounds, _PEAK / 3)].any():
        return np.empty(0)
    first = np.linalg.eigvalsh(cross_spectra)[:, -1]
    tops = _local_maxima(first, _PEAK)
    total = np.einsum("fii->", cross_spectra).real
    tops = tops[(first[tops] > _LEAST_SHARE * total) & is_free[tops]]
    return frequencies[tops[np.argsort(-first[tops])]]


def halves_differ(rows: Array, frequency: float, *, may_fade: bool) -> bool:
    """Tell whether the halves of a record disagree on the peak near a frequency.

    If the model lets that mode grow or fade, only a peak that moves counts.
    """
    half = len(rows) // 2
    # A half is cut into short segments, but the band must span a few of their bins.
    length = min(
        max(min(half // 4, _LONGEST_SEGMENT), round(2 / _BAND / abs(frequency))),
        half // 2,
    )
    if not 1 / _BAND <= abs(frequency) * length <= length / 2:
        return False
    # Of a very long record, only the ends are compared.
    n_rows = min(half, 4 * max(length, _LONGEST_SEGMENT))
    powers = []
    for part in (rows[:n_rows], rows[-n_rows:]):
        if (
            np.isnan(part).all(axis=0).any()
            or np.isnan(part).all(axis=1).mean() > 1 / 2
        ):
            return False
        frequencies, bins = _segment_bins(part, length)
        band = np.abs(frequencies - frequency) <= _BAND * abs(frequency)
        power = (np.abs(bins[band]) ** 2).sum(axis=(1, 2))
        powers.append(power / np.mean(~np.isnan(part)) ** 2 + TINY)
    first, second = powers
    fall = (first / second)[first.argmax()]
    rise = (second / first)[second.argmax()]
    if min(fall, rise) > _MOVED:
        return bool(min(first.max(), second.max()) > _MOVED / 2 * np.median(powers))
    loudest = fall if first.max() > second.max() else rise
    return bool(not may_fade and loudest > _GONE)


def _segment_bins(rows: Array, length: int) -> tuple[Array, Array]:
    """Return rising frequencies, and bins of shape (n_bins, n_columns, n_segments)."""
    seen = ~np.isnan(rows)
    means = np.sum(rows, axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, rows - means, 0).T
    segments = sliding_window_view(centred, length, axis=1)[:, :: length // 2]
    segments = segments * np.hanning(length + 2)[1:-1]
    if np.isrealobj(rows):
        return fft.rfftfreq(length), fft.rfft(segments).transpose(2, 0, 1)
    bins = fft.fftshift(fft.fft(segments), axes=-1)
    return fft.fftshift(fft.fftfreq(length)), bins.transpose(2, 0, 1)


def _local_maxima(power: Array, factor: float) -> Array:
    """Return the bins that exceed the median of both their sides by this factor."""
    reach = _SIDES[-1]
    padded = np.pad(power, reach, "reflect")
    places = np.arange(len(power)) + reach
    is_top = (power >= padded[places - 1]) & (power > padded[places + 1])
    sides = padded[places[is_top, None, None] + np.array([-_SIDES, _SIDES])]
    higher_side = np.sort(sides)[..., len(_SIDES) // 2].max(axis=1)
    return np.flatnonzero(is_top)[power[is_top] > factor * higher_side]
