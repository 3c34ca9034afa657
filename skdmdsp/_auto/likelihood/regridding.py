"""Move coloured noise from uneven times to the slots of the grid.

Merely rounding the times would spread a driven mode over all bins, and make red noise
rougher in some slots than in others. Exponentials, which know the true times, would
then win by taking that away. So the peaks of the spectrum are kriged to the slots, and
the red noise that they leave is whitened at its times and coloured again at the slots.

A *table* has one row for each row of the record. Times are in slots.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._linalg import TINY, Array
from ..noise.red import likeliest_red, red_noise
from .series import Series

#: The covariance of the peaks reaches further the more slots are empty. These are two
#: shares of empty slots, between which the reach is interpolated.
_EMPTY_SHARES = (0.05, 0.3)
#: The reach at those shares, in slots. Time and memory grow with it.
_REACHES = (24, 96)
#: The reach is at most this share of the grid, or too few pairs would estimate it.
_LONGEST_REACH = 1 / 16
#: The reach spans at most this many rows, which bounds the band of the covariance.
_MOST_ROWS = 256
#: The kriging weights hold at most this many numbers.
_MOST_NUMBERS = 2**24
#: The covariance is tabulated at this many points a slot.
_POINTS_A_SLOT = 16
#: The red noise is chosen on at most this many rows, as the choice is coarse.
_N_ROWS = 2048


class Regridding:
    """The linear map that does so for noise like this `residual`."""

    def __init__(self, series: Series, residual: Array, *, red: bool) -> None:
        self.series = series
        self.rows = np.nonzero(series.present[:, 0])
        runs, slots = self.rows
        # Runs are set far apart, by a whole number of grids.
        apart = 2 * series.n_slots * runs
        times = series.times[:, 0][self.rows] * series.slots_per_step + apart
        table = series.by_slot(residual)[self.rows]
        self.peaks = _krige_peaks(times, table, runs, series.n_slots)
        #: The red noise at the true times and at the slots, if there is any.
        self.red = None
        if red:
            rest = self.peaks.rest(table) if self.peaks else table
            noise = likeliest_red(times[:_N_ROWS], rest[:_N_ROWS])
            self.red = red_noise(times, *noise), red_noise(slots + apart, *noise)

    def __call__(self, slots: Array) -> tuple[Array, Array | None]:
        """Return rows of slots without their peaks, and those peaks in every slot."""
        columns = self.series.by_slot(slots)
        table = columns[self.rows]
        peaks = None
        if self.peaks:
            table = self.peaks.rest(table)
            kriged = (self.peaks.to_slots @ table).reshape(columns.shape)
            peaks = kriged.swapaxes(1, 2).reshape(slots.shape)
        if self.red:
            at_times, at_slots = self.red
            table = at_slots.coloured(at_times.whitened(table))
        columns[self.rows] = table
        return columns.swapaxes(1, 2).reshape(slots.shape), peaks


@dataclass(frozen=True)
class _Kriging:
    """Kriging with the covariance C of the peaks: y = C α + α."""

    #: The banded Cholesky factor of C + I.
    factor: Array
    #: C between all slots and the rows.
    to_slots: sparse.csc_array

    def rest(self, table: Array) -> Array:
        """Return α, which is what the peaks leave."""
        return linalg.cho_solve_banded((self.factor, True), table, check_finite=False)


def _krige_peaks(
    times: Array, table: Array, runs: Array, n_slots: int
) -> _Kriging | None:
    """Return the kriging for the peaks of the spectrum, if it has any."""
    reach = _reach(times, n_slots)
    if reach < 2:
        return None
    intervals = _intervals_ahead(times, reach)
    lags = np.linspace(-reach, reach, 2 * reach * _POINTS_A_SLOT + 1)
    covariance = _covariance_of_peaks(_lag_sums(intervals, table, reach), lags, reach)
    if covariance is None:
        return None
    if np.isrealobj(table):
        covariance = covariance.real
    band = np.interp(intervals, lags, covariance, left=0, right=0)
    band[0] += 1

    slots = np.rint(times).astype(int)[:, None] + np.arange(-reach, reach + 1)
    values = np.interp(slots - times[:, None], lags, covariance, left=0, right=0)
    places = slots % n_slots + n_slots * runs[:, None]
    column_starts = np.arange(len(times) + 1) * slots.shape[1]
    to_slots = sparse.csc_array(
        (values.ravel(), places.ravel(), column_starts),
        shape=(n_slots * (runs[-1] + 1), len(times)),
    )
    return _Kriging(linalg.cholesky_banded(band, lower=True), to_slots)


def _covariance_of_peaks(
    lag_sums: Array,
    lags: Array,
    reach: int,
    *,
    least_ratio: float = 3.0,
    noise_share: float = 0.3,
    least_floor: float = 1e-3,
) -> Array | None:
    """Return C at the `lags`, in units of the noise, or None if there is no peak.

    The spectrum is Blackman and Tukey's. Its floor at each frequency is its least value
    from there down to zero, and the peaks are what exceeds that.

    Other Parameters
    ----------------
    least_ratio
        A peak has more than this many times the least power at any lower frequency.
    noise_share
        The floor that uneven times show is mostly the leak of the peaks. The noise is
        taken for this share of it.
    least_floor
        The floor is at least this share of the mean power, which keeps the kriging
        stable.
    """
    angles = np.linspace(-np.pi, np.pi, 4 * reach + 1)
    waves = np.exp(1j * np.outer(lags, angles)) * _bohman(lags / reach)[:, None]
    power = (lag_sums @ waves.conj()).real
    power = np.maximum(power, least_floor * power.mean()) + TINY
    negative = np.minimum.accumulate(power[2 * reach :: -1])
    positive = np.minimum.accumulate(power[2 * reach :])
    floor = np.r_[negative[:0:-1], positive]
    if not np.any(power > np.maximum(least_ratio * floor, power.mean())):
        return None
    return waves @ (power - floor) / (noise_share * floor.min() * len(angles))


def _reach(times: Array, n_slots: int) -> int:
    """Return over how many slots the covariance of the peaks is to reach."""
    intervals = np.diff(times)
    short = intervals[intervals < _REACHES[0]]
    empty_share = 1 - len(short) / (short.sum() + TINY)
    reach = np.interp(empty_share, _EMPTY_SHARES, _REACHES)
    reach = np.min(times[_MOST_ROWS:] - times[:-_MOST_ROWS], initial=reach)
    return int(min(reach, _LONGEST_REACH * n_slots, _MOST_NUMBERS / 2 / len(times)))


def _intervals_ahead(times: Array, reach: int) -> Array:
    """Return t[i + k] − t[i] in row k, as far as any is within reach."""
    width = (np.searchsorted(times, times + reach) - np.arange(len(times))).max()
    later = np.append(times, np.full(width, times[-1] + reach))
    return np.array([later[k : k + len(times)] - times for k in range(width)])


def _lag_sums(intervals: Array, table: Array, reach: int) -> Array:
    """Return the sums of y(t + τ) ȳ(t) over all columns, on the fine grid of τ."""
    sums = np.zeros(reach * _POINTS_A_SLOT + 1, table.dtype)
    for k, lags in enumerate(intervals):
        n_pairs = len(table) - k
        products = np.einsum("tc,tc->t", table[k:], table[:n_pairs].conj())
        if k == 0:
            products /= 2  # The mirror image below counts a row with itself again.
        places = np.rint(np.minimum(lags[:n_pairs], reach) * _POINTS_A_SLOT)
        np.add.at(sums, places.astype(int), products)
    return np.r_[sums[:0:-1].conj(), 2 * sums[0].real, sums[1:]]


def _bohman(places: Array) -> Array:
    """Return a taper from −1 to 1 whose spectrum is positive and falls fast."""
    angles = np.pi * np.abs(places)
    return ((np.pi - angles) * np.cos(angles) + np.sin(angles)) / np.pi
