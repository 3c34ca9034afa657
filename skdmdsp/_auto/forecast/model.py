"""A model whose state is filtered, and which knows how sure its forecasts are.

What lies outside the filter's basis is the *remainder*. It is red noise with one ρ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._input.containers import computed, in_kind
from ..._input.gaps import Observed
from ..._input.labels import Labels, clocks_of
from ..._input.record import BLOCK_SIZE, Record, Snapshots, row_spans
from ..._input.sampling import Sampling, read_sampling
from ..._linalg import Array, MaybeLazy, norm
from ..._model.amplitudes import fit_amplitudes, free_response
from ..._model.model import Batch, Model
from ..._model.modes import (
    Modes,
    Place,
    along_rows,
    blank_missing,
    corner,
    expand,
    observe,
)
from ..._model.scoring import fitted_rows, gappy_misfit, percentage, predictable
from ..._runtime import threads_for, warn
from .forecaster import Forecaster, Origins
from .kalman import Filtered, StateSpace, kalman_filter


@dataclass(frozen=True)
class Filter:
    """What the fit learnt beyond the modes, for a step of dt."""

    forecaster: Forecaster
    metric: Array | None
    errors: Array
    driven: Array
    starts: Array
    stored: Array
    prior: tuple[Array, Array]
    ends: list[tuple[Origins, Array]]
    counted: Array
    leverage: float
    memory: float
    scatter: MaybeLazy
    components: MaybeLazy
    leftovers: MaybeLazy

    def in_kind(self, lazy: bool) -> "Filter":
        """Return the filter with its fields as Dask arrays, if the record is lazy."""
        scatter, components, leftovers = in_kind(
            lazy, self.scatter, self.components, self.leftovers
        )
        return replace(
            self, scatter=scatter, components=components, leftovers=leftovers
        )


@dataclass(frozen=True)
class FilteredModel(Model):
    """A `Model` that follows drift with a Kalman filter, and takes gaps and times."""

    state: Filter

    @property
    def space(self) -> StateSpace:
        """Return the model of the filter."""
        return self.forecaster.space

    @property
    def forecaster(self) -> Forecaster:
        """Return the model of the future."""
        return self.state.forecaster

    @cached_property
    def fields(self) -> Modes:
        """Return the modes with the components after them, in the filter's metric."""
        basis = self.modes.basis
        if len(self.state.components):
            basis = np.concatenate([basis, self.state.components])
        return replace(self.modes, basis=basis, scales=self.state.metric)

    @property
    def rate_errors(self) -> Array:
        return self.state.errors / self.dt

    @property
    def uses_history(self) -> bool:
        return True

    def table(self) -> dict[str, Array]:
        return super().table() | {
            "frequency_error": self.rate_errors.imag / (2 * np.pi),
            "growth_rate_error": self.rate_errors.real,
            "driven": self.state.driven,
        }

    def transform(self, batch: Batch) -> Array:
        return self._coordinates(self._filtered(batch))

    def predict(self, batch: Batch) -> MaybeLazy:
        record = batch.record
        ahead = self._ahead(batch, np.ones(record.n_samples), 1)
        snapshots = expand(self.fields, *in_kind(record.lazy, ahead))
        if memory := self.state.memory:
            every = slice(0, record.n_samples)
            rows = record.data if record.lazy else record.values((every,))
            rows = rows.astype(record.dtype, copy=False)
            snapshots += memory * self._remainder(rows, batch, every)
        return snapshots

    def loss(self, batch: Batch, horizon: int | None) -> float:
        sampling, observed = batch.sampling, self._observed(batch)
        if not observed.whole.any() and observed.overlaps is None:
            raise ValueError(
                "X is NaN throughout, so there is nothing to score. Add values."
            )
        if horizon is None:
            used = fitted_rows(sampling)
            state, fields = self._fitted(batch, used), self.modes
        else:
            used, fields = predictable(sampling, 1, horizon), self.fields
            lapses = (np.roll(sampling.steps(), -horizon) - sampling.steps()).clip(0)
            state = np.roll(self._ahead(batch, lapses, horizon), horizon, axis=0)
            if self.state.memory:
                return self._loss_with_remainder(batch, state, used, horizon, lapses)
        return percentage(*gappy_misfit(fields, batch.record, state, used))

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        dynamics, driven = self.modes.dynamics, self.state.driven
        state = dynamics.evolve(self.state.starts[run], steps)
        if not driven.any():
            return state
        span = self.sampling.spans[run]
        seen = self.sampling.steps(span)
        rows = np.maximum(np.searchsorted(seen, steps + 1e-9) - 1, 0)
        stored, lapses = np.zeros_like(state), (steps - seen[rows])[:, None]
        stored[:, driven] = self.state.stored[span][rows]
        # Away from a row, a driven mode fades in either direction of time.
        logs = 1j * lapses * dynamics.logs.imag - np.abs(lapses * dynamics.logs.real)
        trend = lapses * driven * self.space.slope * self.space.scale
        return state + dynamics.scaled(stored, np.exp(logs)) + trend

    def future(
        self, n_steps: int, batch: Batch | None = None, place: Place = None
    ) -> MaybeLazy:
        origins = [origin for origin, _ in self._ends(batch)]
        paths = np.vstack([self.forecaster.paths(one, n_steps)[0] for one in origins])
        snapshots = expand(self.fields.at(place), paths * self.space.scale)
        if not self.state.memory:
            return snapshots
        lasts = self.state.leftovers
        if batch is not None:
            rows = batch.sampling.lasts
            lasts = self._remainder(rows_of(batch.record, rows), batch, rows)
        lasts = np.repeat(lasts[:, *corner(place)], n_steps, axis=0)
        steps = np.tile(np.arange(1, n_steps + 1), len(origins))
        return snapshots + self._remembered(steps) * lasts

    def spread(
        self, n_steps: int, batch: Batch | None, place: Place = None
    ) -> MaybeLazy:
        space, fields, ends = self.space, self.fields.at(place), self._ends(batch)
        covariances = [
            self.forecaster.covariances(origin.states[0], covariance, n_steps)
            for origin, covariance in ends
        ]
        # Rounding may leave a variance below zero.
        inside = abs(_variances(fields.basis, np.concatenate(covariances)))
        noise = (self.state.scatter[corner(place)] / space.scale) ** 2
        counted = space.whitener.T @ self.state.counted @ space.whitener.conj()
        steps = np.tile(np.arange(1, n_steps + 1), len(ends))
        outside = noise - _variances(fields.basis, counted[None])
        outside = outside * (1 - self._remembered(steps) ** 2)
        total = inside + outside + noise * self.state.leverage
        # The noise of a noisy feature shows in the basis at quiet ones too.
        total = np.maximum(total, np.minimum(inside, noise))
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
        if times is not None or self.sampling.origins is None:
            return labels, sampling
        kinds = {clock.kind for clock in clocks_of(labels)}
        if kinds & {"dates", "model dates", "durations"}:
            raise ValueError(
                "The model was fitted with times=..., so it does not know the unit of "
                "the index of X. Pass times here too."
            )
        if self.sampling.uneven is not None and sampling.uneven is None:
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

    def _observed(self, batch: Batch) -> Observed:
        if (key := (batch, "observed")) not in self._cache:
            record = batch.record.with_scales(self.state.metric)
            self._cache[key] = observe(self.fields, record, self.space.whitener)
        return self._cache[key]

    def _filtered(self, batch: Batch, smooth: bool = False) -> list[Filtered]:
        observed, space, steps = self._observed(batch), self.space, batch.sampling.steps
        start = space.start(*self.state.prior)
        with threads_for(len(start[0])):
            return [
                kalman_filter(space, observed[span], steps(span), start, smooth)
                for span in batch.sampling.spans
            ]

    def _ends(self, batch: Batch | None) -> list[tuple[Origins, Array]]:
        if batch is None:
            return self.state.ends
        if (key := (batch, "ends")) not in self._cache:
            last, n_lags = slice(-1, None), len(self.forecaster.lags)
            runs = self._filtered(batch)
            self._cache[key] = [
                (Origins.of(r, last, n_lags), r.covariance) for r in runs
            ]
        return self._cache[key]

    def _coordinates(self, runs: list[Filtered]) -> Array:
        states = np.vstack([run.states[:, : len(self.rates)] for run in runs])
        return states * self.space.scale

    def _ahead(self, batch: Batch, lapses: Array, n_rows: int) -> Array:
        """Return the coordinates on the fields `lapses`, or `n_rows`, after each."""
        forecaster, runs = self.forecaster, self._filtered(batch)
        state = forecaster.ahead(np.vstack([run.states for run in runs]), lapses)
        if n_lags := len(forecaster.lags):
            size = BLOCK_SIZE // ((n_lags + n_rows) * state.shape[1]) + 1
            for run, span in zip(runs, batch.sampling.spans, strict=True):
                every = Origins.of(run, slice(None), n_lags)
                for first, last in row_spans(len(run.states), size):
                    some = replace(every, histories=every.histories[first:last])
                    corrections = forecaster.corrections(some, n_rows)
                    state[span][first:last] += corrections[:, -1]
        return state * self.space.scale

    def _fitted(self, batch: Batch, used: Array) -> Array:
        """Return the coordinates of the modes' part of a batch."""
        if self.state.driven.any():
            return self._coordinates(self._filtered(batch, smooth=True))
        dynamics, (whitener, span) = self.modes.dynamics, self.modes.orthonormal
        observed = observe(self.modes, batch.record, whitener)
        starts = fit_amplitudes(dynamics, span, observed, batch.sampling, used)
        return free_response(dynamics, starts, batch.sampling)[:]

    def _remembered(self, lapses: Array) -> Array:
        """Return the share of a remainder that is left, with the axes of a field."""
        return along_rows(self.state.memory**lapses, self.modes.basis)

    def _remainder(self, values: MaybeLazy, batch: Batch, rows: Array | slice) -> Any:
        observed = self._observed(batch)[rows]
        return remainder(self.fields, self.space.whitener, values, observed)

    def _loss_with_remainder(
        self, batch: Batch, state: Array, used: Array, horizon: int, lapses: Array
    ) -> float:
        record, observed, norms = batch.record, self._observed(batch), []
        basis, missing = computed(self.fields.basis, self.fields.missing)
        fields = replace(self.fields, basis=basis, missing=missing)
        scales = 1 if record.scales is None else record.scales
        size = BLOCK_SIZE // record.n_features + 1
        for first, last in row_spans(record.n_samples - horizon, size):
            now, later = slice(first, last), slice(first + horizon, last + horizon)
            rows = record.values((now,))
            rest = remainder(fields, self.space.whitener, rows, observed[now])
            guess = expand(fields, state[later]) + self._remembered(lapses[now]) * rest
            truth = record.values((later,)) + 0 * guess
            parts = (part[used[later]] * scales for part in (truth - guess, truth))
            norms.append([norm(np.nan_to_num(part)) for part in parts])
        return percentage(*np.hypot.reduce(norms, axis=0))


def rows_of(record: Record, rows: Array) -> Array:
    """Read some single rows."""
    return np.concatenate([record.values((slice(row, row + 1),)) for row in rows])


def remainder(
    fields: Modes, whitener: Array, values: MaybeLazy, observed: Observed
) -> MaybeLazy:
    """Return the part of some snapshots that lies outside the basis; zero at gaps."""
    left = values - expand(fields, observed.coordinates() @ whitener)
    return np.where(np.isnan(left), 0, left)


def _variances(basis: MaybeLazy, covariances: Array) -> MaybeLazy:
    """Return the variance of each feature, for each covariance of the coordinates."""
    shape = (len(covariances), *[1] * (basis.ndim - 1))
    total = 0 * abs(basis).sum(axis=0) + np.zeros(shape)
    for mode in range(len(basis)):
        partner = np.tensordot(covariances[:, mode], basis.conj(), axes=1)
        total = total + (basis[mode] * partner).real
    return total
