"""Cut a record into folds, and score mode counts on them in reduced coordinates."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import linalg

from .._dmd.compression import Compression
from .._dmd.reduction import reduce_compressed
from .._input.labels import Labels
from .._input.time.sampling import Sampling
from .._linalg import EXACT_LOSS, Array, is_definite, row_gram
from .._model.batch import Batch
from .._model.control import of_the_whole, with_feedthrough, without_response
from .._model.modes import Modes, advance, reduced_modes
from .._model.scoring import misfit, predicted_states, scored_rows
from .._runtime import progress
from .contenders import pose_variant
from .decomposition import Decomposition
from .diagnosis.targets import warn_if_unconverged
from .fitting import Gammas, trace_path
from .rivals import choose_problem, with_delays
from .selection import best_row, complete
from .settings import Settings
from .solver.forced import best_feedthrough
from .solver.path import Path
from .solver.polish import polish
from .solver.problem import Problem

#: A loss within this factor of the best is as good.
_AS_GOOD = 1.02
#: With no smaller eigenvalue, the modes' Gram matrix costs about six digits at most.
_DISTINCT = 1e-6


@dataclass(frozen=True)
class HeldOut:
    """The test rows of a fold, and how they are predicted."""

    #: They have the rows before them in front, which are not `used` in the loss.
    rows: Compression
    used: Array
    n_delays: int
    horizon: int

    @classmethod
    def of(
        cls, whole: Compression, test: Array, n_delays: int, horizon: int
    ) -> "HeldOut":
        """Read the `test` rows of a record, and their history within each run."""
        firsts = test[np.diff(test, prepend=-2) > 1]
        reach = np.minimum(whole.sampling.positions(firsts), n_delays - 1 + horizon)
        taken = np.union1d(
            test, np.concatenate([*map(np.arange, firsts - reach, firsts)])
        )
        rows = whole.take(taken)
        used = scored_rows(rows.sampling, n_delays, horizon) & np.isin(taken, test)
        return cls(rows, used, n_delays, horizon)

    def loss(self, problem: Problem, groups: Array) -> float:
        """Return the loss of predicting the rows with these groups of modes."""
        objective = problem.objective
        modes = reduced_modes(objective.spectrum.take(groups), self.n_delays)
        if self.n_delays > 1 and len(groups):
            modes = modes.reading(self.n_delays, None)
        batch = Batch(self.rows.trajectory, self.rows.sampling, Labels())
        if (inputs := self.rows.inputs) is not None:
            z = polish(objective, np.isin(np.arange(len(objective.weights)), groups))
            gains = objective.take(groups).per_mode(z[:, groups])[1]
            fields = with_feedthrough(modes, best_feedthrough(objective, z))
            batch = without_response(batch, fields, gains, inputs, np.empty(0))
        states = None
        if self.n_delays == 1:
            states = _by_normal_equations(modes, batch.record.rows(), self.horizon)
        if states is None:
            states = predicted_states(modes, batch.record, batch.sampling, self.horizon)
        free = misfit(modes, batch.record, states, self.used)
        return of_the_whole(free, batch, modes, self.used).percentage


def _by_normal_equations(modes: Modes, rows: Array, horizon: int) -> Array | None:
    """Return `predicted_states` without an SVD, if the modes are far from parallel."""
    gram = row_gram(modes.basis)
    if not len(gram) or not is_definite(gram - _DISTINCT * np.eye(len(gram))):
        return None
    factor = linalg.cho_factor(gram, check_finite=False)
    states = linalg.cho_solve(factor, modes.basis @ rows.conj().T, check_finite=False)
    return np.roll(advance(modes, states.conj().T, horizon), horizon, axis=0)


def parts_of(
    splits: Iterable[tuple[Array, Array]],
    sampling: Sampling,
    n_delays: int,
) -> list[tuple[Array, Array]]:
    """Return the rows that each split trains and tests on, once they are checked."""
    parts = []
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
        longest = max(map(len, train.values()))
        if longest <= n_delays:
            raise ValueError(
                f"Split {number} of cv trains on {longest} sample(s), too few for "
                f"n_delays={n_delays}. Use fewer or shorter test sets, or more "
                "snapshots."
            )
        parts.append((np.concatenate(trained), np.concatenate([*test.values()])))
    if not parts:
        raise ValueError("cv gave no splits. Pass a splitter, or a list of splits.")
    return parts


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
