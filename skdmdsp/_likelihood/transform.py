"""The map from the slots of a series to its Fourier bins.

Data and model go through the same linear map: empty slots are interpolated, and the
result is transformed. So gaps and uneven times bias no mode, whatever the map does.
"""

import numpy as np
from scipy import fft, linalg, signal

from .._linalg import TINY, Array
from .series import Series


class Transform:
    """The map from slots to bins, for noise with the correlation `memory`^Δslots.

    If the noise has these further `lags` of an autoregression, they continue it across
    the padding. Otherwise the kinks at the ends would outweigh a smooth record's noise.
    """

    def __init__(
        self, series: Series, memory: float = 0.0, lags: Array | None = None
    ) -> None:
        self.series = series
        self.end = int(np.flatnonzero(series.present.any(axis=(0, 1)))[-1]) + 1
        self.bridge = None if lags is None else _bridge(lags, series.n_slots - self.end)
        holes = np.flatnonzero(~series.present.all(axis=(0, 1)))
        self.holes = holes if lags is None else holes[holes < self.end]
        sides = neighbours(series.present, memory) if len(self.holes) else []
        self.neighbours = [(a[..., self.holes], b[..., self.holes]) for a, b in sides]

    def __call__(self, slots: Array) -> Array:
        """Return the bins of these rows of slots, whose holes are overwritten."""
        if len(self.holes):
            slots[..., self.holes] = interpolated(slots, self.neighbours)
        if self.bridge is not None:
            end, order = self.end, len(self.bridge)
            later = slots[..., end - order : end] @ self.bridge
            earlier = slots[..., :order][..., ::-1] @ self.bridge.conj()
            slots[..., end:] = later + earlier[..., ::-1]
        if self.series.real:
            return fft.rfft(slots, norm="ortho")
        return fft.fftshift(fft.fft(slots, norm="ortho"), axes=-1)

    def inverse(self, bins: Array) -> Array:
        """Return the slots of these bins."""
        if self.series.real:
            return fft.irfft(bins, self.series.n_slots, norm="ortho")
        return fft.ifft(fft.ifftshift(bins, axes=-1), norm="ortho")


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
