"""Minimise J(α) + γ Σ|αᵢ| by ADMM, for many γ at once.

The paper splits α = β and, with u its multiplier over ρ, repeats three steps:

    α ← (P + ρ/2)⁻¹ (q + (ρ/2) (β − u))      the least-squares step
    β ← max(0, 1 − γ / (ρ |α + u|)) (α + u)   the soft threshold
    u ← u + α − β                             the multiplier

Here they act on the scaled form zᵀ H z − 2 bᵀ z + Σ λ|z| of `objective`.

The problems are the columns of one matrix. In the eigenvectors of H the α-step is
diagonal, so an iteration is two matrix products although each has its own ρ.
A problem leaves as soon as it meets the optimality conditions.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ..._linalg import TINY, Array
from ..._runtime import progress
from .newton import newton_finish
from .objective import Objective
from .optimality import kkt_residuals

_RELAXATION = 1.7
#: Iterations between checks of optimality, each of which also extrapolates and
#: rebalances ρ.
_CHECK_EVERY = 12
#: A problem that is still here has a nearly singular H, where Newton steps are faster.
_PATIENCE = 240
#: Of many γ, one in this many is solved first, to give the others a start.
_SCOUT_SPACING = 8
#: Half of those are solved to this KKT residual, since a start between two is no
#: better.
_ROUGH = 0.1


@dataclass(frozen=True)
class SolverOptions:
    """The solver's parameters, named as in the estimators."""

    rho: float | str = "auto"
    polish: bool = True
    tol: float = 1e-6
    max_iter: int = 10_000
    verbose: bool = False


def thresholds_of(objective: Objective, penalties: Array) -> Array:
    """Return λ for each γ / ‖Ψ₀‖ (rows) and group."""
    # No gradient comes near the cap, which keeps λ / ρ finite.
    thresholds = np.minimum(penalties, 1e307)[:, None] * objective.weights
    return np.minimum(thresholds, 1e30)


def solve_by_admm(
    objective: Objective, penalties: Array, options: SolverOptions
) -> tuple[Array, Array, Array]:
    """Return the minimiser, iteration count and KKT residual at each γ / ‖Ψ₀‖."""
    thresholds = thresholds_of(objective, penalties)
    solutions = np.zeros((len(penalties), *objective.linear.shape), complex)
    n_iter = np.zeros(len(penalties), int)
    residuals = kkt_residuals(objective, thresholds, solutions[:1])

    rows = np.flatnonzero(residuals > options.tol)
    limit = min(options.max_iter, _PATIENCE)
    rho = _initial_rho(objective, options.rho)
    iterates, done = _scout(
        objective, penalties[rows], thresholds[rows], rho, limit // 2
    )
    with progress(options.verbose, "Solving", len(rows), leave=False) as advance:
        while len(rows) and done < limit:
            n_steps = min(_CHECK_EVERY, limit - done)
            z = iterates.advance(n_steps)
            done += n_steps
            solutions[rows] = z
            n_iter[rows] = done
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


