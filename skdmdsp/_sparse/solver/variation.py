"""The share of a record that varies in time, from sums over blocks of its rows.

The energy less that of the mean would cancel beside a large mean. So the sums are taken
around the first row.
"""

import numpy as np

from ..._input.storage.record import Record
from ..._linalg import EPS, Array


def origin_of(trajectory: Record, scale: float) -> Array:
    """Return the row around which the sums are taken, in units of `scale`."""
    return np.nan_to_num(trajectory.first_row) / scale


def deviation_sums(rows: Array, origin: Array) -> Array:
    """Return the energy of the rows' deviations from the origin, and then their sum."""
    deviations = rows - origin
    return np.append(np.vdot(deviations, deviations), deviations.sum(axis=0))


def fluctuation(sums: Array, n_rows: int, energy: float) -> float:
    """Return ‖Ψ₀ − its mean in time‖ / ‖Ψ₀‖, from the total of `deviation_sums`."""
    varying = sums[0].real - np.vdot(sums[1:], sums[1:]).real / n_rows
    return float(np.sqrt(max(varying / energy, EPS)))
