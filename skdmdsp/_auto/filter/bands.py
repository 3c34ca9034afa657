"""The standard deviation of each feature's error, in predictions and forecasts."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..._input.storage.kernels import as_rows
from ..._input.storage.laziness import is_lazy
from ..._input.storage.record import BLOCK_SIZE, row_spans
from ..._linalg import Array, MaybeLazy
from ..._model.modes import Modes, Place, along_rows, blank_missing, corner
from .gate import N_RECENT, Gated
from .learnt import End, Filter


def forecast_deviations(
    learnt: Filter, fields: Modes, ends: list[End], n_steps: int, place: Place
) -> MaybeLazy:
    """Return the deviations of so many steps after each end, at a `place`."""
    forecaster = learnt.forecaster
    fields = fields.at(place)
    filtered = np.array([end.covariance for end in ends])
    states = np.vstack([end.origin.states for end in ends])
    covariances = np.concatenate(forecaster.covariances(filtered, n_steps))
    drift = np.concatenate(forecaster.drift_variances(states, n_steps))
    steps = np.tile(np.arange(1, n_steps + 1), len(ends))
    of_noise = _variances(fields.basis, covariances)
    return _deviations(learnt, fields, of_noise, drift, steps, place)


def prediction_deviations(
    learnt: Filter, fields: Modes, states: Array, stretches: Iterator[tuple[int, Array]]
) -> MaybeLazy:
    """Return the deviations of one step after each state.

    `stretches` has the number of states that share each filtered covariance, in turn.
    """
    forecaster = learnt.forecaster
    n_at_once = BLOCK_SIZE // max(states.shape[1], 1) ** 2 + 1
    parts = []
    while some := list(islice(stretches, n_at_once)):
        lengths, filtered = map(np.array, zip(*some, strict=True))
        covariances = forecaster.covariances(filtered, n_steps=1)[:, 0]
        of_each_row = np.repeat(np.arange(len(lengths)), lengths)
        parts.append(_variances(fields.basis, covariances)[of_each_row])
    drift = forecaster.drift_variances(states, n_steps=1)[:, 0]
    return _deviations(learnt, fields, np.concatenate(parts), drift, np.ones(1), None)


def risen_at_each_row(runs: list[Gated]) -> Array:
    """Return `Gated.risen` for all rows, a block at a time."""
    n_at_once = BLOCK_SIZE // (N_RECENT * runs[0].errors.shape[1]) + 1
    return np.vstack(
        [
            run.risen(np.arange(*span))
            for run in runs
            for span in row_spans(len(run.errors), n_at_once)
        ]
    )


def _deviations(
    learnt: Filter,
    fields: Modes,
    of_noise: MaybeLazy,
    drift: Array,
    steps: Array,
    place: Place,
) -> MaybeLazy:
    """Add to the variances within the basis those from outside it, `steps` ahead."""
    space = learnt.forecaster.space
    basis = fields.basis
    of_drift = np.tensordot(drift, abs(basis[: drift.shape[1]]) ** 2, axes=1)
    # Rounding may leave a variance below zero.
    inside = abs(of_noise + of_drift)
    noise = (learnt.scatter[corner(place)] / space.scale) ** 2
    on_fields = space.whitener.T @ learnt.residual_cov @ space.whitener.conj()
    outside = noise - _variances(basis, on_fields[None])
    outside = outside * along_rows(
        1 - learnt.remainder_correlation ** (2 * steps), basis
    )
    total = inside + outside + noise * learnt.leverage
    # The noise of a noisy feature shows in the basis at quiet ones too.
    total = np.maximum(total, np.minimum(inside, noise))
    return blank_missing(space.scale * np.sqrt(total), fields.missing)


def _variances(basis: MaybeLazy, covariances: Array) -> MaybeLazy:
    """Return the variance of each feature, for each covariance of the coordinates."""
    if not is_lazy(basis) and len(covariances) * basis.size <= BLOCK_SIZE:
        rows = as_rows(basis)
        flat = (rows * (covariances @ rows.conj())).real.sum(axis=1)
        return flat.reshape(len(covariances), *basis.shape[1:])
    shape = (len(covariances), *[1] * (basis.ndim - 1))
    # This has the chunks of the basis, if that is lazy.
    total = 0 * abs(basis).sum(axis=0) + np.zeros(shape)
    for mode in range(len(basis)):
        partner = np.tensordot(covariances[:, mode], basis.conj(), axes=1)
        total = total + (basis[mode] * partner).real
    return total
