"""Fit exponentials to weighted Fourier bins, by variable projection.

With the rows of V the transforms of μᵗ, the coefficients B = Z V⁺ minimise ‖Z − B V‖²
in each run. What is left depends on log μ alone (Golub and Pereyra, 1973), and damped
Gauss–Newton steps minimise it (Kaufman, 1975). For real data all is real: a pair has
the two rows Re μᵗ and Im μᵗ, and a bin is two numbers.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._input.record import row_spans
from ..._linalg import TINY, Array
from ..sampling.series import Series
from ..sampling.transform import Transform

#: Keeps a run solvable that is too short to tell all modes apart.
_RIDGE = 1e-13
#: Beyond this inflation of a variance the normal equations lose too many digits.
_ILL = 1e9
#: Temporary rows are made so many numbers at a time.
_N_BINS = 2**16
#: Up to so many inner products of long rows are fastest in pieces that fit the cache.
_FEW_ROWS = 100


@dataclass(frozen=True, eq=False)
class Term:
    """A real mode, a complex one or a pair, and the limits of its log μ."""

    log: complex
    size: int = 1
    #: The least and largest real and imaginary parts. Equal limits hold a value fixed.
    low: complex = 0j
    high: complex = 0j
    #: Whether the trajectory is t μᵗ, which for μ = 1 is the slope of the level.
    ramp: bool = False
    #: The share of its Wald statistic that is owed neither to filled values nor to
    #: noise that is louder where the mode is.
    information: float = 1.0

    @property
    def is_level(self) -> bool:
        """Tell whether this is the mean or its slope."""
        return self.low == self.high == 0


MEAN, SLOPE = Term(0j), Term(0j, ramp=True)


def size_of(terms: list[Term]) -> int:
    """Count the modes of some terms."""
    return sum(term.size for term in terms)


@dataclass(frozen=True, eq=False)
class Exponential:
    """A fitted term."""

    term: Term
    #: Its rows of V without weights, (n_runs or 1, size, n_bins), and its part of B.
    bins: Array
    coefficients: Array
    #: The rise of the misfit without it, and how much the others inflate its variance.
    wald: float
    inflation: float
    #: The share of each bin that it takes out of the noise.
    leverage: Array

    @property
    def shapes(self) -> Array:
        """Return its complex mode in each run."""
        return self.coefficients @ [1, -1j][: self.term.size]

    def fitted(self) -> Array:
        """Return its part of the data."""
        flat = self.bins.view(self.coefficients.dtype)
        return (self.coefficients @ flat).view(complex)


def vandermonde(series: Series, terms: list[Term], timed: bool = False) -> Array:
    """Return μᵗ of these terms at the slots, or its products with time."""
    own = [(term, part) for term in terms for part in range(term.size)]
    logs = np.array([term.log for term, _ in own], complex)
    rows = series.powers(logs, -np.pi / 2 * np.array([part for _, part in own]))
    rows[:, [term.ramp for term, _ in own]] = series.ramp + 0.5
    return np.multiply(rows, series.ramp, out=rows) if timed else rows


class Projection:
    """The least-squares fit of some bins, each multiplied by its `whitening`.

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
        self.transform, self.bins, self.terms = transform, bins, terms
        self.real, self.whitening = transform.series.real, whitening
        self.factors = np.repeat(whitening, 2) if self.real else whitening
        self.sizes = np.array([term.size for term in terms], int)
        self.firsts = np.cumsum(self.sizes) - self.sizes
        self.rows = dict(zip(terms, self._transformed(known or {}), strict=True))
        self.design = self._weighted(self.rows[term] for term in terms)
        self.inverse, self.inflations = _inverse(inner(self.design, self.design))
        self.pseudoinverse = None
        if self.inflations.max(initial=0) > _ILL:
            self.pseudoinverse = np.linalg.pinv(self.design, 1e-13)
        self.residual = self._flat(bins) * self.factors
        energy = np.vdot(self.residual, self.residual).real
        self.coefficients = self._removed(self.residual)
        self.misfit = float(np.vdot(self.residual, self.residual).real)
        if self.misfit < _RIDGE * energy:
            # A second solve wins back the digits that so small a residual needs.
            self.coefficients += self._removed(self.residual)
            self.misfit = float(np.vdot(self.residual, self.residual).real)

    @property
    def unweighted(self) -> Array:
        """Return the bins that the fit leaves, without weights."""
        return (self.residual * (1 / self.factors)).view(complex)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Return half the descent gradient and Gauss–Newton matrix of the misfit.

        The parameters are span × log μ: all real parts, and then all imaginary ones.
        """
        modes = self.coefficients
        fixed = {t: self.rows[t] for t in self.terms if t.low == t.high}
        slopes = self._weighted(self._transformed(fixed, timed=True))
        self._removed(slopes)
        turned = 0 * modes if self.real else 1j * modes
        pairs = self.firsts[self.sizes == 2]
        turned[..., pairs] = modes[..., pairs + 1]
        turned[..., pairs + 1] = -modes[..., pairs]
        both = np.concatenate([modes, turned], axis=2)
        pulls = np.tile(inner(self.residual, slopes), 2)
        gradient = (both.conj() * pulls).real.sum(axis=(0, 1))
        overlaps = np.tile(inner(slopes, slopes), (2, 2))
        hessian = (both.swapaxes(1, 2) @ both.conj() * overlaps).real.sum(axis=0)
        starts = np.r_[self.firsts, self.firsts + modes.shape[2]]
        hessian = np.add.reduceat(np.add.reduceat(hessian, starts), starts, axis=1)
        return np.add.reduceat(gradient, starts), hessian

    def limits(self) -> tuple[Array, Array, Array]:
        """Return log μ and its two limits, in the order of the parameters."""
        table = np.array([(t.log, t.low, t.high) for t in self.terms], complex)
        now, low, high = np.vstack([table.real, table.imag]).T
        return now, low, high

    def moved(self, parameters: Array) -> "Projection":
        """Return the fit at other log μ."""
        logs = parameters[: len(self.terms)] + 1j * parameters[len(self.terms) :]
        terms = [
            term if log == term.log else replace(term, log=log)
            for term, log in zip(self.terms, logs.tolist(), strict=True)
        ]
        return Projection(self.transform, self.bins, self.whitening, terms, self.rows)

    def exponentials(self) -> list[Exponential]:
        """Return each term with what it explains and what it takes."""
        found, parts = [], zip(self.terms, self.firsts, self._leverages(), strict=True)
        for term, first, leverage in parts:
            rows = slice(first, first + term.size)
            modes = self.coefficients[..., rows]
            precision = np.linalg.inv(self.inverse[:, rows, rows])
            wald = float(np.vdot(modes, modes @ precision).real)
            tests = wald, float(self.inflations[rows].max()), leverage
            found.append(Exponential(term, self.rows[term], modes, *tests))
        return found

    def _leverages(self) -> list[Array]:
        """Share the diagonal of the hat matrix among the terms, by their power.

        Its oblique parts would be huge and of either sign for terms that are alike.
        """
        design, shares = self.design.view(float), []
        for rows in np.split(design, self.firsts[1:], axis=1):
            power = inner_by_bin(rows, rows)
            shares.append((power * (rows.shape[1] / (power.sum() + TINY))).astype("f4"))
        hat = inner_by_bin((self.inverse @ self.design).view(float), design)
        hat *= len(self.bins) / len(design) / (1 + self.real)
        hat /= self.transform.series.counts * (sum(shares) + np.finfo("f4").tiny)
        return [np.multiply(share, hat, out=share) for share in shares]

    def _removed(self, rows: Array) -> Array:
        """Take their fit out of weighted rows, and return its coefficients."""
        if self.pseudoinverse is not None:
            coefficients = rows @ self.pseudoinverse
        else:
            coefficients = inner(rows, self.design) @ self.inverse
        for first, last in row_spans(rows.shape[2], _N_BINS):
            rows[..., first:last] -= coefficients @ self.design[..., first:last]
        return coefficients

    def _flat(self, bins: Array) -> Array:
        return bins.view(float) if self.real else bins

    def _weighted(self, parts: Iterable[Array]) -> Array:
        shape = (len(self.transform.series.times), self.sizes.sum(), len(self.factors))
        rows = np.empty(shape, self.transform.series.values.dtype)
        for first, size, part in zip(self.firsts, self.sizes, parts, strict=True):
            own = rows[:, first : first + size]
            np.multiply(self._flat(part), self.factors, out=own)
        return rows

    def _transformed(
        self, known: Mapping[Term, Array], timed: bool = False
    ) -> Iterator[Array]:
        """Yield each term's rows of V, or if `timed` their derivatives."""
        series = self.transform.series
        for first, last in row_spans(len(self.terms), _N_BINS // series.times.size + 1):
            terms, row = self.terms[first:last], 0
            if new := [term for term in terms if term not in known]:
                bins = self.transform(vandermonde(series, new, timed))
            for term in terms:
                if term in known:
                    yield known[term]
                else:
                    yield bins[:, row : row + term.size]
                    row += term.size


def minimise(
    fit: Projection, n_steps: int, allowed: float, settled: float
) -> Projection:
    """Run Levenberg–Marquardt steps within the limits of the terms.

    Terms stay where they are once a step would inflate their variance beyond what is
    `allowed`, or was at the start.
    """
    damping, start, span = 1e-4, fit.misfit, fit.transform.series.span
    allowed = max(allowed, fit.inflations.max(initial=1))
    held = np.zeros(len(fit.terms), bool)
    for _ in range(n_steps * any(term.low != term.high for term in fit.terms)):
        (gradient, hessian), (now, low, high) = fit.derivatives, fit.limits()
        free = np.where(gradient < 0, now > low, now < high) & ~np.tile(held, 2)
        scales = np.sqrt(np.maximum(hessian.diagonal()[free], TINY))
        hessian = hessian[free][:, free] / scales / scales[:, None]
        values, vectors = np.linalg.eigh(hessian)
        pulls = gradient[free] / scales @ vectors
        while True:
            moves = pulls / (np.abs(values) + damping)
            if not moves @ pulls > settled:
                return fit
            step = np.zeros(len(now))
            step[free] = vectors @ moves / scales / span
            trial = fit.moved(np.clip(now + step, low, high))
            if trial.misfit < fit.misfit:
                break
            damping = max(10 * damping, 1e-3)
            del trial  # It takes as much memory as the next.
        merging = np.maximum.reduceat(trial.inflations, trial.firsts) > allowed
        if merging.any():
            held, damping = held | merging, damping * (1 + 9 * held[merging].all())
            continue
        gained, fit, damping = fit.misfit - trial.misfit, trial, damping / 10
        if gained < settled * min(1 + (start - fit.misfit) / 10, 10):
            break
    return fit


def inner(left: Array, right: Array) -> Array:
    """Return the inner products of the rows, in each run."""
    right = (right.conj() if right.dtype.kind == "c" else right).swapaxes(1, 2)
    n_rows, length = left.shape[-2] * right.shape[2], left.shape[-1]
    if n_rows > _FEW_ROWS or n_rows * length < _N_BINS * 8:
        return left @ right
    spans = [slice(*span) for span in row_spans(length, _N_BINS // 16)]
    return np.add.reduce([left[..., span] @ right[:, span] for span in spans])


def inner_by_bin(left: Array, right: Array) -> Array:
    """Return the real inner product in each bin, of rows that are viewed as real."""
    parts = np.einsum("rkf,rkf->f", left, right)
    return parts[::2] + parts[1::2]


def _inverse(gram: Array) -> tuple[Array, Array]:
    """Return the inverse, and each row's variance inflation in its best run."""
    norms = np.sqrt(np.maximum(np.einsum("rkk->rk", gram).real, 1e-100))
    outer = norms[:, :, None] * norms[:, None]
    inverse = np.linalg.inv(gram / outer + _RIDGE * np.eye(gram.shape[1]))
    return inverse / outer, np.abs(np.einsum("rkk->rk", inverse)).min(axis=0)
