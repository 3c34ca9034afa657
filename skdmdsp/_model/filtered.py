"""A model whose state is filtered, and which knows how sure its forecasts are."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .._input.gaps import GappyRecord, Observed
from .._input.labels import Labels, clocks_of
from .._input.record import BLOCK_SIZE, NonFiniteError, Snapshots, row_spans
from .._input.sampling import Sampling, read_sampling
from .._input.validation import computed
from .._linalg import Array, MaybeLazy, norm
from .._runtime import threads_for, warn
from .amplitudes import course, fit_amplitudes
from .filtering import StateSpace, Track, track
from .forecasting import Forecaster, Origins
from .model import Batch, Model
from .modes import Modes, Place, blank_missing, corner, expand, observe
from .scoring import fitted_rows, percentage, predictable


class FilterState(TypedDict):
    """What the fit learnt beyond the modes, as plain values for a step of dt."""

    #: The fields of `StateSpace` and of `Forecaster`, but for the first of each.
    space: dict[str, Any]
    forecaster: dict[str, Any]
    #: The log μ by which the filter advances the modes.
    logs: Array
    #: The factor of each feature under which the frame is orthonormal.
    metric: Array | None
    #: The standard errors of the two parts of log μ.
    errors: Array
    #: The fields of `Trajectory` that have these names.
    driven: Array
    starts: Array
    stored: Array
    #: Those of `Learnt`, with each origin as a dict.
    prior: tuple[Array, Array]
    ends: list[tuple[dict[str, Array], Array]]
    counted: Array
    #: The share by which the errors of the modes raise the variance of a forecast.
    leverage: float
    #: The ρ of the noise outside the frame.
    memory: float


@dataclass(frozen=True)
class FilteredModel(Model):
    """A `Model` that follows drift with a Kalman filter, and takes gaps and times."""

    state: FilterState
    #: The standard deviation of each feature's noise.
    scatter: MaybeLazy
    #: The leading components of the noise, as fields.
    components: MaybeLazy
    #: What lies outside the frame of each run's last row, if that is remembered.
    leftovers: MaybeLazy

    @cached_property
    def space(self) -> StateSpace:
        """Return the model of the filter."""
        logs = self.state["logs"]
        dynamics = replace(self.modes.dynamics, eigs=np.exp(logs), branches=logs)
        return StateSpace(dynamics, **self.state["space"])

    @cached_property
    def forecaster(self) -> Forecaster:
        """Return the model of the future."""
        return Forecaster(self.space, **self.state["forecaster"])

    @cached_property
    def fields(self) -> Modes:
        """Return the modes with the components after them, in the filter's metric."""
        basis = self.modes.basis
        if len(self.components):
            basis = np.concatenate([basis, self.components])
        return replace(self.modes, basis=basis, scales=self.state["metric"])

    @property
    def rate_errors(self) -> Array:
        return self.state["errors"] / self.dt

    @property
    def uses_history(self) -> bool:
        return True

    def table(self) -> dict[str, Array]:
        return super().table() | {
            "frequency_error": self.rate_errors.imag / (2 * np.pi),
            "growth_rate_error": self.rate_errors.real,
            "driven": self.state["driven"],
        }

    def transform(self, batch: Batch) -> Array:
        return self._coordinates(self._tracks(batch))

    def predict(self, batch: Batch) -> MaybeLazy:
        state = self._ahead(batch, np.ones(batch.record.n_samples), 1)
        if batch.record.lazy:
            from .._input.lazy import da

            state = da.from_array(state)
        snapshots = expand(self.fields, state)
        if self.state["memory"]:
            snapshots += self.state["memory"] * self._outside(batch, slice(None))
        return snapshots

    def loss(self, batch: Batch, horizon: int | None) -> float:
        sampling, record, modes = batch.sampling, batch.record, self.fields
        if not self._has_values(batch):
            raise ValueError(
                "X is NaN throughout, so there is nothing to score. Add values."
            )
        if horizon is None:
            used, modes = fitted_rows(sampling), self.modes
            state = self._fitted(batch, used)
        else:
            used = predictable(sampling, 1, horizon)
            lapses = np.maximum(
                np.roll(sampling.steps(), -horizon) - sampling.steps(), 0
            )
            state = np.roll(self._ahead(batch, lapses, horizon), horizon, axis=0)
            if self.state["memory"]:
                return self._loss_with_leftovers(batch, state, used, horizon, lapses)
        with suppress(NonFiniteError):
            return percentage(*record.misfit(state, used, modes.basis, modes.missing))
        basis, missing = computed(modes.basis, modes.missing)
        return percentage(*GappyRecord.of(record).misfit(state, used, basis, missing))

    def course(self, steps: Array, run: int = 0) -> Array:
        known, dynamics = self.state, self.modes.dynamics
        state = dynamics.evolve(known["starts"][run], steps)
        if known["driven"].any():
            span = self.sampling.spans[run]
            seen = self.sampling.steps(span)
            rows = np.maximum(np.searchsorted(seen, steps + 1e-9) - 1, 0)
            stored = np.zeros_like(state)
            stored[:, known["driven"]] = known["stored"][span][rows]
            # Away from a row, such a mode fades in either direction of time.
            lapses = (steps - seen[rows])[:, None]
            logs = (
                -np.abs(lapses * dynamics.logs.real) + 1j * lapses * dynamics.logs.imag
            )
            state += dynamics.to_coordinates(
                dynamics.to_coefficients(stored) * np.exp(logs)
            )
            state += lapses * known["driven"] * self.space.slope * self.space.scale
        return state

    def future(
        self, n_steps: int, batch: Batch | None = None, place: Place = None
    ) -> MaybeLazy:
        paths = [
            self.forecaster.paths(origin, n_steps)[0] for origin, _ in self._ends(batch)
        ]
        snapshots = expand(self.fields.at(place), np.vstack(paths) * self.space.scale)
        if not self.state["memory"]:
            return snapshots
        lasts = (
            self.leftovers
            if batch is None
            else self._outside(batch, batch.sampling.edges[1:] - 1)
        )
        lasts = np.repeat(lasts[:, *corner(place)], n_steps, axis=0)
        return snapshots + self._remembered(n_steps, len(paths), lasts.ndim) * lasts

    def spread(
        self, n_steps: int, batch: Batch | None, place: Place = None
    ) -> MaybeLazy:
        known, space, fields, ends = (
            self.state,
            self.space,
            self.fields.at(place),
            self._ends(batch),
        )
        covariances = np.concatenate(
            [
                self.forecaster.covariances(origin.states[0], covariance, n_steps)
                for origin, covariance in ends
            ]
        )
        counted = space.whitener.T @ known["counted"] @ space.whitener.conj()
        variance = (self.scatter[corner(place)] / space.scale) ** 2
        fresh = 1 - self._remembered(n_steps, len(ends), fields.basis.ndim) ** 2
        outside = (
            fresh * (variance - _along(fields.basis, counted[None]))
            + variance * known["leverage"]
        )
        inside = abs(
            _along(fields.basis, covariances)
        )  # Rounding may leave it below zero.
        # The noise of a loud feature shows in the frame at quiet ones too.
        total = np.maximum(outside + inside, np.minimum(inside, variance))
        return blank_missing(space.scale * np.sqrt(total), fields.missing)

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
        dated = any(
            clock.kind in ("dates", "model dates", "durations")
            for clock in clocks_of(labels)
        )
        if times is None and dated and self.sampling.origins is not None:
            raise ValueError(
                "The model was fitted with times=..., so it does not know the unit of "
                "the index of X. Pass times here too."
            )
        if (
            times is None
            and self.sampling.origins is not None
            and self.sampling.uneven is not None
            and sampling.uneven is None
        ):
            warn(
                "The model was fitted on uneven times, but these rows have none, so "
                "they are taken to be dt apart. Pass times here too; in a search, by "
                "metadata routing or as an index named 'time'."
            )
        return labels, sampling

    @cached_property
    def _cache(self) -> dict[tuple[Batch, str], Any]:
        """Remember passes over a batch, which a forecast and its spread both need."""
        return {}

    def _has_values(self, batch: Batch) -> bool:
        observed = self._observed(batch)
        return bool(observed.whole.any() or observed.overlaps is not None)

    def _observed(self, batch: Batch) -> Observed:
        if (batch, "observed") not in self._cache:
            record = batch.record.with_scales(self.state["metric"])
            self._cache[batch, "observed"] = observe(
                self.fields, record, self.space.whitener
            )
        return self._cache[batch, "observed"]

    def _tracks(self, batch: Batch, smooth: bool = False) -> list[Track]:
        observed, start = self._observed(batch), self.space.start(*self.state["prior"])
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

    def _ends(self, batch: Batch | None) -> list[tuple[Origins, Array]]:
        if batch is None:
            return [
                (Origins(**origin), covariance)
                for origin, covariance in self.state["ends"]
            ]
        if (batch, "ends") not in self._cache:
            n_lags = len(self.forecaster.lags)
            self._cache[batch, "ends"] = [
                (Origins.of(run, slice(-1, None), n_lags), run.covariance)
                for run in self._tracks(batch)
            ]
        return self._cache[batch, "ends"]

    def _coordinates(self, runs: list[Track]) -> Array:
        return (
            np.vstack([run.states[:, : len(self.rates)] for run in runs])
            * self.space.scale
        )

    def _ahead(self, batch: Batch, lapses: Array, n_rows: int) -> Array:
        """Return the coordinates on the fields `lapses`, or `n_rows`, after each."""
        forecaster, runs = self.forecaster, self._tracks(batch)
        state = forecaster.ahead(np.vstack([run.states for run in runs]), lapses)
        n_lags = len(forecaster.lags)
        for run, span in zip(
            runs if n_lags else (), batch.sampling.spans, strict=False
        ):
            every = Origins.of(run, slice(None), n_lags)
            for start, stop in row_spans(
                len(run.states), BLOCK_SIZE // ((n_lags + n_rows) * state.shape[1]) + 1
            ):
                origins = replace(every, histories=every.histories[start:stop])
                state[span][start:stop] += forecaster.corrections(origins, n_rows)[
                    :, -1
                ]
        return state * self.space.scale

    def _fitted(self, batch: Batch, used: Array) -> Array:
        """Return the coordinates of the modes' part of a batch."""
        dynamics = self.modes.dynamics
        if self.state["driven"].any():
            return self._coordinates(self._tracks(batch, smooth=True))
        whitener, span = self.modes.frame
        starts = fit_amplitudes(
            dynamics,
            span,
            observe(self.modes, batch.record, whitener),
            batch.sampling,
            used,
        )
        return course(dynamics, starts, batch.sampling)[:]

    def _remembered(self, n_steps: int, n_runs: int, n_axes: int) -> Array:
        shares = self.state["memory"] ** np.tile(np.arange(1, n_steps + 1), n_runs)
        return shares.reshape(-1, *[1] * (n_axes - 1))

    def _outside(self, batch: Batch, rows: Array | slice) -> MaybeLazy:
        record = batch.record
        if isinstance(rows, slice):
            values = (
                record.data.astype(record.dtype)
                if record.lazy
                else record.values((slice(*rows.indices(record.n_samples)),))
            )
        else:
            values = np.concatenate(
                [record.values((slice(row, row + 1),)) for row in rows]
            )
        return outside_frame(
            self.fields,
            self.space.whitener,
            values,
            self._observed(batch)[rows],
        )

    def _loss_with_leftovers(
        self, batch: Batch, state: Array, used: Array, horizon: int, lapses: Array
    ) -> float:
        record, parts = batch.record, []
        basis, missing = computed(self.fields.basis, self.fields.missing)
        fields = replace(self.fields, basis=basis, missing=missing)
        observed = self._observed(batch)
        for start, stop in row_spans(
            record.n_samples - horizon, BLOCK_SIZE // record.n_features + 1
        ):
            now, later = slice(start, stop), slice(start + horizon, stop + horizon)
            shares = (self.state["memory"] ** lapses[now]).reshape(
                -1, *[1] * len(record.field_shape)
            )
            guess = expand(fields, state[later]) + shares * outside_frame(
                fields, self.space.whitener, record.values((now,)), observed[now]
            )
            truth = record.values((later,)) + 0 * guess
            weighted = [
                part[used[later]] * (1 if record.scales is None else record.scales)
                for part in (truth - guess, truth)
            ]
            parts.append([norm(np.nan_to_num(part)) for part in weighted])
        return percentage(*np.hypot.reduce(parts, axis=0))


def outside_frame(
    fields: Modes, whitener: Array, values: MaybeLazy, observed: Observed
) -> MaybeLazy:
    """Return the part of some snapshots that lies outside the frame; zero at gaps."""
    left = values - expand(fields, observed.coordinates() @ whitener)
    return np.where(np.isnan(left), 0, left)


def _along(basis: MaybeLazy, covariances: Array) -> MaybeLazy:
    """Return the variance of each feature, for each covariance of the coordinates."""
    total = 0 * abs(basis).sum(axis=0) + np.zeros(
        (len(covariances), *[1] * (basis.ndim - 1))
    )
    for mode in range(len(basis)):
        partner = np.tensordot(covariances[:, mode], basis.conj(), axes=1)
        total = total + (basis[mode] * partner).real
    return total
