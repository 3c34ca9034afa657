"""How modes move without inputs, and how their state is read from snapshots."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._input.containers import Unwrapped
from .._input.labels import Labels
from .._input.storage.gaps import Observed
from .._input.storage.laziness import computed
from .._input.storage.record import NonFiniteError, Record
from .._input.storage.regression import Regressors
from .._input.time.sampling import Sampling
from .._input.time.timeline import read_sampling
from .._linalg import Array, MaybeLazy
from .amplitudes import fit_amplitudes, free_response
from .batch import Batch
from .modes import Modes, Place, advance, coordinates, expand, project
from .scoring import Misfit, misfit

#: The amplitudes of new rows are fitted to about this many of their first values.
_N_FIRST_VALUES = 100
#: Each further read of a record costs as much as this many values.
_VALUES_A_READ = 100_000


@dataclass(frozen=True)
class FreeModel:
    """Modes that follow c(t + 1) = μ c(t), and the rows that they were fitted to.

    The state of a new snapshot is its least-squares coordinates. The automatic wing has
    a subclass that filters it.
    """

    modes: Modes
    #: Shape (n_modes,), or with a leading axis of `sampling.pieces`.
    amplitudes: Array
    dt: float
    sampling: Sampling
    labels: Labels

    #: Whether it knows the `spread` of its forecasts.
    has_bands: ClassVar[bool] = False

    @property
    def rate_errors(self) -> Array | None:
        """Return the standard errors of the two parts of log μ / dt, if known."""
        return None

    @property
    def uses_history(self) -> bool:
        """Tell whether the state of a row depends on the rows before it."""
        return self.modes.history > 1

    @property
    def trend(self) -> Array | None:
        """Return what each coordinate gains in a step, if the level has a slope."""
        return None

    def table(self) -> dict[str, Array]:
        """Return the columns that this kind of model adds to the table of modes."""
        return {}

    def read_sampling(
        self, X: Unwrapped, runs: ArrayLike | None, times: ArrayLike | None
    ) -> tuple[Labels, Sampling]:
        """Return the labels and the sampling of new snapshots."""
        if times is not None:
            raise ValueError("Only AutoSparseDMD takes times: DMD needs even steps.")
        return read_sampling(X, runs, fitted=self.labels)[:2]

    def transform(self, batch: Batch) -> Array:
        """Return the coordinates of each snapshot on the modes."""
        (projections,) = computed(project(self.modes, batch.record))
        return coordinates(self.modes, projections, batch.sampling)

    def predict(self, batch: Batch) -> MaybeLazy:
        """Return the snapshot that follows each one."""
        modes = self.modes
        state = coordinates(modes, project(modes, batch.record), batch.sampling)
        return expand(modes, advance(modes, state, 1))

    def prediction_misfit(self, batch: Batch, used: Array, horizon: int) -> Misfit:
        """Compare the `used` rows with predictions from `horizon` rows earlier."""
        states = np.roll(self.states_ahead(batch, horizon), horizon, axis=0)
        return misfit(self.modes, batch.record, states, used)

    def states_ahead(self, batch: Batch, horizon: int) -> Array:
        """Return the coordinates that each row gives the one `horizon` rows later."""
        return advance(self.modes, self.transform(batch), horizon)

    def next_states(self, batch: Batch) -> Array:
        """Return the coordinates one step after each row."""
        return self.states_ahead(batch, 1)

    def trajectory_misfit(self, batch: Batch, used: Array) -> Misfit:
        """Compare the `used` rows with the trajectory that starts as they do."""
        return misfit(
            self.modes, batch.record, self.trajectory_states(batch, used), used
        )

    def trajectory_states(self, batch: Batch, used: Array) -> Array | Regressors:
        """Return the coordinates of the trajectory that starts as a batch does."""
        modes = self.modes
        pieces = batch.sampling.pieces
        fitted = self._rows_of_amplitudes(pieces, used)
        observed = self._observe_modes(batch)
        amplitudes = fit_amplitudes(
            modes.dynamics, modes.orthonormal.span, observed, pieces, fitted
        )
        return free_response(modes.dynamics, amplitudes, pieces)

    def own_sampling(self, sampling: Sampling) -> Sampling | None:
        """Return the runs in which new rows could be the model's own trajectory."""
        if sampling.n_samples == self.sampling.n_samples:
            return self.sampling.pieces
        is_alike = len(sampling.pieces.spans) == len(self.sampling.pieces.spans)
        return sampling.pieces if is_alike else None

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        """Return the coordinates of a run's trajectory, `steps` after its start."""
        amplitudes = np.atleast_2d(self.amplitudes)
        sampling = self.sampling
        if sampling.breaks is None:
            return self.modes.dynamics.evolve(amplitudes[run], steps)
        pieces = sampling.pieces
        own = np.flatnonzero(sampling.runs(pieces.edges[:-1]) == run)
        # A stretch too short to fix the modes does not say how they go on.
        is_firm = pieces.lengths[own] > self.modes.history
        # A single row is in no loss, so its stretch has no amplitudes at all.
        ends = np.where(
            pieces.lengths[own] > 1, sampling.steps()[pieces.lasts[own]], -1
        )
        starts = sampling.steps()[pieces.edges[own]]
        which = np.maximum(np.searchsorted(starts, steps, side="right") - 1, 0)
        last_firm = np.maximum.accumulate(np.arange(len(own)) * is_firm)
        which = np.where(steps <= ends[which], which, last_firm[which])
        return self.modes.dynamics.evolve(amplitudes[own[which]], steps - starts[which])

    def future(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        """Return the snapshots after each run of the record or batch, at a `place`."""
        return expand(self.modes.at(place), self.continued(n_steps, batch))

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        """Return the coordinates of `future`."""
        modes = self.modes
        ahead = np.arange(1, n_steps + 1)
        if batch is None:
            ends = self.sampling.steps()[self.sampling.lasts]
            return np.vstack(
                [self.trajectory(end + ahead, run) for run, end in enumerate(ends)]
            )
        edges = batch.sampling.pieces.edges
        stops = batch.sampling.edges[1:]
        starts = np.maximum(
            edges[np.searchsorted(edges, stops) - 1], stops - modes.history
        )
        paths = []
        for window in _projected(modes, batch.record, starts, stops):
            start = modes.dynamics.to_coefficients(coordinates(modes, window)[-1])
            paths.append(modes.dynamics.evolve(start, ahead))
        return np.vstack(paths)

    def spread(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        """Return the standard deviation of the error of `future`."""
        raise NotImplementedError

    def _rows_of_amplitudes(self, pieces: Sampling, used: Array) -> Array:
        """Mask the first rows of each run, at most half, so that others judge them."""
        modes = self.modes
        n_rows = max(-(-_N_FIRST_VALUES // modes.n_features), modes.history)
        halves = np.repeat(pieces.lengths // 2, pieces.lengths)
        return used & (pieces.steps() < np.minimum(n_rows, halves))

    def _observe_modes(self, batch: Batch) -> Observed:
        """Return the snapshots in the orthonormal basis of the modes."""
        (projections,) = computed(project(self.modes, batch.record))
        return Observed(projections, np.ones(len(projections), bool))


def _projected(
    modes: Modes, record: Record, starts: Array, stops: Array
) -> Sequence[Array]:
    """Return the projections of some spans of rows, and read no others if that pays."""
    spans = list(zip(starts.tolist(), stops.tolist(), strict=True))
    if record.n_samples * record.n_features > _VALUES_A_READ * (len(spans) - 1):
        # A bad value is named by its place in the whole record.
        with suppress(NonFiniteError):
            return computed(*(project(modes, record.part(*span)) for span in spans))
    (projections,) = computed(project(modes, record))
    return [projections[start:stop] for start, stop in spans]
