"""Minimise zᵀ H z − 2 bᵀ z + Σ λ|z| by ADMM, for many thresholds λ at once.

The problems are the columns of one matrix. In the eigenvectors of H the α-step is
diagonal, so an iteration is two matrix products although each has its own ρ.
A problem leaves as soon as it meets the optimality conditions.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg import TINY, Array
from .._runtime import progress
from .newton import newton_finish
from .objective import Objective
from .optimality import kkt_residuals

_RELAXATION = 1.7
_MEMORY = (1 - _RELAXATION) / 2
#: Iterations between checks of optimality, which also rebalance ρ.
_CHECK_EVERY = 8
#: A problem that is still here has a nearly singular H, where Newton steps are faster.
_PATIENCE = 240


@dataclass(frozen=True)
class SolverOptions:
    """The solver's parameters, named as in the estimators."""

    rho: float | str = "auto"
    polish: bool = True
    tol: float = 1e-6
    max_iter: int = 10_000
    verbose: bool = False


def solve_l1(
    objective: Objective, penalties: Array, options: SolverOptions
) -> tuple[Array, Array, Array]:
    """Return the minimiser, iteration count and KKT residual at each γ / ‖Ψ₀‖."""
    # No gradient comes near the cap, which keeps λ / ρ finite.
    thresholds = np.minimum(penalties, 1e307)[:, None] * objective.weights
    thresholds = np.minimum(thresholds, 1e30)
    solutions = np.zeros(thresholds.shape, complex)
    n_iter = np.zeros(len(penalties), int)
    residuals = kkt_residuals(objective, thresholds, solutions)

    rows = np.flatnonzero(residuals > options.tol)
    iterates = _Iterates(
        objective, thresholds[rows], _initial_rho(objective, options.rho)
    )
    done, limit = 0, min(options.max_iter, _PATIENCE)
    with progress(options.verbose, "Solving", len(rows), leave=False) as advance:
        while len(rows) and done < limit:
            n_steps = min(_CHECK_EVERY, limit - done)
            z = iterates.advance(n_steps)
            done += n_steps
            solutions[rows], n_iter[rows] = z, done
            residuals[rows] = kkt_residuals(objective, thresholds[rows], z)
            left = residuals[rows] > options.tol
            advance(len(rows) - int(left.sum()))
            rows = rows[left]
            iterates.keep(left)
        for row in rows if done < options.max_iter else ():
            solutions[row], n_steps, residuals[row] = newton_finish(
                objective,
                thresholds[row],
                solutions[row],
                options.tol,
                options.max_iter - done,
            )
            n_iter[row] += n_steps
            advance(1)
    return solutions, n_iter, residuals


class _Iterates:
    """The state of ADMM, with a column for each problem that is still running.

    The soft threshold splits v = α + u into β = (1 − share) v and u = share v, with
    share = min(1, κ/|v|). So v is the whole state. Its real and imaginary parts are
    separate planes, which keeps every elementwise operation real and contiguous.
    """

    def __init__(self, objective: Objective, thresholds: Array, rho: float) -> None:
        values, vectors = objective.eigh
        self.values = values[:, None]
        self.vectors = np.vstack([vectors[::2], vectors[1::2]])
        self.linear = (objective.linear.view(float) @ vectors)[:, None]
        self.thresholds = np.ascontiguousarray(thresholds.T)
        #: Half the paper's ρ, in the scaled unknowns.
        self.rho = np.full(len(thresholds), rho)
        self.point = np.zeros((2, *self.thresholds.shape))
        self.share = np.ones(self.thresholds.shape)

    def advance(self, n_steps: int) -> Array:
        """Take over-relaxed steps, rebalance ρ, and return β with a row a problem."""
        point, share, flat = self.point, self.share, (len(self.values), -1)
        inverse = _RELAXATION / (self.values + self.rho)
        offset, gain = self.linear * inverse, self.rho * inverse + _MEMORY
        kappa = self._kappa()
        for _ in range(n_steps):
            last_point, last_share = point, share
            # v ← 1.7 α − 0.7 β + u, with α = (H + ρ)⁻¹ (b + ρ (β − u)).
            step = self.vectors.T @ (point * (1 - 2 * share)).reshape(flat)
            step *= gain
            step += offset
            point = point * (share + _MEMORY)
            point += (self.vectors @ step).reshape(point.shape)
            share = _share(point, kappa)
        dual = point * share
        sparse = point - dual
        dual_move = dual - last_point * last_share
        self._rebalance(sparse, dual, point - last_point - dual_move, dual_move)
        self.share = _share(self.point, self._kappa())
        return np.ascontiguousarray(sparse.T).view(complex)[..., 0]

    def keep(self, columns: Array) -> None:
        """Drop the problems outside this mask."""
        if not columns.all():
            self.rho, self.thresholds, self.point, self.share = (
                array.compress(columns, axis=-1)
                for array in (self.rho, self.thresholds, self.point, self.share)
            )

    def _kappa(self) -> Array:
        return np.maximum(self.thresholds / (2 * self.rho), TINY)

    def _rebalance(
        self, sparse: Array, dual: Array, move: Array, dual_move: Array
    ) -> None:
        """Move ρ towards the curvature that the last step saw."""
        moved, dual_moved = (
            np.einsum("pgc,pgc->c", a, a) + 1e-200 for a in (move, dual_move)
        )
        factor = np.clip((dual_moved / moved) ** 0.375, 0.1, 10)
        rho = np.clip(self.rho * factor, 1e-12, 10)
        self.point, self.rho = sparse + dual * (self.rho / rho), rho


def _share(point: Array, kappa: Array) -> Array:
    """Return the part of v that the complex soft threshold at κ removes."""
    size = np.einsum("pgc,pgc->gc", point, point)
    np.maximum(np.sqrt(size, out=size), kappa, out=size)
    return np.divide(kappa, size, out=size)


def _initial_rho(objective: Objective, rho: float | str) -> float:
    if isinstance(rho, str):
        return 0.3
    # In the paper's units H is P, whose diagonal is the groups' sizes over w².
    diagonal = np.median(
        np.log(objective.spectrum.sizes) - 2 * np.log(objective.weights)
    )
    return float(np.exp(np.clip(np.log(rho / 2) - diagonal, -20, 20)))
