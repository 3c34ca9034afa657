"""A fitted model: all that estimators' methods, scorers and displays work from."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._devices import is_on_device, place_of, to_host
from .._findings import warn
from .._input.containers import Unwrapped, unwrap, wrap
from .._input.containers.adapter import as_record
from .._input.containers.arrays import stripped
from .._input.labels import Labels, feature_names
from .._input.storage.gaps import refuse_infinity
from .._input.storage.kernels import as_rows
from .._input.storage.laziness import computed, in_kind, is_lazy
from .._input.storage.record import Record, Snapshots
from .._input.time.ending import Ending, follow
from .._input.time.indexes import result_index
from .._input.time.locating import locate
from .._input.time.sampling import Sampling
from .._input.training_set import require_even_steps
from .._linalg import Array, MaybeLazy
from .amplitudes import free_response
from .batch import Batch, Following
from .control import Control, of_the_whole
from .dead_time import System, with_delay_states
from .free import FreeModel
from .modes import Modes, Place, corner, expand
from .scoring import Misfit, misfit, scored_rows, variation

#: New rows fit much worse than the training rows at this many times their loss.
_MUCH_WORSE = 2.0
#: A loss below this many percent is rounding.
_EXACT = 1e-6
#: A static mode turns or grows by less than this over the record.
STATIC = 0.1


@dataclass(frozen=True)
class Model:
    """The free motion of some modes, plus their response to any inputs.

    It checks and labels what users pass and get, and knows nothing of how the modes
    were chosen.
    """

    free: FreeModel
    control: Control | None
    #: Each mode's coefficient at the first row of each run.
    amplitudes: Array
    #: The norm of each mode's term over the record, in percent of the data's.
    contributions: Array
    #: The norm of what all the terms leave, in the same percent.
    training_loss: float
    #: Raises scikit-learn's errors for flat snapshots with other names or width.
    check_features: Callable[[Snapshots], object]
    #: Where the rows seen end, if some were added to the training record.
    ending: Ending | None = None
    #: The least and the largest value of each feature, if any was clipped.
    limits: Array | None = None
    #: The public method that is at work, for errors.
    caller: str = "this call"

    @property
    def modes(self) -> Modes:
        """Return the retained modes."""
        return self.free.modes

    @property
    def dt(self) -> float:
        """Return the time of one step."""
        return self.free.dt

    @property
    def sampling(self) -> Sampling:
        """Return the runs and times of the training record."""
        return self.free.sampling

    @property
    def labels(self) -> Labels:
        """Return the labels of the training record."""
        return self.free.labels

    @property
    def field_shape(self) -> tuple[int, ...]:
        """Return the shape of one snapshot."""
        return tuple(self.modes.missing.shape)

    @property
    def rates(self) -> Array:
        """Return log μ / dt."""
        return self.modes.dynamics.logs / self.dt

    @property
    def frequencies(self) -> Array:
        """Return the cycles per unit of time."""
        return self.rates.imag / (2 * np.pi)

    @property
    def changes(self) -> Array:
        """Return how far each mode turns or grows over the record, in radians."""
        return np.abs(self.rates) * self.dt * self.sampling.steps().max()

    @property
    def rate_errors(self) -> Array | None:
        """Return the standard errors of the two parts of `rates`, if they are known."""
        return self.free.rate_errors

    @property
    def uses_history(self) -> bool:
        """Tell whether the state of a row depends on the rows before it."""
        return self.control is not None or self.free.uses_history

    def table(self) -> dict[str, Array]:
        """Return the columns that describe the modes."""
        rates = self.rates
        sizes = np.abs(np.atleast_2d(self.amplitudes))
        with np.errstate(divide="ignore", over="ignore"):
            periods = 1 / np.abs(self.frequencies)
        ratios = np.where(rates.real != 0, -np.cos(np.angle(rates)), 0.0)
        return {
            "frequency": self.frequencies,
            "period": periods,
            "growth_rate": rates.real,
            "amplitude": np.hypot.reduce(sizes, axis=0) / np.sqrt(len(sizes)),
            "contribution": self.contributions,
            "damping_ratio": np.where(self.changes < STATIC, np.nan, ratios),
            **self.free.table(),
        }

    def system(self) -> System:
        """Return the matrices of the flattened features, with all that is a state."""
        system = self._system_without_trend()
        trend = self.free.trend
        if trend is None:
            return system
        transition = np.pad(system.transition, (0, 1))
        transition[-1, : len(trend)] = trend
        transition[-1, -1] = 1
        gains = np.pad(system.gains, ((0, 0), (0, 1)))
        readout = np.pad(system.readout, ((0, 1), (0, 0)))
        return System(transition, gains, readout, system.feedthrough)

    def _system_without_trend(self) -> System:
        if self.control is None:
            (basis,) = computed(self.modes.basis)
            rows = as_rows(basis)
            transition = self.modes.dynamics.multiplier(self.modes.eigs)
            return System(transition, transition[:0], rows, rows[:0])
        (basis,) = computed(self.control.fields.basis)
        return with_delay_states(
            self.control.system(as_rows(basis)), self.control.delays
        )

    def without_inputs(self) -> "Model":
        """Return the model of what the inputs leave."""
        return replace(self, control=None)

    def given(
        self, future_inputs: ArrayLike | None, n_steps: int, batch: Batch | None
    ) -> "Model":
        """Return the model that forecasts so many steps under these inputs."""
        if self.control is None:
            _refuse("future_inputs", future_inputs)
            return self
        ending = self._ending(batch)
        index = ending.index_ahead(n_steps, self.dt)
        n_rows = n_steps * len(ending.rows)
        values = self.control.read(future_inputs, index, n_rows, "future_inputs")
        return replace(self, control=replace(self.control, future_inputs=values))

    def read(
        self,
        X: Snapshots,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        ordered: bool = True,
        inputs: ArrayLike | None = None,
    ) -> Batch:
        """Check new snapshots against the fit, and their stamps if order matters."""
        batch, values = self._read(X, runs, times, ordered, inputs)
        if self.control is None:
            return batch
        return self.control.taken_out(batch, values)

    def record_of(self, X: Snapshots, *, ordered: bool) -> Record:
        """Return new snapshots as they were given, checked against the fit."""
        return self.without_inputs()._read(X, None, None, ordered, None)[0].record

    def read_following(
        self, X: Snapshots, times: ArrayLike | None, inputs: ArrayLike | None
    ) -> Following:
        """Check snapshots that continue the last run, and take out the response."""
        batch, known = self._read(X, None, times, True, inputs)
        intervals, ending = follow(
            self._ending(None), batch.labels, batch.sampling, self.dt
        )
        everything = tuple(slice(0, size) for size in batch.record.data.shape)
        values = batch.record.values(everything)
        refuse_infinity(values, everything)
        if self.control is None:
            return Following(
                as_rows(values), intervals, ending, None, np.zeros(len(self.modes.eigs))
            )
        if np.any(intervals != 1):
            raise ValueError(
                "With inputs, update needs a row for every step, since each input acts "
                "on all later rows. Pass a row of NaN in X, with its inputs, for each "
                "step that was lost."
            )
        forced, response, shift = self.control.followed(known)
        return Following(as_rows(values - forced), intervals, ending, response, shift)

    def _read(
        self,
        X: Snapshots,
        runs: ArrayLike | None,
        times: ArrayLike | None,
        ordered: bool,
        inputs: ArrayLike | None,
    ) -> tuple[Batch, Array]:
        """Return the snapshots as they were given, and their inputs."""
        control = self.control
        if control is None:
            _refuse("inputs", inputs)
        given = unwrap(X, self.labels)
        record = self._checked_record(given)
        if ordered or runs is not None or times is not None:
            labels, sampling = self.free.read_sampling(given, runs, times)
        else:
            labels = Labels()
            sampling = Sampling(record.n_samples)
        _warn_of_short_history(sampling, self.modes)
        batch = Batch(
            record,
            sampling,
            labels,
            refill=given.refill,
            index=given.index,
            is_dataset="variables" in given.labels,
        )
        if control is None:
            return batch, np.empty((record.n_samples, 0))
        require_even_steps(sampling.pieces)
        return batch, control.read(inputs, given.index, record.n_samples, "inputs")

    def transform(self, batch: Batch) -> Array:
        """Return the coordinates of each snapshot on the modes."""
        free = self.free.transform(batch)
        return free if batch.response is None else free + batch.response.coordinates

    def snapshots(self, coordinates: MaybeLazy) -> MaybeLazy:
        """Return the snapshots that have these coordinates."""
        return expand(self.modes, coordinates)

    def predict(self, batch: Batch) -> MaybeLazy:
        """Return the snapshot that follows each one."""
        free = self.free.predict(batch)
        if self.control is None:
            return self._finished(free)
        return self._finished(free + self.control.predict(batch))

    def label_rows(self, batch: Batch, snapshots: MaybeLazy) -> Snapshots:
        """Return a Dataset for a Dataset, whose flat rows would be of no use."""
        return batch.refill(snapshots) if batch.is_dataset else snapshots

    def with_response(self, batch: Batch, free: MaybeLazy) -> MaybeLazy:
        """Return the snapshots of a batch, with this free part in its gaps."""
        if self.control is None:
            return free
        assert batch.whole is not None
        assert batch.response is not None
        state = np.hstack([batch.response.coordinates, batch.response.inputs])
        forced = expand(self.control.fields, *in_kind(batch.whole.lazy, state))
        given = batch.whole.everything()
        return np.where(np.isnan(given), free + forced, given)

    def loss(self, batch: Batch, horizon: int | None, centered: bool = False) -> float:
        """Return the loss of predicting `horizon` steps ahead, or else the paper's."""
        used = scored_rows(batch.sampling, self.modes.n_delays, horizon)
        if self.control is not None:
            # The inputs that act on the first rows were inferred from those very rows.
            later = used & (batch.sampling.steps() >= self.control.delays.max())
            used = later if later.any() else used
        if horizon is None:
            free = self.free.trajectory_misfit(batch, used)
        else:
            free = self.free.prediction_misfit(batch, used, horizon)
        whole = of_the_whole(free, batch, self.modes, used)
        own = self._own_misfit(batch) if horizon is None else None
        if own is not None and own[0].percentage < whole.percentage:
            whole, used = own
        self._warn_of_unlabelled_runs(batch, whole.percentage)
        if not centered:
            return whole.percentage
        size = variation(batch.whole or batch.record, used, self.modes.missing)
        return Misfit(whole.error, size).percentage

    def _own_misfit(self, batch: Batch) -> tuple[Misfit, Array] | None:
        """Compare a batch with the fitted trajectory, and mask the rows that count."""
        pieces = self.free.own_sampling(batch.sampling)
        if pieces is None:
            return None
        used = pieces.followed()
        states = free_response(self.modes.dynamics, self.free.amplitudes, pieces)
        if self.control is None:
            return misfit(self.modes, batch.record, states, used), used
        assert batch.whole is not None
        if pieces.n_samples != self.sampling.n_samples:
            return None
        response = self.control.response
        forced = np.hstack([states[:] + response.coordinates, response.inputs])
        return misfit(self.control.fields, batch.whole, forced, used), used

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        """Return the coordinates of a run's trajectory, `steps` after its start."""
        if self.control is None:
            return self.free.trajectory(steps, run)
        steps = steps.round()
        forced = self.control.response.coordinates[self.control.rows_at(steps, run)]
        return self.free.trajectory(steps, run) + forced

    def fitted(
        self, steps: dict[int, Array], place: Place = None, mask: Array | None = None
    ) -> MaybeLazy:
        """Return the snapshots at these steps of some runs, of the modes in `mask`."""
        state = np.vstack([self.trajectory(part, run) for run, part in steps.items()])
        fields = self.modes
        if self.control is not None:
            rows = [self.control.rows_at(part, run) for run, part in steps.items()]
            if mask is None:
                state = np.hstack([state, self.control.inputs[np.concatenate(rows)]])
                fields = self.control.fields
        if mask is not None:
            state = np.where(mask, state, 0)
        return expand(fields.at(place), state)

    def future(
        self, n_steps: int, batch: Batch | None = None, place: Place = None
    ) -> MaybeLazy:
        """Return the snapshots after each run of the record or batch, at a `place`."""
        free = self.free.future(n_steps, batch, place)
        if self.control is None:
            return self._finished(free, place)
        return self._finished(free + self.control.future(batch, place), place)

    def _finished(self, snapshots: MaybeLazy, place: Place = None) -> MaybeLazy:
        """Return predicted snapshots as the user gets them: within any limits."""
        if self.limits is None:
            return snapshots
        return snapshots.clip(*self.limits[:, *corner(place)])

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        """Return the coordinates of `future`."""
        free = self.free.continued(n_steps, batch)
        if self.control is None:
            return free
        return free + self.control.continued(batch)[0]

    def spread(
        self, n_steps: int, batch: Batch | None, place: Place = None
    ) -> MaybeLazy:
        """Return the standard deviation of the error of `future`."""
        return self.free.spread(n_steps, batch, place)

    def reconstruct(
        self, t: ArrayLike | None, chosen: ArrayLike | slice | None
    ) -> Snapshots:
        """Return some modes' labelled trajectory at these times, or at the record's."""
        steps, rows, stamped = self._located(t)
        mask = None if chosen is None else self._whole_groups(chosen)
        snapshots = self.fitted(dict(enumerate(steps)), mask=mask)
        return wrap(snapshots, self.labels, result_index(self.labels, rows, stamped))

    def forecast(self, n_steps: int, batch: Batch | None) -> Snapshots:
        """Return the labelled snapshots after each run of the record, or of `batch`."""
        return self.label_future(self.future(n_steps, batch), n_steps, batch)

    def forecast_bytes(self, n_rows: int) -> float:
        """Return about how much memory a forecast of this many rows takes."""
        modes = self.modes
        is_elsewhere = is_lazy(modes.basis) or is_on_device(modes.basis)
        n_features = 0 if is_elsewhere else modes.n_features
        # The powers of the modes pass through several complex arrays.
        return float(n_rows) * (
            modes.dtype.itemsize * n_features + 64 * (len(modes.eigs) + 1)
        )

    def label_future(
        self, snapshots: MaybeLazy, n_steps: int, batch: Batch | None
    ) -> Snapshots:
        """Label `n_steps` rows after each run."""
        ending = self._ending(batch)
        return wrap(snapshots, ending.labels, ending.index_ahead(n_steps, self.dt))

    def _ending(self, batch: Batch | None) -> Ending:
        """Return where a batch ends, or else all the rows seen."""
        if batch is not None:
            return Ending.of(batch.labels, batch.sampling, self.dt)
        return self.ending or Ending.of(self.labels, self.sampling, self.dt)

    def _warn_of_unlabelled_runs(self, batch: Batch, loss: float) -> None:
        """Warn of a high loss on rows that could hold several of the fit's runs."""
        if self.sampling.starts is None or batch.sampling.starts is not None:
            return
        has_room = batch.sampling.n_samples >= 2 * self.sampling.lengths.min()
        if has_room and loss > _MUCH_WORSE * max(self.training_loss, _EXACT):
            warn(
                "unlabelled runs",
                f"The model was fitted on several runs, but these rows are scored as "
                f"one, with a loss of {loss:.3g}%. If they hold several, pass runs=... "
                "here too. A search does so by metadata routing, or if X has a "
                "(run, time) index.",
            )

    def _checked_record(self, X: Unwrapped) -> Record:
        """Return new snapshots as a record, if they are of the fitted kind."""
        basis = self.modes.basis
        place = place_of(getattr(X.data, "source", None))
        if place != place_of(basis):
            cure = "."
            if is_on_device(basis):
                cure = (
                    " and set array_api_dispatch=True, or bring the model to NumPy "
                    "with its compute()."
                )
            raise ValueError(
                f"X in {self.caller} must use the same namespace and device as in fit, "
                f"but it is read as an array of {place}, and the model is in "
                f"{place_of(basis)}. Move X there{cure}"
            )
        record = as_record(X, lazy=is_lazy(basis))
        is_plain = X.frame is None and "columns" not in self.labels
        is_flat = len(record.field_shape) == len(self.field_shape) == 1
        # scikit-learn checks the names of a frame against those of a frame alone.
        is_matched = feature_names(X.labels) is not None and (
            X.frame is None
            or X.labels.get("columns") == self.labels.get("columns")
            or ("columns" not in self.labels and feature_names(self.labels) is not None)
        )
        fits = record.field_shape == self.field_shape
        if is_flat and not (fits and (is_plain or is_matched)):
            self.check_features(record.data if X.frame is None else X.frame)
        if record.field_shape != self.field_shape:
            raise ValueError(
                f"X has snapshots of shape {record.field_shape}, but the model was "
                f"fitted on {self.field_shape}. For a single one, pass X[None]."
            )
        if record.dtype.kind == "c" and self.modes.dtype.kind != "c":
            raise ValueError(
                "X is complex, but the model was fitted on real data. Pass X.real, or "
                "fit on complex data."
            )
        return record.with_scales(self.modes.scales)

    def _located(self, t: ArrayLike | None) -> tuple[list[Array], list[Array], bool]:
        """Return each run's steps at these times, and how to label them.

        The last two results are the `rows` and `stamped` of `result_index`.
        """
        sampling = self.sampling
        n_runs = len(sampling.spans)
        own_steps = [sampling.steps(span) for span in sampling.spans]
        if t is None:
            return own_steps, [np.arange(length) for length in sampling.lengths], True
        t = stripped(to_host(t), self.labels.get("time_unit"))[0]
        if (found := locate(t, self.labels, sampling)) is not None:
            return *found, False
        origins = np.zeros(n_runs) if sampling.origins is None else sampling.origins
        steps = [_to_steps(t, origin, self.dt) for origin in origins]
        on_stamps = np.all((steps[0] >= 0) & (steps[0] == np.round(steps[0])))
        if on_stamps and sampling.origins is None and sampling.uneven is None:
            return steps, [steps[0].astype(int)] * n_runs, True
        return steps, [np.atleast_1d(t) * 1.0] * n_runs, False

    def _whole_groups(self, chosen: ArrayLike | slice) -> Array:
        """Mask the chosen modes and their conjugates."""
        mask = np.zeros(len(self.modes.eigs), bool)
        key = chosen if isinstance(chosen, slice) else np.asarray(to_host(chosen))
        try:
            mask[key if np.size(key) else slice(0)] = True  # type: ignore[arg-type]
        except IndexError:
            raise ValueError(
                f"modes must be positions among the {len(mask)} modes, or a mask of "
                f"that length; got {chosen!r:.80}."
            ) from None
        return mask | mask[self.modes.dynamics.partners]


