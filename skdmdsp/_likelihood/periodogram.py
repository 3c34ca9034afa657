"""A periodogram, and its expectation for modes that noise keeps ringing.

Such a mode has the autocorrelation μ^τ. The record's length and gaps taper that by the
share of pairs of rows that are τ apart, so the expectation is exact for any record: the
debiased Whittle likelihood (Sykulski and others, 2019).
"""

import numpy as np
from scipy import fft

from .._choice.series import Series
from .._dmd.spectrum import time_courses
from .._linalg import Array, energies
from .background import Grid


class Periodogram:
    """That of the columns of a series, at about one frequency a bin."""

    def __init__(self, series: Series, grid: Grid, left: Array) -> None:
        """`left` is the share of each frequency of the grid that a fit has left."""
        self.grid, self.length = grid, grid.length // 2
        frequencies = grid.axis(self.length)
        shares = left[grid.index(frequencies)]
        self.used = shares > 0.5
        if series.real:
            self.used &= (frequencies > 0) & (frequencies < 0.5 * grid.density)
        self.frequencies, shares = frequencies[self.used], shares[self.used]
        seen = np.ones((len(series.steps), 1)) if series.seen is None else series.seen
        seen = seen[:, :: seen.shape[1] // 16 + 1]
        present = np.zeros((grid.places[-1] + 1, seen.shape[1]))
        np.add.at(present, grid.places, seen)
        pairs = fft.irfft(energies(fft.rfft(present, grid.length, axis=0)), grid.length)
        #: The share of pairs of rows at each lag of the grid, halved at zero.
        self.taper = np.r_[0.5, pairs[1 : len(present)] / pairs[0]]
        scaled = series.values / np.sqrt(series.counts)
        sums = [
            grid.transform(part, self.length)[self.used] for part in grid.split(scaled)
        ]
        #: The Fourier sums, whose squares have the spectrum as their mean.
        self.sums = np.hstack(sums) / np.sqrt(shares)[:, None]
        self.power = energies(self.sums)
        #: How much of an independent value each frequency is.
        independent = series.counts.mean() * grid.density / self.length
        self.weights = shares * min(independent, 1.0)

    def ringing(self, log: complex, slopes: bool = False) -> Array:
        """Return the expectation for a mode of unit variance, as a row.

        With `slopes`, two more rows hold its derivatives by Re and Im log μ.
        """
        grid = self.grid
        n_lags = int(
            min(len(self.taper), 40 * grid.density / max(-log.real, 1e-12) + 2)
        )
        lags = np.arange(n_lags) / grid.density
        powers = time_courses(np.exp([log / grid.density]), 0, n_lags, n_lags)
        terms = self.taper[:n_lags] * powers
        if slopes:
            terms = np.vstack([terms, lags * terms, 1j * lags * terms])
        if grid.real:
            sums = fft.rfft(terms.real, self.length)[:, : len(self.used)]
        else:
            bins = np.round(grid.axis(self.length) * self.length / grid.density)
            sums = fft.fft(terms, self.length)[:, bins.astype(int)]
        return 2 * sums.real[:, self.used]

    def covariance(self, weights: Array, n_runs: int = 1) -> Array:
        """Return the weighted sum of E[zᵀ z̄] over frequencies, for z one run's row."""
        sums = self.sums.reshape(len(weights), n_runs, -1)
        flat = sums.reshape(-1, sums.shape[2])
        return (flat.T * np.repeat(weights, n_runs)) @ flat.conj() / n_runs
