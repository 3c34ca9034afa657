"""Move coloured noise from uneven times to the slots of the grid.

Merely rounding the times would spread a driven mode over all bins, and make red noise
rougher in some slots than in others. Exponentials, which know the true times, would
then win by taking that away. Tables have one row for each row of the record, and times
are in slots.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, sparse

from ..._linalg import TINY, Array, norm
from .series import Series

#: The covariance of peaks reaches further the more slots are empty: so many slots, at
#: these empty shares. Time and memory grow with that.
_EMPTY, _REACHES = (0.05, 0.3), (24, 96)
#: It spans at most this share of the slots and so many rows, in so many numbers.
_SHARE, _MOST_ROWS, _MOST_NUMBERS = 1 / 16, 256, 2**24
#: It is tabulated at so many points a slot.
_FINE = 16
#: A peak exceeds the mean power, and this many times the least at any lower frequency.
_PEAK = 3.0
#: The floor that uneven times show is mostly the leak of the peaks. The noise is taken
#: for this share of it, but for no less than the second share of the mean power.
_NOISE, _LEAST_NOISE = 0.3, 1e-3
#: The ρ of red noise over one slot, and white noise over its innovation, that are tried
#: on at most so many rows.
_MEMORIES, _NUGGETS = 1 - np.geomspace(0.7, 1e-3, 6), np.geomspace(0.01, 10, 5)
_N_ROWS = 2048


class Regridding:
    """The linear map that does so for noise like this `residual`."""

    def __init__(self, series: Series, residual: Array, red: bool) -> None:
        self.series, self.rows = series, np.nonzero(series.present[:, 0])
        # Runs are set far apart, by a whole number of grids.
        runs, n_slots = self.rows[0], series.n_slots
        apart = 2 * n_slots * runs
        times = series.times[:, 0][self.rows] * series.density + apart
        table = series.by_slot(residual)[self.rows]
        self.peaks = _peaks(times, table, runs, n_slots)
        self.warp = None
        if red:
            rest = self.peaks.rest(table) if self.peaks else table
            noise = _likeliest_red(times[:_N_ROWS], rest[:_N_ROWS])
            self.warp = _red(times, *noise), _red(self.rows[1] + apart, *noise)

    def __call__(self, slots: Array) -> tuple[Array, Array | None]:
        """Return rows of slots without their peaks, and those peaks in every slot."""
        columns, peaks = self.series.by_slot(slots), None
        table = columns[self.rows]
        if self.peaks:
            table = self.peaks.rest(table)
            spread = (self.peaks.spread @ table).reshape(columns.shape)
            peaks = spread.swapaxes(1, 2).reshape(slots.shape)
        if self.warp:
            table = self.warp[1].coloured(self.warp[0].whitened(table))
        columns[self.rows] = table
        return columns.swapaxes(1, 2).reshape(slots.shape), peaks


@dataclass(frozen=True)
class _Peaks:
    """Kriging with the covariance C of the peaks: y = C α + α."""

    #: The banded Cholesky factor of C + I, and C between all slots and the rows.
    factor: Array
    spread: sparse.csc_array

    def rest(self, table: Array) -> Array:
        """Return α."""
        return linalg.cho_solve_banded((self.factor, True), table, check_finite=False)


def _peaks(times: Array, table: Array, runs: Array, n_slots: int) -> _Peaks | None:
    """Return the kriging for the peaks of the spectrum, if it has any."""
    if (reach := _reach(times, n_slots)) < 2:
        return None
    ahead = _lapses_ahead(times, reach)
    lapses = np.linspace(-reach, reach, 2 * reach * _FINE + 1)
    angles = np.linspace(-np.pi, np.pi, 4 * reach + 1)
    waves = np.exp(1j * np.outer(lapses, angles)) * _bohman(lapses / reach)[:, None]
    spectrum = (_lag_sums(ahead, table, reach) @ waves.conj()).real
    spectrum = np.maximum(spectrum, _LEAST_NOISE * spectrum.mean()) + TINY
    below, above = spectrum[2 * reach :: -1], spectrum[2 * reach :]
    floor = np.r_[np.minimum.accumulate(below)[:0:-1], np.minimum.accumulate(above)]
    if not np.any(spectrum > np.maximum(_PEAK * floor, spectrum.mean())):
        return None
    covariance = waves @ (spectrum - floor) / (_NOISE * floor.min() * len(angles))
    covariance = covariance.real if np.isrealobj(table) else covariance
    band = np.interp(ahead, lapses, covariance, 0, 0)
    band[0] += 1
    slots = np.rint(times).astype(int)[:, None] + np.arange(-reach, reach + 1)
    values = np.interp(slots - times[:, None], lapses, covariance, 0, 0)
    places = slots % n_slots + n_slots * runs[:, None]
    entries = values.ravel(), places.ravel(), np.arange(len(times) + 1) * slots.shape[1]
    spread = sparse.csc_array(entries, (n_slots * (runs[-1] + 1), len(times)))
    return _Peaks(linalg.cholesky_banded(band, lower=True), spread)


def _reach(times: Array, n_slots: int) -> int:
    """Return over how many slots the covariance of the peaks is to reach."""
    lapses = np.diff(times)
    near = lapses[lapses < _REACHES[0]]
    reach = np.interp(1 - len(near) / (near.sum() + TINY), _EMPTY, _REACHES)
    reach = np.min(times[_MOST_ROWS:] - times[:-_MOST_ROWS], initial=reach)
    return int(min(reach, _SHARE * n_slots, _MOST_NUMBERS / 2 / len(times)))


def _lapses_ahead(times: Array, reach: int) -> Array:
    """Return t[i + k] − t[i] in row k, as far as any is within reach."""
    width = (np.searchsorted(times, times + reach) - np.arange(len(times))).max()
    later = np.append(times, np.full(width, times[-1] + reach))
    return np.array([later[k : k + len(times)] - times for k in range(width)])


def _lag_sums(ahead: Array, table: Array, reach: int) -> Array:
    """Return the sums of y(t + τ) ȳ(t) over all columns, on the fine grid of τ."""
    sums = np.zeros(reach * _FINE + 1, table.dtype)
    for k, lapses in enumerate(ahead):
        n_pairs = len(table) - k
        products = np.einsum("tc,tc->t", table[k:], table[:n_pairs].conj())
        places = np.rint(np.minimum(lapses[:n_pairs], reach) * _FINE).astype(int)
        np.add.at(sums, places, products / (1 + (k == 0)))
    return np.r_[sums[:0:-1].conj(), 2 * sums[0].real, sums[1:]]


def _bohman(places: Array) -> Array:
    """Return a taper from −1 to 1 whose spectrum is positive and falls fast."""
    turns = np.pi * np.abs(places)
    return ((np.pi - turns) * np.cos(turns) + np.sin(turns)) / np.pi


@dataclass(frozen=True)
class _Red:
    """Red plus white noise at some times: D y = L ε, for white ε and two bands each."""

    differences: Array
    factor: Array

    def whitened(self, table: Array) -> Array:
        """Return ε."""
        return _solved(self.factor, _multiplied(self.differences, table))

    def coloured(self, table: Array) -> Array:
        """Return y."""
        return _solved(self.differences, _multiplied(self.factor, table))


def _red(times: Array, memory: float, nugget: float) -> _Red:
    """Return that noise: y[i] − ρ^Δt y[i − 1] is a moving average of order one."""
    decays = memory ** np.diff(times, prepend=-np.inf)
    variances = (1 - decays**2) / (1 - memory**2) + nugget * (1 + decays**2)
    below = -np.append(decays[1:], 0)
    factor = linalg.cholesky_banded([variances, nugget * below], lower=True)
    return _Red(np.array([np.ones(len(times)), below]), factor)


def _likeliest_red(times: Array, table: Array) -> tuple[float, float]:
    """Return the ρ and the nugget under which the table is most likely."""

    def misfit(parameters: tuple[float, float]) -> float:
        noise = _red(times, *parameters)
        size = norm(noise.whitened(table)) + TINY
        return float(np.log(size) + np.log(noise.factor[0]).mean())

    return min(product(_MEMORIES, _NUGGETS), key=misfit)


def _multiplied(bands: Array, table: Array) -> Array:
    result = bands[0, :, None] * table
    result[1:] += bands[1, :-1, None] * table[:-1]
    return result


def _solved(bands: Array, table: Array) -> Array:
    solve = linalg.get_lapack_funcs("tbtrs", (bands, table))
    return solve(bands, table, uplo="L")[0]
