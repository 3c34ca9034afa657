"""Tap tests, whose record may go on for long after all has rung down.

Those rows say nothing of the plant. They would only cost time, and make the noise look
smaller than it is where the plant moves.
"""

import numpy as np

from ..._linalg import Array, norm
from .experiment import Experiment

#: A transient is over once it has spent this share of its energy.
_SPENT = 0.999
#: A plant's rest is its own error if the rows after a tap hold under this share of it.
_ERROR = 0.1


def excited_rows(
    experiment: Experiment, *, margin: int = 3, fewest_rows: int = 2048
) -> Array:
    """Mask the rows of each run until a tap has rung down, or else all of them.

    Other Parameters
    ----------------
    margin
        The rows are kept for this many times as long, so that weak and slow modes show
        too.
    fewest_rows
        So few rows of a run are kept in any case.
    """
    sampling = experiment.sampling
    kept = np.ones(sampling.n_samples, bool)
    for span in sampling.spans:
        if span.stop - span.start < 2 * fewest_rows:
            continue
        inputs = experiment.inputs[span]
        signals = [experiment.outputs[span], *inputs.T[:, :, None]]
        n_rows = max(fewest_rows, margin * max(map(_length_of_transient, signals)))
        # After a step, it is the last rows that tell the gain.
        returns = np.abs(inputs[-1] - inputs[0]) <= np.ptp(inputs.real, axis=0) / 10
        if returns.all() and 2 * n_rows <= len(inputs):
            kept[span][n_rows:] = False
    return kept


def fades_with_the_tap(rest: Array, experiment: Experiment) -> bool:
    """Tell whether what a plant leaves of the outputs is the error of its response."""
    after = ~excited_rows(experiment)
    if not after.any():
        return False
    varying = np.nan_to_num(rest - np.nanmean(rest[after], axis=0))
    return norm(varying[after]) ** 2 < _ERROR * norm(varying) ** 2


def _length_of_transient(rows: Array) -> int:
    """Count the rows until their power is that of the last half, if it starts above."""
    last_half = slice(len(rows) // 2, None)
    power = (np.abs(rows - rows[last_half].mean(axis=0)) ** 2).sum(axis=1)
    excess = np.cumsum(power - power[last_half].mean())
    if excess[-1] < power.sum() / 2:
        return len(rows)
    return int(np.argmax(excess >= _SPENT * excess[-1]))
