"""Red plus white noise at uneven times, which is whitened by two bidiagonal matrices.

A *table* has one row for each time.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from ..._linalg import TINY, Array, norm

#: The correlations of red noise over one slot that are tried.
_CORRELATIONS = 1 - np.geomspace(0.7, 1e-3, 6)


#: The variances of white noise that are tried, over that of the red noise's innovation.
_NUGGETS = np.geomspace(0.01, 10, 5)


@dataclass(frozen=True)
class RedNoise:
    """Red plus white noise y at some times: D y = L ε, for white ε.

    D and L are lower bidiagonal, and are stored as bands of shape (2, n_times).
    """

    differences: Array
    factor: Array

    def whitened(self, table: Array) -> Array:
        """Return ε."""
        return _solved(self.factor, _multiplied(self.differences, table))

    def coloured(self, table: Array) -> Array:
        """Return y."""
        return _solved(self.differences, _multiplied(self.factor, table))


def red_noise(times: Array, correlation: float, nugget: float) -> RedNoise:
    """Return red noise, in which y[i] − ρ^Δt y[i − 1] is a first-order average."""
    decays = correlation ** np.diff(times, prepend=-np.inf)
    variances = (1 - decays**2) / (1 - correlation**2) + nugget * (1 + decays**2)
    below = -np.append(decays[1:], 0)
    factor = linalg.cholesky_banded([variances, nugget * below], lower=True)
    return RedNoise(np.array([np.ones(len(times)), below]), factor)


def likeliest_red(times: Array, table: Array) -> tuple[float, float]:
    """Return the ρ and the nugget under which the table is most likely."""

    def misfit(parameters: tuple[float, float]) -> float:
        noise = red_noise(times, *parameters)
        size = norm(noise.whitened(table)) + TINY
        return float(np.log(size) + np.log(noise.factor[0]).mean())

    return min(product(_CORRELATIONS, _NUGGETS), key=misfit)


def _multiplied(bands: Array, table: Array) -> Array:
    result = bands[0, :, None] * table
    result[1:] += bands[1, :-1, None] * table[:-1]
    return result


def _solved(bands: Array, table: Array) -> Array:
    solve = linalg.get_lapack_funcs("tbtrs", (bands, table))
    return solve(bands, table, uplo="L")[0]
