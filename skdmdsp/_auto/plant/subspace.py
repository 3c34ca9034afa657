"""Where the fit of the simulated output starts, and where another mode might be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._dmd.operator import shift_invariant
from ..._input.storage.kernels import windows
from ..._input.storage.record import BLOCK_SIZE, row_spans
from ..._linalg import TINY, Array, energies, svd, triangular_factor
from .experiment import Experiment, leading_axes
from .simulation import Simulation, with_best_gains
from .thresholds import is_needed

#: The subspace estimate sees at most this many principal components of the outputs.
_N_COMPONENTS = 12
#: It looks at most this many steps back, and as many ahead.
_HORIZON = 30
#: A window of past and future holds at most this many numbers, which bounds its time.
_WIDTH = 360
#: The quietest windows, which hold this share of the energy together, are silent.
_SILENT = 0.01
#: The orders that are tried.
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, 32, 40, 50)


def subspace_start(
    experiment: Experiment, most: int, chance: float, *, patience: int = 4
) -> Simulation:
    """Return the subspace estimate, of the highest order that is clearly better.

    What a low order leaves of a transient is no burst of noise, so here the noise is
    taken to be stationary.

    Other Parameters
    ----------------
    patience
        No higher order is tried after this many in a row have lost.
    """
    no_unknowns = np.zeros((0, len(experiment.impulses)), complex)
    best = Simulation(experiment, np.zeros(0, complex), no_unknowns)
    n_lost = 0
    for eigs, shapes in _subspace_modes(experiment, most):
        # A mode that would grow is reflected, which keeps the shape of its peak.
        grows = np.abs(eigs) > experiment.largest_radius
        reflected = eigs / np.where(grows, np.abs(eigs) ** 2, 1)
        fit = with_best_gains(experiment, experiment.allowed(reflected), shapes)
        if is_needed(fit, best, chance, stationary=True):
            best = fit
            n_lost = 0
        else:
            n_lost += 1
        if n_lost == patience:
            break
    return best


def _subspace_modes(experiment: Experiment, most: int) -> Iterator[tuple[Array, Array]]:
    """Yield μ and φ at rising orders, by MOESP (Verhaegen, 1994).

    The part of the future outputs that the past predicts, and the future inputs do not,
    is spanned by the vectors [φ, μφ, μ²φ, …].
    """
    outputs = experiment.outputs - experiment.outputs.mean(axis=0)
    axes = leading_axes(outputs, np.clip(len(outputs) // 16, 1, _N_COMPONENTS))
    outputs = outputs @ axes.conj().T
    n_outputs = len(axes)
    n_inputs = experiment.inputs.shape[1]
    horizon = _horizon(experiment, n_outputs + n_inputs)
    starts = np.flatnonzero(experiment.sampling.followed(2 * horizon - 1))
    starts = _loudest(starts, energies(outputs), horizon, n_outputs + n_inputs)
    u = windows(experiment.inputs, horizon)
    x = windows(outputs, horizon)

    def regressors(past: Array) -> Array:
        future = past + horizon
        return np.c_[np.ones(len(past)), u[future], u[past], x[past], x[future]]

    spans = row_spans(len(starts), BLOCK_SIZE // _WIDTH)
    factor = triangular_factor(regressors(starts[a:b]) for a, b in spans)
    of_past = slice(1 + horizon * n_inputs, -horizon * n_outputs)
    of_future_outputs = slice(-horizon * n_outputs, None)
    span = svd(factor[of_past, of_future_outputs])[2]
    for order in _ORDERS:
        if order <= min(most, (horizon - 1) * n_outputs):
            eigs, shapes = shift_invariant(span[:order], n_outputs)
            leading = (eigs.imag >= 0) | (not experiment.real)
            yield eigs[leading], shapes[leading] @ axes


def _horizon(experiment: Experiment, width: int) -> int:
    """Return the most steps for which there are twice as many windows as numbers."""
    for horizon in range(np.clip(_WIDTH // (2 * width), 2, _HORIZON), 1, -1):
        if experiment.sampling.followed(2 * horizon - 1).sum() >= 4 * horizon * width:
            return horizon
    raise ValueError(
        f"With {experiment.inputs.shape[1]} input(s), the record or its runs are too "
        "short to tell their effect from noise. Use more rows in a run, or SparseDMD."
    )


def _loudest(starts: Array, squares: Array, horizon: int, width: int) -> Array:
    """Leave out the windows of silence, such as follow the ringing after a tap."""
    sums = np.r_[0, np.cumsum(squares)]
    loudness = sums[starts + 2 * horizon] - sums[starts]
    order = np.argsort(loudness)
    n_silent = np.searchsorted(np.cumsum(loudness[order]), _SILENT * loudness.sum())
    n_spare = len(starts) - 4 * horizon * width
    return np.sort(starts[order[min(n_silent, n_spare) :]])


class _Proposal(NamedTuple):
    score: float
    eig: complex
    gains: Array


def propose_modes(fit: Simulation) -> list[tuple[complex, Array]]:
    """Return μ and the unknowns of the likeliest new modes: narrow, broad and real.

    The score underrates a broad mode, for which the others have stood in. So the best
    of each kind is proposed.
    """
    best: dict[str, _Proposal] = {}
    for kind, proposal in _scan(fit):
        if proposal.score > (best[kind].score if kind in best else 0):
            best[kind] = proposal
    n_runs = len(fit.experiment.sampling.spans)
    ranked = sorted(best.values(), key=lambda proposal: -proposal.score)
    return [(one.eig, np.pad(one.gains + 0j, (n_runs, 0))) for one in ranked]


def _scan(
    fit: Simulation, *, decay_ratio: float = 3.0, broad_decay: float = 0.2
) -> Iterator[tuple[str, _Proposal]]:
    """Yield the best oscillation and the best real mode at each rate of decay.

    The score of a mode is the squared correlation of the residual with its response,
    over the variance of that. One transform gives it at all frequencies.

    Other Parameters
    ----------------
    decay_ratio
        Decay times that are scanned for a new mode differ by this factor.
    broad_decay
        A mode is broad if it decays by more than e to this in a step.
    """
    experiment = fit.experiment
    length = fft.next_fast_len(len(fit.residual))
    length += length % 2
    of_inputs = fft.fft(experiment.impulses[len(experiment.sampling.spans) :], length)
    residual = fit.residual @ leading_axes(fit.residual, 4).conj().T
    of_residual = fft.fft(residual.T, length)
    cross_correlation = fft.ifft(of_residual[:, None] * of_inputs.conj())
    power = (np.abs(of_residual) ** 2).sum(axis=0) * (np.abs(of_inputs) ** 2).sum(
        axis=0
    )
    # This is the covariance of the cross-correlation, from one lag to another.
    covariance = fft.ifft(power)
    covariance[0] /= 2

    rate = 2.0
    while rate * experiment.sampling.lengths.max() > 2:
        n_lags = min(length, 2 * fft.next_fast_len(int(8 / rate) + 8))
        envelope = np.exp(-rate * np.arange(n_lags))
        correlations = fft.fft(cross_correlation[..., :n_lags] * envelope)
        variances = fft.fft(covariance[:n_lags] * envelope).real / -np.expm1(-2 * rate)
        squares = (np.abs(correlations) ** 2).sum(axis=(0, 1))
        scores = squares / np.maximum(variances, TINY)
        eigs = np.exp(2j * np.pi * np.arange(n_lags) / n_lags - rate)
        is_real = experiment.real & (np.arange(n_lags) % (n_lags // 2) == 0)

        at = int(np.argmax(scores * ~is_real))
        gains = svd(correlations[..., at])[2][0]
        kind = "broad" if rate > broad_decay else "narrow"
        yield kind, _Proposal(scores[at], eigs[at], gains)
        if experiment.real:
            at = int(np.argmax(scores * is_real))
            gains = svd(correlations[..., at].real)[2][0]
            yield "real", _Proposal(scores[at], eigs[at].real, gains)
        rate /= decay_ratio
