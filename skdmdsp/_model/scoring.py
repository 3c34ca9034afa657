"""Losses of a fitted model on any record.

Every loss compares some rows of a record with the snapshots that a model gives them:
`scored_rows` chooses the rows, a model gives their coordinates, and `misfit` compares.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._input.storage.gaps import GappyRecord
from .._input.storage.laziness import computed
from .._input.storage.record import BLOCK_SIZE, NonFiniteError, Record, row_spans
from .._input.storage.regression import Regressors
from .._input.time.sampling import Sampling
from .._linalg import Array, MaybeLazy, norm
from .modes import Modes, advance, coordinates, project

#: The loss of a model whose predictions overflow: it ranks last, and still averages.
WORST_LOSS = 1e12


class Misfit(NamedTuple):
    """The norm of what a model leaves of some rows, and the norm of those rows."""

    error: float
    size: float

    @property
    def percentage(self) -> float:
        """Return 100 `error` / `size`, as a finite number."""
        if self.error == 0:
            return 0.0
        if self.error / WORST_LOSS < self.size / 100:
            return 100 * (self.error / self.size)
        return WORST_LOSS


def scored_rows(sampling: Sampling, n_delays: int, horizon: int | None) -> Array:
    """Mask the rows that have enough history in their run to be predicted.

    That is `n_delays` rows, or half of a shorter run. Without a `horizon` they are
    those of the paper's loss: all but each run's last.
    """
    sampling = sampling.pieces
    longest = sampling.lengths.max()
    if horizon is None:
        if longest < 2:
            raise ValueError("Scoring needs at least 2 snapshots, but X has 1 sample.")
        return sampling.followed()
    if longest <= horizon:
        raise ValueError(
            f"Scoring {horizon} step(s) ahead needs at least {horizon + 1} snapshots "
            f"in a row, but X has {longest} sample(s). Use a longer test set."
        )
    history = min(n_delays - 1, (longest - horizon) // 2) + horizon
    return np.roll(sampling.followed(history), history)


def misfit(
    modes: Modes, record: Record, states: Array | Regressors, used: Array
) -> Misfit:
    """Compare the `used` rows with these coordinates, leaving out any gaps."""
    with suppress(NonFiniteError):
        return Misfit(*record.misfit(states, used, modes.basis, modes.missing))
    basis, missing = computed(modes.basis, modes.missing)
    return Misfit(*GappyRecord.of(record).misfit(states, used, basis, missing))


def variation(record: Record, used: Array, missing: MaybeLazy) -> float:
    """Return the weighted norm of the `used` rows around their mean in time."""
    norms = np.where(computed(missing)[0], 0.0, record.moments(used).norms)
    return require_variation(
        norm(norms * (1 if record.scales is None else record.scales))
    )


def require_variation(size: float) -> float:
    """Pass on the norm that a centred loss is relative to, unless it is zero."""
    if not size:
        raise ValueError(
            "The rows that are scored do not vary in time, so a centred loss is "
            "undefined. Score more rows, or use centered=False."
        )
    return size


def misfit_of_snapshots(
    record: Record, snapshots: Callable[[slice], Array], used: Array
) -> Misfit:
    """Compare the `used` rows with a model that makes its snapshots block by block."""
    scales = 1 if record.scales is None else record.scales
    first = int(used.argmax())
    norms = []
    for start, stop in row_spans(
        len(used) - first, BLOCK_SIZE // record.n_features + 1
    ):
        rows = slice(first + start, first + stop)
        model = snapshots(rows)[used[rows]]
        truth = np.where(np.isnan(model), np.nan, record.values((rows,))[used[rows]])
        norms.append([norm(np.nan_to_num(x * scales)) for x in (truth - model, truth)])
    return Misfit(*np.hypot.reduce(norms, axis=0))


def predicted_states(
    modes: Modes, record: Record, sampling: Sampling, horizon: int
) -> Array:
    """Return each row's coordinates, as predicted from `horizon` rows earlier."""
    (projections,) = computed(project(modes, record))
    ahead = advance(modes, coordinates(modes, projections, sampling), horizon)
    return np.roll(ahead, horizon, axis=0)
