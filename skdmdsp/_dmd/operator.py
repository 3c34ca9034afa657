"""The matrix F that advances POD coordinates by one step, plain or debiased."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._linalg import EPS, Array, svd
from .companion import companion
from .compression import GRAM_CONDITION
from .reduction import Reduction

#: From this order on, the roots of a companion matrix are found faster than by `eig`.
_LEAST_COMPANION = 80


@dataclass(frozen=True)
class Operator:
    """F or a similar matrix, and the rows that its eigenvectors combine into modes."""

    matrix: Array
    #: Uᵀ, for the paper's modes; Ψ₀ᵀ for a companion matrix.
    basis: Array
    #: (Ψ₁ V Σ⁻¹)ᵀ, for exact modes; Ψ₁ᵀ for a companion matrix.
    image: Array


def fit_operator(reduction: Reduction, debias: str | None) -> Operator:
    """Return F = U* Ψ₁ V Σ⁻¹, corrected for noise in the snapshots if asked."""
    left = reduction.left
    values = reduction.singular_values
    right = reduction.right
    after = reduction.after
    if debias is None and _is_large_and_square(reduction):
        last = left.conj() @ (after[-1] @ right.conj().T / values)
        return Operator(companion(last), reduction.before, after)
    if debias == "tls":
        before, after = _total_least_squares(reduction.before, after, len(values))
        left, values, right = svd(before)
        _require_invertible(values, debias)
    image = left.conj().T @ after / values[:, None]
    matrix = (image @ right.conj().T).T
    if debias == "forward_backward":
        matrix = _forward_backward(matrix, left * values, after @ right.conj().T)
    return Operator(matrix, right, image)


def _is_large_and_square(reduction: Reduction) -> bool:
    """Tell whether the snapshots follow each other, and are a sound basis."""
    values = reduction.singular_values
    before = reduction.before
    return (
        _LEAST_COMPANION <= len(values) == len(before)
        and values[0] < GRAM_CONDITION * values[-1]
        and np.array_equal(before[1:], reduction.after[:-1])
    )


def _total_least_squares(before: Array, after: Array, rank: int) -> tuple[Array, Array]:
    """Project both sides on the leading time courses that they have in common."""
    courses = svd(np.hstack([before, after]))[0]
    projector = courses[:, :rank].conj().T
    return projector @ before, projector @ after


def _forward_backward(forward: Array, before: Array, after: Array) -> Array:
    """Return the square root of F B⁻¹ nearest to F, with B fitted backward in time.

    Noise shrinks the eigenvalues of F and of B alike, so it cancels in the quotient.
    """
    left, values, right = svd(after)
    _require_invertible(values, "forward_backward")
    backward = (right.conj().T / values @ (left.conj().T @ before)).T
    _require_invertible(svd(backward @ forward)[1], "forward_backward")
    squares, vectors = np.linalg.eig(np.linalg.solve(backward.T, forward.T).T)
    inverse = np.linalg.pinv(vectors)
    roots = np.sqrt(squares.astype(complex))
    guesses = np.einsum("ij,ji->i", inverse, forward @ vectors)
    roots[(roots.conj() * guesses).real < 0] *= -1
    opposite = np.abs(roots + roots[:, None]).min() < 0.05 * np.abs(roots).max()
    real = np.isrealobj(forward)
    if (
        opposite
        or np.linalg.cond(vectors) > 1e6
        or (real and np.any((squares.imag == 0) & (squares.real < 0)))
    ):
        # μ and −μ share a square, which mixes their eigenvectors. The geometric mean
        # F (B F)^(−1/2) agrees to first order and takes a root near the identity.
        correction = linalg.sqrtm(np.linalg.inv(backward @ forward))
        root = forward @ correction.astype(complex)  # SciPy 1.14 gives long doubles.
    else:
        root = vectors * roots @ inverse
    return root.real if real else root


def _require_invertible(singular_values: Array, debias: str) -> None:
    if singular_values[-1] <= EPS * singular_values[0]:
        raise ValueError(
            f"debias={debias!r} needs dynamics that can be run backward, but part of "
            "this record vanishes or appears within one step. Lower the rank, or use "
            "debias=None."
        )


def shift_invariant(span: Array, width: int) -> tuple[Array, Array]:
    """Return μ and φ of the vectors [φ, μφ, …] that lie nearest the rows of `span`."""
    shift = span[:, width:] @ np.linalg.pinv(span[:, :-width])
    eigs, vectors = np.linalg.eig(shift.T)
    return eigs.astype(complex), (vectors.T @ span[:, :width]).astype(complex)
