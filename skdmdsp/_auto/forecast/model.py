"""A model whose state is filtered, and which knows how sure its forecasts are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._findings import warn
from ..._input.containers import computed, in_kind
from ..._input.gaps import Observed
from ..._input.labels import Labels, clocks_of
from ..._input.record import BLOCK_SIZE, Snapshots, row_spans
from ..._input.sampling import Sampling, read_sampling
from ..._linalg import Array, MaybeLazy
from ..._model.batch import Batch
from ..._model.free import FreeModel
from ..._model.modes import (
    Modes,
    Place,
    along_rows,
    blank_missing,
    corner,
    expand,
    observe,
)
from ..._model.scoring import Misfit, misfit, misfit_of_snapshots
from ..._runtime import threads_for
from .admission import Admitted, admit_batch, is_worth_gating
from .filter import End, Filter, remainder, rows_of
from .forecaster import Forecaster, Origins
from .gate import Gate
from .kalman import Filtered, kalman_filter
from .state_space import Gaussian, StateSpace


@dataclass(frozen=True)
class FilteredModel(FreeModel):
    """A `FreeModel` that follows drift with a filter, and takes gaps and times."""

    filter: Filter

    @property
    def forecaster(self) -> Forecaster:
        """Return the model of the future."""
        return self.filter.forecaster

    @property
    def space(self) -> StateSpace:
        """Return the model of the filter."""
        return self.forecaster.space

    @cached_property
    def fields(self) -> Modes:
        """Return the modes with the components after them, in the filter's metric."""
        basis = self.modes.basis
        if len(self.filter.components):
            basis = np.concatenate([basis, self.filter.components])
        return replace(self.modes, basis=basis, scales=self.filter.metric)

    @property
    def rate_errors(self) -> Array:
        return self.filter.errors / self.dt

    @property
    def uses_history(self) -> bool:
        return True

    def table(self) -> dict[str, Array]:
        return {
            "frequency_error": self.rate_errors.imag / (2 * np.pi),
            "growth_rate_error": self.rate_errors.real,
            "driven": self.filter.driven,
        }

    def read_sampling(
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
                "uneven steps",
                "The model was fitted on uneven times, but these rows have none, so "
                "they are taken to be dt apart. Pass times here too; in a search, by "
                "metadata routing or as an index named 'time'.",
            )
        return labels, sampling

    def transform(self, batch: Batch) -> Array:
        return self._modal_coordinates(self._filtered(self._admitted(batch).batch))

    def predict(self, batch: Batch) -> MaybeLazy:
        lazy = batch.record.lazy
        batch, offsets, _ = self._admitted(batch)
        record = batch.record
        ahead = self._ahead(batch, np.ones(record.n_samples), n_rows=1)
        snapshots = expand(self.fields, *in_kind(lazy, ahead))
        if self.filter.remainder_correlation:
            rows = slice(0, record.n_samples)
            values = record.data if record.lazy else record.values((rows,))
            values = values.astype(record.dtype, copy=False)
            remainders = self._remainder(values, batch, rows)
            snapshots += self.filter.remainder_correlation * remainders
        return snapshots if offsets is None else snapshots + offsets

    def prediction_misfit(self, batch: Batch, used: Array, horizon: int) -> Misfit:
        self._require_values(batch)
        truth = batch.record
        batch, offsets, _ = self._admitted(batch)
        steps = batch.sampling.steps()
        intervals = (np.roll(steps, -horizon) - steps).clip(0)
        states = np.roll(self._ahead(batch, intervals, horizon), horizon, axis=0)
        if offsets is None and not self.filter.remainder_correlation:
            return misfit(self.fields, truth, states, used)
        fields = self._fields_in_memory

        def predicted(rows: slice) -> Array:
            origins = slice(rows.start - horizon, rows.stop - horizon)
            snapshots = expand(fields, states[rows])
            if self.filter.remainder_correlation:
                values = batch.record.values((origins,))
                observed = self._observed(batch)[origins]
                outside = remainder(fields, self.space.whitener, values, observed)
                snapshots += self._remembered(intervals[origins]) * outside
            return snapshots if offsets is None else snapshots + offsets[origins]

        return misfit_of_snapshots(truth, predicted, used)

    def trajectory_misfit(self, batch: Batch, used: Array) -> Misfit:
        self._require_values(batch)
        if not self.filter.driven.any():
            return super().trajectory_misfit(batch, used)
        admitted, offsets, _ = self._admitted(batch)
        states = self._modal_coordinates(self._filtered(admitted, smooth=True))
        if offsets is None:
            return misfit(self.modes, batch.record, states, used)
        fields = self._fields_in_memory
        modes = replace(fields, basis=fields.basis[: states.shape[1]])
        return misfit_of_snapshots(
            batch.record, lambda rows: expand(modes, states[rows]) + offsets[rows], used
        )

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        dynamics = self.modes.dynamics
        driven = self.filter.driven
        of_exponentials = dynamics.evolve(self.filter.starts[run], steps)
        if not driven.any():
            return of_exponentials
        span = self.sampling.spans[run]
        row_steps = self.sampling.steps(span)
        rows = np.maximum(np.searchsorted(row_steps, steps + 1e-9) - 1, 0)
        at_rows = np.zeros_like(of_exponentials)
        at_rows[:, driven] = self.filter.driven_coordinates[span][rows]
        # Away from a row, a driven mode fades in either direction of time.
        t = (steps - row_steps[rows])[:, None]
        logs = 1j * t * dynamics.logs.imag - np.abs(t * dynamics.logs.real)
        trend = t * driven * self.space.slope * self.space.scale
        return of_exponentials + dynamics.scaled(at_rows, np.exp(logs)) + trend

    def future(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        offsets = None
        if batch is not None:
            batch, offsets, _ = self._admitted(batch)
        ends = self._ends(batch)
        paths = [self.forecaster.paths(end.origin, n_steps)[0] for end in ends]
        snapshots = expand(self.fields.at(place), np.vstack(paths) * self.space.scale)
        if batch is not None and offsets is not None:
            snapshots = snapshots + _for_each_step(
                offsets[batch.sampling.lasts], n_steps, place
            )
        if not self.filter.remainder_correlation:
            return snapshots
        lasts = self.filter.last_remainders
        if batch is not None:
            rows = batch.sampling.lasts
            lasts = self._remainder(rows_of(batch.record, rows), batch, rows)
        lasts = _for_each_step(lasts, n_steps, place)
        steps = np.tile(np.arange(1, n_steps + 1), len(ends))
        return snapshots + self._remembered(steps) * lasts

    def spread(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        space = self.space
        fields = self.fields.at(place)
        risen = None
        if batch is not None:
            batch, _, risen = self._admitted(batch)
        ends = self._ends(batch)
        covariances = [
            self.forecaster.covariances(end.origin.states[0], end.covariance, n_steps)
            for end in ends
        ]
        # Rounding may leave a variance below zero.
        inside = abs(_variances(fields.basis, np.concatenate(covariances)))
        noise = (self.filter.scatter[corner(place)] / space.scale) ** 2
        on_fields = space.whitener.T @ self.filter.residual_cov @ space.whitener.conj()
        outside = noise - _variances(fields.basis, on_fields[None])
        steps = np.tile(np.arange(1, n_steps + 1), len(ends))
        outside = outside * (1 - self._remembered(steps) ** 2)
        total = inside + outside + noise * self.filter.leverage
        # The noise of a noisy feature shows in the basis at quiet ones too.
        total = np.maximum(total, np.minimum(inside, noise))
        deviations = space.scale * np.sqrt(total)
        if risen is not None:
            deviations = np.maximum(deviations, _for_each_step(risen, n_steps, place))
        return blank_missing(deviations, fields.missing)

    def _observe_modes(self, batch: Batch) -> Observed:
        return observe(self.modes, batch.record, self.modes.orthonormal.whitener)

    @cached_property
    def _cache(self) -> dict[tuple[Batch, str], Any]:
        """Remember passes over a batch, which a forecast and its spread both need."""
        return {}

    def _observed(self, batch: Batch) -> Observed:
        """Return the snapshots in the filter's basis."""
        key = (batch, "observed")
        if key not in self._cache:
            record = batch.record.with_scales(self.filter.metric)
            self._cache[key] = observe(self.fields, record, self.space.whitener)
        return self._cache[key]

    def _require_values(self, batch: Batch) -> None:
        observed = self._observed(batch)
        if not observed.whole.any() and observed.overlaps is None:
            raise ValueError(
                "X is NaN throughout, so there is nothing to score. Add values."
            )

    def _filtered(self, batch: Batch, *, smooth: bool = False) -> list[Filtered]:
        key = (batch, "smoothed" if smooth else "filtered")
        if key not in self._cache:
            observed = self._observed(batch)
            steps = batch.sampling.steps
            with threads_for(len(self._initial.mean)):
                self._cache[key] = [
                    kalman_filter(
                        self.space,
                        observed[span],
                        steps(span),
                        self._initial,
                        smooth=smooth,
                    )
                    for span in batch.sampling.spans
                ]
        return self._cache[key]

    @cached_property
    def _initial(self) -> Gaussian:
        return self.space.initial_state(*self.filter.prior)

    @cached_property
    def _fields_in_memory(self) -> Modes:
        basis, missing = computed(self.fields.basis, self.fields.missing)
        return replace(self.fields, basis=basis, missing=missing)

    def _admitted(self, batch: Batch) -> Admitted:
        """Return what the gate lets the filter see of a batch."""
        key = (batch, "admitted")
        if key not in self._cache:
            self._cache[key] = Admitted(batch)
            if self.filter.gated and is_worth_gating(
                batch.record, self._filtered(batch)
            ):
                gate = Gate(
                    forecaster=self.forecaster,
                    fields=self._fields_in_memory,
                    noise=computed(self.filter.scatter)[0].ravel(),
                    initial=self._initial,
                    rings=self.filter.driven & (self.space.dynamics.logs != 0),
                )
                with threads_for(len(self._initial.mean)):
                    self._cache[key] = admit_batch(gate, batch, self._filtered(batch))
        return self._cache[key]

    def _ends(self, batch: Batch | None) -> list[End]:
        if batch is None:
            return self.filter.ends
        key = (batch, "ends")
        if key not in self._cache:
            self._cache[key] = [
                End(self._origins(run, slice(-1, None)), run.covariance)
                for run in self._filtered(batch)
            ]
        return self._cache[key]

    def _origins(self, run: Filtered, rows: slice) -> Origins:
        settled = self.filter.settled_variances
        return self.forecaster.cautious_origins(run, rows, settled)

    def _modal_coordinates(self, runs: list[Filtered]) -> Array:
        states = np.vstack([run.states[:, : len(self.modes.eigs)] for run in runs])
        return states * self.space.scale

    def _ahead(self, batch: Batch, intervals: Array, n_rows: int) -> Array:
        """Return the coordinates on the fields `n_rows` rows after each row.

        `intervals` is how long that is for each, in steps.
        """
        forecaster = self.forecaster
        runs = self._filtered(batch)
        ahead = forecaster.ahead(np.vstack([run.states for run in runs]), intervals)
        n_lags = len(forecaster.lags)
        if n_lags:
            n_at_once = BLOCK_SIZE // ((n_lags + n_rows) * ahead.shape[1]) + 1
            for run, span in zip(runs, batch.sampling.spans, strict=True):
                for first, last in row_spans(len(run.states), n_at_once):
                    some = self._origins(run, slice(first, last))
                    corrections = forecaster.corrections(some, n_rows)
                    ahead[span][first:last] += corrections[:, -1]
        return ahead * self.space.scale

    def _remembered(self, intervals: Array) -> Array:
        """Return the share of a remainder that is left, with the axes of a field."""
        shares = self.filter.remainder_correlation**intervals
        return along_rows(shares, self.modes.basis)

    def _remainder(self, values: MaybeLazy, batch: Batch, rows: Array | slice) -> Any:
        observed = self._observed(batch)[rows]
        return remainder(self.fields, self.space.whitener, values, observed)


def _for_each_step(of_runs: MaybeLazy, n_steps: int, place: Place) -> MaybeLazy:
    """Repeat one field for each run, at a `place`, for the steps after that run."""
    return np.repeat(of_runs[:, *corner(place)], n_steps, axis=0)


def _variances(basis: MaybeLazy, covariances: Array) -> MaybeLazy:
    """Return the variance of each feature, for each covariance of the coordinates."""
    shape = (len(covariances), *[1] * (basis.ndim - 1))
    # This has the chunks of the basis, if that is lazy.
    total = 0 * abs(basis).sum(axis=0) + np.zeros(shape)
    for mode in range(len(basis)):
        partner = np.tensordot(covariances[:, mode], basis.conj(), axes=1)
        total = total + (basis[mode] * partner).real
    return total
