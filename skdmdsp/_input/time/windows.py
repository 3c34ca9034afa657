"""Cut a record and its arguments into windows of rows, without reading it."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ..._linalg import Array
from ..containers import unwrap, unwrap_record, window_of
from ..containers.adapter import Unwrapped, as_record
from ..containers.arrays import refuse_device
from ..labels import Index, Labels, row_labels
from ..storage.record import Snapshots
from .calendars import usual_step
from .clock import clocks_of
from .indexes import check_rows, result_index, split_levels
from .rounding import JITTER
from .text import readings
from .timeline import read_sampling
from .uneven import even_but_for_gaps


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


class Part(NamedTuple):
    """What is fitted in one window."""

    X: Snapshots
    #: The stamps of its rows, which a transformer may drop from `X`, and no values.
    stamps: Unwrapped
    #: The keyword arguments of its fit.
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Windows:
    """The windows of a record."""

    rows: list[slice]
    #: The mean time of each, and the time from its first row to its last.
    centres: Array
    durations: Array
    #: For each, the first window of its run.
    firsts: Array
    parts: Iterator[Part]
    #: The time of one step in each.
    steps: Array
    n_features: int
    #: See `Unwrapped`.
    frame: Any
    layout: Layout


def read_windows(
    X: Snapshots,
    arguments: dict[str, Any],
    *,
    length: int,
    step: int,
    dt: float | str | None,
    time_dim: Hashable | None,
    uneven: bool,
    in_containers: bool,
) -> Windows:
    """Lay windows of so many rows through each run, `step` rows apart.

    The `arguments` have a row for each of `X`, and are cut alike. A window is too short
    to show the record's clock. So if its steps may be `uneven` it gets their `times`,
    and otherwise its usual step. A transformer needs its part of `X` `in_containers`.
    """
    given = unwrap_record(X, time_dim)
    refuse_device(given.data, "ModeTracker")
    record = as_record(given)
    times = arguments.get("times")
    labels, sampling, dt = read_sampling(
        given, arguments.get("runs"), times, dt=dt, uneven=True
    )
    if sampling.uneven is not None and not uneven:
        even_but_for_gaps(split_levels(given.index).times, sampling.uneven, sampling)
    if length > sampling.lengths.max():
        raise ValueError(
            f"window={length} is more than the {sampling.lengths.max()} consecutive "
            f"rows of X, which has {sampling.n_samples} sample(s). Count it in rows, "
            "and not in units of time."
        )
    given = _with_dates(given, labels)
    order: Labels = (
        Labels(date_order=labels["date_order"]) if "date_order" in labels else {}
    )
    others = {
        name: _beside(value, name, given)
        for name, value in arguments.items()
        if name not in ("times", "runs")
    }

    def part(rows: slice) -> Part:
        own = {name: window_of(*pair, rows) for name, pair in others.items()}
        if uneven and (times is not None or sampling.uneven is not None):
            own["times"] = dt * sampling.steps(rows)
        index = None if given.index is None else given.index[rows]
        stamps = Unwrapped(None, order, index, given.is_time)
        if in_containers:
            return Part(window_of(X, given, rows), stamps, own)
        return Part(
            Unwrapped(given.data[rows], given.labels, eps=given.eps), stamps, own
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
    return Windows(
        rows=rows,
        centres=centres,
        durations=np.array([np.ptp(sampling.steps(span)) for span in rows]) * dt,
        firsts=np.searchsorted(runs, runs),
        parts=map(part, rows),
        steps=np.array(
            [1.0 if uneven else _usual(sampling.steps(span)) for span in rows]
        )
        * dt,
        n_features=record.n_features,
        frame=given.frame,
        layout=Layout(
            starts=starts,
            length=length,
            positions=positions,
            uneven=sampling.uneven,
            dt=dt,
            labels=row_labels(labels) if times is None else {},
        ),
    )


def _usual(steps: Array) -> float:
    """Return the mean interval, but for those over gaps."""
    intervals = np.diff(steps)
    return float(
        intervals[np.abs(intervals / usual_step(intervals) - 1) <= JITTER].mean()
    )


def _with_dates(given: Unwrapped, labels: Labels) -> Unwrapped:
    """Put dates in the place of their text, which may be ambiguous in a window."""
    if "date_order" not in labels or given.index is None or given.index.nlevels > 1:
        return given
    return replace(given, index=readings(given.index)[labels["date_order"]])


def _beside(value: Any, name: str, X: Unwrapped) -> tuple[Any, Unwrapped]:
    """Return an argument and its parts, having checked that it has the rows of `X`."""
    given = unwrap(value)
    if given.data.shape[:1] != X.data.shape[:1]:
        raise ValueError(
            f"{name} must have a row for each of the {X.data.shape[0]} rows of X, but "
            f"its shape is {given.data.shape}."
        )
    check_rows(given.index, X.index, name, "X")
    return value, given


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
