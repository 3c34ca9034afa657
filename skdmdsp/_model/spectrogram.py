"""The periodogram of each window of a record, at even or uneven times."""

import numpy as np

from .._input.storage.kernels import as_rows
from .._input.storage.record import Record, even_sample
from .._input.time.windows import Layout
from .._linalg import Array, energies

#: The spectrogram has this many frequencies.
_N_BINS = 400
#: At most this many evenly spaced features stand for a larger snapshot.
_MOST_FEATURES = 256


def spectrogram(record: Record, layout: Layout, top: float) -> tuple[Array, Array]:
    """Return frequencies up to `top`, and the power of each window there.

    If `top` is zero, they reach half the rate of the rows.
    """
    length = layout["length"]
    if record.n_samples < layout["starts"][-1] + length:
        raise ValueError(
            "X has fewer rows than the tracker saw. Pass the training data."
        )
    uneven = layout["uneven"]
    highest = 0.5 / layout["dt"] / (1 if uneven is None else np.median(np.diff(uneven)))
    top = min(top or highest, highest if uneven is None else np.inf)
    grid = np.linspace(-top * (record.dtype.kind == "c"), top, _N_BINS)
    some = even_sample(record.field_shape, _MOST_FEATURES)
    powers = []
    waves = None
    for start in layout["starts"]:
        rows = slice(start, start + length)
        if waves is None or uneven is not None:
            steps = (
                np.arange(length) if uneven is None else uneven[rows] - uneven[start]
            )
            taper = np.sin(np.pi * steps / steps[-1]) ** 2
            waves = taper * np.exp(-2j * np.pi * np.outer(grid, steps * layout["dt"]))
        values = np.ma.masked_invalid(as_rows(record.values((rows, *some))))
        powers.append(energies(waves @ (values - values.mean(axis=0)).filled(0)))
    return grid, np.array(powers)
