"""Checks by Welch's averaged periodogram: of the residual, and of the record's halves.

Rows have the shape (n_samples, n_columns), are evenly spaced, and are NaN at gaps.
Frequencies are in cycles a row.
"""

import numpy as np
from scipy import fft

from ..._dmd.periodogram import SHORTEST_SEGMENT, segment_bins
from ..._linalg import TINY, Array, norm
from ..propose.peaks import LONGEST_SEGMENT, coherent_peaks

#: The residual is cut into this many segments, and as many again that overlap them.
_N_SEGMENTS = 8
#: The halves are compared within this share of a mode's frequency.
_BAND = 0.25


def residual_peaks(
    residual: Array,
    explained: Array,
    *,
    least_ratio: float = 8.0,
    least_share: float = 0.01,
) -> Array:
    """Return where the first eigenvalue of the cross-spectrum peaks, highest first.

    Unlike the summed power, that eigenvalue shows what is coherent in space. Peaks
    are left out near the modes whose log μ is in `explained`, and near the ends of
    the spectrum, where a peak would have only one side.

    Other Parameters
    ----------------
    least_ratio
        A peak has this many times the power of its higher side. Noise does that in far
        less than one record in a thousand.
    least_share
        A peak matters if it holds this share of the residual's power.
    """
    length = min(len(residual) // _N_SEGMENTS, LONGEST_SEGMENT)
    # The last rows are the ones that a forecast goes on from.
    peaks = coherent_peaks(
        residual[-_N_SEGMENTS * length :], length, explained, least_ratio
    )
    return np.array([peak.frequency for peak in peaks if peak.share > least_share])


def halves_differ(
    rows: Array,
    frequency: float,
    *,
    may_fade: bool,
    moved_ratio: float = 10.0,
    gone_ratio: float = 20.0,
) -> bool:
    """Tell whether the halves of a record disagree on the peak near a frequency.

    If the model lets that mode grow or fade, only a peak that moves counts.

    Other Parameters
    ----------------
    moved_ratio
        A peak has moved if it falls by this factor in power, and another rises as much.
    gone_ratio
        A peak has come or gone if its power changes by this factor.
    """
    half = len(rows) // 2
    # A half is cut into short segments, but the band must span a few of their bins.
    length = min(
        max(min(half // 4, LONGEST_SEGMENT), round(2 / _BAND / abs(frequency))),
        half // 2,
    )
    if not 1 / _BAND <= abs(frequency) * length <= length / 2:
        return False
    # Of a very long record, only the ends are compared.
    n_rows = min(half, 4 * max(length, LONGEST_SEGMENT))
    powers = []
    for part in (rows[:n_rows], rows[-n_rows:]):
        if (
            np.isnan(part).all(axis=0).any()
            or np.isnan(part).all(axis=1).mean() > 1 / 2
        ):
            return False
        frequencies, bins = segment_bins(part, length)
        band = np.abs(frequencies - frequency) <= _BAND * abs(frequency)
        power = (np.abs(bins[band]) ** 2).sum(axis=(1, 2))
        powers.append(power / np.mean(~np.isnan(part)) ** 2 + TINY)
    first, second = powers
    fall = (first / second)[first.argmax()]
    rise = (second / first)[second.argmax()]
    if min(fall, rise) > moved_ratio:
        return bool(
            min(first.max(), second.max()) > moved_ratio / 2 * np.median(powers)
        )
    loudest = fall if first.max() > second.max() else rise
    return bool(not may_fade and loudest > gone_ratio)


def in_band(series: Array, frequency: float) -> Array:
    """Return the complex part of a series that lies in the band around a frequency."""
    length = fft.next_fast_len(2 * len(series))
    inside = np.abs(fft.fftfreq(length) - frequency) <= _BAND * abs(frequency)
    return fft.ifft(fft.fft(series, length) * inside)[: len(series)]


def kicks_differ(course: Array, *, least_ratio: float = 10.0) -> bool:
    """Tell whether a tone is far more restless in the weaker half of a record.

    Noise kicks a resonance alike throughout, and a ring-down is restless while it is
    strong. A mode that grows and saturates is steady once it is strong.

    Other Parameters
    ----------------
    least_ratio
        The kicks of a steady resonance differ between the halves by a factor of up to
        3.
    """
    if len(course) < 2 * SHORTEST_SEGMENT:
        return False
    kicks = []
    for half in sorted(np.array_split(course, 2), key=norm):
        # Over a single row, the noise of the readings would hide the kicks.
        lag = len(half) // _N_SEGMENTS
        before = half[:-lag]
        after = half[lag:]
        factor = np.vdot(before, after) / (np.vdot(before, before) + TINY)
        kicks.append(np.mean(np.abs(after - factor * before) ** 2))
    return bool(kicks[0] > least_ratio * kicks[1])
