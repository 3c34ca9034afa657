"""The eigenvalues of a companion matrix, in O(N²) operations.

At full rank, F is similar to the matrix C that shifts each snapshot to the next and
writes the last as Σ cₖ xₖ. Its eigenvalues are the roots of z^N − Σ cₖ zᵏ, which
Aberth's iteration (1973) finds all together. Its eigenvectors follow by Horner's rule.
"""

import math
from itertools import pairwise

import numpy as np

from .._input.storage.record import row_spans
from .._linalg import EPS, Array

_MOST_SWEEPS = 100
#: The roots are all found if they add up to the trace this well, and one is real if it
#: is this near to the real axis.
_TOLERANCE = 1e-9
#: This many roots are compared with all others at a time, which stays in the cache.
_N_AT_ONCE = 32


def companion(last: Array) -> Array:
    """Return C for these c."""
    matrix = np.eye(len(last), k=-1, dtype=last.dtype)
    matrix[:, -1] = last
    return matrix


def eig(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of any matrix, and its eigenvectors as rows.

    Of a real matrix's conjugate pairs, only the member of positive frequency is given.
    """
    last = matrix[:, -1]
    real = np.isrealobj(matrix)
    shifts = len(matrix) > 1 and matrix[1, 0] == 1
    if shifts and np.array_equal(matrix, companion(last)) and last[0] != 0:
        eigs = _roots(np.append(-last, 1))
        if abs(eigs.sum() - last[-1]) < _TOLERANCE:
            eigs.imag[real & (np.abs(eigs.imag) < _TOLERANCE)] = 0
            if not (real and np.sign(eigs.imag).sum()):
                eigs = eigs[(eigs.imag >= 0) | (not real)]
                return eigs, _eigenvectors(last, eigs)
    eigs, vectors = np.linalg.eig(matrix)
    kept = (eigs.imag >= 0) | (not real)
    return eigs[kept].astype(complex), vectors.T[kept].astype(complex)


def _roots(coefficients: Array) -> Array:
    """Return the roots of Σ aₖ zᵏ, or NaN if some do not settle."""
    order = len(coefficients) - 1
    radius = abs(coefficients[0]) ** (1 / order)
    # The offset keeps the start from being symmetric about the real axis.
    roots = radius * np.exp(2j * np.pi * (np.arange(order) + 0.3) / order)
    active = np.arange(order)
    polynomial = _Polynomial(coefficients)
    for _ in range(_MOST_SWEEPS):
        with np.errstate(all="ignore"):
            steps, errors = polynomial.newton_steps(roots[active])
            for first, last in row_spans(len(active), _N_AT_ONCE):
                own = active[first:last]
                step = steps[first:last]
                gaps = roots[own, None] - roots
                gaps[np.arange(len(own)), own] = np.inf
                roots[own] -= step / (1 - step * np.reciprocal(gaps).sum(axis=1))
        if not len(active := active[~(errors < order * EPS)]):
            return roots
    return np.nan * roots


class _Polynomial:
    """The function p(z) = Σ aₖ zᵏ, with each power as a coarse one times a fine one.

    Outside the unit circle p is evaluated in 1 / z, so that no power overflows. That
    reverses the coefficients, and leaves all ratios as they are.
    """

    def __init__(self, coefficients: Array) -> None:
        length = len(coefficients)
        self.side = math.isqrt(length) + 1
        # These are the coefficients of p and of z p′, for inside and for outside.
        inside = np.array([coefficients, np.arange(length) * coefficients])
        tables = np.zeros((2, 2, self.side**2), complex)
        tables[..., :length] = inside, inside[:, ::-1]
        self.tables = tables.reshape(2, 2, self.side, self.side)
        self.sizes = np.abs(self.tables[:, 0])

    def newton_steps(self, points: Array) -> tuple[Array, Array]:
        """Return p / p′, and |p| over the sum of its terms' sizes."""
        outside = np.abs(points) > 1
        within = np.where(outside, 1 / points, points)
        fine = np.vander(within, self.side, increasing=True)
        coarse = np.vander(fine[:, -1] * within, self.side, increasing=True)
        sums = (coarse @ self.tables * fine).sum(axis=-1)
        sizes = (np.abs(coarse) @ self.sizes * np.abs(fine)).sum(axis=-1)
        value, slope = np.where(outside, sums[1], sums[0])
        size = np.where(outside, sizes[1], sizes[0])
        return points * value / slope, np.abs(value) / size


def _eigenvectors(last: Array, eigs: Array) -> Array:
    """Solve μ vₖ = vₖ₋₁ + cₖ with v_N₋₁ = 1, in the direction that damps errors."""
    outside = np.abs(eigs) > 1
    factors = eigs.copy()
    factors[outside] = 1 / eigs[outside]
    # Inside the unit circle the rows run from the last entry down, and outside it up.
    downward = np.append(1, -last[:0:-1])
    entries = np.where(outside, last[:, None] * factors, downward[:, None])
    for before, entry in pairwise(entries):
        entry += factors * before
    return np.where(outside, entries, entries[::-1]).T.copy()
