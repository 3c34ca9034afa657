"""One model of a record, and its likelihood.

The Fourier bins Z of the record are those of some exponentials, B V, plus a random part
with the spectral density S, which holds the noise and the driven modes. So (Whittle,
1953)

    −log L = Σ n (log S + I / S),        I = |Z − B V|².

Here n counts the independent values in a bin. A `Fit` only holds such a model.
`fitting` moves its parameters, and `penalties` compares it with a rival.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._linalg import Array
from ..noise.density import Periodogram, SpectralDensity
from .exponentials import Exponential, Term
from .least_squares import LeastSquares, energy_by_bin
from .rules import MOST_MODES, Rules
from .series import Series
from .weights import Weighted

#: The residual keeps at least this share of each bin's degrees of freedom.
LEAST_DOF = 0.02
#: These depend on the residual alone, so a fit with another density can share them.
_OF_THE_RESIDUAL = ("dof", "power", "pooled")


@dataclass(frozen=True, eq=False)
class Fit:
    """One model of a record."""

    rules: Rules
    data: Weighted
    exponentials: tuple[Exponential, ...]
    density: SpectralDensity
    #: S at each bin.
    psd: Array
    #: Z − B V, of shape (n_runs, n_columns, n_bins).
    residual: Array
    #: The share of each bin that the exponentials have taken.
    leverage: Array
    #: Power that is added to every bin. Rival models must share it.
    floor: float = 0.0

    # What the model holds.

    @property
    def series(self) -> Series:
        """Return the record on its grid."""
        return self.rules.series

    @property
    def terms(self) -> list[Term]:
        """Return the terms of the exponentials."""
        return [exponential.term for exponential in self.exponentials]

    @property
    def level(self) -> list[Exponential]:
        """Return the mean and its slope, as far as they are fitted."""
        return [
            one
            for one in self.exponentials
            if one.term.is_level and one.term.jump is None
        ]

    @property
    def n_modes(self) -> int:
        """Count the exponentials and the peaks, and each pair of them as two."""
        n_driven = len(self.density.peaks) * self.series.pair_size
        return n_driven + sum(term.size for term in self.terms if not term.ramp)

    @property
    def is_full(self) -> bool:
        """Tell whether there is no room for another pair."""
        return self.n_modes >= MOST_MODES - 1

    @cached_property
    def clearest(self) -> float:
        """Return ω of the clearest oscillation, or NaN if there is none."""
        tones = [one for one in self.exponentials if one.term.log.imag]
        return max(tones, key=lambda one: one.wald).term.log.imag if tones else np.nan

    @property
    def peak_logs(self) -> Array:
        """Return log μ of the peaks of the density."""
        return self.log_of(self.density.peaks.T)

    def log_of(self, peak: Array) -> Array:
        """Return log μ of a peak, whose width the record's length has raised."""
        _, log_width, centre = peak
        per_slot = 1j * centre - np.exp(log_width)
        return 1 / self.series.duration + per_slot * self.series.slots_per_step

    def oscillations_near(self, log: complex, reach: float) -> list[Exponential]:
        """Return the tones whose own width comes within `reach` of a frequency."""
        return [
            one
            for one in self.exponentials
            if one.term.log.imag
            and abs((one.term.log - log).imag) < reach + abs(one.term.log.real)
        ]

    def part_of(self, exponentials: Sequence[Exponential]) -> Array:
        """Return B V of some exponentials."""
        coefficients = np.concatenate(
            [one.coefficients for one in exponentials], axis=2
        )
        return self.data.rows.combined([one.term for one in exponentials], coefficients)

    # The terms of the likelihood, each with one value a bin. A search holds several
    # fits at a time, so only those that every comparison needs are kept.

    @property
    def counts(self) -> Array:
        """Return n."""
        return self.data.counts

    @cached_property
    def dof(self) -> Array:
        """Return the share of each bin's degrees of freedom that the residual has."""
        dof = 1 - self.leverage
        return dof.clip(LEAST_DOF, 1, out=dof)

    @cached_property
    def power(self) -> Array:
        """Return I."""
        series = self.series
        n_values = self.residual.shape[1] * series.n_rows.sum() / series.n_slots
        power = energy_by_bin(self.residual) / n_values
        power += self.dof * (self.rounding + self.floor)
        return power

    @cached_property
    def misfit(self) -> float:
        """Return Σ n I / S."""
        return float(self.counts @ (self.power / self.psd))

    @cached_property
    def whitening(self) -> Array:
        """Return the factor of each bin under which Σ |Z − B V|² is Σ n I / S."""
        shares = self.data.n_independent / self.residual.shape[1]
        return np.sqrt(self.series.bin_sizes * shares / self.psd)

    @property
    def periodogram(self) -> Periodogram:
        """Return what the density is fitted to: the restricted likelihood's terms."""
        return Periodogram(
            angles=self.series.angles,
            sums=self.counts * self.power,
            counts=self.counts * self.dof,
            real=self.series.real,
            resolution=self.series.resolution,
        )

    @cached_property
    def pooled(self) -> Periodogram:
        """Return the periodogram in as few bins as the peaks allow."""
        return self.periodogram.pooled(self.density.peaks)

    @cached_property
    def rounding(self) -> float:
        """Return the power that rounding leaves in a bin."""
        # Phases are rounded in proportion to the time.
        of_phases = 1e-15 * max(self.series.duration, 1e3)
        return max(self.rules.precision, of_phases) ** 2 * self.data.mean_power

    @property
    def variation(self) -> float:
        """Return the weighted energy of the data around its level."""
        return float(self.data.varying @ self.whitening**2)

    @property
    def is_exact(self) -> bool:
        """Tell whether the exponentials leave nothing but rounding."""
        return bool(self.power.mean() < 2 * self.rounding)

    # Other models, in which nothing else has moved.

    def least_squares(self, terms: list[Term], whitening: Array) -> LeastSquares:
        """Return the fit of the residual by these terms."""
        return LeastSquares(self.data.rows, self.residual, whitening, terms)

    def with_exponentials(self, solution: LeastSquares) -> "Fit":
        """Add the exponentials that were fitted to the residual."""
        new = solution.exponentials() if solution.terms else []
        return replace(
            self,
            exponentials=(*self.exponentials, *new),
            residual=solution.residual_bins(),
            leverage=self.leverage + self._leverage_of(new),
        )

    def without(self, dropped: Sequence[Exponential]) -> "Fit":
        """Give these exponentials back to the residual."""
        if not dropped:
            return self
        kept = tuple(one for one in self.exponentials if one not in dropped)
        if not kept:
            nothing = np.zeros(len(self.leverage))
            return replace(
                self, exponentials=(), residual=self.data.bins, leverage=nothing
            )
        return replace(
            self,
            exponentials=kept,
            residual=self.residual + self.part_of(dropped),
            leverage=self.leverage - self._leverage_of(dropped),
        )

    def with_density(self, density: SpectralDensity) -> "Fit":
        """Return the same exponentials under a density that was fitted to `pooled`."""
        pools = self.pooled
        log_psd = np.interp(self.series.angles, pools.angles, density.log_psd(pools))
        fit = replace(self, density=density, psd=np.exp(log_psd))
        vars(fit).update({name: getattr(self, name) for name in _OF_THE_RESIDUAL})
        return fit

    def _leverage_of(self, exponentials: Sequence[Exponential]) -> Array:
        """Return the share of each bin that these exponentials take.

        A fitted eigenvalue takes as much again of one column, from the next bins.
        """
        of_level = np.zeros(len(self.leverage))
        of_modes = np.zeros(len(self.leverage))
        for one in exponentials:
            if one.term.is_level:
                of_level += one.leverage
            else:
                of_modes += one.leverage
        beside = np.convolve(of_modes, [0.5, 0, 0.5])[1:-1]
        n_columns = self.data.n_independent * len(self.residual)
        return of_level + of_modes + beside / n_columns
