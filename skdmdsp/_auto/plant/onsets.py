"""Find roughly when each input starts to act, by regressions on earlier rows."""

from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from ..._linalg import Array, truncated_svd, unit_rows
from .experiment import Experiment
from .lags import (
    around_run_means,
    lagged,
    least_variance,
    nested_log_dets,
    predictable,
    regular_factor,
)

#: The outputs are regressed on at most this many of their own earlier values.
_N_OWN = 12
#: At each delay, an input is tried with this many lags in a row.
_BLOCK = 3
#: Of delays that explain this share of what the best does, the first is taken. An input
#: that repeats itself has several.
_AS_GOOD = 0.9
#: The onset is sought from this many lags before that delay.
_REACH = 16
#: Before a lag that gains this much, one of a fifth of its size would have been seen.
_SHARP = 200.0


class Onsets(NamedTuple):
    """For each input, lags in whole rows. Both are 0 if it has no clear effect."""

    #: Where it explains most.
    peaks: Array
    #: The first that the outputs need.
    firsts: Array
    #: log det Σ of the errors that are left, from the largest peak on.
    log_det: float
    #: Whether each first lag is so strong that no weaker one can have gone unseen.
    are_sharp: bool


def find_onsets(experiment: Experiment, longest: int, false_alarm: float) -> Onsets:
    """Scan the delays up to the `longest`, for each input beside the others."""
    n_inputs = experiment.inputs.shape[1]
    peaks = np.zeros(n_inputs, int)
    for _ in range(1 + (n_inputs > 1)):
        for one in range(n_inputs):
            peaks[one] = _peak(experiment, peaks, one, longest, false_alarm)
    firsts = np.zeros(n_inputs, int)
    log_det = np.inf
    evidence = np.full(n_inputs, np.inf)
    for one in np.flatnonzero(peaks > 1).tolist():
        firsts[one], log_det, evidence[one] = _first_lag(
            experiment, peaks, one, false_alarm
        )
    # The first block may hide a short delay, which counts only if it is plain.
    for one in np.flatnonzero(peaks <= 1).tolist():
        first, own_log_det, gain = _first_lag(experiment, peaks, one, false_alarm)
        if first > 1 and gain > _SHARP:
            firsts[one] = first
            log_det = min(log_det, own_log_det)
    return Onsets(peaks, firsts, log_det, bool(evidence.min() > _SHARP))


