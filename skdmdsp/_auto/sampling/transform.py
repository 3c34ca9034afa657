"""The map from the slots of a series to its Fourier bins.

Data and model go through the same linear map: the noise is moved to the grid, empty
slots are interpolated, and the result is transformed. So gaps and uneven times bias no
mode, whatever the map does.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal, sparse

from ..._linalg import TINY, Array
from .regridding import Regridding
from .series import Series

#: This share of the diagonal keeps a long gap solvable if the autoregression has roots
#: near the unit circle.
_RIDGE = 1e-10


class Neighbour(NamedTuple):
    """The nearest seen slot on one side of each slot, and its kriging weight."""

    slots: Array
    weights: Array


class Transform:
    """The map from slots to bins, for noise whose `correlation` over one slot is ρ.

    If the noise is an autoregression with these `lags`, that continues it across gaps
    and padding. Otherwise the kinks there would outweigh a smooth record's noise, and a
    driven mode would leak into all bins.
    """

    def __init__(
        self,
        series: Series,
        correlation: float = 0.0,
        lags: Array | None = None,
        regridding: Regridding | None = None,
    ) -> None:
        self.series = series
        self.regridding = regridding
        self.padding_start = (
            int(np.flatnonzero(series.present.any(axis=(0, 1)))[-1]) + 1
        )
        self.gap_filler = None
        if lags is not None and series.gaps.any():
            self.gap_filler = _GapFiller(series, lags)
        self.bridge = None
        if lags is not None and len(series.times) == 1:
            self.bridge = _bridge(lags, series.n_slots - self.padding_start)

        # These slots are interpolated from their neighbours, if only as a first guess.
        self.empty = np.flatnonzero(~series.present.all(axis=(0, 1)))
        if self.bridge is not None and self.gap_filler is None:
            self.empty = self.empty[:0]
        self.neighbours = []
        if len(self.empty):
            self.neighbours = [
                Neighbour(side.slots[..., self.empty], side.weights[..., self.empty])
                for side in neighbours(series.present, correlation)
            ]

    def __call__(self, slots: Array) -> Array:
        """Turn (n_runs, k, n_slots), which is overwritten, into (n_runs, k, n_bins)."""
        if self.series.real:
            return fft.rfft(self.filled(slots), norm="ortho")
        return fft.fftshift(fft.fft(self.filled(slots), norm="ortho"), axes=-1)

    def filled(self, slots: Array) -> Array:
        """Return these rows with a value in every slot; they are overwritten."""
        peaks = None
        if self.regridding:
            slots, peaks = self.regridding(slots)
        if len(self.empty):
            slots[..., self.empty] = kriged(slots, self.neighbours)
        if self.gap_filler:
            slots = self.gap_filler.filled(slots)
        if self.bridge is not None:
            end = self.padding_start
            order = len(self.bridge)
            forward = slots[..., end - order : end] @ self.bridge
            backward = slots[..., :order][..., ::-1] @ self.bridge.conj()
            slots[..., end:] = forward + backward[..., ::-1]
        return slots if peaks is None else slots + peaks

    def inverse(self, bins: Array) -> Array:
        """Return the slots of these bins."""
        if self.series.real:
            return fft.irfft(bins, self.series.n_slots, norm="ortho")
        return fft.ifft(fft.ifftshift(bins, axes=-1), norm="ortho")


class _GapFiller:
    """The values in gaps that leave an autoregression the least errors, xᴴ Q x.

    Q is a Toeplitz band. The values in the gaps g follow from those of the rest r by

        Q[g, g] x[g] = −Q[g, r] x[r].
    """

    def __init__(self, series: Series, lags: Array) -> None:
        self.series = series
        mask = series.gaps
        gaps = np.flatnonzero(mask)
        order = len(lags)
        taps = np.r_[1, -lags]
        band = np.correlate(taps, taps, "full")
        self.factor = _factor_within_gaps(band[order:], gaps)

        around = (gaps[:, None] - np.arange(-order, order + 1)) % mask.size
        rows, offsets = np.nonzero(~mask.ravel()[around])
        rest, columns = np.unique(around[rows, offsets], return_inverse=True)
        self.coupling = sparse.csr_array(
            (-band[offsets], (rows, columns)), shape=(len(gaps), len(rest))
        )
        self.gaps = np.unravel_index(gaps, mask.shape)
        self.rest = np.unravel_index(rest, mask.shape)

    def filled(self, slots: Array) -> Array:
        """Overwrite the gaps of these rows of slots."""
        table = self.series.by_slot(slots)
        table[self.gaps] = linalg.cho_solve_banded(
            (self.factor, True), self.coupling @ table[self.rest], check_finite=False
        )
        return table.swapaxes(1, 2).reshape(slots.shape)


def _factor_within_gaps(half_band: Array, gaps: Array) -> Array:
    """Return the banded Cholesky factor of Q[g, g], from Q's entries at lag 0, 1, …."""
    width = len(half_band)
    padded = np.append(gaps, np.full(width - 1, gaps[-1] + width))
    distances = padded[np.arange(width)[:, None] + np.arange(len(gaps))] - gaps
    banded = np.append(half_band, 0)[np.minimum(distances, width)]
    banded[0] *= 1 + _RIDGE
    return linalg.cholesky_banded(banded, lower=True)


def _bridge(lags: Array, n_slots: int) -> Array:
    """Return what each of the last values adds to the next slots, fading to nothing.

    The shape is (n_lags, n_slots).
    """
    order = len(lags)
    rows = np.zeros((order, n_slots), lags.dtype)
    rows[:, :order] = linalg.toeplitz(lags[::-1], np.zeros(order))[:, :n_slots]
    rows = signal.lfilter([1], np.r_[1, -lags], rows)
    rows[np.abs(rows) < 1e-100] = 0  # Subnormal numbers are slow.
    return rows * np.cos(np.pi / 2 * np.arange(1, n_slots + 1) / (n_slots + 1)) ** 2


def neighbours(seen: Array, correlation: float) -> list[Neighbour]:
    """Return the neighbour before each slot, and the one after it.

    If red noise has the correlations a and b with those two, its expected value is

        (a (1 − b²) x_before + b (1 − a²) x_after) / (1 − a² b²).
    """
    n_slots = seen.shape[-1]
    slots = np.arange(n_slots)
    # The transform joins the ends of the grid, so the search for a value wraps too.
    before = np.maximum.accumulate(np.where(seen, slots, -n_slots), axis=-1)
    before = np.where(before < 0, before[..., -1:] - n_slots, before)
    after = np.where(seen, slots, 2 * n_slots)[..., ::-1]
    after = np.minimum.accumulate(after, axis=-1)[..., ::-1]
    after = np.where(after >= n_slots, after[..., :1] + n_slots, after)
    decays = correlation ** np.arange(3 * n_slots + 1)
    a = decays[slots - before]
    b = decays[after - slots]
    denominator = np.maximum(1 - (a * b) ** 2, TINY)
    return [
        Neighbour(before % n_slots, np.where(seen, 1.0, a * (1 - b**2) / denominator)),
        Neighbour(after % n_slots, b * (1 - a**2) / denominator),
    ]


def kriged(values: Array, sides: list[Neighbour]) -> Array:
    """Return the weighted sum of the values at both neighbours."""

    def term(side: Neighbour) -> Array:
        if side.slots.shape[:2] == (1, 1):
            return side.weights * values.take(side.slots[0, 0], axis=-1)
        return side.weights * np.take_along_axis(values, side.slots, axis=-1)

    before, after = sides
    return term(before) + term(after)
