"""Local search for the support with the lowest J within a budget of modes.

One factorisation of H on the current support prices every move. Adding group g gains
rᵀ C⁻¹ r, with r its half-gradient and C its 2 × 2 Schur complement. Dropping a group
is a rank-two update of all those r and C, which prices every swap at once.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._linalg import Array, solve_semidefinite
from ..solver.objective import Objective

#: How many of the weakest groups are each banned in turn, to leave a local minimum.
_N_BANS = 12


def search_support(objective: Objective, support: Array, budget: int) -> Array:
    """Return a support of at most `budget` modes whose J is no higher."""
    usable = objective.usable
    best = _descend(_Fit(objective, support), budget, usable)
    improved = True
    while improved:
        improved = False
        for start in _restarts(best, budget):
            trial = _descend(start, budget, usable)
            if trial.beats(best):
                best = trial
                improved = True
                break
    return best.support


class _Fit:
    """The least-squares fit on one support, and the prices of the moves from it."""

    def __init__(self, objective: Objective, support: Array) -> None:
        self.objective = objective
        self.support = support
        self.members = np.flatnonzero(support)
        self.sizes = objective.spectrum.sizes
        self.count = int(self.sizes[support].sum())
        unknowns = np.repeat(support, 2)
        linear = objective.linear.view(float)
        self.rows = objective.quadratic[unknowns]
        block = self.rows[:, unknowns]
        self.inverse = (
            solve_semidefinite(block, np.eye(len(block))) if len(block) else block
        )
        self.x = self.inverse @ linear[unknowns]
        self.residual = (linear - self.x @ self.rows).reshape(-1, 2)
        self.value = 1 + self.x @ (block @ self.x - 2 * linear[unknowns])

    def beats(self, other: "_Fit") -> bool:
        """Tell whether J is lower by more than its rounding."""
        noise = 1e-15 * (1 + self.x @ self.x + other.x @ other.x)
        return bool(self.value < other.value - 1e-9 * abs(other.value) - noise)

    def toggled(self, *groups: int) -> "_Fit":
        """Return the fit with these groups added or dropped."""
        support = self.support.copy()
        support[list(groups)] ^= True
        return _Fit(self.objective, support)

    @cached_property
    def coupling(self) -> Array:
        """Return H[S, S]⁻¹ H[S, :], indexed by (member, part, group, part)."""
        return (self.inverse @ self.rows).reshape(
            len(self.members), 2, len(self.sizes), 2
        )

    @cached_property
    def schur(self) -> Array:
        """Return each group's 2 × 2 block of H, less what the support explains."""
        rows = self.rows.reshape(self.coupling.shape)
        explained = np.einsum("iagb,iagc->gbc", rows, self.coupling)
        return _diagonal_blocks(self.objective.quadratic) - explained

    def gains(self) -> Array:
        """Return the fall in J from adding each group; −inf for members."""
        return np.where(self.support, -np.inf, _quadratic(self.schur, self.residual))

    def costs(self) -> Array:
        """Return the rise in J from dropping each member."""
        return _quadratic(_diagonal_blocks(self.inverse), self.x.reshape(-1, 2))

    def swap_gains(self) -> Array:
        """Return the fall in J from swapping each member (rows) for each group."""
        # In unknowns of unit variance, dropping a member is a sum of two squares.
        blocks = _diagonal_blocks(self.inverse)
        x = self.x.reshape(-1, 2, 1, 1)
        coupling, x = (_decorrelated(blocks, part) for part in (self.coupling, x))
        residual = self.residual + (coupling * x).sum(axis=1)
        schur = self.schur + (coupling[..., None] * coupling[..., None, :]).sum(axis=1)
        gains = _quadratic(schur, residual) - self.costs()[:, None]
        return np.where(self.support, -np.inf, gains)


def _descend(fit: _Fit, budget: int, allowed: Array) -> _Fit:
    """Take the best addition or swap of `allowed` groups until none lowers J."""
    while True:
        room = budget - fit.count
        gains = np.where(allowed & (fit.sizes <= room), fit.gains(), -np.inf)
        gain = gains.max()
        move = [int(gains.argmax())]
        if len(fit.members):
            fits = fit.sizes <= room + fit.sizes[fit.members, None]
            swaps = np.where(allowed & fits, fit.swap_gains(), -np.inf)
            if swaps.max() > gain:
                member, group = np.unravel_index(swaps.argmax(), swaps.shape)
                gain = swaps.max()
                move = [int(fit.members[member]), int(group)]
        if not gain > 0 or not (trial := fit.toggled(*move)).beats(fit):
            return fit
        fit = trial


def _restarts(fit: _Fit, budget: int) -> Iterator[_Fit]:
    """Yield supports within the budget that single swaps do not reach from `fit`."""
    usable = fit.objective.usable
    grown = fit
    # Modes that cancel each other pay off only together: overshoot, then prune.
    for n_extra in range(1, 17):
        gains = np.where(usable, grown.gains(), -np.inf)
        if not gains.max() > 0:
            break
        grown = grown.toggled(int(gains.argmax()))
        if n_extra in (1, 2, 4, 8, 16) or grown.support.sum() == usable.sum():
            yield _pruned(grown, budget)
    # A pair may be worth two real modes.
    gains = np.where(usable & (fit.sizes == 2) & (budget > 1), fit.gains(), -np.inf)
    if gains.max() > 0 and np.any(fit.sizes[fit.members] == 1):
        yield _pruned(fit.toggled(int(gains.argmax())), budget, int(gains.argmax()))
    for member in fit.members[np.argsort(fit.costs())[:_N_BANS]]:
        yield _descend(
            fit.toggled(member), budget, usable & (np.arange(len(usable)) != member)
        )


def _pruned(fit: _Fit, budget: int, protected: int = -1) -> _Fit:
    while fit.count > budget:
        costs = fit.costs() / fit.sizes[fit.members]
        costs[fit.members == protected] = np.inf
        fit = fit.toggled(fit.members[costs.argmin()])
    return fit


def _diagonal_blocks(matrix: Array) -> Array:
    n_groups = len(matrix) // 2
    return np.einsum("gagb->gab", matrix.reshape(n_groups, 2, n_groups, 2))


def _pivots(blocks: Array) -> tuple[Array, Array, Array]:
    """Return d₁, l and d₂ of B = L D Lᵀ, for 2 × 2 matrices that may be singular."""
    first = np.maximum(blocks[..., 0, 0], 1e-13)
    ratio = blocks[..., 0, 1] / first
    second = np.maximum(blocks[..., 1, 1] - ratio * blocks[..., 0, 1], 1e-13)
    return first, ratio, second


def _decorrelated(blocks: Array, rows: Array) -> Array:
    """Return D^(−½) L⁻¹ times each member's two rows."""
    first, ratio, second = (part[:, None, None] for part in _pivots(blocks))
    u = rows[:, 0]
    v = rows[:, 1]
    return np.stack([u / np.sqrt(first), (v - ratio * u) / np.sqrt(second)], axis=1)


def _quadratic(blocks: Array, vectors: Array) -> Array:
    """Return vᵀ B⁻¹ v for stacks of them."""
    first, ratio, second = _pivots(blocks)
    u = vectors[..., 0]
    v = vectors[..., 1]
    return u**2 / first + (v - ratio * u) ** 2 / second
