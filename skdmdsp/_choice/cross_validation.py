"""Score mode counts on held-out stretches of a record, in reduced coordinates."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from .._dmd.spectrum import Spectrum
from .._linalg import Array
from .._sparse.path import Path
from .._sparse.problem import Problem
from .selection import best_row


def as_spans(
    splits: Iterable[tuple[Array, Array]], n_delays: int, horizon: int
) -> list[tuple[slice, slice]]:
    """Return each split as two slices, the test one with its history in front."""
    spans = []
    for number, (train, test) in enumerate(splits):
        if not (_is_stretch(train) and _is_stretch(test) and train[-1] < test[0]):
            raise ValueError(
                f"Split {number} of cv does not train on one unbroken stretch of rows "
                "and test on a later one. Shuffled and K-fold splits break the "
                "sequence: use TimeSeriesSplit."
            )
        history = n_delays - 1 + horizon
        if len(train) <= n_delays or test[0] < history:
            raise ValueError(
                f"Split {number} of cv trains on {len(train)} sample(s), too few for "
                f"n_delays={n_delays} and horizon={horizon}. Use fewer or shorter test "
                "sets, or more snapshots."
            )
        spans.append(
            (slice(train[0], train[-1] + 1), slice(test[0] - history, test[-1] + 1))
        )
    if not spans:
        raise ValueError("cv gave no splits. Pass a splitter, or a list of splits.")
    return spans


def leading_counts(problem: Problem, path: Path) -> Array:
    """Count at each γ the retained modes that outweigh every mode left out.

    A growing mode has a tiny amplitude, so the ℓ₁ penalty lets it in early even when
    it is only noise. How many do so differs from one stretch of the record to the
    next; the count without them carries over.
    """
    objective = problem.objective
    omitted = np.where(path.support, 0.0, np.abs(objective.gradient(path.z)) / 2)
    leading = path.support & (np.abs(path.z) >= omitted.max(axis=1, keepdims=True))
    return leading @ objective.spectrum.sizes


def held_out_losses(
    problem: Problem,
    path: Path,
    wanted: Array,
    loss_of: Callable[[Spectrum], float],
) -> Array:
    """Return `loss_of` a falling path's `wanted` numbers of largest modes.

    They are taken from the first point that has that many leading ones.
    """
    spectrum = problem.objective.spectrum
    reached = np.maximum.accumulate(leading_counts(problem, path))

    @cache
    def loss(count: int) -> float:
        row = np.searchsorted(reached, count)
        groups = np.flatnonzero(path.support[row])
        groups = groups[np.argsort(-np.abs(path.z[row, groups]), kind="stable")]
        groups = groups[np.cumsum(spectrum.sizes[groups]) <= count]
        return loss_of(spectrum.take(groups))

    return np.array([loss(count) for count in np.minimum(wanted, reached[-1])])


def pick_by_validation(path: Path, losses: Array) -> int:
    """Return the fewest modes that do within 2% of the best in the typical fold.

    Each fold's losses are taken relative to its lowest, and the median over folds
    decides, so that one fold with a poor decomposition cannot.
    """
    occupied = path.candidates
    floored = np.maximum(losses, 1e-9)
    regret = np.median(floored / floored[occupied].min(axis=0), axis=1)
    return best_row(
        path, occupied & (regret <= 1.02 * regret[occupied].min()), path.counts
    )


def _is_stretch(rows: Array) -> bool:
    return len(rows) > 0 and bool(np.all(np.diff(rows) == 1))
