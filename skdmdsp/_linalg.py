"""Dense kernels that several steps share."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse.linalg import ArpackError, eigsh

from ._devices import AnyArray, adjoint, is_on_device, namespace, to_host

Array = NDArray[Any]
#: A NumPy array, or a Dask array that is computed only when it is used.
MaybeLazy = Any

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-300
#: Above this order a matrix is worth a factorisation that heeds its structure.
LARGE = 400
#: A loss in percent is rounding below this.
EXACT_LOSS = 1e-9


def norm(array: AnyArray) -> float:
    """Return the Frobenius norm, without overflow or underflow in the squares."""
    if 0 in array.shape:
        return 0.0
    if is_on_device(array):
        xp = namespace(array)
        peak = max(float(xp.max(xp.abs(array))), TINY)
        return peak * float(xp.linalg.vector_norm(array / peak))
    return float(linalg.norm(array.ravel(order="K"), check_finite=False))


def energies(rows: Array) -> Array:
    """Return the squared norm of each row."""
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    return np.einsum("ij,ij->i", parts, parts)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD, also of the rare matrix on which the fast driver fails."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def truncated_svd(matrix: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """Return the SVD without the values below `cutoff` times the largest.

    Every orthonormal basis that may lack rank comes from here.
    """
    left, values, right = svd(matrix)
    kept = values > cutoff * values.max(initial=0.0)
    return left[:, kept], values[kept], right[kept]


class OrthonormalBasis(NamedTuple):
    """The orthonormal rows Q = `whitener` @ A of some rows A = `span` @ Q."""

    whitener: Array
    span: Array


def orthonormal_basis(factor: Array, cutoff: float) -> OrthonormalBasis:
    """Return the map to an orthonormal basis of rows with the products of `factor`."""
    left, values, _ = truncated_svd(factor, cutoff)
    return OrthonormalBasis((left / values).conj().T, left * values)


def column_whitener(factor: Array, cutoff: float) -> Array:
    """Return T such that A T is orthonormal, from the R `factor` of the columns A.

    The columns are compared at unit norm, so their units do not matter to the `cutoff`.
    """
    scales = 1 / unit_rows(factor.T)[1]
    _, values, right = truncated_svd(factor * scales, cutoff)
    return right.conj().T / values * scales[:, None]


def gram_whitener(gram: Array, most_condition: float = 10.0) -> Array | None:
    """Return W for which A W is orthonormal, from A* A, which is faster than a QR.

    That squares the condition of A. So the result is None if it exceeds
    `most_condition`, or if the squares have left the range of the numbers. The default
    costs two digits at most.
    """
    squares = gram.diagonal().real
    if not np.all((squares > 1e-200) & (squares < 1e200)):
        return None
    scales = squares**-0.5
    values, axes = np.linalg.eigh(gram * scales * scales[:, None])
    if values[-1] > most_condition**2 * values[0]:
        return None
    return axes / np.sqrt(values) * scales[:, None]


def unit_rows(rows: Array) -> tuple[Array, Array]:
    """Return the rows at unit norm, and the norms. A zero row stays zero, with 1."""
    peaks = np.abs(rows).max(axis=1, initial=TINY)
    norms = peaks * np.linalg.norm(rows / peaks[:, None], axis=1)
    norms[norms < TINY] = 1.0
    return rows / norms[:, None], norms


def triangular_factor(blocks: Iterable[AnyArray]) -> Array:
    """Return the square R of the QR factorisation of the blocks stacked by rows."""
    factor = None
    for block in blocks:
        if is_on_device(block):  # Its own factor is all that the host needs of it.
            block = to_host(namespace(block).linalg.qr(block)[1])
        order = block.shape[1]
        if factor is None:
            factor = np.zeros((order, order), block.dtype, order="F")
        geqrt, tpqrt = linalg.get_lapack_funcs(("geqrt", "tpqrt"), (factor,))
        panel = min(order, 16)
        n_triangular = 0
        if len(block) > 4 * order:
            # The recursive panels of geqrt are matrix products, which thread well.
            block = np.triu(geqrt(panel, block)[0][:order])
            n_triangular = order
        factor = tpqrt(n_triangular, panel, factor, block, overwrite_a=True)[0]
    assert factor is not None
    return factor


def gram_root(gram: Array) -> Array:
    """Return an invertible C with C C* = `gram`, to rounding in every row's scale."""
    if len(gram) > LARGE:
        with suppress(np.linalg.LinAlgError):
            if is_regular_triangle(root := np.linalg.cholesky(gram)):
                return root
    scales = np.sqrt(gram.diagonal().real)
    divisors = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(gram / divisors / divisors[:, None])
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, EPS))


