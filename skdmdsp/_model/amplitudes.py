"""Trajectories of given modes: their amplitudes in each run, and their coordinates."""

import numpy as np

from .._dmd.powers import powers
from .._input.storage.gaps import Observed
from .._input.storage.regression import Regressors
from .._input.time.sampling import Sampling
from .._linalg import TINY, Array
from .dynamics import Dynamics


def free_response(
    dynamics: Dynamics, amplitudes: Array, sampling: Sampling
) -> Regressors:
    """Return the coordinates at each row, from each run's `amplitudes`."""
    starts = np.atleast_2d(amplitudes)

    def rows(span: slice) -> Array:
        runs = (
            0 if len(starts) == 1 else sampling.runs(np.arange(span.start, span.stop))
        )
        return dynamics.evolve(starts[runs], sampling.steps(span))

    return Regressors(rows, sampling.n_samples)


def fit_amplitudes(
    dynamics: Dynamics, span: Array, observed: Observed, sampling: Sampling, used: Array
) -> Array:
    """Return each run's least-squares amplitudes over the `used` rows: P⁻¹q.

    The rows of `span` are the basis vectors in the basis of `observed`.
    """
    shapes = dynamics.mode_weights() @ span
    logs = dynamics.logs
    amplitudes = np.zeros((len(sampling.spans), len(logs)), complex)
    for run, rows in enumerate(sampling.spans if span.size else ()):
        steps = sampling.steps(rows)
        seen = observed[rows]
        peaks = np.maximum(logs.real, 0) * steps[-1]
        courses = powers(logs, steps[:, None], -peaks) * used[rows, None]
        linear = (courses.conj() * (seen.projections @ shapes.conj().T)).sum(axis=0)
        if seen.overlaps is None:
            courses = courses[seen.whole]
            quadratic = (courses.conj().T @ courses) * (shapes.conj() @ shapes.T)
        else:
            terms = courses[:, :, None] * shapes
            quadratic = np.einsum("tki,tli->kl", terms.conj(), terms @ seen.overlaps)
        norms = np.sqrt(np.maximum(quadratic.diagonal().real, TINY))
        scaled = quadratic / norms / norms[:, None]
        solution = np.linalg.lstsq(scaled, linear / norms, rcond=1e-14)[0]
        amplitudes[run] = solution / norms * np.exp(-peaks)
    if dynamics.real:
        amplitudes = (amplitudes + amplitudes[:, dynamics.partners].conj()) / 2
    return amplitudes


def run_energies(
    dynamics: Dynamics,
    states: Regressors,
    sampling: Sampling,
    used: Array,
    scale: float,
) -> Array:
    """Return Σ |coefficient / `scale`|² over the `used` rows, for each run and mode."""
    totals = np.zeros((len(sampling.spans), len(dynamics.eigs)))
    for block in states.blocks():
        squares = np.abs(states[block] / scale) ** 2 * used[block, None]
        runs = sampling.runs(block.start + np.arange(len(squares)))
        firsts = np.flatnonzero(np.diff(runs, prepend=-1))
        totals[runs[firsts]] += np.add.reduceat(squares, firsts)
    return totals + (dynamics.signs != 0) * totals[:, dynamics.partners]
