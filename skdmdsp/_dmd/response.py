"""The coefficient of a mode under inputs: c(t + 1) = μ c(t) + b · u(t).

A run's first amplitude and each b · u(t) are alike *impulses*, which the mode sums
while it turns and fades. Time is the last axis.

An unstable plant stays bounded only under feedback, and its sum would magnify any
rounding. Such a mode is summed *backward*, c(t) = (c(t + 1) − b · u(t)) / μ. Its
amplitude then stands for its value at the last row of the run.
"""

import itertools

import numpy as np
from scipy import signal

from .._linalg import Array

#: A mode that grows by this factor over a run may need to be summed backward.
_OUTGROWN = 100.0


def outgrows(eigs: Array, edges: Array) -> Array:
    """Mask the modes that grow too far over the longest run to be summed forward."""
    return np.abs(eigs) > _OUTGROWN ** (1 / np.diff(edges).max())


def recur(
    eigs: Array, impulses: Array, edges: Array, backward: Array | None = None
) -> Array:
    """Return c(t) = μ c(t − 1) + impulse(t), from rest at each of the `edges`.

    The first axis of `impulses` and of the result goes along `eigs`.
    """
    result = np.empty((len(eigs), *impulses.shape[1:]), complex)
    # A course that fades to subnormal numbers would make all arithmetic on it slow.
    trickle = 1e-100 * np.abs(impulses).max(initial=0)
    impulses = np.broadcast_to(impulses, result.shape)
    for mode, eig in enumerate(eigs.tolist()):
        is_backward = backward is not None and backward[mode]
        own = impulses[mode] + trickle * (is_backward or abs(eig) < 1)
        eig = eig if eig.imag else eig.real
        summed = _backward if is_backward else _forward
        for first, last in itertools.pairwise(edges):
            result[mode, ..., first:last] = summed(eig, own[..., first:last])
    return result


def _forward(eig: complex, impulses: Array) -> Array:
    return signal.lfilter([1.0], [1.0, -eig], impulses)


def _backward(eig: complex, impulses: Array) -> Array:
    from_the_end = np.concatenate([impulses[..., :1], -impulses[..., :0:-1] / eig], -1)
    return _forward(1 / eig, from_the_end)[..., ::-1]


def delayed(rows: Array, edges: Array) -> Array:
    """Return each value one step later, with zero at the start of each run."""
    later = np.roll(rows, 1, axis=-1)
    later[..., edges[:-1]] = 0
    return later


def unit_impulses(inputs: Array, edges: Array) -> Array:
    """Return the impulses of a unit amplitude in each run, then of each unit gain."""
    starts = np.arange(edges[-1]) == edges[:-1, None]
    return np.vstack([starts, delayed(inputs.T, edges)])


def coefficients(
    eigs: Array,
    unknowns: Array,
    inputs: Array,
    edges: Array,
    backward: Array | None = None,
) -> Array:
    """Return c(t) of each mode, whose row of `unknowns` is its amplitudes and gains."""
    n_runs = len(edges) - 1
    impulses = delayed(unknowns[:, n_runs:] @ inputs.T, edges).astype(
        complex, copy=False
    )
    impulses[:, edges[:-1]] = unknowns[:, :n_runs]
    return recur(eigs, impulses, edges, backward)
