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
    return _exp(exponents, flush) * (np.cos(angles) if real else np.exp(1j * angles))


def consecutive_powers(
    logs: Array, offsets: Array, length: int, *, real: bool = False, flush: bool = True
) -> Array:
    """Return `powers` at t = 0, …, `length` − 1, with the shape (n_modes, length).

    With t = k × stride + j, each is a coarse power for k times a fine one for j.
    """
    n_modes = len(logs)
    stride = math.isqrt(length) + 1
    steep = logs.real * stride > _STEEP
    if steep.any():
        # Such a mode is counted back from its last time, so that no factor overflows.
        offsets = offsets + steep * (length - 1) * logs
        logs = np.where(steep, -logs, logs)
    both = _few_powers(
        np.concatenate([stride * logs, logs]),
        np.concatenate([offsets, np.zeros(n_modes)]),
        stride,
        flush,
    )
    coarse = both[:n_modes, :, None]
    fine = both[n_modes:, :, None]
    if real:
        # Re(a b) = Re a Re b − Im a Im b, which is a product of matrices.
        table = coarse.conj().view(float) @ fine.view(float).swapaxes(1, 2)
    else:
        table = coarse * fine.swapaxes(1, 2)
    rows = table.reshape(n_modes, stride**2)[:, :length]
    if steep.any():
        rows[steep] = rows[steep, ::-1]
    return rows


def _few_powers(logs: Array, offsets: Array, length: int, flush: bool) -> Array:
    """Return μᵗ for so few times that rounding does not add up in a product."""
    turns = np.empty((len(logs), length), complex)
    turns[:, 0] = np.exp(1j * offsets.imag)
    turns[:, 1:] = np.exp(1j * logs.imag)[:, None]
    exponents = np.arange(length) * logs.real[:, None] + offsets.real[:, None]
    return turns.cumprod(axis=1) * _exp(exponents, flush)


def _exp(exponents: Array, flush: bool) -> Array:
    if not flush:
        return np.exp(exponents)
    return np.exp(np.maximum(exponents, _NEGLIGIBLE)) * (exponents > _NEGLIGIBLE)


def time_courses(eigs: Array, start: int, stop: int, n_times: int) -> Array:
    """Return μᵗ for t in [start, stop), as rows scaled to peak at 1 over `n_times`."""
    logs = log_eigs(eigs)
    offsets = start * logs - log_peaks(eigs, n_times)
    return consecutive_powers(logs, offsets, stop - start)


def log_peaks(eigs: Array, n_times: int) -> Array:
    """Return the logarithms of the factors that `time_courses` divides by."""
    return (n_times - 1) * np.maximum(log_eigs(eigs).real, 0.0)
