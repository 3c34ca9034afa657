"""A model whose state is filtered, and which knows how sure its forecasts are."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._findings import warn
from ..._input.containers import Unwrapped
from ..._input.labels import Labels
from ..._input.storage.gaps import Observed
from ..._input.storage.laziness import computed, in_kind
from ..._input.storage.record import BLOCK_SIZE, row_spans
from ..._input.storage.regression import Regressors
from ..._input.time.clock import clocks_of
from ..._input.time.sampling import Sampling
from ..._input.time.timeline import read_sampling
from ..._linalg import Array, MaybeLazy
from ..._model.batch import Batch, Following
from ..._model.free import FreeModel
from ..._model.modes import Modes, Place, along_rows, corner, expand, observe
from ..._model.scoring import Misfit, misfit, misfit_of_snapshots
from ..._runtime import threads_for
from .bands import forecast_deviations, prediction_deviations, risen_at_each_row
from .forecaster import UNSETTLED, Forecaster, Origins
from .gate import Admitted, Gate, Gated, admit_batch, is_worth_gating
from .kalman import Filtered, filtered_covariances, kalman_filter
from .learnt import End, Filter, Outset, remainder, rows_of
from .progress import Progress, advanced, progress_at
from .state_space import Gaussian, StateSpace

#: A slope of this many standard errors is a trend.
_SURE = 2.0


@dataclass(frozen=True)
class FilteredModel(FreeModel):
    """A `FreeModel` that follows drift with a filter, and takes gaps and times."""

    filter: Filter
    #: How far `update` has carried the last run, if it was called.
    progress: Progress | None = None

    has_bands: ClassVar[bool] = True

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

    @property
    def trend(self) -> Array | None:
        slope = self.space.slope
        is_sure = np.any(np.abs(slope) > _SURE * self.forecaster.slope_errors)
        return slope * self.space.scale if is_sure else None

    def table(self) -> dict[str, Array]:
        return {
            "frequency_error": self.rate_errors.imag / (2 * np.pi),
            "growth_rate_error": self.rate_errors.real,
            "driven": self.filter.driven,
        }

    def read_sampling(
        self, X: Unwrapped, runs: ArrayLike | None, times: ArrayLike | None
    ) -> tuple[Labels, Sampling]:
        labels, sampling, _ = read_sampling(
            X, runs, times, dt=self.dt, uneven=True, fitted=self.labels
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
        intervals = _intervals(batch.sampling, horizon)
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

    def states_ahead(self, batch: Batch, horizon: int) -> Array:
        intervals = _intervals(batch.sampling, horizon)
        states = self._ahead(self._admitted(batch).batch, intervals, horizon)
        return states[:, : len(self.modes.eigs)]

    def next_states(self, batch: Batch) -> Array:
        intervals = np.ones(batch.record.n_samples)
        states = self._ahead(self._admitted(batch).batch, intervals, n_rows=1)
        return states[:, : len(self.modes.eigs)]

    def trajectory_states(self, batch: Batch, used: Array) -> Array | Regressors:
        if not self.filter.driven.any():
            return super().trajectory_states(batch, used)
        admitted = self._admitted(batch).batch
        return self._modal_coordinates(self._filtered(admitted, smooth=True))

    def trajectory_misfit(self, batch: Batch, used: Array) -> Misfit:
        self._require_values(batch)
        states = self.trajectory_states(batch, used)
        offsets = self._admitted(batch).offsets if self.filter.driven.any() else None
        if offsets is None:
            return misfit(self.modes, batch.record, states, used)
        fields = self._fields_in_memory
        modes = replace(fields, basis=fields.basis[: len(self.modes.eigs)])
        return misfit_of_snapshots(
            batch.record, lambda rows: expand(modes, states[rows]) + offsets[rows], used
        )

    def own_sampling(self, sampling: Sampling) -> None:
        """Return none, since amplitudes that are fitted to all rows do as well."""

    def _rows_of_amplitudes(self, pieces: Sampling, used: Array) -> Array:
        """Take all rows, since the first may be gaps or bad readings."""
        return used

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
        outset = self._outset(batch)
        snapshots = expand(self.fields.at(place), self._paths(outset, n_steps))
        if outset.offsets is not None:
            snapshots = snapshots + _for_each_step(outset.offsets, n_steps, place)
        if not self.filter.remainder_correlation:
            return snapshots
        remainders = _for_each_step(outset.remainders, n_steps, place)
        steps = np.tile(np.arange(1, n_steps + 1), len(outset.ends))
        return snapshots + self._remembered(steps) * remainders

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        return self._paths(self._outset(batch), n_steps)[:, : len(self.modes.eigs)]

    def _paths(self, outset: Outset, n_steps: int) -> Array:
        """Return the coordinates on the fields, for so many steps after each end."""
        paths = [self.forecaster.paths(end.origin, n_steps)[0] for end in outset.ends]
        return np.vstack(paths) * self.space.scale

    def spread(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        outset = self._outset(batch)
        deviations = forecast_deviations(
            self.filter, self.fields, outset.ends, n_steps, place
        )
        if outset.risen is None:
            return deviations
        return np.maximum(deviations, _for_each_step(outset.risen, n_steps, place))

    def prediction_spread(self, batch: Batch) -> MaybeLazy:
        """Return the standard deviation of the error of `predict`."""
        lazy = batch.record.lazy
        batch, _, gated = self._admitted(batch)
        observed = self._observed(batch)
        sampling = batch.sampling
        stretches = chain.from_iterable(
            filtered_covariances(
                self.space, observed[span], sampling.steps(span), self.initial
            )
            for span in sampling.spans
        )
        states = np.vstack([run.states for run in self._filtered(batch)])
        with threads_for(states.shape[1]):
            deviations = prediction_deviations(
                self.filter, self.fields, states, stretches
            )
        if gated is not None:
            risen = risen_at_each_row(gated).reshape(deviations.shape)
            deviations = np.maximum(deviations, risen)
        return in_kind(lazy, deviations)[0]

    def warn_of_short_history(self, batch: Batch) -> None:
        """Warn if the rows are too few to fix the state."""
        n_rows = batch.sampling.n_samples
        if n_rows > len(self.modes.eigs):
            return
        run = self._filtered(self._admitted(batch).batch)[-1]
        variance = self.forecaster.filter_covariances(run.covariance, 1)[0].trace().real
        n_outside = self.modes.missing.size - self.space.n_directions
        outside = n_outside * self.space.residual_variance
        settled = self.filter.settled_variances.sum()
        if variance + outside > UNSETTLED * (settled + outside):
            warn(
                "short history",
                f"predict starts afresh at the first row of X, and {n_rows} row(s) are "
                "too few to tell the modes apart, so it predicts poorly. Put the rows "
                "that came before in front, or call update(X) and then forecast(1).",
            )

    def advanced(self, following: Following) -> Progress:
        """Filter rows that continue the last run."""
        progress = self.progress or progress_at(
            self.filter.ends[-1], self.forecaster, self._fields_in_memory
        )
        with threads_for(len(self.initial.mean)):
            return advanced(progress, self.filter, self._gate, following)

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
            with threads_for(len(self.initial.mean)):
                self._cache[key] = [
                    kalman_filter(
                        self.space,
                        observed[span],
                        steps(span),
                        self.initial,
                        smooth=smooth,
                    )
                    for span in batch.sampling.spans
                ]
        return self._cache[key]

    @cached_property
    def initial(self) -> Gaussian:
        """Return what is known of the state before the first row of any run."""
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
                with threads_for(len(self.initial.mean)):
                    self._cache[key] = admit_batch(
                        self._gate, batch, self._filtered(batch)
                    )
        return self._cache[key]

    @cached_property
    def _gate(self) -> Gate:
        return Gate(
            forecaster=self.forecaster,
            fields=self._fields_in_memory,
            noise=computed(self.filter.scatter)[0].ravel(),
            initial=self.initial,
            rings=self.filter.driven & (self.space.dynamics.logs != 0),
        )

    def _outset(self, batch: Batch | None) -> Outset:
        """Return where the forecasts after a batch start, or after all rows seen."""
        if batch is None:
            return self._own_outset
        key = (batch, "outset")
        if key not in self._cache:
            batch, offsets, gated = self._admitted(batch)
            rows = batch.sampling.lasts
            remainders = None
            if self.filter.remainder_correlation:
                remainders = self._remainder(rows_of(batch.record, rows), batch, rows)
            self._cache[key] = Outset(
                ends=[self._end(run) for run in self._filtered(batch)],
                remainders=remainders,
                offsets=None if offsets is None else offsets[rows],
                risen=None if gated is None else self._risen(gated),
            )
        return self._cache[key]

    @cached_property
    def _own_outset(self) -> Outset:
        trained = Outset(self.filter.ends, self.filter.last_remainders)
        progress = self.progress
        if progress is None:
            return trained
        latest = Outset([self._end(progress.run)], progress.remainder)
        if self.filter.gated:
            offsets = progress.recent.offsets[-1].reshape(1, *self.modes.missing.shape)
            latest = latest._replace(
                offsets=offsets, risen=self._risen([progress.recent])
            )
        return trained.with_last(latest)

    def _risen(self, runs: list[Gated]) -> Array:
        """Return `Gated.risen` at the end of each run, as fields."""
        ends = [run.risen(np.array([len(run.errors) - 1])) for run in runs]
        return np.reshape(ends, (-1, *self.modes.missing.shape))

    def _end(self, run: Filtered) -> End:
        return End(self._origins(run, slice(-1, None)), run.covariance)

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


def _intervals(sampling: Sampling, horizon: int) -> Array:
    """Return the steps from each row to the one `horizon` rows later."""
    steps = sampling.steps()
    return (np.roll(steps, -horizon) - steps).clip(0)


def _for_each_step(of_runs: MaybeLazy, n_steps: int, place: Place) -> MaybeLazy:
    """Repeat one field for each run, at a `place`, for the steps after that run."""
    return np.repeat(of_runs[:, *corner(place)], n_steps, axis=0)
