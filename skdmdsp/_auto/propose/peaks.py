"""Peaks of the first eigenvalue of the cross-spectrum, which are coherent in space.

Rows have the shape (n_samples, n_columns), are evenly spaced, and are NaN at gaps.
Frequencies are in cycles a row.
"""

from typing import NamedTuple

import numpy as np

from ..._dmd.periodogram import (
    SHORTEST_SEGMENT,
    cross_spectra,
    first_eigenvalues,
    segment_bins,
)
from ..._linalg import Array, svd

#: The sides of a peak are the bins at these distances from it, beyond the taper's lobe.
_SIDES = np.arange(2, 9)
#: A mode explains the residual within this many of its half-widths.
_N_WIDTHS = 3
#: A segment has at most this many rows, which bounds the time of the check.
LONGEST_SEGMENT = 4096


class CoherentPeak(NamedTuple):
    """A peak of the first eigenvalue of the cross-spectrum."""

    frequency: float
    #: That eigenvalue, as a share of all the power.
    share: float
    #: Its eigenvector.
    shape: Array


def coherent_peaks(
    residual: Array, length: int, explained: Array, factor: float
) -> list[CoherentPeak]:
    """Return the peaks that exceed their sides by a factor, in segments of a length."""
    if length < SHORTEST_SEGMENT:
        return []
    frequencies, bins = segment_bins(residual, length)
    matrices = cross_spectra(bins)
    modes = np.append(explained / (2 * np.pi), [0, 0.5j, -0.5j])
    reaches = _SIDES[0] / length + _N_WIDTHS * np.abs(modes.real)
    is_free = np.all(np.abs(frequencies[:, None] - modes.imag) >= reaches, axis=1)
    first = first_eigenvalues(matrices)
    tops = _local_maxima(first, factor)
    tops = tops[is_free[tops]]
    total = np.einsum("fii->", matrices).real
    return [
        CoherentPeak(frequencies[top], first[top] / total, svd(bins[top])[0][:, 0])
        for top in tops[np.argsort(-first[tops])]
    ]


def _local_maxima(power: Array, factor: float) -> Array:
    """Return the bins that exceed the median of both their sides by this factor."""
    reach = _SIDES[-1]
    padded = np.pad(power, reach, "reflect")
    places = np.arange(len(power)) + reach
    is_top = (power >= padded[places - 1]) & (power > padded[places + 1])
    sides = padded[places[is_top, None, None] + np.array([-_SIDES, _SIDES])]
    higher_side = np.sort(sides)[..., len(_SIDES) // 2].max(axis=1)
    return np.flatnonzero(is_top)[power[is_top] > factor * higher_side]
