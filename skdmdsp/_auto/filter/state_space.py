"""The linear Gaussian model that the filter runs.

The state is the modal coordinates c and a red noise u. Snapshots z are seen in an
orthonormal basis of the modes and of the leading components of the noise:

    c ← μ c + slope + process noise,    u ← ρ u + noise,    z = c S + u + white noise.

In the textbook's matrices the state s = (c, u) is a column:

    s ← F s + w,    z = H s + v,    cov w = Q,    cov v = R.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg import Array
from ..._model.dynamics import Dynamics


class Gaussian(NamedTuple):
    """What is known of a state."""

    mean: Array
    covariance: Array


@dataclass(frozen=True)
class StateSpace:
    """The model of the filter, for a step of dt. Variances are in units of `scale`²."""

    dynamics: Dynamics
    scale: float
    #: The basis is `whitener` @ fields. The shape is (n_directions, n_fields).
    whitener: Array
    #: S, which holds the modes in the basis. The shape is (n_modes, n_directions).
    span: Array
    #: What each modal coordinate gains in a step, by the level's trend.
    slope: Array
    #: The variance that each modal coordinate gains in a step.
    process_noise: Array
    #: R, the covariance of the white noise.
    obs_cov: Array
    #: The covariance of u.
    red_cov: Array
    #: ρ of each direction.
    red_correlation: Array
    #: The variance of one feature's noise, which gaps let into the basis.
    residual_variance: float

    @property
    def n_directions(self) -> int:
        """Count the directions of the basis."""
        return len(self.obs_cov)

    @cached_property
    def design(self) -> Array:
        """Return H, of shape (n_directions, n_states)."""
        return np.hstack([self.span.T, np.eye(self.n_directions)])

    def padded(self, modal: Array, value: float = 0.0) -> Array:
        """Extend a vector over the modes to the whole state."""
        return np.concatenate([modal, np.full(self.n_directions, value, modal.dtype)])

    def step(self, interval: float) -> tuple[Array, Array]:
        """Return F and Q over this many steps."""
        return self._unit_step if interval == 1 else self._step(interval)

    def predicted(self, state: Gaussian, interval: float) -> Gaussian:
        """Return what is known of the state this many steps later."""
        transition, state_cov = self.step(interval)
        mean = transition @ state.mean + interval * self.padded(self.slope)
        covariance = transition @ state.covariance @ transition.conj().T + state_cov
        return Gaussian(mean, covariance)

    def innovation_variances(self, covariance: Array) -> Array:
        """Return the diagonal of H P H* + R, for a predicted state's covariance P."""
        of_state = ((self.design @ covariance) * self.design.conj()).sum(axis=1)
        return (of_state + self.obs_cov.diagonal()).real

    @cached_property
    def _unit_step(self) -> tuple[Array, Array]:
        return self._step(1.0)

    def _step(self, interval: float) -> tuple[Array, Array]:
        logs = self.dynamics.logs
        modal = slice(len(logs))
        red = slice(len(logs), None)
        shape = (self.design.shape[1],) * 2
        decays = self.red_correlation**interval
        transition = np.zeros(shape, self.design.dtype)
        transition[modal, modal] = self.dynamics.multiplier(np.exp(logs * interval)).T
        transition[red, red] = np.diag(decays)
        # The process noise of each step fades: Σ |μ|²ᵏ = (|μ|²ᵗ − 1) / (|μ|² − 1).
        fading = 2 * np.minimum(logs.real, -1e-12)
        n_steps = np.expm1(fading * interval) / np.expm1(fading)
        state_cov = np.zeros(shape, self.design.dtype)
        state_cov[modal, modal] = np.diag(self.process_noise * n_steps)
        state_cov[red, red] = (1 - np.outer(decays, decays)) * self.red_cov
        return transition, state_cov

    def take(self, modes: Array) -> "StateSpace":
        """Return the model of the modes in a mask."""
        return replace(
            self,
            dynamics=self.dynamics.with_logs(self.dynamics.logs[modes]),
            span=self.span[modes],
            slope=self.slope[modes],
            process_noise=self.process_noise[modes],
        )

    def initial_state(self, means: Array, variances: Array) -> Gaussian:
        """Return the first state, from what is known of the modal coordinates."""
        dtype = self.span.dtype
        covariance = np.diag(self.padded(variances)).astype(dtype)
        covariance[len(variances) :, len(variances) :] = self.red_cov
        return Gaussian(self.padded(means).astype(dtype), covariance)
