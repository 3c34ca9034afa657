"""Fit given exponentials to a series, and measure how well each of them stands."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._choice.projection import Projection
from .._choice.series import Series
from .._choice.varpro import Bounds, minimise
from .._linalg import Array
from . import noise
from .background import Background, Grid, surprise

#: A scan over frequency and growth rate amounts to so many independent tries a bin.
_TRIES_PER_BIN = 16.0
#: Without DMD's word for more, a mode grows by at most e to this over the record.
_MOST_GROWTH = 12.0
#: A mode that keeps less than e to this from one step to the next is one odd snapshot.
_FASTEST_DECAY = -3.0
#: Newton steps for a trial. One that needs more has modes to spare.
_N_STEPS = 20
#: Steady modes within four bins, in radians over the record, shape each other's tests.
_NEAR = 8 * np.pi
#: The time of a fit grows with the cube of this number of modes.
MOST_MODES = 128
#: A fit has settled when a step gains less than this share of one value's variance.
_SETTLED = 2e-3
#: A trend is two modes that cancel. Beyond this factor the filter would lose them.
_MAX_CONDITION = 1e4
#: The weights leave the noise at least this far above rounding.
_ROUNDING = 1e4
#: The surprise of a mode in a record without noise.
_CERTAIN = 1000.0


@dataclass(frozen=True)
class Rules:
    """What is sought, in units of the step."""

    false_alarm: float
    constraint: str | None
    #: The frequencies that an oscillation may have, in cycles a step.
    band: tuple[float, float]
    #: The relative precision of the values, below which nothing is a mode.
    precision: float


@dataclass(frozen=True)
class Weights:
    """The noise that a series was weighted for."""

    series: Series
    memory: float = 0.0
    #: How many directions between the columns were learnt from the residual.
    n_learnt: int = 0
    #: The share of its energy that the loudest of them has kept.
    depth: float = 1.0


def are_near(first: complex, second: complex, series: Series) -> bool:
    """Tell whether modes with these log μ lie in each other's background."""
    reach = _NEAR / series.span + 2 * (abs(first.real) + abs(second.real))
    return abs(first.imag - second.imag) <= reach


class Lines:
    """A fit of exponentials (spectral lines), and how well each stands."""

    def __init__(self, fitter: "Fitter", fit: Projection, weights: Weights) -> None:
        self.fitter, self.fit, self.weights = fitter, fit, weights

    @property
    def background(self) -> Background:
        """Return the spectrum of the residual; it is large, so only one is kept."""
        kept = self.fitter.backgrounds
        if self.fit not in kept:
            kept.clear()
            kept[self.fit] = Background(self.fit, self.fitter.grid, self.weights.memory)
        return kept[self.fit]

    @property
    def floor(self) -> float:
        """Return the energy of rounding, as the weights have changed it."""
        return self.fitter.floor * self.weights.depth / (1 - self.fit.series.memory**2)

    @property
    def is_exact(self) -> bool:
        """Tell whether the modes leave nothing but rounding."""
        return self.fit.value <= self.floor

    def surprise(self, log: complex, size: int, energy: float) -> float:
        """Return −log of the chance that noise gives such a group this energy."""
        series = self.fit.series
        if energy <= self.floor:
            return 0.0
        if self.is_exact:
            return _CERTAIN + float(np.log(energy / self.floor))
        return surprise(energy, size, self.background.level(log), series.real)

    @cached_property
    def surprises(self) -> Array:
        """Return that for each group, as it stands."""
        fit = self.fit
        return np.array(list(map(self.surprise, fit.logs, fit.sizes, fit.costs())))


