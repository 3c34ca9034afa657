"""Cut a record and its arguments into windows of rows, without reading it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..._linalg import Array
from ..containers import unwrap, window_of
from ..labels import Index, Labels
from ..storage.record import Snapshots
from .clock import clocks_of
from .indexes import result_index
from .timeline import read_sampling


class Layout(TypedDict):
    """Where the windows lie, in the plain values that a tracker stores."""

    #: The first row of each window, and the rows in one.
    starts: Array
    length: int
    #: For each run, the first row of each of its windows, counted within the run.
    positions: list[Array]
    #: Each row's time in steps of `dt`, if they are uneven.
    uneven: Array | None
    dt: float
    #: The labels of the rows, unless times were given.
    labels: Labels


@dataclass(frozen=True)
class Windows:
    """The windows of a record."""

    rows: list[slice]
    #: The mean time of each, and the time from its first row to its last.
    centres: Array
    durations: Array
    #: For each, the first window of its run.
    firsts: Array
    #: For each in turn, its part of `X` and the keyword arguments of its fit.
    parts: Iterator[tuple[Snapshots, dict[str, Any]]]
    n_features: int
    layout: Layout


def read_windows(
    X: Snapshots,
    times: ArrayLike | None,
    inputs: ArrayLike | None,
    length: int,
    step: int,
    dt: float | str,
    uneven: bool,
) -> Windows:
    """Lay windows of so many rows through each run, `step` rows apart."""
    given = unwrap(X)
    labels, sampling, dt = read_sampling(given, None, times, dt=dt, uneven=uneven)
    if length > sampling.lengths.max():
        raise ValueError(
            f"window={length} is more than the {sampling.lengths.max()} consecutive "
            "rows of X. Count it in rows, and not in units of time."
        )
    arguments = {"times": times, "inputs": inputs}
    others = {
        name: (one, unwrap(one)) for name, one in arguments.items() if one is not None
    }
    for name, (_, other) in others.items():
        if other.data.shape[:1] != (sampling.n_samples,):
            raise ValueError(
                f"{name} must have a row for each of the {sampling.n_samples} rows of "
                f"X, but its shape is {other.data.shape}."
            )
    positions = [np.arange(0, n_rows - length + 1, step) for n_rows in sampling.lengths]
    starts = np.concatenate(
        [edge + own for edge, own in zip(sampling.edges, positions, strict=False)]
    )
    rows = [slice(start, start + length) for start in starts.tolist()]
    runs = sampling.runs(starts)
    centres = np.array([sampling.steps(span).mean() for span in rows]) * dt
    if sampling.origins is not None:
        centres += sampling.origins[runs]
    of_rows: Any = {
        key: value
        for key, value in labels.items()
        if key in ("times", "run_times", "run_names", "time_level") and times is None
    }
    return Windows(
        rows=rows,
        centres=centres,
        durations=np.array([np.ptp(sampling.steps(span)) for span in rows]) * dt,
        firsts=np.searchsorted(runs, runs),
        parts=(
            (
                window_of(X, given, span),
                {name: window_of(*pair, span) for name, pair in others.items()},
            )
            for span in rows
        ),
        n_features=math.prod(given.data.shape[1:]),
        layout=Layout(
            starts=starts,
            length=length,
            positions=positions,
            uneven=sampling.uneven,
            dt=dt,
            labels=of_rows,
        ),
    )


def centre_stamps(layout: Layout) -> Index | None:
    """Return the record's own stamp at the middle of each window, if it has times."""
    labels = layout["labels"]
    clocks = clocks_of(labels)
    if not clocks or not (clocks[0].is_timed or "run_names" in labels):
        return None
    length = layout["length"]
    before, after = (
        result_index(labels, [own + middle for own in layout["positions"]], True)
        for middle in ((length - 1) // 2, length // 2)
    )
    assert before is not None
    # Periods and the labels of runs have nothing between two of them.
    with suppress(TypeError):
        return before + (after - before) / 2
    return before.to_flat_index()
