"""The one penalised likelihood by which all models of a record are compared.

The Fourier bins Z of the record are those of some exponentials, B V, plus a random part
with the spectrum S, which holds the noise and the driven modes. So (Whittle, 1953)

    −log L = Σ n (log S + I / S),        I = |Z − B V|².

Here n counts the independent values in a bin. Each mode adds the penalty of `rules`.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._linalg import Array
from .exponentials import Exponential, Projection, Term, minimise
from .rules import MOST_MODES, NEAR, Rules
from .spectral_density import (
    NARROWEST,
    WHITE,
    Periodogram,
    Spectrum,
    fit_spectrum,
    select_order,
)
from .weights import Weighted, squares

#: No part of the spectrum counts as quieter than this share of the residual's mean.
_DYNAMIC_RANGE = 1e-5
#: Weights are outdated once the residual has fallen to this share of what they saw.
_OUTDATED = 0.01
#: Modes that are alike have large coefficients that cancel. They may inflate each
#: other's variance by the ratio of signal to noise, within these bounds.
_INFLATIONS = (1e3, 1e8)
#: Modes are alike if they inflate each other's variance by this factor.
_ALIKE = 2.0
#: The turns in which exponentials and spectrum are fitted, and the steps of each.
_N_TURNS, _N_STEPS = 6, 10
#: A trial has settled when a step gains less than this for each term.
_SETTLED = 0.1


class Guess(NamedTuple):
    """What the fit under new weights takes from the last one."""

    terms: list[Term]
    spectrum: Spectrum
    density: Array
    whitening: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """One model of a record."""

    rules: Rules
    data: Weighted
    exponentials: tuple[Exponential, ...]
    spectrum: Spectrum
    #: S at each bin.
    density: Array
    #: Z − B V, and the share of each bin that the exponentials have taken.
    residual: Array
    leverage: Array
    #: Power that is added to every bin. Rival models must share it.
    floor: float = 0.0

    @property
    def terms(self) -> list[Term]:
        """Return the terms of the exponentials."""
        return [exponential.term for exponential in self.exponentials]

    @property
    def guess(self) -> Guess:
        """Return the start of another fit."""
        return Guess(self.terms, self.spectrum, self.density, self.whitening)

    @property
    def level(self) -> list[Exponential]:
        """Return the mean and its slope, as far as they are fitted."""
        return [old for old in self.exponentials if old.term.is_level]

    @property
    def n_modes(self) -> int:
        """Count the exponentials and the peaks, and each pair of them as two."""
        n_driven = len(self.spectrum.peaks) * (1 + self.rules.series.real)
        return n_driven + sum(term.size for term in self.terms if not term.ramp)

    @property
    def is_full(self) -> bool:
        """Tell whether there is no room for another pair."""
        return self.n_modes >= MOST_MODES - 1

    @cached_property
    def lead(self) -> float:
        """Return the frequency of the clearest oscillation; NaN if there is none."""
        tones = [old for old in self.exponentials if old.term.log.imag]
        return max(tones, key=lambda old: old.wald).term.log.imag if tones else np.nan

    @property
    def peak_logs(self) -> Array:
        """Return log μ of the peaks of the spectrum."""
        return self.log_of(self.spectrum.peaks.T)

    def log_of(self, peak: Array) -> Array:
        """Return log μ of a peak, to whose width the record's length adds 1 / span."""
        series = self.rules.series
        return 1 / series.span + (1j * peak[2] - np.exp(peak[1])) * series.density

    @cached_property
    def counts(self) -> Array:
        """Return n."""
        return self.rules.series.counts * self.data.n_independent

    @cached_property
    def dof(self) -> Array:
        """Return the share of each bin's degrees of freedom that the residual has."""
        return np.clip(1 - self.leverage, 0.02, 1)

    @cached_property
    def rounding(self) -> float:
        """Return the power that rounding leaves in a bin."""
        # Phases are rounded in proportion to the time.
        precision = max(self.rules.precision, 1e-15 * max(self.rules.series.span, 1e3))
        return precision**2 * self.data.mean_power

    @cached_property
    def power(self) -> Array:
        """Return I."""
        series, n_columns = self.rules.series, self.residual.shape[1]
        power = squares(self.residual) * series.halves / (series.counts * n_columns)
        return power + self.dof * (self.rounding + self.floor)

    @property
    def variation(self) -> float:
        """Return the weighted energy of the data around its level."""
        return float(self.data.varying @ self.whitening**2)

    @property
    def is_exact(self) -> bool:
        """Tell whether the exponentials leave nothing but rounding."""
        return bool(self.power.mean() < 2 * self.rounding)

    @property
    def is_outdated(self) -> bool:
        """Tell whether the weights were learnt from what is now fitted."""
        return bool(self.power.mean() < _OUTDATED * self.floor / _DYNAMIC_RANGE)

    @cached_property
    def whitening(self) -> Array:
        """Return the factor of each bin under which Σ |Z − B V|² is Σ n I / S."""
        shares = self.data.n_independent / self.residual.shape[1]
        return np.sqrt(self.rules.series.halves * shares / self.density)

    @cached_property
    def periodogram(self) -> Periodogram:
        """Return what the spectrum is fitted to: the restricted likelihood's terms."""
        series = self.rules.series
        sums, counts = self.counts * self.power, self.counts * self.dof
        resolution = 2 * np.pi / series.n_slots
        return Periodogram(series.angles, sums, counts, series.real, resolution)

    @cached_property
    def pooled(self) -> Periodogram:
        """Return that in as few bins as the peaks allow."""
        return self.periodogram.pooled(self.spectrum.peaks)

    def oscillations_near(self, log: complex, reach: float) -> list[Exponential]:
        """Return those whose own width comes within `reach` of a frequency."""
        return [
            old
            for old in self.exponentials
            if (own := old.term.log).imag
            and abs((own - log).imag) < reach + abs(own.real)
        ]

    def penalty(self, exponential: Exponential) -> float:
        """Return what an exponential must gain."""
        term, rules, known = exponential.term, self.rules, self.data.penalties
        n_bins = 1 if term.is_level else rules.bins_sought(term.log.imag, self.lead)
        key = (int(rules.series.bin_of(term.log.imag)), term.size, float(n_bins))
        if key not in known:
            known[key] = float(self.penalty_at(*key))
        unwanted = term.log.imag != 0 and rules.forcing == "noise"
        return known[key] / term.information + unwanted * rules.threshold

    def penalty_at(
        self, at: Array | int, size: Array | int, n_bins: Array | float
    ) -> Array:
        """Return that of so many modes in these bins. Noise gains by a gamma law.

        If the columns are fewer because one component leads, its tail decides.
        """
        rules, count = self.rules, self.data.n_independent[at]
        shape = len(self.residual) * size / (1 + rules.series.real)
        share = np.sqrt(np.maximum(1 / count - 1 / self.data.rank, 0))
        alone = count * ((1 - share) * shape + share * rules.quantile(shape, n_bins))
        return np.maximum(rules.quantile(count * shape, n_bins), alone)

    def gain(self, other: "Fit") -> float:
        """Return by how much this model beats another of the same data.

        A bin that either has fitted says nothing of S. Leaving it out of log S makes
        the likelihood ratio that of the F test where there are few bins.
        """
        logs = np.minimum(self.dof, other.dof) * np.log(other.density / self.density)
        ratios = other.power / other.density - self.power / self.density
        gain = self.counts @ (logs + ratios)
        for fit, rival, sign in ((self, other, -1), (other, self, 1)):
            own = set(fit.exponentials) - set(rival.exponentials)
            gain += sign * (sum(map(fit.penalty, own)) + fit.spectrum.penalty)
            # The fewer bins a peak spans, the more it gains by chance.
            widths = np.exp(fit.spectrum.peaks[:, 1]) / fit.periodogram.resolution
            gain += sign * self.rules.threshold * (1 + NARROWEST / widths).sum()
        return float(gain)

    def changed(
        self,
        drop: Sequence[Exponential] = (),
        add: Sequence[Term] = (),
        peaks: Array | None = None,
        around: Iterable[complex] = (),
        rival: "Fit | None" = None,
    ) -> "Fit":
        """Return the best fit after a change, with all that is far from it held.

        If it is hopelessly behind a `rival`, only the spectrum is fitted.
        """
        places = [*around, *(term.log for term in add), *(old.term.log for old in drop)]
        fit = self.without(drop)
        # The level's tails are long, so it counts as a broad mode.
        broad = -NEAR * np.pi / self.rules.series.span
        logs = [broad if term.is_level else term.log for term in fit.terms]
        free = list(compress(fit.exponentials, self.rules.near(logs, places)))
        if peaks is not None:
            fit = replace(fit, spectrum=replace(fit.spectrum, peaks=peaks))
        if peaks is not None or not add:
            fit = fit.with_spectrum(places)
        # Others can stand in only for what they are alike to.
        alike = any(old.inflation > _ALIKE for old in drop)
        if rival and not alike and fit.gain(rival) < -self.rules.threshold:
            return fit
        return fit.refitted(free, add, places=places)

    def refitted(
        self,
        free: Sequence[Exponential],
        add: Sequence[Term] = (),
        settled: float = _SETTLED,
        places: Sequence[complex] | None = None,
    ) -> "Fit":
        """Fit these exponentials, some new ones and the spectrum in turn."""
        if not (terms := [*(old.term for old in free), *add]):
            return self
        allowed = float(np.clip(self.variation / self.counts.sum(), *_INFLATIONS))
        base, settled = self.without(free), settled * len(terms)
        for _ in range(_N_TURNS):
            fit = base  # The last turn's takes much memory.
            fit = fit.with_exponentials(
                minimise(
                    base.projection(terms, base.whitening, free),
                    _N_STEPS,
                    allowed,
                    settled,
                )
            ).with_spectrum(places)
            # The exponentials move only if the weights have changed much.
            if np.abs(np.log(fit.density / base.density)).max() < 1:
                break
            terms, free = fit.terms[len(base.exponentials) :], ()
            base = replace(base, spectrum=fit.spectrum, density=fit.density)
        return fit

    def retested(self, held: Collection[Exponential]) -> "Fit":
        """Give all other exponentials their Wald statistics under this spectrum."""
        free = [old for old in self.exponentials if old not in held]
        base, terms = self.without(free), [old.term for old in free]
        return base.with_exponentials(base.projection(terms, self.whitening, free))

    def projection(
        self, terms: list[Term], whitening: Array, known: Iterable[Exponential] = ()
    ) -> Projection:
        """Return the least-squares fit of the residual by these terms."""
        rows = {old.term: old.bins for old in known}
        return Projection(self.data.transform, self.residual, whitening, terms, rows)

    def with_exponentials(self, projection: Projection) -> "Fit":
        """Add the exponentials of a fit to the residual."""
        new = projection.exponentials() if projection.terms else []
        return replace(
            self,
            exponentials=(*self.exponentials, *new),
            residual=projection.unweighted,
            leverage=self.leverage + self._taken(new),
        )

    def with_spectrum(self, places: Sequence[complex] | None = None) -> "Fit":
        """Fit the spectrum to the residual; peaks far from all `places` stay."""
        free = None if places is None else self.rules.near(self.peak_logs, places)
        return self._under(fit_spectrum(self.pooled, self.spectrum, free)[0])

    def with_order(self) -> "Fit":
        """Choose the order of the background anew."""
        if not self.rules.series.density:
            return self
        spectrum = select_order(self.pooled, self.spectrum, self.rules.stiff)
        return self if spectrum is self.spectrum else self._under(spectrum)

    def _under(self, spectrum: Spectrum) -> "Fit":
        data = self.pooled
        logs = np.interp(self.rules.series.angles, data.angles, spectrum.logs(data))
        fit = replace(self, spectrum=spectrum, density=np.exp(logs))
        shared = ("power", "dof", "counts", "periodogram", "pooled")
        vars(fit).update({name: getattr(self, name) for name in shared})
        return fit

    def _taken(self, exponentials: Sequence[Exponential]) -> Array:
        """Return their leverage; an eigenvalue takes as much again of one column."""
        level, moving = np.zeros((2, len(self.leverage)))
        for old in exponentials:
            total = level if old.term.is_level else moving
            total += old.leverage
        spread = np.convolve(moving, [0.5, 0, 0.5])[1:-1]
        return level + moving + spread / (self.data.n_independent * len(self.residual))

    def without(self, dropped: Sequence[Exponential]) -> "Fit":
        """Give these exponentials back to the residual, and fit nothing."""
        if not dropped:
            return self
        modes = np.concatenate([old.coefficients for old in dropped], axis=2)
        bins = np.concatenate([old.bins for old in dropped], axis=1)
        flat = bins.view(float) if self.rules.series.real else bins
        return replace(
            self,
            exponentials=tuple(old for old in self.exponentials if old not in dropped),
            residual=self.residual + (modes @ flat).view(complex),
            leverage=self.leverage - self._taken(dropped),
        )


def fit_anew(
    rules: Rules, data: Weighted, terms: list[Term], like: Guess | None = None
) -> Fit:
    """Fit all terms to newly weighted data, starting from the spectrum of `like`."""
    n_bins = data.bins.shape[2]
    spectrum = like.spectrum if like else WHITE
    density = like.density if like else np.ones(n_bins)
    fit = Fit(rules, data, (), spectrum, density, data.bins, np.zeros(n_bins))
    fit = fit.with_exponentials(fit.projection(terms, fit.whitening))
    if like is None:
        return fit.with_spectrum().refitted(fit.exponentials)
    fit = replace(fit, floor=_DYNAMIC_RANGE * fit.power.mean())
    return fit.with_spectrum().with_order().refitted(fit.exponentials)
