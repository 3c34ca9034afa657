"""The map from the slots of a series to its Fourier bins.

Data and model go through the same linear map: the noise is moved to the grid, empty
slots are interpolated, and the result is transformed. So gaps and uneven times bias no
mode, whatever the map does.
"""

import numpy as np
from scipy import fft, linalg, signal, sparse

from ..._linalg import TINY, Array
from .regridding import Regridding
from .series import Series

#: Keeps a long gap solvable if the autoregression has roots near the unit circle.
_RIDGE = 1e-10


class Transform:
    """The map from slots to bins, for noise with the correlation `memory`^Δslots.

    If the noise has these further `lags` of an autoregression, they continue it across
    gaps and padding. Otherwise the kinks there would outweigh a smooth record's noise,
    and a driven mode would leak into all bins.
    """

    def __init__(
        self,
        series: Series,
        memory: float = 0.0,
        lags: Array | None = None,
        regridding: Regridding | None = None,
    ) -> None:
        self.series, self.regridding = series, regridding
        self.end = int(np.flatnonzero(series.present.any(axis=(0, 1)))[-1]) + 1
        self.holes = np.flatnonzero(~series.present.all(axis=(0, 1)))
        self.gaps, self.bridge = None, None
        if lags is not None and series.gaps.any():
            self.gaps = _Gaps(series, lags)
        if lags is not None and len(series.times) == 1:
            self.bridge = _bridge(lags, series.n_slots - self.end)
            self.holes = self.holes if self.gaps else self.holes[:0]
        sides = neighbours(series.present, memory) if len(self.holes) else []
        self.neighbours = [(a[..., self.holes], b[..., self.holes]) for a, b in sides]

    def __call__(self, slots: Array) -> Array:
        """Return the bins of these rows of slots, which are overwritten."""
        if self.series.real:
            return fft.rfft(self.filled(slots), norm="ortho")
        return fft.fftshift(fft.fft(self.filled(slots), norm="ortho"), axes=-1)

    def filled(self, slots: Array) -> Array:
        """Return these rows with a value in every slot; they are overwritten."""
        slots, peaks = self.regridding(slots) if self.regridding else (slots, None)
        if len(self.holes):
            slots[..., self.holes] = interpolated(slots, self.neighbours)
        if self.gaps:
            slots = self.gaps.filled(slots)
        if self.bridge is not None:
            end, order = self.end, len(self.bridge)
            later = slots[..., end - order : end] @ self.bridge
            earlier = slots[..., :order][..., ::-1] @ self.bridge.conj()
            slots[..., end:] = later + earlier[..., ::-1]
        return slots if peaks is None else slots + peaks

    def inverse(self, bins: Array) -> Array:
        """Return the slots of these bins."""
        if self.series.real:
            return fft.irfft(bins, self.series.n_slots, norm="ortho")
        return fft.ifft(fft.ifftshift(bins, axes=-1), norm="ortho")


class _Gaps:
    """The values in gaps that leave an autoregression the least errors, xᴴ Q x.

    Q is a Toeplitz band, and the values h solve Q[h, h] x[h] = −Q[h, rest] x[rest].
    """

    def __init__(self, series: Series, lags: Array) -> None:
        self.series, gaps = series, series.gaps
        taps, order, holes = np.r_[1, -lags], len(lags), np.flatnonzero(gaps)
        band, offsets = np.correlate(taps, taps, "full"), np.arange(order + 1)
        later = np.append(holes, holes[-1] + np.full(order, order + 1))
        lapses = later[offsets[:, None] + np.arange(len(holes))] - holes
        own = np.append(band[order:], 0)[np.minimum(lapses, order + 1)]
        own[0] *= 1 + _RIDGE
        self.factor = linalg.cholesky_banded(own, lower=True)
        around = (holes[:, None] - np.arange(-order, order + 1)) % gaps.size
        rows, places = np.nonzero(~gaps.ravel()[around])
        rest, columns = np.unique(around[rows, places], return_inverse=True)
        shape = len(holes), len(rest)
        self.coupling = sparse.csr_array((-band[places], (rows, columns)), shape)
        self.holes, self.rest = (divmod(at, gaps.shape[1]) for at in (holes, rest))

    def filled(self, slots: Array) -> Array:
        """Overwrite the gaps of these rows of slots."""
        table = self.series.by_slot(slots)
        table[self.holes] = linalg.cho_solve_banded(
            (self.factor, True), self.coupling @ table[self.rest], check_finite=False
        )
        return table.swapaxes(1, 2).reshape(slots.shape)


def _bridge(lags: Array, n_slots: int) -> Array:
    """Return what each of the last values adds to the next slots, fading to nothing."""
    order = len(lags)
    rows = np.zeros((order, n_slots), lags.dtype)
    rows[:, :order] = linalg.toeplitz(lags[::-1], np.zeros(order))[:, :n_slots]
    rows = signal.lfilter([1], np.r_[1, -lags], rows)
    rows[np.abs(rows) < 1e-100] = 0  # Subnormal numbers are slow.
    return rows * np.cos(np.pi / 2 * np.arange(1, n_slots + 1) / (n_slots + 1)) ** 2


def neighbours(seen: Array, memory: float) -> list[tuple[Array, Array]]:
    """Return the nearest value on either side of each slot, and its kriging weight."""
    n_slots = seen.shape[-1]
    slots = np.arange(n_slots)
    # The transform joins the ends of the grid, so the search for a value wraps too.
    before = np.maximum.accumulate(np.where(seen, slots, -n_slots), axis=-1)
    before = np.where(before < 0, before[..., -1:] - n_slots, before)
    after = np.where(seen, slots, 2 * n_slots)[..., ::-1]
    after = np.minimum.accumulate(after, axis=-1)[..., ::-1]
    after = np.where(after >= n_slots, after[..., :1] + n_slots, after)
    decays = memory ** np.arange(3 * n_slots + 1)
    left, right = decays[slots - before], decays[after - slots]
    joint = np.maximum(1 - (left * right) ** 2, TINY)
    return [
        (before % n_slots, np.where(seen, 1.0, left * (1 - right**2) / joint)),
        (after % n_slots, right * (1 - left**2) / joint),
    ]


def interpolated(slots: Array, sides: list[tuple[Array, Array]]) -> Array:
    """Return the weighted sums of the values that `neighbours` names."""
    left, right = (
        weights * slots.take(places[0, 0], axis=-1)
        if places.shape[:2] == (1, 1)
        else weights * np.take_along_axis(slots, places, axis=-1)
        for places, weights in sides
    )
    return left + right
