"""Balance the variables of a Dataset, where the units of one would drown another."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._findings import note
from .._input.labels import Labels, variable_spans
from .._input.storage.blocks import BlockRecord
from .._input.storage.kernels import moments_of
from .._input.training_set import TrainingSet
from .._input.weights import read_weights
from .._linalg import Array, norm
from .diagnosis.causes import gather, has_no_order

#: A variable is judged by this many of its first rows.
_N_ROWS = 64
#: Of each row, this many cells in the middle are read.
_N_CELLS = 512
#: It is drowned if another varies this many times as much.
_DROWNED = 10.0
#: Below this share of the largest variable's, its variation is rounding.
_PRECISION = 1e-13
#: So it is below this share of its own level, which would then drown all the others.
_LEAST_VARIATION = 1e-7


def balancer(training: TrainingSet) -> Callable[[], TrainingSet]:
    """Return a function that gives `training`, or a balanced copy if one is needed.

    It is best called after a pass over the record, which reads its sample on the way.
    """
    spans = variable_spans(training.labels)
    if len(spans) < 2 or training.scales is not None:
        return lambda: training
    firsts = [
        max((span.start + span.stop - _N_CELLS) // 2, span.start)
        for span in spans.values()
    ]
    keys: list[tuple[slice, ...]] = [
        (slice(0, _N_ROWS), slice(first, min(first + _N_CELLS, span.stop)))
        for first, span in zip(firsts, spans.values(), strict=True)
    ]
    sample = training.record.sample(keys)

    def balanced() -> TrainingSet:
        samples = dict(zip(spans, sample(), strict=True))
        sizes = {name: _variation(rows) for name, rows in samples.items()}
        largest = max(sizes, key=sizes.__getitem__)
        small = [name for name in sizes if _DROWNED * sizes[name] < sizes[largest]]
        drowned = [
            name
            for name in small
            if not _share_units(training.labels, name, largest)
            and _is_signal(samples[name], _PRECISION * sizes[largest])
        ]
        if not drowned:
            return training
        note(
            "balanced",
            f"In its own units, {largest!r} would drown {drowned}. So the variables "
            f"are weighted to vary as much as {largest!r}, whose units gamma and the "
            "amplitudes have. To fit the values as they are, pass feature_weight=1.",
        )
        scales = read_weights("balanced", training.labels, training.record)
        assert scales is not None
        scales = scales / scales[spans[largest].start]
        for name in set(small) - set(drowned):
            scales[spans[name]] = 1.0
        record = training.record.with_scales(scales)
        return replace(training, record=record, scales=scales)

    return balanced


def _variation(rows: Array) -> float:
    """Return the root mean square around each cell's mean in time."""
    counts, _, norms = moments_of(rows)
    return norm(norms) / np.sqrt(max(counts.sum(), 1))


def _share_units(labels: Labels, name: Any, other: Any) -> bool:
    """Tell whether two variables declare the same units, and so compare as they are."""
    one, two = (
        labels["variables"][key].get("attrs", {}).get("units") for key in (name, other)
    )
    return one is not None and one == two


def _is_signal(rows: Array, least: float) -> bool:
    """Tell whether a variable is more than rounding or noise, which must stay small."""
    rows = np.nan_to_num(rows)
    rounding = max(least, _LEAST_VARIATION * norm(rows) / np.sqrt(rows.size))
    return _variation(rows) > rounding and not has_no_order(
        gather(BlockRecord(rows), slice(0, len(rows)))
    )
