"""Power spectra of a record, of a model of it and of the residual.

    P(f) = Δ |Σ w(t) x(t) exp(−2πi f t)|² / Σ w(t)²,

with a taper w and the step Δ between gaps, averaged over the features and the runs.
Real data have one side, which is doubled, so that the area under P is their variance.

The `spectrogram` has one such spectrum for each window of a tracker.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage

from .._dmd.periodogram import (
    FEWEST_COHERENT,
    SHORTEST_SEGMENT,
    cross_spectra,
    first_eigenvalues,
    rising_periodogram,
    segment_bins,
    segment_taper,
)
from .._input.storage.kernels import as_rows
from .._input.storage.laziness import computed
from .._input.storage.record import BLOCK_SIZE, Record, even_sample, row_spans
from .._input.time.sampling import Sampling
from .._input.time.windows import Layout
from .._linalg import TINY, Array, energies
from .model import Model

#: Of a larger record, evenly spaced features with about this many values stand for all.
_MOST_VALUES = 2**21
#: Up to this many features are taken for sensors, which may have different units.
_MOST_SENSORS = 32
#: Sensors are standardised if their scatter differs by more than this factor.
_MIXED_UNITS = 10.0
#: A record rings down if its first tenth holds this share of its changes' energy.
_LOUD_START = 0.3
#: Uneven times are spread on a grid with this many points in the shortest period.
_POINTS_PER_PERIOD = 8
#: Among times off any grid, an interval of this many usual ones is a gap.
_LONGEST_STEP = 10.0
#: A curve has at least this many points, and is smoothed to no fewer bins than that.
_N_POINTS = 512
#: The floor at a frequency is the mean power within this share of it.
_FLOOR_SHARE = 0.15
#: That mean takes at least this many bins on each side.
_FLOOR_BINS = 8
#: It leaves out the peaks, which exceed the median there by this factor.
_PEAK = 8.0
#: For the cross-spectrum the record is cut into this many segments.
_N_SEGMENTS = 8
#: The rows with bad readings, and the mask of the features that have some.
LeftOut = tuple[Array, Array]
#: The spectrogram has this many frequencies.
_N_BINS = 400
#: At most this many evenly spaced features stand for a larger snapshot.
_WINDOW_FEATURES = 256


@dataclass(frozen=True)
class Spectra:
    """Densities at rising frequencies, in the units of dt."""

    frequencies: Array
    record: Array
    model: Array
    residual: Array
    floor: Array
    #: The height of each of the `oscillations` in a spectrum of that mode alone.
    peaks: Array
    standardised: bool
    #: Frequencies and the first eigenvalue of the cross-spectrum, if it says more.
    coherent: Array | None


@dataclass(frozen=True)
class _Grid:
    """A grid of slots for the rows, padded to the length of a transform."""

    sampling: Sampling
    slots_per_step: float
    length: int
    real: bool

    @classmethod
    def of(cls, sampling: Sampling, top: float, real: bool) -> Self:
        steps = sampling.steps()
        on_grid = top == 0.5 and np.array_equal(steps, np.round(steps))
        slots_per_step = 1.0 if on_grid else _POINTS_PER_PERIOD * top
        n_slots = slots_per_step * max(sampling.steps().max() + 1, _N_POINTS / top / 2)
        return cls(
            sampling, slots_per_step, fft.next_fast_len(int(2 * n_slots) + 2), real
        )

    @property
    def cycles_a_slot(self) -> Array:
        """Return the cycles a slot of each point, rising."""
        length = self.length
        return fft.rfftfreq(length) if self.real else fft.fftshift(fft.fftfreq(length))

    def periodogram(self, columns: Array, taper: Array) -> Array:
        """Return P / Δ. The mean of a real run is no part of it."""
        total = np.zeros(len(self.cycles_a_slot))
        sampling = self.sampling
        for rows in sampling.spans:
            weights = np.broadcast_to(taper[rows], columns[rows].shape)
            means = (weights * columns[rows]).sum(axis=0) / (weights.sum(axis=0) + TINY)
            tapered = weights * (columns[rows] - self.real * means)
            for first, last in row_spans(len(means), BLOCK_SIZE // self.length + 1):
                total += self._squares(tapered[:, first:last], sampling.steps(rows))
        if self.slots_per_step != 1:  # Sharing is a convolution with a triangle.
            total /= np.sinc(self.cycles_a_slot) ** 4
        return total * (1 + self.real) / (np.mean(taper**2) * columns.size)

    def _squares(self, columns: Array, steps: Array) -> Array:
        """Sum the squared transforms. A row between two slots is shared by them."""
        shares, slots = np.modf(steps * self.slots_per_step)
        grid = np.zeros((self.length, columns.shape[1]), columns.dtype)
        np.add.at(grid, slots.astype(int), columns * (1 - shares[:, None]))
        np.add.at(grid, slots.astype(int) + 1, columns * shares[:, None])
        return rising_periodogram(grid, self.length)[1]


def power_spectra(model: Model, record: Record, left_out: LeftOut) -> Spectra:
    """Return the spectra of the training rows of a record, less some bad readings."""
    fitted, residual, driven, basis, standardised = _columns(model, record, left_out)
    sampling = model.sampling
    seen = ~np.isnan(residual)
    residual = np.nan_to_num(residual)
    intervals = sampling.intervals()
    span = sampling.steps().max() + intervals.min()
    top = 0.5 / np.median(intervals)
    if (highest := np.abs(model.frequencies).max(initial=0) * model.dt) > top:
        top = 1.25 * highest  # Uneven times show more than their usual step would.
    grid = _Grid.of(sampling, top, record.dtype.kind != "c")
    cycles = grid.cycles_a_slot * grid.slots_per_step
    per_bin = grid.length / grid.slots_per_step / span
    kept = (np.abs(cycles) <= top) & ((cycles * span >= 1) | (not grid.real))
    width = int(per_bin * _smoothing(model, kept.sum() / per_bin)) | 1
    taper = _taper(sampling, fitted + residual)
    step = _step_between_gaps(sampling) if grid.slots_per_step != 1 else 1.0

    def density(columns: Array, taper: Array) -> Array:
        power = grid.periodogram(columns, taper)[kept] * step * model.dt
        return ndimage.convolve1d(power, np.full(width, 1 / width), mode="mirror")

    # At gaps the model stands in for the record, or each line would echo everywhere.
    # The gaps hold no residual, so its share is scaled up to all the rows.
    left = density(residual, taper * seen)
    whole = density(fitted + residual / np.sqrt(_seen_share(taper, seen)), taper)
    frequencies = cycles[kept] / model.dt
    own = density(fitted, taper)
    # A driven mode takes up the noise under its peak, which their covariance restores.
    plus, minus = (density(residual + s * driven / 2, taper * seen) for s in (1, -1))
    floor = _floor(frequencies, left + np.maximum(plus - minus, 0) / 2, per_bin)
    peaks = []
    for mode, term in zip(oscillations(model), _terms(model, basis), strict=True):
        offsets = np.abs(frequencies - model.frequencies[mode])
        reach = abs(model.rates[mode].real) / (2 * np.pi) + 1 / (span * model.dt)
        peaks.append(density(term, taper)[offsets <= offsets.min() + reach].max())
    coherent = _coherent(model, fitted + residual)
    curves = whole, own, left, floor
    return Spectra(frequencies, *curves, np.array(peaks), standardised, coherent)


def _coherent(model: Model, columns: Array) -> Array | None:
    """Return the density of the one shape that has most power at each frequency."""
    length = min(model.sampling.lengths.min(), len(columns) // _N_SEGMENTS)
    is_even = model.sampling.uneven is None
    is_field = columns.shape[1] >= FEWEST_COHERENT
    if not (is_even and is_field) or length < SHORTEST_SEGMENT:
        return None
    runs = [segment_bins(columns[rows], length) for rows in model.sampling.spans]
    cycles = runs[0][0]
    bins = np.concatenate([bins for _, bins in runs], axis=2)
    first = first_eigenvalues(cross_spectra(bins)) / bins[0].size
    n_sides = 1 + np.isrealobj(columns)
    density = first * n_sides * model.dt / np.sum(segment_taper(length) ** 2)
    return np.array([cycles / model.dt, density])[:, cycles != 0]


def _step_between_gaps(sampling: Sampling) -> float:
    """Return the mean of the intervals that are no gaps."""
    intervals = sampling.intervals()
    return float(intervals[intervals < _LONGEST_STEP * np.median(intervals)].mean())


def _seen_share(taper: Array, seen: Array) -> Array:
    """Return the share of the taper's energy that each column's values have."""
    return np.maximum((taper**2 * seen).sum(axis=0) / (taper**2).sum(), TINY)


def oscillations(model: Model) -> Array:
    """Return the positions of the oscillations, one of each pair, largest first."""
    leaders = model.modes.dynamics.leaders
    leaders = leaders[model.frequencies[leaders] != 0]
    return leaders[np.argsort(-model.contributions[leaders], kind="stable")]


def _terms(model: Model, basis: Array) -> Iterator[Array]:
    """Yield one column for each oscillation, with the mean power of its features."""
    sampling = model.sampling
    dynamics = model.modes.dynamics
    runs = enumerate(sampling.spans)
    state = np.vstack(
        [model.trajectory(sampling.steps(rows), run) for run, rows in runs]
    )
    sizes = np.sqrt(energies(dynamics.mode_weights() @ basis) / basis.shape[1])
    sizes *= 1 + np.abs(dynamics.signs)
    for mode in oscillations(model):
        yield state[:, [mode]] * sizes[mode]


def _columns(
    model: Model, record: Record, left_out: LeftOut
) -> tuple[Array, Array, Array, Array, bool]:
    """Return weighted columns of the model, residual, driven part and modes."""
    sampling = model.sampling
    if record.n_samples < sampling.n_samples:
        raise ValueError(
            f"X must start with the {sampling.n_samples} rows of the fit, but has "
            f"{record.n_samples}. Pass the training data."
        )
    most = max(_MOST_VALUES / sampling.n_samples, _MOST_SENSORS)
    part = even_sample(model.field_shape, most)
    steps = {run: sampling.steps(rows) for run, rows in enumerate(sampling.spans)}
    mask = model.table().get("driven", False) & (model.frequencies != 0)
    fitted, driven, basis = computed(
        model.fitted(steps, part),
        model.without_inputs().fitted(steps, part, mask),
        model.modes.at(part).basis,
    )
    residual = record.values((slice(0, sampling.n_samples), *part)) - fitted
    bad_rows, is_suspect = left_out
    residual[bad_rows] = np.where(is_suspect[part], np.nan, residual[bad_rows])
    used = ~np.isnan(residual).all(axis=0)
    if not used.any():
        raise ValueError("X has no values where the model has. Pass the training data.")
    factors, standardised = _factors(record, part, used, (fitted + residual)[:, used])
    fitted, residual, driven, basis = (
        part[:, used] * factors for part in (fitted, residual, driven, basis)
    )
    return fitted, residual, driven, basis, standardised


def _factors(
    record: Record, part: tuple[slice, ...], used: Array, values: Array
) -> tuple[Array | float, bool]:
    """Return the factor of each column, and whether that standardises them."""
    if record.scales is not None:
        scales = record.scales[part][used]
        return scales / np.sqrt(np.mean(scales**2) + TINY), False
    sizes = np.nanstd(values, axis=0)
    varies = sizes > record.eps * np.nanmax(np.abs(values), axis=0)
    mixed = sizes.max() > _MIXED_UNITS * sizes.min(where=varies, initial=np.inf)
    if mixed and record.n_features <= _MOST_SENSORS:
        return varies / (sizes + TINY), True
    return 1.0, False


def _taper(sampling: Sampling, values: Array) -> Array:
    """Return Hann's window over each run, or its second half if the record fades."""
    if sampling.uneven is not None:  # Such times leak anyway, and may be few.
        return np.ones((len(values), 1))
    places = (sampling.steps() + 0.5) / np.repeat(sampling.lengths, sampling.lengths)
    changes = energies(np.diff(values, axis=0, append=0)) * sampling.followed()
    if (changes * (places < 0.1)).sum() > _LOUD_START * changes.sum():
        places = (places + 1) / 2
    return np.sin(np.pi * places)[:, None] ** 2


