"""Read which run each row belongs to and when it was taken, from all that says so."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._devices import to_host
from ..._linalg import Array
from ..._runtime import import_extra
from ..containers import Unwrapped, unwrap_argument
from ..containers.arrays import stripped
from ..labels import Index, Labels
from .calendars import usual_step
from .clock import Clock
from .indexes import Levels, check_rows, split_levels
from .rounding import mean_step, unrounded
from .sampling import Sampling
from .stamps import read_clock
from .text import parsed, refuse_swapped_days
from .uneven import even_but_for_gaps, warn_of_another_clock


def read_sampling(
    X: Unwrapped,
    runs: ArrayLike | None = None,
    times: ArrayLike | None = None,
    *,
    dt: float | str | None = 1.0,
    uneven: bool = False,
    fitted: Labels | None = None,
) -> tuple[Labels, Sampling, float]:
    """Return the labels of `X`, its sampling and its step `dt`, having checked all.

    Unless the steps may be `uneven`, that is warned of. They then count as even, but
    for gaps, at which the sampling has breaks. If `dt` is None, it is the usual step of
    the `times`, or else 1.
    """
    fitted = fitted or {}
    labels = X.labels.copy()
    levels = None if X.index is None else split_levels(X.index)
    sampling = _read_runs(runs, levels, X.data.shape[0], labels)
    steps = clock = breaks = None
    if levels is not None:
        stamps, order = parsed(levels.times, (labels | fitted).get("date_order"))
        if sampling.starts is None and not fitted and stamps.dtype.kind == "M":
            refuse_swapped_days(stamps)
        if order is not None:
            labels["date_order"] = order
        levels = replace(levels, times=stamps)
        clock, steps = _read_index(levels, sampling, labels, fitted, X.is_time)
        if steps is not None and not uneven:
            steps, breaks = even_but_for_gaps(levels.times, steps, sampling)
    origins = None
    if times is None:
        dt = step_of_axis(clock) if isinstance(dt, str) else dt or 1.0
    else:
        values = _read_times(times, X, sampling, labels, fitted)
        origins = values[sampling.edges[:-1]]
        since = values - np.repeat(origins, sampling.lengths)
        if dt is None and sampling.lengths.max() < 2:
            dt = 1.0
        if isinstance(dt, str | None):
            dt, steps = _in_own_steps(since, sampling)
        else:
            steps = since / dt
    if steps is not None and np.allclose(steps, sampling.steps(), 1e-13, 1e-9):
        steps = None
    return (
        labels,
        Sampling(sampling.n_samples, sampling.starts, steps, origins, breaks),
        float(dt),
    )


def _read_index(
    levels: Levels, sampling: Sampling, labels: Labels, fitted: Labels, is_time: bool
) -> tuple[Clock, Array | None]:
    """Note the clocks in the labels, and return the main one and the steps."""
    known = Clock.from_stored(fitted["times"]) if "times" in fitted else None
    main, clocks, steps = _read_clocks(levels.times, sampling, known, is_time)
    labels["times"] = main.to_stored()
    if sampling.starts is not None:
        labels["run_times"] = [clock.to_stored() for clock in clocks]
    if known is not None:
        warn_of_another_clock(main, known)
    if levels.dates is not None:
        steps = _read_clocks(levels.dates, sampling, None, is_time)[2]
    return main, steps


def _read_clocks(
    index: Index, sampling: Sampling, fitted: Clock | None, is_time: bool
) -> tuple[Clock, list[Clock], Array | None]:
    """Return the clock that sets the unit, that of each run, and the rows' steps."""
    spans = [s for s in sampling.spans if s.stop - s.start == sampling.lengths.max()]
    longest = spans[0]
    # Of the longest runs the finest sets the unit, so that their order does not.
    with suppress(OverflowError, TypeError, ValueError):
        longest = min(spans, key=lambda span: index[span.stop - 1] - index[span.start])
    main = read_clock(
        index if sampling.starts is None else index[longest], fitted, is_time=is_time
    )
    found = [
        main if span == longest else read_clock(index[span], main[0], is_time=is_time)
        for span in sampling.spans
    ]
    steps = None
    if any(part is not None for _, part in found):
        parts = zip(found, sampling.lengths, strict=True)
        steps = np.concatenate(
            [np.arange(n) if s is None else s for (_, s), n in parts]
        )
    return main[0], [clock for clock, _ in found], steps


def step_of_axis(clock: Clock | None) -> float:
    if clock is None or not (clock.kind == "numbers" and clock.is_timed and clock.rule):
        raise ValueError(
            "dt='auto' needs a numeric time axis, such as an index or a coordinate "
            "named 'time', and X has none. Give dt as a number: the length of one step "
            "in the unit that you want, such as 1/12 for months in years."
        )
    return float(clock.step)


