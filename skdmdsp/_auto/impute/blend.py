"""Fill the gaps of one tile, by the blend of guesses that best fills further gaps.

Those further gaps are copies of the real ones at other times, so they are as hard to
fill. They choose the rank of the EOFs, the weight of each guess and the width of the
band.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import ndimage

from ..._input.storage.record import MOST_VARIABLES
from ..._linalg import TINY, Array, norm
from .guesses import eof_fits, local_means
from .smoother import Smoother

#: No higher rank is tried after this many in a row have lost.
_PATIENCE = 2
#: The model alone counts as much as this many values that were held out.
_PRIOR_VALUES = 20
#: A value this many deviations from its feature's median is a bad reading.
_FAR = 30.0
#: The band is set for this many levels of how much is seen nearby, with values enough.
_N_LEVELS = 4


@dataclass(frozen=True)
class _Guesses:
    """The part of the modes, and guesses of the rest in units of the scatter."""

    of_modes: Array
    #: Shape (n_guesses, *shape). The first is the filter's.
    of_rest: Array
    #: How much is seen around each cell.
    support: Array
    #: The number of ranks that the EOFs went through.
    n_ranks: int


def fill(values: Array, smoother: Smoother) -> Array:
    """Return the expected values and their standard deviations, stacked."""
    gaps = np.isnan(values) & ~smoother.missing
    if not gaps.any():
        return np.array([values, np.where(smoother.missing, np.nan, 0 * values.real)])
    units = _units(smoother.scatter)
    trusted = np.where(_are_far(values, units) | smoother.missing, np.nan, values)
    first = np.take_along_axis(trusted, np.isnan(trusted).argmin(axis=0)[None], axis=0)
    # A feature that never moves, such as open water in a map of ice, is its own guess.
    is_still = ((trusted == first) | np.isnan(trusted)).all(axis=0)
    is_still &= (trusted == first).sum(axis=0) > _PRIOR_VALUES
    held = _held_out(gaps & ~is_still, ~np.isnan(trusted) & ~is_still)
    trial = _guesses(np.where(held, np.nan, trusted), smoother, units, trusted)
    targets = ((trusted - trial.of_modes) / units)[held]
    weights = _weights(trial.of_rest[:, held].T, targets)
    errors = np.abs(targets - weights @ trial.of_rest[:, held])
    final = _guesses(trusted, smoother, units, n_ranks=trial.n_ranks)
    expected = final.of_modes + units * np.tensordot(weights, final.of_rest, axes=1)
    deviations = units * _band(errors, trial.support[held], final.support)
    # Of a feature that is never seen, only the model knows anything.
    unseen = np.isnan(trusted).all(axis=0)
    expected = np.where(unseen, final.of_modes + units * final.of_rest[0], expected)
    deviations = np.where(unseen, np.maximum(deviations, smoother.scatter), deviations)
    expected = np.where(is_still, first, expected)
    deviations = np.where(smoother.missing, np.nan, deviations * (gaps & ~is_still))
    return np.array([np.where(gaps, expected, values), deviations])


def _units(scatter: Array, *, reach: float = 2.0) -> Array:
    """Return each feature's scatter, on a map at least that of the cells in `reach`."""
    scatter = np.nan_to_num(scatter)
    if scatter.ndim > 1:
        widths = [reach * (size > MOST_VARIABLES) for size in scatter.shape]
        around = np.sqrt(ndimage.gaussian_filter(scatter**2, widths))
        scatter = np.maximum(scatter, around)
    return np.where(scatter > TINY, scatter, scatter.max() or 1.0)


def _are_far(values: Array, units: Array) -> Array:
    seen = np.ma.masked_invalid(values)
    sizes = np.abs(seen - np.ma.median(seen.real, axis=0))
    limits = _FAR * np.maximum(np.ma.median(sizes, axis=0), units)
    return np.ma.filled(sizes > limits, False)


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
    values: Array,
    smoother: Smoother,
    units: Array,
    truth: Array | None = None,
    n_ranks: int = 0,
) -> _Guesses:
    """Guess with so many ranks of EOFs, or with those that best recover a `truth`."""
    spans = smoother.sampling.spans
    # The filter weighs a feature by its own scatter, so it can bear less than the rest.
    is_far = _are_far(values, smoother.scatter)
    of_modes, of_noise = smoother.expected(np.where(is_far, np.nan, values), units)
    rest = (values - of_modes) / units
    of_noise /= units
    local, support = local_means(rest - of_noise, spans)
    # The EOFs are those of the whole field, whose modes they may mend.
    flat = (values / units).reshape(len(values), -1)
    start = (of_modes / units + of_noise + (local[0] + local[2]) / 2).reshape(
        flat.shape
    )
    is_live = ~np.isnan(flat).all(axis=0)
    fits = eof_fits(flat[:, is_live], start[:, is_live])
    best = None
    if n_ranks:
        best = next(islice(fits, n_ranks - 1, None))
    elif truth is not None:
        hidden = np.where(np.isnan(values), truth / units, np.nan).reshape(flat.shape)
        best, n_ranks = _best_fit(fits, hidden[:, is_live])
    of_eofs: Array = np.zeros_like(flat)
    if best is not None:
        of_eofs[:, is_live] = best - (of_modes / units).reshape(flat.shape)[:, is_live]
    of_eofs = of_eofs.reshape(values.shape)
    beside_eofs = local_means(rest - of_eofs, spans)[0]
    of_rest = np.array([of_noise, of_eofs, *local, *beside_eofs])
    return _Guesses(of_modes, of_rest, support, n_ranks)


def _best_fit(fits: Iterator[Array], hidden: Array) -> tuple[Array | None, int]:
    """Return the fit that is nearest to the hidden values, and its number from 1."""
    known = ~np.isnan(hidden)
    best = None
    n_best = 0
    least = np.inf
    for number, fit in enumerate(fits if known.any() else (), 1):
        if (error := norm((fit - hidden)[known])) < least:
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
