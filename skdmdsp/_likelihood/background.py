"""The spectrum that a fit leaves, against which each of its modes is judged.

A mode explains some energy. Noise alone would give it the level of the residual's
spectrum near its frequency, so the ratio of the two has an F distribution. Its degrees
of freedom count the columns that vary independently there (Satterthwaite, 1946).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from .._choice.projection import Projection
from .._choice.series import Series
from .._input.record import BLOCK_SIZE, row_spans
from .._linalg import TINY, Array, energies
from .noise import SMOOTH

#: Running sums of a periodogram, and of the shares of it that a fit has left.
Sums = tuple[Array, Array]

#: No more columns count as independent. Beyond that the test would be sharper than a
#: real spectrum is smooth.
MOST_COLUMNS = 64.0
#: The narrowest window has this many bins on each side for one column, and no fewer
#: than the second number for many.
_HALF_WINDOW, _LEAST_HALF_WINDOW = 12.0, 3.0
#: A rise towards zero frequency is sought within so many octaves of the first bin.
_N_OCTAVES = 6
#: It is believed from so many standard errors on, and sooner if the noise is red.
_RISE, _RED_RISE = 2.5, 0.5
#: Uneven times are moved to a grid with this many points in the shortest period.
_POINTS_PER_PERIOD = 10


class Grid:
    """The frequencies at which a series is examined: two to a bin of its record."""

    def __init__(self, series: Series, band: tuple[float, float]) -> None:
        self.series, self.real = series, series.real
        top = max(abs(band[0]), abs(band[1]))
        self.density = 1.0 if series.on_grid else _POINTS_PER_PERIOD * top
        self.places = np.round(series.steps * self.density).astype(int)
        self.length = 2 * fft.next_fast_len(int(self.places[-1]) + 1, self.real)
        self.top = top
        #: In cycles a step, rising; from zero for real data.
        self.frequencies = self.axis(self.length)
        #: Frequencies to a bin. Gaps and uneven times leave no more bins than values.
        n_bins = series.counts.mean() / (2 if self.real else 1)
        crowded = (len(self.frequencies) - 1) / n_bins
        self.bin = max(self.length / (series.span * self.density), crowded)

    def axis(self, length: int) -> Array:
        """Return the frequencies of a transform of this length."""
        last = min(int(np.ceil(self.top / self.density * length)), length // 2)
        first = 0 if self.real else -min(last, (length - 1) // 2)
        return np.arange(first, last + 1) * (self.density / length)

    def index(self, frequency: Array | float) -> Array:
        """Return the nearest position of each frequency."""
        frequency = np.abs(frequency) if self.real else frequency
        place = (frequency - self.frequencies[0]) * (self.length / self.density)
        return np.clip(np.round(place).astype(int), 0, len(self.frequencies) - 1)

    def transform(self, columns: Array, length: int | None = None) -> Array:
        """Return the Fourier sums of the first rows, at `axis(length)`."""
        length = length or self.length
        if not self.series.unbroken:
            spread = np.zeros(
                (self.places[len(columns) - 1] + 1, columns.shape[1]), columns.dtype
            )
            np.add.at(spread, self.places[: len(columns)], columns)
            columns = spread
        axis = np.round(self.axis(length) * (length / self.density)).astype(int)
        if np.isrealobj(columns) and self.real:
            return fft.rfft(columns, length, axis=0)[: len(axis)]
        return fft.fft(columns, length, axis=0)[axis]

    @property
    def n_at_once(self) -> int:
        """Return how many columns to transform at a time."""
        return max(BLOCK_SIZE // 4 // self.length, 1)

    def split(self, columns: Array) -> list[Array]:
        """Cut columns into blocks to transform."""
        return [columns[:, a:b] for a, b in row_spans(columns.shape[1], self.n_at_once)]

    def power(self, blocks: Iterable[Array], length: int | None = None) -> Array:
        """Return the squared Fourier sums, added over all columns."""
        parts = (energies(self.transform(block, length)) for block in blocks)
        return sum(parts, start=next(parts))


@dataclass(frozen=True)
class Level:
    """The residual's spectrum near one frequency."""

    value: float
    #: The columns that vary independently, and the real degrees of freedom of `value`.
    n_columns: float
    freedom: float

    def without(self, energy: float) -> "Level":
        """Return the level that is left once a mode takes this much of its window."""
        bins = self.freedom / (2 * self.n_columns)
        rest = max(self.value * bins - energy, 0.02 * self.value * bins)
        return replace(self, value=rest / max(bins - 1, 0.5))


