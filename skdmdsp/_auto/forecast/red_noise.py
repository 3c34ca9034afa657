"""Split a noise into a white part and a red one, u(t + 1) = ρ u(t) + ε(t)."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._linalg import TINY, Array

#: The prior of ρ is even on this grid.
_CORRELATIONS = 1 - np.geomspace(0.8, 1e-4, 20)
#: The prior of the red part's share of the one-step variance is even on this grid.
_SHARES = np.r_[np.geomspace(1e-3, 0.5, 9), 0.75, 0.95, 0.999]
#: White noise alone has this many times the prior weight of one point of those grids.
_WHITE_ODDS = 200.0
#: Such spectra are smooth in log frequency, so bins are pooled in this many bands.
_N_BANDS = 256


class NoiseParts(NamedTuple):
    """The two variances and ρ of each column."""

    white: Array
    red: Array
    correlation: Array


def white_and_red(rows: Array) -> NoiseParts:
    """Return the parts of each column of (n_samples, n_columns).

    They are posterior means under Whittle's likelihood of the cosine transform, less
    the mean. The likeliest ρ alone would often promise a return to the level that the
    record does not establish. With s the red share, each point of the prior has

        S(ω) = σ² (1 − s + s / |1 − ρ exp(i ω)|²),

    and σ² is fitted to each column.
    """
    edges = np.unique(np.geomspace(1, len(rows), _N_BANDS).round().astype(int))
    counts = np.diff(edges)
    angles = np.pi * (edges[:-1] + edges[1:] - 1) / 2 / len(rows)
    power = np.abs(fft.dct(rows, norm="ortho", axis=0)) ** 2 + TINY
    power = np.add.reduceat(power, edges[:-1])

    # The first point of the prior is white noise.
    rho, share = (np.append(0, g)[:, None] for g in np.meshgrid(_CORRELATIONS, _SHARES))
    spectra = share / (1 + rho**2 - 2 * rho * np.cos(angles)) + 1 - share
    variances = (1 / spectra) @ power / counts.sum()
    misfits = (counts.sum() * np.log(variances) + np.log(spectra) @ counts[:, None]) / 2
    posterior = np.exp(misfits.min(axis=0) - misfits)
    posterior[0] *= _WHITE_ODDS
    weighted = variances * (posterior / posterior.sum(axis=0))

    white = (weighted * (1 - share)).sum(axis=0)
    innovations = (weighted * share).sum(axis=0)
    log_rates = (weighted * share * np.log1p(-rho)).sum(axis=0) / (innovations + TINY)
    correlation = 1 - np.exp(log_rates)
    return NoiseParts(white, innovations / (1 - correlation**2), correlation)


def red_spectrum(correlation: Array | float, omegas: Array) -> Array:
    """Return the spectrum of red noise of unit variance, at these radians a step."""
    return (1 - correlation**2) / np.abs(1 - correlation * np.exp(1j * omegas)) ** 2
