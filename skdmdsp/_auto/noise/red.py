"""Red noise, u(t + 1) = ρ u(t) + ε(t): its fit beside white noise, and its gaps.

If it has the correlations a and b with the nearest values that were seen, its expected
value between them is

    (a (1 − b²) x_before + b (1 − a²) x_after) / (1 − a² b²).

At uneven times, red plus white noise is whitened by two bidiagonal matrices. A *table*
has one row for each time.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from ..._input.storage.gaps import Observed
from ..._linalg import TINY, Array, norm

#: The prior of ρ is even on this grid.
_CORRELATIONS = 1 - np.geomspace(0.8, 1e-4, 20)
#: The prior of the red part's share of the one-step variance is even on this grid.
_SHARES = np.r_[np.geomspace(1e-3, 0.5, 9), 0.75, 0.95, 0.999]
#: A weight below this is lost in the rounding of any sum.
_NEGLIGIBLE = 1e-30
#: The correlations of red noise over one slot that are tried.
_SLOT_CORRELATIONS = 1 - np.geomspace(0.7, 1e-3, 6)
#: The variances of white noise that are tried, over that of the red noise's innovation.
_NUGGETS = np.geomspace(0.01, 10, 5)


class NoiseParts(NamedTuple):
    """The two variances and ρ of each column."""

    white: Array
    red: Array
    correlation: Array


def white_and_red(
    rows: Array, *, white_odds: float = 200.0, n_bands: int = 256
) -> NoiseParts:
    """Return the parts of each column of (n_samples, n_columns).

    They are posterior means under Whittle's likelihood of the cosine transform, less
    the mean. The likeliest ρ alone would often promise a return to the level that the
    record does not establish. With s the red share, each point of the prior has

        S(ω) = σ² (1 − s + s / |1 − ρ exp(i ω)|²),

    and σ² is fitted to each column.

    Other Parameters
    ----------------
    white_odds
        White noise alone has this many times the prior weight of one point of those
        grids.
    n_bands
        Such spectra are smooth in log frequency, so bins are pooled in this many bands.
    """
    edges = np.unique(np.geomspace(1, len(rows), n_bands).round().astype(int))
    counts = np.diff(edges)
    angles = np.pi * (edges[:-1] + edges[1:] - 1) / 2 / len(rows)
    power = np.abs(fft.dct(rows, norm="ortho", axis=0)) ** 2 + TINY
    power = np.add.reduceat(power, edges[:-1])

    # The first point of the prior is white noise.
    rho, share = (np.append(0, g)[:, None] for g in np.meshgrid(_CORRELATIONS, _SHARES))
    spectra = share / (1 + rho**2 - 2 * rho * np.cos(angles)) + 1 - share
    variances = (1 / spectra) @ power / counts.sum()
    misfits = (counts.sum() * np.log(variances) + np.log(spectra) @ counts[:, None]) / 2
    posterior = np.exp(misfits.min(axis=0) - misfits)
    posterior[0] *= white_odds
    weighted = variances * (posterior / posterior.sum(axis=0))

    white = (weighted * (1 - share)).sum(axis=0)
    innovations = (weighted * share).sum(axis=0)
    log_rates = (weighted * share * np.log1p(-rho)).sum(axis=0) / (innovations + TINY)
    correlation = 1 - np.exp(log_rates)
    return NoiseParts(white, innovations / (1 - correlation**2), correlation)


def red_spectrum(correlation: Array | float, omegas: Array) -> Array:
    """Return the spectrum of red noise of unit variance, at these radians a step."""
    return (1 - correlation**2) / np.abs(1 - correlation * np.exp(1j * omegas)) ** 2


def lag_one_correlation(rows: Array) -> float:
    """Return ρ of all columns together."""
    return float(np.vdot(rows[1:], rows[:-1]).real / (norm(rows) ** 2 + TINY))


def interpolated(observed: Observed, *, n_sweeps: int = 20) -> Array:
    """Return the rows, with what gaps hide interpolated from their neighbours.

    Between two rows, red noise has the expected value ρ / (1 + ρ²) times their sum.

    Other Parameters
    ----------------
    n_sweeps
        Gaps are interpolated in this many sweeps, each of which reaches one row
        further.
    """
    rows = observed.projections
    if observed.whole.all():
        return rows
    for _ in range(n_sweeps):
        power = (np.abs(rows) ** 2).sum(axis=0) + TINY
        rho = np.maximum((rows[1:] * rows[:-1].conj()).real.sum(axis=0) / power, 0)
        padded = np.pad(rows, ((1, 1), (0, 0)), "edge")
        expected = (padded[2:] + padded[:-2]) * rho / (1 + rho**2)
        rows = observed.projections + expected - observed.view(expected)
    return rows


class Kriging:
    """The weights at some `slots`, for noise with this `correlation` over one slot.

    The mask `seen` has the shape (n_runs or 1, n_columns or 1, n_slots).
    """

    def __init__(self, seen: Array, correlation: float, slots: Array) -> None:
        n_slots = seen.shape[-1]
        every = np.arange(n_slots)
        # The transform joins the ends of the grid, so the search for a value wraps too.
        before = np.maximum.accumulate(np.where(seen, every, -n_slots), axis=-1)
        last = before[..., -1:]
        before = before[..., slots]
        before = np.where(before < 0, last - n_slots, before)
        after = np.where(seen, every, 2 * n_slots)[..., ::-1]
        after = np.minimum.accumulate(after, axis=-1)[..., ::-1]
        first = after[..., :1]
        after = after[..., slots]
        after = np.where(after >= n_slots, first + n_slots, after)

        # Correlations are kept above the subnormal numbers, which are slow.
        rate = np.log(correlation + TINY)
        a = np.exp(np.maximum(rate * (slots - before), -100))
        b = np.exp(np.maximum(rate * (after - slots), -100))
        denominator = np.maximum(1 - (a * b) ** 2, TINY)
        of_before = np.where(seen[..., slots], 1.0, a * (1 - b**2) / denominator)
        of_after = b * (1 - a**2) / denominator

        # Most of a long gap is out of the reach of both neighbours.
        reached = (of_before + of_after > _NEGLIGIBLE).any(axis=(0, 1))
        self.slots = slots[reached]
        self.beyond = slots[~reached]
        self.neighbours = (
            before[..., reached] % n_slots,
            after[..., reached] % n_slots,
        )
        self.weights = (of_before[..., reached], of_after[..., reached])

    def fill(self, rows: Array) -> None:
        """Overwrite what rows of shape (n_runs, k, n_slots) lack at the slots."""
        rows[..., self.beyond] = 0
        if len(self.slots):
            before, after = (_taken(rows, slots) for slots in self.neighbours)
            rows[..., self.slots] = self.weights[0] * before + self.weights[1] * after


def _taken(rows: Array, slots: Array) -> Array:
    if slots.shape[:2] == (1, 1):
        return rows[..., slots[0, 0]]
    return np.take_along_axis(rows, slots, axis=-1)


@dataclass(frozen=True)
class RedNoise:
    """Red plus white noise y at some times: D y = L ε, for white ε.

    D and L are lower bidiagonal, and are stored as bands of shape (2, n_times).
    """

    differences: Array
    factor: Array

    def whitened(self, table: Array) -> Array:
        """Return ε."""
        return _solved(self.factor, _multiplied(self.differences, table))

    def coloured(self, table: Array) -> Array:
        """Return y."""
        return _solved(self.differences, _multiplied(self.factor, table))


def red_noise(times: Array, correlation: float, nugget: float) -> RedNoise:
    """Return red noise, in which y[i] − ρ^Δt y[i − 1] is a first-order average."""
    decays = correlation ** np.diff(times, prepend=-np.inf)
    variances = (1 - decays**2) / (1 - correlation**2) + nugget * (1 + decays**2)
    below = -np.append(decays[1:], 0)
    factor = linalg.cholesky_banded([variances, nugget * below], lower=True)
    return RedNoise(np.array([np.ones(len(times)), below]), factor)


def likeliest_red(times: Array, table: Array) -> tuple[float, float]:
    """Return the ρ and the nugget under which the table is most likely."""

    def misfit(parameters: tuple[float, float]) -> float:
        noise = red_noise(times, *parameters)
        size = norm(noise.whitened(table)) + TINY
        return float(np.log(size) + np.log(noise.factor[0]).mean())

    return min(product(_SLOT_CORRELATIONS, _NUGGETS), key=misfit)


def _multiplied(bands: Array, table: Array) -> Array:
    result = bands[0, :, None] * table
    result[1:] += bands[1, :-1, None] * table[:-1]
    return result


def _solved(bands: Array, table: Array) -> Array:
    solve = linalg.get_lapack_funcs("tbtrs", (bands, table))
    return solve(bands, table, uplo="L")[0]
