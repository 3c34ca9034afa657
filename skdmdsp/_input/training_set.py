"""Read all that `fit` is given: snapshots, times, weights and inputs."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._linalg import Array
from .containers import unwrap
from .inputs import read_inputs, warn_of_idle_inputs
from .labels import Labels
from .record import Record, Snapshots
from .sampling import Sampling
from .timeline import read_sampling
from .validation import as_record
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
    dt: float | str,
    verbose: bool,
    times: ArrayLike | None = None,
    uneven: bool = False,
) -> TrainingSet:
    """Check the arguments of `fit` against each other.

    The snapshots are read only for balanced weights. Unless the steps may be `uneven`,
    that is warned of.
    """
    given = unwrap(X)
    record = as_record(given, verbose=verbose)
    scales = read_weights(feature_weight, given.labels, record)
    labels, sampling, step = read_sampling(given, runs, times, dt=dt, uneven=uneven)
    known = None
    if inputs is not None:
        require_even_steps(sampling)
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


def require_even_steps(sampling: Sampling) -> None:
    """Refuse inputs at uneven times, between which they are not known."""
    if sampling.uneven is not None:
        raise ValueError(
            "inputs cannot be combined with uneven times, or steps other than dt. Put "
            "both on an even grid of step dt, with NaN in X where it has no row."
        )
