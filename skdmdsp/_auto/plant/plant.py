"""An identified plant, and what its fits by either criterion share.

    x(t) = Σ Re(cᵢ(t) φᵢ) + D u(t) + the rest,        cᵢ(t + 1) = μᵢ cᵢ(t) + bᵢ · u(t).

For complex data the real part is not taken.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._dmd.response import coefficients, delayed, recur
from ..._linalg import Array
from ..._optimise import NormalEquations
from .experiment import Experiment

#: A mode settles within a record if |1 − μ| times its length is above this.
_SETTLES = 0.1


@dataclass(frozen=True)
class Plant:
    """One row of each array for each group of modes."""

    eigs: Array
    #: Its amplitude in each run, and then its gains b.
    unknowns: Array
    #: φ, of shape (n_groups, n_columns).
    shapes: Array
    #: Whether it is summed backward, so that its amplitudes are those at the end.
    backward: Array
    #: D, of shape (n_inputs, n_columns).
    feedthrough: Array

    @classmethod
    def empty(cls, experiment: Experiment) -> "Plant":
        """Return the plant that does nothing."""
        n_columns = experiment.outputs.shape[1]
        return cls(
            eigs=np.zeros(0, complex),
            unknowns=np.zeros((0, len(experiment.impulses)), complex),
            shapes=np.zeros((0, n_columns), complex),
            backward=np.zeros(0, bool),
            feedthrough=np.zeros((experiment.inputs.shape[1], n_columns)),
        )

    @property
    def sizes(self) -> Array:
        """Return 2 for each pair of real data, and 1 for any other mode."""
        return np.where(np.isrealobj(self.feedthrough) & (self.eigs.imag != 0), 2, 1)

    @property
    def order(self) -> int:
        """Count the modes."""
        return int(self.sizes.sum())

    def courses(self, experiment: Experiment) -> Array:
        """Return c(t), of shape (n_groups, n_samples)."""
        edges = experiment.sampling.edges
        inputs = experiment.inputs
        return coefficients(self.eigs, self.unknowns, inputs, edges, self.backward)

    def response(self, experiment: Experiment) -> Array:
        """Return the outputs but for the rest."""
        modal = self.courses(experiment).T @ self.shapes
        direct = experiment.inputs @ self.feedthrough
        return direct + (modal.real if experiment.real else modal)

    def take(self, groups: Array) -> "Plant":
        """Return the plant of some of the groups."""
        return Plant(
            eigs=self.eigs[groups],
            unknowns=self.unknowns[groups],
            shapes=self.shapes[groups],
            backward=self.backward[groups],
            feedthrough=self.feedthrough,
        )

    def with_mode(self, eig: complex, gains: Array) -> "Plant":
        """Return the plant with a further group, which as yet has no shape."""
        amplitudes = np.zeros(self.unknowns.shape[1] - len(gains))
        return Plant(
            eigs=np.append(self.eigs, eig),
            unknowns=np.vstack([self.unknowns, np.append(amplitudes, gains)]),
            shapes=np.pad(self.shapes, ((0, 1), (0, 0))),
            backward=np.append(self.backward, abs(eig) > 1),
            feedthrough=self.feedthrough,
        )

    def summed(self, backward: Array, experiment: Experiment) -> "Plant":
        """Return the same plant, with these modes summed backward and no others."""
        if np.array_equal(backward, self.backward):
            return self
        sampling = experiment.sampling
        courses = self.courses(experiment)
        ends = courses[:, sampling.lasts]
        starts = courses[:, sampling.edges[:-1]]
        unknowns = self.unknowns.copy()
        unknowns[:, : len(sampling.spans)] = np.where(backward[:, None], ends, starts)
        return replace(self, unknowns=unknowns, backward=backward)

    def around(self, experiment: Experiment) -> "Plant":
        """Return a plant of the centred inputs for the inputs as they are.

        A mode that settles within the record gains its steady state. An integrator has
        none, and leaves a slope to the rest.
        """
        n_runs = len(experiment.sampling.spans)
        settles = np.abs(1 - self.eigs) * experiment.sampling.lengths.max() > _SETTLES
        impulses = self.unknowns[settles, n_runs:] @ experiment.operating_point.T
        unknowns = self.unknowns.copy()
        unknowns[settles, :n_runs] += impulses / (1 - self.eigs[settles, None])
        return replace(self, unknowns=unknowns)


class PlantFit(ABC):
    """A plant on an experiment, whose modes `newton_steps` move by some criterion.

    Each group has complex parameters: its unknowns, and last its μ, whose real part is
    along the radius. A criterion may have further parameters of its own.
    """

    experiment: Experiment
    plant: Plant
    misfit: float

    @property
    def order(self) -> int:
        """Count the modes."""
        return self.plant.order

    @cached_property
    def courses(self) -> Array:
        """Return c(t), of shape (n_groups, n_samples)."""
        return self.plant.courses(self.experiment)

    @cached_property
    def slopes(self) -> Array:
        """Return ∂c by each parameter, (n_groups, n_unknowns + 1, n_samples).

        Differentiating the recursion gives ∂c(t + 1) = μ ∂c(t) + c(t) ∂μ.
        """
        plant = self.plant
        edges = self.experiment.sampling.edges
        of_eigs = delayed(self.courses, edges) * self._directions[:, None]
        impulses = self.experiment.impulses[None], of_eigs[:, None]
        return np.hstack(
            [recur(plant.eigs, one, edges, plant.backward) for one in impulses]
        )

    def may_move(self, outward: Array) -> Array:
        """Mask the two parts of each parameter, given which μ are pulled outward."""
        experiment = self.experiment
        plant = self.plant
        free = np.ones((*self.slopes.shape[:2], 2), bool)
        free[self._is_real, :, 1] = False
        free[:, :-1][:, experiment.held] = False
        # A mode's scale and phase are its shape's, so its main unknown stays.
        effects = np.abs(plant.unknowns) * np.linalg.norm(self.slopes[:, :-1], axis=2)
        free[np.arange(len(effects)), effects.argmax(axis=1)] = False
        radii = np.abs(plant.eigs)
        free[:, -1, 0] = np.where(
            outward,
            radii < experiment.largest_radius - 1e-15,
            radii > experiment.least_radius + 1e-15,
        )
        return free

    def plant_after(self, moves: Array) -> Plant:
        """Return the plant after these moves of its parameters, within their limits."""
        eigs = self.plant.eigs + moves[:, -1] * self._directions
        eigs = self.experiment.allowed(np.where(self._is_real, eigs.real, eigs))
        return replace(
            self.plant, eigs=eigs, unknowns=self.plant.unknowns + moves[:, :-1]
        )

    def errors_of_logs(self, variances: Array) -> Array:
        """Return the errors of each log μ, from the variances of both parts of μ."""
        radii = np.maximum(np.abs(self.plant.eigs), 1e-100)
        return np.sqrt(np.abs(variances)).view(complex) / radii

    @property
    @abstractmethod
    def derivatives(self) -> NormalEquations:
        """Return the gradient and Hessian of the misfit."""

    @abstractmethod
    def moved(self, step: Array) -> Self:
        """Return the fit after a step in the parameters of `derivatives`."""

    @property
    def _directions(self) -> Array:
        return np.exp(1j * np.angle(self.plant.eigs))

    @property
    def _is_real(self) -> Array:
        return self.experiment.real & (self.plant.sizes == 1)
