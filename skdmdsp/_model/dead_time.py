"""Inputs that act only after a dead time of whole rows.

The *acting* inputs of a row are those given so many rows earlier. Values that were
given and have not acted yet are *pending*: row t of those acts t rows later, if t is
below that input's delay.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._input.time.sampling import Sampling
from .._linalg import TINY, Array

#: Earlier inputs are inferred from the rows on which they act, and this many more.
N_SETTLING = 32
#: They are taken as held if that would need a matrix of more numbers than this.
_MOST_NUMBERS = 2**24
#: The weights of the held inputs and of a first state of zero, beside the outputs'.
_INPUT_RIDGE = 1e-3
_STATE_RIDGE = 1e-7
#: A mode that fades by less than this in a step, or grows, counts as if it did so.
_LEAST_FADING = 1e-6


class System(NamedTuple):
    """z(t + 1) = z(t) A + u(t) B and x(t) = z(t) C + u(t) D, with vectors as rows."""

    transition: Array
    gains: Array
    readout: Array
    feedthrough: Array


def delay(inputs: Array, delays: Array, pending: Array) -> tuple[Array, Array]:
    """Return the acting inputs after these were pending, and those pending then."""
    n_rows = len(inputs)
    queue = np.zeros(
        (n_rows + len(pending), len(delays)), np.result_type(inputs, pending)
    )
    for one, lag in enumerate(delays.tolist()):
        queue[:lag, one] = pending[:lag, one]
        queue[lag : lag + n_rows, one] = inputs[:, one]
    return queue[:n_rows], queue[n_rows:]


def delay_runs(inputs: Array, delays: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Delay the inputs of each run, as if its first inputs had always been held."""
    n_pending = delays.max(initial=0)
    runs = [
        delay(inputs[span], delays, np.tile(inputs[span.start], (n_pending, 1)))
        for span in sampling.spans
    ]
    return np.vstack([acting for acting, _ in runs]), np.array(
        [last for _, last in runs]
    )


def held_and_delayed(inputs: Array, delays: Array, sampling: Sampling) -> Array:
    """Return only the acting inputs of `delay_runs`."""
    return delay_runs(inputs, delays, sampling)[0] if delays.any() else inputs


def with_earlier_inputs(
    system: System,
    outputs: Array,
    acting: Array,
    delays: Array,
    end: Array | None = None,
) -> tuple[Array, Array]:
    """Infer the inputs from before a run, from its first outputs, which may have NaN.

    Return the acting inputs of those rows and the first state, by least squares. The
    held values are kept as far as the outputs do not tell. If the state after the last
    of the rows is known, it is the `end`.
    """
    n_rows, n_columns = outputs.shape
    order = len(system.transition)
    unknown = np.argwhere(np.arange(n_rows)[:, None] < delays)
    if outputs.size * (len(unknown) + order) > _MOST_NUMBERS:
        unknown = unknown[:0]
    design, reached, at_end = _linear_in_unknowns(system, acting, unknown)
    misses = (outputs - reached[:, :n_columns]).ravel()
    seen = ~np.isnan(misses)
    design = design[seen]
    misses = misses[seen]
    sizes = np.linalg.norm(design, axis=0)
    if end is not None:
        # The state counts as much as it shows in the rows that follow.
        fading = 1 - np.linalg.norm(system.transition, axis=1) ** 2
        shown = np.linalg.norm(system.readout, axis=1) / np.sqrt(
            fading.clip(_LEAST_FADING)
        )
        reach = shown[:, None] * at_end[1:].T
        sizes = np.hypot(sizes, np.linalg.norm(reach, axis=0))
        design = np.vstack([design, reach])
        misses = np.append(misses, shown * (end - at_end[0]))
    # Each value of an input is held as firmly as its most telling one.
    for one in range(len(delays)):
        own = order + np.flatnonzero(unknown[:, 1] == one)
        sizes[own] = sizes[own].max(initial=0)
    ridge = np.where(sizes > TINY, sizes, 1.0)
    ridge *= np.where(np.arange(len(ridge)) < order, _STATE_RIDGE, _INPUT_RIDGE)
    scaled = np.vstack([design / ridge, np.eye(len(ridge))])
    right = np.pad(misses, (0, len(ridge)))
    solution = linalg.lstsq(scaled, right, lapack_driver="gelsy")[0] / ridge
    inferred = acting.astype(np.result_type(acting, solution))
    inferred[tuple(unknown.T)] += solution[order:]
    return inferred, solution[:order]


def _linear_in_unknowns(
    system: System, acting: Array, unknown: Array
) -> tuple[Array, Array, Array]:
    """Simulate the held inputs, each first coordinate, and a pulse at each unknown.

    Return the outputs of the last two as columns, those of the first, and all the
    states after the last row.
    """
    order = len(system.transition)
    n_cases = 1 + order + len(unknown)
    states = np.eye(n_cases, order, k=-1)
    outputs = []
    for row, held in enumerate(acting):
        inputs = np.zeros((n_cases, len(held)), held.dtype)
        inputs[0] = held
        pulses = np.flatnonzero(unknown[:, 0] == row)
        inputs[1 + order + pulses, unknown[pulses, 1]] = 1
        outputs.append(states @ system.readout + inputs @ system.feedthrough)
        states = states @ system.transition + inputs @ system.gains
    stacked = np.array(outputs)
    design = stacked[:, 1:].swapaxes(1, 2).reshape(-1, n_cases - 1)
    return design, stacked[:, 0], states


def with_delay_states(system: System, delays: Array) -> System:
    """Append for each input in turn its last values, from the latest to the oldest."""
    order = len(system.transition)
    n_states = order + delays.sum()
    transition = np.pad(system.transition, (0, delays.sum()))
    gains = np.pad(system.gains, ((0, 0), (0, delays.sum())))
    readout = np.pad(system.readout, ((0, delays.sum()), (0, 0)))
    feedthrough = system.feedthrough.copy()
    firsts = order + np.cumsum(delays) - delays
    for one in np.flatnonzero(delays):
        line = firsts[one] + np.arange(delays[one])
        transition[line[:-1], line[1:]] = 1
        transition[line[-1], :order] = system.gains[one]
        readout[line[-1]] = system.feedthrough[one]
        gains[one] = np.arange(n_states) == line[0]
        feedthrough[one] = 0
    return System(transition, gains, readout, feedthrough)
