"""Modes of runs that are too short to show a spectrum, down to pairs of snapshots.

Every window [x₀, x₁, …] is a sum of the vectors [φ, μφ, …]. In white noise their
likeliest span is that of the leading singular vectors, and the eigenvalues follow from
its invariance under a shift: total-least-squares DMD (Hemati and others, 2017). The
errors are the jackknife's, over groups of runs.
"""

import numpy as np

from .._dmd.rank import numerical_rank, signal_rank
from .._dmd.spectrum import log_eigs
from .._input.record import windows
from .._input.sampling import Sampling
from .._linalg import Array, svd
from .findings import Finding

_N_GROUPS = 40


def find_in_short_runs(values: Array, sampling: Sampling, eps: float) -> list[Finding]:
    """Return the modes that stand above the noise in windows of the typical run."""
    length, width = max(int(np.median(sampling.lengths)), 2), values.shape[1]
    starts = np.flatnonzero(sampling.followed(length - 1))
    stacked = windows(values, length)[starts]
    left, sizes, right = svd(stacked)
    exact = numerical_rank(sizes, stacked.shape, eps)
    rank = exact if exact < len(sizes) else signal_rank(sizes, 0.0, stacked.shape)
    if not rank:
        return []
    rank = min(rank, (length - 1) * width)
    eigs, shapes = _shift_invariant(right[:rank], width)
    runs = np.unique(sampling.runs(starts), return_inverse=True)[1]
    n_groups = min(runs.max() + 1, _N_GROUPS)
    moves = []
    for group in range(n_groups):
        rest = left[runs % n_groups != group] * sizes
        frame = np.linalg.eigh(rest.conj().T @ rest)[1][:, ::-1][:, :rank]
        others = _shift_invariant(frame.conj().T @ right, width)[0]
        nearest = others[np.abs(eigs[:, None] - others).argmin(axis=1)]
        moves.append(log_eigs(nearest * eigs.conj()) - 2 * log_eigs(eigs).real)
    errors = np.sqrt(n_groups - 1) * np.std(np.array(moves).view(float), axis=0).view(
        complex
    )
    energies = np.abs(values @ np.linalg.pinv(shapes)) ** 2
    energies = energies.sum(axis=0) * (np.abs(shapes) ** 2).sum(axis=1)
    real = np.isrealobj(values)
    counts = np.where(real & (eigs.imag != 0), 2, 1)
    errors = np.where(real & (counts == 1), errors.real, errors)
    found = map(Finding, log_eigs(eigs), counts, errors, shapes, counts * energies)
    return [mode for mode in found if not (real and mode.log.imag < 0)]


def _shift_invariant(span: Array, width: int) -> tuple[Array, Array]:
    """Return μ and φ of the vectors [φ, μφ, …] that lie nearest the rows of `span`."""
    shift = span[:, width:] @ np.linalg.pinv(span[:, :-width])
    eigs, vectors = np.linalg.eig(shift.T)
    return eigs.astype(complex), (vectors.T @ span[:, :width]).astype(complex)
