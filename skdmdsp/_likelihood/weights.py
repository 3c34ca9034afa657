"""Weight the columns of a series against the noise that a fit leaves in them.

The likelihood has one spectrum for all columns. It therefore sees them in units of
their own noise, with correlated noise turned down, and counts at each frequency only
as many columns as vary independently there (Satterthwaite, 1946).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft, linalg, ndimage

from .._linalg import TINY, Array, energies, triangular_factor
from .exponentials import Projection, Term, courses, inner
from .series import Series, Transform, interpolated, neighbours

#: The rows that it takes to learn one direction of the covariance, and one lag.
_ROWS_EACH, _ROWS_A_LAG = 5, 10
#: No column or direction counts for more than the inverse of this share. The quietest
#: ones of a simulation hold its small nonlinearities, and no noise.
_DEEPEST = 1e-4
#: No more columns count as independent, or the test would be sharper than a real
#: spectrum is smooth.
MOST_COLUMNS = 64
#: The bins over which the independent columns are counted.
_WINDOW = 33
#: A term that owes less of its evidence to measured values only echoes the gaps.
_LEAST_SEEN = 0.1
#: The padding is bridged with at most so many lags, fitted to so many windows.
_MOST_LAGS, _N_WINDOWS = 16, 8192


@dataclass(frozen=True)
class Weighted:
    """The data of the likelihood."""

    transform: Transform
    #: Shape (n_runs, n_columns, n_bins).
    bins: Array
    #: The number of independent columns in each bin.
    n_independent: Array
    #: The most that there could be.
    rank: int
    #: The share of the rows that went into learning the weights.
    spent: float
    #: The matrix that turns loud directions up again, if any were turned down.
    unmix: Array | None
    #: Whether loud directions were to be turned down, and whether there are any.
    decorrelated: bool
    correlated: bool
    #: The terms, each with the share of it that is seen.
    terms: list[Term]
    #: The values of the series, with the gaps of single columns filled.
    filled: Array
    #: The penalties that were worked out so far, by bin, size and whether it is sought.
    penalties: dict[tuple[int, int, bool], float] = field(default_factory=dict)

    @property
    def provisional(self) -> bool:
        """Tell whether the noise is correlated, and the weights ignore that."""
        return self.correlated and not self.decorrelated

    @cached_property
    def varying(self) -> Array:
        """Return the energy of each bin around the level."""
        level = [term for term in self.terms if term.is_level]
        roots = np.ones(self.bins.shape[2])
        return squares(Projection(self.transform, self.bins, roots, level).left)

    @cached_property
    def mean_power(self) -> float:
        """Return the mean square of the bins."""
        return float(np.vdot(self.bins, self.bins).real) / self.bins.size + 1e-100


def squares(bins: Array) -> Array:
    """Return the energy of each bin, over all runs and columns."""
    parts = bins.view(float)
    both = np.einsum("rcf,rcf->f", parts, parts)
    return both[::2] + both[1::2]


def weigh(
    series: Series,
    terms: list[Term],
    roots: Array,
    scales: Array | None,
    decorrelate: bool,
) -> Weighted:
    """Return the data, weighted for what these terms leave when bins have `roots`.

    `scales` are the roots of the feature weights, if the columns are features.
    """
    filled, transform, terms = _completed(series, terms)
    bins = transform(filled.copy())
    if bins.shape[1] == 1:
        ones = np.ones(bins.shape[2])
        return Weighted(transform, bins, ones, 1, 0.0, None, True, False, terms, filled)
    residual = Projection(transform, bins, roots, terms).residual.view(complex)
    if scales is not None:
        gains = 1 / _noise_levels(residual, scales)[:, None]
        bins, residual = bins * gains, residual * gains
    bins, residual = _compressed(series, bins, residual)
    mix, n_learnt, rank = _decorrelator(series, residual)
    unmix, correlated = None, n_learnt > 0
    if n_learnt := n_learnt * decorrelate:
        bins, residual = mix @ bins, mix @ residual
        unmix = mix.conj().T / energies(mix)
    spent = n_learnt / series.n_rows.sum()
    return Weighted(
        transform,
        bins,
        np.clip(_n_independent(series, residual), 1, rank),
        rank,
        spent,
        unmix,
        decorrelate,
        correlated,
        terms,
        filled,
    )


def _equalised(residual: Array, width: int = 5) -> Array:
    """Give all bins one power, so that a peak does not pass for a loud direction."""
    power = squares(residual)
    typical = np.maximum(
        ndimage.uniform_filter1d(power, width), 1e-12 * power.max() + TINY
    )
    return residual * typical**-0.5


def _noise_levels(residual: Array, scales: Array) -> Array:
    """Return each column's geometric mean over the bins, which no peak inflates."""
    power = np.abs(_equalised(residual) / scales[:, None]) ** 2
    floors = 1e-3 * power.mean(axis=(0, 2), keepdims=True) + TINY
    variances = np.exp(
        np.log(power.mean(axis=0, keepdims=True) + floors).mean(axis=(0, 2))
    )
    return np.sqrt(
        np.maximum(variances, _DEEPEST * np.median(variances) + 1e-12 * variances.max())
    )


