"""Read all that `fit` is given: snapshots, times, weights and inputs."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._linalg import Array
from .inputs import Names, check_times, read_inputs, warn_of_idle_inputs
from .labels import Labels
from .record import Record, Snapshots
from .sampling import Sampling, read_sampling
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
    sampling: Sampling
    #: Shape (n_samples, n_inputs), and the name of each input if they have names.
    inputs: Array | None
    input_names: Names


def read_training_set(
    X: Snapshots,
    *,
    runs: ArrayLike | None,
    inputs: ArrayLike | None,
    feature_weight: ArrayLike | str | None,
    verbose: bool,
    times: ArrayLike | None = None,
    dt: float | None = None,
) -> TrainingSet:
    """Check the arguments of `fit` against each other.

    The snapshots are read only for balanced weights. Only if `dt` is given may the
    steps be uneven; otherwise that is warned of.
    """
    record = as_record(X, verbose=verbose)
    scales = read_weights(feature_weight, X, record)
    labels, sampling = read_sampling(X, record.n_samples, runs, times, dt=dt)
    values = names = None
    if inputs is not None:
        require_even_steps(sampling)
        check_times(inputs, X)
        values, names = read_inputs(inputs, record.n_samples, record.dtype)
        warn_of_idle_inputs(values, names)
    record = record.with_scales(scales)
    return TrainingSet(record, scales, labels, sampling, values, names)


def require_even_steps(sampling: Sampling) -> None:
    """Refuse inputs at uneven times, between which they are not known."""
    if sampling.uneven is not None:
        raise ValueError(
            "inputs cannot be combined with uneven times, or steps other than dt. Put "
            "both on an even grid of step dt, with NaN in X where it has no row."
        )
