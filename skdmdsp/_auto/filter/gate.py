"""Keep bad readings in new rows from the filter.

A Kalman filter trusts each feature for ever by the noise that it had in the fit. So
here each value is compared with its prediction, and a `Watch` decides what the filter
may see of it. Every decision rests on earlier rows only. Values have the shape
(n_rows, n_features).

A value that is far from its prediction *surprises*, and is left out. If surprises go
on, the trust that the fit gave was misplaced:

- A feature whose errors agree has a new level, and gets an *offset*.
- A feature whose errors stay large is *benched*, until they are small again.
- If most features have large errors, the noise has risen, and the gate widens.

Errors are those of predictions without offsets, and *deviations* are the standard
deviations that the filter expects of them.
"""

import copy
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._input.storage.gaps import GappyRecord
from ..._input.storage.kernels import as_rows
from ..._input.storage.record import BLOCK_SIZE, Record
from ..._linalg import TINY, Array
from ..._model.batch import Batch
from ..._model.modes import Modes
from .forecaster import Forecaster
from .kalman import Filtered, kalman_filter
from .state_space import Gaussian

#: A value surprises if it is this many deviations from its prediction.
GATE = 7.0
#: A feature is benched while its typical error is this many deviations.
_BENCHED = 4.0
#: A first value may bench its feature from this many on, since the prior is wide.
_FIRST = 1.2
#: The typical error is the median of the last this many, so it ignores two bad ones.
WINDOW = 5
#: The last this many errors are a new level, if they agree.
_N_AGREEING = 3
#: They agree if they differ by less than this share of their size.
_AGREEMENT = 1 / 3
#: While a feature is benched, it is judged again after at most this many rows.
_LONGEST_BENCH = 64
#: This many rows show the size of an error well, and outlast most cold starts.
N_RECENT = 24
#: The standard deviation of Gaussian noise, over the median of its size.
PER_MEDIAN = 1.48
#: An error below this share of the modes' first deviation cannot throw a forecast off.
_HARMLESS = 1e-3
#: A forecast's band is widened where the last errors are this many times too large.
_RISEN = 2.0
#: The gate holds a few copies of a batch, so it takes at most this many values.
_MOST_VALUES = 2**25


