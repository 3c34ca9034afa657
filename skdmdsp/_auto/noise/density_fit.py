"""Fit a spectral density to a periodogram by Fisher's scoring, and choose its order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._linalg import Array, solve_semidefinite
from ..._optimise import NormalEquations, minimise
from .density import (
    CORNER_AT,
    LOWEST_CORNER,
    NARROWEST,
    ORDERS,
    SLOPE_AT,
    Periodogram,
    SpectralDensity,
    penalty_of_order,
    widest_peak,
)

#: A stiff background has at most this many coefficients, which cannot imitate a peak.
STIFF_ORDER = 4
#: Each coefficient of the background needs this many bins.
_BINS_EACH = 6
#: White noise is tried against a slope, whose penalty is 3, if it seems to gain this.
_SOME_COLOUR = 2.0
#: A step changes log S by at most this, since scoring overshoots where S is too low.
_LONGEST_STEP = 4
#: The largest |b₁|, with which B falls or rises as the eighth power of the frequency.
_STEEPEST = 4
#: The least and the largest log h of a peak.
_LOG_HEIGHTS = (-5, 30)


def fit_density(
    data: Periodogram, initial: SpectralDensity, free: Array | None = None
) -> tuple[SpectralDensity, float]:
    """Return the likeliest density near an `initial` one, and its penalised misfit.

    Only the peaks in the mask `free` move, if that is given.
    """
    if free is None:
        free = np.ones(len(initial.peaks), bool)
    held = replace(initial, peaks=initial.peaks[~free])
    others = held.heights(data).sum(axis=0) if len(held.peaks) else 0.0
    moving = replace(initial, peaks=initial.peaks[free])
    best, misfit = _fisher_scoring(data, moving, others)
    peaks = initial.peaks.copy()
    peaks[free] = best.peaks
    return SpectralDensity(best.background, peaks), misfit + best.penalty


def select_order(
    data: Periodogram, fitted: SpectralDensity, *, stiff: bool
) -> SpectralDensity:
    """Return a `fitted` density, or a fit with a better order of background."""
    most = STIFF_ORDER if stiff else np.pi / data.resolution / _BINS_EACH
    orders = [order for order in ORDERS if order <= max(most, 3)]
    fits = {fitted.order: (fitted, data.misfit(fitted.log_psd(data)) + fitted.penalty)}
    while True:
        best = min(fits.values(), key=lambda fit: fit[1])[0]
        at = int(np.searchsorted(orders, best.order))
        # The lowest orders lie close together, so the next two are tried from them.
        n_higher = 2 if at < 3 else 1
        near = orders[max(at - 1, 0) : at + 1 + n_higher]
        untried = _promising(data, best, [order for order in near if order not in fits])
        if not untried:
            return best
        for order in untried:
            fits[order] = fit_density(data, best.with_order(order, data))


def _fisher_scoring(
    data: Periodogram,
    initial: SpectralDensity,
    others: Array | float,
    *,
    n_steps: int = 50,
    tolerance: float = 0.1,
) -> tuple[SpectralDensity, float]:
    """Minimise Whittle's misfit, until a step gains less than `tolerance`."""
    limits = _Limits(data, initial)
    point = _Point.at(
        np.append(initial.background, initial.peaks), data, limits, others
    )
    point = point.at_best_level()
    if len(point.parameters) > 1:
        point = minimise(point, n_steps=n_steps, tolerance=tolerance, damping=1e-3)
    return _unpacked(point.parameters, initial.order), point.misfit


@dataclass(frozen=True)
class _Point:
    """A density beside the heights of `others`, with log S and its derivatives."""

    parameters: Array
    #: The upper limits of the parameters here.
    high: Array
    log_psd: Array
    #: Shape (n_parameters, n_bins).
    slopes: Array
    data: Periodogram
    limits: "_Limits"
    others: Array | float

    @classmethod
    def at(
        cls,
        parameters: Array,
        data: Periodogram,
        limits: "_Limits",
        others: Array | float,
    ) -> "_Point":
        parameters, high = limits.nearest(parameters)
        log_psd, slopes = _unpacked(parameters, limits.order).linearised(data, others)
        return cls(parameters, high, log_psd, slopes, data, limits, others)

    def at_best_level(self) -> "_Point":
        """Set b₀, which has a closed form and may be far off after a move."""
        data = self.data
        least = self.log_psd.min()
        mean = data.sums @ np.exp(least - self.log_psd) / data.counts.sum()
        shift = np.log(mean) - least
        parameters = self.parameters.copy()
        parameters[0] += shift
        return replace(self, parameters=parameters, log_psd=self.log_psd + shift)

    @cached_property
    def misfit(self) -> float:
        return self.data.misfit(self.log_psd)

    @property
    def derivatives(self) -> NormalEquations:
        score = self.slopes @ self.data.score(self.log_psd)
        now = self.parameters
        free = np.where(score < 0, now > self.limits.low, now < self.high)
        information = self.data.information(self.slopes)
        return NormalEquations(
            information, score, free, np.sqrt(information.diagonal() + 1)
        )

    def moved(self, step: Array) -> "_Point":
        step = step * min(1, _LONGEST_STEP / np.abs(step @ self.slopes).max())
        return _Point.at(self.parameters + step, self.data, self.limits, self.others)


