"""The expected future of a filtered state, and the covariance of its error.

What the filter's innovations ν still share with their past is an autoregression,
ν(t) = Σ aₖ ν(t − k) + ε(t), in each direction of the basis. Results are coordinates on
the fields: the modes, and then the components of the noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._linalg import Array
from .kalman import Filtered, StateSpace


@dataclass(frozen=True)
class Origins:
    """All that forecasts from some rows start from."""

    states: Array
    #: The latest innovations at each, (n_origins, n_lags, n_directions), and the gain.
    histories: Array
    gain: Array

    @classmethod
    def of(cls, run: Filtered, rows: Array | slice, n_lags: int) -> Self:
        """Return the origins at these rows of a run."""
        padded = np.pad(run.innovations, ((n_lags, 0), (0, 0)))
        histories = sliding_window_view(padded, n_lags, axis=0)[1:].swapaxes(1, 2)
        return cls(run.states[rows], histories[rows], run.gain)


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
    #: a, (n_lags, n_directions).
    lags: Array
    #: By how much the errors of a back-test exceeded the filter's in each direction,
    #: 1, 2, 4, … steps ahead.
    excess: Array

    def paths(self, origins: Origins, n_steps: int) -> Array:
        """Return the coordinates of the next steps, (n_origins, n_steps, n_fields)."""
        expected = self.ahead(origins.states[:, None], np.arange(1.0, n_steps + 1))
        return expected + self.corrections(origins, n_steps)

    def ahead(self, states: Array, lapses: Array) -> Array:
        """Return the coordinates so long after these states, by the filter alone.

        A phase that is known to ± σ t leaves exp(−σ² t² / 2) of a mode.
        """
        space, dynamics, lapses = self.space, self.space.dynamics, lapses[..., None]
        modal, slow = np.split(states, [len(self.growth)], axis=-1)
        logs = self._log_growth(lapses) - (self.phase_errors * lapses) ** 2 / 2
        with np.errstate(all="ignore"):
            factors = np.exp(logs + 1j * lapses * dynamics.logs.imag)
            modal = dynamics.scaled(modal, factors) + lapses * space.slope
            slow = slow * space.memory**lapses
            return np.concatenate([modal, slow], axis=-1) @ self._to_fields

    def corrections(self, origins: Origins, n_steps: int) -> Array:
        """Return what the expected innovations add to `paths`."""
        space, n_lags = self.space, len(self.lags)
        # What the innovations teach the filter must not grow, as the modes may.
        growth = space.padded(np.maximum(np.abs(space.dynamics.eigs), 1), 1)
        transition = space.step(1.0)[0] / growth
        innovations = np.pad(origins.histories, ((0, 0), (0, n_steps), (0, 0)))
        expected, shape = innovations[:, n_lags:], (len(innovations), n_steps + 1)
        shifts = np.zeros((*shape, len(transition)), innovations.dtype)
        for step in range(n_steps if n_lags else 0):
            past = innovations[:, step : step + n_lags]
            expected[:, step] = np.einsum("nkc,kc->nc", past, self.lags[::-1])
            updated = shifts[:, step] + expected[:, step] @ origins.gain.T
            shifts[:, step + 1] = updated @ transition.T
        return shifts[:, :-1] @ self._to_fields + expected @ space.whitener

    def filter_covariances(self, covariance: Array, n_steps: int) -> Array:
        """Return the covariance of the error in the basis, for known parameters."""
        space, rates = self.space, self.space.dynamics.logs.real
        (transition, added), design = space.step(1.0), space.design
        result = np.empty((n_steps, *space.white.shape), covariance.dtype)
        growth = np.minimum(rates, np.maximum(self.growth, 0))
        for step in range(n_steps):
            now = np.where(step * growth < self.most_growth, growth, growth.clip(max=0))
            moves = transition * np.exp(space.padded(now - rates))
            covariance = moves @ covariance @ moves.conj().T + added
            result[step] = design @ covariance @ design.conj().T + space.white
        return result

    def covariances(self, state: Array, covariance: Array, n_steps: int) -> Array:
        """Return the covariance of the coordinates' error at each step ahead."""
        space, steps = self.space, np.arange(1.0, n_steps + 1)[:, None]
        factors = self.excess[np.minimum(octaves(n_steps), len(self.excess) - 1)]
        inside = self.filter_covariances(covariance, n_steps)
        inside *= factors[:, :, None] * factors[:, None]
        result = space.whitener.T @ inside @ space.whitener.conj()
        # An error of frequency or growth adds up, until the mode is as good as unknown.
        own = np.arange(len(self.growth))
        sizes = np.abs(state[own]) ** 2 * np.exp(2 * self._log_growth(steps))
        unknown = -np.expm1(-((steps * self.rate_errors) ** 2))
        result[:, own, own] += space.dynamics.pair_means(sizes) * unknown
        result[:, own, own] += (steps * self.slope_errors) ** 2
        return result

    def _log_growth(self, lapses: Array) -> Array:
        return np.minimum(lapses * self.growth, self.most_growth)

    @cached_property
    def _to_fields(self) -> Array:
        """Return the matrix that turns a state into coordinates on the fields."""
        whitener = self.space.whitener
        return np.vstack([np.eye(len(self.growth), whitener.shape[1]), whitener])


def octaves(n_steps: int) -> Array:
    """Return the row of `Forecaster.excess` for each of so many steps ahead."""
    return np.log2(np.arange(1, n_steps + 1)).round().astype(int)
