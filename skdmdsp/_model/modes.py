"""The retained modes in the user's features, and their use on any record."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._devices import beside, dtype_of, is_on_device, namespace, take_rows
from .._dmd.compression import Compression, lift
from .._dmd.spectrum import Spectrum
from .._input.storage.device import factor_of_fields
from .._input.storage.gaps import GappyRecord, Observed
from .._input.storage.kernels import combined
from .._input.storage.laziness import computed, is_lazy
from .._input.storage.record import NonFiniteError, Record
from .._input.time.sampling import Sampling
from .._linalg import (
    Array,
    MaybeLazy,
    OrthonormalBasis,
    orthonormal_basis,
)
from .dynamics import Dynamics, fit_coordinates, window_decoder, window_lengths

#: The index of one feature in a field, or None for all.
Place = tuple[int | slice, ...] | None


@dataclass(frozen=True)
class Modes:
    """Modes that can project, predict and be scored."""

    eigs: Array
    #: Shape (n_modes, *field_shape), zero at `missing` features. Both may be lazy,
    #: or on a device.
    basis: MaybeLazy
    missing: MaybeLazy
    #: A small matrix whose rows have the inner products of the basis vectors.
    factor: Array
    #: The delays that found the modes. See `scored_rows`.
    n_delays: int = 1
    #: The `window_decoder` of each length, and the span that they were made for. Both
    #: are None if the state is the least-squares fit of one row.
    decoders: dict[int, Array] | None = None
    decoded_span: Array | None = None
    #: See `Dynamics`.
    branches: Array | None = None
    #: The square roots of the feature weights, under which the modes have unit norm.
    scales: Array | None = None

    @property
    def dtype(self) -> np.dtype:
        """Return the type of the snapshots: real or complex."""
        return dtype_of(self.basis)

    @property
    def n_features(self) -> int:
        """Return the number of values in a snapshot."""
        return math.prod(self.missing.shape)

    @cached_property
    def dynamics(self) -> Dynamics:
        """Return the modes' behaviour in time."""
        return Dynamics(self.eigs, self.dtype.kind != "c", self.branches)

    def at(self, place: Place) -> "Modes":
        """Return the modes at some features, or at all if `place` is None."""
        if place is None:
            return self
        part = corner(place)
        return replace(self, basis=self.basis[:, *part], missing=self.missing[part])

    @cached_property
    def orthonormal(self) -> OrthonormalBasis:
        """Return the orthonormal basis of the basis vectors."""
        return orthonormal_basis(self.factor, cutoff=1e-12)

    @property
    def history(self) -> int:
        """Return the most rows from which a state is read."""
        return max(self.decoders or [1])

    def reading(self, history: int, prior: Array | None) -> "Modes":
        """Return modes whose state is read from so many rows, under this prior."""
        span = self.orthonormal.span
        decoders = {
            length: window_decoder(self.dynamics, span, length, prior)
            for length in window_lengths(history, self.n_delays)
        }
        return replace(self, decoders=decoders, decoded_span=span)


@dataclass(frozen=True)
class FittedModes:
    """What either wing returns: the modes, and their part in the training record."""

    modes: Modes
    #: Shape (n_modes,), or (n_runs, n_modes).
    amplitudes: Array
    #: The norm of each mode's term over the record, in percent of the data's.
    contributions: Array
    #: The norm of what all the terms leave, in the same percent.
    loss: float
    #: The gains b, of shape (n_modes, n_inputs).
    gains: Array
    #: D, of shape (n_inputs, *field_shape), and zero at missing features.
    feedthrough: MaybeLazy
    #: See `Control`.
    ends: Array


def corner(place: Place) -> tuple[slice, ...]:
    """Return the index of some features that keeps the axes of a field."""
    return tuple(
        at if isinstance(at, slice) else slice(at, at + 1 or None) for at in place or ()
    )


def reduced_modes(spectrum: Spectrum, n_delays: int) -> Modes:
    """Return the modes of a spectrum in its own reduced coordinates."""
    dynamics = Dynamics(spectrum.per_mode(spectrum.eigs), spectrum.real)
    basis = dynamics.to_basis(spectrum.per_mode(spectrum.modes.T).T)
    return Modes(dynamics.eigs, basis, np.zeros(basis.shape[1], bool), basis, n_delays)


def lift_modes(
    record: Record, compression: Compression, reduced: Modes
) -> tuple[Modes, Array]:
    """Return the modes in the features of `record`, and the norms divided out.

    The norms are 1 but for the rounding of the lift, which grows with the condition
    number. Modes in memory are measured again; lazy ones would cost a pass.
    """
    basis, missing = lift(record, compression, reduced.basis)
    if record.lazy:
        factor = factor_of_fields(reduced.basis, None)
        norms = np.ones(len(basis))
    else:
        factor = factor_of_fields(basis, record.scales)
        norms = np.linalg.norm(reduced.dynamics.mode_weights() @ factor, axis=1)
        basis /= along_rows(norms, basis)
        factor = factor / norms[:, None]
    return replace(reduced, basis=basis, missing=missing, factor=factor), norms


