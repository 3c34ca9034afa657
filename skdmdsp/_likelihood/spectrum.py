"""The spectrum of all that is random in a record: noise, and the modes that it drives.

    S(ω) = B(ω) (1 + Σ hₖ Lₖ(ω)),        Lₖ(ω) = gₖ² / (gₖ² + 4 sin²((ω − θₖ) / 2)).

Lₖ is the peak of a driven mode of frequency θₖ and half-width gₖ. The background B is
flat, or a power law with a corner, or that times the exponential of a few cosines
(Bloomfield, 1973). Fisher's scoring minimises Whittle's Σ n (log S + I / S), where the
periodogram I is the mean of n independent values. Frequencies are in radians a slot.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._linalg import Array

#: The numbers of coefficients of log B: its level, slope and corner, and the cosines.
_ORDERS = (1, 3, 4, 5, 7, 10, 14, 20)
#: A stiff background has at most so many, which cannot imitate a peak.
STIFF = 4
#: What a coefficient must gain in the log-likelihood.
_PRICE = 3.0
#: A coefficient takes so many bins.
_BINS_EACH = 6
#: The background is flat over about so many of the lowest bins.
_CORNER = 1.5
#: A peak that is wider than this share of its frequency is part of the background.
MOST_DAMPING = 0.5
#: The least half-width in bins, of which the record's length makes about half.
NARROWEST = 0.4
#: Bins are pooled over this share of their distance to zero or to the nearest peak.
_POOLING = 1 / 6
#: A fit has settled when a step would gain less than this.
_SETTLED = 0.1


@dataclass(frozen=True)
class Periodogram:
    """What a spectrum is fitted to."""

    angles: Array
    #: n I, and n, in each bin.
    sums: Array
    counts: Array
    real: bool
    #: 2π over the length of the record.
    resolution: float

    @cached_property
    def half_turns(self) -> Array:
        """Return the sine and the cosine of half of each angle."""
        return np.array([np.sin(self.angles / 2), np.cos(self.angles / 2)])

    @cached_property
    def cosines(self) -> Array:
        """Return waves that are spread over a mix of linear and log frequency."""
        least = (_CORNER * self.resolution) ** 2
        place = 2 * np.log1p(self.half_turns[0] ** 2 / least) / np.log1p(
            1 / least
        ) + np.abs(self.angles)
        return np.cos(
            np.arange(1, _ORDERS[-1] - 2)[:, None] * (np.pi / (2 + np.pi) * place)
        )

    def pooled(self, peaks: Array) -> "Periodogram":
        """Merge the bins over which a spectrum with these peaks is about constant."""
        step, n_bins = self.angles[1] - self.angles[0], len(self.angles)
        reach = np.cumsum(np.maximum(_POOLING * (1 + _POOLING) ** np.arange(100), 1))
        reach = reach[reach < n_bins]
        reach = np.r_[-reach, 0, reach]
        centres = (np.r_[0, peaks[:, 2]] - self.angles[0]) / step
        edges = (centres[:, None] + reach).round().astype(int)
        # Each centre rules the bins that are nearest to it.
        nearest = np.abs(edges[..., None] - centres).argmin(axis=2)
        edges = edges[nearest == np.arange(len(centres))[:, None]]
        edges = np.union1d(
            edges[(edges > 0) & (edges < n_bins)],
            np.arange(0, n_bins, n_bins // 64 + 1),
        )
        middles = self.angles[0] + step * (edges + np.r_[edges[1:], n_bins] - 1) / 2
        sums, counts = (
            np.add.reduceat(part, edges) for part in (self.sums, self.counts)
        )
        return replace(self, angles=middles, sums=sums, counts=counts)


@dataclass(frozen=True)
class Spectrum:
    """The parameters of S."""

    background: Array
    #: One row for each peak: log h, log g and θ.
    peaks: Array

    @property
    def is_flat(self) -> bool:
        """Tell whether this is white noise."""
        return len(self.background) == 1 and not len(self.peaks)

    @property
    def price(self) -> float:
        """Return the penalty of the background. A power law counts as one term."""
        return _PRICE * (len(self.background) - 1 - (len(self.background) > 1))

    def with_order(self, order: int, data: Periodogram) -> "Spectrum":
        """Return about the same spectrum with so many coefficients of log B."""
        target = self.log_background(data)[0]
        start = np.zeros(order)
        if order > 2:
            start[2] = (
                self.background[2]
                if len(self.background) > 2
                else np.log(4 * data.resolution)
            )
        design = Spectrum(start, self.peaks).log_background(data)[1]
        linear = np.arange(order) != 2
        weights = np.sqrt(data.counts + 1e-3)
        start[linear] = np.linalg.lstsq(
            (design[linear] * weights).T, target * weights, rcond=1e-4
        )[0]
        return Spectrum(start, self.peaks)

    def log_background(self, data: Periodogram) -> tuple[Array, Array]:
        """Return log B, and its derivatives as rows."""
        coefficients = self.background
        rows = np.ones((len(coefficients), len(data.angles)))
        if len(rows) == 1:
            return coefficients[0] * rows[0], rows
        squares, corner = 4 * data.half_turns[0] ** 2, np.exp(2 * coefficients[2])
        rows[1], rows[2] = np.log(squares + corner), 0
        if len(rows) > 3:
            rows[3:] = data.cosines[: len(rows) - 3]
        value = coefficients @ rows
        rows[2] = 2 * coefficients[1] * corner / (squares + corner)
        return value, rows

    def heights(self, data: Periodogram) -> Array:
        """Return hₖ Lₖ and its derivatives by the three parameters: (k, 3, n_bins)."""
        height, width, centre = self.peaks.T[:, :, None]
        rows, width = (
            np.zeros((len(self.peaks), 3, len(data.angles))),
            np.exp(2 * width) / 4,
        )
        for sign in (1, -1)[: 1 + data.real]:
            sine, cosine = sign * np.sin(centre / 2), np.cos(centre / 2)
            offset = np.hstack([cosine, -sine]) @ data.half_turns
            inverse = 1 / (width + offset**2)
            shape = np.exp(height) * width * inverse
            rows[:, 0] += shape
            shape *= offset * inverse
            rows[:, 1] += 2 * shape * offset
            rows[:, 2] += shape * (sign * np.hstack([sine, cosine]) @ data.half_turns)
        return rows

    def log_density(self, data: Periodogram) -> tuple[Array, Array]:
        """Return log S, and its derivatives as rows."""
        value, rows = self.log_background(data)
        if not len(self.peaks):
            return value, rows
        heights = self.heights(data)
        total = 1 + heights[:, 0].sum(axis=0)
        return value + np.log(total), np.vstack([rows, *(heights / total)])

    def covariance(self, data: Periodogram) -> Array:
        """Return the inverse of Fisher's information."""
        rows = self.log_density(data)[1]
        information = rows * data.counts @ rows.T
        return np.linalg.inv(
            information + np.diag(1e-9 * information.diagonal() + 1e-3)
        )


