"""The warning of a forecast that leaves the range of its record."""

import numpy as np

from ..._findings import warn
from ..._linalg import Array
from ..._model.batch import Batch
from ..._model.model import Model

#: A forecast runs away if it swings this many times as far as the record.
_RUNAWAY = 2.5
#: Below this loss in percent a model is exact, and its growth is believed.
_ROUGH = 1.0


def warn_of_runaway(model: Model, n_steps: int, batch: Batch | None) -> None:
    """Warn if a model that fits only roughly forecasts far more than it has seen."""
    if model.training_loss < _ROUGH or not len(model.modes.eigs):
        return
    if model.control is not None and np.abs(model.modes.eigs).max() <= 1:
        return  # Only larger inputs could make it swing further.
    with np.errstate(all="ignore"):
        steps = model.sampling.steps(model.sampling.spans[0])
        seen = model.trajectory(steps[np.linspace(0, len(steps) - 1, 256).astype(int)])
        future = model.continued(n_steps, batch)
        ratio = _swing(model, future, seen)
        # A model is seldom restarted far outside its record, so X is read only then.
        if batch is not None and not ratio <= _RUNAWAY:
            ratio = _swing(model, future, np.vstack([seen, model.transform(batch)]))
    if ratio > _RUNAWAY:
        warn(
            "runaway",
            f"The forecast runs away: it swings {ratio:.3g} times as far as "
            "the record. Modes that grow, or cancel each other at the start, are not "
            "established well enough. Forecast fewer steps, or use AutoSparseDMD.",
        )


def _swing(model: Model, future: Array, seen: Array) -> float:
    """Return how many times as far from the mean of `seen` the `future` goes."""
    ahead, past = (
        np.linalg.norm((rows - seen.mean(axis=0)) @ model.modes.factor, axis=1).max()
        for rows in (future, seen)
    )
    return float(ahead / past) if past > 0 else np.nan
