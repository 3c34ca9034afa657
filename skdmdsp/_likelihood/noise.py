"""Estimate the noise from a residual, and weight the series to make it white.

The noise has a memory ρ in time and any covariance between columns. These weights only
make the fit efficient: tests and errors go by the spectrum that is actually left.
"""

import numpy as np
from scipy import sparse

from .._choice.series import Series
from .._linalg import TINY, Array

#: Candidates for ρ, from none to one that outlasts most records.
_MEMORIES = 1 - np.geomspace(1, 0.002, 60)
#: Memory is used once it raises twice the log-likelihood of one column by this much.
_EVIDENCE = 4.0
#: The rows that it takes to learn one direction of the covariance.
_ROWS_PER_DIRECTION = 10
#: No direction is turned down further than this in variance. Sensors in other units
#: need the first. A smooth residual is misfit and not noise, and gets the second: its
#: quiet directions hold only the system's small nonlinearities.
_DEEPEST, _DEEPEST_SMOOTH = 1e-14, 1e-4
#: A residual with this ρ or more is smooth.
SMOOTH = 0.99
#: More columns than this, as many runs have, are scaled one by one.
_MOST_MIXED = 512


def fit_memory(series: Series, residual: Array, logs: Array) -> float:
    """Return the likeliest ρ of noise with the correlation ρ^Δt.

    The likelihood is the restricted one, which allows for what the modes with these
    `logs` have taken out of the noise.
    """
    now, before = residual[1:], residual[:-1]
    lapses, weights = np.diff(series.steps), np.full(len(now), float(now.shape[1]))
    if series.seen is not None:
        both = series.seen[1:] & series.seen[:-1]
        now, before, weights = now * both, before * both, both.sum(axis=1) * 1.0
    if series.unbroken:
        kinds, which = np.ones(1), np.zeros(len(now), int)
    else:
        kinds, which = np.unique(np.log(lapses).round(1), return_inverse=True)
        kinds = np.exp(kinds)
    own, shared, earlier, counts = (
        np.bincount(which, terms, len(kinds))
        for terms in (
            _dots(now, now),
            _dots(now, before),
            _dots(before, before),
            weights,
        )
    )
    # Noise that alternates in sign has no meaning between whole steps.
    candidates = np.r_[_MEMORIES, -_MEMORIES[1:24:2]] if series.unbroken else _MEMORIES
    carried = candidates[:, None] ** kinds
    fresh = 1 - carried**2
    energy = ((own - 2 * carried * shared + carried**2 * earlier) / fresh).sum(axis=1)
    energy += np.vdot(residual[0], residual[0]).real
    memories, n_columns = candidates[:, None], residual.shape[1]
    response = np.abs(1 - memories * np.exp(np.minimum(logs.real, 0) + 1j * logs.imag))
    lifetimes = 1 / (1 / len(residual) + 2 * np.abs(logs.real))
    whitened = response**2 / (1 - memories**2) + 1 / np.maximum(lifetimes, 1)
    n_free = max(counts.sum() + n_columns * (1 - len(logs)), 1)
    deviance = n_free * np.log(np.maximum(energy, TINY)) + np.log(fresh) @ counts
    deviance += n_columns * np.log(whitened).sum(axis=1)
    best = int(deviance.argmin())
    needed = _EVIDENCE * np.sqrt(n_columns)
    return float(candidates[best]) if deviance[0] - deviance[best] > needed else 0.0


def fit_balance(
    series: Series, residual: Array, memory: float, rounding: float
) -> tuple[Array | None, int, float]:
    """Return the matrix that turns loud directions of noise down.

    Also return their number, and the least share of its energy that one keeps.
    Only what stands out of the scatter of white noise counts as loud, so that white
    noise is left alone. With gaps, columns are scaled and not mixed. No
    direction is turned down below the energy of `rounding`.
    """
    n_rows, n_columns = residual.shape
    deepest = _DEEPEST if memory < SMOOTH else _DEEPEST_SMOOTH
    n_learnt = min(n_columns - 1, n_rows // _ROWS_PER_DIRECTION)
    if n_learnt < 1:
        return None, 0, 1.0
    if series.seen is not None or n_columns > _MOST_MIXED:
        levels = _dots(residual.T, residual.T) / series.counts
        scatter = np.exp(4 * np.sqrt(2 / np.median(series.counts)))
        cap = max(
            scatter * np.quantile(levels, 0.25),
            deepest * levels.max(),
            rounding / len(residual),
        )
        gains = np.sqrt(cap / np.maximum(levels, cap))
        if gains.min() > 0.8:
            return None, 0, 1.0
        return sparse.diags(gains), 0, gains.min() ** 2
    covariance = residual.conj().T @ residual
    levels = np.linalg.eigvalsh(covariance)[::-1]
    aspect = np.sqrt((n_learnt + 1) / n_rows)
    scatter = ((1 + aspect) / (1 - aspect)) ** 2
    cap = max(scatter * levels[n_learnt], deepest * levels[0], rounding)
    if levels[0] < 1.5 * cap:
        return None, 0, 1.0
    levels, directions = np.linalg.eigh(covariance)
    gains = np.sqrt(cap / np.maximum(levels, cap))
    return directions * gains, int(np.count_nonzero(gains < 1)), gains.min() ** 2


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left.conj(), right).real
