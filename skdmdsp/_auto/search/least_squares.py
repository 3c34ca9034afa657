"""Fit exponentials to weighted Fourier bins, by variable projection.

With the rows of V the transforms of μᵗ, the coefficients B = Z V⁺ minimise ‖Z − B V‖²
in each run. What is left depends on log μ alone (Golub and Pereyra, 1973), and damped
Gauss–Newton steps minimise it (Kaufman, 1975).

    Z   (n_runs, n_columns, n_bins)
    B   (n_runs, n_columns, n_modes)
    V   (n_runs or 1, n_modes, n_bins)
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._input.record import row_spans
from ..._linalg import TINY, Array, DampedNewton
from ..sampling.transform import Transform
from .exponentials import Exponential, Term, first_rows, vandermonde

#: This share of the diagonal keeps a run solvable that cannot tell all modes apart.
_RIDGE = 1e-13
#: Beyond this inflation of a variance the normal equations lose too many digits.
_ILL_CONDITIONED = 1e9
#: Temporary rows are made this many numbers at a time, to stay in the cache.
_PIECE = 2**16
#: Up to this many inner products of long rows are fastest in such pieces.
_FEW_PRODUCTS = 100


class LeastSquares:
    """The best B for these terms, with each bin multiplied by its `whitening`.

    The rows of V may be `known` for some terms.
    """

    def __init__(
        self,
        transform: Transform,
        bins: Array,
        whitening: Array,
        terms: list[Term],
        known: Mapping[Term, Array] | None = None,
    ) -> None:
        self.transform = transform
        self.bins = bins
        self.whitening = whitening
        self.terms = terms
        self.real = transform.series.real
        self.factors = np.repeat(whitening, 2) if self.real else whitening
        self.sizes = np.array([term.size for term in terms], int)
        self.firsts = first_rows(terms)
        self.rows = dict(zip(terms, self._transformed(known or {}), strict=True))
        self.design = self._weighted(self.rows[term] for term in terms)
        self.inverse, self.inflations = _inverse(inner(self.design, self.design))
        self.pseudoinverse = None
        if self.inflations.max(initial=0) > _ILL_CONDITIONED:
            self.pseudoinverse = np.linalg.pinv(self.design, rcond=1e-13)

        self.residual = self._flat(bins) * self.factors
        energy = np.vdot(self.residual, self.residual).real
        self.coefficients = self._remove_fit(self.residual)
        self.misfit = float(np.vdot(self.residual, self.residual).real)
        if self.misfit < _RIDGE * energy:
            # A second solve wins back the digits that so small a residual needs.
            self.coefficients += self._remove_fit(self.residual)
            self.misfit = float(np.vdot(self.residual, self.residual).real)

    @property
    def unweighted(self) -> Array:
        """Return the bins that the fit leaves, without weights."""
        return (self.residual * (1 / self.factors)).view(complex)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Return minus half the misfit's gradient, and half its Gauss–Newton matrix.

        The parameters θ are duration × log μ: all real parts, then all imaginary ones.
        With R the residual and J = B ∂V/∂θ projected outside V, the results are
        Re ⟨J, R⟩ and Re ⟨J, J⟩.
        """
        fixed = {term: self.rows[term] for term in self.terms if term.is_fixed}
        slopes = self._weighted(self._transformed(fixed, times_time=True))
        self._remove_fit(slopes)
        # A change of Im log μ acts as one of Re log μ on i B.
        by_growth = self.coefficients
        by_frequency = 0 * by_growth if self.real else 1j * by_growth
        pairs = self.firsts[self.sizes == 2]
        by_frequency[..., pairs] = by_growth[..., pairs + 1]
        by_frequency[..., pairs + 1] = -by_growth[..., pairs]
        both = np.concatenate([by_growth, by_frequency], axis=2)

        correlations = np.tile(inner(self.residual, slopes), 2)
        descent = (both.conj() * correlations).real.sum(axis=(0, 1))
        overlaps = np.tile(inner(slopes, slopes), (2, 2))
        hessian = (both.swapaxes(1, 2) @ both.conj() * overlaps).real.sum(axis=0)
        # The two rows of a pair share their parameters.
        starts = np.r_[self.firsts, self.firsts + by_growth.shape[2]]
        hessian = np.add.reduceat(np.add.reduceat(hessian, starts), starts, axis=1)
        return np.add.reduceat(descent, starts), hessian

    def limits(self) -> tuple[Array, Array, Array]:
        """Return log μ and its two limits, in the order of the parameters."""
        table = np.array([(t.log, t.low, t.high) for t in self.terms], complex)
        now, low, high = np.vstack([table.real, table.imag]).T
        return now, low, high

    def moved(self, parts: Array) -> "LeastSquares":
        """Return the fit at other log μ: all real `parts`, then all imaginary ones."""
        logs = parts[: len(self.terms)] + 1j * parts[len(self.terms) :]
        terms = [
            term if log == term.log else replace(term, log=log)
            for term, log in zip(self.terms, logs.tolist(), strict=True)
        ]
        return LeastSquares(self.transform, self.bins, self.whitening, terms, self.rows)

    def exponentials(self) -> list[Exponential]:
        """Return each term with what it explains and what it takes."""
        found = []
        leverages = self._leverages()
        for index, term in enumerate(self.terms):
            rows = slice(self.firsts[index], self.firsts[index] + term.size)
            coefficients = self.coefficients[..., rows]
            precision = np.linalg.inv(self.inverse[:, rows, rows])
            exponential = Exponential(
                term=term,
                bins=self.rows[term],
                coefficients=coefficients,
                wald=float(np.vdot(coefficients, coefficients @ precision).real),
                inflation=float(self.inflations[rows].max()),
                leverage=leverages[index],
            )
            found.append(exponential)
        return found

    def _leverages(self) -> list[Array]:
        """Share the diagonal of the hat matrix among the terms, by their power.

        Its oblique parts would be huge and of either sign for terms that are alike.
        """
        series = self.transform.series
        design = self.design.view(float)
        shares = []
        for rows in np.split(design, self.firsts[1:], axis=1):
            power = inner_by_bin(rows, rows)
            share = power * (rows.shape[1] / (power.sum() + TINY))
            shares.append(share.astype(np.float32))
        hat = inner_by_bin((self.inverse @ self.design).view(float), design)
        hat *= len(self.bins) / len(design) / series.pair_size
        hat /= series.counts * (sum(shares) + np.finfo(np.float32).tiny)
        return [np.multiply(share, hat, out=share) for share in shares]

    def _remove_fit(self, rows: Array) -> Array:
        """Take their fit out of weighted rows in place, and return its coefficients."""
        if self.pseudoinverse is not None:
            coefficients = rows @ self.pseudoinverse
        else:
            coefficients = inner(rows, self.design) @ self.inverse
        for first, last in row_spans(rows.shape[2], _PIECE):
            rows[..., first:last] -= coefficients @ self.design[..., first:last]
        return coefficients

    def _flat(self, bins: Array) -> Array:
        return bins.view(float) if self.real else bins

    def _weighted(self, parts: Iterable[Array]) -> Array:
        """Stack each term's rows of bins, times the whitening."""
        series = self.transform.series
        shape = (len(series.times), self.sizes.sum(), len(self.factors))
        rows = np.empty(shape, series.values.dtype)
        for first, size, part in zip(self.firsts, self.sizes, parts, strict=True):
            own = rows[:, first : first + size]
            np.multiply(self._flat(part), self.factors, out=own)
        return rows

    def _transformed(
        self, known: Mapping[Term, Array], times_time: bool = False
    ) -> Iterator[Array]:
        """Yield each term's rows of V, or with `times_time` their derivatives."""
        series = self.transform.series
        for first, last in row_spans(len(self.terms), _PIECE // series.times.size + 1):
            terms = self.terms[first:last]
            new = [term for term in terms if term not in known]
            if new:
                slots = vandermonde(series, new)
                if times_time:
                    slots *= series.ramp
                bins = self.transform(slots)
            row = 0
            for term in terms:
                if term in known:
                    yield known[term]
                else:
                    yield bins[:, row : row + term.size]
                    row += term.size


def optimise_terms(
    fit: LeastSquares, *, n_steps: int, most_inflation: float, tolerance: float
) -> LeastSquares:
    """Run Levenberg–Marquardt steps until one gains less than `tolerance`.

    A term stays where it is once a step would inflate its variance by more than
    `most_inflation`, or than any was inflated at the start.
    """
    if all(term.is_fixed for term in fit.terms):
        return fit
    first_misfit = fit.misfit
    duration = fit.transform.series.duration
    most_inflation = max(most_inflation, fit.inflations.max(initial=1))
    held = np.zeros(len(fit.terms), bool)
    damping = 1e-4
    for _ in range(n_steps):
        descent, hessian = fit.derivatives
        now, low, high = fit.limits()
        free = np.where(descent < 0, now > low, now < high) & ~np.tile(held, 2)
        scales = np.sqrt(np.maximum(hessian.diagonal(), TINY))
        newton = DampedNewton(hessian, scales=scales, free=free)
        while True:
            step = newton.step(descent, damping)
            if not step @ descent > tolerance:
                return fit
            trial = fit.moved(np.clip(now + step / duration, low, high))
            if trial.misfit < fit.misfit:
                break
            damping = max(10 * damping, 1e-3)
            del trial  # It takes as much memory as the next.
        merging = np.maximum.reduceat(trial.inflations, trial.firsts) > most_inflation
        if merging.any():
            if held[merging].all():
                damping *= 10  # It is the other terms that come too near.
            held |= merging
            continue
        gained = fit.misfit - trial.misfit
        fit = trial
        damping /= 10
        # After a large gain, the last digits do not decide any comparison.
        if gained < tolerance * min(1 + (first_misfit - fit.misfit) / 10, 10):
            break
    return fit


def inner(left: Array, right: Array) -> Array:
    """Return the inner products of the rows in each run, (n_runs, n_left, n_right)."""
    columns = (right.conj() if right.dtype.kind == "c" else right).swapaxes(1, 2)
    n_products = left.shape[-2] * columns.shape[2]
    length = left.shape[-1]
    if n_products > _FEW_PRODUCTS or n_products * length < 8 * _PIECE:
        return left @ columns
    spans = [slice(*span) for span in row_spans(length, _PIECE // 16)]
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
    norms = np.sqrt(np.maximum(np.einsum("rkk->rk", gram).real, 1e-100))
    outer = norms[:, :, None] * norms[:, None]
    inverse = np.linalg.inv(gram / outer + _RIDGE * np.eye(gram.shape[1]))
    return inverse / outer, np.abs(np.einsum("rkk->rk", inverse)).min(axis=0)