@dataclass
class Watch:
    """What the last rows have shown of each feature."""

    offsets: Array
    #: The number of values that each offset is the mean of.
    counts: Array
    #: The last value that was left out. If it comes again, it is a fill value.
    rejected: Array
    #: Each feature's last errors before its offset, and their standard deviations.
    errors: Array
    deviations: Array
    #: The typical error of each feature, and of most, in standard deviations.
    typical: Array
    common: float
    #: The rows for which a feature stays benched, whatever its errors.
    n_waiting: Array

    @classmethod
    def fresh(cls, n_features: int, dtype: np.dtype) -> "Watch":
        """Return a watch that trusts every feature."""
        return cls(
            offsets=np.zeros(n_features, dtype),
            counts=np.zeros(n_features),
            rejected=np.full(n_features, np.nan, dtype),
            errors=np.zeros((WINDOW, n_features), dtype),
            deviations=np.ones((WINDOW, n_features)),
            typical=np.zeros(n_features),
            common=1.0,
            n_waiting=np.zeros(n_features, int),
        )

    def copy(self) -> "Watch":
        """Return a watch that shares no array with this one."""
        return Watch(**{name: copy.copy(value) for name, value in vars(self).items()})

    @property
    def benched(self) -> Array:
        """Mask the features that the filter may not see."""
        return (self.typical > _BENCHED * self.common) | (self.n_waiting > 0)

    @property
    def is_at_rest(self) -> bool:
        """Tell whether every feature passes as it is, until an error is large."""
        return not (self.counts.any() or self.offsets.any() or self.benched.any())

    def count_calm(self, values: Array, errors: Array, least: Array) -> int:
        """Count the first rows that surely leave a watch at rest, and pass whole.

        The deviations of each feature are at `least` these. To be benched or moved, it
        needs as many large errors within the window as make its median.
        """
        least = np.minimum(least, self.deviations.min(axis=0))
        limits = _BENCHED / PER_MEDIAN * least
        sizes = np.abs(errors)
        is_large = np.vstack([np.abs(self.errors) > limits, sizes > limits])
        rows, features = np.divmod(np.flatnonzero(is_large), len(least))
        order = np.argsort(features, kind="stable")
        rows, features = rows[order] - WINDOW, features[order]
        lag = WINDOW // 2
        is_crowded = (features[lag:] == features[:-lag]) & (
            rows[lag:] - rows[:-lag] < WINDOW
        )
        surprises = sizes[rows.clip(0), features] > GATE * least[features]
        known = ~np.isnan(self.rejected)
        fills = np.flatnonzero((values[:, known] == self.rejected[known]).any(axis=1))
        # A crowd among the remembered errors is still in the first row's window.
        crowds = rows[lag:][is_crowded & (rows[:-lag] > -WINDOW)].clip(0)
        events = np.concatenate([crowds, rows[surprises], fills])
        return int(events[events >= 0].min(initial=len(errors)))

    @property
    def longest_stretch(self) -> int:
        """Return after how many rows the features must be judged again."""
        if self.n_waiting.any():
            return 1
        return _LONGEST_BENCH if self.benched.any() else sys.maxsize

    def without_fills(self, values: Array) -> Array:
        """Return the values with NaN for those that repeat one which was left out."""
        return np.where(values == self.rejected, np.nan, values)

    def admitted(self, values: Array) -> Array:
        """Return the values less their offsets, with NaN for benched features."""
        return np.where(self.benched, np.nan, values - self.offsets)

    def surprises(self, errors: Array, deviations: Array) -> Array:
        """Mask the errors that are beyond the gate."""
        limits = GATE * np.maximum(self.typical, self.common) * deviations
        return np.abs(errors - self.offsets) > limits

    def note_first(self, values: Array, sizes: Array, suspect: Array) -> None:
        """Bench the `suspect` features whose first error is far above the others'.

        `sizes` are those errors in deviations. At a cold start, the modes could take up
        such a level, with huge amplitudes.
        """
        known = np.sort(sizes[~np.isnan(sizes)])
        if len(known) < 3:
            return
        apart = suspect & (sizes > max(_FIRST, _BENCHED * known[len(known) // 2]))
        self.rejected[apart] = values[apart]
        self.n_waiting[apart] = N_RECENT

    def note(self, errors: Array, deviations: Array) -> None:
        """Take in rows that hold no surprise."""
        moved = self.counts > 0
        if moved.any():
            self.counts[moved] += (~np.isnan(errors[:, moved])).sum(axis=0)
            misses = np.nansum(errors[:, moved] - self.offsets[moved], axis=0)
            self.offsets[moved] += misses / self.counts[moved]
        self._remember(errors, deviations)
        self._reconsider()

    def note_surprise(self, values: Array, errors: Array, deviations: Array) -> Array:
        """Take in one row that holds a surprise, and mask what is left out of it."""
        self._remember(errors[None], deviations[None])
        self._reconsider()
        left_out = self.surprises(errors, deviations)
        self.rejected[left_out] = values[left_out]
        return left_out

    def _reconsider(self) -> None:
        """Give a new offset to the features that have moved, or that are benched."""
        self._measure()
        last = self.errors[-_N_AGREEING:]
        levels = last.mean(axis=0)
        shifts = np.abs(levels - self.offsets)
        agree = 2 * np.abs(last - levels).max(axis=0) < _AGREEMENT * shifts
        has_moved = self.benched | (agree & (shifts > _BENCHED * self.deviations[-1]))
        if not has_moved.any():
            return
        is_back = np.abs(levels) < _BENCHED * self.deviations[-1]
        self.offsets[has_moved] = np.where(is_back, 0, levels)[has_moved]
        self.counts[has_moved] = np.where(is_back, 0, _N_AGREEING)[has_moved]
        self._measure()

    def _remember(self, errors: Array, deviations: Array) -> None:
        """Keep the last errors that each feature has, whatever its gaps."""
        self.n_waiting = np.maximum(self.n_waiting - len(errors), 0)
        errors = np.concatenate([self.errors, errors])
        deviations = np.concatenate([self.deviations, deviations])
        gappy = np.flatnonzero(np.isnan(errors[-WINDOW:]).any(axis=0))
        seen = np.argsort(~np.isnan(errors[:, gappy]), axis=0, kind="stable")[-WINDOW:]
        self.errors = errors[-WINDOW:].copy()
        self.deviations = deviations[-WINDOW:].copy()
        self.errors[:, gappy] = errors[seen, gappy]
        self.deviations[:, gappy] = deviations[seen, gappy]

    def _measure(self) -> None:
        sizes = np.abs(self.errors - self.offsets) / self.deviations
        self.typical = PER_MEDIAN * _medians_of_few(sizes)
        known = np.sort(self.typical[self.errors.any(axis=0)])
        self.common = max(known[(len(known) - 1) // 2], 1.0) if len(known) else 1.0


@dataclass(frozen=True)
class Gated:
    """The rows of one run as the filter may see them."""

    #: The values less their offsets, and NaN where they are left out.
    values: Array
    #: The offset of each feature after each row.
    offsets: Array
    #: The errors of predictions without offsets, and the deviations expected of them.
    errors: Array
    deviations: Array

    @classmethod
    def joined(cls, parts: list["Gated"], rows: slice = slice(None)) -> "Gated":
        """Return some rows of these parts, one after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column)[rows] for column in columns))

    def risen(self, rows: Array) -> Array:
        """Return the typical error up to each row where it has risen, or else 0."""
        recent = rows[:, None] - np.arange(N_RECENT)
        exists = (recent >= 0)[..., None]
        recent = np.maximum(recent, 0)
        sizes = np.abs(self.errors[recent] - self.offsets[rows, None])
        sizes = np.where(exists, sizes, np.nan)
        typical = PER_MEDIAN * _lower_medians(sizes)
        expected = _lower_medians(np.where(exists, self.deviations[recent], np.nan))
        is_known = np.count_nonzero(~np.isnan(sizes), axis=1) >= WINDOW
        return np.where(is_known & (typical > _RISEN * expected), typical, 0.0)


@dataclass(frozen=True)
class Gate:
    """The predictions of a filter, feature by feature and in the user's units."""

    forecaster: Forecaster
    #: The filter's fields, in memory.
    fields: Modes
    #: The standard deviation of each feature's noise.
    noise: Array
    initial: Gaussian
    #: The mask of the oscillations that noise drives.
    rings: Array

    def admit(self, values: Array, steps: Array, plain: Filtered) -> Gated:
        """Return what may pass of a run, whose filter without a gate is `plain`."""
        errors = values - plain.predicted @ self._to_features
        deviations = self._deviations(plain.variances)
        watch = Watch.fresh(values.shape[1], values.dtype)
        beyond_noise = np.abs(errors[0]) > GATE * self._least_deviations
        watch.note_first(values[0], np.abs(errors[0]) / deviations[0], beyond_noise)
        if watch.benched.any() or np.any(np.abs(errors) > GATE * deviations):
            return self._admit_in_turn(values, steps, watch)
        return Gated(values, np.zeros_like(values), errors, deviations)

    def count_calm(self, values: Array, run: Filtered, watch: Watch) -> int:
        """Count the first rows of a `run` that need not be judged one at a time."""
        errors = run.predicted @ self._to_features
        errors -= values
        least = self._deviations(run.variances.min(axis=0))
        return watch.count_calm(values, errors, least)

    def admit_calm(self, values: Array, run: Filtered, watch: Watch) -> Gated:
        """Return the last of some calm rows, and let the watch learn from them."""
        last = slice(-N_RECENT, None)
        errors = values[last] - run.predicted[last] @ self._to_features
        deviations = self._deviations(run.variances[last])
        watch.note(errors, deviations)
        return Gated(values[last], np.zeros_like(errors), errors, deviations)

    def admit_row(self, values: Array, run: Filtered, watch: Watch) -> Gated:
        """Return what may pass of a single row, and let the watch learn from it."""
        readings = watch.without_fills(values)
        errors = readings - run.predicted @ self._to_features
        deviations = self._deviations(run.variances)
        if watch.surprises(errors, deviations).any():
            left_out = watch.note_surprise(readings[0], errors[0], deviations[0])
            admitted = np.where(left_out, np.nan, watch.admitted(readings))
            return Gated(admitted, watch.offsets[None].copy(), errors, deviations)
        admitted = watch.admitted(readings)
        gated = Gated(admitted, watch.offsets[None].copy(), errors, deviations)
        watch.note(errors, deviations)
        return gated

    def _admit_in_turn(self, values: Array, steps: Array, watch: Watch) -> Gated:
        """Filter stretches of rows, which double in length until a value surprises."""
        admitted = np.empty_like(values)
        offsets = np.empty_like(values)
        errors = np.empty_like(values)
        deviations = np.empty(values.shape)
        state = self.initial
        first = 0
        length = min(len(values), watch.longest_stretch)
        while first < len(values):
            rows = slice(first, first + length)
            readings = watch.without_fills(values[rows])
            admitted[rows] = watch.admitted(readings)
            run = self._filtered(admitted[rows], steps[rows], state)
            errors[rows] = readings - run.predicted @ self._to_features
            deviations[rows] = self._deviations(run.variances)
            surprises = watch.surprises(errors[rows], deviations[rows])
            n_calm = int(np.argmax(np.append(surprises.any(axis=1), True)))
            if 0 < n_calm < len(readings):
                length = n_calm
                continue
            if n_calm:
                offsets[rows] = watch.offsets
                watch.note(errors[rows], deviations[rows])
                length = min(2 * length, watch.longest_stretch)
            else:
                rows = slice(first, first + 1)
                left_out = watch.note_surprise(
                    readings[0], errors[first], deviations[first]
                )
                offsets[rows] = watch.offsets
                admitted[rows] = np.where(left_out, np.nan, watch.admitted(readings[0]))
                run = self._filtered(admitted[rows], steps[rows], state)
                length = 1
            first += len(run.states)
            if first < len(values):
                last = Gaussian(run.states[-1], run.covariance)
                interval = steps[first] - steps[first - 1]
                state = self.forecaster.space.predicted(last, interval)
        return Gated(admitted, offsets, errors, deviations)

    def _filtered(self, values: Array, steps: Array, state: Gaussian) -> Filtered:
        fields = self.fields
        space = self.forecaster.space
        record = GappyRecord(
            values.reshape(-1, *fields.missing.shape), scales=fields.scales
        )
        observed = record.observe(space.whitener, fields.basis, fields.missing)
        return kalman_filter(space, observed, steps - steps[0], state)

    def _deviations(self, variances: Array) -> Array:
        """Return each feature's, from the variances of the innovations in the basis."""
        in_basis = np.sqrt(variances @ self._squared_basis)
        return np.maximum(
            self.forecaster.space.scale * in_basis, self._least_deviations
        )

    @cached_property
    def _to_features(self) -> Array:
        """Return the matrix that turns a state into a snapshot, NaN where missing."""
        fields = as_rows(self.fields.basis) * self.forecaster.space.scale
        matrix = self.forecaster.to_fields @ fields
        return np.where(self.fields.missing.ravel(), np.nan, matrix)

    @cached_property
    def _squared_basis(self) -> Array:
        return np.abs(self.forecaster.space.whitener @ as_rows(self.fields.basis)) ** 2

    @cached_property
    def _least_deviations(self) -> Array:
        """Return the deviations that the noise and the sizes of the modes call for."""
        variances = self.initial.covariance.diagonal().real
        sizes = _HARMLESS * (np.sqrt(variances) + _HARMLESS * np.abs(self.initial.mean))
        # Real forcing comes in bursts, so a mode may gain its whole size in one step.
        rings = self.forecaster.space.padded(self.rings)
        sizes[rings] = np.sqrt(variances[rings])
        parts = sizes[:, None] * np.fmax(np.abs(self._to_features), 0)
        return np.maximum(self.noise, np.hypot.reduce(parts, axis=0, initial=TINY))


def _medians_of_few(rows: Array) -> Array:
    """Return each column's median, by an insertion sort of a few whole rows."""
    smallest: list[Array] = []
    for row in rows:
        for rank, kept in enumerate(smallest):
            smallest[rank], row = np.minimum(kept, row), np.maximum(kept, row)
        smallest = [*smallest, row][: len(rows) // 2 + 1]
    return smallest[-1]


def _lower_medians(sizes: Array) -> Array:
    """Return the lower medians along the second of three axes, leaving out NaN."""
    counts = np.count_nonzero(~np.isnan(sizes), axis=1, keepdims=True)
    return np.take_along_axis(np.sort(sizes, axis=1), (counts - 1) // 2, axis=1)[:, 0]


class Admitted(NamedTuple):
    """A batch as the filter may see it, and what the gate found beside."""

    batch: Batch
    #: See `Gated`. Each row has the shape of a snapshot.
    offsets: Array | None = None
    #: All that the gate saw of each run, if it was used.
    runs: list[Gated] | None = None


def is_worth_gating(record: Record, plain: list[Filtered]) -> bool:
    """Tell whether to compare every value of a record with its prediction.

    A large record would be read again for that, so its innovations must give cause.
    """
    n_values = record.n_samples * record.n_features
    if n_values <= BLOCK_SIZE and not record.lazy:
        return True
    return n_values <= _MOST_VALUES and any(
        np.any(np.abs(run.innovations) > GATE * np.sqrt(run.variances)) for run in plain
    )


def admit_batch(gate: Gate, batch: Batch, plain: list[Filtered]) -> Admitted:
    """Pass each run of a batch through the gate."""
    record = batch.record
    values = as_rows(record.values((slice(0, record.n_samples),)))
    values = values.astype(gate.fields.basis.dtype, copy=False)
    runs = [
        gate.admit(values[span], batch.sampling.steps(span), run)
        for span, run in zip(batch.sampling.spans, plain, strict=True)
    ]
    shape = (-1, *record.field_shape)
    admitted = np.vstack([run.values for run in runs])
    if np.array_equal(admitted, values, equal_nan=True):
        return Admitted(batch, runs=runs)
    mended = GappyRecord(admitted.reshape(shape), record.eps, scales=record.scales)
    offsets = np.vstack([run.offsets for run in runs]).reshape(shape)
    return Admitted(replace(batch, record=mended), offsets, runs)
