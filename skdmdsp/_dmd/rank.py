"""How many singular values to keep."""

import numpy as np

from .._linalg import EPS, Array, norm

Rank = int | float | str | None

#: The largest singular value of white noise strays this far above its limit.
_EDGE_MARGIN = 1.03
#: In white noise, this ratio of neighbouring singular values ends the signal.
_WHITE_GAP = 1.1
#: Coloured noise has such steps of its own, so it takes this ratio.
_COLOURED_GAP = 1.5


def numerical_rank(singular_values: Array, shape: tuple[int, int], eps: float) -> int:
    """Count the singular values above rounding, for data stored with precision `eps`.

    The computation is in double precision and has `numpy.linalg.matrix_rank`'s
    cut-off. Coarser storage perturbs X by less than `eps` ‖X‖ at any size.
    """
    cutoff = max(EPS * max(shape) * singular_values[0], eps * norm(singular_values))
    return int(np.count_nonzero(singular_values > cutoff))


def requested_rank(rank: Rank, singular_values: Array, shape: tuple[int, int]) -> int:
    """Apply the user's rule to the singular values of a matrix of this `shape`."""
    if rank in (None, "full"):
        return len(singular_values)
    if isinstance(rank, str):
        return _gavish_donoho(singular_values[: min(shape)], min(shape) / max(shape))
    if rank < 1:
        energy = np.cumsum(singular_values**2)
        return int(np.searchsorted(energy, rank * energy[-1])) + 1
    return int(rank)


def _gavish_donoho(singular_values: Array, aspect: float) -> int:
    """Apply the optimal hard threshold for white noise of unknown level."""
    factor = 0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43
    threshold = factor * np.median(singular_values)
    return max(int(np.count_nonzero(singular_values > threshold)), 1)


def signal_rank(values: Array, discarded: float, shape: tuple[int, int]) -> int | None:
    """Count the singular values that stand clear of a floor of noise; None if none do.

    White noise of level σ in a × b entries has none above σ (√a + √b). Noise of any
    other kind must show a wider gap, and hold little of what varies. Turbulence, whose
    singular values fall smoothly, has no floor.
    """
    counts = np.arange(1, min(len(values), int(0.6 * min(shape)) + 1))
    rest = (np.cumsum(values[::-1] ** 2)[::-1] + discarded**2)[counts]
    a = shape[0] - counts
    b = shape[1] - counts
    edges = np.sqrt(rest / (a * b)) * (np.sqrt(a) + np.sqrt(b))
    gaps = values[counts - 1] / np.maximum(values[counts], EPS * values[0])
    white = np.flatnonzero(values[counts] <= _EDGE_MARGIN * edges)
    if len(white) and gaps[white[0]] >= _WHITE_GAP:
        return int(counts[white[0]])
    # The first singular value may be a mean, so the second stands for what varies.
    clear = np.flatnonzero((gaps >= _COLOURED_GAP) & (3 * rest < rest[:1]))
    return int(counts[clear[-1]]) if len(clear) else None
