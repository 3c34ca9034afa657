"""The damped Newton loop of Levenberg and Marquardt, which every nonlinear fit runs.

With H the Hessian of a misfit, g its descent and D the scales of the parameters, a step
d solves

    (H + damping D²) d = g.

The damping rises tenfold until a step lowers the misfit, and falls tenfold after it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Protocol, Self, TypeVar

import numpy as np

from ._linalg import Array, norm, solve_semidefinite

#: After a step that fails, another is tried only below this share of its length.
_SHORTER = 0.9


@dataclass(frozen=True)
class NormalEquations:
    """The quadratic model of a misfit, which a step d lowers by about g · d."""

    #: H, of shape (n_parameters, n_parameters), and g.
    hessian: Array
    descent: Array
    #: The mask of the parameters that may move.
    free: Array
    #: The diagonal of D; by default the root of that of H.
    scales: Array | None = None
    #: Whether H may have negative eigenvalues. Their sizes are then used, so that a
    #: step leaves a saddle instead of seeking it.
    is_indefinite: bool = False

    def solve(self, right: Array, damping: float) -> Array:
        """Return d for a vector in the place of g, or for each row of a matrix."""
        scaled = (right * self._inverse_scales).T
        if self.is_indefinite:
            values, vectors = self._eigh
            moves = vectors / (np.abs(values) + damping) @ (vectors.T @ scaled)
        else:
            moves = solve_semidefinite(
                self._scaled + damping * np.eye(len(scaled)), scaled
            )
        return moves.T * self._inverse_scales

    def length(self, step: Array) -> float:
        """Return ‖D d‖."""
        return norm(step[self.free] / self._inverse_scales[self.free])

    @cached_property
    def _inverse_scales(self) -> Array:
        scales = (
            np.sqrt(np.abs(self.hessian.diagonal()))
            if self.scales is None
            else self.scales
        )
        return self.free / np.where(self.free, scales, 1.0)

    @cached_property
    def _scaled(self) -> Array:
        """Return D⁻¹ H D⁻¹, with a row of the identity for what is held."""
        inverses = self._inverse_scales
        return self.hessian * inverses * inverses[:, None] + np.diag(~self.free)

    @cached_property
    def _eigh(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._scaled)


class Point(Protocol):
    """A model at some values of its parameters."""

    @property
    def misfit(self) -> float:
        """Return what is minimised."""

    @property
    def derivatives(self) -> NormalEquations:
        """Return the gradient and Hessian of the misfit."""

    def moved(self, step: Array) -> Self:
        """Return the model after a step, or as near to that as its limits allow."""


_P = TypeVar("_P", bound=Point)


def newton_steps(
    point: _P, *, tolerance: float = 0.0, share: float = 0.0, damping: float = 1e-5
) -> Iterator[_P]:
    """Yield ever better points, until a step gains or promises too little.

    That is less than the `tolerance` plus this `share` of the misfit.
    """
    while True:
        least_gain = tolerance + share * point.misfit
        equations = point.derivatives
        longest = np.inf
        while True:
            step = equations.solve(equations.descent, damping)
            if not step @ equations.descent > least_gain:
                return
            if equations.length(step) <= longest:
                if trial := _if_lower(point.moved(step), point.misfit):
                    break
                longest = _SHORTER * equations.length(step)
            damping *= 10
        gained = point.misfit - trial.misfit
        point = trial
        yield point
        if gained < least_gain:
            return
        damping = max(damping / 10, 1e-12)


def minimise(point: _P, *, n_steps: int, **options: float) -> _P:
    """Return the point that `newton_steps` reaches in at most so many steps."""
    for better in islice(newton_steps(point, **options), n_steps):
        point = better
    return point


def _if_lower(trial: _P, misfit: float) -> _P | None:
    return trial if trial.misfit < misfit else None
