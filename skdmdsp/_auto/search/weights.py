"""Weight the columns of a series against the noise that a fit leaves in them.

The likelihood has one spectrum for all columns. It therefore sees them in units of
their own noise, with correlated noise turned down, and counts at each frequency only
as many columns as vary independently there (Satterthwaite, 1946).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft, linalg, ndimage

from ..._linalg import TINY, Array, energies
from ..sampling.series import Series
from ..sampling.transform import Transform
from .exponentials import Projection, Term, inner_by_bin
from .imputation import complete

#: The rows that it takes to learn one direction of the covariance.
_ROWS_EACH = 5
#: No column or direction counts for more than the inverse of this share. The quietest
#: ones of a simulation hold its small nonlinearities, and no noise.
_DEEPEST = 1e-4
#: No more columns count as independent, or the test would be sharper than a real
#: spectrum is smooth.
MOST_COLUMNS = 64
#: The bins over which the independent columns are counted.
_WINDOW = 33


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
    #: The matrix that turns the leading components up again, if any were turned down.
    unmix: Array | None
    #: Whether leading components were to be turned down, and whether there are any.
    decorrelated: bool
    correlated: bool
    #: The terms, each with the share of information.
    terms: list[Term]
    #: The values of the series, with the gaps of single columns filled.
    filled: Array
    #: The penalties that were worked out so far, by bin, size and bins sought.
    penalties: dict[tuple[int, int, float], float] = field(default_factory=dict)

    @property
    def provisional(self) -> bool:
        """Tell whether the noise is correlated, and the weights ignore that."""
        return self.correlated and not self.decorrelated

    @cached_property
    def varying(self) -> Array:
        """Return the energy of each bin around the level."""
        level = [term for term in self.terms if term.is_level]
        whitening = np.ones(self.bins.shape[2])
        projection = Projection(self.transform, self.bins, whitening, level)
        return squares(projection.unweighted)

    @cached_property
    def mean_power(self) -> float:
        """Return the mean square of the bins."""
        return float(np.vdot(self.bins, self.bins).real) / self.bins.size + 1e-100


def squares(bins: Array) -> Array:
    """Return the energy of each bin, over all runs and columns."""
    parts = bins.view(float)
    return inner_by_bin(parts, parts)


def weigh(
    series: Series,
    terms: list[Term],
    whitening: Array,
    scales: Array | None,
    decorrelate: bool,
) -> Weighted:
    """Return the data, weighted for what these terms leave under this `whitening`.

    `scales` are the roots of the feature weights, if the columns are features.
    """
    filled, transform, terms = complete(series, terms)
    bins = transform(filled.copy())
    if bins.shape[1] == 1:
        ones = np.ones(bins.shape[2])
        return Weighted(transform, bins, ones, 1, 0.0, None, True, False, terms, filled)
    residual = Projection(transform, bins, whitening, terms).residual.view(complex)
    if scales is not None:
        gains = 1 / _noise_levels(residual, scales)[:, None]
        bins, residual = bins * gains, residual * gains
    bins, residual = _compressed(series, bins, residual)
    mix, n_learnt, rank = _decorrelator(series, residual)
    unmix, correlated = None, n_learnt > 0
    if n_learnt := n_learnt * decorrelate:
        bins, residual = mix @ bins, mix @ residual
        unmix = mix.conj().T / energies(mix)
    counts = np.clip(_n_independent(series, residual), 1, rank)
    learnt = rank, n_learnt / series.n_rows.sum(), unmix, decorrelate, correlated
    return Weighted(transform, bins, counts, *learnt, terms, filled)


def _equalised(residual: Array, width: int = 5) -> Array:
    """Give all bins one power, so that a peak does not pass for a component."""
    power = squares(residual)
    typical = ndimage.uniform_filter1d(power, width)
    return residual * np.maximum(typical, 1e-12 * power.max() + TINY) ** -0.5


def _noise_levels(residual: Array, scales: Array) -> Array:
    """Return each column's geometric mean over the bins, which no peak inflates."""
    power = np.abs(_equalised(residual) / scales[:, None]) ** 2
    floors = 1e-3 * power.mean(axis=(0, 2), keepdims=True) + TINY
    logs = np.log(power.mean(axis=0, keepdims=True) + floors)
    variances = np.exp(logs.mean(axis=(0, 2)))
    least = _DEEPEST * np.median(variances) + 1e-12 * variances.max()
    return np.sqrt(np.maximum(variances, least))


def _as_columns(series: Series, bins: Array) -> Array:
    """Return one row for each column, which is real for real data."""
    rows = np.ascontiguousarray(bins.swapaxes(0, 1)).reshape(bins.shape[1], -1)
    return rows.view(float) if series.real else rows


def _compressed(series: Series, bins: Array, residual: Array) -> tuple[Array, Array]:
    """Turn more columns than values into as many, with the same inner products."""
    rows = _as_columns(series, bins)
    if len(rows) <= 1.5 * rows.shape[1]:
        return bins, residual
    basis = linalg.qr(rows, mode="economic", check_finite=False)[0].conj().T
    kind = float if series.real else complex
    return tuple((basis @ part.view(kind)).view(complex) for part in (bins, residual))


def _decorrelator(series: Series, residual: Array) -> tuple[Array, int, int]:
    """Return the matrix that turns leading components down, their number and the rank.

    Only what stands out of the scatter of white noise counts as leading.
    """
    rows, n_rows = _as_columns(series, _equalised(residual)), series.n_rows.sum()
    covariance = rows @ rows.conj().T
    levels = np.linalg.eigvalsh(covariance)[::-1]
    rank = int(np.count_nonzero(levels > 1e-12 * levels[0]))
    n_learnt = max(min(rank - 1, n_rows // _ROWS_EACH), 0)
    rank = int(np.clip(rank, 1, MOST_COLUMNS))
    aspect = np.sqrt((n_learnt + 1) / (n_rows + 1))
    edge = ((1 + aspect) / (1 - aspect)) ** 2 * levels[n_learnt]
    cap = max(edge, _DEEPEST * levels[0])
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
    leaks = np.abs(fft.fft(series.gaps)) / series.present.sum(axis=2)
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
