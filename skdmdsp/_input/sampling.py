"""Which run each row belongs to, and when it was taken."""

import itertools
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._findings import warn
from .._linalg import Array
from .._runtime import import_extra
from .clock import Clock, Index
from .labels import Labels, feature_labels, row_index
from .record import Snapshots
from .times import holds_dates, read_clock

#: An index of such levels is one calendar, and holds no runs.
_CALENDAR_FIELDS = {"year", "quarter", "month", "week", "date", "day", "hour", "minute"}


@dataclass(frozen=True)
class Sampling:
    """The rows of a record in time."""

    n_samples: int
    #: The first row of each run, and then `n_samples`; None if there are no runs.
    starts: Array | None = None
    #: Each row's time since its run began, in steps of dt; None if it is 0, 1, 2, ….
    uneven: Array | None = None
    #: Each run's first time, if the user gave times.
    origins: Array | None = None

    @cached_property
    def edges(self) -> Array:
        """Return `starts`, with all rows as one run if there are none."""
        return np.array([0, self.n_samples]) if self.starts is None else self.starts

    @property
    def lengths(self) -> Array:
        """Return the number of rows in each run."""
        return np.diff(self.edges)

    @property
    def lasts(self) -> Array:
        """Return the last row of each run."""
        return self.edges[1:] - 1

    @property
    def spans(self) -> list[slice]:
        """Return the rows of each run."""
        return [slice(*pair) for pair in itertools.pairwise(self.edges.tolist())]

    def runs(self, rows: Array) -> Array:
        """Return the run of each of these rows."""
        return np.searchsorted(self.edges, rows, side="right") - 1

    def positions(self, rows: Array) -> Array:
        """Count these rows from the start of their runs."""
        return rows - self.edges[self.runs(rows)]

    def steps(self, span: slice = slice(None)) -> Array:
        """Return the time of these rows since their runs began."""
        if self.uneven is not None:
            return self.uneven[span]
        return self.positions(np.arange(*span.indices(self.n_samples)))

    def intervals(self) -> Array:
        """Return the times between the rows that follow each other in a run."""
        return np.diff(self.steps())[self.followed()[:-1]]

    def run_means(self, columns: Array) -> Array:
        """Return the mean of these columns over each row's run."""
        sums = np.add.reduceat(columns, self.edges[:-1])
        return np.repeat(sums / self.lengths[:, None], self.lengths, axis=0)

    def last(self, n_rows: int) -> "Sampling":
        """Return the end of a single run that is longer; runs are kept whole."""
        if self.starts is not None or self.n_samples <= n_rows:
            return self
        if self.uneven is None:
            return Sampling(n_rows)
        return Sampling(n_rows, None, self.uneven[-n_rows:] - self.uneven[-n_rows])

    def followed(self, n_rows: int = 1) -> Array:
        """Mask the rows after which their run has that many more."""
        if self.starts is None:
            mask = np.zeros(self.n_samples, bool)
            mask[: max(self.n_samples - n_rows, 0)] = True
            return mask
        return np.arange(self.n_samples) + n_rows < np.repeat(
            self.edges[1:], self.lengths
        )


def read_sampling(
    X: Snapshots,
    n_samples: int,
    runs: ArrayLike | None = None,
    times: ArrayLike | None = None,
    *,
    dt: float | None = None,
    fitted: Labels | None = None,
) -> tuple[Labels, Sampling]:
    """Return the labels of `X` and its sampling, having checked both.

    Only if `dt` is given may the steps be uneven; otherwise that is warned of.
    """
    labels = feature_labels(X)
    index = row_index(X)
    level = _run_level(index, runs)
    if index is not None and level is not None:
        runs = level.to_flat_index()
        index = index.get_level_values(-1)
    names, starts = _read_runs(runs, n_samples)
    sampling = Sampling(n_samples, starts)
    steps = None
    if index is not None:
        known = (
            Clock.from_stored(fitted["times"]) if fitted and "times" in fitted else None
        )
        main, clocks, steps = _read_clocks(index, sampling, known, dt is not None)
        labels["times"] = main.to_stored()
        if starts is not None:
            labels["run_times"] = [clock.to_stored() for clock in clocks]
            _check_shared_step(index, sampling, quiet=dt is not None)
        if (dates := _calendar_dates(index)) is not None:
            steps = _read_clocks(dates, sampling, None, dt is not None)[2]
    if level is not None:
        labels["run_names"] = (
            list(level.names) if level.nlevels > 1 else level.name,
            names,
        )
    origins = None
    if times is not None:
        assert dt is not None
        values = _read_times(times, sampling)
        origins = values[sampling.edges[:-1]]
        steps = (values - np.repeat(origins, sampling.lengths)) / dt
    if steps is not None and np.allclose(steps, sampling.steps(), 1e-13, 1e-9):
        steps = None
    return labels, Sampling(n_samples, starts, steps, origins)


