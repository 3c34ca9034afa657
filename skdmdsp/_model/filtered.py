"""A model whose state is filtered, and which knows how sure its forecasts are."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .._input.gaps import GappyRecord, Observed
from .._input.labels import Labels
from .._input.record import NonFiniteError, Snapshots
from .._input.sampling import Sampling, read_sampling
from .._input.validation import computed
from .._linalg import Array, MaybeLazy
from .._runtime import threads_for
from .amplitudes import course, fit_amplitudes
from .filtering import StateSpace, Track, track
from .model import Batch, Model
from .modes import blank_missing, expand, observe
from .scoring import fitted_rows, loss_of, percentage, predictable


class Knowledge(TypedDict):
    """What the fit learnt beyond the modes, as plain values for a step of dt."""

    #: The fields of `StateSpace`, but for the dynamics.
    space: dict[str, Any]
    #: The standard errors of the two parts of log μ.
    errors: Array
    #: As much of those as shows in the trajectory.
    wander: Array
    driven: Array
    #: The amplitudes of the trajectory, one row a run; zero for driven modes.
    starts: Array
    #: The smoothed coordinates of the driven modes at every row.
    ringing: Array
    #: The mean and variance of the coordinates before any row is seen.
    prior: tuple[Array, Array]
    #: The state and its covariance at the end of each run.
    ends: tuple[Array, Array]
    #: The covariance that `scatter` holds of the noise in the frame, and the share by
    #: which the errors of the modes raise it.
    counted: Array
    leverage: float


@dataclass(frozen=True)
class FilteredModel(Model):
    """A `Model` that follows drift with a Kalman filter, and takes gaps and times."""

    knowledge: Knowledge
    #: The standard deviation of each feature's noise.
    scatter: MaybeLazy

    @cached_property
    def space(self) -> StateSpace:
        """Return the model of the filter."""
        return StateSpace(self.modes.dynamics, **self.knowledge["space"])

    @property
    def rate_errors(self) -> Array:
        return self.knowledge["errors"] / self.dt

    @property
    def uses_history(self) -> bool:
        return True

    def table(self) -> dict[str, Array]:
        return super().table() | {
            "frequency_error": self.rate_errors.imag / (2 * np.pi),
            "growth_rate_error": self.rate_errors.real,
        }

    def transform(self, batch: Batch) -> Array:
        return self._states(batch)[:, : len(self.rates)] * self.space.scale

    def predict(self, batch: Batch) -> MaybeLazy:
        state = self._coordinates(self._states(batch) @ self.space.step(1.0)[0].T)
        if batch.record.lazy:
            from .._input.lazy import da

            state = da.from_array(state)
        return expand(self.modes, state)

    def loss(self, batch: Batch, horizon: int | None) -> float:
        sampling, modes = batch.sampling, self.modes
        if horizon is None:
            used = fitted_rows(sampling)
            state = self._fitted(batch, used)
        else:
            used, states = predictable(sampling, 1, horizon), self._states(batch)
            lapses = np.roll(sampling.steps(), -horizon) - sampling.steps()
            state = np.roll(self._ahead(states, np.maximum(lapses, 0)), horizon, axis=0)
        with suppress(NonFiniteError):
            return loss_of(modes, batch.record, state, used)
        basis, missing = computed(modes.basis, modes.missing)
        errors = GappyRecord.of(batch.record).misfit(state, used, basis, missing)
        return percentage(*errors)

    def course(self, steps: Array, run: int = 0) -> Array:
        known, dynamics = self.knowledge, self.modes.dynamics
        state = dynamics.evolve(known["starts"][run], steps)
        if known["driven"].any():
            span = self.sampling.spans[run]
            seen = self.sampling.steps(span)
            rows = np.maximum(np.searchsorted(seen, steps + 1e-9) - 1, 0)
            ringing = np.zeros_like(state)
            ringing[:, known["driven"]] = known["ringing"][span][rows]
            # Away from a row, such a mode fades in either direction of time.
            lapses = (steps - seen[rows])[:, None]
            logs = (
                -np.abs(lapses * dynamics.logs.real) + 1j * lapses * dynamics.logs.imag
            )
            state += dynamics.to_coordinates(
                dynamics.to_coefficients(ringing) * np.exp(logs)
            )
        return state

    def future(self, n_steps: int, batch: Batch | None = None) -> Array:
        ahead = np.arange(1.0, n_steps + 1)
        states = self._ends(batch)[0]
        return np.vstack([self._ahead(state[None], ahead) for state in states])

    def spread(
        self, n_steps: int, batch: Batch | None, place: tuple[int, ...] | None = None
    ) -> MaybeLazy:
        known, space = self.knowledge, self.space
        basis, scatter, missing = self.modes.basis, self.scatter, self.modes.missing
        if place is not None:
            corner = tuple(slice(index, index + 1 or None) for index in place)
            basis, scatter, missing = (
                basis[:, *corner],
                scatter[corner],
                missing[corner],
            )
        ends = zip(*self._ends(batch), strict=True)
        covariances = np.concatenate([self._uncertainty(*end, n_steps) for end in ends])
        counted = space.whitener.T @ known["counted"] @ space.whitener.conj()
        variance = (scatter / space.scale) ** 2
        outside = variance * (1 + known["leverage"]) - _along(basis, counted[None])
        inside = abs(_along(basis, covariances))  # Rounding may leave it below zero.
        # The noise of a loud feature shows in the frame at quiet ones too.
        total = np.maximum(outside + inside, np.minimum(inside, variance))
        return blank_missing(space.scale * np.sqrt(total), missing)

    def _sampling(
        self,
        X: Snapshots,
        n_samples: int,
        runs: ArrayLike | None,
        times: ArrayLike | None,
    ) -> tuple[Labels, Sampling]:
        labels, sampling = read_sampling(
            X, n_samples, runs, times, dt=self.dt, fitted=self.labels
        )
        dated = labels.get("times", {}).get("values", np.empty(0)).dtype.kind in "mMO"
        if times is None and dated and self.sampling.origins is not None:
            raise ValueError(
                "The model was fitted with times=..., so it does not know the unit of "
                "the index of X. Pass times here too."
            )
        return labels, sampling

    def _observed(self, batch: Batch) -> Observed:
        return observe(self.modes, batch.record, self.space.whitener)

    def _tracks(self, batch: Batch, smooth: bool = False) -> list[Track]:
        observed, start = (
            self._observed(batch),
            self.space.start(*self.knowledge["prior"]),
        )
        with threads_for(len(start[0])):
            return [
                track(
                    self.space,
                    observed[span],
                    batch.sampling.steps(span),
                    start,
                    smooth,
                )
                for span in batch.sampling.spans
            ]

    def _states(self, batch: Batch, smooth: bool = False) -> Array:
        return np.vstack([run.states for run in self._tracks(batch, smooth)])

    def _ends(self, batch: Batch | None) -> tuple[Array, Array]:
        if batch is None:
            return self.knowledge["ends"]
        if batch not in self._last_ends:
            runs = self._tracks(batch)
            ends = (
                np.array([run.states[-1] for run in runs]),
                np.array([run.covariance for run in runs]),
            )
            self._last_ends[batch] = ends
        return self._last_ends[batch]

    @cached_property
    def _last_ends(self) -> dict[Batch, tuple[Array, Array]]:
        """Remember the end of a batch, which a forecast and its spread both need."""
        return {}

    def _fitted(self, batch: Batch, used: Array) -> Array:
        """Return the coordinates of the modes' part of a batch."""
        dynamics, space = self.modes.dynamics, self.space
        if self.knowledge["driven"].any():
            return self._states(batch, smooth=True)[:, : len(self.rates)] * space.scale
        observed = self._observed(batch)
        starts = fit_amplitudes(dynamics, space.span, observed, batch.sampling, used)
        return course(dynamics, starts, batch.sampling)[:]

    def _coordinates(self, states: Array) -> Array:
        """Fold the slow noise into the coordinates, in the units of the data."""
        modal, slow = np.split(states, [len(self.rates)], axis=1)
        return (modal + slow @ self.space.whitener) * self.space.scale

    def _ahead(self, states: Array, lapses: Array) -> Array:
        """Return the expected coordinates so long after these states.

        A phase that is known to ± σ t leaves exp(−σ² t² / 2) of a mode, and growth
        counts as far as it exceeds its error.
        """
        dynamics, errors = self.modes.dynamics, self.knowledge["errors"]
        modal, slow = np.split(states, [len(errors)], axis=1)
        growth, lapses = dynamics.logs.real, lapses[:, None]
        doubt = np.minimum(errors.real, self.knowledge["wander"])
        sure = np.sqrt(np.maximum(growth**2 - (2 * doubt) ** 2, 0))
        logs = lapses * (np.minimum(growth, sure) + 1j * dynamics.logs.imag)
        logs -= (self._phase_errors * lapses) ** 2 / 2
        with np.errstate(all="ignore"):
            modal = dynamics.to_coordinates(
                dynamics.to_coefficients(modal) * np.exp(logs)
            )
            return self._coordinates(
                np.hstack([modal, slow * self.space.memory**lapses])
            )

    @property
    def _phase_errors(self) -> Array:
        return np.minimum(self.knowledge["errors"].imag, self.knowledge["wander"])

    def _uncertainty(self, state: Array, covariance: Array, n_steps: int) -> Array:
        """Return the covariance of the coordinates' error at each step ahead."""
        space, dynamics = self.space, self.modes.dynamics
        transition, added = space.step(1.0)
        fold = np.hstack([np.eye(len(self.rates)), space.whitener.T])
        white = space.whitener.T @ space.white @ space.whitener.conj()
        result = np.empty((n_steps, len(fold), len(fold)), covariance.dtype)
        for ahead in range(n_steps):
            covariance = transition @ covariance @ transition.conj().T + added
            result[ahead] = fold @ covariance @ fold.conj().T + white
        # An error of frequency or growth adds up, until the mode is as good as unknown.
        steps = np.arange(1.0, n_steps + 1)
        sizes = (
            np.abs(dynamics.evolve(dynamics.to_coefficients(state[: len(fold)]), steps))
            ** 2
        )
        sizes = (sizes + sizes[:, dynamics.partners]) / 2
        lost = -np.expm1(-((steps[:, None] * self.knowledge["wander"]) ** 2))
        diagonal = np.arange(len(fold))
        result[:, diagonal, diagonal] += sizes * lost
        return result


def _along(basis: MaybeLazy, covariances: Array) -> MaybeLazy:
    """Return the variance of each feature, for each covariance of the coordinates."""
    total = 0 * abs(basis).sum(axis=0) + np.zeros(
        (len(covariances), *[1] * (basis.ndim - 1))
    )
    for mode in range(len(basis)):
        partner = np.tensordot(covariances[:, mode], basis.conj(), axes=1)
        total = total + (basis[mode] * partner).real
    return total
