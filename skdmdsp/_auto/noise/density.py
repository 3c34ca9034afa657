"""The spectrum of all that is random in a record: noise, and the modes that it drives.

    S(ω) = B(ω) (1 + Σ hₖ Lₖ(ω)),        Lₖ(ω) = gₖ² / (gₖ² + 4 sin²((ω − θₖ) / 2)).

Lₖ is the peak of a driven mode of frequency θₖ and half-width gₖ. The background B is
flat, or a power law with a corner, or that times the exponential of a few cosines
(Bloomfield, 1973):

    log B(ω) = b₀ + b₁ log(4 sin²(ω / 2) + exp(2 b₂)) + Σ bⱼ cos((j − 2) p(ω)).

The place p runs from 0 to π. Here all frequencies are in radians a slot.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from ..._linalg import Array

#: The numbers of coefficients that log B may have.
ORDERS = (1, 3, 4, 5, 7, 10, 14, 20)
#: The positions of b₁ and b₂ among them, and of the first cosine.
SLOPE_AT = 1
CORNER_AT = 2
COSINES_AT = 3
#: What a coefficient must gain in the log-likelihood.
_PENALTY = 3.0
#: The corner is at least this many bins from zero, below which no slope can be seen.
LOWEST_CORNER = 1.5
#: A peak that is wider than this share of its frequency is part of the background.
MOST_DAMPING = 0.5
#: The least half-width in bins, of which the record's length makes about half.
NARROWEST = 0.4
#: Bins are pooled over this share of their distance to zero or to the nearest peak.
_POOLING = 1 / 6
#: The distances in bins, to one side of a peak, at which pools then begin.
_POOL_STARTS = np.cumsum(np.maximum(_POOLING * (1 + _POOLING) ** np.arange(120), 1))
_AROUND_A_PEAK = np.concatenate([-_POOL_STARTS, [0], _POOL_STARTS])
#: However smooth the spectrum is, it has about this many pools.
_FEWEST_POOLS = 64
#: Real data have a mirror image of each peak. These are the signs of θ in the two.
_MIRROR = np.array([1.0, -1.0])[:, None, None]


@dataclass(frozen=True)
class Periodogram:
    """What a spectral density is fitted to: in each bin, the mean I of n values."""

    angles: Array
    #: n I in each bin.
    sums: Array
    #: n in each bin.
    counts: Array
    real: bool
    #: 2π over the length of the record.
    resolution: float
    _cosines: dict[int, Array] = field(init=False, default_factory=dict)

    @cached_property
    def half_angles(self) -> Array:
        """Return sin(ω / 2) and cos(ω / 2) as two rows."""
        return np.array([np.sin(self.angles / 2), np.cos(self.angles / 2)])

    def cosines(self, count: int) -> Array:
        """Return cos(j p) as rows, for j from 1 to `count`."""
        if count not in self._cosines:
            multiples = np.arange(1, count + 1)[:, None]
            self._cosines[count] = np.cos(multiples * self.places)
        return self._cosines[count]

    @cached_property
    def places(self) -> Array:
        """Return p, which is a mix of linear and log frequency."""
        least = (LOWEST_CORNER * self.resolution) ** 2
        logs = np.log1p(self.half_angles[0] ** 2 / least) / np.log1p(1 / least)
        return np.pi / (2 + np.pi) * (2 * logs + np.abs(self.angles))

    def edges(self, peaks: Array) -> Array:
        """Return the bins between which a spectrum with these peaks hardly changes."""
        first, second = self.angles[:2].tolist()
        centres = sorted([0.0, *peaks[:, 2].tolist()])
        in_bins = tuple((centre - first) / (second - first) for centre in centres)
        return _edges_around(in_bins, len(self.angles))

    def pooled(self, peaks: Array) -> "Periodogram":
        """Merge the bins between those edges."""
        edges = self.edges(peaks)
        return replace(
            self,
            angles=(self.angles[edges[:-1]] + self.angles[edges[1:] - 1]) / 2,
            sums=np.add.reduceat(self.sums, edges[:-1]),
            counts=np.add.reduceat(self.counts, edges[:-1]),
        )

    def misfit(self, log_psd: Array) -> float:
        """Return Whittle's −log L = Σ n (log S + I / S), but for a constant."""
        inverse = np.exp(np.minimum(-log_psd, 300))
        return float(self.counts @ log_psd + self.sums @ inverse)

    def score(self, log_psd: Array) -> Array:
        """Return ∂ log L / ∂ log S = n (I / S − 1) in each bin."""
        return self.sums * np.exp(-log_psd) - self.counts

    def information(self, derivatives: Array) -> Array:
        """Return Fisher's information, from the derivatives of log S as rows."""
        return derivatives * self.counts @ derivatives.T


