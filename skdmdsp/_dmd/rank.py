"""How many singular values to keep."""

import numpy as np

from .._linalg import EPS, Array, norm

Rank = int | float | str | None


def numerical_rank(singular_values: Array, shape: tuple[int, int], eps: float) -> int:
    """Count the singular values above rounding, for data stored with precision `eps`.

    The computation is in double precision and has `numpy.linalg.matrix_rank`'s
    cut-off. Coarser storage perturbs X by less than `eps` ‖X‖ at any size.
    """
    cutoff = max(EPS * max(shape) * singular_values[0], eps * norm(singular_values))
    return int(np.count_nonzero(singular_values > cutoff))


def requested_rank(rank: Rank, singular_values: Array, shape: tuple[int, int]) -> int:
    """Apply the user's rule to the singular values of a matrix of this `shape`."""
    if rank is None:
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
