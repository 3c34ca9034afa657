"""The rows on which each fold of a cross-validation trains and is tested."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._dmd.compression import Compression
from .._input.labels import Labels
from .._input.time.sampling import Sampling
from .._linalg import Array
from .._model.batch import Batch
from .._model.control import of_the_whole, with_feedthrough, without_response
from .._model.modes import reduced_modes
from .._model.scoring import misfit, predicted_states, scored_rows
from .solver.forced import best_feedthrough
from .solver.polish import polish
from .solver.problem import Problem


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
        states = predicted_states(modes, batch.record, batch.sampling, self.horizon)
        free = misfit(modes, batch.record, states, self.used)
        return of_the_whole(free, batch, modes, self.used).percentage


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