@dataclass(frozen=True)
class SpectralDensity:
    """The parameters of S."""

    #: The coefficients b.
    background: Array
    #: One row for each peak: log h, log g and θ.
    peaks: Array

    @property
    def order(self) -> int:
        """Count the coefficients of the background."""
        return len(self.background)

    @property
    def is_flat(self) -> bool:
        """Tell whether this is white noise."""
        return self.order == 1 and not len(self.peaks)

    @property
    def penalty(self) -> float:
        """Return the penalty of the background."""
        return penalty_of_order(self.order)

    def with_order(self, order: int, data: Periodogram) -> "SpectralDensity":
        """Return about the same spectrum with so many coefficients of log B."""
        background = np.zeros(order)
        if order > CORNER_AT:
            has_corner = self.order > CORNER_AT
            background[CORNER_AT] = (
                self.background[CORNER_AT]
                if has_corner
                else np.log(4 * data.resolution)
            )
        linear = np.arange(order) != CORNER_AT
        design = SpectralDensity(background, self.peaks).log_background(data)[1][linear]
        target = self.log_background(data)[0]
        weights = np.sqrt(data.counts + 1e-3)
        background[linear] = np.linalg.lstsq(
            (design * weights).T, target * weights, rcond=1e-4
        )[0]
        return SpectralDensity(background, self.peaks)

    def log_background(self, data: Periodogram) -> tuple[Array, Array]:
        """Return log B, and its derivatives in the shape (order, n_bins)."""
        b = self.background
        rows = np.ones((self.order, len(data.angles)))
        if self.order == 1:
            return b[0] * rows[0], rows
        corner = np.exp(2 * b[CORNER_AT])
        base = 4 * data.half_angles[0] ** 2 + corner
        rows[SLOPE_AT] = np.log(base)
        rows[CORNER_AT] = 0
        if self.order > COSINES_AT:
            rows[COSINES_AT:] = data.cosines(self.order - COSINES_AT)
        value = b @ rows
        rows[CORNER_AT] = 2 * b[SLOPE_AT] * corner / base
        return value, rows

    def heights(self, data: Periodogram) -> Array:
        """Return hₖ Lₖ, in the shape (n_peaks, n_bins)."""
        return self._heights(data, derivatives=False)[:, 0]

    def log_psd(self, data: Periodogram) -> Array:
        """Return log S."""
        value = self.log_background(data)[0]
        if not len(self.peaks):
            return value
        return value + np.log1p(self.heights(data).sum(axis=0))

    def linearised(
        self, data: Periodogram, others: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return log S, and its derivatives in the shape (n_parameters, n_bins).

        `others` is Σ hₖ Lₖ of any further peaks, which are held fixed.
        """
        value, by_background = self.log_background(data)
        if not len(self.peaks):
            return value + np.log1p(others), by_background
        heights = self._heights(data, derivatives=True)
        total = 1 + others + heights[:, 0].sum(axis=0)
        by_peaks = (heights * (1 / total)).reshape(-1, len(total))
        return value + np.log(total), np.concatenate([by_background, by_peaks])

    def covariance(self, data: Periodogram) -> Array:
        """Return the inverse of Fisher's information."""
        information = data.information(self.linearised(data)[1])
        ridge = np.diag(1e-9 * information.diagonal() + 1e-3)
        return np.linalg.inv(information + ridge)

    def _heights(self, data: Periodogram, derivatives: bool) -> Array:
        """Return the derivatives of hₖ Lₖ by log h, which is itself, log g and θ.

        The shape is (n_peaks, 3, n_bins), or without `derivatives` only the first row.
        """
        log_height, log_width, centre = self.peaks.T[:, :, None]
        signs = _MIRROR if data.real else _MIRROR[:1]
        # The sine and the cosine of (ω ∓ θ) / 2 follow from those of ω / 2 by a turn.
        turns = np.exp(-0.5j * signs * centre)
        sines = turns.view(float) @ data.half_angles
        width = np.exp(2 * log_width) / 4
        denominators = sines**2 + width
        heights = np.exp(log_height) * width / denominators
        if not derivatives:
            return heights.sum(axis=0)[:, None]
        signed_cosines = (1j * signs * turns).view(float) @ data.half_angles
        slopes = heights * sines / denominators
        rows = np.empty((len(self.peaks), 3, len(data.angles)))
        heights.sum(axis=0, out=rows[:, 0])
        (2 * slopes * sines).sum(axis=0, out=rows[:, 1])
        (slopes * signed_cosines).sum(axis=0, out=rows[:, 2])
        return rows


WHITE = SpectralDensity(np.zeros(1), np.empty((0, 3)))


@lru_cache(maxsize=4)
def _edges_around(centres: tuple[float, ...], n_bins: int) -> Array:
    """Return the edges of the pools. Many trials share them with the last one."""
    places = np.array(centres)
    edges = np.rint(places[:, None] + _AROUND_A_PEAK)
    # Each centre rules the bins that are nearest to it.
    borders = np.concatenate([[0], (places[1:] + places[:-1]) / 2, [n_bins]])
    ruled = (edges >= borders[:-1, None]) & (edges < borders[1:, None])
    starts = np.zeros(n_bins, bool)
    starts[:: n_bins // _FEWEST_POOLS + 1] = True
    starts[edges[ruled].astype(int) % n_bins] = True
    return np.append(np.flatnonzero(starts), n_bins)


def penalty_of_order(order: int) -> float:
    """Return the penalty of a background. Slope and corner count as one coefficient."""
    return _PENALTY * max(order - 2, 0)


def widest_peak(angles: Array, real: bool) -> Array:
    """Return the largest half-width of a peak at these frequencies.

    It must stay clear of zero frequency, and of where a pair meets again.
    """
    return MOST_DAMPING * np.minimum(np.abs(angles), np.pi - angles if real else 1.0)
