"""Where each run of a record ends in time, and whether later rows follow from there."""

from dataclasses import dataclass, replace

import numpy as np

from ..._linalg import Array
from ..._runtime import import_extra
from ..labels import Index, Labels
from .clock import Clock, clocks_of
from .indexes import result_index, split_levels
from .sampling import Sampling
from .stamps import read_clock
from .text import parsed

#: A clock keeps this many stamps, which show its place in a month and in a year.
_N_STAMPS = 24
#: An interval within this many steps of a whole number is that number.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Ending:
    """The last row of each run."""

    labels: Labels
    #: Its position on the run's clock.
    rows: Array
    #: Its time on the scale of the user's `times`, if those were given.
    times: Array | None

    @classmethod
    def of(cls, labels: Labels, sampling: Sampling, dt: float) -> "Ending":
        """Return the ending of a record."""
        times = None
        if sampling.origins is not None:
            steps = sampling.lengths - 1
            if sampling.uneven is not None:
                steps = sampling.uneven[sampling.lasts]
            times = sampling.origins + dt * steps
        return cls(labels, sampling.lengths - 1, times)

    def index_ahead(self, n_steps: int, dt: float) -> Index | None:
        """Return the index of so many rows after each run, if the labels have one."""
        ahead = np.arange(1, n_steps + 1)
        if self.times is None:
            return result_index(
                self.labels, list(self.rows[:, None] + ahead), stamped=True
            )
        times = self.times[:, None] + dt * ahead
        return result_index(self.labels, list(times), stamped=False)


def follow(
    ending: Ending, labels: Labels, sampling: Sampling, dt: float
) -> tuple[Array, Ending]:
    """Append rows to the last run. Return the steps before each, and the new ending."""
    _check_run(ending.labels, labels, sampling)
    steps = sampling.steps()
    intervals = np.ones(len(steps))
    intervals[1:] = steps[1:] - steps[:-1]
    if sampling.origins is not None:
        intervals[0] = _interval_until(ending, float(sampling.origins[0]), dt)
    elif ending.times is None and _share_a_clock(ending.labels, labels):
        return _by_stamps(ending, clocks_of(labels)[0], intervals)
    intervals = _whole(intervals)
    rows = ending.rows.copy()
    rows[-1] += round(intervals.sum())
    times = ending.times
    if times is not None:
        last = times[-1] + dt if sampling.origins is None else sampling.origins[0]
        times = np.append(times[:-1], last + dt * steps[-1])
    return intervals, Ending(ending.labels, rows, times)


def _check_run(known: Labels, labels: Labels, sampling: Sampling) -> None:
    names = [one["run_names"][1][-1] for one in (known, labels) if "run_names" in one]
    if len(sampling.spans) > 1 or names[1:] not in ([], names[:1]):
        raise ValueError(
            "update continues the last run, but X holds rows of another. To forecast "
            "from other runs, pass them as forecast(n_steps, X)."
        )


def _interval_until(ending: Ending, time: float, dt: float) -> float:
    if ending.times is None:
        raise ValueError(
            "The model was fitted without times, so it cannot place these. Leave them "
            "out and pass a row of NaN for each step that was lost, or fit with times."
        )
    if time <= ending.times[-1]:
        raise _not_following(f"{time:.12g}", f"{ending.times[-1]:.12g}")
    return (time - ending.times[-1]) / dt


def _share_a_clock(known: Labels, labels: Labels) -> bool:
    """Tell whether both have stamps of one kind. Refuse times of different kinds."""
    if "times" not in known or "times" not in labels:
        return False
    old = clocks_of(known)[-1]
    new = clocks_of(labels)[0]
    if old.kind == new.kind and (old.tz is None) == (new.tz is None):
        return old.rule is not None
    if old.is_timed and new.is_timed:
        raise ValueError(
            f"The index of X holds {new.description}, but the rows seen so far had "
            f"{old.description}. Convert it, or pass bare values to go by position."
        )
    return False


def _by_stamps(ending: Ending, new: Clock, intervals: Array) -> tuple[Array, Ending]:
    """Place new rows by their stamps, on the clock of the last run."""
    clocks = clocks_of(ending.labels)
    old = clocks[-1]
    last = int(ending.rows[-1])
    known = replace(old, dtype=None).stamps(
        np.arange(max(last - _N_STAMPS, 0), last + 1)
    )
    stamps = replace(new, tz=old.tz, dtype=None).stamps(np.arange(len(intervals)))
    # A frame that was made without an index counts from 0, whatever came before.
    restarts = not old.is_timed and stamps[0] == 0
    if not restarts and stamps[0] <= known[-1]:
        raise _not_following(stamps[0], known[-1])
    joined = stamps if restarts else known.append(stamps)
    clock, steps = read_clock(joined.rename(old.name), old, is_time=old.is_time)
    if steps is not None:
        intervals = _whole(np.diff(steps)[-len(intervals) :])
    clocks[-1] = replace(old, values=clock.values[-_N_STAMPS:])
    labels = ending.labels.copy()
    if "run_times" in labels:
        labels["run_times"] = [one.to_stored() for one in clocks]
    else:
        labels["times"] = clocks[-1].to_stored()
    rows = np.append(ending.rows[:-1], len(clocks[-1].values) - 1)
    return intervals, Ending(labels, rows, None)


def _whole(intervals: Array) -> Array:
    nearest = np.maximum(np.rint(intervals), 1)
    return np.where(np.abs(intervals - nearest) < _ROUNDING, nearest, intervals)


def _not_following(first: object, last: object) -> ValueError:
    return ValueError(
        f"update takes rows that follow the last one seen, which was at {last}, but X "
        f"starts at {first}. Drop the rows that were seen already. To forecast from "
        "another stretch, pass it as forecast(n_steps, X)."
    )


def joined_index(
    labels: Labels, sampling: Sampling, new: Index | None, n_rows: int
) -> Index | None:
    """Return the index of a record, and of `n_rows` more that have the `new` one."""
    known = result_index(labels, list(map(np.arange, sampling.lengths)), stamped=True)
    if known is None:
        return None
    old = clocks_of(labels)[-1]
    pd = import_extra("pandas", "pandas")
    # What was made without an index counts from 0, whatever came before.
    restarts = (
        isinstance(new, pd.RangeIndex) and not new.start and old.kind == "numbers"
    )
    if new is not None and new.nlevels == known.nlevels and not restarts:
        levels = split_levels(new)
        times = parsed(levels.times, labels.get("date_order"))[0]
        clock = read_clock(times[:1], is_time=old.is_time)[0]
        if (clock.kind, clock.tz is None) == (old.kind, old.tz is None):
            times = times if old.tz is None else times.tz_convert(old.tz)
            if levels.runs is not None:
                parts = [new.get_level_values(place) for place in range(new.nlevels)]
                parts[levels.time_level] = times
                return known.append(pd.MultiIndex.from_arrays(parts)).set_names(
                    known.names
                )
            first = clock.stamps(np.zeros(1, int))[0]
            if old.kind != "labels" and first <= known[-1]:
                raise ValueError(
                    f"The rows seen so far end at {known[-1]}, but X starts at "
                    f"{first}. Drop those that were seen, or start anew with a clone."
                )
            return known.append(times).set_names(known.names)
    if "run_names" in labels or (old.is_timed and not restarts):
        raise ValueError(
            f"The rows seen so far have an index of {old.description}, but X does not. "
            "Give every chunk the same kind of index."
        )
    return pd.RangeIndex(len(known) + n_rows, name=known.name)
