"""Leave out the oscillations that the rounding of the values has made.

Rounding to a step q is an error of root mean square q / √12. Without noise, that error
follows the signal, and so consists of its harmonics. Noise of variance σ² before the
rounding fades them by exp(−2π² σ² / q²) (Widrow and Kollár, 2008).
"""

import numpy as np

from ..._input.storage.regression import Regression
from ..._linalg import TINY, Array
from ..search.estimates import Estimate
from ..search.exponentials import first_rows
from .trajectory import Trajectory

#: A single harmonic has at most this share of the rounding's root mean square.
_LARGEST_SHARE = 0.75
#: A fitted size may be too large by this many standard errors.
_N_ERRORS = 3.0


def above_rounding(
    found: list[Estimate], trajectory: Trajectory, regression: Regression, steps: Array
) -> list[Estimate]:
    """Return the modes that exceed such a harmonic in some feature.

    `steps` has the shape of one snapshot, and is 0 where no rounding shows.
    """
    steps = steps.ravel()
    scatter = regression.scatter.ravel()
    dither = np.maximum(np.minimum(scatter / (steps + TINY), 10) ** 2 - 1 / 12, 0)
    harmonics = _LARGEST_SHARE * steps / np.sqrt(12) * np.exp(-2 * np.pi**2 * dither)
    errors = scatter * np.sqrt(2 / trajectory.sampling.n_samples)
    if not np.any(harmonics > errors):
        return found
    coordinates = trajectory.coordinates[:]
    fields = regression.fields[: coordinates.shape[1]].reshape(-1, len(steps))
    limits = harmonics + _N_ERRORS * errors + TINY
    squares = np.mean(np.abs(coordinates) ** 2, axis=0)[:, None]
    squares = squares * np.abs(fields / limits) ** 2
    sizes = np.add.reduceat(squares, first_rows(found)).max(axis=1)
    is_harmonic = np.array([mode.log.imag != 0 for mode in found]) & (sizes < 1)
    # Harmonics need a larger oscillation whose harmonics they are.
    if all(is_harmonic[index] for index, mode in enumerate(found) if mode.log.imag):
        return found
    return [mode for mode, drop in zip(found, is_harmonic, strict=True) if not drop]
