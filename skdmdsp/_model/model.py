"""A fitted model: all that estimators' methods, scorers and displays work from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._input.containers import computed, frame_library, is_lazy
from .._input.labels import Labels, clocks_of, matched
from .._input.record import Record, Snapshots
from .._input.sampling import Sampling, read_sampling
from .._input.validation import as_record
from .._linalg import Array, MaybeLazy
from .modes import Modes, Place, advance, coordinates, expand, project
from .outputs import label_snapshots
from .scoring import prediction_loss, trajectory_loss


@dataclass(frozen=True, eq=False)
class Batch:
    """New snapshots, checked against a model."""

    record: Record
    sampling: Sampling
    labels: Labels


@dataclass(frozen=True)
class Model:
    """Modes with their amplitudes, and the step, rows and labels of their record.

    It knows nothing of how the modes were chosen. The state of new snapshots is their
    least-squares coordinates.
    """

    modes: Modes
    #: Shape (n_modes,), or (n_runs, n_modes).
    amplitudes: Array
    #: The norm of each mode's term over the record, in percent of the data's.
    contributions: Array
    dt: float
    sampling: Sampling
    labels: Labels
    #: Raises scikit-learn's errors for flat snapshots with other names or width.
    check_features: Callable[[Snapshots], object]

    @property
    def field_shape(self) -> tuple[int, ...]:
        """Return the shape of one snapshot."""
        return self.modes.missing.shape

    @property
    def rates(self) -> Array:
        """Return log μ / dt."""
        return self.modes.dynamics.logs / self.dt

    @property
    def frequencies(self) -> Array:
        """Return the cycles per unit of time."""
        return self.rates.imag / (2 * np.pi)

    @property
    def rate_errors(self) -> Array | None:
        """Return the standard errors of the two parts of `rates`, if they are known."""
        return None

    @property
    def uses_history(self) -> bool:
        """Tell whether the state of a row depends on the rows before it."""
        return self.modes.n_delays > 1

    def table(self) -> dict[str, Array]:
        """Return the columns that describe the modes."""
        rates, sizes = self.rates, np.abs(np.atleast_2d(self.amplitudes))
        with np.errstate(divide="ignore", over="ignore"):
            periods = 1 / np.abs(self.frequencies)
        moving = np.abs(rates) * self.dt > 1e-12
        return {
            "frequency": self.frequencies,
            "period": periods,
            "growth_rate": rates.real,
            "amplitude": np.hypot.reduce(sizes, axis=0) / np.sqrt(len(sizes)),
            "contribution": self.contributions,
            "damping_ratio": np.where(
                moving, 0 - np.cos(np.angle(rates)) * (rates.real != 0), 0.0
            ),
        }

    def read(
        self,
        X: Snapshots,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        ordered: bool = True,
        inputs: ArrayLike | None = None,
    ) -> Batch:
        """Check new snapshots against the fit, and their stamps if order matters."""
        _refuse("inputs", inputs)
        X, modes = matched(X, self.labels), self.modes
        record = as_record(X, lazy=is_lazy(modes.basis))
        if len(record.field_shape) == len(self.field_shape) == 1:
            self.check_features(X if frame_library(X) else record.data)
        if record.field_shape != self.field_shape:
            raise ValueError(
                f"X has snapshots of shape {record.field_shape}, but the model was "
                f"fitted on {self.field_shape}. For a single one, pass X[None]."
            )
        if record.dtype.kind == "c" and modes.basis.dtype.kind != "c":
            raise ValueError(
                "X is complex, but the model was fitted on real data. Pass X.real, or "
                "fit on complex data."
            )
        labels, sampling = Labels(), Sampling(record.n_samples)
        if ordered or runs is not None or times is not None:
            labels, sampling = self._sampling(X, record.n_samples, runs, times)
        if sampling.lengths.min() < modes.n_delays:
            raise ValueError(
                f"With n_delays={modes.n_delays} the model needs at least that many "
                f"consecutive snapshots, but X has {sampling.lengths.min()}. Put the "
                "rows that came before in front, or use a longer test set."
            )
        return Batch(record.with_scales(modes.scales), sampling, labels)

    @property
    def free(self) -> "Model":
        """Return the model of what the inputs leave."""
        return self

    def given(self, future_inputs: ArrayLike | None, n_rows: int) -> "Model":
        """Return the model that forecasts so many rows under these inputs."""
        _refuse("future_inputs", future_inputs)
        return self

    def transform(self, batch: Batch) -> Array:
        """Return the coordinates of each snapshot on the modes."""
        (projections,) = computed(project(self.modes, batch.record))
        return coordinates(self.modes, projections, batch.sampling)

    def predict(self, batch: Batch) -> MaybeLazy:
        """Return the snapshot that follows each one."""
        modes = self.modes
        state = coordinates(modes, project(modes, batch.record), batch.sampling)
        return expand(modes, advance(modes, state, 1))

    def loss(self, batch: Batch, horizon: int | None) -> float:
        """Return the loss of predicting `horizon` steps ahead, or else the paper's."""
        if horizon is None:
            return trajectory_loss(self.modes, batch.record, batch.sampling)
        return prediction_loss(self.modes, batch.record, batch.sampling, horizon)

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        """Return the coordinates of a run's trajectory, `steps` after its start."""
        return self.modes.dynamics.evolve(np.atleast_2d(self.amplitudes)[run], steps)

    def fitted(
        self, steps: dict[int, Array], place: Place = None, mask: Array | None = None
    ) -> MaybeLazy:
        """Return the snapshots at these steps of some runs, of the modes in `mask`."""
        state = np.vstack([self.trajectory(part, run) for run, part in steps.items()])
        state = state if mask is None else np.where(mask, state, 0)
        return expand(self.modes.at(place), state)

    def future(
        self, n_steps: int, batch: Batch | None = None, place: Place = None
    ) -> MaybeLazy:
        """Return the snapshots after each run of the record or batch, or a `place`."""
        return expand(self.modes.at(place), self.continued(n_steps, batch))

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        """Return the coordinates of `future`."""
        modes, ahead = self.modes, np.arange(1, n_steps + 1)
        if batch is None:
            ends = self.sampling.lengths - 1
            return np.vstack(
                [self.trajectory(end + ahead, run) for run, end in enumerate(ends)]
            )
        rows = (batch.sampling.edges[1:, None] + np.arange(-modes.n_delays, 0)).ravel()
        (windows,) = computed(project(modes, batch.record)[rows])
        lasts = (
            coordinates(modes, part)[-1]
            for part in np.split(windows, len(batch.sampling.spans))
        )
        starts = map(modes.dynamics.to_coefficients, lasts)
        return np.vstack([modes.dynamics.evolve(start, ahead) for start in starts])

    def spread(
        self, n_steps: int, batch: Batch | None, place: Place = None
    ) -> MaybeLazy:
        """Return the standard deviation of the forecast's error, or at one `place`."""
        raise ValueError(
            "This model knows nothing of the noise, so it cannot return_std. Use "
            "AutoSparseDMD."
        )

    def reconstruct(
        self, t: ArrayLike | None, chosen: ArrayLike | slice | None
    ) -> Snapshots:
        """Return some modes' labelled trajectory at these times, or at the record's."""
        sampling, stamped, clocks = self.sampling, True, clocks_of(self.labels)
        if t is None:
            steps = [sampling.steps(span) for span in sampling.spans]
            rows = list(map(np.arange, sampling.lengths))
        elif clocks and (dates := clocks[0].as_dates(t)) is not None:
            parts = zip(clocks, sampling.spans, strict=True)
            steps = [clock.place(dates, sampling.steps(span)) for clock, span in parts]
            rows, stamped = [dates] * len(steps), False
        else:
            given = sampling.origins is not None
            origins = (
                np.zeros(len(sampling.spans))
                if sampling.origins is None
                else sampling.origins
            )
            steps = [_to_steps(t, origin, self.dt) for origin in origins]
            stamped = not given and sampling.uneven is None
            stamped &= bool(np.all((steps[0] >= 0) & (steps[0] == np.round(steps[0]))))
            rows = [steps[0].astype(int) if stamped else np.atleast_1d(t) * 1.0] * len(
                steps
            )
        mask = None if chosen is None else self._whole_groups(chosen)
        snapshots = self.fitted(dict(enumerate(steps)), None, mask)
        return label_snapshots(snapshots, self.labels, rows, stamped)

    def forecast(self, n_steps: int, batch: Batch | None) -> Snapshots:
        """Return the labelled snapshots after each run of the record, or of `batch`."""
        return self.label_future(self.future(n_steps, batch), n_steps, batch)

    def label_future(
        self, snapshots: MaybeLazy, n_steps: int, batch: Batch | None
    ) -> Snapshots:
        """Label `n_steps` rows after each run."""
        source = batch or self
        sampling, ahead = source.sampling, np.arange(1, n_steps + 1)
        if sampling.origins is None:
            rows = [length - 1 + ahead for length in sampling.lengths]
        else:
            ends = sampling.steps()[sampling.lasts]
            rows = list(sampling.origins[:, None] + self.dt * (ends[:, None] + ahead))
        return label_snapshots(snapshots, source.labels, rows, sampling.origins is None)

    def _sampling(
        self,
        X: Snapshots,
        n_samples: int,
        runs: ArrayLike | None,
        times: ArrayLike | None,
    ) -> tuple[Labels, Sampling]:
        if times is not None:
            raise ValueError("Only AutoSparseDMD takes times: DMD needs even steps.")
        return read_sampling(X, n_samples, runs, fitted=self.labels)

    def _whole_groups(self, chosen: ArrayLike | slice) -> Array:
        """Mask the chosen modes and their conjugates."""
        mask = np.zeros(len(self.modes.eigs), bool)
        key = chosen if isinstance(chosen, slice) else np.asarray(chosen)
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


def _to_steps(t: ArrayLike, origin: float, dt: float) -> Array:
    """Count times in steps, reading one that is whole up to rounding as whole."""
    times = np.atleast_1d(t)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(
            "t must be a finite number or a 1-D array of them: times from the first "
            f"snapshot, in the units of dt. Got {t!r:.80}."
        )
    steps = (times - origin) / dt
    return np.where(
        np.isclose(steps, steps.round(), 1e-12, 1e-12), steps.round(), steps
    )
