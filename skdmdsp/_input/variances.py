"""How much each feature of a record varies in time, leaving out its gaps."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._linalg import TINY, Array


class Moments(NamedTuple):
    """The count, the mean and the norm around that mean of each feature's values."""

    counts: Array
    means: Array
    norms: Array


def moments_of(block: Array) -> Moments:
    """Return those of a block of snapshots, however large or small its values are."""
    seen = np.isfinite(block)
    counts = seen.sum(axis=0)
    means = np.sum(block, axis=0, where=seen) / np.maximum(counts, 1)
    # A second step takes out the rounding of the sum, so that a constant has no norm.
    means += np.sum(block - means, axis=0, where=seen) / np.maximum(counts, 1)
    sizes = np.where(seen, np.abs(block - means), 0.0)
    peaks = sizes.max(axis=0, initial=TINY)
    return Moments(counts, means, peaks * np.linalg.norm(sizes / peaks, axis=0))


def merged(parts: Iterable[Moments]) -> Moments:
    """Return those of all these blocks of rows (Chan, Golub and LeVeque, 1983)."""
    counts, means, norms = map(np.array, zip(*parts, strict=True))
    total = counts.sum(axis=0)
    mean = (counts * means).sum(axis=0) / np.maximum(total, 1)
    between = np.sqrt(counts) * np.abs(means - mean)
    return Moments(total, mean, np.hypot.reduce(np.hypot(norms, between), axis=0))
