"""The runs of a record on a regular grid of slots, and the Fourier bins of that grid.

A *step* is the usual time from one row to the next. A *slot* is a point of the grid,
which is finer than the steps if the times are uneven.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ..._dmd.powers import consecutive_powers, powers
from ..._linalg import Array
from .fourier import RealTransform

#: Times that are all this near to whole steps, in steps, take those as their slots.
_NEAR_SLOT = 0.25
#: The slots a step that are tried for other times. The likelihood takes every slot for
#: filled, so the grid should be as coarse as the times allow.
_COARSE_GRIDS = (1.05, 1.4)
#: A grid is too coarse if its rows are pushed back by this many slots on average.
_MOST_DELAY = 2.0
#: With more slots than this for each row, the times show no spectrum of the noise.
_MOST_SLOTS_A_ROW = 16


@dataclass(frozen=True)
class Series:
    """Columns of numbers in one or more runs. Time is the last axis."""

    #: Shape (n_runs, n_columns, n_slots), and zero where there is no value.
    values: Array
    #: The time of each slot in steps. The shape is (n_runs, 1, n_slots), or
    #: (1, 1, n_slots) if all runs are alike.
    times: Array
    #: Whether a row fills each slot, in the shape of `times`.
    present: Array
    #: Where `values` has a value, if the columns differ in that.
    seen: Array | None
    #: Whether the times are too sparse for a grid, so that slots only number the rows.
    sparse: bool
    #: The fineness of the grid, which is NaN at sparse times.
    slots_per_step: float
    #: For each run, its rows in the record and their slots.
    places: list[tuple[slice, Array]]

    @property
    def real(self) -> bool:
        """Tell whether the values are real."""
        return self.values.dtype.kind != "c"

    @property
    def n_slots(self) -> int:
        """Return the length of the grid."""
        return self.values.shape[2]

    @property
    def resolution(self) -> float:
        """Return the width of a Fourier bin, in radians a slot."""
        return 2 * np.pi / self.n_slots

    @property
    def pair_size(self) -> int:
        """Count the modes of one oscillation: a conjugate pair if the data is real."""
        return 2 if self.real else 1

    @property
    def observed(self) -> Array:
        """Return a mask of the values that were seen, which broadcasts to `values`."""
        return self.present if self.seen is None else self.seen

    @cached_property
    def duration(self) -> float:
        """Return the length of the longest run, in steps."""
        return float(self.times[self.present].max() + 1)

    @cached_property
    def on_grid(self) -> bool:
        """Tell whether all times are whole steps."""
        return bool(np.all(self.times == np.round(self.times)))

    @cached_property
    def n_rows(self) -> Array:
        """Return the number of rows in each run."""
        return np.broadcast_to(self.present.sum(axis=(1, 2)), len(self.values))

    @cached_property
    def gaps(self) -> Array:
        """Mask the empty slots before the last row of a run, (n_runs or 1, n_slots)."""
        present = self.present[:, 0]
        before_the_end = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
        return before_the_end & ~present

    @cached_property
    def jitter(self) -> float:
        """Return by how many slots rounding changes the time between two rows."""
        offsets = self.times * self.slots_per_step - np.arange(self.n_slots)
        return float(np.abs(np.diff(offsets[self.present])).mean())

    @property
    def ramp(self) -> Array:
        """Return the times as a share of the duration, from −½ to ½."""
        return self.times / self.duration - 0.5

    @cached_property
    def angles(self) -> Array:
        """Return the frequency of each Fourier bin in radians a slot, rising."""
        first = 0 if self.real else -(self.n_slots // 2)
        n_bins = self.n_slots // 2 + 1 if self.real else self.n_slots
        return self.resolution * (first + np.arange(n_bins))

    @cached_property
    def real_transform(self) -> RealTransform:
        """Return the function that turns real slots into those bins."""
        return RealTransform(self.n_slots)

    @cached_property
    def bin_sizes(self) -> Array:
        """Return the complex numbers in each bin: ½ if the bin is real, or else 1."""
        return np.where(self.real & (np.abs(np.sin(self.angles)) < 1e-12), 0.5, 1.0)

    @cached_property
    def counts(self) -> Array:
        """Return the number of complex values that a column has in each bin."""
        return self.bin_sizes * self.n_rows.sum() / self.n_slots

    def bin_of(self, omega: Array | float) -> Array:
        """Return the bin nearest to ω in radians a step.

        At sparse times the noise counts as white, and the bin of zero serves for all.
        """
        angle = omega / (np.inf if self.sparse else self.slots_per_step)
        cycles = (angle - self.angles[0]) / (2 * np.pi)
        place = np.rint(cycles * self.n_slots).astype(int)
        return np.minimum(np.maximum(place, 0), len(self.angles) - 1)

    def powers(self, logs: Array, phases: Array) -> Array:
        """Return exp(t log μ + i phase), scaled to peak at about 1.

        The shape is (n_runs or 1, n_modes, n_slots). Real data takes the real part.
        """
        offsets = 1j * phases - np.maximum(logs.real, 0) * self.duration
        if self.on_grid and self.slots_per_step == 1:
            rows = consecutive_powers(logs, offsets, self.n_slots, real=self.real)[None]
            return rows if len(self.times) == 1 else rows.repeat(len(self.times), 0)
        used = np.flatnonzero(self.present.any(axis=0))
        rows = np.zeros((len(self.times), len(logs), self.n_slots), self.values.dtype)
        rows[..., used] = powers(
            logs[:, None],
            self.times[..., used],
            offsets[:, None],
            real=self.real,
            flush=True,
        )
        return rows

    def by_slot(self, slots: Array) -> Array:
        """Return rows of slots as columns, with runs that are alike side by side."""
        return slots.reshape(len(self.times), -1, self.n_slots).swapaxes(1, 2)

    def by_row(self, slots: Array, n_samples: int, other: float = 0.0) -> Array:
        """Return (n_runs, k, n_slots) as (n_samples, k), and `other` for other runs."""
        rows = np.full((n_samples, slots.shape[1]), other, slots.dtype)
        for run, (span, places) in zip(slots, self.places, strict=True):
            rows[span] = run[:, places].T
        return rows


def lay_out(
    values: Array,
    steps: Array,
    spans: list[slice],
    top: float,
    *,
    padding: float = 1 / 8,
) -> Series:
    """Put these runs on a grid that shows up to `top` cycles a step.

    `values` has the shape (n_samples, n_columns), and `steps` is each row's time.

    Other Parameters
    ----------------
    padding
        The transform joins the ends of the grid. This share of empty slots lies
        between, in which the noise forgets its last value and reaches its first.
    """
    slots_per_step = _slots_per_step(steps, spans, top)
    sparse = bool(np.isnan(slots_per_step))
    if sparse:
        places = [(span, np.arange(span.stop - span.start)) for span in spans]
    else:
        places = [(span, _slots(steps[span] * slots_per_step)) for span in spans]
    n_slots = max(int(slots[-1]) for _, slots in places) + 1
    if not sparse:
        n_slots = fft.next_fast_len(int((1 + padding) * n_slots), real=True)

    table = np.full((len(spans), values.shape[1], n_slots), np.nan, values.dtype)
    times = np.zeros((len(spans), 1, n_slots))
    for run, (span, slots) in enumerate(places):
        table[run][:, slots] = values[span].T
        times[run, 0, slots] = steps[span]
    seen = ~np.isnan(table)
    table[~seen] = 0
    present: Array = np.asarray(seen.any(axis=1, keepdims=True))
    columns_differ = np.any(seen != present)
    same_times = np.allclose(times, times[0], rtol=1e-12, atol=0)
    if same_times and np.all(present == present[0]):
        times = times[:1]
        present = present[:1]
    return Series(
        values=table,
        times=times,
        present=present,
        seen=seen if columns_differ else None,
        sparse=sparse,
        slots_per_step=slots_per_step,
        places=places,
    )


def _slots_per_step(steps: Array, spans: list[slice], top: float) -> float:
    """Return the coarsest grid that suits these times, or NaN if they are sparse."""
    nearly_whole = top <= 0.5 and np.abs(steps - np.round(steps)).max() <= _NEAR_SLOT
    # Four slots to the shortest period resolve any times.
    finest = 1.0 if nearly_whole else 4 * max(top, 0.5)
    n_rows = max(span.stop - span.start for span in spans)
    if finest * steps.max() > _MOST_SLOTS_A_ROW * n_rows:
        return np.nan
    if nearly_whole or top > 0.5:
        return finest
    for slots_per_step in _COARSE_GRIDS:
        runs = [steps[span] * slots_per_step for span in spans]
        if max((_slots(run) - run).mean() for run in runs) < _MOST_DELAY:
            return slots_per_step
    return finest


def _slots(times: Array) -> Array:
    """Round rising times to slots; one that finds its slot taken gets the next."""
    ranks = np.arange(len(times))
    return np.maximum.accumulate(np.round(times).astype(int) - ranks) + ranks
