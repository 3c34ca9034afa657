"""Modes in time: coordinates on the retained modes, and how they advance.

Here eigenvalues come one for each mode, a pair's member of positive frequency first.
For real data all is real: a pair c φ + conj(c φ) has the coordinates Re c and Im c,
on the basis vectors 2 Re φ and −2 Im φ.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._dmd.powers import consecutive_powers, log_eigs, powers, time_courses
from .._input.storage.kernels import windows
from .._input.storage.record import BLOCK_SIZE, row_spans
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
        """Return the matrix that turns the basis back into complex modes."""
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


def window_lengths(history: int, n_delays: int) -> list[int]:
    """Return the lengths up to `history`: powers of two, `n_delays`, and itself."""
    powers_of_two = (2**power for power in range(history.bit_length()))
    return sorted({*powers_of_two, min(n_delays, history), history})


def window_design(dynamics: Dynamics, span: Array, length: int) -> tuple[Array, Array]:
    """Return D and A, for which u D is a window of rows and u A its last coordinates.

    The unknowns u are each mode's coordinates at the row where that mode is largest.
    """
    courses = time_courses(dynamics.eigs, 0, length, length).T
    spans = dynamics.mode_weights() @ span
    terms = courses[:, :, None] * spans
    design = dynamics.to_basis(terms.swapaxes(0, 1).reshape(len(span), -1))
    return design, dynamics.multiplier(courses[-1])


def window_decoder(
    dynamics: Dynamics, span: Array, length: int, prior: Array | None
) -> Array:
    """Return the matrix that takes a window y to the coordinates of its last row.

    They minimise ‖y − u D‖² + ‖u R‖², with D of `window_design` and R the `prior`.
    The rows of `span` are the basis vectors, in the orthonormal basis that y is in.
    """
    if prior is None and (length == 1 or not span.size):
        # The columns of `span` are orthogonal, so its inverse is a scaling.
        return (span.conj() / (np.abs(span) ** 2).sum(axis=0)).T
    design, advance = window_design(dynamics, span, length)
    system = design if prior is None else np.hstack([design, prior])
    return np.linalg.pinv(system, rcond=1e-12)[: design.shape[1]] @ advance


def fit_coordinates(projections: Array, decoders: dict[int, Array]) -> Array:
    """Return each row's coordinates, from the longest window that ends with it.

    `decoders` has the `window_decoder` of each length, from 1 up.
    """
    coordinates = projections @ decoders[1]
    n_rows = len(projections)
    for length, longer in pairwise([*decoders, n_rows + 1][1:]):
        if length <= n_rows:
            stacked = windows(projections[: longer - 1], length)
            step = max(BLOCK_SIZE // len(decoders[length]), 1)
            for start, stop in row_spans(len(stacked), step):
                block = np.ascontiguousarray(stacked[start:stop])
                coordinates[length - 1 :][start:stop] = block @ decoders[length]
    return coordinates
