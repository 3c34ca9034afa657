"""Modes of runs that are too short to show a spectrum, down to pairs of snapshots.

Every window [x₀, x₁, …] is a sum of the vectors [φ, μφ, …] and noise. Each mode makes
its end depend on its start, so the modes are counted by the likelihood ratio of the
canonical correlations between the two (Bartlett, 1947). Their span is that of the
leading singular vectors, and the eigenvalues follow from its invariance under a shift
(Hemati and others, 2017). The errors are the jackknife's, over groups of runs.
"""

import numpy as np
from scipy import special

from ..._dmd.rank import numerical_rank
from ..._dmd.spectrum import log_eigs
from ..._input.record import windows
from ..._input.sampling import Sampling
from ..._linalg import TINY, Array, svd
from ..sampling.summary import Summary
from .estimates import Estimate

_N_GROUPS = 40
#: The test takes so many windows for each number that it sees of one.
_WINDOWS_EACH = 3


def find_in_short_runs(
    summary: Summary, sampling: Sampling, false_alarm: float
) -> list[Estimate]:
    """Return the modes that windows of the typical run support."""
    length, width = max(int(np.median(sampling.lengths)), 2), summary.values.shape[1]
    starts = np.flatnonzero(sampling.followed(length - 1))
    stacked, scales = windows(summary.values, length)[starts], np.ones(width)
    left, sizes, right = svd(stacked)
    if (rank := numerical_rank(sizes, stacked.shape, summary.eps)) == len(sizes):
        rank = _n_supported(summary.values, starts, length, false_alarm)
        if summary.scales is not None:  # The span is likeliest in units of the noise.
            levels = _noise_levels(sizes, right, rank, width) / summary.scales
            scales = 1 / np.maximum(levels, 0.01 * levels.max() + TINY)
            left, sizes, right = svd(stacked * np.tile(scales, length))
    if not (rank := min(rank, (length - 1) * width)):
        return []
    eigs, shapes = shift_invariant(right[:rank], width)
    runs = np.unique(sampling.runs(starts), return_inverse=True)[1]
    n_groups, moves = min(runs.max() + 1, _N_GROUPS), []
    for group in range(n_groups):
        rest = left[runs % n_groups != group] * sizes
        basis = np.linalg.eigh(rest.conj().T @ rest)[1][:, ::-1][:, :rank]
        others = shift_invariant(basis.conj().T @ right, width)[0]
        nearest = others[np.abs(eigs[:, None] - others).argmin(axis=1)]
        moves.append(log_eigs(nearest * eigs.conj()) - 2 * log_eigs(eigs).real)
    deviations = np.std(np.array(moves).view(float), axis=0).view(complex)
    errors = np.sqrt(n_groups - 1) * deviations
    real = np.isrealobj(stacked)
    counts = np.where(real & (eigs.imag != 0), 2, 1)
    errors = np.where(real & (counts == 1), errors.real, errors)
    found = map(Estimate, log_eigs(eigs), counts, errors, shapes / scales)
    return [mode for mode in found if not (real and mode.log.imag < 0)]


def _noise_levels(sizes: Array, right: Array, rank: int, width: int) -> Array:
    """Return each column's, from the singular vectors of the windows beyond `rank`."""
    noise = (np.abs(right[rank:].T * sizes[rank:]) ** 2).sum(axis=1).reshape(-1, width)
    free = 1 - (np.abs(right[:rank]) ** 2).sum(axis=0).reshape(-1, width)
    return np.sqrt(noise.sum(axis=0) / np.maximum(free.sum(axis=0), TINY))


def _n_supported(values: Array, starts: Array, length: int, false_alarm: float) -> int:
    """Count the significant canonical correlations between the halves of a window."""
    components = svd(values)[0][:, : max(len(starts) // (_WINDOWS_EACH * length), 1)]
    stacked, parts = windows(components, length)[starts], 1 + np.iscomplexobj(values)
    halves = np.split(stacked, [length // 2 * components.shape[1]], axis=1)
    past, future = (np.linalg.qr(half)[0] for half in halves)
    correlations = svd(past.conj().T @ future)[1]
    a, b, ranks = past.shape[1], future.shape[1], np.arange(len(correlations))
    logs = np.cumsum(np.log(np.maximum(1 - correlations**2, TINY))[::-1])[::-1]
    statistics = -parts * max(len(starts) - (a + b + 1) / 2, 0) * logs
    chances = special.chdtrc(parts * (a - ranks) * (b - ranks), statistics)
    return int(np.cumprod(chances < false_alarm).sum())


def shift_invariant(span: Array, width: int) -> tuple[Array, Array]:
    """Return μ and φ of the vectors [φ, μφ, …] that lie nearest the rows of `span`."""
    shift = span[:, width:] @ np.linalg.pinv(span[:, :-width])
    eigs, vectors = np.linalg.eig(shift.T)
    return eigs.astype(complex), (vectors.T @ span[:, :width]).astype(complex)
