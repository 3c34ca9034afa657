"""Regress every feature of a record on the same few regressors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg import (
    TINY,
    Array,
    MaybeLazy,
    column_whitener,
    gram_whitener,
    seen_grams,
    triangular_factor,
)

#: The prior precision is at least this, which keeps exact data with gaps solvable.
_LEAST_RIDGE = 1e-12
#: The typical column's share of noise counts as this many values of any other column.
_PRIOR_VALUES = 3
#: A forecast starts at the end of a record, where the error of a fitted trend has this
#: many times its mean square.
_AT_THE_END = 3
#: Rows of regressors that are made at a time.
_N_ROWS = 2**15

#: Each call yields the blocks of a regression anew: the rows of Q, and those of x.
Blocks = Callable[[], Iterable[tuple[Array, Array]]]


@dataclass(frozen=True)
class Regressors:
    """A long matrix of a few columns, whose rows are made when they are sliced."""

    rows: Callable[[slice], Array]
    n_rows: int

    @classmethod
    def of(cls, matrix: Array) -> "Regressors":
        """Wrap a matrix that is made already."""
        return cls(matrix.__getitem__, len(matrix))

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, span: slice) -> Array:
        return self.rows(slice(*span.indices(self.n_rows)[:2]))

    def blocks(self) -> list[slice]:
        """Return spans of rows that are small enough to make."""
        return [
            slice(start, start + _N_ROWS) for start in range(0, self.n_rows, _N_ROWS)
        ]


@dataclass(frozen=True)
class Regression:
    """The coefficients and residuals of the features, in the user's units."""

    #: Shape (n_regressors, *field_shape), zero at `missing` features.
    fields: MaybeLazy
    missing: MaybeLazy
    #: The root mean square of each feature's residual.
    scatter: MaybeLazy
    #: The standard error that gaps add to each feature's fit, if the record has any.
    gap_errors: Array | None = None


def orthonormaliser(regressors: Regressors) -> Array:
    """Return T such that the columns of `regressors` @ T are orthonormal."""
    if not regressors[:1].size:
        return np.zeros((0, 0))
    blocks = (regressors[span] for span in regressors.blocks())
    with np.errstate(all="ignore"):
        gram = np.sum([block.conj().T @ block for block in blocks], axis=0)
    if (mix := gram_whitener(gram)) is not None:
        return mix
    factor = triangular_factor(regressors[span] for span in regressors.blocks())
    return column_whitener(factor, cutoff=1e-14)


class BlockFit(NamedTuple):
    """The fit of some columns. All but the coefficients have one value for each."""

    #: Shape (n_regressors, n_columns).
    coefficients: Array
    counts: Array
    scatter: Array
    gap_errors: Array


@dataclass
class _Sums:
    """The sums over the rows that each column x has, with Q the regressors."""

    n_rows: int
    #: Q* x, Σ x and |x|².
    products: Array
    totals: Array
    energies: Array
    #: Q* 1, over all rows.
    constant: Array
    #: The number of gaps, and Q* Q over them if there are any.
    n_lost: Array
    lost_moments: Array | None = None

    @property
    def counts(self) -> Array:
        return self.n_rows - self.n_lost

    def are_accurate(self, squares: Array) -> bool:
        """Tell whether differences from the energies have kept digits enough."""
        is_zero = (self.energies == 0) & (self.totals == 0) & ~self.products.any(axis=0)
        return bool(np.all((squares > 1e-10 * self.energies) | is_zero))


def regress_blocks(blocks: Blocks, n_rows: int) -> BlockFit:
    """Fit columns that may hold NaN by orthonormal ones."""
    sums = _sums(blocks, n_rows)
    coefficients = sums.products
    gap_errors = np.zeros(len(sums.counts))
    if sums.lost_moments is not None and len(coefficients):
        coefficients, gap_errors = _with_prior(blocks, sums)
    dof = np.maximum(sums.counts - len(coefficients), 1)
    scatter = _residual_norms(blocks, sums, coefficients) / np.sqrt(dof)
    return BlockFit(coefficients, sums.counts, scatter, gap_errors)


def _sums(blocks: Blocks, n_rows: int) -> _Sums:
    sums = None
    for basis, block in blocks():
        order = basis.shape[1]
        width = block.shape[1]
        if sums is None:
            dtype = np.result_type(basis, block)
            sums = _Sums(
                n_rows=n_rows,
                products=np.zeros((order, width), dtype),
                totals=np.zeros(width, dtype),
                energies=np.zeros(width),
                constant=np.zeros(order, dtype),
                n_lost=np.zeros(width, int),
            )
        rows = block
        with np.errstate(all="ignore"):
            squares = _squares(rows)
            if np.isnan(squares).any():
                unseen = np.isnan(rows)
                _add_gaps(sums, basis, unseen)
                rows = np.where(unseen, 0.0, rows)
                squares = _squares(rows)
        products = np.c_[basis, np.ones(len(basis))].conj().T @ rows
        sums.products += products[:-1]
        sums.totals += products[-1]
        sums.energies += squares
        sums.constant += basis.conj().sum(axis=0)
    assert sums is not None
    return sums


