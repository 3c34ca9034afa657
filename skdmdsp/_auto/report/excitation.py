"""Warn of an experiment that cannot show the plant."""

import numpy as np

from ..._findings import warn
from ..._linalg import Array
from ..plant.experiment import Experiment
from ..plant.feedback import Loop

#: A controller has at most this many modes.
_CONTROLLER_ORDER = 3


def warn_of_poor_experiment(experiment: Experiment, loop: Loop, order: int) -> None:
    """Warn of inputs that are only feedback, or too simple for this order."""
    if loop.is_only_feedback and order <= _CONTROLLER_ORDER:
        warn(
            "only feedback",
            "The inputs follow from X alone, as if a controller made them and nothing "
            "else moved them. If so, the model is the inverse of that controller, and "
            "not the plant. Vary the set point, or add a test signal to the input.",
        )
        return
    if len(experiment.sampling.spans) > 1:
        return  # Each run may have its own frequencies.
    # Each line gives two numbers. One mode more than was found would have to show too.
    n_needed = 2 * (order + 1) + 1
    rank = max(_rank(column, 2 * n_needed) for column in experiment.inputs.T)
    if rank < n_needed:
        warn(
            "poor excitation",
            f"The inputs excite only {(rank + 1) // 2} frequency(ies), too few to tell "
            f"a plant of order {order} from others. The model holds at those "
            "frequencies alone. Use a richer input, such as a random binary signal or "
            "a chirp.",
        )


def _rank(
    series: Array,
    most: int,
    *,
    gap_ratio: float = 100.0,
    cutoff: float = 1e-3,
    steady_ratio: float = 4.0,
) -> int:
    """Count the exponentials of which a steady series is a sum, or else return `most`.

    Those span its copies at any lags. Wide lags keep a smooth noise from looking alike.

    Other Parameters
    ----------------
    gap_ratio
        Lines are told from the rest if their weakest direction has this many times its
        power.
    cutoff
        The rest must then have under this share of the strongest direction's power.
    steady_ratio
        An input is steady if the variances of its halves are within this factor.
    """
    first, second = (half.var() for half in np.array_split(series, 2))
    if not second / steady_ratio < first < second * steady_ratio:
        return most
    lags = np.unique(np.geomspace(1, len(series) / 3, 2 * most).astype(int))
    copies = np.lib.stride_tricks.sliding_window_view(series, lags[-1])[:, lags - 1]
    powers = np.linalg.svd(copies - copies.mean(axis=0), compute_uv=False) ** 2
    ends = (powers[:-1] > gap_ratio * powers[1:]) & (powers[1:] < cutoff * powers[0])
    return int(ends.argmax()) + 1 if ends[: len(lags) // 2].any() else most