def _in_own_steps(since: Array, sampling: Sampling) -> tuple[float, Array]:
    """Return the usual step of the user's times, and the times in such steps."""
    longest = since[sampling.spans[int(sampling.lengths.argmax())]]
    if len(longest) < 2:
        return step_of_axis(None), since
    dt = float(mean_step(longest, usual_step(np.diff(longest))))
    parts = [unrounded(since[span] / dt, since[span], dt) for span in sampling.spans]
    return dt, np.concatenate(parts)


def _read_runs(
    runs: Any, levels: Levels | None, n_samples: int, labels: Labels
) -> Sampling:
    """Return the runs that the argument or the index gives. Note the index's names."""
    starts = _starts(runs, n_samples)[1]
    if levels is None or levels.runs is None:
        if levels is not None and hasattr(runs, "iloc"):
            check_rows(runs.index, levels.times, "runs", "X")
        return Sampling(n_samples, starts)
    names, own = _starts(levels.runs.to_flat_index(), n_samples)
    if starts is not None and not np.array_equal(starts, np.asarray(own)):
        raise ValueError(
            "runs disagrees with the first level of the index of X, which also "
            "labels runs. Give only one of them."
        )
    several = levels.runs.nlevels > 1
    labels["run_names"] = (
        list(levels.runs.names) if several else levels.runs.name,
        names,
    )
    labels["time_level"] = levels.time_level
    return Sampling(n_samples, own)


def _starts(runs: Any, n_samples: int) -> tuple[list[Any], Array | None]:
    """Return the label and the first row of each run."""
    if runs is None:
        return [], None
    labels = np.asarray(to_host(runs))
    if labels.shape != (n_samples,):
        raise ValueError(
            f"runs must have one label for each of the {n_samples} rows of X, but its "
            f"shape is {labels.shape}. For runs of known lengths, pass "
            "numpy.repeat(range(n_runs), lengths)."
        )
    try:
        blank = np.flatnonzero(labels != labels)
    except TypeError:  # Nothing can be said of pandas.NA.
        blank = np.flatnonzero(import_extra("pandas", "pandas").isna(labels))
    if len(blank):
        raise ValueError(f"Row {blank[0]} has no run label. Give it one.")
    starts = np.r_[0, np.flatnonzero(labels[1:] != labels[:-1]) + 1, n_samples]
    first_rows: dict[Any, int] = {}
    for name, row in zip(labels[starts[:-1]].tolist(), starts.tolist(), strict=False):
        if first_rows.setdefault(name, row) != row:
            raise ValueError(
                f"The run label {name!r} returns at row {row}, after it began at row "
                f"{first_rows[name]} and ended. The rows of a run must be consecutive: "
                "sort by run and then time, or give the later stretch its own label. "
                "If the labels name sensors, make them columns with X.unstack()."
            )
    return list(labels[starts[:-1]]), starts


def _read_times(
    times: Any, X: Unwrapped, sampling: Sampling, labels: Labels, fitted: Labels
) -> Array:
    """Return the user's times in the unit of the fit. Note that unit in the labels."""
    dtype = np.asarray(stripped(times)[0]).dtype
    if dtype.kind not in "iuf":
        raise ValueError(
            f"times must be numbers, in the unit wanted for frequencies; got dtype "
            f"{dtype}. Make dates the index of X, or convert them, as in "
            "(dates - dates[0]) / numpy.timedelta64(1, 'D')."
        )
    if np.shape(times) != (sampling.n_samples,):
        raise ValueError(
            f"times must have one value for each of the {sampling.n_samples} rows of "
            f"X, but its shape is {np.shape(times)}."
        )
    like = Labels(unit=fitted["time_unit"]) if "time_unit" in fitted else None
    given = unwrap_argument(times, "times", like)
    check_rows(given.index, X.index, "times", "X")
    if "unit" in given.labels:
        labels["time_unit"] = given.labels["unit"]
    values = given.data
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise ValueError(
            f"times[{row}] is {values[row]}: drop that row, or give its time."
        )
    backward = (np.diff(values) <= 0) & sampling.followed()[:-1]
    if backward.any():
        row = int(backward.argmax()) + 1
        raise ValueError(
            f"times must be increasing, but row {row} ({values[row]:g}) is out of "
            f"order after row {row - 1} ({values[row - 1]:g}). Sort the rows by time "
            "and keep one for each, or label separate trials with runs."
        )
    return values