def _promising(
    data: Periodogram, best: SpectralDensity, orders: list[int]
) -> list[int]:
    """Keep the orders that the score test or Wald's test gives half a chance."""
    if best.is_flat and _gain_of_colour(data, best) < _SOME_COLOUR:
        return []
    if best.order == 1 or not orders:
        return orders
    most = max(best.order, *orders)
    background = np.append(best.background, np.zeros(most - best.order))
    log_psd, derivatives = SpectralDensity(background, best.peaks).linearised(data)
    information = data.information(derivatives)
    information += np.diag(1e-6 * information.diagonal() + 1e-3)
    score = derivatives @ data.score(log_psd)
    # A corner at its limit cannot stand in for a further coefficient.
    lowest_corner = np.log(LOWEST_CORNER * data.resolution)
    corner_is_held = background[CORNER_AT] < lowest_corner + 1e-9

    def expected_gain(order: int) -> float:
        """Return the quadratic model's gain, with higher coefficients set to zero."""
        step = np.zeros(len(score))
        step[order:most] = -background[order:]
        step[CORNER_AT] = 0  # Without a slope, the corner does not matter.
        free = np.r_[:order, most : len(score)]
        if corner_is_held:
            free = free[free != CORNER_AT]
        remaining = (score - information @ step)[free]
        step[free] = solve_semidefinite(information[free][:, free], remaining)
        return step @ score - step @ information @ step / 2

    of_refit = expected_gain(best.order)
    kept = []
    for order in orders:
        cost = penalty_of_order(order) - best.penalty
        if expected_gain(order) - of_refit > min(cost / 2, 2 * cost):
            kept.append(order)
    return kept


def _gain_of_colour(data: Periodogram, flat: SpectralDensity) -> float:
    """Return the score test's gain for three cosines, which can imitate a slope."""
    rows = np.vstack([np.ones(len(data.angles)), data.cosines(3)])
    score = rows @ data.score(flat.background)
    return float(score @ solve_semidefinite(data.information(rows), score) / 2)


def _unpacked(parameters: Array, order: int) -> SpectralDensity:
    return SpectralDensity(parameters[:order], parameters[order:].reshape(-1, 3))


class _Limits:
    """How far the parameters of a density like this one may go."""

    def __init__(self, data: Periodogram, like: SpectralDensity) -> None:
        self.order = order = like.order
        size = order + like.peaks.size
        self.real = data.real
        self.low = np.full(size, -np.inf)
        self.high = np.full(size, np.inf)
        if order > CORNER_AT:
            self.low[SLOPE_AT] = -_STEEPEST
            self.high[SLOPE_AT] = _STEEPEST
            self.low[CORNER_AT] = np.log(LOWEST_CORNER * data.resolution)
            self.high[CORNER_AT] = 1
        heights = slice(order, None, 3)
        self.widths = slice(order + 1, None, 3)
        self.centres = slice(order + 2, None, 3)
        self.low[heights], self.high[heights] = _LOG_HEIGHTS
        # The record's length adds 1 / n to a width, and the mode must decay within it.
        self.narrowest = NARROWEST * data.resolution
        self.low[self.widths] = np.log(self.narrowest)
        self.low[self.centres] = 0 if data.real else -np.pi
        self.high[self.centres] = np.pi

    def nearest(self, parameters: Array) -> tuple[Array, Array]:
        """Return the nearest allowed parameters, and the upper limits there."""
        high = self.high
        if len(centres := parameters[self.centres]):
            high = high.copy()
            widest = widest_peak(centres, self.real)
            high[self.widths] = np.log(np.maximum(widest, self.narrowest))
        return np.minimum(np.maximum(parameters, self.low), high), high
