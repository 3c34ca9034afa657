"""Pass a batch of any kind through the gate, if it is worth the reading."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._input.storage.gaps import GappyRecord
from ..._input.storage.kernels import as_rows
from ..._input.storage.record import BLOCK_SIZE, Record
from ..._linalg import Array
from ..._model.batch import Batch
from .gate import Gate, Gated
from .kalman import Filtered
from .watch import GATE

#: The gate holds a few copies of a batch, so it takes at most this many values.
_MOST_VALUES = 2**25


class Admitted(NamedTuple):
    """A batch as the filter may see it, and what the gate found beside."""

    batch: Batch
    #: See `Gated`. Each row has the shape of a snapshot.
    offsets: Array | None = None
    #: All that the gate saw of each run, if it was used.
    runs: list[Gated] | None = None


def is_worth_gating(record: Record, plain: list[Filtered]) -> bool:
    """Tell whether to compare every value of a record with its prediction.

    A large record would be read again for that, so its innovations must give cause.
    """
    n_values = record.n_samples * record.n_features
    if n_values <= BLOCK_SIZE and not record.lazy:
        return True
    return n_values <= _MOST_VALUES and any(
        np.any(np.abs(run.innovations) > GATE * np.sqrt(run.variances)) for run in plain
    )


def admit_batch(gate: Gate, batch: Batch, plain: list[Filtered]) -> Admitted:
    """Pass each run of a batch through the gate."""
    record = batch.record
    values = as_rows(record.values((slice(0, record.n_samples),)))
    values = values.astype(gate.fields.basis.dtype, copy=False)
    runs = [
        gate.admit(values[span], batch.sampling.steps(span), run)
        for span, run in zip(batch.sampling.spans, plain, strict=True)
    ]
    shape = (-1, *record.field_shape)
    admitted = np.vstack([run.values for run in runs])
    if np.array_equal(admitted, values, equal_nan=True):
        return Admitted(batch, runs=runs)
    mended = GappyRecord(admitted.reshape(shape), record.eps, scales=record.scales)
    offsets = np.vstack([run.offsets for run in runs]).reshape(shape)
    return Admitted(replace(batch, record=mended), offsets, runs)
