"""The coordinates of some modes at every row of a record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._input.storage.blocks import BlockRecord
from ..._input.storage.gaps import GappyRecord
from ..._input.storage.record import BLOCK_SIZE
from ..._input.storage.regression import Regressors
from ..._input.time.sampling import Sampling
from ..._linalg import Array
from ..._model.amplitudes import fit_amplitudes, free_response
from ..._model.control import forced_coordinates
from ..._model.dynamics import Dynamics
from ..._model.modes import Modes, observe
from ..likelihood.exponentials import spans_of
from .kinds import (
    DrivenMode,
    ForcedDrivenMode,
    ForcedMode,
    FreeMode,
    Jump,
    Mode,
    Offset,
)

#: The modes of several runs and their amplitudes are fitted in this many turns.
_N_TURNS = 6


@dataclass(frozen=True)
class Trajectory:
    """The coordinates of some modes at every row of a record."""

    dynamics: Dynamics
    sampling: Sampling
    #: Whether noise drives each mode.
    driven: Array
    #: Which of the driven modes are only the level before a jump.
    jumps: Array
    #: The amplitudes of the exponentials, (n_runs, n_modes), and zero for driven modes.
    starts: Array
    #: The coordinates of the driven modes, (n_samples, n_driven).
    driven_coordinates: Array
    #: Shape (n_samples, n_inputs), where there may be no inputs.
    inputs: Array
    #: Shape (n_modes, n_inputs).
    gains: Array
    #: The last values of modes that are summed backward, (n_runs, n_modes); else NaN.
    ends: Array

    @cached_property
    def forced(self) -> Array:
        """Return the coordinates of the response to the inputs."""
        edges = self.sampling.edges
        return forced_coordinates(
            self.dynamics, self.gains, self.inputs, edges, self.ends
        )

    @cached_property
    def coordinates(self) -> Regressors:
        """Return the coordinates, whose rows are made when they are sliced."""
        of_exponentials = free_response(self.dynamics, self.starts, self.sampling)

        def rows(span: slice) -> Array:
            coordinates = of_exponentials[span]
            coordinates[:, self.driven] = self.driven_coordinates[span]
            return coordinates + self.forced[span] if self.gains.size else coordinates

        n_rows = self.sampling.n_samples
        if n_rows * len(self.driven) <= BLOCK_SIZE:
            return Regressors.of(rows(slice(0, n_rows)))
        return Regressors(rows, n_rows)

    @property
    def design(self) -> Regressors:
        """Return the coordinates and then the inputs, whose fields are D."""
        states = self.coordinates
        if not self.inputs.size:
            return states
        return Regressors(lambda at: np.c_[states[at], self.inputs[at]], len(states))

    @property
    def rings(self) -> bool:
        """Tell whether noise drives any oscillation."""
        return bool(self.dynamics.logs.imag[self.driven].any())

    @property
    def first_coordinates(self) -> Array:
        """Return the coordinates at the first row of each run."""
        coordinates = self.dynamics.to_coordinates(self.starts).copy()
        coordinates[:, self.driven] = self.driven_coordinates[self.sampling.edges[:-1]]
        return coordinates

    def without_inputs(self) -> "Trajectory":
        """Return the trajectory of the free motion."""
        forward = np.full_like(self.ends, np.nan)
        return replace(
            self, inputs=self.inputs[:, :0], gains=self.gains[:, :0], ends=forward
        )

    def without_random_parts(self) -> "Trajectory":
        """Return the trajectory that would be known without seeing the record."""
        known = self.driven_coordinates * self.jumps[self.driven]
        is_known = ~self.driven | self.jumps | self.gains.any(axis=1)
        return replace(self, driven_coordinates=known).take(np.flatnonzero(is_known))

    def scaled(self, factors: Array) -> "Trajectory":
        """Return each mode's coordinate multiplied by its factor."""
        return replace(
            self,
            starts=self.starts * factors,
            driven_coordinates=self.driven_coordinates * factors[self.driven],
            gains=self.gains * factors[:, None],
            ends=self.ends * factors,
        )

    def take(self, modes: Array) -> "Trajectory":
        """Return the modes at these positions."""
        dynamics = self.dynamics
        columns = (np.cumsum(self.driven) - 1)[modes][self.driven[modes]]
        return replace(
            self,
            dynamics=Dynamics(
                dynamics.eigs[modes], dynamics.real, dynamics.logs[modes]
            ),
            driven=self.driven[modes],
            jumps=self.jumps[modes],
            starts=self.starts[:, modes],
            driven_coordinates=self.driven_coordinates[:, columns],
            gains=self.gains[modes],
            ends=self.ends[:, modes],
        )


