"""The expected future of a filtered state, and the covariance of its error.

What the filter's innovations ν still share with their past is an autoregression,
ν(t) = Σ aₖ ν(t − k) + ε(t), in each direction of the basis. Results are coordinates on
the fields: the modes, and then the components of the noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._linalg import Array
from .kalman import Filtered
from .state_space import StateSpace

#: A prediction with this many times the variance of a settled one lacks history.
UNSETTLED = 2.0


@dataclass(frozen=True)
class Origins:
    """All that forecasts from some rows start from."""

    #: Shape (n_origins, n_states).
    states: Array
    #: The latest innovations at each, of shape (n_origins, n_lags, n_directions).
    histories: Array
    #: The filter's last gain.
    gain: Array


@dataclass(frozen=True)
class Forecaster:
    """A filter, and what was learnt about the future. Rates are for a step of dt."""

    space: StateSpace
    #: The growth rate of each mode that the record establishes.
    growth: Array
    #: The largest logarithm of each mode's growth that the record vouches for.
    most_growth: Array
    #: The standard errors of each mode's ω, of its log μ as a whole, and of its slope.
    phase_errors: Array
    rate_errors: Array
    slope_errors: Array
    #: a, of shape (n_lags, n_directions).
    lags: Array
    #: The factor by which the errors of a back-test exceeded the filter's own, at
    #: 1, 2, 4, … steps ahead. The shape is (n_octaves, n_directions).
    excess: Array

    def origins(self, run: Filtered, rows: Array | slice) -> Origins:
        """Return the origins at these rows of a run, whose filter had settled."""
        histories = self._histories(run.innovations)[rows].copy()
        return Origins(run.states[rows], histories, run.gain)

    def cautious_origins(self, run: Filtered, rows: slice, settled: Array) -> Origins:
        """Return the states to forecast from, for a run with a cold start or gaps.

        The autoregression holds for innovations that have the `settled` variances. Past
        ones whose variance was far above that of the next count for that much less.

        Each lag that is unsettled or missing also adds |aₖ|² to the squared error of
        the prediction, in units of the innovations' variance. Beyond 1 that is worse
        than predicting nothing, and the prediction is shrunk.
        """
        if not len(self.lags):
            return self.origins(run, rows)
        last = self.filter_covariances(run.covariance, n_steps=1)[0].diagonal().real
        following = np.maximum(np.vstack([run.variances[1:], last])[rows], settled)
        variances = self._histories(run.variances)[rows]
        limits = UNSETTLED * following[:, None]
        excessive = variances > limits
        weights = np.divide(
            limits, variances, np.ones(variances.shape), where=excessive
        )

        trust = run.seen * np.minimum(UNSETTLED * settled / run.variances, 1)
        doubts = 1 - self._histories(trust)[rows]
        errors = np.einsum("nkc,kc->nc", doubts, np.abs(self.lags[::-1]) ** 2)
        weights /= np.maximum(errors[:, None], 1)
        histories = weights * self._histories(run.innovations)[rows]
        return Origins(run.states[rows], histories, run.gain)

    def paths(self, origins: Origins, n_steps: int) -> Array:
        """Return the coordinates of the next steps, (n_origins, n_steps, n_fields)."""
        expected = self.ahead(origins.states[:, None], np.arange(1.0, n_steps + 1))
        return expected + self.corrections(origins, n_steps)

    def ahead(self, states: Array, intervals: Array) -> Array:
        """Return the coordinates so long after these states, by the filter alone.

        A phase that is known to ± σ t leaves exp(−σ² t² / 2) of a mode.
        """
        space = self.space
        dynamics = space.dynamics
        t = intervals[..., None]
        modal, red = np.split(states, [len(self.growth)], axis=-1)
        log_sizes = self._log_growth(t) - (self.phase_errors * t) ** 2 / 2
        with np.errstate(all="ignore"):
            factors = np.exp(log_sizes + 1j * t * dynamics.logs.imag)
            modal = dynamics.scaled(modal, factors) + t * space.slope
            red = red * space.red_correlation**t
            return np.concatenate([modal, red], axis=-1) @ self.to_fields

    def corrections(self, origins: Origins, n_steps: int) -> Array:
        """Return what the expected innovations add to `paths`.

        Each adds itself to its own row, and shifts the state of later rows by K ν.
        """
        space = self.space
        n_origins, n_lags, _ = origins.histories.shape
        if not n_lags:
            return np.zeros((n_origins, n_steps, space.whitener.shape[1]))
        # What the innovations teach the filter must not grow, as the modes may.
        growth = space.padded(np.maximum(np.abs(space.dynamics.eigs), 1), 1)
        transition = space.step(1.0)[0] / growth
        innovations = np.pad(origins.histories, ((0, 0), (0, n_steps), (0, 0)))
        expected = innovations[:, n_lags:]
        shifts = np.zeros((n_origins, n_steps + 1, len(transition)), innovations.dtype)
        for step in range(n_steps):
            past = innovations[:, step : step + n_lags]
            expected[:, step] = np.einsum("nkc,kc->nc", past, self.lags[::-1])
            updated = shifts[:, step] + expected[:, step] @ origins.gain.T
            shifts[:, step + 1] = updated @ transition.T
        return shifts[:, :-1] @ self.to_fields + expected @ space.whitener

    def filter_covariances(self, covariance: Array, n_steps: int) -> Array:
        """Return H P H* + R at each step ahead, as if the parameters were known.

        The `covariance` may be a stack, whose axes follow that of the steps.
        """
        space = self.space
        rates = space.dynamics.logs.real
        transition, state_cov = space.step(1.0)
        growth = np.minimum(rates, np.maximum(self.growth, 0))
        shape = (n_steps, *covariance.shape[:-2], *space.obs_cov.shape)
        result = np.empty(shape, covariance.dtype)
        for step in range(n_steps):
            # The error of a mode grows only for as long as its forecast does.
            now = np.where(step * growth < self.most_growth, growth, growth.clip(max=0))
            bounded = transition * np.exp(space.padded(now - rates))
            covariance = bounded @ covariance @ bounded.conj().T + state_cov
            seen_cov = space.design @ covariance @ space.design.conj().T
            result[step] = seen_cov + space.obs_cov
        return result

    def covariances(self, covariances: Array, n_steps: int) -> Array:
        """Return the covariance that noise gives the error of `paths`.

        There is one origin for each filtered covariance. The result has the shape
        (n_origins, n_steps, n_fields, n_fields).
        """
        whitener = self.space.whitener
        factors = self.excess[np.minimum(octaves(n_steps), len(self.excess) - 1)]
        in_basis = self.filter_covariances(covariances, n_steps).swapaxes(0, 1)
        in_basis = in_basis * (factors[:, :, None] * factors[:, None])
        return whitener.T @ in_basis @ whitener.conj()

    def drift_variances(self, states: Array, n_steps: int) -> Array:
        """Return what the errors of the rates add, (n_origins, n_steps, n_modes).

        An error of frequency or growth adds up, until the mode is as good as unknown.
        """
        t = np.arange(1.0, n_steps + 1)[:, None]
        modal = states[:, None, : len(self.growth)]
        squares = np.abs(modal) ** 2 * np.exp(2 * self._log_growth(t))
        unknown_share = -np.expm1(-((t * self.rate_errors) ** 2))
        of_rates = self.space.dynamics.pair_means(squares) * unknown_share
        return of_rates + (t * self.slope_errors) ** 2

    def _histories(self, values: Array) -> Array:
        """Return a view of the last values at each row, with zeros before the first."""
        n_lags = len(self.lags)
        padded = np.vstack([np.zeros((n_lags, values.shape[1])), values])
        return sliding_window_view(padded, n_lags, axis=0)[1:].swapaxes(1, 2)

    def _log_growth(self, intervals: Array) -> Array:
        return np.minimum(intervals * self.growth, self.most_growth)

    @cached_property
    def to_fields(self) -> Array:
        """Return the matrix that turns a state into coordinates on the fields."""
        whitener = self.space.whitener
        return np.vstack([np.eye(len(self.growth), whitener.shape[1]), whitener])


def octaves(n_steps: int) -> Array:
    """Return the row of `Forecaster.excess` for each of so many steps ahead."""
    return np.log2(np.arange(1, n_steps + 1)).round().astype(int)
