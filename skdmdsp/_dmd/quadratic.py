"""The squared norm of Σ z v φ, as a real quadratic form in the complex z."""

import numpy as np

from .._linalg import Array

#: A mode that grows by more than exp(this) has an amplitude that underflows.
LOG_RANGE = 680.0


def as_parts(rows: Array) -> Array:
    """Return the real parts of the rows, and then the imaginary ones."""
    return np.vstack([rows.real, rows.imag])


def real_form(shapes: Array, real: bool, products: Array, idle: Array) -> Array:
    """Return H from the φ as rows, and the inner products of `as_parts` of the v.

    For complex data it is the real matrix of z*Pz. For real data a term is
    Re(z v φ) = Re z Re(v φ) − Im z Im(v φ). An `idle` unknown gets a unit row, so that
    it stays at zero.
    """
    order = len(products) // 2
    (rr, ri), (ir, ii) = products.reshape(2, order, 2, order).swapaxes(1, 2)
    form = np.empty((2 * order, 2 * order))
    if real:
        parts = as_parts(shapes)
        overlaps = parts @ parts.T
        (aa, ab), (ba, bb) = overlaps.reshape(2, order, 2, order).swapaxes(1, 2)
        form[::2, ::2] = rr * aa - ri * ab - ir * ba + ii * bb
        form[1::2, 1::2] = rr * bb + ri * ba + ir * ab + ii * aa
        form[1::2, ::2] = ri * bb + ii * ab - rr * ba - ir * aa
    else:
        whole = shapes.conj() @ shapes.T * (rr + ii + 1j * (ri - ir))
        form[::2, ::2] = form[1::2, 1::2] = whole.real
        form[1::2, ::2] = whole.imag
    form[::2, 1::2] = form[1::2, ::2].T
    form[idle] = form[:, idle] = 0.0
    form[idle, idle] = 1.0
    return form


def phases_of(linear: Array) -> Array:
    """Return the phase of each column's largest entry, or 1 if that is zero."""
    values = np.take_along_axis(linear, np.abs(linear).argmax(axis=0)[None], 0)[0]
    size = np.abs(values)
    return np.where(size > 1e-200, values / np.maximum(size, 1e-200), 1.0)
