"""Eigenvalues and modes in reduced coordinates, one entry for each conjugate pair."""

from dataclasses import dataclass

import numpy as np

from .._linalg import Array, row_weights, unit_rows
from .companion import eig
from .operator import Operator
from .powers import time_courses
from .reduction import Reduction


@dataclass(frozen=True)
class Spectrum:
    """The *groups* of a DMD: modes that are kept or dropped together.

    For real data a conjugate pair is one group, given by its member of positive
    frequency. Every other mode is a group of its own.
    """

    eigs: Array
    #: Shape (n_groups, n_coordinates), unit-norm rows.
    modes: Array
    real: bool

    @property
    def sizes(self) -> Array:
        """Return the number of modes in each group."""
        return np.where(self.real & (self.eigs.imag != 0), 2, 1)

    def take(self, groups: Array) -> "Spectrum":
        """Return the spectrum of these groups."""
        return Spectrum(self.eigs[groups], self.modes[groups], self.real)

    def per_mode(self, values: Array) -> Array:
        """Spread the last axis from groups to modes, conjugating a pair's second."""
        spread = np.repeat(values, self.sizes, axis=-1)
        if np.iscomplexobj(spread):
            second = np.cumsum(self.sizes)[self.sizes == 2] - 1
            spread[..., second] = spread[..., second].conj()
        return spread


def eigendecompose(reduction: Reduction, operator: Operator, exact: bool) -> Spectrum:
    """Return the eigenvalues of F and its modes, slowest oscillation first."""
    real = np.isrealobj(operator.matrix)
    eigs, vectors = eig(operator.matrix)
    order = np.lexsort((-np.abs(eigs), np.abs(np.angle(eigs))))
    eigs = eigs[order]
    vectors = vectors[order]
    modes = _times(vectors, operator.basis)
    if exact:
        # An exact mode has norm of order |μ|, so for μ = 0 the projected one stands in.
        alive = np.abs(eigs) > 1e-12
        modes[alive] = _times(vectors[alive], operator.image)
    if reduction.n_delays > 1:
        modes = _collapse_delays(reduction, eigs, modes)
    modes = reduction.compression.from_state(modes, reduction.n_delays)
    if real:
        modes[eigs.imag == 0] = modes[eigs.imag == 0].real
    return Spectrum(eigs, unit_rows(modes)[0], real)


def _times(vectors: Array, rows: Array) -> Array:
    """Multiply complex vectors into rows, without making real rows complex."""
    if np.iscomplexobj(rows):
        return vectors @ rows
    return np.ascontiguousarray(vectors.real) @ rows + 1j * (
        np.ascontiguousarray(vectors.imag) @ rows
    )


def _collapse_delays(reduction: Reduction, eigs: Array, modes: Array) -> Array:
    """Fit each mode of the delay windows by [φ, μφ, μ²φ, …], and return φ."""
    n_delays = reduction.n_delays
    stacked = reduction.window_coordinates
    lags = time_courses(eigs, 0, n_delays, n_delays).conj()
    if stacked is None:
        return np.einsum("gl,glc->gc", lags, modes.reshape(len(eigs), n_delays, -1))
    # The modes are known only as sums of windows: turn those into sums of snapshots.
    weights = row_weights(stacked, modes)
    spread = np.array([np.convolve(*pair) for pair in zip(weights, lags, strict=True)])
    return spread @ reduction.compression.state(n_delays)[0].rows()
