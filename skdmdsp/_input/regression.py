"""Regress every feature of a record on the same few regressors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._linalg import Array, MaybeLazy, column_whitener, triangular_factor

#: Keeps a feature solvable that is seen too seldom to tell all regressors apart.
_RIDGE = 1e-12
#: Rows of regressors that are made at a time.
_N_ROWS = 2**15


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


def orthonormaliser(regressors: Regressors) -> Array:
    """Return T such that the columns of `regressors` @ T are orthonormal."""
    if not regressors[:1].size:
        return np.zeros((0, 0))
    factor = triangular_factor(regressors[span] for span in regressors.blocks())
    return column_whitener(factor, cutoff=1e-14)


def regress_blocks(
    blocks: Callable[[], Iterable[tuple[Array, Array]]], n_rows: int
) -> tuple[Array, Array, Array]:
    """Fit columns that may hold NaN by orthonormal ones; `blocks` yields both's rows.

    Return the coefficients, and each column's count and root mean square residual.
    """
    sums = energies = lost = np.zeros(1, int)
    lost_moments = None
    for basis, rows in blocks():
        with np.errstate(all="ignore"):
            squares = _squares(rows)
        if np.isnan(squares).any():
            unseen = np.isnan(rows)
            rows = np.where(unseen, 0.0, rows)
            lost = lost + unseen.sum(axis=0)
            if lost_moments is None:
                lost_moments = np.zeros(
                    (rows.shape[1], *basis.shape[1:] * 2), basis.dtype
                )
            holed = unseen.any(axis=1)
            gaps = unseen[holed].T.astype(float)
            there = basis[holed]
            for index, column in enumerate(there.T):
                lost_moments[:, index] += gaps @ (column.conj()[:, None] * there)
            squares = _squares(rows)
        sums = sums + basis.conj().T @ rows
        energies = energies + squares
    counts = n_rows - lost + np.zeros(np.shape(energies), int)
    coefficients = sums
    if lost_moments is not None:
        gappy = (counts > 0) & (counts < n_rows)
        moments = (1 + _RIDGE) * np.eye(len(sums)) - lost_moments[gappy]
        coefficients = sums.copy()
        coefficients[:, gappy] = np.linalg.solve(moments, sums.T[gappy, :, None])[
            ..., 0
        ].T
    with np.errstate(all="ignore"):
        left = energies - np.einsum("kc,kc->c", sums.conj(), coefficients).real
    scale = 1.0
    if not np.all((left > 1e-10 * energies) | (counts == 0)):
        # The difference has cancelled or left the range of floats: form the residual.
        scale = float(np.abs(sums).max(initial=0)) or 1.0
        left = np.zeros(1)
        for basis, rows in blocks():
            left = left + _squares(np.nan_to_num(rows - basis @ coefficients) / scale)
    return (
        coefficients,
        counts,
        scale * np.sqrt(left / np.maximum(counts - len(sums), 1)),
    )


def _squares(rows: Array) -> Array:
    return np.einsum("tc,tc->c", rows.conj(), rows).real
