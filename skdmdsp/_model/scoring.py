"""Losses of a fitted model on any record, as finite percentages."""

import numpy as np

from .._dmd.spectrum import Spectrum
from .._input.blocks import BlockRecord
from .._input.record import Record
from .._sparse.problem import pose
from .modes import Modes, computed, prediction_misfit, project

#: The loss of a model whose predictions overflow: it ranks last, and still averages.
WORST_LOSS = 1e12


def prediction_loss(modes: Modes, record: Record, horizon: int) -> float:
    """Return the %Π_loss of predictions `horizon` steps ahead."""
    return _percentage(*prediction_misfit(modes, record, horizon))


def trajectory_loss(modes: Modes, record: Record) -> float:
    """Return the paper's %Π_loss, with the amplitudes fitted to this record."""
    if record.n_samples < 2:
        raise ValueError("Scoring needs at least 2 snapshots, but X has 1 sample.")
    dynamics, steps = modes.dynamics, np.arange(record.n_samples - 1)
    projections = computed(project(modes, record))
    amplitudes = np.zeros(len(modes.eigs), complex)
    scale = float(np.abs(projections[:-1]).max(initial=0.0))
    if scale > 0:
        shapes = dynamics.mode_weights() @ modes.frame[1]
        spectrum = Spectrum(modes.eigs, shapes, dynamics.real).take(dynamics.leaders)
        problem = pose(BlockRecord(projections), spectrum, scale)
        # Posing the problem turns each mode by a phase, which the amplitude takes over.
        turns = (problem.objective.spectrum.modes * spectrum.modes.conj()).sum(axis=1)
        amplitudes = spectrum.per_mode(
            problem.objective.amplitudes(problem.dense) * turns
        )
    state = dynamics.evolve(amplitudes, steps)
    return _percentage(*record.misfit(0, state, modes.basis, modes.missing))


def _percentage(error: float, size: float) -> float:
    if error == 0:
        return 0.0
    return 100 * (error / size) if error / WORST_LOSS < size / 100 else WORST_LOSS
