"""The response of a model to inputs, which adds to its free motion.

    x(t) = Σ fᵢ(t) φᵢ + D u(t) + free(t),        fᵢ(t + 1) = μᵢ fᵢ(t) + bᵢ · u(t).

The forced part follows from the inputs alone. What it leaves of a record is a free
system, which a `FreeModel` projects, filters and continues.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._devices import is_on_device, namespace
from .._dmd.response import coefficients
from .._input.inputs import Inputs, read_inputs
from .._input.labels import Index, Labels
from .._input.storage.kernels import as_rows
from .._input.storage.laziness import computed, in_kind
from .._input.time.sampling import Sampling
from .._linalg import Array, MaybeLazy, truncated_svd
from .batch import Batch, Response
from .dead_time import N_SETTLING, System, delay, delay_runs, with_earlier_inputs
from .dynamics import Dynamics
from .modes import Modes, Place, expand
from .scoring import Misfit, misfit

#: Earlier inputs are inferred from at most this many directions of the snapshots.
_N_AXES = 8


@dataclass(frozen=True)
class Control:
    """How inputs act on some modes, and the inputs of the training record."""

    modes: Modes
    #: b, of shape (n_modes, n_inputs).
    gains: Array
    #: D, of shape (n_inputs, *field_shape). It may be lazy.
    feedthrough: MaybeLazy
    #: The inputs that act at the training rows, their labels and those rows.
    inputs: Array
    labels: Labels
    sampling: Sampling
    #: The dead time of each input, and the inputs that are pending after each run.
    delays: Array
    pending: Array
    #: The last values of modes that are summed backward, (n_runs, n_modes); else NaN.
    #: Such a mode has no free motion in the training record.
    ends: Array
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
            self.modes.dynamics,
            self.gains,
            self.inputs,
            self.sampling.pieces.edges,
            self.ends,
        )
        return Response(self.inputs, forced, self.pending)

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
        dtype = self.modes.dtype
        return read_inputs(inputs, index, n_rows, dtype, fitted, argument).values

    def taken_out(self, batch: Batch, inputs: Array) -> Batch:
        """Return a batch less its response to these inputs."""
        acting, pending = delay_runs(inputs, self.delays, batch.sampling)
        if self.delays.any():
            acting = self._with_earlier_inputs(batch, acting)
        return without_response(batch, self.fields, self.gains, acting, pending)

    def system(self, fields: Array) -> System:
        """Return the matrices, for the modes and then the feedthrough as these rows."""
        dynamics = self.modes.dynamics
        readout, feedthrough = np.split(fields, [len(dynamics.eigs)])
        gains = dynamics.to_coordinates(self.gains.T)
        return System(dynamics.multiplier(dynamics.eigs), gains, readout, feedthrough)

    def predict(self, batch: Batch) -> MaybeLazy:
        """Return the forced part of the snapshot that follows each one."""
        assert batch.response is not None
        dynamics = self.modes.dynamics
        inputs = batch.response.inputs
        forced = batch.response.coordinates @ dynamics.multiplier(dynamics.eigs)
        forced += dynamics.to_coordinates(inputs @ self.gains.T)
        # The input after a run's last row is not known, so it is held unless pending.
        later = inputs[np.arange(len(inputs)) + batch.sampling.pieces.followed()]
        if (is_late := self.delays > 0).any():
            later[np.ix_(batch.sampling.lasts, is_late)] = batch.response.pending[
                :, 0, is_late
            ]
        (state,) = in_kind(batch.record.lazy, np.hstack([forced, later]))
        return expand(self.fields, state)

    def future(self, batch: Batch | None, place: Place) -> MaybeLazy:
        """Return the forced part of the snapshots after each run, at a `place`."""
        return expand(self.fields.at(place), np.hstack(self.continued(batch)))

    def continued(self, batch: Batch | None) -> tuple[Array, Array]:
        """Return the forced coordinates of `future`, and the inputs that act there."""
        assert self.future_inputs is not None
        ends = self._ends(batch)
        dynamics = self.modes.dynamics
        of_runs = zip(
            np.split(self.future_inputs, len(ends.inputs)), ends.pending, strict=True
        )
        acting = np.vstack(
            [delay(own, self.delays, before)[0] for own, before in of_runs]
        )
        unknowns = np.hstack([self._next(ends).T, self.gains])
        edges = len(acting) // len(ends.inputs) * np.arange(len(ends.inputs) + 1)
        forced = coefficients(dynamics.eigs, unknowns, acting, edges)
        return dynamics.to_coordinates(forced.T), acting

    def followed(self, inputs: Array) -> tuple[Array, Response, Array]:
        """Continue the last run. Return its forced snapshots, `latest` and a shift.

        A growing mode is summed backward over these rows, which keeps it small. The
        shift is what its free coordinate must take over at the first of them.
        """
        ends = self._ends(None)
        dynamics = self.modes.dynamics
        acting, pending = delay(inputs, self.delays, ends.pending[-1])
        first = self._next(ends)[-1]
        grows = np.abs(dynamics.eigs) > 1
        unknowns = np.c_[np.where(grows, 0, first), self.gains]
        edges = np.array([0, len(acting)])
        courses = coefficients(dynamics.eigs, unknowns, acting, edges, grows).T
        forced = dynamics.to_coordinates(courses)
        (snapshots,) = computed(expand(self.fields, np.hstack([forced, acting])))
        latest = Response(
            np.vstack([ends.inputs[:-1], acting[-1:]]),
            np.vstack([ends.coordinates[:-1], forced[-1:]]),
            np.vstack([ends.pending[:-1], pending[None]]),
        )
        return snapshots, latest, dynamics.to_coordinates(first - courses[0])

    def _next(self, ends: Response) -> Array:
        """Return the forced coefficients one step after the end of each run."""
        dynamics = self.modes.dynamics
        last = dynamics.to_coefficients(ends.coordinates)
        return last * dynamics.eigs + ends.inputs @ self.gains.T

    def _with_earlier_inputs(self, batch: Batch, acting: Array) -> Array:
        """Infer from its first rows the inputs that came before each run."""
        basis, missing = computed(self.fields.basis, self.fields.missing)
        rows = as_rows(basis)
        axes = np.linalg.eigh(rows @ rows.conj().T)[1][:, -_N_AXES:].conj().T @ rows
        axes = truncated_svd(axes, cutoff=1e-8)[2].conj().T
        system = self.system(rows @ axes)
        acting = acting.astype(basis.dtype)
        for span in batch.sampling.spans:
            first = slice(
                span.start, min(span.start + self.delays.max() + N_SETTLING, span.stop)
            )
            values = np.where(missing, 0, batch.record.values((first,)))
            acting[first] = with_earlier_inputs(
                system, as_rows(values) @ axes, acting[first], self.delays
            )[0]
        return acting

    def _ends(self, batch: Batch | None) -> Response:
        """Return the response at the last row of each run."""
        if batch is None:
            return self.latest or self.response.at(self.sampling.lasts)
        assert batch.response is not None
        return batch.response.at(batch.sampling.lasts)

    def rows_at(self, steps: Array, run: int) -> Array:
        """Return the training rows at these steps of a run."""
        span = self.sampling.spans[run]
        own = self.sampling.steps(span)
        rows = np.minimum(np.searchsorted(own, steps), len(own) - 1)
        if not np.array_equal(own[rows], steps):
            raise ValueError(
                "With inputs, reconstruct knows only the times of the training rows. "
                "For later ones, use forecast with future_inputs."
            )
        return span.start + rows


def with_feedthrough(modes: Modes, feedthrough: MaybeLazy) -> Modes:
    """Return the fields on which coordinates and inputs, side by side, expand."""
    join = (
        namespace(feedthrough).concat if is_on_device(feedthrough) else np.concatenate
    )
    return replace(modes, basis=join([modes.basis, feedthrough]))


def forced_coordinates(
    dynamics: Dynamics, gains: Array, inputs: Array, edges: Array, ends: Array
) -> Array:
    """Return the coordinates that inputs give, from rest or else back from `ends`."""
    backward = np.isfinite(ends).sum(axis=0) > 0
    unknowns = np.hstack([np.nan_to_num(ends).T, gains])
    forced = coefficients(dynamics.eigs, unknowns, inputs, edges, backward)
    return dynamics.to_coordinates(forced.T)


def without_response(
    batch: Batch, fields: Modes, gains: Array, inputs: Array, pending: Array
) -> Batch:
    """Take a forced part out of a batch.

    Any solution of the recursion serves, since two differ by a free one. A growing mode
    is therefore summed backward from zero, which keeps it small.
    """
    dynamics = fields.dynamics
    edges = batch.sampling.pieces.edges
    ends = np.tile(np.where(np.abs(dynamics.eigs) > 1, 0, np.nan), (len(edges) - 1, 1))
    forced = forced_coordinates(dynamics, gains, inputs, edges, ends)
    return replace(
        batch,
        record=batch.record.less(np.hstack([forced, inputs]), fields.basis),
        response=Response(inputs, forced, pending),
        whole=batch.record,
    )


def of_the_whole(free: Misfit, batch: Batch, modes: Modes, used: Array) -> Misfit:
    """Set the error of a batch's free part against the snapshots as they were given."""
    if batch.whole is None:
        return free
    no_modes = replace(modes, basis=modes.basis[:0, ...])
    whole = misfit(no_modes, batch.whole, np.zeros((len(used), 0)), used)
    return Misfit(free.error, whole.size)
