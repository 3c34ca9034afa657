"""Guess a gap from the values that are near it in time or on the grid."""

import numpy as np
from scipy import ndimage

from ..._linalg import Array


def local_means(
    fields: Array,
    spans: list[slice],
    *,
    kernel_widths: tuple[tuple[float, float], ...] = (
        (0.7, 0.0),
        (2.5, 0.0),
        (0.0, 0.8),
        (0.0, 2.5),
    ),
    least_share: float = 0.02,
) -> tuple[list[Array], Array]:
    """Return weighted means of the seen values around each cell, within its run.

    Also return how much is seen around each, from 0 to 1.

    Other Parameters
    ----------------
    kernel_widths
        The widths of the kernels, in rows and in cells. Each pair gives one guess.
    least_share
        Where the kernel meets less than this share of values, its guess fades to zero.
    """
    seen = ~np.isnan(fields)
    values = np.where(seen, fields, 0)
    guesses = []
    support = np.zeros(fields.shape)
    for rows, cells in kernel_widths:
        widths = [rows] + [cells] * (fields.ndim - 1)
        sums, weights = (
            np.concatenate(
                [
                    ndimage.gaussian_filter(one[span], widths, mode="constant")
                    for span in spans
                ]
            )
            for one in (values, seen * 1.0)
        )
        guesses.append(sums / (weights + least_share))
        support += weights / len(kernel_widths)
    return guesses, support
