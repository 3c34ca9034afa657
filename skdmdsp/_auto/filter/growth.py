"""Which growth a forecast may carry on.

A fit of the whole record imitates growth that has ended, by modes of nearly one
frequency that grow and cancel. After the record they would part. So the rate that
counts is that of their sum in the record's last rows.
"""

from dataclasses import replace

import numpy as np

from ..._linalg import TINY, Array, energies, unit_rows
from .training import Training

#: Growth must show between the last two of this many stretches of the record.
_N_STRETCHES = 8
#: A growth rate counts as far as it exceeds this many standard errors.
GROWTH_ERRORS = 2.0


def with_growth_borne_out(training: Training) -> Training:
    """Give oscillations the growth of the last rows, if that is under half theirs."""
    fitted = training.dynamics.logs
    logs = fitted.copy()
    is_free = ~training.driven & (training.forced == 0)
    grows = is_free & (logs.imag != 0) & (logs.real * training.duration > 1)
    if not grows.any() or training.sampling.lengths[-1] < _N_STRETCHES:
        return training
    for log in fitted[grows]:
        if training.dynamics.real and log.imag < 0:
            continue
        near = is_free & (np.abs((fitted - log).imag) * training.duration < 2 * np.pi)
        near &= fitted.imag * log.imag > 0
        rate = _late_rate(training, near)
        if rate < log.real / 2:
            # The modes come in the order of their contributions.
            logs[near] = complex(rate, logs[near][0].imag)
    mirrored = training.dynamics.real & (logs.imag < 0)
    logs = np.where(mirrored, logs[training.dynamics.partners].conj(), logs)
    return replace(training, dynamics=training.dynamics.with_logs(logs))


def _late_rate(training: Training, modes: Array) -> float:
    """Return the highest rate of growth that the last rows allow the sum of some modes.

    In each of two stretches, the residual says by what factor that sum is too small.
    """
    dynamics = training.dynamics
    late = slice(-2 * (training.sampling.lengths[-1] // _N_STRETCHES), None)
    coefficients = dynamics.to_coefficients(training.coordinates[late] / training.scale)
    part = coefficients[:, modes] @ (dynamics.mode_weights() @ training.span)[modes]
    sizes = np.linalg.norm(part.reshape(2, -1), axis=1)
    residual = training.without(training.coordinates)[late]
    rows = residual.projections.reshape(2, -1) / training.scale
    seen = residual.view(2 * part.real if dynamics.real else part)
    if not seen[len(seen) // 2 :].any():  # Rows that were lost bear nothing out.
        return 0.0
    units, norms = unit_rows(seen.reshape(2, -1))
    factors = 1 + (units.conj() * rows).real.sum(axis=1) / norms
    errors = np.sqrt(energies(rows) / rows.shape[1]) / norms
    first, last = sizes * (factors + GROWTH_ERRORS * errors * [-1, 1])
    times = training.sampling.steps()[late].reshape(2, -1).mean(axis=1)
    return float(np.log(max(last / max(first, TINY), 1)) / (times[1] - times[0]))
