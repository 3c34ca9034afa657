"""Two guesses of a gap that need no model: by EOFs, and by the values near it.

For the empirical orthogonal functions (Beckers and Rixen, 2003), the rows are replaced
by their expected signal, under a covariance of low rank plus white noise, and that is
put into the gaps, in turn. Rows are flat, and NaN at gaps.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from sklearn.utils.extmath import randomized_svd

from ..._input.storage.kernels import as_rows
from ..._linalg import TINY, Array, energies, leading_eigenpairs, norm, row_gram

#: The ranks that are tried, in this order.
RANKS = (1, 2, 4, 7, 11, 17, 26, 40, 60)
#: The subspace has this many further directions, which show the level of the noise.
_N_SPARE = 3
#: The widths of the kernels, in rows and in cells. Each pair gives one local mean.
_KERNELS = ((0.7, 0.0), (2.5, 0.0), (0.0, 0.8), (0.0, 2.5))
#: The widest reaches this many cells.
REACH = 10
#: Where a kernel meets less than this share of values, its guess fades to zero.
_LEAST_SHARE = 0.02
#: Two neighbours with this correlation lower an error by a quarter of a percent.
_FAINT = 0.05
#: So many values show a correlation of that size.
_FEWEST_WHITE = 10_000
#: An EOF within this factor of the noise's is too poorly known to be of use.
_EDGE = 1.1
#: Noise is steady if no eighth of the rows has this many times its mean variance.
_STEADY = 1.2


def eof_fits(
    rows: Array,
    first_guess: Array,
    *,
    n_turns: int = 8,
    relaxation: float = 1.6,
) -> Iterator[Array]:
    """Yield the expected rows at each of the `RANKS` that they have room for.

    Other Parameters
    ----------------
    n_turns
        The turns at each rank.
    relaxation
        The gaps move this many times as far as a turn asks, which halves the turns.
    """
    gaps = np.flatnonzero(np.isnan(rows))
    filled = np.ascontiguousarray(np.where(np.isnan(rows), first_guess, rows))
    rng = np.random.default_rng(0)
    left = np.zeros((len(rows), 0), rows.dtype)
    for rank in RANKS:
        if rank >= min(rows.shape):
            return
        width = min(rank + _N_SPARE, *rows.shape)
        left = np.hstack(
            [left, rng.standard_normal((len(rows), width - left.shape[1]))]
        )
        for _ in range(n_turns):
            means = filled.mean(axis=0)
            signal, left = _signal(filled - means, left, rank)
            signal += means
            own = filled.take(gaps)
            filled.put(gaps, own + relaxation * (signal.take(gaps) - own))
        yield signal


def _signal(rows: Array, left: Array, rank: int) -> tuple[Array, Array]:
    """Return the Wiener estimate and the subspace, after one subspace iteration."""
    left = np.linalg.qr(rows @ (rows.conj().T @ left))[0]
    right = left.conj().T @ rows
    squares, axes = np.linalg.eigh(right @ right.conj().T)
    squares = squares[::-1].clip(TINY)
    axes = axes[:, ::-1]
    gains = 1 - squares[rank] / squares[:rank]
    left = left @ axes
    return (left[:, :rank] * gains) @ (axes[:, :rank].conj().T @ right), left


class LocalMeans:
    """Weighted means of the `seen` values around each cell, within its run."""

    def __init__(self, seen: Array, spans: list[slice]) -> None:
        self.seen = seen
        self.spans = spans
        self.weights = self._smoothed(seen.astype(np.float32))

    @property
    def support(self) -> Array:
        """Return how much is seen around each cell, from 0 to 1."""
        return np.mean(self.weights, axis=0)

    def of(self, fields: Array) -> list[Array]:
        """Return one guess for each kernel."""
        sums = self._smoothed(np.where(self.seen, fields, 0))
        return [
            own / (weights + _LEAST_SHARE)
            for own, weights in zip(sums, self.weights, strict=True)
        ]

    def _smoothed(self, fields: Array) -> list[Array]:
        results = [np.empty_like(fields) for _ in _KERNELS]
        for result, (rows, cells) in zip(results, _KERNELS, strict=True):
            widths = [rows] + [cells] * (fields.ndim - 1)
            for span in self.spans:
                ndimage.gaussian_filter(
                    fields[span], widths, output=result[span], mode="constant"
                )
        return results


def leading_scores(rows: Array, weights: Array) -> Array:
    """Return a few columns that stand for the weighted ones among the EOFs."""
    is_used = weights > 0
    width = RANKS[-1] + _N_SPARE
    if is_used.sum() <= width:
        return rows[:, is_used] * weights[is_used]
    centred = rows - rows.mean(axis=0)
    centred[:, ~is_used] = 0
    centred *= weights
    is_wide = len(rows) <= rows.shape[1]
    gram = row_gram(centred if is_wide else centred.conj().T)
    squares, axes = leading_eigenpairs(gram, min(width, len(gram)))
    return axes * np.sqrt(squares.clip(0)) if is_wide else centred @ axes


def is_white(rest: Array) -> bool:
    """Tell whether a model leaves steady noise, of which no EOF or neighbour tells.

    The largest singular value of white noise is σ (√rows + √features).
    """
    seen = ~np.isnan(rest)
    if seen.sum() < _FEWEST_WHITE or min(as_rows(rest).shape) < 2:
        return False
    values = np.where(seen, rest, 0)
    energy = norm(values) ** 2
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        if abs((along[1:].conj() * along[:-1]).sum()) > _FAINT * energy:
            return False
    rows = as_rows(values)[:, seen.any(axis=0).ravel()]
    eighths = np.linspace(0, len(rows), 8, endpoint=False).astype(int)
    by_row = energies(rows), as_rows(seen).sum(axis=1)
    sums, counts = (np.add.reduceat(one, eighths) for one in by_row)
    if np.any(sums > _STEADY * counts * energy / seen.sum()):
        return False
    largest = randomized_svd(rows, 1, n_iter=4, random_state=0)[1][0]
    edge = np.sqrt(energy / rows.size) * np.sqrt(rows.shape).sum()
    return bool(largest < _EDGE * edge)
