"""The powers μᵗ of eigenvalues, at any times and at consecutive steps.

All are taken as exp(t log μ + offset). An offset scales and turns a mode, so that the
result is finite whenever its value is, however fast the mode grows.
"""

import math

import numpy as np

from .._linalg import TINY, Array

#: Powers below e to this count as zero, since their products would be subnormal
#: numbers, on which arithmetic is slow.
_NEGLIGIBLE = -150.0
#: A mode is steep if it grows by e to this within one stride of `consecutive_powers`.
_STEEP = 10.0


def log_eigs(eigs: Array) -> Array:
    """Return log μ, with a large negative number for μ = 0."""
    return np.log(np.maximum(np.abs(eigs), TINY)) + 1j * np.angle(eigs)


def powers(
    logs: Array,
    times: Array,
    offsets: Array | complex = 0j,
    *,
    real: bool = False,
    flush: bool = False,
) -> Array:
    """Return exp(t log μ + offset), or its `real` part, for arguments that broadcast.

    With `flush`, negligible values are zero.
    """
    exponents = times * logs.real + offsets.real
    angles = times * logs.imag + offsets.imag
    if flush:
        exponents = np.where(exponents > _NEGLIGIBLE, exponents, -np.inf)
    return np.exp(exponents) * (np.cos(angles) if real else np.exp(1j * angles))


def consecutive_powers(
    logs: Array, offsets: Array, length: int, *, real: bool = False
) -> Array:
    """Return `powers` at t = 0, …, `length` − 1, with the shape (n_modes, length).

    With t = k × stride + j, each is a coarse power for k times a fine one for j. That
    takes O(√length) exponentials.
    """
    stride = math.isqrt(length) + 1
    steps = np.arange(stride)
    # A steep mode is counted back from its last time, so that no factor overflows.
    steep = logs.real * stride > _STEEP
    offsets = (offsets + steep * (length - 1) * logs)[:, None]
    logs = np.where(steep, -logs, logs)[:, None]
    coarse = powers(logs, stride * steps, offsets, flush=True)
    fine = powers(logs, steps, flush=True)
    if real:
        # Re(a b) = Re a Re b − Im a Im b, which is a product of matrices.
        left = np.stack([coarse.real, -coarse.imag], axis=2)
        table = left @ np.stack([fine.real, fine.imag], axis=1)
    else:
        table = coarse[:, :, None] * fine[:, None]
    rows = table.reshape(len(logs), stride**2)[:, :length]
    if steep.any():
        rows[steep] = rows[steep, ::-1]
    return rows


def time_courses(eigs: Array, start: int, stop: int, n_times: int) -> Array:
    """Return μᵗ for t in [start, stop), as rows scaled to peak at 1 over `n_times`."""
    logs = log_eigs(eigs)
    offsets = start * logs - log_peaks(eigs, n_times)
    return consecutive_powers(logs, offsets, stop - start)


def log_peaks(eigs: Array, n_times: int) -> Array:
    """Return the logarithms of the factors that `time_courses` divides by."""
    return (n_times - 1) * np.maximum(log_eigs(eigs).real, 0.0)
