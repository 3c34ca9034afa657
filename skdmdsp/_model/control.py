"""The response of a model to inputs, which adds to its free motion.

    x(t) = Σ fᵢ(t) φᵢ + D u(t) + free(t),        fᵢ(t + 1) = μᵢ fᵢ(t) + bᵢ · u(t).

The forced part follows from the inputs alone. What it leaves of a record is a free
system, which a `FreeModel` projects, filters and continues.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._dmd.response import coefficients, recur
from .._input.clock import Index
from .._input.inputs import Inputs, read_inputs
from .._input.labels import Labels
from .._input.laziness import computed, in_kind
from .._input.sampling import Sampling
from .._linalg import Array, MaybeLazy
from .batch import Batch, Response
from .dynamics import Dynamics
from .modes import Modes, Place, expand
from .scoring import Misfit, misfit


@dataclass(frozen=True)
class Control:
    """How inputs act on some modes, and the inputs of the training record."""

    modes: Modes
    #: b, of shape (n_modes, n_inputs).
    gains: Array
    #: D, of shape (n_inputs, *field_shape). It may be lazy.
    feedthrough: MaybeLazy
    #: The training inputs, of shape (n_samples, n_inputs), their labels and their rows.
    inputs: Array
    labels: Labels
    sampling: Sampling
    #: The inputs of a forecast, once they are given.
    future_inputs: Array | None = None
    #: The response at the last row of each run, if rows were added to the training's.
    latest: Response | None = None

    @cached_property
    def fields(self) -> Modes:
        """Return the modes with the feedthrough after them."""
        return with_feedthrough(self.modes, self.feedthrough)

    @cached_property
    def response(self) -> Response:
        """Return the response at the training rows."""
        forced = forced_coordinates(
            self.modes.dynamics, self.gains, self.inputs, self.sampling.edges
        )
        return Response(self.inputs, forced)

    def read(
        self, inputs: ArrayLike | None, index: Index | None, n_rows: int, argument: str
    ) -> Array:
        """Return new inputs in the order of the fit. Errors name the `argument`."""
        if inputs is None:
            raise ValueError(
                f"The model was fitted with inputs, so it needs {argument} here, one "
                "row for each row. In a search or a Pipeline they arrive after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        fitted = Inputs(self.inputs, self.labels)
        dtype = self.modes.basis.dtype
        return read_inputs(inputs, index, n_rows, dtype, fitted, argument).values

    def predict(self, batch: Batch) -> MaybeLazy:
        """Return the forced part of the snapshot that follows each one."""
        assert batch.response is not None
        dynamics = self.modes.dynamics
        inputs = batch.response.inputs
        forced = batch.response.coordinates @ dynamics.multiplier(dynamics.eigs)
        forced += dynamics.to_coordinates(inputs @ self.gains.T)
        # The input after a run's last row is not known, so that row's is held.
        later = inputs[np.arange(len(inputs)) + batch.sampling.followed()]
        (state,) = in_kind(batch.record.lazy, np.hstack([forced, later]))
        return expand(self.fields, state)

    def future(self, n_steps: int, batch: Batch | None, place: Place) -> MaybeLazy:
        """Return the forced part of the snapshots after each run, at a `place`."""
        assert self.future_inputs is not None
        state = np.hstack([self.continued(n_steps, batch), self.future_inputs])
        return expand(self.fields.at(place), state)

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        """Return the forced coordinates of `future`."""
        assert self.future_inputs is not None
        return self._after(self._ends(batch), self.future_inputs)

    def followed(self, inputs: Array) -> tuple[Array, Response]:
        """Return the forced snapshots of rows after the last run, and `latest`."""
        ends = self._ends(None)
        forced = self._after(ends.at(slice(-1, None)), inputs)
        (snapshots,) = computed(expand(self.fields, np.hstack([forced, inputs])))
        latest = Response(
            np.vstack([ends.inputs[:-1], inputs[-1:]]),
            np.vstack([ends.coordinates[:-1], forced[-1:]]),
        )
        return snapshots, latest

    def _ends(self, batch: Batch | None) -> Response:
        """Return the response at the last row of each run."""
        if batch is None:
            return self.latest or self.response.at(self.sampling.lasts)
        assert batch.response is not None
        return batch.response.at(batch.sampling.lasts)

    def _after(self, ends: Response, inputs: Array) -> Array:
        """Return the forced coordinates after each end, under its share of inputs."""
        dynamics = self.modes.dynamics
        last_forced = dynamics.to_coefficients(ends.coordinates)
        starts = last_forced * dynamics.eigs + ends.inputs @ self.gains.T
        unknowns = np.hstack([starts.T, self.gains])
        edges = len(inputs) // len(starts) * np.arange(len(starts) + 1)
        forced = coefficients(dynamics.eigs, unknowns, inputs, edges)
        return dynamics.to_coordinates(forced.T)

    def rows_at(self, steps: Array, run: int) -> Array:
        """Return the training rows at these steps of a run."""
        inside = (steps >= 0) & (steps < self.sampling.lengths[run])
        if not np.all(inside & (steps == np.round(steps))):
            raise ValueError(
                "With inputs, reconstruct knows only the times of the training rows. "
                "For later ones, use forecast with future_inputs."
            )
        return self.sampling.edges[run] + steps.astype(int)


def with_feedthrough(modes: Modes, feedthrough: MaybeLazy) -> Modes:
    """Return the fields on which coordinates and inputs, side by side, expand."""
    return replace(modes, basis=np.concatenate([modes.basis, feedthrough]))


def forced_coordinates(
    dynamics: Dynamics, gains: Array, inputs: Array, edges: Array
) -> Array:
    """Return the coordinates that the inputs give modes that start each run at rest."""
    unknowns = np.pad(gains, ((0, 0), (len(edges) - 1, 0)))
    forced = coefficients(dynamics.eigs, unknowns, inputs, edges)
    return dynamics.to_coordinates(forced.T)


def without_response(batch: Batch, fields: Modes, gains: Array, inputs: Array) -> Batch:
    """Take a forced part out of a batch.

    Any solution of the recursion serves, since two differ by a free one. A growing mode
    is therefore run backward from the end, which keeps it small.
    """
    dynamics = fields.dynamics
    edges = batch.sampling.edges
    grows = np.abs(dynamics.eigs) > 1
    forced = forced_coordinates(dynamics, gains * ~grows[:, None], inputs, edges)
    if grows.any():
        # Backward, f(t) = f(t + 1) / μ − b · u(t) / μ. The other modes get no impulse.
        eigs = np.where(grows, dynamics.eigs, 2.0)
        impulses = (gains * -(grows / eigs)[:, None]) @ inputs[::-1].T
        backward = recur(1 / eigs, impulses, edges[-1] - edges[::-1])[:, ::-1]
        forced += dynamics.to_coordinates(backward.T)
    return replace(
        batch,
        record=batch.record.less(np.hstack([forced, inputs]), fields.basis),
        response=Response(inputs, forced),
        whole=batch.record,
    )


def of_the_whole(free: Misfit, batch: Batch, modes: Modes, used: Array) -> Misfit:
    """Set the error of a batch's free part against the snapshots as they were given."""
    if batch.whole is None:
        return free
    no_modes = replace(modes, basis=modes.basis[:0])
    whole = misfit(no_modes, batch.whole, np.zeros((len(used), 0)), used)
    return Misfit(free.error, whole.size)
