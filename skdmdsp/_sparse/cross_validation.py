"""Score mode counts on held-out stretches of a record, in reduced coordinates."""

from collections.abc import Iterable

import numpy as np

from .._dmd.model import reduced_model
from .._input.blocks import BlockRecord
from .._linalg import Array
from .path import Path
from .problem import Problem
from .scoring import prediction_loss
from .selection import best_row, within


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
    test: Array,
    n_delays: int,
    horizon: int,
) -> Array:
    """Score the sparsest model of a falling path with each `wanted` leading count."""
    reached = np.maximum.accumulate(leading_counts(problem, path))
    rows = np.searchsorted(reached, np.minimum(wanted, reached[-1]))
    distinct, positions = np.unique(rows, return_inverse=True)
    record, spectrum = BlockRecord(test), problem.objective.spectrum
    models = (
        reduced_model(spectrum.take(path.support[row]), n_delays) for row in distinct
    )
    return np.array([prediction_loss(model, record, horizon) for model in models])[
        positions
    ]


def pick_by_validation(path: Path, losses: Array) -> int:
    """Return the fewest modes that do within 2% of the best in the typical fold.

    Each fold's losses are taken relative to its lowest, and the median over folds
    decides, so that one fold with a poor decomposition cannot.
    """
    occupied = within(path, path.counts.max())
    floored = np.maximum(losses, 1e-9)
    regret = np.median(floored / floored[occupied].min(axis=0), axis=1)
    return best_row(
        path, occupied & (regret <= 1.02 * regret[occupied].min()), path.counts
    )


def _is_stretch(rows: Array) -> bool:
    return len(rows) > 0 and bool(np.all(np.diff(rows) == 1))
