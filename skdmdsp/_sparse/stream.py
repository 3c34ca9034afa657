"""The paper's method on a record that arrives in chunks, and is never held whole."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from .._dmd.incremental import IncrementalSVD, appended, kept_record
from .._dmd.reduction import reduce_compressed
from .._findings import Finding, collected_findings
from .._input.containers import Unwrapped, unwrap
from .._input.containers.adapter import as_record
from .._input.containers.arrays import refuse_trials
from .._input.containers.dimensions import as_snapshots
from .._input.labels import Labels
from .._input.storage.kernels import Moments, pooled
from .._input.storage.record import NonFiniteError, Record, Snapshots
from .._input.time.clock import clocks_of
from .._input.time.ending import joined_index
from .._input.time.sampling import Sampling
from .._input.time.timeline import read_sampling, step_of_axis
from .._input.training_set import TrainingSet
from .._input.weights import read_weights
from .._linalg import Array
from .decomposition import (
    Decomposition,
    check_refinement,
    decompose_reduction,
    with_usable_breaks,
)
from .diagnosis.readings import fill_value_check
from .settings import Settings
from .units import balancer

#: If `rank` is not a count, a stream keeps this many directions.
N_DIRECTIONS = 100
#: Beyond a `rank` it keeps half as many again, and at least this many.
_LEAST_MARGIN = 10


@dataclass(frozen=True)
class Stream:
    """What is known of the rows so far."""

    kept: IncrementalSVD
    #: Those of the first chunk's features, and of all rows.
    labels: Labels
    sampling: Sampling
    eps: float
    #: The roots of the weights under which the directions were last chosen.
    scales: Array | None
    #: Those of each feature, if the weights may be balanced.
    moments: Moments | None

    def can_be_fitted(self, settings: Settings) -> bool:
        """Tell whether some run has a step, and a row before the last is not zero."""
        is_long = self.sampling.pieces.lengths.max() > settings.least_delays
        return bool(is_long and (self.kept.left[:-1] * self.kept.values).any())


def read_chunk(X: Snapshots, first: Labels | None, settings: Settings) -> Unwrapped:
    """Take a chunk apart, with its features in the order of the `first` one's."""
    X = as_snapshots(X, settings.time_dim)
    if first is not None:
        return unwrap(X, first, "the first chunk")
    refuse_trials(X)
    # A few rows cannot tell that a variable never changes.
    return unwrap(X, Labels(time_dim=settings.time_dim, static=[]))


def with_chunk(
    stream: Stream | None, chunk: Unwrapped, settings: Settings
) -> tuple[Stream, list[Finding]]:
    """Return the stream with a further chunk, and what was chosen for its weights."""
    record = as_record(chunk)
    kept = IncrementalSVD.empty(record) if stream is None else stream.kept
    _check_kind(record, kept)
    rows = record.values((slice(0, record.n_samples),))
    eps = max(record.eps, stream.eps if stream else 0.0)
    whole = kept.beside(rows, eps)
    labels = chunk.labels if stream is None else stream.labels
    index = (
        chunk.index
        if stream is None
        else joined_index(labels, stream.sampling, chunk.index, record.n_samples)
    )
    is_time = chunk.is_time or any(clock.is_time for clock in clocks_of(labels))
    labels, sampling, _ = read_sampling(Unwrapped(whole.data, labels, index, is_time))
    weights = settings.feature_weight
    may_balance = isinstance(weights, str) or (
        weights is None and len(labels.get("variables", ())) > 1
    )
    if stream is not None and may_balance != (stream.moments is not None):
        raise _other_weights()
    if may_balance:
        own = record.moments(np.ones(len(rows), bool))
        whole.known_moments = (
            own
            if stream is None or stream.moments is None
            else pooled([stream.moments, own])
        )
    scales = read_weights(weights, labels, whole)
    if not (stream is None or may_balance or np.all(scales == stream.scales)):
        raise _other_weights()
    training = TrainingSet(whole, scales, labels, None, sampling, 1.0, None, {})
    with collected_findings() as notes:
        scales = scales if settings.is_the_paper else balancer(training)().scales
    try:
        kept = appended(kept, rows, scales, most=n_directions(settings))
    except NonFiniteError:
        record.check_finite()
        raise
    if np.isnan(kept.fields[0]).all():
        raise ValueError("Every feature of X is NaN at every time: nothing is left.")
    if record.n_samples > 2 and record.is_in_memory:
        fill_value_check(record)()
    return Stream(kept, labels, sampling, eps, scales, whole.known_moments), notes


def n_directions(settings: Settings) -> int:
    """Return the most directions that a stream keeps."""
    if not isinstance(settings.rank, Integral):
        return N_DIRECTIONS
    return int(settings.rank) + max(int(settings.rank) // 2, _LEAST_MARGIN)


def decompose_stream(
    stream: Stream, settings: Settings, notes: list[Finding]
) -> tuple[TrainingSet, Decomposition]:
    """Pose the problem of all rows so far, as `decompose_training_set` does."""
    record = kept_record(stream.kept, stream.eps, stream.scales)
    clock = next(iter(clocks_of(stream.labels)), None)
    dt = step_of_axis(clock) if isinstance(settings.dt, str) else float(settings.dt)
    training = TrainingSet(
        record, stream.scales, stream.labels, None, stream.sampling, dt, None, {}
    )
    training = with_usable_breaks(training, settings)
    check_refinement(settings, training.sampling, has_inputs=False)
    pieces = training.sampling.pieces
    compression = stream.kept.compression(stream.eps)
    compression = replace(compression, runs=None if pieces.starts is None else pieces)
    plain = reduce_compressed(compression, settings.rank, settings.least_delays)
    return decompose_reduction(training, plain, settings, notes)


def _other_weights() -> ValueError:
    return ValueError(
        "feature_weight has changed since the stream began, and what was cut off under "
        "the old weights is gone. Set it back, or start anew with a clone."
    )


def _check_kind(record: Record, kept: IncrementalSVD) -> None:
    if record.field_shape != kept.fields.shape[1:]:
        raise ValueError(
            f"X has snapshots of shape {record.field_shape}, but the stream began with "
            f"{kept.fields.shape[1:]}. For a single one, pass X[None]."
        )
    if not np.can_cast(record.dtype, kept.fields.dtype):
        raise ValueError(
            "X is complex, but the stream began with real rows. Pass X.real, or make "
            "the first chunk complex too."
        )