def trajectory_of(
    found: list[Mode], columns: Array, sampling: Sampling, inputs: Array
) -> Trajectory:
    """Return the modes' courses in these columns. Exponentials peak at about 1."""
    real = np.isrealobj(columns)
    dynamics = _dynamics(found, real)
    driven = _are(found, DrivenMode)
    first_sizes = np.exp(-_log_growth(dynamics, sampling)) * ~driven
    starts = np.tile(first_sizes + 0j, (len(sampling.spans), 1))
    gains = np.zeros((len(driven), inputs.shape[1]), complex)
    ends = np.full(starts.shape, np.nan, complex)
    driven_rows: list[Array] = []
    for mode, own in zip(found, spans_of(found), strict=True):
        if isinstance(mode, DrivenMode):
            driven_rows += (
                [mode.course.real, mode.course.imag][: mode.size]
                if real
                else [mode.course]
            )
        if isinstance(mode, ForcedMode | ForcedDrivenMode):
            gains[own] = _with_conjugate(mode.gains, mode.size)
        if isinstance(mode, ForcedMode) and mode.backward:
            starts.T[own] = 0
            ends.T[own] = _with_conjugate(mode.amplitudes, mode.size)
        elif isinstance(mode, ForcedMode | Offset):
            starts.T[own] = _with_conjugate(mode.amplitudes, mode.size)
    shaped = [
        mode for mode in found if isinstance(mode, FreeMode) and mode.shape is not None
    ]
    if sampling.starts is not None and shaped:
        has_shape = per_mode(found, [mode in shaped for mode in found], bool)
        columns = _without_jumps(columns, found, sampling)
        starts[:, has_shape] *= _run_amplitudes(shaped, columns, sampling)
    return Trajectory(
        dynamics=dynamics,
        sampling=sampling,
        driven=driven,
        jumps=_are(found, Jump),
        starts=starts,
        driven_coordinates=np.reshape(driven_rows, (-1, sampling.n_samples)).T,
        inputs=inputs,
        gains=gains,
        ends=ends,
    )


def per_mode(found: list[Mode], values: list[Any], dtype: type) -> Array:
    """Repeat one value for each group, once for each of its modes."""
    return np.repeat(np.array(values, dtype), [mode.size for mode in found])


def _are(found: list[Mode], kind: type) -> Array:
    return per_mode(found, [isinstance(mode, kind) for mode in found], bool)


def _with_conjugate(value: Any, size: int) -> list[Any]:
    """Return a mode's value, and for a pair its conjugate too."""
    return [value, np.conj(value)][:size]


def _dynamics(found: Sequence[Mode], real: bool) -> Dynamics:
    logs = [log for mode in found for log in _with_conjugate(mode.log, mode.size)]
    dynamics = Dynamics(np.exp(np.array(logs, complex)), real, np.array(logs, complex))
    # Rounding leaves exp(i π) with an imaginary part.
    is_real = real & (dynamics.signs == 0)
    return replace(dynamics, eigs=np.where(is_real, dynamics.eigs.real, dynamics.eigs))


def _log_growth(dynamics: Dynamics, sampling: Sampling) -> Array:
    return np.maximum(dynamics.logs.real, 0) * sampling.steps().max()


def _without_jumps(columns: Array, found: list[Mode], sampling: Sampling) -> Array:
    """Return the columns with each run at about its last level throughout."""
    steps = np.array([mode.course for mode in found if isinstance(mode, Jump)]).T
    if not steps.size:
        return columns
    centred = steps - sampling.run_means(steps)
    heights = (
        BlockRecord(columns)
        .regress(Regressors.of(centred.astype(columns.dtype)))
        .fields
    )
    return columns - steps @ heights


def _run_amplitudes(found: list[FreeMode], values: Array, sampling: Sampling) -> Array:
    """Return each run's amplitudes of modes that they share; the largest are 1.

    Amplitudes and shapes are fitted by alternating least squares.
    """
    dynamics = _dynamics(found, np.isrealobj(values))
    columns = GappyRecord(values) if np.isnan(values).any() else BlockRecord(values)
    shapes = [one for mode in found for one in _with_conjugate(mode.shape, mode.size)]
    basis = dynamics.to_basis(np.array(shapes, complex))
    every_row = np.ones(len(values), bool)
    missing = np.zeros(values.shape[1], bool)
    first_sizes = np.exp(-_log_growth(dynamics, sampling))
    for _ in range(_N_TURNS):
        modes = Modes(dynamics.eigs, basis, missing, basis, branches=dynamics.logs)
        observed = observe(modes, columns, modes.orthonormal.whitener)
        span = modes.orthonormal.span
        starts = fit_amplitudes(dynamics, span, observed, sampling, every_row)
        # A mode's largest amplitude is made real, and the mode takes its phase.
        largest = np.take_along_axis(starts, np.abs(starts).argmax(axis=0)[None], 0)
        starts /= np.where(largest == 0, 1, largest)
        response = free_response(dynamics, starts * first_sizes, sampling)
        basis = columns.regress(response).fields
    return starts


def residual_of(columns: Array, trajectory: Trajectory) -> Array:
    """Return what a regression on this trajectory leaves of some columns."""
    design = trajectory.design
    fields = BlockRecord(columns).regress(design).fields
    return columns - np.vstack([design[rows] @ fields for rows in design.blocks()])
