"""The mean cycle, the rival of the search on a pulse or a sawtooth that repeats.

Each of its many harmonics is weak beside the others, which the search takes for noise
until it has them too. A few cycles are then too few, though all together are plain.
"""

import numpy as np

from ..._linalg import TINY, Array, energies, norm
from ..likelihood.rules import MOST_MODES
from ..modes.kinds import FreeMode, Mode
from ..screen.trial import mean_cycle


def cycle_modes(
    columns: Array,
    residual: Array,
    period: int,
    *,
    winning_share: float = 0.5,
    least_power: float = 2.0,
) -> list[Mode]:
    """Return the harmonics of a period, if they leave far less than this residual.

    Other Parameters
    ----------------
    winning_share
        The cycle wins if it leaves under this share of the variance that the search
        does.
    least_power
        A harmonic is kept if it has this many times the power of the noise.
    """
    n_rows = len(columns)
    if period > MOST_MODES or np.iscomplexobj(columns):
        return []
    phases = np.arange(n_rows) % period
    cycle = mean_cycle(columns, phases)
    variance = norm(columns - cycle[phases]) ** 2 / (n_rows - period)
    if not variance < winning_share * norm(residual) ** 2 / n_rows:
        return []
    powers = energies(np.fft.rfft(cycle, axis=0) / period)
    orders = np.flatnonzero(powers > least_power * variance / n_rows)
    # Cramér and Rao's bound for the fundamental, to which every harmonic testifies.
    evidence = n_rows**3 * (orders**2 @ powers[orders]) * columns.shape[1]
    error = np.sqrt(6 * variance / (evidence + TINY)) * (1 + 1j)
    return [
        FreeMode(
            log=2j * np.pi * (k / period),
            size=2 if 0 < 2 * k < period else 1,
            error=k * error,
        )
        for k in orders.tolist()
    ]
