"""Extend a plant back over the rows on which inputs from before the record act."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._linalg import Array
from ..._model.dead_time import System, with_earlier_inputs
from .criteria import Identified
from .experiment import Experiment, leading_axes
from .lags import N_COMPONENTS
from .plant import Plant


def from_the_first_row(
    found: Identified, whole: Experiment, acting: Array, mix: Array, delays: Array
) -> tuple[Identified, Array]:
    """Return a plant that was fitted from the largest delay on, for all rows.

    Also return the `acting` inputs, with the earlier ones that make those rows fit.
    """
    n_cut = int(delays.max())
    cut = whole.after(n_cut)
    plant = found.plant
    reached = plant.courses(cut)[:, cut.sampling.edges[:-1]]
    rests = np.split(cut.outputs - plant.response(cut), cut.sampling.edges[1:-1])
    axes = (
        leading_axes(whole.outputs - whole.outputs.mean(axis=0), N_COMPONENTS).conj().T
    )
    system = _system(plant, mix, axes, whole.real)
    outputs = (
        whole.outputs
        if whole.seen is None
        else np.where(whole.seen, whole.outputs, np.nan)
    )
    acting = acting.astype(whole.outputs.dtype)
    unknowns = plant.unknowns.copy()
    for run, span in enumerate(whole.sampling.spans):
        rows = slice(span.start, span.start + n_cut)
        level = rests[run][:n_cut].mean(axis=0)
        end = _as_state(reached[:, run], whole.real)
        acting[rows], first = with_earlier_inputs(
            system, (outputs[rows] - level) @ axes, acting[rows], delays, end
        )
        starts = np.ascontiguousarray(first).view(complex)
        unknowns[:, run] = np.where(plant.backward, unknowns[:, run], starts)
    noise = None if found.noise is None else _with_first_rows(found.noise, cut, n_cut)
    return replace(found, plant=replace(plant, unknowns=unknowns), noise=noise), acting


def _system(plant: Plant, mix: Array, axes: Array, real: bool) -> System:
    """Return the plant of the unmixed inputs. A real state is Re c, Im c, …."""
    gains = mix @ plant.unknowns[:, plant.unknowns.shape[1] - mix.shape[1] :].T
    shapes = plant.shapes @ axes
    feedthrough = mix @ plant.feedthrough @ axes
    if not real:
        return System(np.diag(plant.eigs), gains, shapes, feedthrough)
    turns = [[[eig.real, eig.imag], [-eig.imag, eig.real]] for eig in plant.eigs]
    readout = np.stack([shapes.real, -shapes.imag], axis=1).reshape(-1, axes.shape[1])
    transition = linalg.block_diag(np.zeros((0, 0)), *turns)
    return System(transition, _as_state(gains, real), readout, feedthrough)


def _as_state(coefficients: Array, real: bool) -> Array:
    return np.ascontiguousarray(coefficients).view(float) if real else coefficients


def _with_first_rows(noise: Array, cut: Experiment, n_cut: int) -> Array:
    """Put the first level of each run's noise in front of it."""
    runs = np.split(noise, cut.sampling.edges[1:-1])
    return np.vstack(
        [np.pad(run, ((n_cut, 0), (0, 0)), "mean", stat_length=n_cut) for run in runs]
    )
