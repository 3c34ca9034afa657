"""Weight the columns of a series against the noise that a fit leaves in them.

The likelihood has one spectral density for all columns. It therefore sees them in units
of their own noise, with correlated noise turned down, and counts at each frequency only
as many columns as vary independently there (Satterthwaite, 1946).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft, linalg, ndimage

from ..._linalg import TINY, Array, energies
from .exponentials import Term
from .imputation import complete
from .least_squares import LeastSquares, energy_by_bin
from .rows import Rows
from .series import Series
from .transform import Transform

#: It takes this many rows to learn one direction of the covariance.
_ROWS_EACH = 5
#: No column or direction counts as quieter than this share of the variance. The
#: quietest ones of a simulation hold its small nonlinearities, and no noise.
_DEEPEST = 1e-4
#: No more columns count as independent, or the test would be sharper than a real
#: spectrum is smooth.
MOST_COLUMNS = 64
#: The independent columns are counted over this many bins.
_WINDOW = 33


@dataclass(frozen=True)
class Weighted:
    """The data of the likelihood."""

    rows: Rows
    #: The terms, each with its share of information.
    terms: list[Term]
    #: The values of the series, with the gaps of single columns filled.
    filled: Array
    #: Z, of shape (n_runs, n_columns, n_bins).
    bins: Array
    #: The number of independent columns in each bin.
    n_independent: Array
    #: The most that there could be.
    rank: int = 1
    #: Whether the noise has leading components.
    correlated: bool = False
    #: Whether any such components were to be turned down.
    decorrelated: bool = True
    #: The matrix that turns them up again, if some were turned down.
    unmix: Array | None = None
    #: The share of the rows that went into learning those.
    spent: float = 0.0
    #: The penalties that were worked out so far.
    penalties: dict[tuple[float, ...], float] = field(default_factory=dict)

    @property
    def transform(self) -> Transform:
        """Return the map from slots to bins."""
        return self.rows.transform

    @property
    def provisional(self) -> bool:
        """Tell whether the noise is correlated, and the weights ignore that."""
        return self.correlated and not self.decorrelated

    @cached_property
    def counts(self) -> Array:
        """Return the number of independent complex values in each bin."""
        return self.rows.series.counts * self.n_independent

    @cached_property
    def varying(self) -> Array:
        """Return the energy of each bin around the level."""
        level = [term for term in self.terms if term.is_level]
        flat = np.ones(self.bins.shape[2])
        solution = LeastSquares(self.rows, self.bins, flat, level)
        return energy_by_bin(solution.residual_bins())

    @cached_property
    def mean_power(self) -> float:
        """Return the mean square of the bins."""
        return float(np.vdot(self.bins, self.bins).real) / self.bins.size + 1e-100


def weigh(
    series: Series,
    terms: list[Term],
    whitening: Array,
    scales: Array | None,
    *,
    decorrelate: bool,
) -> Weighted:
    """Return the data, weighted for what these terms leave under this `whitening`.

    `scales` are the roots of the feature weights, if the columns are features.
    """
    filled, transform, terms = complete(series, terms)
    rows = Rows(transform)
    bins = transform(filled.copy())
    if bins.shape[1] == 1:
        return Weighted(rows, terms, filled, bins, np.ones(bins.shape[2]))
    residual = LeastSquares(rows, bins, whitening, terms).residual.view(complex)
    if scales is not None:
        factors = 1 / _noise_levels(residual, scales)[:, None]
        bins = bins * factors
        residual = residual * factors
    bins, residual = _compressed(series, bins, residual)
    mix, n_leading, rank = _decorrelator(series, residual)
    unmix = None
    spent = 0.0
    if decorrelate and n_leading:
        bins = mix @ bins
        residual = mix @ residual
        unmix = mix.conj().T / energies(mix)
        spent = n_leading / series.n_rows.sum()
    return Weighted(
        rows=rows,
        terms=terms,
        filled=filled,
        bins=bins,
        n_independent=np.clip(_n_independent(series, residual), 1, rank),
        rank=rank,
        correlated=n_leading > 0,
        decorrelated=decorrelate,
        unmix=unmix,
        spent=spent,
    )


def _equalised(residual: Array, width: int = 5) -> Array:
    """Give all bins one power, so that a peak does not pass for a component."""
    power = energy_by_bin(residual)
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

    def in_basis(values: Array) -> Array:
        return (basis @ values.view(basis.dtype)).view(complex)

    return in_basis(bins), in_basis(residual)


def _decorrelator(series: Series, residual: Array) -> tuple[Array, int, int]:
    """Return the matrix that turns leading components down, their number and the rank.

    A component leads if it stands out of the eigenvalues of white noise, whose largest
    and least have the ratio of Marchenko and Pastur.
    """
    rows = _as_columns(series, _equalised(residual))
    n_rows = series.n_rows.sum()
    covariance = rows @ rows.conj().T
    levels = np.linalg.eigvalsh(covariance)[::-1]
    rank = int(np.count_nonzero(levels > 1e-12 * levels[0]))
    n_learnable = max(min(rank - 1, n_rows // _ROWS_EACH), 0)
    rank = int(np.clip(rank, 1, MOST_COLUMNS))
    aspect = np.sqrt((n_learnable + 1) / (n_rows + 1))
    white_edge = ((1 + aspect) / (1 - aspect)) ** 2 * levels[n_learnable]
    cap = max(white_edge, _DEEPEST * levels[0])
    if not levels[0] > cap:
        return np.eye(len(levels)), 0, rank
    levels, directions = np.linalg.eigh(covariance)
    factors = np.sqrt(cap / np.maximum(levels, cap))
    return (directions * factors).conj().T, int(np.count_nonzero(factors < 1)), rank


def _n_independent(series: Series, residual: Array) -> Array:
    """Return (tr S)² / tr S² of the spectral matrix S, from pairs of nearby bins.

    For independent bins z and z′, |z|² |z′|² has the mean (tr S)², and |z* z′|² has the
    mean tr S².
    """
    residual = _equalised(residual, 2 * _WINDOW)
    n_bins = residual.shape[2]
    power = (np.abs(residual) ** 2).sum(axis=1)
    leaks = np.abs(fft.fft(series.gaps)) / series.present.sum(axis=2)
    squared_traces = np.zeros(n_bins)
    traces_of_squares = np.zeros(n_bins)
    for lag in range(2, min(5, n_bins)):
        later = residual[..., lag:]
        earlier = residual[..., :-lag]
        products = np.einsum("rcf,rcf->rf", later, earlier.conj())
        sizes = np.sqrt(power[:, lag:] * power[:, :-lag])
        # Gaps correlate all bins alike, however many columns there are.
        common = (products * sizes).sum(axis=1) / ((sizes**2).sum(axis=1) + TINY)
        common *= np.minimum(leaks[:, lag] / (np.abs(common) + TINY), 1)
        uncorrelated = products - common[:, None] * sizes
        middle = slice(lag // 2, n_bins - lag + lag // 2)
        traces_of_squares[middle] += (np.abs(uncorrelated) ** 2).sum(axis=0)
        squared_traces[middle] += (1 - np.abs(common) ** 2) @ sizes**2
    window = 2 * n_bins if series.sparse else _WINDOW
    squared_traces = ndimage.uniform_filter1d(squared_traces, window)
    traces_of_squares = ndimage.uniform_filter1d(traces_of_squares, window)
    return squared_traces / np.maximum(traces_of_squares, TINY)
