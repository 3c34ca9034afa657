"""The rows on which each fold of a cross-validation trains and is tested."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._dmd.compression import Compression
from .._input.blocks import BlockRecord
from .._input.labels import Labels
from .._input.record import Record
from .._input.sampling import Sampling
from .._linalg import Array
from .._model.batch import Batch
from .._model.control import of_the_whole, with_feedthrough, without_response
from .._model.modes import reduced_modes
from .._model.scoring import misfit, predicted_states, scored_rows
from .solver.forced import best_feedthrough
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

    def inputs(self, compression: Compression) -> Array | None:
        """Return the inputs at these rows, if there are any."""
        return None if compression.inputs is None else compression.inputs[self.rows]


@dataclass(frozen=True)
class HeldOut:
    """The test rows of a fold, and how they are predicted."""

    batch: Batch
    inputs: Array | None
    n_delays: int
    horizon: int

    @classmethod
    def of(
        cls, part: Part, compression: Compression, n_delays: int, horizon: int
    ) -> "HeldOut":
        """Read a part of a record."""
        batch = Batch(part.of(compression.trajectory), part.sampling, Labels())
        return cls(batch, part.inputs(compression), n_delays, horizon)

    def loss(self, problem: Problem, groups: Array) -> float:
        """Return the loss of predicting the rows with these groups of modes."""
        objective = problem.objective
        modes = reduced_modes(objective.spectrum.take(groups), self.n_delays)
        batch = self.batch
        if self.inputs is not None:
            z = polish(objective, np.isin(np.arange(len(objective.weights)), groups))
            gains = objective.take(groups).per_mode(z[:, groups])[1]
            fields = with_feedthrough(modes, best_feedthrough(objective, z))
            batch = without_response(batch, fields, gains, self.inputs, np.empty(0))
        used = scored_rows(batch.sampling, self.n_delays, self.horizon)
        states = predicted_states(modes, batch.record, batch.sampling, self.horizon)
        free = misfit(modes, batch.record, states, used)
        return of_the_whole(free, batch, modes, used).percentage


def parts_of(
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