def _smoothing(model: Model, n_bins: float) -> float:
    """Return the bins to average: no more than the width of the narrowest mode."""
    widths = -model.rates.real[model.frequencies != 0] * model.dt / np.pi
    narrowest = widths.min(initial=np.inf) * model.sampling.steps().max()
    return float(np.clip(narrowest, 0, n_bins / _N_POINTS))


def _floor(frequencies: Array, residual: Array, per_bin: float) -> Array:
    """Return a smooth curve through the residual that ignores its peaks."""
    zero = int(np.abs(frequencies).argmin())
    last = len(residual) - 1
    offsets = np.geomspace(1, last + 1, _N_POINTS // 4).astype(int) - 1
    knots = np.unique(np.clip(zero + np.r_[-offsets, offsets], 0, last))
    levels = []
    for knot in knots:
        distance = abs(knot - zero)
        # Near zero the window shrinks, since red noise is steep there.
        least = min(_FLOOR_BINS * per_bin, max(distance, 2 * per_bin))
        reach = int(max(_FLOOR_SHARE * distance, least))
        window = residual[max(knot - reach, 0) : knot + reach + 1]
        levels.append(window[window <= _PEAK * np.median(window)].mean())
    return np.exp(np.interp(np.arange(last + 1), knots, np.log(np.add(levels, TINY))))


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
    some = even_sample(record.field_shape, _WINDOW_FEATURES)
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
