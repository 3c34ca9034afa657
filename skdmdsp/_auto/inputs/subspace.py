"""Where the fit of the simulated output starts, and where another mode might be."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from ..._input.record import BLOCK_SIZE, row_spans, windows
from ..._linalg import TINY, Array, energies, svd, triangular_factor
from ..search.short_runs import shift_invariant
from .noise import is_needed
from .simulation import Experiment, Simulation, with_best_gains

#: The subspace estimate sees at most so many components and steps, in windows of at
#: most so many numbers.
_N_COMPONENTS, _HORIZON, _WIDTH = 12, 30, 360
#: The windows that hold this share of the energy together are silent.
_SILENT = 0.01
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, 32, 40, 50)
#: Decay times that are scanned differ by this factor. Above the second rate a step, a
#: mode is broad.
_DECAY_RATIO, _BROAD = 3.0, 0.2


def subspace_start(experiment: Experiment, most: int, chance: float) -> Simulation:
    """Return the subspace estimate, of the highest order that is clearly better.

    What a low order leaves of a transient is no burst of noise, so here the noise is
    taken to be stationary.
    """
    shape = (0, len(experiment.kicks))
    best = Simulation(experiment, np.zeros(0, complex), np.zeros(shape, complex))
    n_worse = 0
    for eigs, shapes in _subspace_modes(experiment, most):
        # A mode that would grow is reflected, which keeps the shape of its peak.
        grows = np.abs(eigs) > experiment.radii[1]
        eigs = experiment.allowed(eigs / np.where(grows, np.abs(eigs) ** 2, 1))
        fit = with_best_gains(experiment, eigs, shapes)
        wins = is_needed(fit, best, chance, stationary=True)
        best, n_worse = (fit, 0) if wins else (best, n_worse + 1)
        if n_worse > 3:
            break
    return best


def _subspace_modes(experiment: Experiment, most: int) -> Iterator[tuple[Array, Array]]:
    """Yield μ and φ at rising orders, by MOESP (Verhaegen, 1994).

    The part of the future outputs that the past predicts, and the future inputs do not,
    is spanned by the vectors [φ, μφ, μ²φ, …].
    """
    outputs = experiment.outputs - experiment.outputs.mean(axis=0)
    axes = leading_axes(outputs, np.clip(len(outputs) // 16, 1, _N_COMPONENTS))
    outputs, inputs = outputs @ axes.conj().T, experiment.inputs
    width, n_inputs = len(axes), inputs.shape[1]
    horizon = _horizon(experiment, width + n_inputs)
    starts = np.flatnonzero(experiment.sampling.followed(2 * horizon - 1))
    starts = _loudest(starts, energies(outputs), horizon, width + n_inputs)
    pushes, rows = windows(inputs, horizon), windows(outputs, horizon)
    blocks = (starts[a:b] for a, b in row_spans(len(starts), BLOCK_SIZE // _WIDTH))
    factor = triangular_factor(
        np.c_[
            at * 0 + 1, pushes[at + horizon], pushes[at], rows[at], rows[at + horizon]
        ]
        for at in blocks
    )
    span = svd(factor[1 + horizon * n_inputs : -horizon * width, -horizon * width :])[2]
    for order in _ORDERS:
        if order <= min(most, (horizon - 1) * width):
            eigs, shapes = shift_invariant(span[:order], width)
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
    own = sums[starts + 2 * horizon] - sums[starts]
    order = np.argsort(own)
    n_silent = np.searchsorted(np.cumsum(own[order]), _SILENT * own.sum())
    return np.sort(starts[order[min(n_silent, len(own) - 4 * horizon * width) :]])


def leading_axes(rows: Array, count: int) -> Array:
    """Return the directions of the largest principal components, as rows."""
    return np.linalg.eigh(rows.T @ rows.conj())[1].T[::-1][:count]


def candidates(fit: Simulation) -> list[tuple[complex, Array]]:
    """Return μ and the unknowns of the likeliest new modes: narrow, broad and real.

    The score of a mode is the residual's correlation with its response, over the
    standard deviation of that. One transform gives it at all frequencies. It underrates
    a broad mode, for which the others have stood in, so one is always proposed.
    """
    experiment, n_runs = fit.experiment, len(fit.experiment.sampling.spans)
    length = fft.next_fast_len(len(fit.residual))
    length += length % 2
    residual = fit.residual @ leading_axes(fit.residual, 4).conj().T
    pushes = fft.fft(experiment.kicks[n_runs:], length)
    errors = fft.fft(residual.T, length)
    lagged = fft.ifft(errors[:, None] * pushes.conj())
    power = (np.abs(errors) ** 2).sum(axis=0) * (np.abs(pushes) ** 2).sum(axis=0)
    spread, lags = fft.ifft(power), np.arange(length)
    spread[0] /= 2
    best: dict[str, tuple[float, complex, Array]] = {}
    rate = 2.0
    while rate * experiment.sampling.lengths.max() > 2:
        size = min(length, 2 * fft.next_fast_len(int(8 / rate) + 8))
        envelope = np.exp(-rate * lags[:size])
        pulls = fft.fft(lagged[..., :size] * envelope)
        variance = fft.fft(spread[:size] * envelope).real / -np.expm1(-2 * rate)
        scores = (np.abs(pulls) ** 2).sum(axis=(0, 1)) / np.maximum(variance, TINY)
        straight = experiment.real & (lags[:size] % (size // 2) == 0)
        for single in {False, experiment.real}:
            at = int(np.argmax(scores * (straight == single)))
            kind = "real" if single else "broad" if rate > _BROAD else "narrow"
            if scores[at] > best.get(kind, (0,))[0]:
                eig = np.exp(2j * np.pi * at / size - rate)
                gains = svd(pulls[..., at].real if single else pulls[..., at])[2][0]
                best[kind] = scores[at], eig.real if single else eig, gains
        rate /= _DECAY_RATIO
    ranked = sorted(best.values(), key=lambda found: -found[0])
    return [(eig, np.pad(gains + 0j, (n_runs, 0))) for _, eig, gains in ranked]
