"""Choose one point of a path: by mode count, by loss, or automatically."""

from dataclasses import dataclass

import numpy as np

from .._linalg import Array
from .solver.admm import SolverOptions
from .solver.path import (
    ROUGH_ITERATIONS,
    SMALL_COUNT,
    WORKING_SET,
    Path,
    automatic_path,
    descend,
    solve_path,
    subdivide,
)
from .solver.problem import Problem

#: The criterion takes no loss for less than this many percent of what varies.
FLOOR = 0.1
#: A support needs no certificate to be polished and compared.
_ROUGHLY = SolverOptions(tol=1e-2, max_iter=ROUGH_ITERATIONS)


@dataclass(frozen=True)
class Point:
    """A polished model: its unknowns, its number of modes and its loss."""

    z: Array
    count: int
    loss: float


def pick_automatically(problem: Problem, path: Path) -> int:
    """Minimise N log(loss²) + N_z log N over the points with 1 ≤ N_z ≤ N/2.

    A loss below 0.1% of what varies in time counts as that much, so exact data keeps
    only the modes that matter, and a large mean does not hide them.
    """
    allowed = _within(path, problem.objective.n_rows // 2)
    return best_row(path, allowed, criterion(problem, path.counts, path.losses))


def rough_choice(problem: Problem) -> Point:
    """Return about the automatic choice, from γ that are half a decade apart."""
    objective = problem.objective
    path = solve_path(problem, np.array([objective.penalty_max]), _ROUGHLY)
    enough = max(FLOOR * objective.fluctuation, 1.0001 * problem.dense_loss)
    most = SMALL_COUNT
    while True:
        path = descend(problem, path, enough, _ROUGHLY, most)
        row = pick_automatically(problem, path)
        if path.counts[row] < most:
            return Point(path.z[row], int(path.counts[row]), float(path.losses[row]))
        most = 2 * int(path.counts[row])


def automatic_choice_path(
    problem: Problem, values: Array | None, n_gammas: int, options: SolverOptions
) -> Path:
    """Trace as much of the automatic path as can hold the automatic choice.

    No k modes fit better than the rank-k SVD. So the singular `values` of Ψ₀ bound the
    criterion from below, which spares a large problem the dense end of its path.
    """
    if problem.objective.has_stub:
        # The dense end is singular and slow, so the path stops past the rough choice.
        reach = rough_choice(problem).count + 2
        return automatic_path(problem, n_gammas, options, reach)
    if values is None or len(problem.objective.weights) <= WORKING_SET:
        return automatic_path(problem, n_gammas, options)
    tails = np.cumsum((values[::-1] / problem.objective.data_norm) ** 2)[::-1]
    counts = np.arange(min(len(tails), problem.objective.n_rows // 2 + 1))
    bounds = criterion(problem, counts, 100 * np.sqrt(tails[counts]))
    reach = 8
    while True:
        path = automatic_path(problem, n_gammas, options, reach)
        best = criterion(problem, path.counts, path.losses)[
            pick_automatically(problem, path)
        ]
        if counts[bounds <= best].max(initial=0) <= reach:
            return path
        reach = min(4 * reach, int(counts[bounds <= best].max()))


def criterion(problem: Problem, counts: Array | int, losses: Array | float) -> Array:
    """Return N log(loss²) + N_z log N."""
    objective = problem.objective
    n_rows = objective.n_rows
    floored = np.maximum(losses, FLOOR * objective.fluctuation)
    if objective.runs is not None:
        # The amplitudes of many short runs also fit noise, which is charged twice.
        n_values = n_rows * objective.spectrum.sizes.sum()
        share = counts * (len(objective.linear) - 1) / n_values
        floored = np.sqrt(floored**2 + 2e4 * share * problem.noise)
    return 2 * n_rows * np.log(floored) + counts * np.log(n_rows)


def pick_by_count(path: Path, n_modes: int) -> int:
    """Return the lowest loss with at most `n_modes` modes, or else with the fewest."""
    return best_row(path, _within(path, n_modes), path.losses)


def pick_by_loss(path: Path, max_loss: float) -> int:
    """Return the fewest modes with at most `max_loss`, or else the lowest loss."""
    occupied = path.candidates
    met = occupied & (path.losses <= max_loss)
    return (
        best_row(path, met, path.counts)
        if met.any()
        else best_row(path, occupied, path.losses)
    )


def resolve_count(
    problem: Problem, path: Path, n_modes: int, options: SolverOptions
) -> Path:
    """Add to an automatic path the points that decide a target of `n_modes`."""
    if path.counts[-1] < n_modes:
        path = complete(problem, path, 0.0, options)

    def near(path: Path) -> Array:
        ends = np.sort([path.counts[:-1], path.counts[1:]], axis=0)
        return (ends[0] <= n_modes) & (ends[1] >= n_modes)

    return subdivide(problem, path, near, options)


def resolve_loss(
    problem: Problem, path: Path, max_loss: float, options: SolverOptions
) -> Path:
    """Add to an automatic path the points that decide a target of `max_loss`."""
    if path.losses.min() > max_loss:
        path = complete(problem, path, max(max_loss, problem.dense_loss), options)
    return subdivide(
        problem, path, lambda path: np.diff(path.losses <= max_loss), options
    )


def complete(
    problem: Problem, path: Path, enough: float, options: SolverOptions
) -> Path:
    """Extend the path past the modes that matter, and end it at γ = 0."""
    path = descend(problem, path, enough, options)
    return path.merge(solve_path(problem, np.zeros(1), options))


def _within(path: Path, n_modes: int) -> Array:
    """Mask the points with 1 to `n_modes` modes; failing that, the nearest ones."""
    occupied = path.candidates
    return occupied & (path.counts <= max(n_modes, path.counts[occupied].min()))


def best_row(path: Path, allowed: Array, criterion: Array) -> int:
    """Minimise the criterion, then the loss; of equal models, take the middle γ.

    That γ is furthest from a change of support, so a refit with it gives this model.
    """
    rows = np.flatnonzero(allowed)
    best = rows[np.lexsort((path.losses[rows], criterion[rows]))[0]]
    same = allowed & (path.support == path.support[best]).all(axis=1)
    same &= np.isclose(path.losses, path.losses[best], rtol=1e-6, atol=1e-12)
    rows = np.flatnonzero(same)
    rows = rows[np.argsort(-path.penalties[rows], kind="stable")]
    return int(rows[(len(rows) - 1) // 2])
