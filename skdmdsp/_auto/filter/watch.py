"""What the last errors of each feature say of how far it can be trusted.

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
from dataclasses import dataclass

import numpy as np

from ..._linalg import Array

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
        seen_last = np.argsort(~np.isnan(errors), axis=0, kind="stable")[-WINDOW:]
        features = np.arange(errors.shape[1])
        self.errors = errors[seen_last, features]
        self.deviations = deviations[seen_last, features]

    def _measure(self) -> None:
        sizes = np.abs(self.errors - self.offsets) / self.deviations
        self.typical = PER_MEDIAN * np.sort(sizes, axis=0)[WINDOW // 2]
        known = np.sort(self.typical[self.errors.any(axis=0)])
        self.common = max(known[(len(known) - 1) // 2], 1.0) if len(known) else 1.0
