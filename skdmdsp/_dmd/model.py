"""The retained modes in the user's features, and their use on any record."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._input.blocks import BlockRecord
from .._input.record import Record, as_rows
from .._input.validation import is_lazy
from .._linalg import Array
from .dynamics import Dynamics, fit_coordinates
from .reduction import Compression, lift
from .spectrum import Spectrum


@dataclass(frozen=True)
class Model:
    """Modes that can project, predict and be scored."""

    eigs: Array
    #: Shape (n_modes, *field_shape), zero at `missing` features. Both may be lazy.
    basis: Any
    missing: Any
    #: A small matrix whose rows have the inner products of the basis vectors.
    factor: Array
    n_delays: int

    @property
    def dynamics(self) -> Dynamics:
        """Return the model's behaviour in time."""
        return Dynamics(self.eigs, self.basis.dtype.kind != "c")

    @cached_property
    def frame(self) -> tuple[Array, Array]:
        """Return W and S such that Q = W @ basis is orthonormal and basis = S @ Q."""
        left, values, _ = np.linalg.svd(self.factor, full_matrices=False)
        kept = values > 1e-12 * values.max(initial=0.0)
        left, values = left[:, kept], values[kept]
        return (left / values).conj().T, left * values


def reduced_model(spectrum: Spectrum, n_delays: int) -> Model:
    """Return the model of a spectrum in its own reduced coordinates."""
    dynamics = Dynamics(spectrum.per_mode(spectrum.eigs), spectrum.real)
    basis = dynamics.to_basis(spectrum.per_mode(spectrum.modes.T).T)
    return Model(dynamics.eigs, basis, np.zeros(basis.shape[1], bool), basis, n_delays)


def lift_model(
    record: Record, compression: Compression, reduced: Model
) -> tuple[Model, Array]:
    """Return the model in the features of `record`, and the norms divided out of it.

    The norms are 1 but for the rounding of the lift, which grows with the condition
    number. Modes in memory are measured again; lazy ones would cost a pass.
    """
    basis, missing = lift(record, compression, reduced.basis)
    factor, norms = reduced.factor[:, :0], np.ones(len(basis))
    if len(basis):
        measured = BlockRecord(reduced.basis if record.lazy else basis)
        factor = measured.column_factor()[0].T
    if not record.lazy:
        norms = np.linalg.norm(reduced.dynamics.mode_weights() @ factor, axis=1)
        basis /= _along_rows(norms, basis)
        factor = factor / norms[:, None]
    return Model(reduced.eigs, basis, missing, factor, reduced.n_delays), norms


def complex_modes(model: Model) -> Any:
    """Return the unit-norm complex modes, NaN at missing features."""
    basis, dynamics = model.basis, model.dynamics
    if dynamics.real:
        weights, partners = dynamics.mode_weights(), dynamics.partners
        own, rows = weights.diagonal(), np.arange(len(partners))
        other = np.where(partners == rows, 0, weights[rows, partners])
        modes = basis * _along_rows(own, basis)
        modes += basis[partners] * _along_rows(other, basis)
    else:
        modes = basis.copy()
    return _blank_missing(modes, model.missing)


def project(model: Model, record: Record) -> Any:
    """Return the snapshots in the model's orthonormal frame; lazy if the record is."""
    return record.project(model.frame[0], model.basis, model.missing)


def coordinates(model: Model, projections: Any) -> Any:
    """Return the coordinates on the modes, from the result of `project`."""
    fit = partial(
        fit_coordinates,
        dynamics=model.dynamics,
        span=model.frame[1],
        n_delays=model.n_delays,
    )
    if not is_lazy(projections):
        return fit(projections)
    whole = projections.rechunk({1: -1} if model.n_delays == 1 else -1)
    meta = np.empty((0, 0), model.basis.dtype)
    return whole.map_blocks(fit, chunks=(whole.chunks[0], len(model.eigs)), meta=meta)


def advance(model: Model, state: Any, n_steps: int) -> Any:
    """Return coordinates `n_steps` later; they may overflow, which callers check."""
    with np.errstate(all="ignore"):
        return state @ model.dynamics.multiplier(model.eigs**n_steps)


def expand(model: Model, state: Any) -> Any:
    """Return the snapshots with these coordinates, NaN at missing features."""
    if not is_lazy(state) and not np.abs(state).max(initial=0.0) < 1e304:
        raise ValueError(
            "The result overflows: over this many steps a mode leaves the range of "
            f"double precision (|eigs_| is from {np.abs(model.eigs).min():.6g} to "
            f"{np.abs(model.eigs).max():.6g}). Ask for fewer steps, or fit fewer "
            "modes if that growth is spurious."
        )
    if is_lazy(state) or is_lazy(model.basis):
        from .._input import lazy

        snapshots = lazy.expand(state, model.basis)
    else:
        snapshots = state @ as_rows(model.basis)
        snapshots = snapshots.reshape(len(state), *model.basis.shape[1:])
    return _blank_missing(snapshots, model.missing)


def prediction_misfit(
    model: Model, record: Record, horizon: int
) -> tuple[float, float]:
    """Return the norms of the error and of the target, `horizon` steps ahead.

    Rows without a full window of their own are not predicted from.
    """
    first = model.n_delays - 1
    if record.n_samples <= first + horizon:
        raise ValueError(
            f"Scoring {horizon} step(s) ahead with n_delays={model.n_delays} needs at "
            f"least {first + horizon + 1} snapshots, but X has {record.n_samples} "
            "sample(s). Use a longer test set."
        )
    state = coordinates(model, computed(project(model, record)))[first:-horizon]
    predicted = advance(model, state, horizon)
    return record.misfit(first + horizon, predicted, model.basis, model.missing)


def computed(array: Any) -> Array:
    """Return an array that may be lazy in memory."""
    if not is_lazy(array):
        return array
    from .._input import lazy

    return lazy.compute(array)[0]


def _along_rows(values: Array, fields: Any) -> Array:
    return values.reshape(-1, *(1,) * (fields.ndim - 1))


def _blank_missing(fields: Any, missing: Any) -> Any:
    """Put NaN at the missing features of freshly made fields."""
    if is_lazy(fields):
        return np.where(missing, np.nan, fields)
    fields[:, missing] = np.nan
    return fields
