"""Score mode counts on held-out stretches of a record, in reduced coordinates."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._input.blocks import BlockRecord
from .._input.record import Record
from .._input.sampling import Sampling
from .._linalg import Array
from .._sparse.path import Path
from .._sparse.problem import Problem
from .selection import best_row


@dataclass(frozen=True)
class Part:
    """Some rows of a record, in which every unbroken stretch is a run."""

    rows: Array
    sampling: Sampling

    def of(self, record: Record) -> Record:
        """Return these rows of a record, in memory."""
        first, last = self.rows[[0, -1]]
        block = record.rows(slice(first, last + 1))
        return BlockRecord(
            block if len(block) == len(self.rows) else block[self.rows - first]
        )


def as_parts(
    splits: Iterable[tuple[Array, Array]],
    sampling: Sampling,
    n_delays: int,
    horizon: int,
) -> list[tuple[Part, Part]]:
    """Return the two parts of each split, the test one with its history in front."""
    parts, history = [], n_delays - 1 + horizon
    for number, split in enumerate(splits):
        train, test = (_stretches(np.asarray(rows), sampling) for rows in split)
        if (
            not train
            or not test
            or any(train[run][-1] >= test[run][0] for run in train.keys() & test)
        ):
            raise ValueError(
                f"Split {number} of cv does not train on one unbroken stretch of rows "
                "and test on a later one, in each run. Shuffled and K-fold splits "
                "break the sequence: use TimeSeriesSplit, or GroupKFold for runs."
            )
        trained = [rows for rows in train.values() if len(rows) > 1]
        tested = [
            np.arange(max(rows[0] - history, sampling.edges[run]), rows[-1] + 1)
            for run, rows in test.items()
        ]
        tested = [rows for rows in tested if len(rows) > history]
        longest = max(map(len, train.values()))
        if longest <= n_delays or not tested:
            raise ValueError(
                f"Split {number} of cv trains on {longest} sample(s), too few for "
                f"n_delays={n_delays} and horizon={horizon}. Use fewer or shorter test "
                "sets, or more snapshots."
            )
        parts.append((_part(trained), _part(tested)))
    if not parts:
        raise ValueError("cv gave no splits. Pass a splitter, or a list of splits.")
    return parts


def leading_counts(problem: Problem, path: Path) -> Array:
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


def held_out_losses(
    problem: Problem,
    path: Path,
    wanted: Array,
    loss_of: Callable[[Array], float],
) -> Array:
    """Return `loss_of` a falling path's `wanted` numbers of largest modes, by group.

    They are taken from the first point that has that many leading ones.
    """
    spectrum = problem.objective.spectrum
    reached = np.maximum.accumulate(leading_counts(problem, path))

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


def _stretches(rows: Array, sampling: Sampling) -> dict[int, Array]:
    """Return the rows in each run; nothing if those of some run are broken."""
    if not len(rows) or np.any(np.diff(rows) < 1):
        return {}
    runs = sampling.runs(rows)
    firsts = np.flatnonzero(np.diff(runs, prepend=-1))
    stretches = dict(
        zip(runs[firsts].tolist(), np.split(rows, firsts[1:]), strict=True)
    )
    whole = all(part[-1] - part[0] == len(part) - 1 for part in stretches.values())
    return stretches if whole else {}


def _part(stretches: list[Array]) -> Part:
    starts = np.cumsum([0, *map(len, stretches)])
    sampling = Sampling(int(starts[-1]), starts if len(stretches) > 1 else None)
    return Part(np.concatenate(stretches), sampling)
