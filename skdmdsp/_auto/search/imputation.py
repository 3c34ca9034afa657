"""Fill the gaps of single columns with what the model expects there.

This is the expectation step of EM (Dempster, Laird and Rubin, 1977). Filled values are
no evidence, so each term also gets the share of its information that was observed.
"""

from dataclasses import replace

import numpy as np

from ..._linalg import TINY, Array
from ..sampling.autoregression import WINDOWS_A_LAG, burg
from ..sampling.regridding import Regridding
from ..sampling.series import Series
from ..sampling.transform import Transform, interpolated, neighbours
from .exponentials import Term, inner, vandermonde

#: A term with less observed information than this share only imitates the gaps.
_LEAST_OBSERVED = 0.1
#: Gaps and padding are bridged with at most so many lags, learnt in so many turns.
_MOST_LAGS, _N_TURNS = 16, 3
#: With less jitter, rounding the times leaks under a thousandth of a mode's power.
_LEAST_JITTER = 0.01


def complete(series: Series, terms: list[Term]) -> tuple[Array, Transform, list[Term]]:
    """Return the filled values, the transform for their residual, and the terms."""
    rows = vandermonde(series, terms) * series.present
    firsts = np.cumsum([0, *(term.size for term in terms)])[:-1]
    seen = series.present if series.seen is None else series.seen
    moments, pulls = _moments(seen, rows), inner(series.values, rows)[..., None]
    coefficients = np.linalg.solve(moments.conj(), pulls)[..., 0]
    if series.seen is not None:
        ridge = _ridge(series.values, seen, coefficients @ rows, rows, terms)
        coefficients = np.linalg.solve(moments.conj() + ridge, pulls)[..., 0]
    fitted, filled = coefficients @ rows, series.values
    residual = (series.values - fitted) * seen
    memory = _memory(series, residual, seen)
    shares = _variance_ratios(residual, memory, rows, firsts)
    if series.seen is not None:
        known = np.add.reduceat(_wald(coefficients, moments), firsts)
        whole = _wald(coefficients, _moments(series.present, rows))
        observed = np.maximum(known / (np.add.reduceat(whole, firsts) + TINY), 1e-9)
        modes = np.array([not term.is_level for term in terms], bool)
        shares *= np.where(modes & (observed < _LEAST_OBSERVED), 1e-30, observed)
        shares *= seen.mean() / series.present.mean()  # Filled values have no noise.
        guess = fitted + interpolated(residual, neighbours(seen, memory))
        filled = np.where(seen, series.values, guess)
    terms = [replace(t, information=s) for t, s in zip(terms, shares, strict=True)]
    return filled, _transform(series, residual, seen, memory), terms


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


def _wald(coefficients: Array, moments: Array) -> Array:
    """Return Wald's statistic of each row of V, for noise of unit variance."""
    variances = np.einsum("...kk->...k", np.linalg.inv(moments))
    return np.abs(coefficients**2 / variances).sum(axis=(0, 1))


def _variance_ratios(
    residual: Array, memory: float, rows: Array, firsts: Array
) -> Array:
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


def _transform(
    series: Series, residual: Array, seen: Array, memory: float
) -> Transform:
    """Return the transform for noise like this residual."""
    residual = residual / (np.abs(residual).max(axis=2, keepdims=True) + TINY)
    if series.density and series.jitter > _LEAST_JITTER:
        regridding = Regridding(series, residual, memory > 0)
        if regridding.peaks or regridding.warp:
            return Transform(series, memory, regridding=regridding)
    gappy = series.gaps.any()
    if series.density != 1 or (len(series.times) > 1 and not gappy):
        return Transform(series, memory)
    most = min(_MOST_LAGS, series.n_rows.max() // (WINDOWS_A_LAG + 1))
    lags = burg(np.where(seen, residual, np.nan).ravel(), most)
    # If gaps leave too few whole windows, filling and fitting take turns.
    for _ in range(_N_TURNS * gappy * (not len(lags))):
        rows = Transform(series, memory, lags if len(lags) else None).filled(residual)
        lags = burg(np.where(seen | series.gaps[:, None], rows, np.nan).ravel(), most)
        if len(lags) < 2:
            break
    return Transform(series, memory, lags if len(lags) > 1 else None)
