"""The eigenvalues of a companion matrix, in O(N²) operations.

At full rank, F is similar to the matrix C that shifts each snapshot to the next and
writes the last as Σ cₖ xₖ. Its eigenvalues are the roots of z^N − Σ cₖ zᵏ, which
Aberth's iteration (1973) finds all together. Its eigenvectors follow by Horner's rule.
"""

import math

import numpy as np

from .._input.record import row_spans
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
    for _ in range(_MOST_SWEEPS):
        with np.errstate(all="ignore"):
            steps, errors = _newton_steps(coefficients, roots[active])
            for first, last in row_spans(len(active), _N_AT_ONCE):
                own = active[first:last]
                step = steps[first:last]
                gaps = roots[own, None] - roots
                gaps[np.arange(len(own)), own] = np.inf
                roots[own] -= step / (1 - step * np.reciprocal(gaps).sum(axis=1))
        if not len(active := active[~(errors < order * EPS)]):
            return roots
    return np.nan * roots


def _newton_steps(coefficients: Array, points: Array) -> tuple[Array, Array]:
    """Return p / p′, and |p| over the sum of its terms' sizes.

    Outside the unit circle p is evaluated in 1 / z, so that no power overflows.
    """
    powers = np.arange(len(coefficients))
    outside = np.abs(points) > 1
    steps = np.empty_like(points)
    errors = np.empty(len(points))
    for part, sign in ((~outside, 1), (outside, -1)):
        within = points[part] ** sign
        value = _polynomial(coefficients[::sign], within)
        slope = _polynomial((powers * coefficients)[::sign], within)
        size = _polynomial(np.abs(coefficients[::sign]), np.abs(within))
        steps[part] = points[part] * value / slope
        errors[part] = np.abs(value) / size
    return steps, errors


def _polynomial(coefficients: Array, points: Array) -> Array:
    """Return Σ aₖ zᵏ, with each power as the product of a coarse and a fine one."""
    side = math.isqrt(len(coefficients)) + 1
    table = np.pad(coefficients, (0, side**2 - len(coefficients))).reshape(side, side)
    fine = np.vander(points, side, increasing=True)
    coarse = np.vander(fine[:, -1] * points, side, increasing=True)
    return (coarse @ table * fine).sum(axis=1)


def _eigenvectors(last: Array, eigs: Array) -> Array:
    """Solve μ vₖ = vₖ₋₁ + cₖ with v_N₋₁ = 1, in the direction that damps errors."""
    outside = np.abs(eigs) > 1
    small = eigs[~outside]
    inverses = 1 / eigs[outside]
    down = np.ones((len(last), len(small)), complex)
    up = np.full((len(last), len(inverses)), last[0] * inverses)
    for k in range(1, len(last)):
        down[-k - 1] = small * down[-k] - last[-k]
        up[k] = (up[k - 1] + last[k]) * inverses
    vectors = np.empty((len(eigs), len(last)), complex)
    vectors[~outside] = down.T
    vectors[outside] = up.T
    return vectors
