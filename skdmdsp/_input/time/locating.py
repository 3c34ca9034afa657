"""Find where stamps that the user asks for lie on the clock of a record."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime import import_extra, is_instance
from ..labels import Index, Labels
from .clock import Clock, clocks_of
from .indexes import split_levels
from .sampling import Sampling
from .stamps import plain_stamps
from .text import parsed


def locate(
    t: Any, labels: Labels, sampling: Sampling
) -> tuple[list[Array], list[Index]] | None:
    """Return each run's steps at some stamps, and the stamps; None for bare numbers."""
    clocks = clocks_of(labels)
    if not clocks or not _are_stamps(t, clocks[0], sampling):
        return None
    pd = import_extra("pandas", "pandas")
    if is_instance(t, "xarray", "DataArray"):
        t = t.to_index() if t.ndim else t.values[()]
    index = t if isinstance(t, pd.Index) else pd.Index(t if np.ndim(t) else [t])
    levels = split_levels(index)
    stamps = _of_the_kind(levels.times, clocks[0], labels.get("date_order"))
    parts = [stamps] * len(clocks)
    if levels.runs is None and len(clocks) > 1 and len(stamps) == sampling.n_samples:
        own = [stamps[span] for span in sampling.spans]
        if all(
            part.equals(replace(clock, dtype=None).stamps(np.arange(len(part))))
            for part, clock in zip(own, clocks, strict=True)
        ):
            parts = own  # It is the whole index of a fit whose runs were given apart.
    elif levels.runs is not None:
        parts = [stamps[rows] for rows in _rows_by_run(levels.runs, labels)]
    steps = [
        _steps_at(part, clock, sampling.steps(span)) if len(part) else np.empty(0)
        for part, clock, span in zip(parts, clocks, sampling.spans, strict=True)
    ]
    return steps, parts


def _are_stamps(t: Any, clock: Clock, sampling: Sampling) -> bool:
    """Tell whether `t` is on the record's own axis, and not a time in units of dt."""
    if np.asarray(t).dtype.kind in "mMOU":
        return True
    if clock.kind != "numbers":
        return False
    if not is_instance(t, "pandas", "Index"):
        is_coordinate = is_instance(t, "xarray", "DataArray") and t.name is not None
        return is_coordinate and t.name == clock.name
    if isinstance(t, import_extra("pandas", "pandas").RangeIndex):
        return True
    if (
        sampling.origins is not None
    ):  # An index may then hold the times that were given.
        return clock.is_timed and t.name == clock.name
    # Positions are no axis of time, but can name rows.
    are_positions = clock.values.dtype.kind in "iu" and not clock.is_timed
    return not are_positions or (t.dtype.kind in "iu" and t.name == clock.name)


def _rows_by_run(runs: Index, labels: Labels) -> list[Array]:
    names = labels.get("run_names", (None, []))[1]
    pd = import_extra("pandas", "pandas")
    places = pd.Index(names, tupleize_cols=False).get_indexer(runs.to_flat_index())
    if places.min() < 0:
        raise ValueError(
            f"t names the run {runs[int(places.argmin())]!r}, but the fit had only "
            f"{names[:8]}. Pass the times alone, to get them in every run."
        )
    return [places == run for run in range(len(names))]


def _of_the_kind(index: Index, clock: Clock, order: str | None) -> Index:
    """Return stamps of the clock's own kind."""
    pd = import_extra("pandas", "pandas")
    if clock.kind == "labels":
        return index
    if clock.kind == "model dates":
        xr = import_extra("xarray", "xarray")
        calendar = clock.values[0].calendar
        dates = [
            xr.date_range(str(one), periods=1, calendar=calendar, use_cftime=True)[0]
            for one in index
        ]
        return xr.CFTimeIndex(dates, name=clock.name)
    index = plain_stamps(parsed(index, order)[0]).rename(clock.name)
    try:
        if clock.period:
            return pd.PeriodIndex(index, freq=clock.period)
        if clock.kind == "dates" and index.dtype.kind != "m":
            index = pd.DatetimeIndex(index)
            is_alike = (index.tz is None) == (clock.tz is None)
            return index if is_alike else index.tz_localize(clock.tz)
        if clock.kind == "durations":
            return pd.TimedeltaIndex(index)
        if index.dtype.kind not in "iuf":
            raise TypeError(f"it holds {index.dtype}")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"t must be a finite number or a 1-D array of them, or else "
            f"{clock.kind} like the index of the fit, but {error}."
        ) from error
    return index


def _steps_at(stamps: Index, clock: Clock, steps: Array) -> Array:
    """Return the steps at some stamps, given the `steps` of the clock's own."""
    clock = replace(clock, dtype=None)
    rows = np.arange(len(steps))
    own = clock.stamps(rows)
    if stamps.equals(own):
        return steps
    if stamps.nlevels == 1 and stamps.hasnans:
        raise ValueError("t must be finite, but a stamp of it is missing.")
    if clock.rule is None or not own.is_monotonic_increasing:
        places = own.to_flat_index().get_indexer_for(stamps.to_flat_index())
        if len(places) != len(stamps) or places.min() < 0:
            raise ValueError(
                "The index of the fit holds labels, and no times, so t must name one "
                "row with each. Or pass bare numbers, in the units of dt."
            )
        return steps[places]
    first, last = clock.stamps(np.array([0, max(len(steps) - 1, 1)]))

    def elapsed(index: Index) -> Array:
        """Count mean steps since the first stamp."""
        if clock.period:
            shares = (index.asi8 - first.ordinal) / (last.ordinal - first.ordinal)
        else:
            values = np.asarray(index) if clock.kind == "model dates" else index
            shares = np.asarray((values - first) / (last - first), float)
        return shares * (steps[-1] or 1)

    wanted = elapsed(stamps)
    before = -_counts(-wanted.min(), clock)[::-1]
    after = _counts(wanted.max() - steps[-1], clock)
    known = elapsed(clock.stamps(np.r_[before, rows, rows[-1] + after]))
    return np.interp(wanted, known, np.r_[before, steps, steps[-1] + after])


def _counts(n_steps: float, clock: Clock) -> Array:
    """Return the steps whose stamps span at least so many mean steps."""
    if n_steps <= 0:
        return np.empty(0, int)
    # Calendar steps are unequal, so twice as many as usual are sure to be enough.
    most = int(2 * n_steps) + 2
    return np.array([most]) if clock.rule == "fixed" else np.arange(1, most + 1)