def is_definite(matrix: Array) -> bool:
    """Tell whether a Hermitian matrix, which is overwritten, is positive definite."""
    (potrf,) = linalg.get_lapack_funcs(("potrf",), (matrix,))
    return not potrf(matrix.T, overwrite_a=True, clean=False)[1]


def leading_eigenpairs(gram: Array, count: int) -> tuple[Array, Array]:
    """Return the largest eigenvalues of a Gram matrix, rising, and their vectors.

    Lanczos iteration finds a few of many faster than a reduction of the whole matrix.
    It may pass over one that is repeated, so its answer stands only if what it leaves
    of the matrix has no larger eigenvalue.
    """
    order = len(gram)
    if order > 2 * LARGE and 40 * count <= order and np.isrealobj(gram):
        start = np.random.default_rng(0).standard_normal(order)
        with suppress(ArpackError):
            values, vectors = eigsh(
                gram, count, v0=start, ncv=4 * count + 20, maxiter=20
            )
            rest = (vectors * values) @ vectors.T - gram
            rest.flat[:: order + 1] += values[0]
            if is_definite(rest):
                return values, vectors
    leading = (order - count, order - 1)
    return linalg.eigh(gram, subset_by_index=leading, check_finite=False)


def is_regular_triangle(matrix: Array) -> bool:
    """Tell whether a matrix is lower triangular, with no pivot near rounding."""
    pivots = np.abs(matrix.diagonal())
    square = matrix.shape[0] == matrix.shape[1]
    return (
        square
        and pivots.min() > 1e-6 * pivots.max()
        and not linalg.bandwidth(matrix)[1]
    )


def row_weights(rows: Array, targets: Array) -> Array:
    """Return the least-squares W with W @ `rows` = `targets`."""
    if not len(targets):
        return np.zeros((0, len(rows)), targets.dtype)
    if len(rows) > LARGE and is_regular_triangle(rows):
        return linalg.solve_triangular(rows.T, targets.T, check_finite=False).T
    scaled, norms = unit_rows(rows)
    weights = linalg.lstsq(scaled.T, targets.T, cond=EPS, lapack_driver="gelsy")[0]
    return weights.T / norms


def solve_semidefinite(matrix: Array, right: Array) -> Array:
    """Solve with a real positive semidefinite matrix, singular or not.

    The diagonal is raised by the least amount, from rounding level up, that lets
    Cholesky's factorisation through. The answer is backward stable, and a step of
    this size never raises the quadratic that the system minimises.
    """
    order = len(matrix)
    ridge = EPS * order**0.5 * np.maximum(matrix.diagonal(), 1.0)
    for attempt in range(30):
        shifted = matrix.copy()
        shifted.ravel()[:: order + 1] += ridge * 4.0**attempt
        _, solution, failed = linalg.lapack.dposv(shifted.T, right, overwrite_a=True)
        if not failed:
            return solution
    raise FloatingPointError("The amplitude equations hold values that are not finite.")


def row_gram(rows: AnyArray) -> Array:
    """Return the inner products of the rows; the caller checks that they are finite."""
    with np.errstate(all="ignore"):
        return to_host(rows @ adjoint(rows))


def seen_grams(rows: Array, seen: Array) -> Array:
    """Return the Gram matrix of some regressors over the values that each column has.

    This is what a regression with gaps needs beyond one without. The `rows` r have the
    shape (..., k, n_times), and the mask has (..., n_columns, n_times). The result has
    (..., n_columns, k, k), and holds the sums of r̄ᵢ rⱼ.
    """
    weights = seen.astype(float)
    columns = rows.swapaxes(-1, -2)
    # The loop runs over the columns or over the regressors, whichever are fewer.
    if 0 < seen.shape[-2] < rows.shape[-2] or not rows.size:
        masks = np.moveaxis(weights, -2, 0)[..., None, :]
        return np.stack([(rows.conj() * mask) @ columns for mask in masks], axis=-3)
    each = np.moveaxis(rows.conj(), -2, 0)[..., None]
    return np.stack([weights @ (row * columns) for row in each], axis=-2)
