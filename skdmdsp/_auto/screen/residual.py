"""The outliers and jumps that show only once the modes are taken out of a record."""

import numpy as np
from scipy import ndimage

from ..._input.storage.gaps import GappyRecord
from ..._linalg import TINY, Array, norm
from ..modes.fields import Fields
from ..modes.summary import Summary
from ..modes.trajectory import residual_of
from .faults import Faults
from .readings import faulty_values, without
from .repeats import Repeats
from .shocks import FAR, deviation, find_shocks

#: A mode that changes by more than e to this in a step could imitate a shock at an end.
_BRIEF = 0.1
#: A fit that leaves less than this share of the columns has imitated nothing.
_EXACT = 1e-5
#: A row is suspect if its residual is this many standard deviations above the others'.
_LOUD_ROW = 5.0
#: Of a large record, at most this many single features are examined.
_MOST_FEATURES = 256
#: Their noise must exceed that of their neighbours by this factor.
_NOISIER = 1.25


def residual_faults(fields: Fields) -> Faults:
    """Return the faults that are left in the record which a model was fitted to."""
    summary = fields.summary
    outliers, jumps, residual = _shocks_in(summary.values, fields)
    if summary.features is not None:
        return Faults.of({"outliers": outliers, "jump": jumps}, summary.features)
    # The columns are mixes. A bad value shows in its feature, or else is a whole row.
    sizes = np.linalg.norm(np.nan_to_num(residual), axis=1)
    typical = np.median(sizes)
    if _is_worth_reading_again(summary, sizes.max() - typical, deviation(sizes)):
        faults = _in_noisy_features(fields)
        if faults:
            return faults
    outliers &= sizes[:, None] > FAR / 2 * typical
    return Faults.of({"outliers": outliers, "jump": jumps}, None)


def _is_worth_reading_again(summary: Summary, excess: float, scatter: float) -> bool:
    """Tell whether to examine single features, which costs a lazy record a pass."""
    compressed = summary.compressed
    has_all_components = compressed is not None and compressed.data is summary.values
    if summary.record.lazy and has_all_components:
        return excess >= _LOUD_ROW * scatter
    return True


def _in_noisy_features(fields: Fields) -> Faults:
    """Screen the features of a large record that are noisier than those beside them."""
    summary = fields.summary
    scatter = np.asarray(fields.whole.scatter)
    ratios = scatter.ravel() / (ndimage.median_filter(scatter.ravel(), 9) + TINY)
    features = np.flatnonzero(ratios > _NOISIER + 4 / np.sqrt(len(summary.values)))
    features = np.sort(features[np.argsort(-ratios[features])[:_MOST_FEATURES]])
    if not len(features):
        return Faults()
    chosen = np.isin(np.arange(scatter.size), features).reshape(scatter.shape)
    columns = GappyRecord.of(summary.record.with_scales(None)).columns(chosen)
    masks = faulty_values(
        Repeats(columns.real),
        columns,
        fields.trajectory.sampling,
        has_inputs=fields.trajectory.inputs.size > 0,
    )
    outliers, jumps, _ = _shocks_in(without(columns, masks), fields)
    masks |= {"outliers": outliers, "jump": jumps}
    return Faults.of(masks, features, are_all=False)


def _shocks_in(columns: Array, fields: Fields) -> tuple[Array, Array, Array]:
    """Return the masks of `find_shocks`, and the residual in which it found them."""
    # The random part of a driven mode would follow a shock, and so would a brief mode.
    trajectory = fields.trajectory.without_random_parts()
    is_brief = np.abs(trajectory.dynamics.logs.real) > _BRIEF
    if is_brief.any() and not _is_exact(fields):
        kept = ~is_brief | trajectory.gains.any(axis=1)
        trajectory = trajectory.take(np.flatnonzero(kept))
    columns = columns / (np.nanmax(np.abs(columns)) + TINY)
    residual = residual_of(columns, trajectory)
    outliers, jumps = find_shocks(columns, residual, trajectory.sampling)
    for span in trajectory.sampling.spans:
        n_first = int(np.argmin(outliers[span].any(axis=1)))
        accused = outliers[span][:n_first].any(axis=0)
        last = columns[span][n_first - 1 :][:3, accused]
        if len(last) == 3 and _goes_on(last):
            outliers[span][:n_first] = False
    if trajectory.inputs.size:
        jumps[:] = False  # Any error of a gain leaves a jump where its input has one.
    return outliers, jumps, residual


def _is_exact(fields: Fields) -> bool:
    columns = fields.summary.values
    left = residual_of(columns, fields.trajectory)
    return norm(np.nan_to_num(left)) <= _EXACT * norm(np.nan_to_num(columns))


def _goes_on(rows: Array) -> bool:
    """Tell whether most of the step between two rows goes on to a third.

    A brief mode fades so, while an outlier returns in one step.
    """
    first, second = np.nan_to_num(np.diff(rows, axis=0))
    return bool(2 * np.vdot(first, second).real > norm(first) ** 2)
