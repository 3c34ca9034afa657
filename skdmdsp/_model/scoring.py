"""Losses of a fitted model on any record, as finite percentages."""

from contextlib import suppress

import numpy as np

from .._input.containers import computed
from .._input.gaps import GappyRecord, Observed
from .._input.record import NonFiniteError, Record
from .._input.regression import Regressors
from .._input.sampling import Sampling
from .._linalg import Array
from .amplitudes import fit_amplitudes, free_response
from .modes import Modes, advance, coordinates, project

#: The loss of a model whose predictions overflow: it ranks last, and still averages.
WORST_LOSS = 1e12


def prediction_loss(
    modes: Modes, record: Record, sampling: Sampling, horizon: int
) -> float:
    """Return the %Π_loss of predictions `horizon` steps ahead.

    Rows without a full window of their own are not predicted from.
    """
    targets = predictable(sampling, modes.n_delays, horizon)
    (projections,) = computed(project(modes, record))
    ahead = advance(modes, coordinates(modes, projections, sampling), horizon)
    return loss_of(modes, record, np.roll(ahead, horizon, axis=0), targets)


def predictable(sampling: Sampling, n_delays: int, horizon: int) -> Array:
    """Mask the rows that have enough history in their run to be predicted."""
    history = n_delays - 1 + horizon
    if sampling.lengths.max() <= history:
        raise ValueError(
            f"Scoring {horizon} step(s) ahead with n_delays={n_delays} needs at "
            f"least {history + 1} snapshots in a row, but X has "
            f"{sampling.lengths.max()} sample(s). Use a longer test set."
        )
    return np.roll(sampling.followed(history), history)


def trajectory_loss(modes: Modes, record: Record, sampling: Sampling) -> float:
    """Return the paper's %Π_loss, with the amplitudes fitted to this record."""
    used = fitted_rows(sampling)
    (projections,) = computed(project(modes, record))
    observed = Observed(projections, np.ones(len(used), bool))
    span = modes.orthonormal[1]
    amplitudes = fit_amplitudes(modes.dynamics, span, observed, sampling, used)
    states = free_response(modes.dynamics, amplitudes, sampling)
    return loss_of(modes, record, states, used)


def fitted_rows(sampling: Sampling) -> Array:
    """Mask the rows of the paper's loss: all but the last of each run."""
    if sampling.lengths.max() < 2:
        raise ValueError("Scoring needs at least 2 snapshots, but X has 1 sample.")
    return sampling.followed()


def loss_of(
    modes: Modes, record: Record, states: Array | Regressors, used: Array
) -> float:
    """Return the %Π_loss of these coordinates over the `used` rows."""
    return percentage(*record.misfit(states, used, modes.basis, modes.missing))


def gappy_misfit(
    modes: Modes, record: Record, states: Array, used: Array
) -> tuple[float, float]:
    """Return `Record.misfit` of a record that may have gaps."""
    with suppress(NonFiniteError):
        return record.misfit(states, used, modes.basis, modes.missing)
    fields = computed(modes.basis, modes.missing)
    return GappyRecord.of(record).misfit(states, used, *fields)


def percentage(error: float, size: float) -> float:
    """Return 100 `error` / `size`, as a finite number."""
    if error == 0:
        return 0.0
    return 100 * (error / size) if error / WORST_LOSS < size / 100 else WORST_LOSS
