"""Balance the variables of a Dataset, where the units of one would drown another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._findings import note
from .._input.labels import variable_spans
from .._input.training_set import TrainingSet
from .._input.variances import moments_of
from .._input.weights import read_weights
from .._linalg import norm

#: A variable is judged by this many of its first rows.
_N_ROWS = 64
#: Of each row, this many cells in the middle are read.
_N_CELLS = 512
#: It is drowned if another varies this many times as much.
_DROWNED = 30.0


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
        moments = dict(zip(spans, map(moments_of, sample()), strict=True))
        sizes = {
            name: norm(norms) / np.sqrt(max(counts.sum(), 1))
            for name, (counts, _, norms) in moments.items()
        }
        largest = max(sizes, key=sizes.__getitem__)
        # A variable that is only the rounding of the largest must not be blown up.
        rounding = 100 * training.record.eps * sizes[largest]
        drowned = [
            name for name in sizes if rounding < sizes[name] < sizes[largest] / _DROWNED
        ]
        if not drowned:
            return training
        note(
            "balanced",
            f"In its own units, {largest!r} would drown {drowned}. So each variable is "
            f"weighted to vary as much as {largest!r}, whose units gamma and the "
            "amplitudes have. To fit the values as they are, pass feature_weight=1.",
        )
        scales = read_weights("balanced", training.labels, training.record)
        assert scales is not None
        scales = scales / scales[spans[largest].start]
        for name in sizes:
            if sizes[name] <= rounding:
                scales[spans[name]] = np.minimum(scales[spans[name]], 1.0)
        record = training.record.with_scales(scales)
        return replace(training, record=record, scales=scales)

    return balanced
