"""Why a model misses most of what varies in time: the evidence in the record.

The leading principal components of a record are regressed on their own past. Whether
that works, and how it fails, tells the causes apart.
"""

from dataclasses import dataclass

import numpy as np

from ..._dmd.components import leading_components
from ..._input.storage.kernels import windows
from ..._input.storage.record import BLOCK_SIZE, Record
from ..._linalg import TINY, Array, norm, unit_rows

#: A prediction that leaves more of the variance than this has found no dynamics.
_UNPREDICTABLE = 0.85
#: What chance predicts is averaged over this many records without order.
_N_SURROGATES = 3


@dataclass(frozen=True)
class Evidence:
    """The first rows of a record, at most a block, and their leading components."""

    #: Scaled to a peak of 1.
    rows: Array
    #: The components above the bulk, or all if few; centred.
    leading: Array
    #: Whether those stand out of the rest, as in no record of independent noise.
    structured: bool


def gather(trajectory: Record, span: slice) -> Evidence:
    """Read the start of a span of rows, and find its principal components."""
    n_rows = max(BLOCK_SIZE // trajectory.n_features, trajectory.n_features + 1)
    rows = trajectory.rows(slice(span.start, min(span.stop, span.start + n_rows)))
    rows = rows / max(np.abs(rows).max(), TINY)
    return Evidence(rows, *leading_components(rows))


def repeated_share(evidence: Evidence) -> float:
    """Return the share of rows that repeat the one before, if that is no chance."""
    steps = np.linalg.norm(np.diff(evidence.rows, axis=0), axis=1)
    still = steps <= 1e-6 * np.median(steps[steps > 1e-7]) if steps.max() > 1e-7 else []
    # A long rest is no repetition, and a few coarse channels repeat by chance.
    starts = np.count_nonzero(np.diff(still, prepend=False) & np.asarray(still, bool))
    needed = 0.02 if evidence.rows.shape[1] > 3 else 0.24
    return float(np.mean(still)) if starts > max(needed * len(steps), 2) else 0.0


def unexplained(series: Array, n_lags: int) -> float:
    """Return the share of variance that `n_lags` earlier rows do not predict."""
    n_lags = min(n_lags, len(series) // (3 * series.shape[1] + 1))
    if n_lags < 1:
        return np.nan
    residual, _, n_free = _regress(series, n_lags)
    return norm(residual) ** 2 / n_free / max(norm(series) ** 2 / len(series), TINY)


def has_no_order(evidence: Evidence) -> bool:
    """Tell whether the past of the leading components says nothing of their future."""
    series = evidence.leading
    if len(series) < 20:
        return False
    # Random signs leave no order, but keep the bursts that a long regression overfits.
    signs = np.random.default_rng(0).choice([-1, 1], (_N_SURROGATES, len(series), 1))
    # Short records predict something by chance.
    limit = _UNPREDICTABLE - np.sqrt(2 / len(series))
    return all(
        unexplained(series, n_lags)
        > limit * min(np.mean([unexplained(series * one, n_lags) for one in signs]), 1)
        for n_lags in (1, 4, 20)
    )


def runs_along_columns(rows: Array) -> bool:
    """Tell whether each column follows from those before it."""
    return len(rows.T) >= 12 and unexplained(leading_components(rows.T)[0], 4) < 0.5


def timing_share(evidence: Evidence) -> float:
    """Return the share of the one-step error that a shift in time would remove."""
    series = evidence.leading
    if series.shape[1] < 2 or len(series) < 3 * series.shape[1] + 8:
        return 0.0
    residual, operator, _ = _regress(series, 1)
    eigs, vectors = np.linalg.eig(operator[:-1].astype(complex))
    if norm(residual) < 1e-6 * norm(series) or np.linalg.cond(vectors) > 1e6:
        return 0.0
    rates = vectors * 1j * np.angle(eigs) @ np.linalg.inv(vectors)
    velocity = (series[1:] - residual / 2) @ rates
    directions = unit_rows(velocity)[0]
    along = np.sum((directions.conj() * residual).sum(axis=1).real ** 2)
    # An error that keeps to a few directions lies along any velocity in them by chance.
    errors = residual.conj().T @ residual
    chance = np.mean(((directions @ errors) * directions.conj()).sum(axis=1).real)
    return float((along - chance) / max(errors.trace().real - chance, TINY))


def _regress(series: Array, n_lags: int) -> tuple[Array, Array, int]:
    """Return the residual, coefficients and free rows of an autoregression."""
    past = windows(series[:-1], n_lags)
    future = series[n_lags:]
    past = np.column_stack([past, np.full(len(past), np.abs(series).max())])
    coefficients = np.linalg.lstsq(past, future, rcond=1e-10)[0]
    return future - past @ coefficients, coefficients, len(past) - past.shape[1]