def _scout(
    objective: Objective, penalties: Array, thresholds: Array, rho: float, limit: int
) -> tuple["_Iterates", int]:
    """Return a start for every problem, and the iterations that it took.

    The solution is piecewise smooth in γ. So a few of many problems are solved roughly,
    and the rest start in between those.
    """
    iterates = _Iterates(objective, thresholds, rho)
    logs = np.log(penalties)
    knots, scouts = np.unique(logs, return_index=True)
    if len(knots) < 8 * _SCOUT_SPACING or limit < _CHECK_EVERY:
        return iterates, 0
    chosen = np.linspace(0, len(knots) - 1, len(knots) // _SCOUT_SPACING).astype(int)
    knots = knots[chosen]
    scouts = scouts[chosen]
    rough = _Iterates(objective, thresholds[scouts], rho)
    done = 0
    while done + _CHECK_EVERY <= limit:
        z = rough.advance(_CHECK_EVERY)
        done = done + _CHECK_EVERY
        if np.mean(kkt_residuals(objective, thresholds[scouts], z) < _ROUGH) >= 1 / 2:
            break
    iterates.start_between(rough, np.interp(logs, knots, np.arange(len(knots))))
    return iterates, done


class _Iterates:
    """The state of ADMM, with a column for each problem that is still running.

    The soft threshold splits v = α + u into β = (1 − share) v and u = share v, with
    share = min(1, κ/|v|). So v is the whole state. Its real and imaginary parts are
    separate planes, two for each run, which keeps every elementwise operation real and
    contiguous.
    """

    def __init__(self, objective: Objective, thresholds: Array, rho: float) -> None:
        values, vectors = objective.eigh
        self.shape = objective.linear.shape
        self.values = values[..., None]
        places = np.arange(values.shape[-1]).reshape(-1, self.shape[-1], 2)
        self.vectors = vectors.take(places.swapaxes(1, 2).ravel(), -2)
        self.single_vectors = self.vectors.astype(np.float32)
        linear = objective.linear.view(float)
        linear = linear.ravel() if objective.forcing else linear
        self.linear = vectors.swapaxes(-1, -2) @ linear[..., None]
        self.thresholds = np.ascontiguousarray(thresholds.T)
        #: Half the paper's ρ, in the scaled unknowns.
        self.rho = np.full(len(thresholds), rho)
        self.point = np.zeros((linear.size // self.shape[-1], *self.thresholds.shape))
        self.share = np.ones(self.thresholds.shape)

    def advance(self, n_steps: int) -> Array:
        """Take over-relaxed steps, rebalance ρ, and return β with a row a problem."""
        point = self.point
        share = self.share
        kappa = self._kappa()
        alpha_step = _AlphaStep(self)
        history = deque([point], maxlen=5)
        for _ in range(n_steps):
            last_share = share
            # With h = (β − u) / 2, v ← 1.7 α − 0.7 β + u = 0.15 v + 1.7 (α − h).
            move = alpha_step(point * (0.5 - share))
            point = (1 - _RELAXATION / 2) * point
            point += move
            share = _share(point, kappa)
            history.append(point)
        dual_move = point * share - history[-2] * last_share
        rho = _rebalanced(self.rho, point - history[-2] - dual_move, dual_move)
        if len(history) == 5:
            point = _extrapolated(history[0], history[2], point)
            share = _share(point, kappa)
        dual = point * share
        sparse = point - dual
        # Scaling u and κ alike leaves β as it is.
        self.point = sparse + dual * (self.rho / rho)
        self.rho = rho
        self.share = _share(self.point, self._kappa())
        planes = sparse.reshape(-1, 2, *share.shape).transpose(3, 0, 2, 1)
        z = np.ascontiguousarray(planes).view(complex)
        return z.reshape(len(z), *self.shape)

    def start_between(self, other: "_Iterates", positions: Array) -> None:
        """Start from the columns of `other`, interpolated at fractional positions."""
        distances = np.abs(np.arange(len(other.rho))[:, None] - positions)
        mix = np.maximum(1 - distances, 0.0)
        dual = other.point * other.share
        # The multiplier ρu is proportional to γ on the support, so mix it over κ.
        self.rho = np.exp(np.log(other.rho) @ mix)
        kappa = self._kappa()
        self.point = (other.point - dual) @ mix + kappa * (dual / other._kappa() @ mix)
        self.share = _share(self.point, kappa)

    def keep(self, columns: Array) -> None:
        """Drop the problems outside this mask."""
        if not columns.all():
            self.rho, self.thresholds, self.point, self.share = (
                array.compress(columns, axis=-1)
                for array in (self.rho, self.thresholds, self.point, self.share)
            )

    def _kappa(self) -> Array:
        return np.maximum(self.thresholds / (2 * self.rho), TINY)


class _AlphaStep:
    """The map from h to 1.7 (α − h), where α = (H + ρ)⁻¹ (b + 2 ρ h).

    It is affine, so each call but the first only adds what the change of h brings. That
    is done in single precision, which is twice as fast. The rounding is then a share of
    the change, and vanishes as the iteration converges.
    """

    def __init__(self, iterates: _Iterates) -> None:
        self.vectors = iterates.vectors
        self.single_vectors = iterates.single_vectors
        inverse = _RELAXATION / (iterates.values + iterates.rho)
        self.offset = iterates.linear * inverse
        self.gain = (iterates.rho - iterates.values) * inverse
        self.single_gain = self.gain.astype(np.float32)
        self.last: Array | None = None

    def __call__(self, planes: Array) -> Array:
        """Return the result in an array that the next call overwrites."""
        h = planes.reshape(self.offset.shape)
        if self.last is None:
            along = self.vectors.swapaxes(-1, -2) @ h
            self.result = self.vectors @ (self.gain * along + self.offset)
        else:
            change = (h - self.last).astype(np.float32)
            along = self.single_vectors.swapaxes(-1, -2) @ change
            along *= self.single_gain
            self.result += self.single_vectors @ along
        self.last = h
        return self.result.reshape(planes.shape)


def _rebalanced(rho: Array, move: Array, dual_move: Array) -> Array:
    """Move ρ towards the curvature that the last step saw."""
    balance = (_dot(dual_move, dual_move) + 1e-200) / (_dot(move, move) + 1e-200)
    return (rho * (balance**0.25).clip(0.1, 10)).clip(1e-12, 10)


def _extrapolated(first: Array, second: Array, third: Array) -> Array:
    """Jump towards the limit of a geometric sequence, by five of its steps at most."""
    move = third - second
    turn = move - (second - first)
    n_steps = -_dot(move, turn) / (_dot(turn, turn) + 1e-200)
    return third + move * n_steps.clip(0, 5)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("pgc,pgc->c", left, right)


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