def room(angles: Array, real: bool) -> Array:
    """Return the distance to zero frequency or to where a pair meets again, if near."""
    return np.minimum(np.abs(angles), np.pi - angles if real else 1.0)


def fit_spectrum(data: Periodogram, start: Spectrum) -> tuple[Spectrum, float]:
    """Return the likeliest spectrum near `start`, and its penalised misfit."""
    order, damping = len(start.background), 1e-3
    now = np.r_[start.background, start.peaks.ravel()]
    now = np.clip(now, *_limits(data, now, order))
    log, rows = _unpacked(now, order).log_density(data)
    # The level has a closed form, and may be far off after exponentials were added.
    shift = np.log(data.sums @ np.exp(log.min() - log) / data.counts.sum()) - log.min()
    now[0], log = now[0] + shift, log + shift
    misfit = _misfit(data, log)
    for _ in range(40 * (len(now) > 1)):
        low, high = _limits(data, now, order)
        gradient = rows @ (data.sums * np.exp(-log) - data.counts)
        free = np.where(gradient < 0, now > low, now < high)
        information = rows[free] * data.counts @ rows[free].T
        step, ridge = np.zeros(len(now)), np.diag(information.diagonal() + 1)
        for _ in range(8):
            step[free] = np.linalg.solve(information + damping * ridge, gradient[free])
            if step @ gradient < _SETTLED:
                break
            # Far from the optimum, scoring overshoots where S is too low.
            trial = np.clip(
                now + step * min(1, 4 / np.abs(step @ rows).max()), low, high
            )
            trial = np.clip(trial, *_limits(data, trial, order))
            found = _unpacked(trial, order).log_density(data)
            if _misfit(data, found[0]) < misfit:
                break
            damping = max(10 * damping, 0.01)
        if (
            step @ gradient < _SETTLED
            or not (gained := misfit - _misfit(data, found[0])) > 0
        ):
            break
        now, (log, rows), misfit, damping = trial, found, misfit - gained, damping / 10
        if gained < _SETTLED:
            break
    best = _unpacked(now, order)
    return best, misfit + best.price


def select_order(data: Periodogram, start: Spectrum, stiff: bool) -> Spectrum:
    """Return the fit with the best number of coefficients near that of `start`."""
    most = STIFF if stiff else np.pi / data.resolution / _BINS_EACH
    orders = [order for order in _ORDERS if order <= max(most, 3)]
    fits = {len(start.background): fit_spectrum(data, start)}
    while True:
        best = min(fits.values(), key=lambda fit: fit[1])[0]
        at = int(np.searchsorted(orders, len(best.background)))
        untried = [
            order
            for order in orders[max(at - 1, 0) : at + 2 + (at < 3)]
            if order not in fits
        ]
        if not untried:
            return best
        for order in untried:
            fits[order] = fit_spectrum(data, best.with_order(order, data))


def _misfit(data: Periodogram, log: Array) -> float:
    return float(data.counts @ log + data.sums @ np.exp(np.minimum(-log, 300)))


def _unpacked(parameters: Array, order: int) -> Spectrum:
    return Spectrum(parameters[:order], parameters[order:].reshape(-1, 3))


def _limits(data: Periodogram, parameters: Array, order: int) -> tuple[Array, Array]:
    low, high = np.full(len(parameters), -np.inf), np.full(len(parameters), np.inf)
    if order > 2:
        low[1:3], high[1:3] = (-4, np.log(_CORNER * data.resolution)), (4, 1)
    # The record's length adds 1 / n to a width, and the mode must decay within it.
    narrowest = NARROWEST * data.resolution
    widest = MOST_DAMPING * room(parameters[order + 2 :: 3], data.real)
    low[order::3], high[order::3] = -5, 30
    low[order + 1 :: 3] = np.log(narrowest)
    high[order + 1 :: 3] = np.log(np.maximum(widest, narrowest))
    low[order + 2 :: 3], high[order + 2 :: 3] = -np.pi * (not data.real), np.pi
    return low, high