def complex_modes(modes: Modes) -> MaybeLazy:
    """Return the unit-norm complex modes, NaN at missing features."""
    basis = modes.basis
    dynamics = modes.dynamics
    if dynamics.real:
        weights = dynamics.mode_weights()
        partners = dynamics.partners
        own = weights.diagonal()
        rows = np.arange(len(partners))
        other = np.where(partners == rows, 0, weights[rows, partners])
        fields = basis * along_rows(own, basis)
        fields += take_rows(basis, partners) * along_rows(other, basis)
    else:
        fields = basis * 1.0
    return blank_missing(fields, modes.missing)


def complex_mode(modes: Modes, mode: int) -> MaybeLazy:
    """Return one of `complex_modes`, without assembling the others."""
    group = np.unique([mode % len(modes.eigs), modes.dynamics.partners[mode]])
    weights = modes.dynamics.mode_weights()[mode, group]
    field = (modes.basis[group] * along_rows(weights, modes.basis)).sum(axis=0)
    return blank_missing(field[None], modes.missing)[0]


def project(modes: Modes, record: Record) -> MaybeLazy:
    """Return the snapshots in the modes' orthonormal basis; lazy if the record is."""
    return record.project(modes.orthonormal.whitener, modes.basis, modes.missing)


def coordinates(
    modes: Modes, projections: MaybeLazy, sampling: Sampling | None = None
) -> MaybeLazy:
    """Return the coordinates on the modes, from the result of `project`."""
    of_one_row = window_decoder(modes.dynamics, modes.orthonormal.span, 1, None)
    if modes.decoders is None:
        return projections @ of_one_row
    # An SVD may give the orthonormal basis other signs than when they were made.
    projections = projections @ (of_one_row @ modes.decoded_span)
    fit = partial(fit_coordinates, decoders=modes.decoders)
    if (
        modes.history > 1
        and sampling is not None
        and sampling.pieces.starts is not None
    ):
        (rows,) = computed(projections)
        return np.vstack([fit(rows[span]) for span in sampling.pieces.spans])
    if not is_lazy(projections):
        return fit(projections)
    whole = projections.rechunk({1: -1} if modes.history == 1 else -1)
    meta = np.empty((0, 0), modes.basis.dtype)
    return whole.map_blocks(fit, chunks=(whole.chunks[0], len(modes.eigs)), meta=meta)


def advance(modes: Modes, state: MaybeLazy, n_steps: int) -> MaybeLazy:
    """Return coordinates `n_steps` later; they may overflow, which callers check."""
    with np.errstate(all="ignore"):
        return state @ modes.dynamics.multiplier(modes.eigs**n_steps)


def expand(modes: Modes, state: MaybeLazy) -> MaybeLazy:
    """Return the snapshots with these coordinates, NaN at missing features."""
    if not is_lazy(state) and not np.abs(state).max(initial=0.0) < 1e304:
        raise ValueError(
            "The result overflows: over this many steps a mode leaves the range of "
            f"double precision (|eigs_| is from {np.abs(modes.eigs).min():.6g} to "
            f"{np.abs(modes.eigs).max():.6g}). Ask for fewer steps, or fit fewer "
            "modes if that growth is spurious."
        )
    if is_lazy(state) or is_lazy(modes.basis):
        from .._input.storage import lazy

        snapshots = lazy.expand(state, modes.basis)
    else:
        snapshots = combined(state, modes.basis)
    return blank_missing(snapshots, modes.missing)


def observe(modes: Modes, record: Record, whitener: Array) -> Observed:
    """Return the snapshots, which may have gaps, on the rows of `whitener` @ basis."""
    if not isinstance(record, GappyRecord):
        with suppress(NonFiniteError):
            (rows,) = computed(record.project(whitener, modes.basis, modes.missing))
            return Observed(rows, np.ones(len(rows), bool))
    fields = computed(modes.basis, modes.missing)
    return GappyRecord.of(record).observe(whitener, *fields)


def along_rows(values: Array, fields: MaybeLazy) -> Array:
    """Return one value for each row, shaped to broadcast against the fields."""
    return beside(values.reshape(-1, *(1,) * (fields.ndim - 1)), fields)


def blank_missing(fields: MaybeLazy, missing: MaybeLazy) -> MaybeLazy:
    """Put NaN at the missing features of freshly made fields."""
    if is_lazy(fields):
        return np.where(missing, np.nan, fields)
    if is_on_device(fields):
        xp = namespace(fields)
        return xp.where(missing, np.nan, fields) if xp.any(missing) else fields
    fields[:, missing] = np.nan
    return fields
