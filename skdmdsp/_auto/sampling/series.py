"""The runs of a record on a regular grid of slots."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ..._linalg import Array

#: Times this near to whole steps take those as their slots.
_NEAR_SLOT = 0.25
#: Others get so many slots a step, or two if rows would be this many slots late.
_TIGHT, _MOST_DELAY = (1.05, 1.4), 2.0
#: With more slots than this for each row, the times show no spectrum of the noise.
_SPARSE = 16
#: The transform joins the ends of the grid. This share of empty slots lies between, in
#: which the noise forgets its last value and reaches its first.
_PADDING = 1 / 8


@dataclass(frozen=True)
class Series:
    """Columns of numbers in one or more runs. Time is the last axis."""

    #: Shape (n_runs, n_columns, n_slots), zero where there is no value.
    values: Array
    #: The time of each slot in steps, and whether a row fills it. Both have the shape
    #: (n_runs, 1, n_slots), or (1, 1, n_slots) if all runs are alike.
    times: Array
    present: Array
    #: Where `values` has a value, if the columns differ in that.
    seen: Array | None
    #: Slots to a step; 0 if the rows are so sparse that they are merely numbered.
    density: float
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

    @cached_property
    def span(self) -> float:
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
        return ~present & np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]

    @cached_property
    def jitter(self) -> float:
        """Return by how many slots a row's lapse typically differs from its slots'."""
        offsets = self.times * self.density - np.arange(self.n_slots)
        return float(np.abs(np.diff(offsets[self.present])).mean())

    @cached_property
    def angles(self) -> Array:
        """Return the radians a slot of each Fourier bin, rising."""
        first = 0 if self.real else -(self.n_slots // 2)
        n_bins = self.n_slots // 2 + 1 if self.real else self.n_slots
        return 2 * np.pi / self.n_slots * (first + np.arange(n_bins))

    @cached_property
    def halves(self) -> Array:
        """Return ½ for the bins that are real, and 1 for the others."""
        return np.where(self.real & (np.abs(np.sin(self.angles)) < 1e-12), 0.5, 1.0)

    @cached_property
    def counts(self) -> Array:
        """Return the number of complex values that a column has in each bin."""
        return self.halves * self.n_rows.sum() / self.n_slots

    def bin_of(self, angle: Array | float) -> Array:
        """Return the bin nearest to so many radians a step."""
        turns = (angle / (self.density or np.inf) - self.angles[0]) / (2 * np.pi)
        place = np.rint(turns * self.n_slots).astype(int)
        return np.minimum(np.maximum(place, 0), len(self.angles) - 1)

    def powers(self, logs: Array, phases: Array) -> Array:
        """Return the rows exp(t log μ + i phase), which peak at about 1.

        For real data they are the real parts. On an even grid each is the outer product
        of a coarse and a fine row, which takes O(√length) exponentials.
        """
        offsets = (1j * phases - np.maximum(logs.real, 0) * self.span)[:, None]
        if not (self.on_grid and self.density == 1):
            used = np.flatnonzero(self.present.any(axis=0))
            shape = (len(self.times), len(logs), self.n_slots)
            rows = np.zeros(shape, self.values.dtype)
            rows[..., used] = _exp(self.times[..., used], logs, offsets, self.real)
            return rows
        steps = np.arange(math.isqrt(self.n_slots) + 1)
        coarse, fine = _exp(steps * len(steps), logs, offsets), _exp(steps, logs, 0j)
        if self.real:
            pairs = np.stack([coarse.real, -coarse.imag], axis=2)
            rows = pairs @ np.stack([fine.real, fine.imag], axis=1)
        else:
            rows = coarse[:, :, None] * fine[:, None]
        rows = rows.reshape(1, len(logs), len(steps) ** 2)[..., : self.n_slots]
        return rows if len(self.times) == 1 else rows.repeat(len(self.times), axis=0)

    @cached_property
    def ramp(self) -> Array:
        """Return the times as a share of the span, from −½ to ½."""
        return self.times / self.span - 0.5

    def by_slot(self, slots: Array) -> Array:
        """Return rows of slots as columns, with runs that are alike side by side."""
        return slots.reshape(len(self.times), -1, self.n_slots).swapaxes(1, 2)

    def by_row(self, slots: Array, n_samples: int, other: float = 0.0) -> Array:
        """Return (n_runs, k, n_slots) as (n_samples, k), and `other` for other runs."""
        rows = np.full((n_samples, slots.shape[1]), other, slots.dtype)
        for run, (span, places) in zip(slots, self.places, strict=True):
            rows[span] = run[:, places].T
        return rows


def _exp(
    times: Array, logs: Array, offsets: Array | complex, real: bool = False
) -> Array:
    """Return exp(t log μ + offset); below exp(−150), products would be subnormal."""
    sizes = np.exp(np.clip(times * logs.real[:, None] + offsets.real, -150, 150))
    turns = times * logs.imag[:, None] + offsets.imag
    return sizes * (np.cos(turns) if real else np.exp(1j * turns))


def lay_out(values: Array, steps: Array, spans: list[slice], top: float) -> Series:
    """Put these runs on a grid that shows up to `top` cycles a step."""
    density = _density(steps, spans, top)
    places = [(span, _slots(steps[span] * density)) for span in spans]
    n_slots = max(int(slots[-1]) for _, slots in places) + 1
    if density:
        n_slots = fft.next_fast_len(int((1 + _PADDING) * n_slots), True)
    table = np.full((len(spans), values.shape[1], n_slots), np.nan, values.dtype)
    times = np.zeros((len(spans), 1, n_slots))
    for run, (span, slots) in enumerate(places):
        table[run][:, slots], times[run, 0, slots] = values[span].T, steps[span]
    seen = ~np.isnan(table)
    present: Array = np.asarray(seen.any(axis=1, keepdims=True))
    table[~seen] = 0
    partly = seen if np.any(seen != present) else None
    if np.all(present == present[0]) and np.allclose(times, times[0], 1e-12, 0):
        times, present = times[:1], present[:1]
    return Series(table, times, present, partly, density, places)


def _density(steps: Array, spans: list[slice], top: float) -> float:
    """Return the slots to a step: few, since the likelihood takes all for filled."""
    near = top <= 0.5 and np.abs(steps - np.round(steps)).max() <= _NEAR_SLOT
    most = 1.0 if near else 4 * max(top, 0.5)
    if most * steps.max() > _SPARSE * max(span.stop - span.start for span in spans):
        return 0.0
    for density in _TIGHT * (most == 2):
        times = [steps[span] * density for span in spans]
        if max((_slots(run) - run).mean() for run in times) < _MOST_DELAY:
            return density
    return most


def _slots(times: Array) -> Array:
    """Round rising times to slots; one that finds its slot taken gets the next."""
    ranks = np.arange(len(times))
    return np.maximum.accumulate(np.round(times).astype(int) - ranks) + ranks