class Background:
    """The periodogram of a fit's whitened residual, and its local averages."""

    def __init__(self, fit: Projection, grid: Grid, memory: float) -> None:
        """`memory` is the ρ of the noise, which gaps may have kept in it."""
        series, self.grid = fit.series, grid
        self.residual = fit.residual()
        self.power = np.zeros(len(grid.frequencies))
        self.stride, samples = max(round(grid.bin), 1), []
        roots = np.sqrt(series.counts)[None]
        for block, root in zip(
            grid.split(self.residual), grid.split(roots), strict=True
        ):
            sums = grid.transform(block / root)  # Its square has the variance as mean.
            self.power += energies(sums)
            samples.append(sums[:: self.stride].astype(np.complex64))
        #: The Fourier sums at independent frequencies.
        self.samples = np.hstack(samples)
        taken = grid.power(fit.frame_columns(grid.n_at_once)) / len(series.steps)
        #: The share of each frequency that the modes have not taken out.
        self.left = np.maximum(1 - taken, 0.0, dtype=float)
        # A fitted eigenvalue takes as much again out of one column.
        taken = 1 - self.left
        taken *= len(series.steps) / series.counts.mean() * (1 + 1 / len(series.counts))
        self.shares = np.maximum(1 - taken, 0.05 * self.left) + 1e-9
        self.shape = _unremoved_shape(series, grid.frequencies, memory)
        self._sums = _running(self.power / self.shape), _running(self.shares)
        #: A fitted power law's centre in log bins, and the information of its slope.
        self._rise: tuple[float, float] | None = None
        # A smooth residual rises because of trends, and would hide them from the test.
        evidence = _RED_RISE if memory > 0 else _RISE
        if memory < SMOOTH and (rise := self._slow_rise(evidence)) is not None:
            self.shape = self.shape * rise
            self._sums = _running(self.power / self.shape), self._sums[1]

    def _slow_rise(self, evidence: float) -> Array | None:
        """Return a power law, if the spectrum rises towards zero frequency as 1/f does.

        A window there lies to one side, and its mean would make slow noise look large.
        """
        grid = self.grid
        n_octaves = int(
            min(np.log2(max(len(self.power) / grid.bin / 3, 1)), _N_OCTAVES)
        )
        if n_octaves < 4 or not grid.series.on_grid:
            return None
        middles = np.r_[2.0, 1.5 * 2.0 ** np.arange(2, n_octaves)]
        halves, zero = np.r_[2.0, middles[1:] / 3], grid.index(0.0)
        levels, bins = self.mean(
            zero + np.round(middles * grid.bin).astype(int), halves
        )
        counts = bins * self.independent_columns(int(zero), 2.0**n_octaves)
        places = np.log(middles) - np.average(np.log(middles), weights=counts)
        logs = (
            np.log(levels) + np.log(counts) - special.digamma(np.maximum(counts, 0.1))
        )
        slope = counts * places @ logs / (counts @ places**2)
        if slope * np.sqrt(counts @ places**2) > -evidence:
            return None
        self._rise = np.log(middles[0]) - places[0], counts @ places**2
        distances = np.abs(np.arange(len(self.power)) - zero) / grid.bin
        return (np.clip(distances, 0.7, 2.0**n_octaves) / 2.0**n_octaves) ** max(
            slope, -4
        )

    def along(self, mode: Array, counts: Array) -> Sums:
        """Return the running sums of the residual's spectrum along a fitted mode."""
        series = self.residual @ mode.conj()[:, None]
        series /= np.sqrt(max(np.abs(mode) ** 2 @ counts, TINY))
        # Along the mode, its eigenvalue has taken out as much again as its shape.
        shares = np.maximum(2 * self.left - 1, 0.05 * self.left) + 1e-9
        return _running(energies(self.grid.transform(series)) / self.shape), _running(
            shares
        )

    def mean(
        self, centre: Array, half: Array | float, sums: Sums | None = None
    ) -> tuple[Array, Array]:
        """Return the level around grid positions, and the bins that it rests on."""
        sums = sums or self._sums
        reach = np.ceil(half * self.grid.bin).astype(int)
        start = np.maximum(centre - reach, 0)
        stop = np.minimum(centre + reach + 1, len(self.power))
        power, shares = (running[stop] - running[start] for running in sums)
        # Running sums lose what is small beside the largest peak.
        power = np.maximum(power, 1e-15 * sums[0][-1] + TINY)
        return self.shape[centre] * power / shares, shares / self.grid.bin

    def level(self, log: complex) -> Level:
        """Return the spectrum around an eigenvalue, from the widest flat window."""
        grid = self.grid
        centre = grid.index(log.imag / (2 * np.pi))
        width = self.width(log)
        n_columns = self.independent_columns(int(centre), max(_HALF_WINDOW, width))
        half = max(_HALF_WINDOW / n_columns, _LEAST_HALF_WINDOW, width)
        halves = self.doublings(half)
        levels, bins = self.mean(centre, halves)
        last = widest_flat(levels, n_columns * bins)
        freedom = 2 * n_columns * bins[last]
        if self._rise is not None:  # Below its middle a power law is extrapolated.
            middle, information = self._rise
            place = max(abs(log) / (2 * np.pi) * grid.length / grid.bin, 0.7)
            doubt = max(middle - np.log(place), 0) ** 2 / information
            freedom = 2 / (2 / freedom + doubt)
        return Level(levels[last], n_columns, freedom)

    def width(self, log: complex) -> float:
        """Return the bins on each side of its frequency that a mode draws on."""
        grid = self.grid
        return abs(log.real) / np.pi * grid.length / grid.density / grid.bin

    def doublings(self, half: float) -> Array:
        """Return half-widths in bins, from this one up to the whole spectrum."""
        n_windows = int(np.log2(max(len(self.power) / self.grid.bin / half, 1))) + 2
        return half * 2.0 ** np.arange(n_windows)

    def independent_columns(self, centre: int, half: float) -> float:
        """Return (tr S)² / tr S² of the spectral matrix, from pairs of frequencies."""
        if self.samples.shape[1] == 1:
            return 1.0
        middle, reach = round(centre / self.stride), int(half)
        near = self.samples[max(middle - reach, 0) : middle + reach + 1]
        near = near[:: len(near) // 64 + 1]
        products = np.abs(
            (near / max(np.abs(near).max(), 1e-30)) @ near.conj().T
        ).astype(float)
        own = products.diagonal()
        apart = (products**2).sum() - (own**2).sum()
        ratio = (own.sum() ** 2 - (own**2).sum()) / max(apart, TINY)
        return float(np.clip(ratio, 1, min(MOST_COLUMNS, self.samples.shape[1])))


def widest_flat(levels: Array, counts: Array) -> int:
    """Return the last of widening windows that agrees with all before it.

    Each level is the mean of `counts` exponential variables (Lepski, 1990).
    """
    logs, slack = np.log(levels), 2 / np.sqrt(counts)
    low, high = np.maximum.accumulate(logs - slack), np.minimum.accumulate(logs + slack)
    return int(np.cumprod((low <= logs) & (logs <= high)).sum()) - 1


def surprise(energy: float, size: int, level: Level, real: bool) -> float:
    """Return −log of the chance that noise gives `size` modes this much energy."""
    freedom = level.n_columns * size * (1 if real else 2)
    ratio = energy / size / level.value
    chance = special.fdtrc(freedom, level.freedom, max(ratio, 0.0))
    # Beyond the range of floats only the order matters.
    return float(-np.log(chance) if chance > 1e-300 else 700 + np.log(ratio))


def _running(values: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(values)])


def _unremoved_shape(series: Series, frequencies: Array, memory: float) -> Array:
    """Return the spectrum of noise with this memory, as seen through the gaps."""
    if series.seen is None or series.memory or not memory or not series.on_grid:
        return np.broadcast_to(1.0, len(frequencies))
    paired = (series.seen[1:] & series.seen[:-1]).sum() / series.seen.sum()
    response = 1 - 2 * memory * np.cos(2 * np.pi * frequencies) + memory**2
    return 1 - paired + paired * (1 - memory**2) / response
