"""A fitted model: all that estimators' methods, scorers and displays work from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._dmd.spectrum import log_eigs
from .._input.labels import Labels, matched, read_labels
from .._input.record import Record, Snapshots
from .._input.validation import as_record, frame_library, is_lazy
from .._linalg import Array, MaybeLazy
from .modes import Modes, advance, computed, coordinates, expand, project
from .outputs import label_snapshots
from .scoring import prediction_loss, trajectory_loss


@dataclass(frozen=True)
class Model:
    """Modes with their amplitudes, and the step, length and labels of their record.

    It knows nothing of how the modes were chosen.
    """

    modes: Modes
    amplitudes: Array
    #: The norm of each mode's term over the record, in percent of the data's.
    contributions: Array
    dt: float
    n_samples: int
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
        return log_eigs(self.modes.eigs) / self.dt

    @property
    def frequencies(self) -> Array:
        """Return the cycles per unit of time."""
        return self.rates.imag / (2 * np.pi)

    def table(self) -> dict[str, Array]:
        """Return the columns that describe the modes."""
        with np.errstate(divide="ignore", over="ignore"):
            periods = 1 / np.abs(self.frequencies)
        return {
            "frequency": self.frequencies,
            "period": periods,
            "growth_rate": self.rates.real,
            "amplitude": np.abs(self.amplitudes),
            "contribution": self.contributions,
        }

    def record(self, X: Snapshots, check_times: bool | None = None) -> Record:
        """Check new snapshots against the fit; their stamps by default with delays."""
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
        if record.n_samples < modes.n_delays:
            raise ValueError(
                f"With n_delays={modes.n_delays} the model needs at least that many "
                f"consecutive snapshots, but X has {record.n_samples}. Put the rows "
                "that came before in front, or use a longer test set."
            )
        if modes.n_delays > 1 if check_times is None else check_times:
            read_labels(X)
        return record

    def transform(self, X: Snapshots) -> Array:
        """Return the coordinates of each snapshot on the modes."""
        return coordinates(self.modes, computed(project(self.modes, self.record(X))))

    def predict(self, X: Snapshots) -> MaybeLazy:
        """Return the snapshot that follows each one."""
        state = coordinates(self.modes, project(self.modes, self.record(X)))
        return expand(self.modes, advance(self.modes, state, 1))

    def course(self, steps: Array) -> Array:
        """Return the coordinates of the fitted trajectory, `steps` after its start."""
        return self.modes.dynamics.evolve(self.amplitudes, steps)

    def reconstruct(self, t: ArrayLike | None) -> Snapshots:
        """Return the labelled trajectory at these times, or at those of the record."""
        steps = np.arange(self.n_samples) if t is None else _to_steps(t, self.dt)
        return self._snapshots(self.course(steps), self.labels, steps)

    def forecast(self, n_steps: int, X: Snapshots = None) -> Snapshots:
        """Return the labelled snapshots that follow the record, or `X`."""
        steps, modes = np.arange(n_steps), self.modes
        if X is None:
            steps += self.n_samples
            return self._snapshots(self.course(steps), self.labels, steps)
        record = self.record(X, check_times=False)  # Reading the labels checks them.
        labels = read_labels(matched(X, self.labels), self.labels.get("times"))
        window = computed(project(modes, record)[-modes.n_delays :])
        start = modes.dynamics.to_coefficients(coordinates(modes, window)[-1])
        state = modes.dynamics.evolve(start, steps + 1)
        return self._snapshots(state, labels, steps + record.n_samples)

    def loss(self, X: Snapshots, horizon: int | None) -> float:
        """Return the loss of predicting `horizon` steps ahead, or else the paper's."""
        record = self.record(X, check_times=True)
        if horizon is None:
            return trajectory_loss(self.modes, record)
        return prediction_loss(self.modes, record, horizon)

    def _snapshots(self, state: Array, labels: Labels, steps: Array) -> Snapshots:
        return label_snapshots(expand(self.modes, state), labels, steps, self.dt)


def _to_steps(t: ArrayLike, dt: float) -> Array:
    """Count times in steps, reading one that is whole up to rounding as whole."""
    times = np.atleast_1d(t)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(
            "t must be a finite number or a 1-D array of them: times from the first "
            f"snapshot, in the units of dt. Got {t!r:.80}."
        )
    steps = times / dt
    return np.where(
        np.isclose(steps, steps.round(), 1e-12, 1e-12), steps.round(), steps
    )
