"""The warning of a variable whose units drown the others."""

from collections.abc import Callable

import numpy as np

from ..._findings import warn
from ..._input.labels import variable_spans
from ..._input.training_set import TrainingSet
from ..._input.variances import moments_of
from ..._linalg import norm

#: A variable is judged by this many of its first rows.
_N_ROWS = 64
#: Of each row, this many cells in the middle are read.
_N_CELLS = 512
#: It is drowned if another varies this many times as much.
_DROWNED = 30.0


def check_of_units(training: TrainingSet) -> Callable[[], None]:
    """Return the check of a Dataset, to be run once the record has been read."""
    spans = variable_spans(training.labels)
    if len(spans) < 2 or training.scales is not None:
        return lambda: None
    firsts = [
        max((span.start + span.stop - _N_CELLS) // 2, span.start)
        for span in spans.values()
    ]
    keys: list[tuple[slice, ...]] = [
        (slice(0, _N_ROWS), slice(first, min(first + _N_CELLS, span.stop)))
        for first, span in zip(firsts, spans.values(), strict=True)
    ]
    sample = training.record.sample(keys)

    def check() -> None:
        moments = dict(zip(spans, map(moments_of, sample()), strict=True))
        sizes = {
            name: norm(norms) / np.sqrt(max(counts.sum(), 1))
            for name, (counts, _, norms) in moments.items()
        }
        largest = max(sizes, key=sizes.__getitem__)
        drowned = [
            name for name in sizes if 0 < _DROWNED * sizes[name] < sizes[largest]
        ]
        if drowned:
            ratio = sizes[largest] / max(sizes[name] for name in drowned)
            warn(
                "units",
                f"In its own units, {largest!r} varies about {ratio:.2g} times as much "
                f"as {drowned}, so it alone chooses the modes and sets the loss. To "
                'let each variable count alike, pass feature_weight="balanced".',
            )

    return check
