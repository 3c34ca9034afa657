"""Score mode counts on held-out stretches of a record, in reduced coordinates."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._dmd.compression import Compression
from .._dmd.reduction import reduce_compressed
from .._input.time.sampling import Sampling
from .._linalg import EXACT_LOSS, Array
from .._runtime import progress
from .contenders import pose_variant
from .decomposition import Decomposition
from .diagnosis.targets import warn_if_unconverged
from .fitting import Gammas, trace_path
from .folds import HeldOut, parts_of
from .rivals import choose_problem, with_delays
from .selection import best_row, complete
from .settings import Settings
from .solver.path import Path
from .solver.problem import Problem

#: A loss within this factor of the best is as good.
_AS_GOOD = 1.02


def candidate_path(problem: Problem, settings: Settings, gammas: Gammas) -> Path:
    """Solve at these γ, or on the automatic grid continued to γ = 0.

    That grid ends with the modes that matter to the trajectory. One that noise keeps
    ringing may add nothing to it, and still be needed to predict.
    """
    path = trace_path(problem, settings, gammas)
    return complete(problem, path, 0.0, settings.solver) if gammas is None else path


def cross_validate(
    decomposition: Decomposition,
    path: Path,
    sampling: Sampling,
    splits: Iterable[tuple[Array, Array]],
    settings: Settings,
    horizon: int,
) -> tuple[Array, int]:
    """Return the held-out losses, of shape (n_gammas, n_folds), and the chosen row."""
    compression = decomposition.compression
    n_delays = decomposition.n_delays
    parts = parts_of(splits, sampling.pieces, settings.least_delays)
    counts = _leading_counts(decomposition.problem, path)
    tests = [HeldOut.of(compression, test, n_delays, horizon) for _, test in parts]
    losses = []
    with progress(settings.verbose, "Folds", len(parts)) as advance:
        for (train, _), test in zip(parts, tests, strict=True):
            problem, fold_path = _fit_fold(compression.take(train), n_delays, settings)
            loss_of = partial(test.loss, problem)
            losses.append(_held_out_losses(problem, fold_path, counts, loss_of))
            advance(1)

    def own_losses(row: int) -> Array:
        groups = np.flatnonzero(path.support[row])
        return np.array([test.loss(decomposition.problem, groups) for test in tests])

    held_out = np.column_stack(losses)
    return held_out, _pick(path, held_out, own_losses)


def _fit_fold(
    rows: Compression, n_delays: int, settings: Settings
) -> tuple[Problem, Path]:
    """Decompose the rows of a fold as the whole record was, and trace their path."""
    rows = replace(rows, constant=0.0)
    if n_delays > settings.least_delays:
        problem = pose_variant(rows, with_delays(rows, settings), settings).problem
    else:
        reduction = reduce_compressed(rows, settings.rank, n_delays)
        problem = choose_problem(
            reduction, replace(settings, n_delays=n_delays)
        ).problem
    path = candidate_path(problem, replace(settings, verbose=False), None)
    warn_if_unconverged(path, settings)
    return problem, path


def _leading_counts(problem: Problem, path: Path) -> Array:
    """Count at each γ the retained modes that outweigh every mode left out.

    A growing mode has a tiny amplitude, so the ℓ₁ penalty lets it in early even when
    it is only noise. How many do so differs from one stretch of the record to the
    next; the count without them carries over.
    """
    objective = problem.objective
    omitted = np.where(
        path.support, 0.0, objective.magnitudes(objective.gradient(path.z)) / 2
    )
    leading = path.support & (
        objective.magnitudes(path.z) >= omitted.max(axis=1, keepdims=True)
    )
    return leading @ objective.spectrum.sizes


def _held_out_losses(
    problem: Problem,
    path: Path,
    wanted: Array,
    loss_of: Callable[[Array], float],
) -> Array:
    """Return `loss_of` a falling path's `wanted` numbers of largest modes, by group.

    They are taken from the first point that has that many leading ones.
    """
    spectrum = problem.objective.spectrum
    reached = np.maximum.accumulate(_leading_counts(problem, path))

    @cache
    def loss(count: int) -> float:
        row = np.searchsorted(reached, count)
        groups = np.flatnonzero(path.support[row])
        groups = groups[
            np.argsort(
                -problem.objective.magnitudes(path.z[row])[groups], kind="stable"
            )
        ]
        groups = groups[np.cumsum(spectrum.sizes[groups]) <= count]
        return loss_of(groups)

    return np.array([loss(count) for count in np.minimum(wanted, reached[-1])])


def _pick(path: Path, losses: Array, own_losses: Callable[[int], Array]) -> int:
    """Return the fewest modes that do about as well as the best in the typical fold.

    Each fold's losses are taken relative to its lowest, and the median over folds
    decides, so that one fold with a poor decomposition cannot.

    Where noise drives the modes, their order of entry is chance. As many modes of the
    whole record may then be other ones, so their `own_losses` must be as low.
    """
    lowest = np.maximum(losses[path.candidates].min(axis=0), EXACT_LOSS)
    regrets = np.median(np.maximum(losses, EXACT_LOSS) / lowest, axis=1)
    limit = _AS_GOOD * regrets[path.candidates].min()
    good = path.candidates & (regrets <= limit)
    untried = good.copy()
    while untried.any():
        row = best_row(path, untried, path.counts)
        if np.median(own_losses(row) / lowest) <= limit:
            return row
        untried &= (path.support != path.support[row]).any(axis=1)
    return best_row(path, good, path.counts)
