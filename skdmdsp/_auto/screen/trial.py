"""Try the screening against the plain alternative, which believes every value.

What looks like a fault may be the signal: the zeros of a closed shop, or a white ball
on film. A fault tells nothing of later rows, but a signal does. So both sides are
fitted to the early rows of each run, and are judged on the others as they were given.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..._dmd.periodogram import periodogram
from ..._input.storage.blocks import BlockRecord
from ..._input.storage.gaps import GappyRecord
from ..._input.storage.record import Record
from ..._input.time.sampling import HELD_OUT, Sampling
from ..._linalg import TINY, Array
from .faults import WHOLE_ROW, Faults

#: The trial has at most this many of the accused features, and as many of the others.
_MOST_FEATURES = 32
#: A value this many ranges from the others may be a code for "no reading".
_ABSURD = 20
#: Such codes are negative, or all nines, or at least this large.
_LEAST_CODE = 2**15 - 1

#: Fits a record in spite of some faults, and returns the model's values at every row,
#: or None if too little of the record is left.
Modeller = Callable[[Record, Faults], Array | None]


def period_if_real(
    record: Record,
    faults: Faults,
    limits: Array | None,
    scatter: Array,
    sampling: Sampling,
    fit: Modeller,
    *,
    winning_share: float = 0.8,
) -> int | None:
    """Return how often the faults recur, in rows, if it is better to believe them.

    The `scatter` is that of each feature around the fit that has not.

    Other Parameters
    ----------------
    winning_share
        The values are believed if that leaves under this share of the mean absolute
        error.
    """
    late = sampling.held_out
    places = np.vstack([*faults.places.values()])
    are_late = late[places[:, 0]]
    if are_late.all() or not are_late.any():
        return None  # What comes on one side only foretells nothing.
    features, columns = _witnesses(record, places[:, 1])
    accused = _mask(places, features, len(late))
    trusted = np.where(_mask(faults.left_out, features, len(late)), np.nan, columns)
    if _has_codes(columns.real, trusted.real):
        return None
    judged = accused.any(axis=0) & ~np.isnan(columns[late]).all(axis=0)
    middles = np.ma.median(np.ma.masked_invalid(trusted.real), axis=0).filled(0)
    distances = np.abs(columns - middles) * accused
    at_stake = np.nanmean(distances[late][:, judged], axis=0)
    noise = np.ravel(scatter)[features][judged]
    if not len(faults.jump_rows) and np.all(at_stake < (1 - winning_share) / 2 * noise):
        return None  # Even to foresee those values would gain too little.
    sizes = np.nanstd(columns[:, judged], axis=0) + TINY
    period = _period(accused, sampling)
    phases = sampling.steps().round().astype(int) % period

    def error(values: Array, jumps: Array) -> float:
        early = np.where(late[:, None], np.nan, values)
        model: Array | None = np.zeros_like(early)
        if np.count_nonzero(np.nan_to_num(early).any(axis=1)) > 1:
            own = Faults({"jump": np.c_[jumps, np.full_like(jumps, WHOLE_ROW)]})
            model = fit(BlockRecord(early, record.eps, verbose=False), own)
        if model is None:
            return np.nan  # No comparison with that holds, so the screening stands.
        if limits is not None:
            model = model.clip(*limits.reshape(2, -1)[:, features])
        forecasts = [model]
        # A few cycles are too few for the search to find all harmonics of a pulse.
        if not len(jumps):
            filled = np.where(np.isnan(early), model, early)
            cycle = mean_cycle(filled[~late], phases[~late])
            forecasts.append(cycle.take(phases, axis=0, mode="clip"))
        misses = (np.abs(one - columns)[late][:, judged] for one in forecasts)
        return float(min(np.nanmean(miss / sizes) for miss in misses))

    jumps = faults.jump_rows[~late[faults.jump_rows]]
    are_real = error(columns, jumps[:0]) < winning_share * error(trusted, jumps)
    return period if are_real else None


def mean_cycle(values: Array, phases: Array) -> Array:
    """Return the mean of the rows of each phase, which is a whole number."""
    sums = np.zeros((phases.max() + 1, values.shape[1]), values.dtype)
    np.add.at(sums, phases, values)
    return sums / np.maximum(np.bincount(phases), 1)[:, None]


def _witnesses(record: Record, named: Array) -> tuple[Array, Array]:
    """Return the flat positions of some features, and those in their own units."""
    gappy = GappyRecord.of(record.with_scales(None))
    has_say = gappy.counts[1] > 0
    if record.scales is not None:
        has_say &= record.scales > 0
    is_named = np.isin(np.arange(has_say.size), named)
    chosen = np.zeros(has_say.shape, bool)
    for group in (is_named, ~is_named):
        members = np.flatnonzero(group & has_say.ravel())
        chosen.flat[members[:: len(members) // _MOST_FEATURES + 1]] = True
    return np.flatnonzero(chosen), gappy.columns(chosen)


def _mask(places: Array, features: Array, n_rows: int) -> Array:
    """Mask these places in the columns of some features."""
    mask = np.zeros((n_rows, len(features)), bool)
    mask[places[places[:, 1] == WHOLE_ROW, 0]] = True
    rows, own = places[np.isin(places[:, 1], features)].T
    mask[rows, np.searchsorted(features, own)] = True
    return mask


def _period(accused: Array, sampling: Sampling) -> int:
    """Return the number of rows after which a stretch of faults most often recurs."""
    onsets = accused & ~np.roll(accused, 1, axis=0)
    coincidences = fft.irfft(periodogram(onsets, 2 * len(onsets))).round()
    longest = int((1 - HELD_OUT) * sampling.lengths.max() / 2)
    return 1 + int(coincidences[1 : longest + 2].argmax())


def _has_codes(columns: Array, trusted: Array) -> bool:
    """Tell whether a value is like −9999, which is no signal even if it is regular."""
    low, high = np.fmin.reduce(trusted), np.fmax.reduce(trusted)
    reach = _ABSURD * (high - low)
    below = columns < np.minimum(low - reach, 0)
    large = np.maximum(columns, 100)
    are_nines = (columns > 100) & (10 ** np.ceil(np.log10(large)) - large <= 1)
    above = (columns > high + reach) & (are_nines | (columns >= _LEAST_CODE))
    far = np.where(below | above, columns, np.nan)
    far.sort(axis=0)
    return bool(np.any(far[2:] == far[:-2]))
