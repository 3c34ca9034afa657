"""An identified plant, by whichever criterion it was fitted.

    x(t) = Σ Re(cᵢ(t) φᵢ) + D u(t) + the rest,        cᵢ(t + 1) = μᵢ cᵢ(t) + bᵢ · u(t).

For complex data the real part is not taken.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._dmd.response import coefficients
from ..._linalg import Array, DampedNewton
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


class NormalEquations(NamedTuple):
    """Half the Gauss–Newton matrix of a misfit, and minus half its gradient."""

    hessian: Array
    descent: Array
    #: The mask of the parameters that may move.
    free: Array

    def solve(self, right: Array, damping: float) -> Array:
        """Return the damped solution for this right side, and zero where it is held."""
        scales = np.sqrt(np.abs(self.hessian.diagonal()))
        newton = DampedNewton(
            self.hessian, scales=scales, free=self.free, semidefinite=True
        )
        return newton.step(right, damping)
