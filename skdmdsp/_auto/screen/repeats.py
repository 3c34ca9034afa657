"""Values that repeat exactly, which a measurement of something continuous never does.

Coarse, switching and resting signals repeat their values too. So each test asks whether
a value repeats far more than the others of its feature. A `series` is the values that
were seen of one feature, in their order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._linalg import TINY, Array

#: A feature with fewer distinct values than this is a switch, in which all repeat.
FEWEST_LEVELS = 8
#: A value far outside the others is a fill value if it occurs this many times.
_FEWEST_FILLS = 3
#: One among the others must occur this many times as often as its neighbours in size.
_CROWDED = 8
#: It must also be reached by this many times the usual step, unlike a detection limit.
_ABRUPT = 4
#: A sensor is stuck only if it has one value in at least this many rows.
_SHORTEST_STUCK = 6
#: Its other values must repeat so seldom that such a stretch has less than this chance.
#: It is so small because real signals are calm at some times, and then repeat more.
_CHANCE = 1e-24
#: A clipped signal rests at its largest value at least this many times.
_N_CLIPS = 3
#: It has at most this many clipped values for each other one, unlike a switch.
_MOST_CLIPPED = 1.0
#: It repeats less than this share of its other values.
_MOST_REPEATS = 0.2
#: Rounded values lie within this share of a step from the multiples of that step.
_ON_LATTICE = 0.05


@dataclass(frozen=True)
class Repeats:
    """The columns of a record. Quick tests of all spare most of the closer ones."""

    #: Shape (n_samples, n_columns), real, and NaN at gaps.
    columns: Array

    @cached_property
    def gaps(self) -> Array:
        """Return the distances between sorted values, with one row for each column."""
        ordered = np.array(self.columns.T, order="C")
        ordered.sort()
        return np.diff(ordered)

    @cached_property
    def counts(self) -> Array:
        """Count the values of each column that equal another one."""
        return np.count_nonzero(self.gaps == 0, axis=1)

    def faults(self, *, has_inputs: bool = False) -> dict[str, Array]:
        """Return the masks of the faulty values in all columns, by their kind."""
        if not self.counts.any():
            return {}
        fills, stuck, clipped = np.zeros((3, *self.columns.shape), bool)
        for column in self._may_have_fills():
            rows = np.flatnonzero(~np.isnan(self.columns[:, column]))
            series = self.columns[rows, column]
            found = _fill_values(series)
            if has_inputs and series[0] in found and np.all(series[:3] == series[0]):
                found.remove(series[0])  # A plant rests until an input moves it.
            fills[rows, column] = np.isin(series, found)
        for column in self._may_rest():
            rows = np.flatnonzero(
                ~np.isnan(self.columns[:, column]) & ~fills[:, column]
            )
            series = self.columns[rows, column]
            clipped[rows, column] = _are_clipped(series)
            if not has_inputs:
                stuck[rows, column] = _are_stuck(series)
        return {"fill value": fills, "stuck": stuck, "clipped": clipped}

    def _may_have_fills(self) -> Array:
        """Return the columns in which some value is much commoner, or far from all."""
        columns = np.flatnonzero(self.counts >= _FEWEST_FILLS - 1)
        gaps = np.nan_to_num(self.gaps[columns], nan=-1.0)
        n_levels = np.count_nonzero(gaps > 0, axis=1) + 1
        mean_count = 1 + self.counts[columns] / n_levels
        crowded = _longest_run(gaps == 0) + 1 >= _CROWDED / 2 * mean_count
        split = 4 * gaps.max(axis=1, initial=0) > gaps.sum(axis=1, where=gaps > 0)
        return columns[(crowded | split) & (n_levels > FEWEST_LEVELS)]

    def _may_rest(self) -> Array:
        """Return the columns in which a value often follows itself, but most do not."""
        columns = np.flatnonzero(self.counts >= _N_CLIPS)
        same = (self.columns[1:, columns] == self.columns[:-1, columns]).T
        counts = same.sum(axis=1)
        longest = _longest_run(same)
        share = (counts - longest) / (same.shape[1] - longest + 1)
        may_be_stuck = (longest + 1 >= _SHORTEST_STUCK) & (share**longest < _CHANCE)
        may_be_clipped = (counts >= _N_CLIPS) & (share < 3 * _MOST_REPEATS)
        return columns[may_be_stuck | may_be_clipped]

    def rounding_steps(self) -> Array:
        """Return the step to which each column is rounded, or 0 if none shows."""
        steps = np.zeros(len(self.gaps))
        columns = np.flatnonzero(2 * self.counts > np.isfinite(self.gaps).sum(axis=1))
        gaps = np.nan_to_num(self.gaps[columns])
        least = gaps.min(axis=1, where=gaps > 0, initial=np.inf)
        multiples = gaps / least[:, None]
        errors = np.abs(multiples - multiples.round())
        on_lattice = np.all((errors < _ON_LATTICE) | (multiples > 10), axis=1)
        # The few values of a noiseless cycle lie further apart than that.
        is_dense = np.count_nonzero(multiples.round() == 1, axis=1) >= 2
        is_dense &= 2 * (multiples.round() == 1).sum(axis=1) > (gaps > 0).sum(axis=1)
        steps[columns] = np.where(on_lattice & is_dense, least, 0)
        return steps


def _fill_values(series: Array) -> list[float]:
    """Return the values that stand for "no reading"."""
    levels, counts = np.unique(series, return_counts=True)
    # Each level counts once here, so a frequent fill value cannot widen the range.
    trimmed = max(len(levels) // 20, 2)
    low = levels[trimmed]
    high = levels[-trimmed - 1]
    ordinary = levels[(levels > 2 * low - high) & (levels < 2 * high - low)]
    found = []
    # Where rows are held, even the rarest values come several times.
    n_readings = counts / np.quantile(counts, 0.1, method="lower")
    for index in np.flatnonzero(n_readings >= _FEWEST_FILLS).tolist():
        level = levels[index]
        distance = max(ordinary[0] - level, level - ordinary[-1]) / (high - low)
        if distance > 1 / 2 or (
            _is_crowded(counts, index) and _intrudes(series, level)
        ):
            found.append(float(level))
    return found


def _are_stuck(series: Array) -> Array:
    """Mask the values at which a sensor stayed for longer than chance explains."""
    firsts, lengths = _stretches(series)
    short = lengths < _SHORTEST_STUCK
    stuck = np.zeros(len(series), bool)
    if np.count_nonzero(short) < FEWEST_LEVELS:
        return stuck
    chance = ((lengths[short] - 1).sum() + 1) / (lengths[short].sum() + 1)
    values = series[firsts]
    changes = np.pad(np.abs(np.diff(values)), (2, 1))
    # A signal may rest where it began, where it rests often, or at a limit that it has
    # reached by an ordinary step.
    levels, n_rests = np.unique(values[lengths > 2], return_counts=True)
    at_limit = (values == values.max()) | (values == values.min())
    at_rest = at_limit & (changes[1:-1] < _ABRUPT * np.median(changes))
    at_rest |= (values == series[0]) | np.isin(values, levels[n_rests >= _N_CLIPS])
    finest = changes[changes > 0].min()
    for index in np.flatnonzero(
        ~short & ~at_rest & (chance ** (lengths - 1) < _CHANCE)
    ):
        # A slow signal that is rounded enters and leaves a stretch by the finest step.
        if changes[index + 1 : index + 3].max() > 1.5 * finest:
            stuck[firsts[index] : firsts[index] + lengths[index]] = True
    return stuck


def _are_clipped(series: Array) -> Array:
    """Mask the values at the limits of a signal that at times rests at its upper one.

    The lower limit alone says nothing, and zero is none: many quantities rest there.
    """
    firsts, lengths = _stretches(series)
    values = series[firsts]
    at_top = values == series.max()
    at_limit = at_top | (values == series.min())
    n_others = lengths[~at_limit].sum()
    n_repeats = (lengths[~at_limit] - 1).sum()
    limits = values[at_limit & (lengths > 1) & (values != 0)]
    clipped = np.isin(series, limits)
    is_clipped = (
        np.count_nonzero(at_top & (lengths > 1)) >= _N_CLIPS
        and clipped.sum() <= _MOST_CLIPPED * n_others
        and n_repeats < _MOST_REPEATS * n_others
    )
    return clipped & is_clipped


def _is_crowded(counts: Array, index: int) -> bool:
    """Tell whether a level between the extremes is far commoner than the next ones."""
    if index in (0, len(counts) - 1) or counts[index] < _CROWDED:
        return False
    around = np.r_[counts[max(index - 4, 0) : index], counts[index + 1 : index + 5]]
    return bool(counts[index] >= _CROWDED * np.median(around))


def _intrudes(series: Array, level: float) -> bool:
    """Tell whether a level is reached by more than an ordinary step."""
    here = series == level
    steps = np.abs(np.diff(series))
    entering = steps[here[1:] != here[:-1]]
    ordinary = steps[~here[1:] & ~here[:-1]]
    if len(entering) < 2 * _FEWEST_FILLS or not len(ordinary):
        return False
    # Zero is what a logger most often writes for nothing, so it needs less evidence.
    factor = _ABRUPT if level else 1
    # A coarsely rounded signal mostly stands still, and then moves by its finest step.
    usual = max(np.median(ordinary), steps[steps > 0].min())
    return bool(np.median(entering) > factor * usual + TINY)


def _stretches(series: Array) -> tuple[Array, Array]:
    """Return the first position and the length of each stretch of equal values."""
    firsts = np.flatnonzero(np.r_[True, series[1:] != series[:-1]])
    return firsts, np.diff(firsts, append=len(series))


def _longest_run(flags: Array) -> Array:
    """Return the most true flags that follow each other in each row."""
    totals = np.cumsum(flags, axis=1, dtype=np.int32)
    at_last_false = np.maximum.accumulate(totals * ~flags, axis=1)
    return (totals - at_last_false).max(axis=1, initial=0)
