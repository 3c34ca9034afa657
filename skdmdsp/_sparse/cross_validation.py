"""Score mode counts on held-out stretches of a record, in reduced coordinates."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from .._dmd.reduction import reduce_compressed
from .._input.blocks import BlockRecord
from .._input.labels import Labels
from .._input.record import Record
from .._input.sampling import Sampling
from .._linalg import Array
from .._model.batch import Batch
from .._model.control import of_the_whole, with_feedthrough, without_response
from .._model.modes import reduced_modes
from .._model.scoring import misfit, predicted_states, scored_rows
from .._runtime import progress
from .decomposition import Decomposition
from .diagnosis.targets import warn_if_unconverged
from .fitting import trace_path
from .noise_floor import decompose_above_noise
from .selection import best_row
from .settings import Settings
from .solver.forced import best_feedthrough
from .solver.path import Path
from .solver.polish import polish
from .solver.problem import Problem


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


def cross_validate(
    decomposition: Decomposition,
    sampling: Sampling,
    splits: Iterable[tuple[Array, Array]],
    counts: Array,
    settings: Settings,
    horizon: int,
) -> Array:
    """Return the held-out losses, shape (len(counts), n_folds)."""
    compression = decomposition.compression
    n_delays = settings.n_delays
    parts = _parts_of(splits, sampling, n_delays, horizon)
    inputs = compression.inputs
    quiet = replace(settings, verbose=False)
    losses = []
    with progress(settings.verbose, "Folds", len(parts)) as advance:
        for train, test in parts:
            fold = replace(
                compression,
                trajectory=train.of(compression.trajectory),
                coordinates=None,
                gram=None,
                runs=None if train.sampling.starts is None else train.sampling,
                inputs=None if inputs is None else inputs[train.rows],
            )
            reduction = reduce_compressed(fold, settings.rank, n_delays)
            problem = decompose_above_noise(
                reduction, settings.rank, settings.exact, settings.debias
            ).problem
            path = trace_path(problem, quiet, None)
            warn_if_unconverged(path, settings)
            batch = Batch(test.of(compression.trajectory), test.sampling, Labels())
            later = None if inputs is None else inputs[test.rows]
            loss_of = partial(_test_loss, problem, batch, later, n_delays, horizon)
            losses.append(_held_out_losses(problem, path, counts, loss_of))
            advance(1)
    return np.column_stack(losses)


def _test_loss(
    problem: Problem,
    test: Batch,
    inputs: Array | None,
    n_delays: int,
    horizon: int,
    groups: Array,
) -> float:
    """Return the loss of predicting the test rows with these groups of modes."""
    objective = problem.objective
    modes = reduced_modes(objective.spectrum.take(groups), n_delays)
    if inputs is not None:
        z = polish(objective, np.isin(np.arange(len(objective.weights)), groups))
        gains = objective.take(groups).per_mode(z[:, groups])[1]
        fields = with_feedthrough(modes, best_feedthrough(objective, z))
        test = without_response(test, fields, gains, inputs)
    used = scored_rows(test.sampling, n_delays, horizon)
    states = predicted_states(modes, test.record, test.sampling, horizon)
    free = misfit(modes, test.record, states, used)
    return of_the_whole(free, test, modes, used).percentage


def _parts_of(
    splits: Iterable[tuple[Array, Array]],
    sampling: Sampling,
    n_delays: int,
    horizon: int,
) -> list[tuple[Part, Part]]:
    """Return the two parts of each split, the test one with its history in front."""
    parts = []
    history = n_delays - 1 + horizon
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