def _n_own(experiment: Experiment) -> int:
    n_rows, n_columns = experiment.outputs.shape
    return max(min(_N_OWN, n_rows // 20) // n_columns, 1)


def _others(experiment: Experiment, peaks: Array, one: int) -> Array:
    """Return the time, the outputs' past, and the other inputs around their peaks."""
    sampling = experiment.sampling
    n_own = _n_own(experiment)
    parts = [
        sampling.steps()[:, None],
        lagged(experiment.outputs, range(1, n_own + 1), sampling),
    ]
    for other in np.delete(np.arange(len(peaks)), one):
        first = max(peaks[other] - _BLOCK, int(not experiment.direct))
        lags = range(first, peaks[other] + _BLOCK + n_own // 2)
        parts.append(lagged(experiment.inputs[:, [other]], lags, sampling))
    return np.hstack(parts)


def _peak(
    experiment: Experiment, peaks: Array, one: int, longest: int, false_alarm: float
) -> int:
    """Return the first lag of the block of an input's lags that explains most."""
    sampling = experiment.sampling
    every = np.ones(sampling.n_samples, bool)
    others = around_run_means(_others(experiment, peaks, one), every, sampling)
    basis = truncated_svd(unit_rows(others.T)[0].T, cutoff=1e-10)[0]
    errors = around_run_means(experiment.outputs, every, sampling)
    errors -= basis @ (basis.T @ errors)
    directions, sizes, _ = truncated_svd(errors, cutoff=1e-10)
    errors = directions[:, sizes**2 > experiment.floor]
    if not errors.size:
        return 0
    shares = _explained(experiment, one, basis, errors, longest)
    shares[0] *= experiment.direct
    n_columns = errors.shape[1]
    least = stats.chi2.isf(false_alarm / len(shares), _BLOCK * n_columns)
    if len(errors) * shares.max() < least:
        return 0
    return int(np.argmax(shares >= _AS_GOOD * shares.max()))


def _explained(
    experiment: Experiment, one: int, basis: Array, errors: Array, longest: int
) -> Array:
    """Return the share of orthonormal errors that the block at each delay explains.

    The block counts only outside the `basis` and the means of the runs. One correlation
    gives its inner products with those at all delays.
    """
    n_lags = longest + _BLOCK
    blocks = np.arange(longest + 1)[:, None] + np.arange(_BLOCK)
    products = np.zeros((n_lags, basis.shape[1] + errors.shape[1]))
    grams = np.zeros((longest + 1, _BLOCK, _BLOCK))
    for span in experiment.sampling.spans:
        own = experiment.inputs[span, one]
        padded = np.pad(own - own[0], (n_lags - 1, 0))
        columns = np.c_[np.ones(len(own)), basis[span], errors[span]]
        lags = signal.fftconvolve(padded[:, None], columns[::-1], "valid", axes=0)[::-1]
        products += lags[:, 1:]
        sums = lags[blocks, 0]
        grams += _block_grams(padded, blocks) - sums[:, :, None] * sums[:, None] / len(
            own
        )
    inside, along = np.split(products[blocks], [basis.shape[1]], axis=2)
    ridge = 1e-9 * grams[0, 0, 0] + 1e-300
    grams += ridge * np.eye(_BLOCK) - inside @ inside.swapaxes(1, 2)
    return np.einsum("dkc,dkc->d", along, np.linalg.solve(grams, along))


def _block_grams(padded: Array, blocks: Array) -> Array:
    """Return the inner products of the lags in each block, of a series after zeros."""
    grams = np.empty((len(blocks), _BLOCK, _BLOCK))
    for apart in range(_BLOCK):
        totals = np.cumsum(padded * np.pad(padded, (apart, 0))[: len(padded)])[::-1]
        for first in range(_BLOCK - apart):
            second = first + apart
            grams[:, first, second] = grams[:, second, first] = totals[blocks[:, first]]
    return grams


def _first_lag(
    experiment: Experiment, peaks: Array, one: int, false_alarm: float
) -> tuple[int, float, float]:
    """Return the first lag of an input that later ones cannot stand in for.

    Also return log det Σ of the errors from that lag on, and what that lag gains.
    """
    sampling = experiment.sampling
    n_own = _n_own(experiment)
    near = range(max(peaks[one] - _REACH, 0), peaks[one] + _BLOCK + n_own)
    lags = sorted(
        {0, 1, 2, *near} - ({0} if not experiment.direct else set()), reverse=True
    )
    others = _others(experiment, peaks, one)
    own = lagged(experiment.inputs[:, [one]], lags, sampling)
    used = predictable(experiment, n_own) & (sampling.steps() >= peaks.max())
    columns = np.hstack([others, own, experiment.outputs])
    if used.sum() < 2 * columns.shape[1]:
        return 0, np.inf, 0.0
    factor = regular_factor(around_run_means(columns, used, sampling))
    counts = others.shape[1] + np.arange(len(lags) + 1)
    n_columns = experiment.outputs.shape[1]
    n_rows = int(used.sum())
    criteria = nested_log_dets(
        factor, n_columns, counts, n_rows, least_variance(experiment)
    )
    charge = stats.chi2.isf(false_alarm / len(lags), n_columns)
    # Every lag is charged a little, and the best number of them is kept.
    n_kept = int(np.argmin(criteria + charge / 2 * np.arange(len(criteria))))
    if not n_kept:
        return 0, criteria[0] / n_rows, 0.0
    gain = criteria[n_kept - 1] - criteria[n_kept]
    return lags[n_kept - 1], criteria[n_kept] / n_rows, gain