def _refuse(name: str, inputs: ArrayLike | None) -> None:
    if inputs is not None:
        raise ValueError(
            f"The model was fitted without inputs, so it cannot use {name}. Leave them "
            "out, or fit with fit(X, inputs=...)."
        )


def _warn_of_short_history(sampling: Sampling, modes: Modes) -> None:
    """Warn of a run whose rows hold fewer numbers than the state has."""
    if modes.history == 1 or modes.n_delays == 1:  # Single rows found these modes.
        return
    n_modes, width = modes.orthonormal.span.shape
    needed = min(-(-n_modes // width), modes.history)
    pieces = sampling.pieces
    shortest = pieces.lengths[pieces.runs(sampling.lasts)].min()
    if shortest < needed:
        warn(
            "short history",
            f"It takes {needed} consecutive rows to fix the {n_modes} modes, but X "
            f"ends with only {shortest}, so their state is a guess. Put the "
            "rows that came before in front.",
        )


def _to_steps(t: ArrayLike, origin: float, dt: float) -> Array:
    """Count times in steps, reading one that is whole up to rounding as whole."""
    times = np.atleast_1d(t)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(
            "t must be a finite number or a 1-D array of them: times from the first "
            f"snapshot, in the units of dt. Got {t!r:.80}."
        )
    steps = (times - origin) / dt
    whole = np.isclose(steps, steps.round(), rtol=1e-12, atol=1e-12)
    return np.where(whole, steps.round(), steps)
