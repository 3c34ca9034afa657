"""A model with inputs, by superposition.

    x(t) = Σ fᵢ(t) φᵢ + D u(t) + free(t),        fᵢ(t + 1) = μᵢ fᵢ(t) + bᵢ · u(t).

The forced part follows from the inputs alone. What it leaves of a record is a free
system, which a model without inputs projects, filters and continues.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .._dmd.response import coefficients, recur
from .._input.containers import in_kind
from .._input.inputs import Names, check_times, in_order, read_inputs
from .._input.record import Record, Snapshots
from .._input.training_set import require_even_steps
from .._linalg import Array, MaybeLazy
from .dynamics import Dynamics
from .model import Batch, Model
from .modes import Modes, Place, expand
from .scoring import WORST_LOSS, fitted_rows, gappy_misfit, predictable


class Inputs(TypedDict):
    """The inputs of the training record, as plain values."""

    values: Array
    names: Names


@dataclass(frozen=True, eq=False)
class ForcedBatch(Batch):
    """New snapshots, whose `record` is what the forced part leaves of the `whole`."""

    whole: Record
    inputs: Array
    forced: Array


@dataclass(frozen=True)
class ControlledModel(Model):
    """A model of the free part, and the response to the inputs."""

    free_model: Model
    #: b, (n_modes, n_inputs), and D, (n_inputs, *field_shape), which may be lazy.
    gains: Array
    feedthrough: MaybeLazy
    inputs: Inputs
    future_inputs: Array | None = None

    @property
    def free(self) -> Model:
        return self.free_model

    @property
    def rate_errors(self) -> Array | None:
        return self.free.rate_errors

    @property
    def uses_history(self) -> bool:
        return True

    @cached_property
    def fields(self) -> Modes:
        """Return the modes with the feedthrough after them."""
        return with_feedthrough(self.modes, self.feedthrough)

    @cached_property
    def forced(self) -> Array:
        """Return the forced coordinates at the training rows."""
        dynamics, inputs = self.modes.dynamics, self.inputs["values"]
        return forced_coordinates(dynamics, self.gains, inputs, self.sampling.edges)

    def table(self) -> dict[str, Array]:
        return self.free.table()

    def read(
        self,
        X: Snapshots,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        ordered: bool = True,
        inputs: ArrayLike | None = None,
    ) -> ForcedBatch:
        batch = self.free.read(X, runs, times)
        require_even_steps(batch.sampling)
        check_times(inputs, X)
        values = self._checked(inputs, batch.record.n_samples, "inputs")
        return without_response(batch, self.fields, self.gains, values)

    def given(self, future_inputs: ArrayLike | None, n_rows: int) -> Model:
        values = self._checked(future_inputs, n_rows, "future_inputs")
        return replace(self, future_inputs=values)

    def transform(self, batch: Batch) -> Array:
        assert isinstance(batch, ForcedBatch)
        return self.free.transform(batch) + batch.forced

    def predict(self, batch: Batch) -> MaybeLazy:
        assert isinstance(batch, ForcedBatch)
        dynamics, inputs = self.modes.dynamics, batch.inputs
        forced = batch.forced @ dynamics.multiplier(dynamics.eigs)
        forced += dynamics.to_coordinates(inputs @ self.gains.T)
        # The input after a run's last row is not known, so that row's is held.
        later = inputs[np.arange(len(inputs)) + batch.sampling.followed()]
        (state,) = in_kind(batch.record.lazy, np.hstack([forced, later]))
        return self.free.predict(batch) + expand(self.fields, state)

    def loss(self, batch: Batch, horizon: int | None) -> float:
        assert isinstance(batch, ForcedBatch)
        return of_the_whole(self.free.loss(batch, horizon), batch, self.modes, horizon)

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        rows = self._rows(steps.round(), run)
        return self.free.trajectory(steps.round(), run) + self.forced[rows]

    def fitted(
        self, steps: dict[int, Array], place: Place = None, mask: Array | None = None
    ) -> MaybeLazy:
        rows = np.concatenate([self._rows(part, run) for run, part in steps.items()])
        if mask is not None:
            return super().fitted(steps, place, mask)
        state = np.vstack([self.trajectory(part, run) for run, part in steps.items()])
        state = np.hstack([state, self.inputs["values"][rows]])
        return expand(self.fields.at(place), state)

    def future(
        self, n_steps: int, batch: Batch | None = None, place: Place = None
    ) -> MaybeLazy:
        assert self.future_inputs is not None
        state = np.hstack([self._forced_future(n_steps, batch), self.future_inputs])
        forced = expand(self.fields.at(place), state)
        return self.free.future(n_steps, batch, place) + forced

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        return self.free.continued(n_steps, batch) + self._forced_future(n_steps, batch)

    def spread(
        self, n_steps: int, batch: Batch | None, place: Place = None
    ) -> MaybeLazy:
        return self.free.spread(n_steps, batch, place)

    def _forced_future(self, n_steps: int, batch: Batch | None) -> Array:
        assert self.future_inputs is not None
        dynamics, sampling = self.modes.dynamics, (batch or self).sampling
        forced, inputs = (
            (batch.forced, batch.inputs)
            if isinstance(batch, ForcedBatch)
            else (self.forced, self.inputs["values"])
        )
        lasts, firsts = sampling.lasts, n_steps * np.arange(len(sampling.edges))
        starts = dynamics.to_coefficients(forced[lasts]) * dynamics.eigs
        unknowns = np.hstack([(starts + inputs[lasts] @ self.gains.T).T, self.gains])
        forced = coefficients(dynamics.eigs, unknowns, self.future_inputs, firsts)
        return dynamics.to_coordinates(forced.T)

    def _rows(self, steps: Array, run: int) -> Array:
        inside = (steps >= 0) & (steps < self.sampling.lengths[run])
        if not np.all(inside & (steps == np.round(steps))):
            raise ValueError(
                "With inputs, reconstruct knows only the times of the training rows. "
                "For later ones, use forecast with future_inputs."
            )
        return self.sampling.edges[run] + steps.astype(int)

    def _checked(self, inputs: ArrayLike | None, n_rows: int, argument: str) -> Array:
        if inputs is None:
            raise ValueError(
                f"The model was fitted with inputs, so it needs {argument} here, one "
                "row for each row. In a search or a Pipeline they arrive after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        values, names = read_inputs(inputs, n_rows, self.modes.basis.dtype, argument)
        wanted = self.inputs["names"]
        return in_order(values, names, self.gains.shape[1], wanted, argument)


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


def without_response(
    batch: Batch, fields: Modes, gains: Array, inputs: Array
) -> ForcedBatch:
    """Take a forced part out of a batch.

    Any solution of the recursion serves, since two differ by a free one. A growing mode
    is therefore run backward from the end, which keeps it small.
    """
    dynamics, edges = fields.dynamics, batch.sampling.edges
    grows = np.abs(dynamics.eigs) > 1
    forced = forced_coordinates(dynamics, gains * ~grows[:, None], inputs, edges)
    if grows.any():
        eigs = np.where(grows, dynamics.eigs, 2.0)
        kicks = (gains * -(grows / eigs)[:, None]) @ inputs[::-1].T
        backward = recur(1 / eigs, kicks, edges[-1] - edges[::-1])[:, ::-1]
        forced += dynamics.to_coordinates(backward.T)
    rest = batch.record.less(np.hstack([forced, inputs]), fields.basis)
    return ForcedBatch(rest, batch.sampling, batch.labels, batch.record, inputs, forced)


def of_the_whole(
    loss: float, batch: ForcedBatch, modes: Modes, horizon: int | None
) -> float:
    """Turn a loss in percent of the free part into one in percent of the record."""
    used = (
        fitted_rows(batch.sampling)
        if horizon is None
        else predictable(batch.sampling, modes.n_delays, horizon)
    )

    nothing = replace(modes, basis=modes.basis[:0])
    free, whole = (
        gappy_misfit(nothing, record, np.zeros((len(used), 0)), used)[1]
        for record in (batch.record, batch.whole)
    )
    error = loss * free
    return error / whole if error < WORST_LOSS * whole else WORST_LOSS * bool(error)