def _as_columns(series: Series, bins: Array) -> Array:
    """Return one row for each column, which is real for real data."""
    rows = np.ascontiguousarray(bins.swapaxes(0, 1)).reshape(bins.shape[1], -1)
    return rows.view(float) if series.real else rows


def _compressed(series: Series, bins: Array, residual: Array) -> tuple[Array, Array]:
    """Turn more columns than values into as many, with the same inner products."""
    rows = _as_columns(series, bins)
    if len(rows) <= 1.5 * rows.shape[1]:
        return bins, residual
    frame = linalg.qr(rows, mode="economic", check_finite=False)[0].conj().T
    kind = float if series.real else complex
    return tuple((frame @ part.view(kind)).view(complex) for part in (bins, residual))


def _decorrelator(series: Series, residual: Array) -> tuple[Array, int, int]:
    """Return the matrix that turns loud directions down, their number, and the rank.

    Only what stands out of the scatter of white noise counts as loud.
    """
    rows, n_rows = _as_columns(series, _equalised(residual)), series.n_rows.sum()
    covariance = rows @ rows.conj().T
    levels = np.linalg.eigvalsh(covariance)[::-1]
    rank = int(np.count_nonzero(levels > 1e-12 * levels[0]))
    n_learnt = max(min(rank - 1, n_rows // _ROWS_EACH), 0)
    rank = int(np.clip(rank, 1, MOST_COLUMNS))
    aspect = np.sqrt((n_learnt + 1) / (n_rows + 1))
    cap = max(
        ((1 + aspect) / (1 - aspect)) ** 2 * levels[n_learnt], _DEEPEST * levels[0]
    )
    if not levels[0] > cap:
        return covariance, 0, rank
    levels, directions = np.linalg.eigh(covariance)
    gains = np.sqrt(cap / np.maximum(levels, cap))
    return (directions * gains).conj().T, int(np.count_nonzero(gains < 1)), rank


def _n_independent(series: Series, residual: Array) -> Array:
    """Return (tr S)² / tr S² of the spectral matrix S, from pairs of nearby bins."""
    residual = _equalised(residual, 2 * _WINDOW)
    n_bins = residual.shape[2]
    power, (own, shared) = (np.abs(residual) ** 2).sum(axis=1), np.zeros((2, n_bins))
    present = series.present[:, 0]
    gaps = ~present & np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    leaks = np.abs(fft.fft(gaps)) / present.sum(axis=1, keepdims=True)
    for lag in range(2, min(5, n_bins)):
        later, earlier = residual[..., lag:], residual[..., :-lag]
        products = np.einsum("rcf,rcf->rf", later, earlier.conj())
        sizes = np.sqrt(power[:, lag:] * power[:, :-lag])
        # Gaps correlate all bins alike, however many columns there are.
        common = (products * sizes).sum(axis=1) / ((sizes**2).sum(axis=1) + TINY)
        common *= np.minimum(leaks[:, lag] / (np.abs(common) + TINY), 1)
        middle = slice(lag // 2, n_bins - lag + lag // 2)
        shared[middle] += (np.abs(products - common[:, None] * sizes) ** 2).sum(axis=0)
        own[middle] += (1 - np.abs(common) ** 2) @ sizes**2
    window = _WINDOW if series.density else 2 * n_bins
    own, shared = (ndimage.uniform_filter1d(part, window) for part in (own, shared))
    return own / np.maximum(shared, TINY)


def _completed(
    series: Series, terms: list[Term]
) -> tuple[Array, Transform, list[Term]]:
    """Fill the gaps of single columns with what the model expects there.

    Also return the transform for such a residual, and the terms.
    """
    rows = courses(series, terms) * series.present
    seen = series.present if series.seen is None else series.seen
    moments = _moments(seen, rows)
    pulls = inner(series.values, rows)[..., None]
    coefficients = np.linalg.solve(moments.conj(), pulls)[..., 0]
    if series.seen is not None:
        ridge = _ridge(series.values, seen, coefficients @ rows, rows, terms)
        coefficients = np.linalg.solve(moments.conj() + ridge, pulls)[..., 0]
    fitted, filled = coefficients @ rows, series.values
    residual = (series.values - fitted) * seen
    memory = _memory(series, residual, seen)
    firsts = np.cumsum([0, *(term.size for term in terms)])[:-1]
    levels = np.array([term.is_level for term in terms], bool)
    shares = _calmness(residual, memory, rows, firsts)
    if series.seen is not None:
        # A term is seen as far as no other could stand in for it at the values known.
        known, whole = (
            np.add.reduceat(_evidence(coefficients, own), firsts)
            for own in (moments, _moments(series.present, rows))
        )
        echoes = (known < _LEAST_SEEN * whole) & ~levels
        shares *= np.where(echoes, 1e-30, np.maximum(known / (whole + TINY), 1e-9))
        # Filled values add to a mode, and take from the noise.
        shares *= seen.mean() / series.present.mean()
        guess = fitted + interpolated(residual, neighbours(seen, memory))
        filled = np.where(seen, series.values, guess)
    terms = [replace(t, seen=share) for t, share in zip(terms, shares, strict=True)]
    return filled, Transform(series, memory, _lags(series, residual, seen)), terms


def _ridge(
    values: Array, seen: Array, fitted: Array, rows: Array, terms: list[Term]
) -> Array:
    """Return the prior precision under which no mode exceeds a column's variation.

    Without it, a mode that lives within a column's gap would fill that with any size.
    """
    counts = np.maximum(seen.sum(axis=2, keepdims=True), 1)
    means = values.sum(axis=2, keepdims=True) / counts
    noise, variation = (
        (np.abs((values - fit) * seen) ** 2).sum(axis=2, keepdims=True)
        for fit in (fitted, means)
    )
    modes = np.repeat([not t.is_level for t in terms], [t.size for t in terms])
    sizes = (np.abs(rows) ** 2).sum(axis=2)[:, None] * modes
    ratios = np.minimum(noise / (variation + TINY), 1) / counts
    return (ratios * sizes)[..., None] * np.eye(len(modes))


def _evidence(coefficients: Array, moments: Array) -> Array:
    """Return Wald's statistic of each row of V, for noise of unit variance."""
    variances = np.einsum("...kk->...k", np.linalg.inv(moments))
    return np.abs(coefficients**2 / variances).sum(axis=(0, 1))


def _calmness(residual: Array, memory: float, rows: Array, firsts: Array) -> Array:
    """Return the noise's variance over that under each term, where that is larger."""
    now, before = residual[..., 1:], residual[..., :-1]
    squares = np.abs(now - memory * before) ** 2 * (now != 0) * (before != 0)
    energy, envelopes = squares.sum(axis=1, keepdims=True), np.abs(rows[..., 1:]) ** 2
    weighted, weights = (
        np.add.reduceat((part * envelopes).sum(axis=(0, 2)), firsts)
        for part in (energy, energy > 0)
    )
    mean = energy.sum() / max(np.count_nonzero(energy), 1) + TINY
    return mean / np.maximum(weighted / (weights + TINY), mean)


def _moments(seen: Array, rows: Array) -> Array:
    """Return the inner products of the rows over what each column has."""
    weights = seen.astype(float)
    if seen.shape[1] < rows.shape[1] or not rows.size:
        parts = [inner(rows * mask[:, None], rows) for mask in weights.swapaxes(0, 1)]
        moments = np.stack(parts, 1)
    else:
        parts = [inner(weights, rows * r[:, None].conj()) for r in rows.swapaxes(0, 1)]
        moments = np.stack(parts, 2)
    energies = (np.abs(rows) ** 2).sum(axis=2)[:, None, None] + 1e-100
    return moments + 1e-14 * energies * np.eye(rows.shape[1])


def _memory(series: Series, residual: Array, seen: Array) -> float:
    """Return the correlation over one slot, from rows that follow each other."""
    shared = own = lapses = count = 0.0
    for run, mask in zip(residual, np.broadcast_to(seen, residual.shape), strict=True):
        slots = np.flatnonzero(mask.any(axis=0))
        run = run[:, slots] / (np.abs(run).max(axis=1, keepdims=True) + TINY)
        both = mask[:, slots[1:]] & mask[:, slots[:-1]]
        now, before = run[:, 1:] * both, run[:, :-1] * both
        shared += 2 * np.vdot(now, before).real
        own += np.vdot(now, now).real + np.vdot(before, before).real
        lapses, count = lapses + np.log(np.diff(slots)).sum(), count + len(slots) - 1
    correlation = shared / max(own, TINY)
    if not series.density or correlation < 3 / np.sqrt(max(count, 1)):
        return 0.0
    return min(correlation ** np.exp(-lapses / count), 1 - 1e-6)


def _lags(series: Series, residual: Array, seen: Array) -> Array | None:
    """Return a stable autoregression of the columns, if it needs more than one lag."""
    n_rows = series.n_rows.max()
    most = min(_MOST_LAGS, n_rows // _ROWS_A_LAG)
    if series.density != 1 or len(series.times) > 1 or most < 2:
        return None
    rows, masks = (
        np.vstack(list(part)) for part in np.broadcast_arrays(residual, seen)
    )
    rows = rows / (np.abs(rows).max(axis=1, keepdims=True) + TINY)
    stride = max(rows.size // _N_WINDOWS, 1)
    starts = np.arange(0, rows.size - most, stride)[:, None] + np.arange(most + 1)[::-1]
    starts = starts[masks.ravel()[starts].all(axis=1)]
    if len(starts) < _ROWS_A_LAG * most:
        return None
    factor = triangular_factor([np.roll(rows.ravel()[starts], -1, axis=1)])
    left = (
        np.cumsum(np.abs(factor[::-1, -1]) ** 2)[::-1]
        + 1e-12 * np.abs(factor[0, 0]) ** 2
        + TINY
    )
    order = np.argmin(
        np.log(left) + np.log(len(starts)) / len(starts) * np.arange(most + 1)
    )
    if order < 2:
        return None
    lags = np.linalg.lstsq(factor[:order, :order], factor[:order, -1], rcond=1e-7)[0]
    roots = np.roots(np.r_[1, -lags])
    stable = -np.atleast_1d(np.poly(roots / np.maximum(np.abs(roots), 1)))[1:]
    return stable.real if series.real else stable.astype(complex)