def _read_clocks(
    index: Index, sampling: Sampling, fitted: Clock | None, uneven: bool
) -> tuple[Clock, list[Clock], Array | None]:
    """Return the clock that sets the unit, that of each run, and the rows' steps."""
    spans = [s for s in sampling.spans if s.stop - s.start == sampling.lengths.max()]
    longest = spans[0]
    # Of the longest runs the finest sets the unit, so that their order does not.
    with suppress(TypeError):
        longest = min(spans, key=lambda span: index[span.stop - 1] - index[span.start])
    main = read_clock(
        index if sampling.starts is None else index[longest], fitted, uneven
    )
    found = [
        main if span == longest else read_clock(index[span], main[0], uneven)
        for span in sampling.spans
    ]
    steps = None
    if any(part is not None for _, part in found):
        parts = zip(found, sampling.lengths, strict=True)
        steps = np.concatenate(
            [np.arange(n) if s is None else s for (_, s), n in parts]
        )
    return main[0], [clock for clock, _ in found], steps


def _calendar_dates(index: Index) -> Index | None:
    """Return the dates that levels such as (year, month) spell, if they do."""
    names = [str(name).lower() for name in index.names]
    if index.nlevels < 2 or not set(names) <= _CALENDAR_FIELDS:
        return None
    pd = import_extra("pandas", "pandas")
    table = index.to_frame(index=False)
    table.columns = names
    with suppress(TypeError, ValueError):
        if "date" in table:
            days = pd.DatetimeIndex(table.pop("date"))
            parts = {"year": days.year, "month": days.month, "day": days.day}
            table = table.assign(**parts)
        if "quarter" in table:
            table["month"] = 3 * table.pop("quarter") - 2
        # Whatever else the levels count, such as the day of the year, is no date.
        dates = pd.DatetimeIndex(pd.to_datetime(table.assign(day=table.get("day", 1))))
        return dates if dates.is_monotonic_increasing and dates.is_unique else None
    return None


def _run_level(index: Index | None, runs: ArrayLike | None) -> Index | None:
    """Return all levels but the last of a (run, …, time) index."""
    if index is None or index.nlevels < 2:
        return None
    first = index.droplevel(-1)
    second = index.get_level_values(-1)
    if {str(name).lower() for name in index.names} <= _CALENDAR_FIELDS:
        return None
    if not (holds_dates(second) or second.dtype.kind in "iufm"):
        return None
    if runs is not None:
        given, own = (
            _read_runs(labels, len(index))[1]
            for labels in (runs, first.to_flat_index())
        )
        if not np.array_equal(given, own):  # type: ignore[arg-type]
            raise ValueError(
                "runs disagrees with the first level of the index of X, which also "
                "labels runs. Give only one of them."
            )
    return first


def _read_runs(runs: Any, n_samples: int) -> tuple[list[Any], Array | None]:
    """Return the label and the first row of each run."""
    if runs is None:
        return [], None
    labels = np.asarray(runs)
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
                "sort by run and then time, or give the later stretch its own label."
            )
    return list(labels[starts[:-1]]), starts


def _read_times(times: ArrayLike, sampling: Sampling) -> Array:
    values = np.asarray(times)
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"times must be numbers, in the unit wanted for frequencies; got dtype "
            f"{values.dtype}. Make dates the index of X, or convert them, as in "
            "(dates - dates[0]) / numpy.timedelta64(1, 'D')."
        )
    if values.shape != (sampling.n_samples,):
        raise ValueError(
            f"times must have one value for each of the {sampling.n_samples} rows of "
            f"X, but its shape is {values.shape}."
        )
    values = values.astype(float)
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


def _check_shared_step(index: Index, sampling: Sampling, quiet: bool) -> None:
    """Warn if runs on a plain clock differ in their step."""
    values = np.asarray(index)
    timed = values.dtype.kind in "mM" or str(index.name).lower() in ("time", "t")
    if quiet or not timed or values.dtype.kind not in "iufmM":
        return
    ends = sampling.lasts
    long = sampling.lengths > 1
    steps = (values[ends] - values[sampling.edges[:-1]])[long] / (
        sampling.lengths[long] - 1
    )
    if len(steps) and steps.max() > 1.25 * steps.min():
        warn(
            "uneven steps",
            f"The runs have uneven steps, from {steps.min()} to {steps.max()}, but DMD "
            "takes all as equal. Resample them, or use AutoSparseDMD.",
        )
