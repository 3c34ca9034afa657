"""Fill the gaps of single columns with what the model expects there.

This is the expectation step of EM (Dempster, Laird and Rubin, 1977). Filled values are
no evidence, so each term also gets the share of its information that was observed.
Here V holds μᵗ at the slots, in the shape (n_runs or 1, n_modes, n_slots).
"""

from dataclasses import replace

import numpy as np

from ..._linalg import TINY, Array, seen_grams
from ..noise.autoregression import WINDOWS_A_LAG, burg
from ..noise.red import Kriging
from .exponentials import Term, first_rows, vandermonde
from .least_squares import inner
from .regridding import Regridding
from .series import Series
from .transform import Transform

#: Gaps and padding are bridged by an autoregression with at most this many lags.
_MOST_LAGS = 16
#: With less jitter in slots, rounding the times leaks under 0.1% of a mode's power.
_LEAST_JITTER = 0.01


def complete(series: Series, terms: list[Term]) -> tuple[Array, Transform, list[Term]]:
    """Return the filled values, the transform for their residual, and the terms."""
    seen = series.observed
    rows = vandermonde(series, terms)
    rows *= series.present
    moments = _moments(seen, rows)
    correlations = inner(series.values, rows)[..., None]
    coefficients = np.linalg.solve(moments, correlations)[..., 0]
    if series.seen is not None:
        ridge = _ridge(series, coefficients @ rows, rows, terms)
        coefficients = np.linalg.solve(moments + ridge, correlations)[..., 0]
    residual = (series.values - coefficients @ rows) * seen
    correlation = _correlation(series, residual)

    shares = _variance_ratios(residual, correlation, rows, terms)
    filled = series.values
    if series.seen is not None:
        shares *= _observed_shares(series, coefficients, moments, rows, terms)
        shares *= seen.mean() / series.present.mean()  # Filled values have no noise.
        lacking = np.flatnonzero((series.present & ~seen).any(axis=(0, 1)))
        noise = residual.copy()
        Kriging(seen, correlation, lacking).fill(noise)
        filled = np.where(seen, series.values, coefficients @ rows + noise)
    terms = [
        replace(term, information=share)
        for term, share in zip(terms, shares, strict=True)
    ]
    return filled, _transform(series, residual, correlation), terms


def _moments(seen: Array, rows: Array) -> Array:
    """Return V̄ Vᵀ over what each column has: (n_runs, n_columns, n_modes, n_modes)."""
    moments = seen_grams(rows, seen)
    energies = _energies(rows)[:, None, None] + 1e-100
    return moments + 1e-14 * energies * np.eye(rows.shape[1])


def _energies(rows: Array) -> Array:
    """Return the squared norm of each row in each run."""
    return np.einsum("rks,rks->rk", rows, rows.conj()).real


def _ridge(series: Series, fitted: Array, rows: Array, terms: list[Term]) -> Array:
    """Return the prior precision under which no mode exceeds a column's variation.

    Without it, a mode that lives within a column's gap would fill that with any size.
    """
    seen = series.observed
    counts = np.maximum(seen.sum(axis=2, keepdims=True), 1)
    means = series.values.sum(axis=2, keepdims=True) / counts

    def energy_around(centre: Array) -> Array:
        return (np.abs((series.values - centre) * seen) ** 2).sum(axis=2, keepdims=True)

    noise_shares = np.minimum(energy_around(fitted) / (energy_around(means) + TINY), 1)
    is_mode = np.repeat([not t.is_level for t in terms], [t.size for t in terms])
    energies = _energies(rows)[:, None] * is_mode
    return (noise_shares / counts * energies)[..., None] * np.eye(len(is_mode))


def _observed_shares(
    series: Series, coefficients: Array, moments: Array, rows: Array, terms: list[Term]
) -> Array:
    """Return each term's Wald statistic, over what it would be without the gaps."""

    def wald(moments: Array) -> Array:
        variances = np.einsum("...kk->...k", np.linalg.inv(moments))
        by_row = np.abs(coefficients**2 / variances).sum(axis=(0, 1))
        return np.add.reduceat(by_row, first_rows(terms))

    whole = wald(_moments(series.present, rows))
    return np.maximum(wald(moments) / (whole + TINY), 1e-9)


def _variance_ratios(
    residual: Array, correlation: float, rows: Array, terms: list[Term]
) -> Array:
    """Return the noise's variance over that under each term, where that is larger."""
    now = residual[..., 1:]
    before = residual[..., :-1]
    squares = np.abs(now - correlation * before) ** 2 * (now != 0) * (before != 0)
    energy = squares.sum(axis=1)

    def under_each(values: Array) -> Array:
        later = rows[..., 1:]
        sums = np.einsum("rs,rks,rks->k", values, later, later.conj()).real
        return np.add.reduceat(sums, first_rows(terms))

    local = under_each(energy) / (under_each(1.0 * (energy > 0)) + TINY)
    overall = energy.sum() / max(np.count_nonzero(energy), 1) + TINY
    return overall / np.maximum(local, overall)


def _correlation(series: Series, residual: Array) -> float:
    """Return the noise's correlation over one slot, from consecutive rows."""
    if series.sparse:
        return 0.0
    products = 0.0
    squares = 0.0
    log_intervals = 0.0
    n_pairs = 0
    masks = np.broadcast_to(series.observed, residual.shape)
    for run, mask in zip(residual, masks, strict=True):
        slots = np.flatnonzero(mask.any(axis=0))
        values = run[:, slots] / (np.abs(run).max(axis=1, keepdims=True) + TINY)
        both = mask[:, slots[1:]] & mask[:, slots[:-1]]
        now = values[:, 1:] * both
        before = values[:, :-1] * both
        products += 2 * np.vdot(now, before).real
        squares += np.vdot(now, now).real + np.vdot(before, before).real
        log_intervals += np.log(np.diff(slots)).sum()
        n_pairs += len(slots) - 1
    between_rows = products / max(squares, TINY)
    if between_rows < 3 / np.sqrt(max(n_pairs, 1)):
        return 0.0
    return min(between_rows ** np.exp(-log_intervals / n_pairs), 1 - 1e-6)


def _transform(series: Series, residual: Array, correlation: float) -> Transform:
    """Return the transform for noise like this residual."""
    residual = residual / (np.abs(residual).max(axis=2, keepdims=True) + TINY)
    if not series.sparse and series.jitter > _LEAST_JITTER:
        regridding = Regridding(series, residual, red=correlation > 0)
        if regridding.peaks or regridding.red:
            return Transform(series, correlation, regridding=regridding)
    runs_differ = len(series.times) > 1
    if series.slots_per_step != 1 or (runs_differ and not series.gaps.any()):
        return Transform(series, correlation)
    lags = _lags(series, residual, correlation)
    # Kriging between neighbours already does what a single lag would.
    return Transform(series, correlation, lags if len(lags) > 1 else None)


def _lags(
    series: Series, residual: Array, correlation: float, n_turns: int = 3
) -> Array:
    """Return the autoregression that all columns of the residual share.

    If gaps leave it too few whole windows, filling and fitting take `n_turns`.
    """
    seen = series.observed
    most = min(_MOST_LAGS, series.n_rows.max() // (WINDOWS_A_LAG + 1))
    lags = burg(np.where(seen, residual, np.nan).ravel(), most)
    if len(lags) or not series.gaps.any():
        return lags
    known = seen | series.gaps[:, None]
    for _ in range(n_turns):
        transform = Transform(series, correlation, lags if len(lags) else None)
        lags = burg(np.where(known, transform.filled(residual), np.nan).ravel(), most)
        if len(lags) < 2:
            break
    return lags
