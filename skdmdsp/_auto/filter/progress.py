"""Carry the filter on past its training record, one row at a time.

All that is kept has a fixed size. A batch is taken row by row too, so the result does
not depend on how the rows are split into calls.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._input.storage.gaps import Observed
from ..._input.storage.kernels import as_rows
from ..._linalg import TINY, Array
from ..._model.batch import Following
from ..._model.modes import Modes
from .forecaster import Forecaster
from .gate import N_RECENT, Gate, Gated, Watch
from .kalman import Filtered, filter_row
from .learnt import End, Filter, remainder
from .state_space import Gaussian


@dataclass(frozen=True)
class Progress:
    """What the filter and its gate know after the latest rows."""

    #: The last state, and as many innovations as their autoregression has lags.
    run: Filtered
    watch: Watch
    #: The last rows that passed the gate.
    recent: Gated
    #: What lies outside the basis at the last row, if that has any memory.
    remainder: Array | None = None


def progress_at(end: End, forecaster: Forecaster, fields: Modes) -> Progress:
    """Return the progress at the end of a training run, whose filter had settled."""
    innovations = end.origin.histories[0]
    variances = forecaster.filter_covariances(end.covariance, n_steps=1)[0].diagonal()
    run = Filtered(
        states=end.origin.states,
        predicted=end.origin.states,
        innovations=innovations,
        variances=np.tile(np.maximum(variances.real, TINY), (len(innovations), 1)),
        seen=np.ones(innovations.shape),
        covariance=end.covariance,
        gain=end.origin.gain,
    )
    no_rows = np.empty((0, fields.missing.size))
    watch = Watch.fresh(fields.missing.size, fields.basis.dtype)
    return Progress(run, watch, Gated(no_rows, no_rows, no_rows, no_rows))


def advanced(
    progress: Progress, learnt: Filter, gate: Gate, following: Following
) -> Progress:
    """Return the progress after these rows."""
    space = learnt.forecaster.space
    n_lags = len(learnt.forecaster.lags)
    fields = gate.fields
    present = ~fields.missing.ravel()
    weights = np.ones(fields.missing.shape) * (
        1 if fields.scales is None else fields.scales
    )
    weights = weights.ravel()
    directions = space.whitener @ as_rows(fields.basis) * weights
    run = progress.run
    recent = progress.recent
    watch = progress.watch.copy()
    shift = space.padded(following.shift / space.scale)
    for row, interval in zip(
        following.values[:, None], following.intervals.tolist(), strict=True
    ):
        predicted = space.predicted(Gaussian(run.states[0], run.covariance), interval)
        predicted = predicted._replace(mean=predicted.mean + shift)
        shift = 0 * shift
        if learnt.gated:
            gated = gate.admit_row(row, predicted, watch)
            recent = Gated.joined([recent, gated], slice(-N_RECENT, None))
            row = gated.values
        observed = _observed(row * weights, directions, present)
        run = _after(run, filter_row(space, observed, predicted), interval, n_lags)
    outside = None
    if learnt.remainder_correlation:
        snapshot = row.reshape(1, *fields.missing.shape)
        outside = remainder(fields, space.whitener, snapshot, observed)
    return Progress(run, watch, recent, outside)


def _observed(row: Array, directions: Array, present: Array) -> Observed:
    """Project what there is of one row on orthonormal directions."""
    seen = ~np.isnan(row)
    projections = np.where(seen, row, 0) @ directions.conj().T
    if seen[0, present].all():
        return Observed(projections, np.ones(1, bool))
    overlaps = (directions * seen) @ directions.conj().T
    return Observed(projections, np.zeros(1, bool), overlaps[None])


def _after(past: Filtered, row: Filtered, interval: float, n_lags: int) -> Filtered:
    """Put the last innovations in front of a row's. Skipped rows count as unseen."""
    if not n_lags:
        return row
    n_skipped = min(max(round(interval) - 1, 0), n_lags)
    unseen = np.zeros((n_skipped, row.seen.shape[1]))
    innovations = np.concatenate([past.innovations, unseen, row.innovations])
    variances = np.concatenate([past.variances, unseen + row.variances, row.variances])
    seen = np.concatenate([past.seen, unseen, row.seen])
    return replace(
        row,
        innovations=innovations[-n_lags:],
        variances=variances[-n_lags:],
        seen=seen[-n_lags:],
    )