def _add_gaps(sums: _Sums, basis: Array, unseen: Array) -> None:
    order = basis.shape[1]
    sums.n_lost += unseen.sum(axis=0)
    if sums.lost_moments is None:
        sums.lost_moments = np.zeros((unseen.shape[1], order, order), basis.dtype)
    has_gap = unseen.any(axis=1)
    gappy = np.flatnonzero(unseen.any(axis=0))
    gaps = unseen[has_gap][:, gappy]
    sums.lost_moments[gappy] += seen_grams(basis[has_gap].T, gaps.T)


def _with_prior(blocks: Blocks, sums: _Sums) -> tuple[Array, Array]:
    """Return the coefficients and the `gap_errors` of columns with gaps.

    A column may be seen too little to fix every coefficient. The prior is that it
    varies over all rows about as it does where it is seen, around any mean. With s the
    share of that variance which is noise, and k regressors, the coefficients solve

        (Q* Q + λ (I − c c*)) β = Q* x,        λ = k s / n_rows,

    where c is the constant in the basis. So what is not fixed falls back to the mean.
    """
    assert sums.lost_moments is not None
    order = len(sums.products)
    counts = sums.counts
    moments = np.eye(order) - sums.lost_moments
    varying = (
        np.eye(order) - np.outer(sums.constant, sums.constant.conj()) / sums.n_rows
    )
    right = sums.products.T[:, :, None]

    def solution(ridges: Array) -> Array:
        prior = ridges[:, None, None] * varying + _LEAST_RIDGE * np.eye(order)
        return np.linalg.solve(moments + prior, right)[..., 0].T

    noise = _residual_norms(blocks, sums, solution(np.zeros(len(counts))))
    variation = _variation_norms(blocks, sums)
    dof = np.maximum(counts - order, 0)
    shares = (
        np.minimum(noise / (variation + TINY), 1) ** 2 * counts / np.maximum(dof, 1)
    )
    typical = float(np.median(shares[counts >= counts.max() / 2]))
    weights = dof / (dof + _PRIOR_VALUES)
    shares = np.minimum(weights * shares + (1 - weights) * typical, 1)
    is_gappy = (counts > 0) & (sums.n_lost > 0)
    ridge = order / sums.n_rows
    coefficients = np.where(is_gappy, solution(ridge * shares), sums.products)

    # A column that is seen at one phase of a cycle looks like noise alone. So its error
    # allows for as much signal as the typical column has, for the same noise.
    precisions = (ridge * np.minimum(shares, typical))[:, None, None] * varying
    posterior = np.linalg.inv(moments + precisions + _LEAST_RIDGE * np.eye(order))
    excess = np.maximum(np.einsum("ckk->c", posterior).real - order, 0) * is_gappy
    variances = _AT_THE_END * excess / sums.n_rows * shares / np.maximum(counts - 1, 1)
    return coefficients, variation * np.sqrt(variances)


def _residual_norms(blocks: Blocks, sums: _Sums, coefficients: Array) -> Array:
    """Return each |x − Q β|, from the sums, or from another pass if those cancel."""
    with np.errstate(all="ignore"):
        fitted = coefficients
        if sums.lost_moments is not None:
            fitted = fitted - np.einsum("ckl,lc->kc", sums.lost_moments, coefficients)
        terms = coefficients.conj() * (2 * sums.products - fitted)
        squares = sums.energies - terms.real.sum(axis=0)
    if sums.are_accurate(squares):
        return np.sqrt(squares)
    return _norms(rows - basis @ coefficients for basis, rows in blocks())


def _variation_norms(blocks: Blocks, sums: _Sums) -> Array:
    """Return the norm of each column around its own mean, in the same way."""
    means = sums.totals / np.maximum(sums.counts, 1)
    with np.errstate(all="ignore"):
        squares = sums.energies - (means.conj() * sums.totals).real
    if sums.are_accurate(squares):
        return np.sqrt(squares)
    return _norms(rows - means for _, rows in blocks())


def _norms(blocks: Iterable[Array]) -> Array:
    """Return the norm of each column without its gaps, however large or small it is."""
    norms = np.zeros(1)
    for block in blocks:
        rows = np.nan_to_num(block)
        peaks = np.abs(rows).max(axis=0) + TINY
        norms = np.hypot(norms, peaks * np.sqrt(_squares(rows / peaks)))
    return norms


def _squares(rows: Array) -> Array:
    return np.einsum("tc,tc->c", rows.conj(), rows).real
