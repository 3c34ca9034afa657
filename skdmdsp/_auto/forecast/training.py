"""The latest rows of a record, in an orthonormal basis of its modes and its noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._input.containers import computed
from ..._input.gaps import Observed
from ..._input.record import Record
from ..._input.regression import Regressors
from ..._input.sampling import Sampling
from ..._linalg import TINY, Array, MaybeLazy, norm, svd, unit_rows
from ..._model.dynamics import Dynamics
from ..._model.modes import Modes, observe
from ..assembly.fields import Assembled, factor_of, without_inputs
from ..sampling.summary import Summary
from ..search.modes import Result

#: The noise of a single run is learnt from at most its last so many rows.
N_ROWS = 2**14
#: Up to so many features are all in the basis. Of more, so many components may be.
_MOST_COMPONENTS = 32
#: A component counts if its variance is this far above what white noise would reach.
_MARGIN = 1.2


@dataclass(frozen=True)
class Training:
    """What a filter is learnt from. All of it is without the response to inputs."""

    record: Record
    metric: Array | None
    model: Assembled
    #: The modes as the filter takes them.
    dynamics: Dynamics
    driven: Array
    #: The fields of `StateSpace` that have these names.
    whitener: Array
    span: Array
    #: The latest rows, and the coordinates of the modes there.
    observed: Observed
    sampling: Sampling
    coordinates: Array
    #: The root mean square of a feature's residual, and whether that has any memory.
    scatter: float
    coloured: bool
    #: The leading components of the noise as fields, and the ρ of all other noise.
    components: MaybeLazy
    memory: float
    #: The root mean square of each coordinate's response to inputs.
    forced: Array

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
    def squares(self) -> Array:
        """Return the mean square of each coordinate, in that unit."""
        squares = np.abs(self.coordinates / self.scale) ** 2
        return self.dynamics.pair_means(squares.mean(axis=0))

    def without(self, coordinates: Array) -> Observed:
        """Return what these coordinates leave of the rows."""
        return self.observed.less(coordinates @ self.span)


def training_data(summary: Summary, result: Result, model: Assembled) -> Training:
    """Gather what the filter of these modes is learnt from."""
    whole = model.trajectory
    forced = np.zeros(len(model.errors))
    if whole.gains.size:
        forced = unit_rows(whole.forced.T)[1] / np.sqrt(len(result.columns))
        forced *= whole.gains.any(axis=1)
    summary, model = without_inputs(summary, model)
    sampling = whole.sampling.last(N_ROWS)
    first = whole.sampling.n_samples - sampling.n_samples
    coordinates, regression = model.trajectory.coordinates[first:], model.stand_in
    own, components, memory = _components(summary, result, coordinates, first)
    record = summary.twin or summary.record.with_scales(summary.relative_metric)
    basis = np.concatenate([regression.fields, own]) if len(own) else regression.fields
    factor = factor_of(basis, record)
    fields = Modes(whole.dynamics.eigs, basis, regression.missing, factor, 1)
    whitener, span = fields.orthonormal[0], fields.orthonormal[1][: len(forced)]
    observed = observe(fields, record.tail(first) if first else record, whitener)
    if result.coloured:  # Along its principal axes the noise is uncorrelated.
        rows = _unit(interpolated(observed.less(coordinates @ span)))
        turn = np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1]
        whitener, span = turn.conj().T @ whitener, span @ turn
        observed = observed.turned(turn)
    scatter = regression.scatter * (1 if record.scales is None else record.scales)
    return Training(
        summary.record,
        summary.relative_metric,
        model,
        whole.dynamics,
        whole.driven,
        whitener,
        span,
        observed,
        sampling,
        coordinates,
        scatter=norm(scatter) / np.sqrt(summary.record.n_features),
        coloured=result.coloured,
        components=components,
        # What lies outside the basis is known only if that tells all fields apart.
        memory=memory * (len(whitener) == len(basis)),
        forced=forced * unit_rows(span)[1],
    )


def _components(
    summary: Summary, result: Result, coordinates: Array, first: int
) -> tuple[Array, MaybeLazy, float]:
    """Return the fields that carry the noise's memory, in the twin and in the record.

    Also return the ρ of the noise in all other directions.
    """
    record, metric = summary.record, summary.relative_metric
    fields: Array = np.zeros((0, *record.field_shape), record.dtype)
    memory = 0.0
    if result.coloured and record.n_features <= _MOST_COMPONENTS:
        factors = np.broadcast_to(1.0 if metric is None else metric, record.field_shape)
        factors = factors.ravel()
        units = np.eye(len(factors), dtype=record.dtype)[factors > 0]
        fields = (units / factors[factors > 0, None]).reshape(-1, *record.field_shape)
    elif result.coloured:
        width = record.n_features if summary.features is None else len(summary.features)
        scores, memory = _leading_scores(result.columns[first:], coordinates, width)
        if count := scores.shape[1]:
            scores /= np.abs(scores).max(axis=0)
            both = Regressors.of(np.c_[coordinates, scores])
            sources = filter(None, (summary.twin, record))
            found = [one.tail(first).regress(both).fields[-count:] for one in sources]
            # Like the modes they get a norm near 1, or the basis would lose either.
            size = norm(own := computed(found[0])[0]) + TINY
            return own / size, found[-1] / size, memory
    return fields, fields, memory


def _leading_scores(
    columns: Array, coordinates: Array, width: int
) -> tuple[Array, float]:
    """Return the principal components of the residual that exceed white noise's edge.

    The columns stand for so many features. Also return the ρ of what is left.
    """
    seen, residual = ~np.isnan(columns).any(axis=1), np.nan_to_num(columns)
    fields = np.linalg.lstsq(coordinates[seen], residual[seen], rcond=None)[0]
    residual[seen] -= coordinates[seen] @ fields
    residual = _unit(residual)
    # In red noise any few directions look slow, so the changes must show real ones.
    changes = residual[1:] - _lag_one(residual) * residual[:-1]
    _, sizes, directions = svd(changes)
    ranks, rest = np.arange(len(sizes)), np.cumsum(sizes[::-1] ** 2)[::-1]
    a, b = len(changes) - ranks, np.maximum(width - ranks, 1)
    edge = rest / (a * b) * (np.sqrt(a) + np.sqrt(b)) ** 2  # Marchenko and Pastur's.
    spikes = np.cumprod((sizes**2 > _MARGIN * edge) & (sizes > 1e-6 * sizes[0]))
    leading = directions[: min(spikes.sum(), _MOST_COMPONENTS, len(changes) // 3)]
    scores = residual @ leading.conj().T
    return scores, max(_lag_one(_unit(residual - scores @ leading)), 0.0)


def _lag_one(rows: Array) -> float:
    return float(np.vdot(rows[1:], rows[:-1]).real / (norm(rows) ** 2 + TINY))


def _unit(rows: Array) -> Array:
    return rows / (np.abs(rows).max(initial=0) + TINY)


def interpolated(observed: Observed) -> Array:
    """Return the rows, with what gaps hide interpolated from their neighbours."""
    rows = known = observed.projections
    for _ in range(20 * (not observed.whole.all())):
        power = (np.abs(rows) ** 2).sum(axis=0) + TINY
        lagged = np.maximum((rows[1:] * rows[:-1].conj()).real.sum(axis=0) / power, 0)
        padded = np.pad(rows, ((1, 1), (0, 0)), "edge")
        guess = (padded[2:] + padded[:-2]) * lagged / (1 + lagged**2)
        rows = known + guess - observed.view(guess)
    return rows
