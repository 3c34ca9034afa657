"""Where in a residual a driven mode might be.

A band is given as the log μ of a mode that would fill it: its centre is Im log μ, and
its half-width is −Re log μ.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._linalg import TINY, Array
from ..likelihood.fit import Fit
from ..noise.density import widest_peak
from .candidates import MOST_AT_ONCE, PROMISING, Candidate

#: Oscillations within this many bins of each other may be parts of one peak.
_CLUSTERED = 3


def excesses(fit: Fit) -> list[Candidate]:
    """Return the bands where the periodogram most exceeds the density, best first."""
    data = fit.periodogram
    sums = np.append(0, np.cumsum(data.sums / fit.psd))
    counts = np.append(0, np.cumsum(data.counts))
    found = []
    width = 3
    while width < len(sums) / 3:
        found += _excesses_of_width(fit, sums, counts, width)
        width = 2 * width - 1
    chosen: list[Candidate] = []
    for band in sorted(found, key=lambda band: -band.score):
        if not any(_overlap(band.log, other.log) for other in chosen):
            chosen.append(band)
    return chosen[:MOST_AT_ONCE]


def clusters(fit: Fit) -> list[Candidate]:
    """Return the bands around oscillations that lie as close as those of one peak."""
    omegas = np.sort([term.log.imag for term in fit.terms if term.log.imag])
    close = _CLUSTERED * 2 * np.pi / fit.series.duration
    found = []
    for group in np.split(omegas, np.flatnonzero(np.diff(omegas) > close) + 1):
        if len(group) > 1:
            log = complex(-(np.ptp(group) + close) / 2, (group[0] + group[-1]) / 2)
            # The score only tells whether the cluster has changed since it was tried.
            found.append(Candidate(log, score=len(group)))
    return found


def peak_over(fit: Fit, log: complex) -> Array:
    """Return log h, log g and θ of a peak that covers the excess in a band."""
    series = fit.series
    first, last = series.bin_of(log.imag + log.real * np.array([1, -1]))
    band = slice(first, last + 1)
    ratios = fit.power[band] / fit.psd[band] + TINY
    angles = series.angles[band]
    centre = np.average(angles, weights=ratios**2)
    width = np.average(np.abs(angles - centre), weights=ratios) + np.pi / series.n_slots
    top = np.average(ratios, weights=1 / (1 + ((angles - centre) / width) ** 4))
    others = fit.density.heights(replace(fit.pooled, angles=centre[None])).sum()
    # The mean around the top of a peak is lower than the top itself.
    height = max(1.3 * top - 1, 1) * (1 + others)
    return np.array([np.log(height), np.log(width), centre])


def _excesses_of_width(
    fit: Fit, sums: Array, counts: Array, width: int
) -> list[Candidate]:
    """Return the bands of so many bins, from the running sums of n I / S and of n.

    Raising S in a band by the mean r of I / S there gains n (r − 1 − log r).
    """
    series = fit.series
    stride = width // 4 + 1
    half_width = width * series.resolution / 2
    n_values = (counts[width:] - counts[:-width])[::stride] + TINY
    means = np.maximum((sums[width:] - sums[:-width])[::stride] / n_values, 1)
    centres = series.angles[width // 2 :: stride][: len(means)]
    scores = n_values * (means - 1 - np.log(means))
    scores[half_width >= widest_peak(centres, series.real)] = 0
    ratios = scores / fit.rules.threshold
    logs = (1j * centres - half_width) * series.slots_per_step
    ratios[np.abs(logs.imag) > fit.rules.top] = 0
    tops = (scores == ndimage.maximum_filter1d(scores, 9)) & (ratios > PROMISING / 2)
    return list(map(Candidate, logs[tops].tolist(), scores[tops], ratios[tops]))


def _overlap(first: complex, second: complex) -> bool:
    return abs((first - second).imag) <= -(first + second).real
