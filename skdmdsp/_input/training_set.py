"""Read all that `fit` is given: snapshots, times, weights and inputs."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._linalg import Array
from .containers import unwrap_record
from .containers.adapter import as_record
from .inputs import read_inputs, warn_of_idle_inputs
from .labels import Labels, column_order
from .storage.record import Record, Snapshots
from .time.sampling import Sampling
from .time.timeline import read_sampling
from .weights import read_weights


@dataclass(frozen=True)
class TrainingSet:
    """The checked arguments of `fit`."""

    #: The snapshots, under the feature weights.
    record: Record
    #: The roots of the weights, in a shape that broadcasts to one snapshot.
    scales: Array | None
    labels: Labels
    #: See `Unwrapped`.
    frame: Any
    sampling: Sampling
    dt: float
    #: Shape (n_samples, n_inputs), and the labels by which later inputs are matched.
    inputs: Array | None
    input_labels: Labels


def read_training_set(
    X: Snapshots,
    *,
    runs: ArrayLike | None,
    inputs: ArrayLike | None,
    feature_weight: ArrayLike | str | None,
    dt: float | str | None,
    time_dim: Hashable | None,
    verbose: bool,
    times: ArrayLike | None = None,
    uneven: bool = False,
) -> TrainingSet:
    """Check the arguments of `fit` against each other.

    The snapshots are read only for balanced weights. Unless the steps may be `uneven`,
    that is warned of.
    """
    given = unwrap_record(X, time_dim)
    record = as_record(given, verbose=verbose)
    scales = read_weights(feature_weight, given.labels, record)
    labels, sampling, step = read_sampling(given, runs, times, dt=dt, uneven=uneven)
    known = None
    if inputs is not None:
        require_even_steps(sampling.pieces)
        known = read_inputs(inputs, given.index, record.n_samples, record.dtype)
        warn_of_idle_inputs(known)
    return TrainingSet(
        record=record.with_scales(scales),
        scales=scales,
        labels=labels,
        frame=given.frame,
        sampling=sampling,
        dt=float(step),
        inputs=known.values if known else None,
        input_labels=known.labels if known else {},
    )


def read_delays(delays: Any, training: TrainingSet) -> Array | None:
    """Return the dead time of each input, or None if they are to be found."""
    if isinstance(delays, str) and delays == "auto":
        return None
    if hasattr(delays, "keys"):
        names = list(delays.keys())
        if "columns" not in training.input_labels and not hasattr(delays, "iloc"):
            raise ValueError(
                "input_delays has names, but inputs has none. Pass a list."
            )
        order = column_order(names, training.input_labels, "inputs, in input_delays")
        delays = [
            delays[names[at]] for at in (range(len(names)) if order is None else order)
        ]
    values = np.asarray(delays)
    n_inputs = 0 if training.inputs is None else training.inputs.shape[1]
    is_whole = values.dtype.kind in "iuf" and np.all(
        (values >= 0) & (values == np.floor(values))
    )
    if (
        not is_whole
        or values.shape not in ((), (n_inputs,))
        or (values.any() and not n_inputs)
    ):
        raise ValueError(
            "input_delays must be 'auto', or whole numbers of rows ≥ 0: one for all, "
            f"or one for each of the {n_inputs} input(s). Got {delays!r}."
        )
    if 2 * values.max(initial=0) > training.sampling.lengths.min():
        raise ValueError(
            f"input_delays={delays!r} is more than half of the "
            f"{training.sampling.lengths.min()} rows of a run. Count it in rows, and "
            "not in units of time, or use longer runs."
        )
    return np.broadcast_to(values, n_inputs).astype(int)


def require_even_steps(sampling: Sampling) -> None:
    """Refuse inputs at uneven times, between which they are not known."""
    if sampling.uneven is not None:
        raise ValueError(
            "inputs cannot be combined with uneven times, or steps other than dt. Put "
            "both on an even grid of step dt, with NaN in X where it has no row."
        )