class Fitter:
    """Fits within the rules to one series, whose values have unit norm."""

    def __init__(self, series: Series, rules: Rules) -> None:
        self.series, self.rules = series, rules
        self.grid = Grid(series, rules.band)
        n_bins = max((rules.band[1] - rules.band[0]) * series.span, 1)
        self.threshold = float(np.log(_TRIES_PER_BIN * n_bins / rules.false_alarm))
        # Phases are rounded in proportion to the time.
        self.floor = max(rules.precision, 1e-15 * max(series.span, 1e3)) ** 2
        n_rows, n_columns = np.median(series.counts), len(series.counts)
        # Each mode takes one value of each column, and one more for its eigenvalue.
        self.capacity = min(int(2 / 3 * n_rows / (1 + 1 / n_columns)), MOST_MODES)
        self.settled = True
        self.backgrounds: dict[Projection, Background] = {}

    def admissible(self, logs: Array) -> tuple[Array, Array]:
        """Bring candidates within the rules, and count the modes of each."""
        series, (low, high) = self.series, self.rules.band
        turns = logs.imag / (2 * np.pi)
        single = (turns == 0) | (series.on_grid & (turns == 0.5))
        allowed = ((low <= turns) & (turns <= high)) | (turns == 0)
        if self.rules.constraint == "neutral":
            allowed &= turns != 0
        logs, sizes = logs[allowed], np.where(single | (not series.real), 1, 2)[allowed]
        return logs, sizes

    def bounds(self, series: Series, logs: Array, sizes: Array) -> Bounds:
        """Return the limits of these groups; the mean stays where it is."""
        rules = self.rules
        lowest, usual = _FASTEST_DECAY, _MOST_GROWTH / series.span
        ceilings = np.where(logs.real > usual, 1.1 * logs.real, usual)
        if rules.constraint is not None:
            ceilings[:], lowest = 0.0, lowest * (rules.constraint == "stable")
        band = 2 * np.pi * np.array(rules.band)
        if series.on_grid and not series.real:
            band *= 2  # Frequencies lie on a circle, which has no end to stop at.
        free = (sizes == 2) | ((not series.real) & (series.on_grid | (logs.imag != 0)))
        # A harmonic beyond the band is fitted where it is, so that it does not echo.
        beyond = (logs.imag < band[0] - 1 / series.span) | (
            logs.imag > band[1] + 1 / series.span
        )
        reach = free * _NEAR / series.span
        low = lowest + 1j * np.where(free & ~beyond, band[0], logs.imag - reach)
        high = ceilings + 1j * np.where(free & ~beyond, band[1], logs.imag + reach)
        low[logs == 0] = high[logs == 0] = 0
        n_values = series.counts.sum()
        return Bounds(low, high, series.variation, _SETTLED / n_values, _MAX_CONDITION)

    def fitted(self, weights: Weights, logs: Array, sizes: Array) -> Lines:
        """Return the best fit near these eigenvalues."""
        bounds = self.bounds(weights.series, logs, sizes)
        start = Projection(weights.series, bounds.clip(logs), sizes)
        fit = minimise(start, bounds, _N_STEPS)[0]
        if self.series.on_grid and np.abs(fit.logs.imag).max() > np.pi:
            wrapped = fit.logs.real + 1j * np.angle(np.exp(1j * fit.logs.imag))
            fit = Projection(weights.series, wrapped, sizes)
        return Lines(self, fit, weights)

    def reweighted(self, lines: Lines) -> Lines:
        """Fit again with the weights that the residual calls for."""
        fit, series = lines.fit, self.series
        if lines.is_exact:
            return lines
        if fit.series.values is not series.values:
            fit = Projection(
                replace(series, memory=fit.series.memory), fit.logs, fit.sizes
            )
            if (plain := Lines(self, fit, Weights(fit.series))).is_exact:
                return self.fitted(plain.weights, fit.logs, fit.sizes)
        residual, logs = fit.residual(white=False), fit.logs[fit.groups]
        memory = noise.fit_memory(series, residual, logs)
        white = (
            residual
            if series.seen is not None
            else replace(series, memory=memory).whiten(residual)
        )
        balance, n_learnt, depth = noise.fit_balance(
            series, white, memory, _ROUNDING * self.floor
        )
        if balance is not None:
            memory = noise.fit_memory(series, residual @ balance, logs)
        if balance is None and fit is lines.fit and memory == lines.weights.memory:
            return lines
        weighted = replace(
            series,
            values=series.values if balance is None else series.values @ balance,
            memory=memory if series.can_whiten else 0.0,
        )
        return self.fitted(
            Weights(weighted, memory, n_learnt, depth), fit.logs, fit.sizes
        )
