"""Fit exponentials to weighted Fourier bins, by variable projection.

With the rows of V the transforms of μᵗ, the coefficients B = Z V⁺ minimise ‖Z − B V‖²
in each run. What is left depends on log μ alone (Golub and Pereyra, 1973), and its
derivatives are those of Kaufman (1975).

    Z   (n_runs, n_columns, n_bins)
    B   (n_runs, n_columns, n_modes)
    V   (n_runs or 1, n_modes, n_bins)

`optimise_terms` moves the log μ to the least misfit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._input.storage.record import row_spans
from ..._linalg import TINY, Array
from ..._optimise import NormalEquations, newton_steps
from .exponentials import Exponential, Term, first_rows, spans_of
from .rows import PIECE, Rows

#: This share of the diagonal keeps a run solvable that cannot tell all modes apart.
_RIDGE = 1e-13
#: Up to this inflation of a variance, projections can be left to inner products.
_WELL_CONDITIONED = 1e2
#: Beyond this one the normal equations lose too many digits.
_ILL_CONDITIONED = 1e9
#: Up to this many inner products of long rows are summed in pieces, which BLAS need
#: not copy. That takes a third off the fit of 60,000 rows of five features.
_FEW_PRODUCTS = 100


class LeastSquares:
    """The best B for these terms, with each bin multiplied by its `whitening`."""

    def __init__(
        self, rows: Rows, bins: Array, whitening: Array, terms: list[Term]
    ) -> None:
        self.rows = rows
        self.series = rows.series
        self.bins = bins
        self.whitening = whitening
        self.terms = terms
        self.factors = whitening.repeat(self.series.pair_size)
        self.spans = spans_of(terms)
        self.sizes = np.array([term.size for term in terms], int)
        self.firsts = first_rows(terms)
        self.inverse, self.inflations = _inverse(inner(self.design, self.design))
        self.pseudoinverse = None
        if self.inflations.max(initial=0) > _ILL_CONDITIONED:
            self.pseudoinverse = np.linalg.pinv(self.design, rcond=1e-13)

        self.residual = self.rows.as_numbers(bins) * self.factors
        energy = np.vdot(self.residual, self.residual).real
        self.coefficients = self._remove_fit(self.residual)
        self.misfit = float(np.vdot(self.residual, self.residual).real)
        if self.misfit < _RIDGE * energy:
            # A second solve wins back the digits that so small a residual needs.
            self.coefficients += self._remove_fit(self.residual)
            self.misfit = float(np.vdot(self.residual, self.residual).real)

    @cached_property
    def design(self) -> Array:
        """Return V times the whitening."""
        return self.rows.weighted(self.terms, self.factors)

    def residual_bins(self) -> Array:
        """Return the bins of the residual, without weights."""
        return (self.residual / self.factors).view(complex)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Return minus half the misfit's gradient, and half its Gauss–Newton matrix.

        The parameters θ are duration × log μ: all real parts, then all imaginary ones.
        With R the residual and J = B ∂V/∂θ projected outside V, the results are
        Re ⟨J, R⟩ and Re ⟨J, J⟩.
        """
        moving = [term for term in self.terms if not term.is_fixed]
        slopes = self.rows.weighted_slopes(moving, self.factors)
        overlaps = self._overlaps_outside_fit(slopes)
        # A change of Im log μ acts as one of Re log μ on i B.
        moves = np.array([not term.is_fixed for term in self.terms]).repeat(self.sizes)
        by_growth = self.coefficients * moves
        by_frequency = 0 * by_growth if self.series.real else 1j * by_growth
        pairs = self.firsts[self.sizes == 2]
        by_frequency[..., pairs] = by_growth[..., pairs + 1]
        by_frequency[..., pairs + 1] = -by_growth[..., pairs]
        both = np.concatenate([by_growth, by_frequency], axis=2)

        # A fixed term has no slope, and may stand on any other's with its zeros.
        places = moves.cumsum() - 1
        twice = np.concatenate([places, places])
        correlations = inner(self.residual, slopes)[..., twice]
        descent = (both.conj() * correlations).real.sum(axis=(0, 1))
        overlaps = overlaps[:, twice[:, None], twice]
        hessian = (both.swapaxes(1, 2) @ both.conj() * overlaps).real.sum(axis=0)
        # The two rows of a pair share their parameters.
        starts = np.concatenate([self.firsts, self.firsts + by_growth.shape[2]])
        hessian = np.add.reduceat(np.add.reduceat(hessian, starts), starts, axis=1)
        return np.add.reduceat(descent, starts), hessian

    def coefficients_of(self, bins: Array) -> Array:
        """Return B for other columns."""
        return self._remove_fit(self.rows.as_numbers(bins) * self.factors)

    def limits(self) -> tuple[Array, Array, Array]:
        """Return log μ and its two limits, in the order of the parameters."""
        table = np.array([(t.log, t.low, t.high) for t in self.terms], complex)
        now, low, high = np.concatenate([table.real, table.imag]).T
        return now, low, high

    def moved(self, parts: Array) -> "LeastSquares":
        """Return the fit at other log μ: all real `parts`, then all imaginary ones."""
        logs = parts[: len(self.terms)] + 1j * parts[len(self.terms) :]
        terms = [
            term if log == term.log else replace(term, log=log)
            for term, log in zip(self.terms, logs.tolist(), strict=True)
        ]
        return LeastSquares(self.rows, self.bins, self.whitening, terms)

    def exponentials(self) -> list[Exponential]:
        """Return each term with what it explains and what it takes."""
        owners = np.arange(len(self.terms)).repeat(self.sizes)
        precisions = np.linalg.inv(self.inverse * (owners == owners[:, None]))
        by_row = self.coefficients.conj() * (self.coefficients @ precisions)
        walds = np.add.reduceat(by_row.real.sum(axis=(0, 1)), self.firsts)
        inflations = np.maximum.reduceat(self.inflations, self.firsts)
        leverages = self._leverages()
        return [
            Exponential(
                term=term,
                coefficients=self.coefficients[..., self.spans[index]],
                wald=float(walds[index]),
                inflation=float(inflations[index]),
                leverage=leverages[index],
            )
            for index, term in enumerate(self.terms)
        ]

    def _overlaps_outside_fit(self, rows: Array) -> Array:
        """Return the inner products of what the fit leaves of some weighted rows."""
        if self.inflations.max() > _WELL_CONDITIONED:
            self._remove_fit(rows)
            return inner(rows, rows)
        inside = inner(rows, self.design)
        return inner(rows, rows) - inner(inside @ self.inverse, inside)

    def _leverages(self) -> list[Array]:
        """Share the diagonal of the hat matrix among the terms, by their power.

        Its oblique parts would be huge and of either sign for terms that are alike.
        """
        series = self.series
        design = self.design.view(float)
        shares = []
        for rows in self.spans:
            own = design[:, rows]
            power = inner_by_bin(own, own)
            share = power * (own.shape[1] / (power.sum() + TINY))
            shares.append(share.astype(np.float32))
        hat = np.empty(len(self.whitening))
        per_bin = self.design.shape[2] // len(hat)
        for first, last in row_spans(len(hat), PIECE // design.shape[1] + 1):
            piece = self.design[..., per_bin * first : per_bin * last]
            duals = self.inverse @ piece
            hat[first:last] = inner_by_bin(duals.view(float), piece.view(float))
        hat *= len(self.bins) / len(design) / series.pair_size
        hat /= series.counts * (sum(shares) + np.finfo(np.float32).tiny)
        return [np.multiply(share, hat, out=share) for share in shares]

    def _remove_fit(self, rows: Array) -> Array:
        """Take their fit out of weighted rows in place, and return its coefficients."""
        if self.pseudoinverse is not None:
            coefficients = rows @ self.pseudoinverse
        else:
            coefficients = inner(rows, self.design) @ self.inverse
        for first, last in row_spans(rows.shape[2], PIECE):
            rows[..., first:last] -= coefficients @ self.design[..., first:last]
        return coefficients


def inner(left: Array, right: Array) -> Array:
    """Return the inner products of the rows in each run, (n_runs, n_left, n_right)."""
    columns = (right.conj() if right.dtype.kind == "c" else right).swapaxes(1, 2)
    n_products = left.shape[-2] * columns.shape[2]
    length = left.shape[-1]
    if n_products > _FEW_PRODUCTS or n_products * length < 8 * PIECE:
        return left @ columns
    spans = [slice(*span) for span in row_spans(length, PIECE // 16)]
    return np.add.reduce([left[..., span] @ columns[:, span] for span in spans])


def inner_by_bin(left: Array, right: Array) -> Array:
    """Return the real inner product in each bin, of rows that are viewed as real."""
    parts = np.einsum("rkf,rkf->f", left, right)
    return parts[::2] + parts[1::2]


def energy_by_bin(bins: Array) -> Array:
    """Return the energy of each bin, over all runs and columns."""
    parts = bins.view(float)
    return inner_by_bin(parts, parts)


def _inverse(gram: Array) -> tuple[Array, Array]:
    """Return the inverse, and each row's variance inflation in its best run."""
    norms = np.sqrt(np.maximum(gram.diagonal(axis1=1, axis2=2).real, 1e-100))
    outer = norms[:, :, None] * norms[:, None]
    inverse = np.linalg.inv(gram / outer + _RIDGE * np.eye(gram.shape[1]))
    return inverse / outer, np.abs(inverse.diagonal(axis1=1, axis2=2)).min(axis=0)


@dataclass(frozen=True)
class _Point:
    """A fit whose terms move within their limits, unless they are `held`."""

    fit: LeastSquares
    held: Array

    @property
    def misfit(self) -> float:
        return self.fit.misfit

    @property
    def derivatives(self) -> NormalEquations:
        descent, hessian = self.fit.derivatives
        now, low, high = self.fit.limits()
        free = np.where(descent < 0, now > low, now < high) & ~np.tile(self.held, 2)
        return NormalEquations(hessian, descent, free & (hessian.diagonal() > 0))

    def moved(self, step: Array) -> "_Point":
        now, low, high = self.fit.limits()
        parts = (now + step / self.fit.series.duration).clip(low, high)
        return _Point(self.fit.moved(parts), self.held)


def optimise_terms(
    fit: LeastSquares, *, most_inflation: float, tolerance: float, n_steps: int = 10
) -> LeastSquares:
    """Take at most so many steps, until one gains less than `tolerance`.

    A term stays where it is once a step would inflate its variance by more than
    `most_inflation`, or than any was inflated at the start.
    """
    first_misfit = fit.misfit
    most_inflation = max(most_inflation, fit.inflations.max(initial=1))
    held = np.array([term.is_fixed for term in fit.terms], bool)
    damping = 1e-4
    if held.all():
        return fit
    steps = newton_steps(_Point(fit, held), tolerance=tolerance, damping=damping)
    for _ in range(n_steps):
        if (point := next(steps, None)) is None:
            break
        trial = point.fit
        merging = np.maximum.reduceat(trial.inflations, trial.firsts) > most_inflation
        if merging.any():
            if held[merging].all():
                damping *= 10  # It is the other terms that come too near.
            held = held | merging
            steps = newton_steps(
                _Point(fit, held), tolerance=tolerance, damping=damping
            )
            continue
        gained = fit.misfit - trial.misfit
        fit = trial
        # After a large gain, the last digits decide no comparison.
        if gained < tolerance * min(1 + (first_misfit - fit.misfit) / 10, 10):
            break
    return fit
