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

from ..._linalg import Array, solve_semidefinite

#: The numbers of coefficients of log B: its level, slope and corner, and the cosines.
_ORDERS = (1, 3, 4, 5, 7, 10, 14, 20)
#: A stiff background has at most so many, which cannot imitate a peak.
STIFF = 4
#: What a coefficient must gain in the log-likelihood.
_PENALTY = 3.0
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
_REACH = np.cumsum(np.maximum(_POOLING * (1 + _POOLING) ** np.arange(120), 1))
_REACH = np.r_[-_REACH, 0, _REACH]
#: A fit has settled when a step would gain less than this, or after so many steps.
_SETTLED, _N_STEPS = 0.1, 50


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
        logs = np.log1p(self.half_turns[0] ** 2 / least) / np.log1p(1 / least)
        place = 2 * logs + np.abs(self.angles)
        turn = np.exp(1j * np.pi / (2 + np.pi) * place)
        return np.cumprod(np.tile(turn, (_ORDERS[-1] - 3, 1)), axis=0).real.copy()

    def edges(self, peaks: Array) -> Array:
        """Return the bins between which a spectrum with these peaks hardly changes."""
        step, n_bins = self.angles[1] - self.angles[0], len(self.angles)
        centres = np.sort(np.append(peaks[:, 2], 0) - self.angles[0]) / step
        edges = np.rint(centres[:, None] + _REACH)
        # Each centre rules the bins that are nearest to it.
        borders = np.concatenate([[0], (centres[1:] + centres[:-1]) / 2, [n_bins]])
        own = (edges >= borders[:-1, None]) & (edges < borders[1:, None])
        starts = np.zeros(n_bins, bool)
        starts[:: n_bins // 64 + 1] = starts[edges[own].astype(int) % n_bins] = True
        return np.append(np.flatnonzero(starts), n_bins)

    def pooled(self, peaks: Array) -> "Periodogram":
        """Merge the bins between those edges."""
        edges = self.edges(peaks)
        middles = (self.angles[edges[:-1]] + self.angles[edges[1:] - 1]) / 2
        sums, counts = np.add.reduceat([self.sums, self.counts], edges[:-1], axis=1)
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
    def penalty(self) -> float:
        """Return the penalty of the background."""
        return _penalty(len(self.background))

    def with_order(self, order: int, data: Periodogram) -> "Spectrum":
        """Return about the same spectrum with so many coefficients of log B."""
        target, start = self.log_background(data)[0], np.zeros(order)
        corners = np.append(self.background[2:], np.log(4 * data.resolution))
        start[2:3], linear = corners[0], np.arange(order) != 2
        design = Spectrum(start, self.peaks).log_background(data)[1][linear]
        weights = np.sqrt(data.counts + 1e-3)
        start[linear] = np.linalg.lstsq((design * weights).T, target * weights, 1e-4)[0]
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

    def heights(self, data: Periodogram, derivatives: bool = False) -> Array:
        """Return hₖ Lₖ as rows, or with their three derivatives: (k, 3, n_bins)."""
        height, width, centre = self.peaks.T[:, :, None]
        (sines, cosines), half = data.half_turns, centre / 2
        width, sine, cosine = np.exp(2 * width) / 4, np.sin(half), np.cos(half)
        top, even, odd = np.exp(height) * width, cosine * sines, sine * cosines
        rows = np.zeros((len(height), 1 + 2 * derivatives, len(sines)))
        # Real data have a mirror image of each peak.
        for sign in (1, -1)[: 1 + data.real]:
            offset = even - odd if sign > 0 else even + odd
            inverse = 1 / (offset * offset + width)
            rows[:, 0] += (shape := top * inverse)
            if derivatives:
                shape *= offset * inverse
                rows[:, 1] += 2 * shape * offset
                rows[:, 2] += shape * (sine * sines + sign * cosine * cosines)
        return rows if derivatives else rows[:, 0]

    def logs(self, data: Periodogram) -> Array:
        """Return log S."""
        return self.log_background(data)[0] + np.log1p(self.heights(data).sum(axis=0))

    def log_density(
        self, data: Periodogram, others: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return log S with the heights of `others`, and its derivatives as rows."""
        value, rows = self.log_background(data)
        if not len(self.peaks):
            return value + np.log1p(others), rows
        heights = self.heights(data, True)
        total = 1 + others + heights[:, 0].sum(axis=0)
        heights = (heights * (1 / total)).reshape(-1, len(total))
        return value + np.log(total), np.concatenate([rows, heights])

    def covariance(self, data: Periodogram) -> Array:
        """Return the inverse of Fisher's information."""
        rows = self.log_density(data)[1]
        information = rows * data.counts @ rows.T
        ridge = np.diag(1e-9 * information.diagonal() + 1e-3)
        return np.linalg.inv(information + ridge)


WHITE = Spectrum(np.zeros(1), np.empty((0, 3)))


def room(angles: Array, real: bool) -> Array:
    """Return the distance to zero frequency or to where a pair meets again, if near."""
    return np.minimum(np.abs(angles), np.pi - angles if real else 1.0)


def fit_spectrum(
    data: Periodogram, start: Spectrum, free: Array | None = None
) -> tuple[Spectrum, float]:
    """Return the likeliest spectrum near `start`, and its penalised misfit.

    Only the peaks in the mask `free` move, if that is given.
    """
    free = np.ones(len(start.peaks), bool) if free is None else free
    held, peaks = replace(start, peaks=start.peaks[~free]), start.peaks.copy()
    others = held.heights(data).sum(axis=0) if len(held.peaks) else 0.0
    best, misfit = _scored(data, replace(start, peaks=peaks[free]), others)
    peaks[free] = best.peaks
    return Spectrum(best.background, peaks), misfit + best.penalty


def _scored(
    data: Periodogram, start: Spectrum, others: Array | float
) -> tuple[Spectrum, float]:
    """Run Fisher's scoring, damped and within the limits."""
    order, damping = len(start.background), 1e-3
    now, low, high = _limited(data, np.append(start.background, start.peaks), order)
    log, rows = _unpacked(now, order).log_density(data, others)
    # The level has a closed form, and may be far off after exponentials were added.
    shift = np.log(data.sums @ np.exp(log.min() - log) / data.counts.sum()) - log.min()
    now[0], log = now[0] + shift, log + shift
    misfit, information = _misfit(data, log), None
    for _ in range(_N_STEPS * (len(now) > 1)):
        if information is None:
            gradient = rows @ (data.sums * np.exp(-log) - data.counts)
            free = np.where(gradient < 0, now > low, now < high)
            rows, gradient = rows * free[:, None], gradient * free
            information = rows * data.counts @ rows.T
        ridge = np.diag(damping * (information.diagonal() + 1))
        step = solve_semidefinite(information + ridge, gradient)
        if step @ gradient < _SETTLED:
            break
        # Far from the optimum, scoring overshoots where S is too low.
        step *= min(1, 4 / np.abs(step @ rows).max())
        trial = _limited(data, now + step, order)
        found = _unpacked(trial[0], order).log_density(data, others)
        if not (gained := misfit - _misfit(data, found[0])) > 0:
            damping = max(10 * damping, 0.01)
            continue
        (now, low, high), (log, rows), information = trial, found, None
        misfit, damping = misfit - gained, damping / 10
        if gained < _SETTLED:
            break
    return _unpacked(now, order), misfit


def select_order(data: Periodogram, start: Spectrum, stiff: bool) -> Spectrum:
    """Return `start`, which is fitted, or a fit with a better order of background."""
    most = STIFF if stiff else np.pi / data.resolution / _BINS_EACH
    orders = [order for order in _ORDERS if order <= max(most, 3)]
    misfit = _misfit(data, start.logs(data)) + start.penalty
    fits = {len(start.background): (start, misfit)}
    while True:
        best = min(fits.values(), key=lambda fit: fit[1])[0]
        at = int(np.searchsorted(orders, len(best.background)))
        near = orders[max(at - 1, 0) : at + 2 + (at < 3)]
        if not (untried := _promising(data, best, [n for n in near if n not in fits])):
            return best
        for order in untried:
            fits[order] = fit_spectrum(data, best.with_order(order, data))


def _promising(data: Periodogram, best: Spectrum, orders: list[int]) -> list[int]:
    """Keep the orders that the score test or Wald's test gives half a chance."""
    own = len(best.background)
    if own == 1 or not orders:
        return orders
    most = max(own, *orders)
    background = np.append(best.background, np.zeros(most - own))
    log, rows = Spectrum(background, best.peaks).log_density(data)
    information = rows * data.counts @ rows.T
    information += np.diag(1e-6 * information.diagonal() + 1e-3)
    gradient = rows @ (data.sums * np.exp(-log) - data.counts)
    # A corner at its limit cannot stand in for a further coefficient.
    cornered = background[2] < np.log(_CORNER * data.resolution) + 1e-9

    def gain(order: int) -> float:
        step = np.zeros(len(rows))
        step[order:most] = -background[order:]
        step[2] = 0  # Without a slope, the corner does not matter.
        free = np.r_[:order, most : len(rows)]
        free = free[free != 2] if cornered else free
        pull = (gradient - information @ step)[free]
        step[free] = solve_semidefinite(information[free][:, free], pull)
        return step @ gradient - step @ information @ step / 2

    costs, refit = {n: _penalty(n) - best.penalty for n in orders}, gain(own)
    return [n for n, cost in costs.items() if gain(n) - refit > min(cost / 2, 2 * cost)]


def _penalty(order: int) -> float:
    """Return the penalty of a background. A power law counts as one term."""
    return _PENALTY * (order - 1 - (order > 1))


def _misfit(data: Periodogram, log: Array) -> float:
    return float(data.counts @ log + data.sums @ np.exp(np.minimum(-log, 300)))


def _unpacked(parameters: Array, order: int) -> Spectrum:
    return Spectrum(parameters[:order], parameters[order:].reshape(-1, 3))


def _limited(
    data: Periodogram, parameters: Array, order: int
) -> tuple[Array, Array, Array]:
    """Return the nearest parameters within their limits, and those limits."""
    low, high = np.full((2, len(parameters)), [[-np.inf], [np.inf]])
    if order > 2:
        low[1:3], high[1:3] = (-4, np.log(_CORNER * data.resolution)), (4, 1)
    if len(parameters) > order:
        # The record's length adds 1 / n to a width, and the mode must decay within it.
        narrowest = NARROWEST * data.resolution
        widest = MOST_DAMPING * room(parameters[order + 2 :: 3], data.real)
        low[order:].reshape(-1, 3)[:] = -5, np.log(narrowest), np.pi * (data.real - 1)
        high[order:].reshape(-1, 3)[:] = 30, 0, np.pi
        high[order + 1 :: 3] = np.log(np.maximum(widest, narrowest))
    return np.minimum(np.maximum(parameters, low), high), low, high
