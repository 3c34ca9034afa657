"""The map from the slots of a series to its Fourier bins.

Data and model go through the same linear map: the noise is moved to the grid, empty
slots are interpolated, and the result is transformed. So gaps and uneven times bias no
mode, whatever the map does.
"""

import numpy as np
from scipy import fft, linalg, signal, sparse

from ..._linalg import EPS, Array
from ..noise.red import Kriging
from .regridding import Regridding
from .series import Series

#: This share of the diagonal keeps a long gap solvable if the autoregression has roots
#: near the unit circle.
_RIDGE = 1e-10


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
        self.gap_filler = None
        if lags is not None and series.gaps.any():
            self.gap_filler = _GapFiller(series, lags)
        self.bridge = None
        if lags is not None and len(series.times) == 1:
            self.bridge = _Bridge(series, lags)

        # These slots are interpolated from their neighbours.
        empty = ~np.asarray(series.present.all(axis=(0, 1)))
        if self.bridge is not None:
            # That is only a first guess, for the lags that reach there from a gap.
            reached = np.zeros(series.n_slots, bool)
            if self.gap_filler:
                reached[self.gap_filler.rest[1]] = True
            empty &= reached
        self.kriging = None
        if empty.any():
            self.kriging = Kriging(series.present, correlation, np.flatnonzero(empty))

    def __call__(self, slots: Array) -> Array:
        """Turn (n_runs, k, n_slots), which is overwritten, into (n_runs, k, n_bins)."""
        if self.series.real:
            return self.series.real_transform(self.filled(slots))
        return fft.fftshift(fft.fft(self.filled(slots), norm="ortho"), axes=-1)

    def filled(self, slots: Array) -> Array:
        """Return these rows with a value in every slot; they are overwritten."""
        peaks = None
        if self.regridding:
            slots, peaks = self.regridding(slots)
        if self.kriging:
            self.kriging.fill(slots)
        if self.gap_filler:
            slots = self.gap_filler.filled(slots)
        if self.bridge:
            self.bridge.fill(slots)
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
        right = self.coupling @ table[self.rest]
        solve = linalg.get_lapack_funcs("pbtrs", (self.factor, right))
        table[self.gaps] = solve(self.factor, right, lower=True)[0]
        return table.swapaxes(1, 2).reshape(slots.shape)


def _factor_within_gaps(half_band: Array, gaps: Array) -> Array:
    """Return the banded Cholesky factor of Q[g, g], from Q's entries at lag 0, 1, …."""
    width = len(half_band)
    padded = np.append(gaps, np.full(width - 1, gaps[-1] + width))
    distances = padded[np.arange(width)[:, None] + np.arange(len(gaps))] - gaps
    banded = np.append(half_band, 0)[np.minimum(distances, width)]
    banded[0] *= 1 + _RIDGE
    return linalg.cholesky_banded(banded, lower=True)


class _Bridge:
    """The values in the padding, which continue a run from both of its ends."""

    def __init__(self, series: Series, lags: Array) -> None:
        self.start = int(np.flatnonzero(series.present[0, 0])[-1]) + 1
        self.weights = _continuation(lags, series.n_slots - self.start)

    def fill(self, slots: Array) -> None:
        """Overwrite the padding of these rows of slots."""
        order, reach = self.weights.shape
        last_values = slots[..., self.start - order : self.start]
        padding = slots[..., self.start :]
        padding[..., :reach] = last_values @ self.weights
        padding[..., reach:] = 0
        # Backward in time, the conjugate values follow the same autoregression.
        first_values = np.conjugate(slots[..., order - 1 :: -1])
        padding[..., -reach:] += (first_values @ self.weights).conj()[..., ::-1]


def _continuation(lags: Array, n_slots: int) -> Array:
    """Return what each of the last values adds to the next slots, fading to nothing.

    The shape is (n_lags, n_slots), but slots are left out once all has died away.
    """
    order = len(lags)
    impulse = np.eye(1, n_slots)[0]
    response = signal.lfilter([1], np.r_[1, -lags], impulse)
    reach = min(np.flatnonzero(np.abs(response) > EPS)[-1] + order, n_slots)
    later = linalg.toeplitz(np.eye(order)[0], response[:reach])
    rows = linalg.toeplitz(lags[::-1], np.zeros(order)) @ later
    return rows * np.cos(np.pi / 2 * np.arange(1, reach + 1) / (n_slots + 1)) ** 2
