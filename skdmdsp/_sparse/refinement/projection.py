"""The least-squares modes for given eigenvalues, and the derivatives of what is left.

With Vᵗᵢ = μᵢᵗ, the modes B = V⁺D minimise ‖D − V B‖², which leaves a function of the
eigenvalues alone: variable projection (Golub and Pereyra, 1973). Its exact Hessian
costs no more than the Gauss–Newton one, since both are elementwise products of k × k
matrices. A pair shares one growth rate and one frequency.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._input.storage.record import BLOCK_SIZE, row_spans
from ..._linalg import TINY, Array, svd, triangular_factor
from .columns import Columns

#: Gives the columns of V times t, and times t², when they are needed.
Timed = Callable[[], tuple[Array, Array]]


class Derivatives(NamedTuple):
    """How the misfit changes with the eigenvalues."""

    #: Halves of those by the real parameters.
    gradient: Array
    hessian: Array
    #: One row and column for each column of V.
    gauss_newton: Array


class VariableProjection:
    """The fit of some columns by the groups with these logarithms of eigenvalues."""

    def __init__(self, observed: Columns, logs: Array, sizes: Array) -> None:
        self.observed = observed
        self.logs = logs
        self.sizes = sizes
        #: The group of each column of V, and whether the column is a conjugate.
        self.groups = np.repeat(np.arange(len(sizes)), sizes)
        self.mirrored = np.zeros(len(self.groups), bool)
        self.mirrored[1:] = self.groups[1:] == self.groups[:-1]
        plain, self.timed, data = self._rows()
        self.frame, triangle = linalg.qr(plain, mode="economic", check_finite=False)
        self.scores = scores = self.frame.conj().T @ data
        self.left = data - self.frame @ scores
        self.value = float(np.vdot(self.left, self.left).real)

        #: Turns the real columns into V, of unit norm.
        self.mix = np.eye(len(scores), dtype=complex)
        second = np.flatnonzero(self.mirrored)
        self.mix[second, second - 1] = 1j
        self.mix[second - 1, second] = 1
        self.mix[second, second] = -1j
        courses = triangle @ self.mix
        self.norms = np.maximum(np.linalg.norm(courses, axis=0), TINY)
        self.mix /= self.norms
        left, values, right = svd(courses / self.norms)
        values = np.maximum(values, 1e-15 * values[0])
        self.condition = float(values[0] / values[-1])
        #: V⁺ = `unmix` @ F*.
        self.unmix = (right.conj().T / values) @ left.conj().T

    @cached_property
    def modes(self) -> Array:
        """Return B, one row for each column of V."""
        return self.unmix @ self.scores

    @cached_property
    def spread(self) -> Array:
        """Return (V* V)⁻¹."""
        return self.unmix @ self.unmix.conj().T

    @cached_property
    def directions(self) -> Array:
        """Return the change of each column's N log μ for each real parameter.

        The growth rates come first, then the frequencies of the groups that turn.
        """
        growth = self.groups[:, None] == np.arange(len(self.sizes))
        turn = np.where(self.mirrored, -1j, 1j)[:, None] * growth[:, self.turning]
        return np.hstack([growth, turn])

    @property
    def turning(self) -> Array:
        """Mask the groups that have a frequency to fit."""
        return (self.sizes == 2) | (not self.observed.real)

    @cached_property
    def derivatives(self) -> Derivatives:
        """Return the derivatives of `value`."""
        slopes, bends = self.timed()
        modes = self.modes
        mix = self.mix
        correlations = mix.T @ (slopes.T @ self.left.conj())
        bend = mix.T @ (bends.T @ self.left.conj())
        inside = self.frame.conj().T @ slopes
        slopes = slopes - self.frame @ inside
        outside = mix.conj().T @ (slopes.conj().T @ slopes) @ mix
        gauss_newton = outside * (modes.conj() @ modes.T)
        reaction = self.spread * (correlations @ correlations.conj().T)
        cross = (self.unmix @ inside @ mix) * (correlations @ modes.T)
        symmetric = cross + cross.T - np.diag((bend * modes).sum(axis=1))
        to = self.directions
        hessian = (
            to.conj().T @ (gauss_newton - reaction.conj()) @ to + to.T @ symmetric @ to
        )
        gradient = -((correlations * modes).sum(axis=1) @ to).real
        return Derivatives(gradient, hessian.real, gauss_newton)

    def shifted(self, step: Array) -> Array:
        """Return the logarithms of the eigenvalues after a step in the parameters."""
        return self.logs + (self.directions @ step)[~self.mirrored] / self.observed.span

    def residual(self) -> Array:
        """Return what the modes leave of each row."""
        observed = self.observed
        if len(self.left) == len(observed.steps):
            return self.left
        weights = self.mix @ self.modes
        weights = weights.real if observed.real else weights
        left = np.empty(observed.values.shape, observed.values.dtype)
        for rows in self._spans():
            courses = observed.courses(self.logs, self.sizes, rows)
            left[rows] = observed.values[rows] - courses @ weights
        return left

    def frame_at_rows(self) -> Array:
        """Return orthonormal columns that span V."""
        observed = self.observed
        frame = self.frame
        if len(frame) != len(observed.steps):
            weights = self.mix @ self.unmix
            weights = weights.real if observed.real else weights
            # Single precision is ample for shares, and halves their memory.
            dtype = np.float32 if observed.real else np.complex64
            frame = np.empty((len(observed.steps), len(weights)), dtype, order="F")
            for rows in self._spans():
                frame[rows] = observed.courses(self.logs, self.sizes, rows) @ weights
        return frame

    def _rows(self) -> tuple[Array, Timed, Array]:
        """Return V, its products with t and t², and D; if long, their R factor."""
        observed = self.observed
        order = len(self.groups)

        def with_time(courses: Array, rows: slice) -> tuple[Array, Array]:
            times = observed.steps[rows, None] / observed.span - 0.5
            slopes = times * courses
            return slopes, times * slopes

        spans = self._spans()
        if len(spans) == 1:
            courses = observed.courses(self.logs, self.sizes)
            return courses, lambda: with_time(courses, slice(None)), observed.values[:]

        def blocks() -> Iterator[Array]:
            for rows in spans:
                courses = observed.courses(self.logs, self.sizes, rows)
                parts = [courses, *with_time(courses, rows), observed.values[rows]]
                yield np.vstack([part.T for part in parts]).T

        factor = triangular_factor(blocks())
        plain, slopes, bends, data = np.split(factor, order * np.arange(1, 4), axis=1)
        return plain, lambda: (slopes, bends), data

    def _spans(self) -> list[slice]:
        n_rows = len(self.observed.steps)
        width = 3 * len(self.groups) + self.observed.values.shape[1]
        # Columns that make one block are fitted directly; each block has many copies.
        whole = len(self.observed.steps) <= max(BLOCK_SIZE // 2 // width, 2**14)
        step = n_rows if whole else max(BLOCK_SIZE // 4 // width, 8 * width)
        return [slice(*span) for span in row_spans(n_rows, step)]
