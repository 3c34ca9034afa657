"""Modes of runs that are too short to show a spectrum, down to pairs of snapshots.

Every window [x₀, x₁, …] is a sum of the vectors [φ, μφ, …] and noise. Each mode makes
its end depend on its start, so the modes are counted by the likelihood ratio of the
canonical correlations between the two (Bartlett, 1947). Their span is that of the
leading singular vectors, and the eigenvalues follow from its invariance under a shift
(Hemati and others, 2017). The errors are the jackknife's, over groups of runs.
"""

import numpy as np
from scipy import special

from ..._dmd.operator import shift_invariant
from ..._dmd.powers import log_eigs
from ..._dmd.rank import numerical_rank
from ..._input.storage.kernels import windows
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, svd
from ..modes.kinds import FreeMode, Mode
from ..modes.summary import Summary

#: The jackknife leaves out each of at most this many groups of runs.
_N_GROUPS = 40
#: The test takes this many windows for each number that it sees of one.
_WINDOWS_EACH = 3


def find_in_short_runs(
    summary: Summary, sampling: Sampling, false_alarm: float
) -> list[Mode]:
    """Return the modes that windows of the typical run support."""
    length = max(int(np.median(sampling.lengths)), 2)
    width = summary.values.shape[1]
    starts = np.flatnonzero(sampling.followed(length - 1))
    stacked = windows(summary.values, length)[starts]
    left, sizes, right = svd(stacked)
    rank = numerical_rank(sizes, stacked.shape, summary.eps)
    if rank == len(sizes):
        rank = _n_supported(summary.values, starts, length, false_alarm)
    rank = min(rank, (length - 1) * width)
    if not rank:
        return []
    eigs, shapes = shift_invariant(right[:rank], width)
    errors = _jackknife(eigs, left * sizes, right, sampling.runs(starts), width)

    is_real = np.isrealobj(stacked)
    return [
        FreeMode(
            log=complex(log_eigs(eig)),
            size=2 if is_real and eig.imag else 1,
            error=error.real if is_real and not eig.imag else error,
            shape=shape,
        )
        for eig, error, shape in zip(eigs, errors, shapes, strict=True)
        if not (is_real and eig.imag < 0)
    ]


def _jackknife(
    eigs: Array, scores: Array, axes: Array, runs: Array, width: int
) -> Array:
    """Return the errors of log μ, for the windows `scores` @ `axes` of these runs."""
    runs = np.unique(runs, return_inverse=True)[1]
    n_groups = min(runs.max() + 1, _N_GROUPS)
    changes = []
    for group in range(n_groups):
        rest = scores[runs % n_groups != group]
        leading = np.linalg.eigh(rest.conj().T @ rest)[1][:, ::-1][:, : len(eigs)]
        others = shift_invariant(leading.conj().T @ axes, width)[0]
        nearest = others[np.abs(eigs[:, None] - others).argmin(axis=1)]
        # This is log(nearest / μ), which does not jump at the negative axis.
        changes.append(log_eigs(nearest * eigs.conj()) - 2 * log_eigs(eigs).real)
    deviations = np.std(np.array(changes).view(float), axis=0).view(complex)
    return np.sqrt(n_groups - 1) * deviations


def _n_supported(values: Array, starts: Array, length: int, false_alarm: float) -> int:
    """Count the significant canonical correlations r between the halves of a window.

    If the halves have p and q numbers, and only k correlations are real, then
    −(n − (p + q + 1) / 2) Σ log(1 − r²) over the others is χ² with (p − k)(q − k)
    degrees of freedom. Complex data doubles both.
    """
    n_components = max(len(starts) // (_WINDOWS_EACH * length), 1)
    components = svd(values)[0][:, :n_components]
    stacked = windows(components, length)[starts]
    middle = length // 2 * components.shape[1]
    past = np.linalg.qr(stacked[:, :middle])[0]
    future = np.linalg.qr(stacked[:, middle:])[0]
    correlations = svd(past.conj().T @ future)[1]
    p = past.shape[1]
    q = future.shape[1]
    k = np.arange(len(correlations))
    n_parts = 2 if np.iscomplexobj(values) else 1
    logs = np.cumsum(np.log(np.maximum(1 - correlations**2, TINY))[::-1])[::-1]
    statistics = -n_parts * max(len(starts) - (p + q + 1) / 2, 0) * logs
    chances = special.chdtrc(n_parts * (p - k) * (q - k), statistics)
    return int(np.cumprod(chances < false_alarm).sum())
