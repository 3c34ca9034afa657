"""Solutions at many γ, and the automatic grid that finds the γ worth solving.

Where a smaller problem has the same answer, that is solved, and the answer is certified
on the whole one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._linalg import EPS, Array
from ..._runtime import require_memory
from .admm import SolverOptions, solve_by_admm, thresholds_of
from .moments import losses
from .objective import Objective
from .optimality import kkt_residuals
from .polish import polish
from .problem import Problem

#: The automatic grid skips no mode count of the path below this one.
SMALL_COUNT = 32
#: Two γ closer than this, relatively, are a tie that refinement leaves alone.
_RESOLUTION = 1e-4
#: Terms this many times the data cancel so far that rounding sets their order of entry.
_CANCELLATION = 1e4
#: Of more groups than this, only a working set is solved for.
WORKING_SET = 100
#: A solve of at most so many iterations seeks no certificate.
ROUGH_ITERATIONS = 60


@dataclass(frozen=True)
class Path:
    """One row for each γ, in the scaled unknowns of the objective."""

    #: γ / ‖Ψ₀‖.
    penalties: Array
    l1: Array
    #: The polished solution, or `l1` where polishing is off.
    z: Array
    support: Array
    counts: Array
    losses: Array
    n_iter: Array
    residuals: Array

    @property
    def candidates(self) -> Array:
        """Mask the points that may be chosen: those with a mode, or all if none has."""
        return (self.counts > 0) | ~self.counts.any()

    def take(self, rows: Array) -> "Path":
        """Return the path at these rows."""
        return Path(**{name: value[rows] for name, value in vars(self).items()})

    def merge(self, other: "Path") -> "Path":
        """Return the rows of both paths, largest γ first."""
        both = {
            name: np.concatenate([value, getattr(other, name)])
            for name, value in vars(self).items()
        }
        return Path(**both).take(np.unique(-both["penalties"], return_index=True)[1])


def solve_path(problem: Problem, penalties: Array, options: SolverOptions) -> Path:
    """Solve, polish and score at each γ / ‖Ψ₀‖, in the order given."""
    objective = problem.objective
    positive = penalties > 0
    l1 = np.repeat(problem.dense[None], len(penalties), axis=0)
    n_iter = np.zeros(len(penalties), int)
    residuals = np.zeros(len(penalties))
    l1[positive], n_iter[positive], residuals[positive] = solve_l1(
        objective, penalties[positive], options
    )
    residuals[~positive] = kkt_residuals(
        objective, np.zeros((1, 1)), problem.dense[None]
    )
    support = np.where(
        positive[:, None], objective.magnitudes(l1) != 0, objective.usable
    )
    if options.polish:
        rows: dict[bytes, int] = {}
        first = [rows.setdefault(mask.tobytes(), i) for i, mask in enumerate(support)]
        distinct, inverse = np.unique(first, return_inverse=True)
        starts = l1[distinct]
        parts = zip(support[distinct], starts, objective.gradient(starts), strict=True)
        z = np.array([polish(objective, *part) for part in parts])
        loss = losses(objective, problem.trajectory, z)[inverse]
        z = z[inverse]
    else:
        z = l1
        loss = losses(objective, problem.trajectory, l1)
    counts = support @ objective.spectrum.sizes
    return Path(penalties, l1, z, support, counts, loss, n_iter, residuals)


def automatic_path(
    problem: Problem, n_gammas: int, options: SolverOptions, n_modes: int | None = None
) -> Path:
    """Solve from one group of modes down to all that matter, largest γ first.

    If only the models with up to `n_modes` modes are of interest, the path ends well
    past those. That spares its dense end, which is the slow one.
    """
    objective = problem.objective
    if not objective.penalty_max > EPS:
        return solve_path(problem, np.zeros(1), options)
    empty = solve_path(problem, np.array([objective.penalty_max]), options)
    enough = max(1e-3 * objective.fluctuation, 1.0001 * problem.dense_loss)
    most = np.inf if n_modes is None else 1.5 * n_modes + 8
    small = SMALL_COUNT if n_modes is None else min(SMALL_COUNT, n_modes + 1)
    lowest = descend(problem, empty, enough, options, most).penalties[-1]
    # The solver holds about ten arrays of amplitudes for each γ.
    require_memory(10.0 * n_gammas * problem.dense.nbytes, "n_gammas", n_gammas)
    grid = np.geomspace(objective.penalty_max, lowest, n_gammas + 1)[1:]
    path = subdivide(
        problem,
        empty.merge(solve_path(problem, grid, options)),
        lambda path: np.minimum(path.counts[:-1], path.counts[1:]) < small,
        options,
    )
    return path.take(path.candidates)


def descend(
    problem: Problem,
    path: Path,
    enough: float,
    options: SolverOptions,
    most: float = np.inf,
) -> Path:
    """Extend a path to lower γ, until the loss is `enough` or `most` modes are in."""
    objective = problem.objective

    def finished(path: Path) -> Array:
        at_rounding = path.penalties * objective.weights.max() < 100 * EPS
        complete = (path.support == objective.usable).all(axis=1) | (
            path.counts >= most
        )
        return complete | at_rounding | (path.losses <= enough) & (path.counts > 0)

    while not finished(path)[-1]:
        # A growing mode is nearly free, so the next one may enter decades below it.
        entries = (
            objective.magnitudes(objective.gradient(path.l1[-1])) / objective.weights
        )
        entries = np.maximum(entries, 100 * EPS / objective.weights)
        top = min(path.penalties[-1], entries[~path.support[-1]].max())
        penalties = top * 10.0 ** (-np.arange(1, 7) / 2)
        if len(entries) > WORKING_SET and most < len(entries):
            # Noise enters all at once, so aim at the count and not at a distance.
            waiting = np.sort(entries[~path.support[-1]])[::-1]
            aim = waiting[min(int(most - path.counts[-1]) // 2 + 1, len(waiting) - 1)]
            penalties = np.geomspace(top, 0.95 * min(aim, top), 7)[1:]
        rungs = solve_path(problem, penalties, options)
        ends = np.flatnonzero(finished(rungs))
        path = path.merge(rungs.take(np.arange(ends[0] + 1)) if len(ends) else rungs)
    return path


def subdivide(
    problem: Problem,
    path: Path,
    wanted: Callable[[Path], Array],
    options: SolverOptions,
) -> Path:
    """Split the `wanted` intervals of γ until their ends differ by one group."""
    while True:
        upper = path.penalties[:-1]
        lower = path.penalties[1:]
        changes = (path.support[:-1] != path.support[1:]).sum(axis=1)
        wide = (lower > 0) & (upper > lower * (1 + _RESOLUTION))
        distinct = np.abs(path.z).reshape(len(path.z), -1).max(axis=1) < _CANCELLATION
        wide &= distinct[:-1] | distinct[1:]
        split = np.flatnonzero(wanted(path) & wide & (changes > 1))
        if not len(split):
            return path
        inner = [
            np.geomspace(upper[i], lower[i], min(changes[i], 6) + 3)[1:-1]
            for i in split
        ]
        path = path.merge(solve_path(problem, np.concatenate(inner), options))


def solve_l1(
    objective: Objective, penalties: Array, options: SolverOptions
) -> tuple[Array, Array, Array]:
    """Return the minimiser, iteration count and KKT residual at each γ / ‖Ψ₀‖."""
    # A stub is not singular on a few groups. A rough solve would not outgrow those.
    if objective.has_stub and options.max_iter > ROUGH_ITERATIONS:
        return _solve_on_working_sets(objective, penalties, options, n_first=4)
    if len(objective.weights) > WORKING_SET:
        return _solve_on_working_sets(objective, penalties, options, n_first=32)
    return _solve_mixed_runs(objective, penalties, options)


def _solve_on_working_sets(
    objective: Objective, penalties: Array, options: SolverOptions, n_first: int
) -> tuple[Array, Array, Array]:
    """Double a set of groups by the worst violations, until no other group violates."""
    thresholds = thresholds_of(objective, penalties)
    n_groups = len(objective.weights)
    z = np.zeros((len(penalties), *objective.linear.shape), complex)
    n_iter = np.zeros(len(z), int)
    residuals = kkt_residuals(objective, thresholds, z[:1])
    rows = np.flatnonzero(residuals > options.tol)
    working = np.zeros(n_groups, bool)
    while len(rows) and not working.all():
        # The largest γ that is left needs the fewest, and all others need those too.
        nearest = z[rows[penalties[rows].argmax()]]
        scores = objective.magnitudes(objective.gradient(nearest)) / objective.weights
        n_new = max(int(working.sum()), n_first)
        steepest_first = np.argsort(np.where(working, 0.0, -scores) - ~working)
        working[steepest_first[:n_new]] = True
        working |= 3 * working.sum() > n_groups
        groups = np.flatnonzero(working)
        part = objective if working.all() else objective.take(groups)
        solved, n_steps, _ = _solve_mixed_runs(part, penalties[rows], options)
        full = np.zeros_like(z[rows])
        full[..., groups] = solved
        z[rows] = full
        n_iter[rows] = n_steps
        residuals[rows] = kkt_residuals(objective, thresholds[rows], full)
        rows = rows[(residuals[rows] > options.tol) & (n_steps < options.max_iter)]
    return z, n_iter, residuals


def _solve_mixed_runs(
    objective: Objective, penalties: Array, options: SolverOptions
) -> tuple[Array, Array, Array]:
    """Replace many runs of one length by a few rotated ones, which keeps J and |z|."""
    linear = objective.linear.view(float)
    if (
        linear.ndim == 1
        or objective.forcing is not None
        or objective.quadratic.ndim > 2
        or len(linear) <= linear.shape[1]
    ):
        return solve_by_admm(objective, penalties, options)
    rotation, rotated = np.linalg.qr(linear)
    few = replace(objective, linear=np.ascontiguousarray(rotated).view(complex))
    z, n_iter, _ = solve_by_admm(few, penalties, options)
    z = (rotation @ z.view(float)).view(complex)
    return z, n_iter, kkt_residuals(objective, thresholds_of(objective, penalties), z)
