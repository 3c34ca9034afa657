"""Leave out the oscillations that the rounding of the values has made.

Rounding to a step q is an error of root mean square q / √12. Without noise, that error
follows the signal, and so consists of its harmonics. Noise of variance σ² before the
rounding fades them by exp(−2π² σ² / q²) (Widrow and Kollár, 2008).
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..._linalg import TINY
from ..likelihood.exponentials import first_rows
from ..modes.fields import Fields
from ..modes.kinds import Selection


def above_rounding(
    fields: Fields, *, largest_share: float = 0.75, n_errors: float = 3.0
) -> Selection:
    """Keep the modes that exceed such a harmonic in some feature.

    Other Parameters
    ----------------
    largest_share
        A single harmonic has at most this share of the rounding's root mean square.
    n_errors
        A fitted size may be too large by this many standard errors.
    """
    selection = fields.selection
    found = selection.modes
    if fields.summary.rounding is None or not found:
        return selection
    trajectory = fields.trajectory
    regression = fields.regression
    steps = fields.summary.rounding.ravel()
    scatter = regression.scatter.ravel()
    dither = np.maximum(np.minimum(scatter / (steps + TINY), 10) ** 2 - 1 / 12, 0)
    harmonics = largest_share * steps / np.sqrt(12) * np.exp(-2 * np.pi**2 * dither)
    errors = scatter * np.sqrt(2 / trajectory.sampling.n_samples)
    if not np.any(harmonics > errors):
        return selection
    coordinates = trajectory.coordinates[:]
    basis = regression.fields[: coordinates.shape[1]].reshape(-1, len(steps))
    limits = harmonics + n_errors * errors + TINY
    squares = np.mean(np.abs(coordinates) ** 2, axis=0)[:, None]
    squares = squares * np.abs(basis / limits) ** 2
    sizes = np.add.reduceat(squares, first_rows(found)).max(axis=1)
    is_harmonic = np.array([mode.log.imag != 0 for mode in found]) & (sizes < 1)
    kept = list(compress(found, ~is_harmonic))
    # Harmonics need a larger oscillation whose harmonics they are.
    if not (is_harmonic.any() and any(mode.log.imag for mode in kept)):
        return selection
    return replace(selection, modes=kept, has_rounding_lines=True)
