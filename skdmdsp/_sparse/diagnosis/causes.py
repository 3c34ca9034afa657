"""Why a model misses most of what varies in time: the evidence in the record.

The leading principal components of a record are regressed on their own past. Whether
that works, and how it fails, tells the causes apart.
"""

from dataclasses import dataclass

import numpy as np

from ..._dmd.powers import time_courses
from ..._dmd.rank import signal_rank
from ..._dmd.spectrum import Spectrum
from ..._input.record import BLOCK_SIZE, Record, windows
from ..._linalg import TINY, Array, energies, norm, svd, unit_rows

#: Enough principal components to hold the modes that matter in a poor fit.
_N_COMPONENTS = 12
#: A prediction that leaves more of the variance than this has found no dynamics.
_UNPREDICTABLE = 0.85
#: What chance predicts is averaged over this many records without order.
_N_SURROGATES = 3
#: A step whose squared error is this many times the median is a jump.
_JUMP = 25.0
#: Real noise has heavy tails, which reach that too. So the typical jump must also have
#: this many times the squared error of the worst other step.
_APART = 10.0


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
    return Evidence(rows, *_components(rows))


def repeated_share(evidence: Evidence) -> float:
    """Return the share of rows that repeat the one before, if that is no chance."""
    steps = np.linalg.norm(np.diff(evidence.rows, axis=0), axis=1)
    still = steps <= 1e-6 * np.median(steps[steps > 1e-7]) if steps.max() > 1e-7 else []
    # A long rest is no repetition, and a few coarse channels repeat by chance.
    starts = np.count_nonzero(np.diff(still, prepend=False) & np.asarray(still, bool))
    needed = 0.02 if evidence.rows.shape[1] > 3 else 0.24
    return float(np.mean(still)) if starts > max(needed * len(steps), 2) else 0.0


def unexplained(series: Array, n_lags: int, horizon: int = 1) -> float:
    """Return the share of variance that `n_lags` earlier rows do not predict."""
    n_lags = min(n_lags, (len(series) - horizon + 1) // (3 * series.shape[1] + 1))
    if n_lags < 1:
        return np.nan
    residual, _, n_free = _regress(series, n_lags, horizon=horizon)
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
    columns = rows.T / max(np.abs(rows).max(), TINY)
    return len(columns) >= 12 and unexplained(_components(columns)[0], 4) < 0.5


def jumps(evidence: Evidence) -> Array:
    """Return the few rows at which well-predicted components start afresh."""
    series = evidence.leading
    for n_lags in (1, 2, 8):
        # Lags stand in for components, of which a wide record has enough.
        enough = n_lags > 1 and n_lags * series.shape[1] > _N_COMPONENTS + 4
        if enough or len(series) < 3 * n_lags * series.shape[1] + 8:
            break
        calm = np.ones(len(series) - n_lags, bool)
        for _ in range(3):  # The jumps bias the fit, so fit again without them.
            errors = (np.abs(_regress(series, n_lags, calm)[0]) ** 2).sum(axis=1)
            calm = errors <= _JUMP * np.median(errors) + 1e-20
            if calm.all():
                break
        if not 0 < np.mean(~calm) < 0.25:
            continue
        stand_apart = np.median(errors[~calm]) > _APART * errors[calm].max()
        typical = np.median(energies(series))
        if stand_apart and errors.max() > 0.1 * typical > 2 * np.median(errors):
            rows = np.flatnonzero(~calm) + n_lags
            return rows[np.diff(rows, prepend=-n_lags - 1) > n_lags]
    return np.empty(0, int)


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


def outlives(evidence: Evidence, retained: Spectrum) -> bool:
    """Tell whether the record keeps moving along modes that the model lets die."""
    n_rows = len(evidence.rows)
    # White noise has eigenvalues of this size, and no memory to lose.
    retained = retained.take(np.abs(retained.eigs) > 3 / np.sqrt(n_rows))
    powers = np.abs(time_courses(retained.eigs, 0, n_rows, n_rows)) ** 2
    fading = 3 * powers[:, n_rows // 2 :].mean(axis=1) < powers.mean(axis=1)
    if not fading.any():
        return False
    centred = evidence.rows - evidence.rows.mean(axis=0)

    def late_energy(modes: Array) -> float:
        if retained.real:
            modes = np.vstack([modes.real, modes.imag])
        _, values, frame = svd(modes)
        frame = frame[values > 1e-8]
        return norm(centred[n_rows // 2 :] @ frame.conj().T) ** 2

    total = norm(centred[n_rows // 2 :]) ** 2
    spanned = late_energy(retained.modes)
    kept_up = spanned
    if not fading.all() and 2 * retained.sizes.sum() <= centred.shape[1]:
        kept_up -= late_energy(retained.modes[~fading])
    if not kept_up > 0.25 * max(total, norm(centred) ** 2 / 2):
        return False
    # Turbulence moves along any modes, and no other fit would follow it either.
    if spanned > 0.95 * total and 4 * retained.sizes.sum() <= n_rows:
        return True
    narrow = centred if len(centred) > centred.shape[1] else centred.T
    squares = np.linalg.eigvalsh(narrow.conj().T @ narrow)[::-1]
    values = np.sqrt(np.maximum(squares, 0))
    shape = (n_rows - 1, centred.shape[1])
    return signal_rank(values[: min(shape)], 0.0, shape) is not None


def _components(rows: Array) -> tuple[Array, bool]:
    centred = rows - rows.mean(axis=0)
    order = max(min(_N_COMPONENTS, len(rows) // 4), 1)
    scores = centred
    bulk = 0.0
    if centred.shape[1] > 2 * order:
        frame = np.random.default_rng(0).standard_normal((len(rows), 2 * order))
        for _ in range(2):
            frame = np.linalg.qr(centred.conj().T @ frame)[0]
            scores = frame = centred @ frame
    left, values, _ = svd(scores)
    if len(values) > order:
        bulk = values[-1]
    n_leading = np.count_nonzero(values > max(2 * bulk, 0.05 * values[0]))
    n_kept = min(n_leading or order, order)
    return left[:, :n_kept] * values[:n_kept], bool(values[0] > 3 * values[-1])


def _regress(
    series: Array, n_lags: int, used: Array | None = None, horizon: int = 1
) -> tuple[Array, Array, int]:
    """Return the residual, coefficients and free rows of an autoregression."""
    past = windows(series[:-horizon], n_lags)
    future = series[n_lags - 1 + horizon :]
    past = np.column_stack([past, np.full(len(past), np.abs(series).max())])
    rows = slice(None) if used is None else used
    coefficients = np.linalg.lstsq(past[rows], future[rows], rcond=1e-10)[0]
    return future - past @ coefficients, coefficients, len(past) - past.shape[1]
