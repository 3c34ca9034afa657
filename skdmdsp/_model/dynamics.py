"""Modes in time: coordinates on the retained modes, and how they advance.

Here eigenvalues come one for each mode, a pair's member of positive frequency first.
For real data all is real: a pair c φ + conj(c φ) has the coordinates Re c and Im c,
on the basis vectors 2 Re φ and −2 Im φ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._dmd.powers import consecutive_powers, log_eigs, powers, time_courses
from .._input.record import BLOCK_SIZE, row_spans, windows
from .._linalg import Array

#: From this many consecutive steps on, products are faster than exponentials.
_MANY_STEPS = 512


@dataclass(frozen=True)
class Dynamics:
    """The retained eigenvalues, and the conventions that go with real data."""

    eigs: Array
    real: bool
    #: log μ, where it is known beyond the principal branch.
    branches: Array | None = None

    @cached_property
    def logs(self) -> Array:
        """Return log μ."""
        return log_eigs(self.eigs) if self.branches is None else self.branches

    @cached_property
    def signs(self) -> Array:
        """Return 1 for the first of a pair, −1 for the second, and 0 for the others."""
        angles = self.eigs.imag if self.branches is None else self.branches.imag
        second = (self.real & (angles < 0)).astype(int)
        return np.concatenate([second[1:], second[:1]]) - second

    @property
    def partners(self) -> Array:
        """Return the position of each mode's conjugate, or its own."""
        return np.arange(len(self.eigs)) + self.signs

    @property
    def leaders(self) -> Array:
        """Return the positions of the modes that stand for their group."""
        return np.flatnonzero(self.partners >= np.arange(len(self.eigs)))

    def with_logs(self, logs: Array) -> "Dynamics":
        """Return the dynamics of other log μ."""
        return Dynamics(np.exp(logs), self.real, logs)

    def pair_means(self, values: Array) -> Array:
        """Give both coordinates of a pair their mean, along the last axis."""
        return (values + values[..., self.partners]) / 2

    def scaled(self, coordinates: Array, factors: Array) -> Array:
        """Return the coordinates after each mode has taken on a complex factor."""
        return self.to_coordinates(self.to_coefficients(coordinates) * factors)

    def to_coordinates(self, coefficients: Array) -> Array:
        """Return the coordinates of complex coefficients, along the last axis."""
        if not self.real:
            return coefficients
        return np.where(self.signs < 0, -coefficients.imag, coefficients.real)

    def to_basis(self, modes: Array) -> Array:
        """Return the basis vectors of complex modes, one a row."""
        if not self.real:
            return modes
        sizes = np.where(self.signs == 0, 1.0, 2.0)[:, None]
        return sizes * np.where(self.signs[:, None] < 0, modes.imag, modes.real)

    def mode_weights(self) -> Array:
        """Return the matrix that angles the basis back into complex modes."""
        weights = np.eye(len(self.eigs), dtype=complex)
        for first in np.flatnonzero(self.signs > 0):
            weights[first : first + 2, first : first + 2] = [[0.5, -0.5j], [0.5, 0.5j]]
        return weights

    def multiplier(self, factors: Array) -> Array:
        """Return the matrix by which coordinates take on a factor for each mode."""
        if not self.real:
            return np.diag(factors)
        matrix = np.diag(factors.real)
        paired = np.flatnonzero(self.signs)
        matrix[self.partners[paired], paired] = -factors.imag[paired]
        return matrix

    def evolve(self, start: Array, steps: Array) -> Array:
        """Return the coordinates at `steps` of complex coefficients `start`.

        The product is taken in logarithms, so it is finite whenever its value is.
        """
        alive = np.flatnonzero(np.atleast_2d(start).any(axis=0))
        result = np.zeros((len(steps), len(self.eigs)), float if self.real else complex)
        start = start[..., alive]
        with np.errstate(all="ignore"):
            offsets = np.log(start.astype(complex))
            if self.real:
                # The second member of a pair has the coordinate −Im c = Re(i c).
                offsets += 0.5j * np.pi * (self.signs[alive] < 0)
            courses = _courses(self.logs[alive], steps, offsets, self.real)
        result[:, alive] = courses if start.all() else np.where(start == 0, 0, courses)
        return result

    def to_coefficients(self, coordinates: Array) -> Array:
        """Return the complex coefficients of coordinates, along the last axis."""
        if not self.real:
            return coordinates
        sign = self.signs
        other = coordinates[..., self.partners]
        return np.where(
            sign < 0, other - 1j * coordinates, coordinates + 1j * sign * other
        )


def _courses(logs: Array, steps: Array, offsets: Array, real: bool) -> Array:
    """Return exp(t log μ + offset), with one row for each step t."""
    if offsets.ndim == 1 and len(steps) >= _MANY_STEPS and np.all(np.diff(steps) == 1):
        offsets = offsets + steps[0] * logs
        return consecutive_powers(logs, offsets, len(steps), real=real, flush=False).T
    return powers(logs, steps[:, None], offsets, real=real)


def window_design(dynamics: Dynamics, span: Array, n_delays: int) -> Array:
    """Return what each coordinate contributes to a window of snapshots, as a row."""
    courses = time_courses(dynamics.eigs, 0, n_delays, n_delays).T
    return np.hstack([dynamics.multiplier(factors) @ span for factors in courses])


def fit_coordinates(
    projections: Array,
    dynamics: Dynamics,
    span: Array,
    n_delays: int,
    regulariser: Array | None = None,
) -> Array:
    """Return each snapshot's least-squares coordinates on the modes.

    `projections` are the snapshots and `span` the basis vectors, both in one
    orthonormal basis. With delays, a row's coordinates fit it and the rows before it,
    and the first `n_delays` − 1 rows take theirs from the fit of the first window.
    """
    if n_delays == 1 or not span.size:
        # The columns of `span` are orthogonal, so its inverse is a scaling.
        decoder = (span.conj() / (np.abs(span) ** 2).sum(axis=0)).T
        return projections @ (decoder if regulariser is None else decoder @ regulariser)
    courses = time_courses(dynamics.eigs, 0, n_delays, n_delays).T
    decoder = np.linalg.pinv(window_design(dynamics, span, n_delays), rcond=1e-12)
    if regulariser is not None:
        decoder = decoder @ regulariser
    stacked = windows(projections, n_delays)
    coordinates = np.empty((len(projections), len(span)), decoder.dtype)
    first = stacked[0] @ decoder
    for row in range(n_delays - 1):
        coordinates[row] = first @ dynamics.multiplier(courses[row])
    decoder = decoder @ dynamics.multiplier(courses[-1])
    for start, stop in row_spans(len(stacked), max(BLOCK_SIZE // len(decoder), 1)):
        block = np.ascontiguousarray(stacked[start:stop])
        coordinates[n_delays - 1 :][start:stop] = block @ decoder
    return coordinates
