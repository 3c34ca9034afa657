"""How modes move without inputs, and how their state is read from snapshots."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._input.containers import Unwrapped
from .._input.gaps import Observed
from .._input.labels import Labels
from .._input.laziness import computed
from .._input.sampling import Sampling
from .._input.timeline import read_sampling
from .._linalg import Array, MaybeLazy
from .amplitudes import fit_amplitudes, free_response
from .batch import Batch
from .modes import Modes, Place, advance, coordinates, expand, project
from .scoring import Misfit, misfit, predicted_states


@dataclass(frozen=True)
class FreeModel:
    """Modes that follow c(t + 1) = μ c(t), and the rows that they were fitted to.

    The state of a new snapshot is its least-squares coordinates. The automatic wing has
    a subclass that filters it.
    """

    modes: Modes
    #: Shape (n_modes,), or (n_runs, n_modes).
    amplitudes: Array
    dt: float
    sampling: Sampling
    labels: Labels

    @property
    def rate_errors(self) -> Array | None:
        """Return the standard errors of the two parts of log μ / dt, if known."""
        return None

    @property
    def uses_history(self) -> bool:
        """Tell whether the state of a row depends on the rows before it."""
        return self.modes.n_delays > 1

    @property
    def has_trend(self) -> bool:
        """Tell whether the level has a slope, which no eigenvalue describes."""
        return False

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
        states = predicted_states(self.modes, batch.record, batch.sampling, horizon)
        return misfit(self.modes, batch.record, states, used)

    def trajectory_misfit(self, batch: Batch, used: Array) -> Misfit:
        """Compare the `used` rows with the trajectory whose amplitudes fit them."""
        modes = self.modes
        observed = self._observe_modes(batch)
        amplitudes = fit_amplitudes(
            modes.dynamics, modes.orthonormal.span, observed, batch.sampling, used
        )
        states = free_response(modes.dynamics, amplitudes, batch.sampling)
        return misfit(modes, batch.record, states, used)

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        """Return the coordinates of a run's trajectory, `steps` after its start."""
        return self.modes.dynamics.evolve(np.atleast_2d(self.amplitudes)[run], steps)

    def future(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        """Return the snapshots after each run of the record or batch, at a `place`."""
        return expand(self.modes.at(place), self.continued(n_steps, batch))

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        """Return the coordinates of `future`."""
        modes = self.modes
        ahead = np.arange(1, n_steps + 1)
        if batch is None:
            ends = self.sampling.lengths - 1
            return np.vstack(
                [self.trajectory(end + ahead, run) for run, end in enumerate(ends)]
            )
        last_windows = batch.sampling.edges[1:, None] + np.arange(-modes.n_delays, 0)
        (projections,) = computed(project(modes, batch.record)[last_windows.ravel()])
        paths = []
        for window in np.split(projections, len(last_windows)):
            start = modes.dynamics.to_coefficients(coordinates(modes, window)[-1])
            paths.append(modes.dynamics.evolve(start, ahead))
        return np.vstack(paths)

    def spread(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        """Return the standard deviation of the error of `future`."""
        raise ValueError(
            "This model knows nothing of the noise, so it cannot return_std. Use "
            "AutoSparseDMD."
        )

    def _observe_modes(self, batch: Batch) -> Observed:
        """Return the snapshots in the orthonormal basis of the modes."""
        (projections,) = computed(project(self.modes, batch.record))
        return Observed(projections, np.ones(len(projections), bool))
