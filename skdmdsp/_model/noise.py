"""Find the frame in which a record is filtered, and gather all that forecasts need."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from .._dmd.summary import Summary
from .._input.gaps import Observed
from .._input.record import Record
from .._input.regression import Courses
from .._input.sampling import Sampling
from .._input.validation import computed
from .._likelihood.study import Result
from .._linalg import TINY, Array, MaybeLazy, norm, svd, unit_rows
from .assembly import Assembled, factor_of, without_inputs
from .filtered import FilterState, outside_frame
from .learning import Training, learn, smoothed
from .memory import filled
from .modes import Modes, observe

#: The noise of a single run is learnt from at most its last so many rows.
_N_ROWS = 2**14
#: Gaps in less than this share of the rows are bridged well enough by the search.
_FEW_GAPS = 0.01
#: Up to so many features are all in the frame. Of more, so many components may be.
_MOST_COMPONENTS = 32
#: A component counts if its variance is this far above what white noise would reach.
_MARGIN = 1.2


@dataclass(frozen=True)
class Filter:
    """The fields of `FilteredModel` that have these names."""

    state: FilterState
    components: MaybeLazy
    leftovers: MaybeLazy


def bridged_courses(summary: Summary, result: Result, model: Assembled) -> Array | None:
    """Return the smoothed coordinates, if driven oscillations have gaps to bridge."""
    trajectory = model.trajectory
    ringing = trajectory.dynamics.logs.imag[trajectory.driven].any()
    gappy = np.isnan(summary.values).any(axis=1).mean() > _FEW_GAPS
    if not (ringing and gappy) or _latest(trajectory.sampling)[1]:
        return None
    return smoothed(_prepared(summary, result, model)[0])


def _prepared(
    summary: Summary, result: Result, model: Assembled
) -> tuple[Training, MaybeLazy, float]:
    """Return what the inputs leave to learn from, and the result of `_components`."""
    forced = np.zeros(len(model.errors))
    if model.trajectory.gains.size:
        forced = unit_rows(model.trajectory.forced.T)[1] / np.sqrt(len(result.columns))
        forced *= model.trajectory.gains.any(axis=1)
    summary, model = without_inputs(summary, model)
    first = _latest(model.trajectory.sampling)[1]
    own, components, memory = _components(
        summary, result, model.trajectory.courses[first:], first
    )
    training = _training(summary, model, own, result.coloured, forced)
    # What lies outside the frame is known only if the frame tells all fields apart.
    apart = len(training.whitener) == training.whitener.shape[1]
    return training, components, memory * apart


def learn_filter(summary: Summary, result: Result, model: Assembled) -> Filter:
    """Return the filter of these modes, which follows what the inputs leave."""
    training, components, memory = _prepared(summary, result, model)
    summary, model = without_inputs(summary, model)
    trajectory, record = model.trajectory, summary.record
    learnt, leftovers = learn(training), components[:0]
    if memory:
        basis = np.concatenate([model.regression.fields, components])
        whole = Modes(
            trajectory.dynamics.eigs, basis, model.regression.missing, model.factor, 1
        )
        lasts = trajectory.sampling.edges[1:] - 1
        rows = np.concatenate([record.values((slice(row, row + 1),)) for row in lasts])
        observed = training.observed[training.sampling.edges[1:] - 1]
        leftovers = outside_frame(whole, training.whitener, rows, observed)
    space = learnt.forecaster.space
    state: FilterState = {
        "space": _plain(space),
        "logs": space.dynamics.logs,
        "forecaster": _plain(learnt.forecaster),
        "metric": summary.relative_metric,
        "errors": model.errors,
        "driven": trajectory.driven,
        "starts": trajectory.starts,
        "stored": trajectory.stored,
        "prior": learnt.prior,
        "ends": [(asdict(origin), covariance) for origin, covariance in learnt.ends],
        "counted": learnt.counted,
        "leverage": _leverage(training, memory),
        "memory": memory,
    }
    return Filter(state, components, leftovers)


def _plain(value: Any) -> dict[str, Any]:
    """Return the fields of a dataclass but for the first, which is no plain value."""
    return {field.name: getattr(value, field.name) for field in fields(value)[1:]}


def _training(
    summary: Summary, model: Assembled, components: Array, coloured: bool, forced: Array
) -> Training:
    """See the latest rows in an orthonormal frame of the modes and these components."""
    trajectory, regression = model.trajectory, model.stand_in
    record = summary.twin or summary.record.with_scales(summary.relative_metric)
    sampling, first = _latest(trajectory.sampling)
    coordinates, basis = trajectory.courses[first:], regression.fields
    if len(components):
        basis = np.concatenate([basis, components])
    frame = Modes(
        trajectory.dynamics.eigs, basis, regression.missing, factor_of(basis, record), 1
    )
    whitener, span = frame.frame
    span = span[: coordinates.shape[1]]
    observed = observe(frame, record.tail(first) if first else record, whitener)
    if coloured:
        turn = _principal_axes(observed, coordinates @ span)
        whitener, span = turn.conj().T @ whitener, span @ turn
        observed = observed.turned(turn)
    scatter = regression.scatter * (1 if record.scales is None else record.scales)
    return Training(
        dynamics=trajectory.dynamics,
        driven=trajectory.driven,
        errors=model.errors,
        whitener=whitener,
        span=span,
        observed=observed,
        sampling=sampling,
        coordinates=coordinates,
        firsts=trajectory.firsts,
        scatter=norm(scatter) / np.sqrt(summary.record.n_features),
        coloured=coloured,
        n_rows=record.n_samples,
        duration=float(trajectory.sampling.steps().max() + 1),
        forced=forced * unit_rows(span)[1],
    )


def _leverage(training: Training, memory: float) -> float:
    """Return the variance that the fields' errors add at the end, over the noise's."""
    dynamics, sampling, n_rows = training.dynamics, training.sampling, training.n_rows
    squares = np.abs(training.coordinates / training.scale) ** 2
    squares = squares + squares[:, dynamics.partners]
    ends = squares[sampling.edges[1:] - 1].mean(axis=0) / np.maximum(
        squares.mean(axis=0), TINY
    )
    colours = (1 - memory**2) / np.abs(
        1 - memory * np.exp(1j * dynamics.logs.imag)
    ) ** 2
    return float(np.minimum(colours, n_rows) @ ends / n_rows)


def _latest(sampling: Sampling) -> tuple[Sampling, int]:
    """Return the sampling of the rows that the noise is learnt from, and the first."""
    first = max(sampling.n_samples - _N_ROWS, 0) if sampling.starts is None else 0
    if not first:
        return sampling, 0
    uneven = (
        None
        if sampling.uneven is None
        else sampling.uneven[first:] - sampling.uneven[first]
    )
    return Sampling(sampling.n_samples - first, None, uneven), first


def _components(
    summary: Summary, result: Result, coordinates: Array, first: int
) -> tuple[Array, MaybeLazy, float]:
    """Return the fields that carry the noise's memory, in the twin and in the record.

    Also return the ρ of the noise in all other directions.
    """
    record: Record = summary.record
    nothing = np.zeros((0, *record.field_shape), record.dtype)
    if not result.coloured:
        return nothing, nothing, 0.0
    if record.n_features <= _MOST_COMPONENTS:
        metric = np.broadcast_to(
            1.0 if summary.relative_metric is None else summary.relative_metric,
            record.field_shape,
        ).ravel()
        units = np.diag(1 / np.where(metric > 0, metric, 1))[metric > 0]
        each = units.astype(record.dtype).reshape(-1, *record.field_shape)
        return each, each, 0.0
    columns = result.columns[first:]
    seen = np.flatnonzero(~np.isnan(columns).any(axis=1))
    residual = np.nan_to_num(columns)
    residual[seen] -= (
        coordinates[seen]
        @ np.linalg.lstsq(coordinates[seen], residual[seen], rcond=None)[0]
    )
    residual /= np.abs(residual).max() + TINY
    # In red noise any few directions look slow, so the changes must show real ones.
    changes = residual[1:] - _lag_one(residual) * residual[:-1]
    _, sizes, directions = svd(changes)
    n_rows, rest = len(changes), np.cumsum(sizes[::-1] ** 2)[::-1]
    counts = np.arange(len(sizes))
    width = record.n_features if summary.features is None else len(summary.features)
    a, b = n_rows - counts, np.maximum(width - counts, 1)
    spikes = sizes**2 > _MARGIN * rest / (a * b) * (np.sqrt(a) + np.sqrt(b)) ** 2
    count = min(
        int(np.cumprod(spikes & (sizes > 1e-6 * sizes[0])).sum()),
        _MOST_COMPONENTS,
        n_rows // 3,
    )
    scores = residual @ directions[:count].conj().T
    memory = max(_lag_one(residual - scores @ directions[:count]), 0.0)
    if not count:
        return nothing, nothing, memory
    courses = np.hstack([coordinates, scores / np.abs(scores).max(axis=0)])
    found = [
        source.tail(first)
        .regress(Courses(courses.__getitem__, len(courses)))
        .fields[-count:]
        for source in (summary.twin, record)
        if source is not None
    ]
    return computed(found[0])[0], found[-1], memory


def _lag_one(rows: Array) -> float:
    rows = rows / (np.abs(rows).max() + TINY)
    return float(np.vdot(rows[1:], rows[:-1]).real / (norm(rows) ** 2 + TINY))


def _principal_axes(observed: Observed, model: Array) -> Array:
    """Return the rotation of the frame under which the residual is uncorrelated."""
    rows = filled(
        replace(observed, projections=observed.projections - observed.view(model))
    )
    rows = rows / (np.abs(rows).max(initial=0) + TINY)
    return np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1]
