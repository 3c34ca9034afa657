"""The latest rows of a record, in an orthonormal basis of its modes and its noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._input.storage.device import factor_of_fields
from ..._input.storage.gaps import Observed
from ..._input.storage.record import Record
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, MaybeLazy, norm, orthonormal_basis, unit_rows
from ..._model.dynamics import Dynamics
from ..._model.modes import Modes, observe
from ..assemble import Assembled
from ..modes.kinds import Selection
from ..modes.summary import Summary
from ..noise.red import interpolated
from .components import MOST_COMPONENTS, noise_components, peak_scaled

#: The noise of a single run is learnt from at most this many of its last rows.
N_ROWS = 2**14
#: Where some features have no say, a mix of fields must show this much in the others.
#: Otherwise their rounding would be magnified twice, and end up in those features.
#: The same holds for leading components, which the modes may repeat but for rounding.
_LEAST_SHOWN = 1e-5


@dataclass(frozen=True)
class Training:
    """What a filter is learnt from. All of it is without the response to inputs."""

    record: Record
    #: The factor of each feature, under which the basis is orthonormal.
    metric: Array | None
    model: Assembled
    #: The modes as the filter takes them, and whether it lets each be driven.
    dynamics: Dynamics
    driven: Array
    #: See `StateSpace`.
    whitener: Array
    span: Array
    #: The latest rows in the basis, their times, and the modes' coordinates there.
    observed: Observed
    sampling: Sampling
    coordinates: Array
    #: The root mean square of a feature's residual.
    scatter: float
    #: Whether the noise has any memory.
    coloured: bool
    #: The leading components of the noise, as fields.
    components: MaybeLazy
    #: ρ of the noise outside the basis.
    remainder_correlation: float
    #: The root mean square of each coordinate's response to inputs.
    forced: Array
    #: See `Selection`.
    is_map: bool

    @property
    def unstable(self) -> Array:
        """Mask the modes that inputs excite and that grow."""
        return (self.forced > 0) & (self.dynamics.logs.real > 0)

    @cached_property
    def duration(self) -> float:
        """Return the length of the whole record's longest run, in steps."""
        return float(self.model.trajectory.sampling.steps().max() + 1)

    @cached_property
    def scale(self) -> float:
        """Return the size of a row, which is the filter's unit."""
        rows = self.observed.projections
        return max(norm(rows) / len(rows) ** 0.5, self.scatter, norm(self.forced), TINY)

    @cached_property
    def mean_squares(self) -> Array:
        """Return the mean square of each coordinate, in that unit."""
        squares = np.abs(self.coordinates / self.scale) ** 2
        return self.dynamics.pair_means(squares.mean(axis=0))

    @property
    def forced_squares(self) -> Array:
        """Return the mean square of each coordinate's response to inputs."""
        return self.dynamics.pair_means((self.forced / self.scale) ** 2)

    def without(self, coordinates: Array) -> Observed:
        """Return what these coordinates leave of the rows."""
        return self.observed.less(coordinates @ self.span)


def training_data(summary: Summary, selection: Selection, model: Assembled) -> Training:
    """Gather what the filter of these modes is learnt from."""
    if selection.is_map:  # Holding back a doubtful mode would undo what it cancels.
        model = replace(model, errors=0 * model.errors)
    forced = _forced_sizes(model)
    summary, model = _without_inputs(summary, model)
    trajectory = model.trajectory
    sampling = trajectory.sampling.last(N_ROWS)
    first = trajectory.sampling.n_samples - sampling.n_samples
    coordinates = trajectory.coordinates[first:]
    components = noise_components(summary, selection, coordinates)

    record = summary.compressed or summary.record.with_scales(summary.relative_metric)
    fields = _with_components(model, components.compressed, record)
    has_all = record.scales is None or record.scales.all()
    if has_all and (not len(components.fields) or record.n_features <= MOST_COMPONENTS):
        whitener, span = fields.orthonormal
    else:
        whitener, span = orthonormal_basis(fields.factor, cutoff=_LEAST_SHOWN)
    span = span[: model.n_modes]
    observed = observe(fields, record.tail(first) if first else record, whitener)
    if selection.coloured:
        # Along its principal axes the noise is uncorrelated.
        axes = _principal_axes(observed.less(coordinates @ span))
        whitener = axes.conj().T @ whitener
        span = span @ axes
        observed = observed.rotated(axes)

    scatter = model.compressed.scatter
    if record.scales is not None:
        scatter = scatter * record.scales
    # What lies outside the basis is known only if that tells all fields apart.
    has_remainder = len(whitener) == len(fields.basis)
    return Training(
        record=summary.record,
        metric=summary.relative_metric,
        model=model,
        dynamics=trajectory.dynamics,
        driven=trajectory.driven & ~trajectory.jumps,
        whitener=whitener,
        span=span,
        observed=observed,
        sampling=sampling,
        coordinates=coordinates,
        scatter=norm(scatter) / np.sqrt(summary.record.n_features),
        coloured=selection.coloured,
        components=components.fields,
        remainder_correlation=components.remainder_correlation * has_remainder,
        forced=forced * unit_rows(span)[1],
        is_map=selection.is_map,
    )


def _forced_sizes(model: Assembled) -> Array:
    """Return the root mean square of each coordinate's response to inputs."""
    trajectory = model.trajectory
    if not trajectory.gains.size:
        return np.zeros(model.n_modes)
    norms = unit_rows(trajectory.forced.T)[1] * trajectory.gains.any(axis=1)
    return norms / np.sqrt(trajectory.sampling.n_samples)


def _without_inputs(summary: Summary, model: Assembled) -> tuple[Summary, Assembled]:
    """Return the record and the model less the response to the inputs."""
    trajectory = model.trajectory
    if not trajectory.inputs.size:
        return summary, model
    states = np.hstack([trajectory.forced, trajectory.inputs])
    record = summary.record.less(states, model.regression.fields)
    compressed = None
    if summary.compressed:
        compressed = summary.compressed.less(states, model.compressed.fields)
    modal = slice(model.n_modes)
    free = replace(
        model,
        trajectory=trajectory.without_inputs(),
        regression=replace(model.regression, fields=model.regression.fields[modal]),
        compressed=replace(model.compressed, fields=model.compressed.fields[modal]),
    )
    return replace(summary, record=record, compressed=compressed), free


def _with_components(model: Assembled, components: Array, record: Record) -> Modes:
    """Return the modes with the components after them, in the metric of a record."""
    basis = model.compressed.fields
    if len(components):
        basis = np.concatenate([basis, components])
    eigs = model.trajectory.dynamics.eigs
    factor = factor_of_fields(basis, record.scales)
    return Modes(eigs, basis, model.compressed.missing, factor)


def _principal_axes(observed: Observed) -> Array:
    """Return the principal axes as columns, the largest first."""
    rows = peak_scaled(interpolated(observed))
    return np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1]
