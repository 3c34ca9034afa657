"""A model of some observables ψ(x), whose coordinates c are read out as snapshots.

    x(t) ≈ Σ cᵢ(t) vᵢ + D u(t) + intercept.

The vᵢ are the Koopman modes of x (Williams, Kevrekidis and Rowley, 2015). The model of
the observables finds and advances every state. All else is that of any `Model`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._input.containers import Unwrapped
from .._input.labels import Index, Labels
from .._input.storage.blocks import BlockRecord
from .._input.storage.device import factor_of_fields
from .._input.storage.gaps import GappyRecord
from .._input.storage.kernels import as_rows, moments_of
from .._input.storage.laziness import computed
from .._input.storage.record import Record, Snapshots
from .._input.storage.regression import Regression, Regressors
from .._input.time.sampling import Sampling
from .._linalg import Array, MaybeLazy, norm
from .batch import Batch
from .control import of_the_whole, without_response
from .free import FreeModel
from .model import Model
from .modes import Place, corner, expand
from .scoring import Misfit

#: From snapshots, with NaN at gaps, and their index to the rows of their observables.
Lift = Callable[[Array, Index | None], Array]


class Readout(NamedTuple):
    """The fields on which a state is read out, all zero at `missing` features."""

    #: Shapes (n_modes, *field_shape), (n_inputs, *field_shape) and field_shape.
    basis: Array
    feedthrough: Array
    intercept: Array
    missing: Array


def fit_readout(inner: Model, observables: Array, snapshots: Array) -> Readout:
    """Regress snapshots on the coordinates that a model gives their observables."""
    batch = Batch(
        BlockRecord(observables, scales=inner.modes.scales), inner.sampling, {}
    )
    inputs = np.empty((len(snapshots), 0))
    if inner.control is not None:
        inputs = inner.control.inputs
        batch = without_response(
            batch,
            inner.control.fields,
            inner.control.gains,
            inputs,
            inner.control.pending,
        )
    # The first rows of a run have too little history to fix their state.
    pieces = inner.sampling.pieces
    n_early = min(inner.modes.history - 1, int(np.median(pieces.lengths)) // 2)
    used = pieces.steps() >= n_early
    # Observables that are centred say nothing of the mean, however it is regressed.
    means = moments_of(snapshots).means
    seen = np.nan_to_num(observables)
    means *= norm(seen.mean(axis=0)) < norm(seen) / np.sqrt(len(seen)) / 2
    snapshots = snapshots - means
    used &= ~np.isnan(as_rows(snapshots)).all(axis=1)
    of_rows = np.hstack([inner.transform(batch), inputs])[used]
    has_intercept = _needs_intercept(of_rows)
    of_rows = np.pad(of_rows, ((0, 0), (0, 1)), constant_values=has_intercept)
    constant = np.full((len(inputs), 1), has_intercept)
    of_trajectory = np.hstack([_trajectory(inner), inputs, constant])

    def error(design: Array, fields: Array, truth: Array) -> float:
        return norm(np.nan_to_num(design @ as_rows(fields) - as_rows(truth)))

    found = _regression(snapshots[used], of_rows)
    is_exact = error(of_rows, found.fields, snapshots[used]) < 1e-9 * norm(
        np.nan_to_num(snapshots)
    )
    if not is_exact and np.abs(of_trajectory).max() < 1e100:
        # Nearly parallel coordinates get large fields, which cancel at the rows but not
        # along the fitted trajectory. A fit to both is the rival.
        both = _regression(
            np.concatenate([snapshots[used], snapshots]),
            np.vstack([of_rows, of_trajectory]),
        )
        plain, rival = (
            error(of_trajectory, one.fields, snapshots) for one in (found, both)
        )
        found = both if rival < plain / 2 else found
    basis, feedthrough, intercept = np.split(found.fields, [len(inner.modes.eigs), -1])
    return Readout(basis, feedthrough, intercept[0] + means, found.missing)


def _regression(snapshots: Array, design: Array) -> Regression:
    kind = GappyRecord if np.isnan(snapshots).any() else BlockRecord
    return kind(snapshots).regress(Regressors.of(design))


def _trajectory(model: Model) -> Array:
    """Return the fitted coordinates at the training rows, (n_samples, n_modes)."""
    steps = map(model.sampling.steps, model.sampling.spans)
    return np.vstack([model.trajectory(own, run) for run, own in enumerate(steps)])


def _needs_intercept(design: Array, least_share: float = 1e-6) -> bool:
    """Tell whether the coordinates lack a constant, as those of centred features do."""
    ones = np.ones(len(design))
    left = ones - design @ np.linalg.lstsq(design, ones, rcond=1e-12)[0]
    return norm(left) > least_share * norm(ones)


@dataclass(frozen=True)
class _ReadOutModel(FreeModel):
    """Free motion whose states are those of another model, of the `lifted` rows."""

    inner: FreeModel

    @property
    def rate_errors(self) -> Array | None:
        return self.inner.rate_errors

    @property
    def uses_history(self) -> bool:
        return self.inner.uses_history

    @property
    def trend(self) -> Array | None:
        return self.inner.trend

    def table(self) -> dict[str, Array]:
        return self.inner.table()

    def read_sampling(
        self, X: Unwrapped, runs: ArrayLike | None, times: ArrayLike | None
    ) -> tuple[Labels, Sampling]:
        return self.inner.read_sampling(X, runs, times)

    def own_sampling(self, sampling: Sampling) -> Sampling | None:
        return self.inner.own_sampling(sampling)

    def transform(self, batch: Batch) -> Array:
        return self.inner.transform(_lifted(batch))

    def predict(self, batch: Batch) -> MaybeLazy:
        return expand(self.modes, self.inner.next_states(_lifted(batch)))

    def states_ahead(self, batch: Batch, horizon: int) -> Array:
        return self.inner.states_ahead(_lifted(batch), horizon)

    def trajectory_states(self, batch: Batch, used: Array) -> Array | Regressors:
        return self.inner.trajectory_states(_lifted(batch), used)

    def trajectory(self, steps: Array, run: int = 0) -> Array:
        return self.inner.trajectory(steps, run)

    def continued(self, n_steps: int, batch: Batch | None) -> Array:
        return self.inner.continued(n_steps, batch and _lifted(batch))


@dataclass(frozen=True, kw_only=True)
class ExtendedModel(Model):
    """A `Model` in the features of the snapshots, around that of their observables."""

    inner: Model
    lift: Lift
    intercept: Array

    def read(
        self,
        X: Snapshots,
        runs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        ordered: bool = True,
        inputs: ArrayLike | None = None,
    ) -> Batch:
        """Lift new snapshots. The record of the batch is their free part."""
        batch, values = self._read(X, runs, times, ordered, inputs)
        (snapshots,) = computed(batch.record.everything())
        whole = BlockRecord(snapshots)
        observables = BlockRecord(
            self.lift(snapshots, batch.index), scales=self.inner.modes.scales
        )
        lifted = Batch(observables, batch.sampling, {})
        record = self._centred(whole)
        if self.control is not None and self.inner.control is not None:
            lifted = self.inner.control.taken_out(lifted, values)
            assert lifted.response is not None
            forced = np.hstack([lifted.response.coordinates, lifted.response.inputs])
            record = record.less(forced, self.control.fields.basis)
        return replace(
            batch, record=record, whole=whole, response=lifted.response, lifted=lifted
        )

    def snapshots(self, coordinates: MaybeLazy) -> MaybeLazy:
        return super().snapshots(coordinates) + self.intercept

    def fitted(
        self, steps: dict[int, Array], place: Place = None, mask: Array | None = None
    ) -> MaybeLazy:
        snapshots = super().fitted(steps, place, mask)
        return self._finished(snapshots, place) if mask is None else snapshots

    def table(self) -> dict[str, Array]:
        table = super().table()
        sizes = np.linalg.norm(
            self.modes.dynamics.mode_weights() @ self.modes.factor, axis=1
        )
        return table | {"amplitude": table["amplitude"] * sizes}

    def _finished(self, snapshots: MaybeLazy, place: Place = None) -> MaybeLazy:
        return snapshots + self.intercept[corner(place)]

    def _own_misfit(self, batch: Batch) -> tuple[Misfit, Array] | None:
        assert batch.whole is not None
        centred = self._centred(batch.whole)
        own = super()._own_misfit(replace(batch, record=centred, whole=centred))
        return own and (of_the_whole(own[0], batch, self.modes, own[1]), own[1])

    def _centred(self, record: Record) -> Record:
        return record.less(np.ones((record.n_samples, 1)), self.intercept[None])


def extend(
    inner: Model,
    readout: Readout,
    *,
    labels: Labels,
    lift: Lift,
    check_features: Callable[[Snapshots], object],
) -> ExtendedModel:
    """Return the model of the snapshots, as yet with the `inner` one's shares."""
    modes = replace(
        inner.modes,
        basis=readout.basis,
        missing=readout.missing,
        factor=factor_of_fields(readout.basis, None),
        scales=None,
    )
    free = inner.free
    control = inner.control and replace(
        inner.control, modes=modes, feedthrough=readout.feedthrough
    )
    return ExtendedModel(
        free=_ReadOutModel(
            modes, free.amplitudes, free.dt, free.sampling, labels, free
        ),
        control=control,
        amplitudes=inner.amplitudes,
        contributions=inner.contributions,
        training_loss=inner.training_loss,
        check_features=check_features,
        inner=inner,
        lift=lift,
        intercept=readout.intercept,
    )


def shares_of(model: ExtendedModel, snapshots: Array) -> tuple[Array, float]:
    """Return each mode's contribution to the training snapshots, and the loss."""
    sampling = model.sampling
    used = sampling.pieces.followed()
    steps = dict(enumerate(map(sampling.steps, sampling.spans)))
    size = norm(np.nan_to_num(snapshots[used]))
    error = norm(np.nan_to_num((snapshots - model.fitted(steps))[used]))
    dynamics = model.modes.dynamics
    courses = np.linalg.norm(dynamics.to_coefficients(_trajectory(model)[used]), axis=0)
    sizes = np.linalg.norm(dynamics.mode_weights() @ model.modes.factor, axis=1)
    return 100 * courses * sizes / size, Misfit(error, size).percentage


def _lifted(batch: Batch) -> Batch:
    assert batch.lifted is not None
    return batch.lifted
