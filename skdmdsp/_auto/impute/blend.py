"""Fill the gaps of one tile, by the blend of guesses that best fills further gaps.

Those further gaps are copies of the real ones at other times, so they are as hard to
fill. They choose the rank of the EOFs, the weight of each guess and the width of the
band. Where the model leaves only white noise, no other guess can add to its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage

from ..._input.storage.kernels import as_rows
from ..._input.storage.record import MOST_VARIABLES
from ..._linalg import TINY, Array, norm
from .guesses import REACH, LocalMeans, eof_fits, is_white, leading_scores
from .smoother import Smoother

#: No higher rank is tried after this many in a row have lost.
_PATIENCE = 2
#: The model alone counts as much as this many values that were held out.
_PRIOR_VALUES = 20
#: A value this many deviations from its feature's median is a bad reading.
_FAR = 30.0
#: The band is set for this many levels of how much is seen nearby, with values enough.
_N_LEVELS = 4
#: The features near gaps are cut from a tile if they are at most this share of it.
_MOST_NEAR = 0.25
#: So many rows give a feature's median and spread to within a factor of two.
_N_SAMPLED = 31
#: The model alone is tried on this many rows, if its gaps are short.
_TRIAL_ROWS = 4096


@dataclass(frozen=True)
class _Guesses:
    """Guesses of what the modes leave, in units of the scatter."""

    #: Shape (n_guesses, *shape). The first is the filter's.
    of_rest: Array
    #: How much is seen around each cell.
    support: Array
    #: The number of ranks that the EOFs went through.
    n_ranks: int


@dataclass(frozen=True)
class _Part:
    """The features of a tile near a gap or a fault, and what is known of the others."""

    #: NaN at gaps, and at bad readings.
    values: Array
    smoother: Smoother
    #: The scatter, in which guesses are measured.
    units: Array
    #: Mask the values that the filter may not see, though other guesses may.
    is_far: Array
    #: The leading components of the other features, in those units.
    others: Array

    def on_rows(self, rows: slice) -> "_Part":
        """Return some consecutive rows of it."""
        return _Part(
            self.values[rows],
            self.smoother.on_rows(rows),
            self.units,
            self.is_far[rows],
            self.others[rows],
        )

    def expected(self) -> tuple[Array, Array]:
        """Return the part of the modes, and in `units` that of the noise."""
        values = np.where(self.is_far, np.nan, self.values)
        of_modes, of_noise = self.smoother.expected(values, self.units)
        return of_modes, of_noise / self.units


def fill(values: Array, smoother: Smoother) -> tuple[Array, Array]:
    """Return the values with their gaps filled, and the standard deviations."""
    gaps = np.isnan(values) & ~smoother.missing
    deviations = np.zeros(values.shape)
    deviations[:, smoother.missing] = np.nan
    if not gaps.any():
        return values, deviations
    units = _units(smoother.scatter)
    near = _near(gaps.any(axis=0) | _are_suspect(values, smoother.scatter))
    if units[near].size > _MOST_NEAR * units.size:
        return _filled(values, gaps, smoother, units, np.empty((len(values), 0)))
    is_other = ~smoother.missing
    is_other[near] = False
    others = leading_scores(as_rows(values), is_other.ravel() / units.ravel())
    values = values.copy()
    values[:, *near], deviations[:, *near] = _filled(
        values[:, *near],
        gaps[:, *near],
        smoother.on_features(near, values),
        units[near],
        others,
    )
    return values, deviations


def _near(chosen: Array) -> tuple[Any, ...]:
    """Index, along each axis, the places from which a local mean can reach these."""
    places = []
    for axis, size in enumerate(chosen.shape):
        along = np.moveaxis(chosen, axis, 0).reshape(size, -1).any(axis=1)
        places.append(np.flatnonzero(ndimage.maximum_filter1d(along, 2 * REACH + 1)))
    return np.ix_(*places)


def _are_suspect(values: Array, scatter: Array) -> Array:
    """Mask the features that may hold a bad reading, by the medians of a few rows."""
    some = values[np.random.default_rng(0).integers(len(values), size=_N_SAMPLED)]
    peaks = np.abs(values - _medians(some.real)).max(axis=0)
    return peaks > _FAR / 2 * np.maximum(_distances(some)[1], scatter)


def _filled(
    values: Array, gaps: Array, smoother: Smoother, units: Array, others: Array
) -> tuple[Array, Array]:
    """Return the result of `fill` on the features of a `_Part`."""
    sizes, spreads = _distances(values)
    is_bad = sizes > _FAR * np.maximum(spreads, units)
    trusted = np.where(is_bad | smoother.missing, np.nan, values)
    # The filter weighs a feature by its own scatter, so it can bear less than the rest.
    is_far = sizes > _FAR * np.maximum(spreads, smoother.scatter)
    part = _Part(trusted, smoother, units, is_far, others)
    seen = ~np.isnan(trusted)
    first = np.take_along_axis(trusted, seen.argmax(axis=0)[None], axis=0)
    # A feature that never moves, such as open water in a map of ice, is its own guess.
    is_still = ((trusted == first) | ~seen).all(axis=0)
    is_still &= seen.sum(axis=0) > _PRIOR_VALUES
    of_modes, of_noise = part.expected()
    rest = (trusted - of_modes) / units - of_noise
    if not others.size and is_white(rest) and gaps[:, ~is_still].any():
        of_rest = of_noise
        deviations = _band_of_the_model(part, gaps & ~is_still, seen & ~is_still)
    else:
        held = _held_out(gaps & ~is_still, seen & ~is_still)
        of_rest, deviations = _blended(part, held, of_modes, of_noise)
    # Of a feature that is never seen, only the model knows anything.
    unseen = ~seen.any(axis=0)
    expected = of_modes + units * np.where(unseen, of_noise, of_rest)
    deviations = units * deviations
    deviations = np.where(unseen, np.maximum(deviations, smoother.scatter), deviations)
    expected = np.where(is_still, first, expected)
    deviations = np.where(smoother.missing, np.nan, deviations * (gaps & ~is_still))
    return np.where(gaps, expected, values), deviations


def _blended(
    part: _Part, held: Array, of_modes: Array, of_noise: Array
) -> tuple[Array, Array]:
    """Return the best blend of what the modes leave, and its band, both in `units`."""
    hidden = replace(part, values=np.where(held, np.nan, part.values))
    without, noise_without = hidden.expected()
    trial = _guesses(hidden, without, noise_without, truth=part.values)
    targets = ((part.values - without) / part.units)[held]
    weights = _weights(trial.of_rest[:, held].T, targets)
    errors = np.abs(targets - weights @ trial.of_rest[:, held])
    final = _guesses(part, of_modes, of_noise, n_ranks=trial.n_ranks)
    deviations = _band(errors, trial.support[held], final.support)
    return np.tensordot(weights, final.of_rest, axes=1), deviations


def _band_of_the_model(part: _Part, gaps: Array, seen: Array) -> Array:
    """Return the band of the filter's guess alone, from a trial on enough rows."""
    n_rows = max(_TRIAL_ROWS, 16 * _typical_gap(gaps))
    middle = int(np.median(np.flatnonzero(as_rows(gaps).any(axis=1))))
    start = max(min(middle - n_rows // 2, len(gaps) - n_rows), 0)
    rows = slice(start, start + n_rows)
    whole = part
    part = part.on_rows(rows)
    held = _held_out(gaps[rows], seen[rows])
    hidden = replace(part, values=np.where(held, np.nan, part.values))
    of_modes, of_noise = hidden.expected()
    errors = np.abs((part.values - of_modes) / part.units - of_noise)[held]
    supports, wanted = (
        LocalMeans(~np.isnan(one.values), one.smoother.spans).support
        for one in (hidden, whole)
    )
    return _band(errors, supports[held], wanted)


def _units(scatter: Array, *, reach: float = 2.0) -> Array:
    """Return each feature's scatter, on a map at least that of the cells in `reach`."""
    scatter = np.nan_to_num(scatter)
    if scatter.ndim > 1:
        widths = [reach * (size > MOST_VARIABLES) for size in scatter.shape]
        around = np.sqrt(ndimage.gaussian_filter(scatter**2, widths))
        scatter = np.maximum(scatter, around)
    return np.where(scatter > TINY, scatter, scatter.max() or 1.0)


def _distances(values: Array) -> tuple[Array, Array]:
    """Return each value's distance from its feature's median, and their median."""
    sizes = np.abs(values - _medians(values.real))
    return sizes, _medians(sizes)


def _medians(values: Array) -> Array:
    """Return each feature's median, leaving out NaN, which sorts last."""
    counts = np.count_nonzero(~np.isnan(values), axis=0, keepdims=True)
    middles = np.concatenate([(counts - 1) // 2, counts // 2]).clip(0, len(values) - 1)
    return np.take_along_axis(np.sort(values, axis=0), middles, axis=0).mean(axis=0)


def _held_out(
    gaps: Array,
    seen: Array,
    *,
    held_share: float = 0.15,
    n_copies: int = 64,
    stretch_length: int = 4,
) -> Array:
    """Mask seen values under copies of the gaps, which are shifted in time.

    Other Parameters
    ----------------
    held_share
        About this share of the seen values is held out.
    n_copies
        The gaps are copied to at most this many other times for that.
    stretch_length
        Values are held out in stretches of this many rows, or as long as the typical
        gap.
    """
    if not gaps.any():
        return gaps
    rng = np.random.default_rng(0)
    n_rows = len(gaps)
    wanted = held_share * seen.sum()
    # Of many gaps, only those in some stretches are copied.
    length = max(stretch_length, min(_typical_gap(gaps), n_rows // 16))
    share = max(wanted / gaps.sum(), length / n_rows)
    held = np.zeros_like(gaps)
    for shift in rng.integers(n_rows, size=n_copies):
        is_copied = (rng.random(n_rows // length + 1) < share).repeat(length)[:n_rows]
        held[is_copied] |= (np.roll(gaps, shift, axis=0) & seen)[is_copied]
        if held.sum() > wanted / 2:
            break
    return held


def _typical_gap(gaps: Array) -> int:
    """Return the number of rows in the stretch of gaps that the typical gap lies in."""
    edges = np.diff(gaps.reshape(len(gaps), -1).T, prepend=False, append=False).ravel()
    lengths = np.sort(np.diff(np.flatnonzero(edges))[::2])
    return int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])


def _guesses(
    part: _Part,
    of_modes: Array,
    of_noise: Array,
    truth: Array | None = None,
    n_ranks: int = 0,
) -> _Guesses:
    """Guess with so many ranks of EOFs, or with those that best recover a `truth`."""
    values, units = part.values, part.units
    rest = (values - of_modes) / units
    means = LocalMeans(~np.isnan(values), part.smoother.spans)
    local = means.of(rest - of_noise)
    # The EOFs are those of the whole field, whose modes they may mend.
    flat, modal = (as_rows(one / units) for one in (values, of_modes))
    start = modal + as_rows(of_noise + (local[0] + local[2]) / 2)
    is_live = ~np.isnan(flat).all(axis=0)
    fits = (
        fit[:, : is_live.sum()]
        for fit in eof_fits(
            *(np.hstack([one[:, is_live], part.others]) for one in (flat, start))
        )
    )
    best = None
    if n_ranks:
        best = next(islice(fits, n_ranks - 1, None))
    elif truth is not None:
        hidden = as_rows(np.where(np.isnan(values), truth / units, np.nan))
        best, n_ranks = _best_fit(fits, hidden[:, is_live])
    of_eofs: Array = np.zeros_like(flat)
    if best is not None:
        of_eofs[:, is_live] = best - modal[:, is_live]
    of_eofs = of_eofs.reshape(values.shape)
    of_rest = np.array([of_noise, of_eofs, *local, *means.of(rest - of_eofs)])
    return _Guesses(of_rest, means.support, n_ranks)


def _best_fit(fits: Iterator[Array], hidden: Array) -> tuple[Array | None, int]:
    """Return the fit that is nearest to the hidden values, and its number from 1."""
    known = ~np.isnan(hidden)
    best = None
    n_best = 0
    least = np.inf
    for number, fit in enumerate(fits if known.any() else (), 1):
        if (error := norm(fit[known] - hidden[known])) < least:
            best, n_best, least = fit, number, error
        if number - n_best == _PATIENCE:
            break
    return best, n_best


def _weights(guesses: Array, targets: Array) -> Array:
    """Return the least-squares blend, which leans towards the filter's guess alone."""
    prior = np.eye(guesses.shape[1])[0]
    misses = targets - guesses @ prior
    ridge = _PRIOR_VALUES * (norm(misses) ** 2 + TINY) / max(len(targets), 1)
    gram = guesses.conj().T @ guesses
    gram += (ridge + 1e-12 * gram.trace().real) * np.eye(len(prior))
    return prior + np.linalg.solve(gram, guesses.conj().T @ misses)


def _band(
    errors: Array,
    supports: Array,
    wanted: Array,
    *,
    values_a_level: int = 200,
    coverage: float = 0.95,
) -> Array:
    """Return the deviation at each `wanted` support, from the errors at the others.

    Other Parameters
    ----------------
    values_a_level
        Each level needs this many values.
    coverage
        Two standard deviations cover this share of the errors.
    """
    if len(errors) < _PRIOR_VALUES:
        return np.ones(wanted.shape)
    n_levels = int(np.clip(len(errors) // values_a_level, 1, _N_LEVELS))
    levels = np.array_split(np.argsort(supports), n_levels)
    deviations = [np.quantile(errors[level], coverage) / 2 for level in levels]
    return np.interp(wanted, [supports[level].mean() for level in levels], deviations)
