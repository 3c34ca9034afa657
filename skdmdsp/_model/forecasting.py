"""The expected future of a filtered state, and the covariance of its error.

Results are coordinates on the fields: the modes, and then the components of the noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._linalg import Array
from .filtering import StateSpace, Track
from .memory import expected_innovations, histories


@dataclass(frozen=True)
class Origins:
    """All that forecasts from some rows start from."""

    states: Array
    #: The latest innovations at each, (n_origins, n_lags, n_directions), and the gain.
    histories: Array
    gain: Array

    @classmethod
    def of(cls, run: Track, rows: Array | slice, n_lags: int) -> Self:
        """Return the origins at these rows of a run."""
        return cls(run.states[rows], histories(run.innovations, n_lags)[rows], run.gain)


@dataclass(frozen=True)
class Forecaster:
    """A filter, and what was learnt about the future. Rates are for a step of dt."""

    space: StateSpace
    #: The growth rate of each mode that the record establishes, and the largest
    #: logarithm of growth that it vouches for.
    growth: Array
    most_growth: Array
    #: The errors of each mode's frequency, of its log μ as a whole, and of its slope.
    phase_errors: Array
    rate_errors: Array
    slope_errors: Array
    #: The autoregression of the innovations, (n_lags, n_directions).
    lags: Array
    #: By how much the errors of a back-test exceeded the filter's in each direction,
    #: 1, 2, 4, … steps ahead.
    excess: Array

    @cached_property
    def fold(self) -> Array:
        """Return the matrix that turns a state into coordinates on the fields."""
        whitener = self.space.whitener
        return np.vstack([np.eye(len(self.growth), whitener.shape[1]), whitener])

    def ahead(self, states: Array, lapses: Array) -> Array:
        """Return the coordinates so long after these states, by the filter alone.

        A phase that is known to ± σ t leaves exp(−σ² t² / 2) of a mode.
        """
        space, lapses = self.space, lapses[..., None]
        modal, slow = np.split(states, [len(self.growth)], axis=-1)
        logs = (
            np.minimum(lapses * self.growth, self.most_growth)
            + 1j * lapses * space.dynamics.logs.imag
        )
        logs -= (self.phase_errors * lapses) ** 2 / 2
        with np.errstate(all="ignore"):
            modal = space.dynamics.to_coordinates(
                space.dynamics.to_coefficients(modal) * np.exp(logs)
            )
            states = np.concatenate(
                [modal + lapses * space.slope, slow * space.memory**lapses], axis=-1
            )
            return states @ self.fold

    def corrections(self, origins: Origins, n_steps: int) -> Array:
        """Return what the expected innovations add to `paths`."""
        space, transition = self.space, self.space.step(1.0)[0]
        expected = expected_innovations(self.lags, origins.histories, n_steps)
        shifts = np.zeros((*expected.shape[:2], len(transition)), expected.dtype)
        if len(self.lags):
            # What the innovations teach the filter must not grow, as the modes may.
            transition = (
                transition
                / np.r_[
                    np.maximum(np.abs(space.dynamics.eigs), 1), np.ones(len(space.slow))
                ]
            )
            for step in range(1, n_steps):
                shifts[:, step] = (
                    shifts[:, step - 1] + expected[:, step - 1] @ origins.gain.T
                ) @ transition.T
        return shifts @ self.fold + expected @ space.whitener

    def paths(self, origins: Origins, n_steps: int) -> Array:
        """Return the coordinates of the next steps, (n_origins, n_steps, n_fields)."""
        steps = np.arange(1.0, n_steps + 1)
        return self.ahead(origins.states[:, None], steps) + self.corrections(
            origins, n_steps
        )

    def filter_covariances(self, covariance: Array, n_steps: int) -> Array:
        """Return the covariance of the error in the frame, for known parameters."""
        space = self.space
        transition, added = space.step(1.0)
        result = np.empty((n_steps, *space.white.shape), covariance.dtype)
        tamed = np.minimum(space.dynamics.logs.real, np.maximum(self.growth, 0))
        for step in range(n_steps):
            rates = np.where(
                step * tamed < self.most_growth, tamed, np.minimum(tamed, 0)
            )
            factors = np.r_[
                np.exp(rates - space.dynamics.logs.real), np.ones(len(space.slow))
            ]
            moves = transition * factors
            covariance = moves @ covariance @ moves.conj().T + added
            result[step] = (
                space.design @ covariance @ space.design.conj().T + space.white
            )
        return result

    def covariances(self, state: Array, covariance: Array, n_steps: int) -> Array:
        """Return the covariance of the coordinates' error at each step ahead."""
        whitener, dynamics, steps = (
            self.space.whitener,
            self.space.dynamics,
            np.arange(1.0, n_steps + 1),
        )
        octaves = np.minimum(np.log2(steps).round().astype(int), len(self.excess) - 1)
        factors = self.excess[octaves]
        inside = (
            self.filter_covariances(covariance, n_steps)
            * factors[:, :, None]
            * factors[:, None]
        )
        result = whitener.T @ inside @ whitener.conj()
        # An error of frequency or growth adds up, until the mode is as good as unknown.
        steps, modal, own = (
            steps[:, None],
            state[: len(self.growth)],
            np.arange(len(self.growth)),
        )
        sizes = np.abs(modal) ** 2 * np.exp(
            2 * np.minimum(steps * self.growth, self.most_growth)
        )
        sizes = (sizes + sizes[:, dynamics.partners]) / 2
        result[:, own, own] += (
            sizes * -np.expm1(-((steps * self.rate_errors) ** 2))
            + (steps * self.slope_errors) ** 2
        )
        return result
