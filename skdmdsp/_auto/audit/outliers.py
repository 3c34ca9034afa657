"""Find single values that lie far outside the noise of a fitted model."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..._input.blocks import BlockRecord
from ..._input.gaps import GappyRecord
from ..._linalg import TINY, Array
from ..assembly.fields import Assembled
from ..sampling.summary import Summary

#: An outlier is so many standard deviations from the median of so many rows around it.
#: Gaussian noise gets there once in 10¹¹ values.
_FAR, _NEIGHBOURS = 7.0, 11
#: The deviation is the larger of the record's own and that of so many rows, since noise
#: may come in bursts.
_LOCAL = 51
#: So many rows at either end of a run, which have neighbours on one side only, must be
#: that many times as far.
_N_ENDS = 3
#: It is no less than these shares of the residual's scatter and of the feature's.
_LEAST_OF_RESIDUAL, _LEAST_OF_FEATURE = 0.2, 1e-3
#: A column is examined only if its largest step is this many times its mean one.
_SUSPECT = 6.0
#: A row is suspect if its residual is so many standard deviations above the others'.
_LOUD_ROW = 5.0
#: Of a large record, so many features are examined whose noise exceeds that of their
#: neighbours by this factor.
_MOST_FEATURES, _NOISIER = 256, 1.25


def find_outliers(summary: Summary, model: Assembled) -> Array:
    """Return the row and the flat feature of each; a feature of −1 is the whole row."""
    if summary.record.n_samples < 2 * _NEIGHBOURS:
        return np.empty((0, 2), int)
    found, residual = _far_values(summary.values, model)
    if summary.features is not None:
        return _merged(found, summary.features, len(summary.features))
    # The columns are mixes. A spoilt value shows in its feature, and else it is a row.
    sizes = np.linalg.norm(np.nan_to_num(residual), axis=1)
    # A lazy record would be read again for that, so a row must first give cause.
    whole = summary.compressed is not None and summary.compressed.data is summary.values
    calm = sizes.max() < np.median(sizes) + _LOUD_ROW * _scatter(sizes)
    if summary.record.lazy and whole and calm:
        return np.empty((0, 2), int)
    if len(places := _in_noisy_features(summary, model)):
        return places
    rows = np.flatnonzero(found.any(axis=1) & (sizes > _FAR / 2 * np.median(sizes)))
    return np.column_stack([rows, np.full(len(rows), -1)])


def _in_noisy_features(summary: Summary, model: Assembled) -> Array:
    scatter = np.asarray(model.regression.scatter)
    ratios = scatter.ravel() / (ndimage.median_filter(scatter.ravel(), 9) + TINY)
    features = np.flatnonzero(ratios > _NOISIER + 4 / np.sqrt(len(summary.values)))
    features = np.sort(features[np.argsort(-ratios[features])[:_MOST_FEATURES]])
    if not len(features):
        return np.empty((0, 2), int)
    chosen = np.isin(np.arange(scatter.size), features).reshape(scatter.shape)
    values = GappyRecord.of(summary.record.with_scales(None)).columns(chosen)
    return _merged(_far_values(values, model)[0], features, np.inf)


def _merged(found: Array, features: Array, n_features: float) -> Array:
    """List the outliers; a row in which most of several features have one is spoilt."""
    whole = found.sum(axis=1) > max(n_features / 2, 2)
    rows, columns = np.nonzero(found & ~whole[:, None])
    spoilt = np.flatnonzero(whole)
    return np.column_stack(
        [np.r_[rows, spoilt], np.r_[features[columns], 0 * spoilt - 1]]
    )


def _far_values(values: Array, model: Assembled) -> tuple[Array, Array]:
    """Mask the outliers in columns, and return what the exponentials leave of those."""
    trajectory = model.trajectory
    # The random part of a driven mode would follow an outlier.
    kept = np.flatnonzero(~trajectory.driven | trajectory.gains.any(axis=1))
    steady = trajectory.take(kept)
    design = replace(steady, driven_coordinates=0 * steady.driven_coordinates).design
    seen = ~np.isnan(values)
    fields = BlockRecord(values).regress(design).fields
    residual = values - np.vstack([design[rows] @ fields for rows in design.blocks()])
    residual /= (peak := np.nanmax(np.abs(values)) + TINY)
    steps = np.abs(np.diff(np.nan_to_num(residual), axis=0))
    found = np.zeros(values.shape, bool)
    for column in np.flatnonzero(steps.max(axis=0) > _SUSPECT * steps.mean(axis=0)):
        rows = np.flatnonzero(seen[:, column])
        edges = np.searchsorted(rows, trajectory.sampling.edges)
        far = rows[_are_far(values[rows, column] / peak, residual[rows, column], edges)]
        found[far, column] = not _are_periodic(trajectory.sampling.steps()[far])
    return found, residual


def _are_far(values: Array, residual: Array, edges: Array) -> Array:
    deviations = _from_median(residual, _NEIGHBOURS)
    least = _LEAST_OF_FEATURE * _scatter(values)
    # For Gaussian noise these quantiles are 1.645 and 1.15 standard deviations.
    overall = max(
        np.quantile(deviations, 0.9) / 1.645,
        _LEAST_OF_RESIDUAL * _scatter(residual),
        least,
    )
    local = ndimage.percentile_filter(deviations, 75, _LOCAL, mode="mirror") / 1.15
    # A spoilt value is reached in one jump, but a real impact takes several steps.
    jumps = _from_median(np.diff(residual, prepend=residual[1]), 3)
    jumps, heights = ndimage.maximum_filter1d([jumps, deviations], _NEIGHBOURS)
    deviations *= 2 * jumps > heights
    deviations[(edges[:, None] + np.r_[-_N_ENDS:_N_ENDS]) % len(deviations)] /= _N_ENDS
    # The deviation of a short record is itself uncertain.
    far = _FAR * (1 + 4 / np.sqrt(len(residual))) * np.maximum(overall, local)
    # A value that continues a flat stretch is the edge of a step that the modes blur.
    reach = _NEIGHBOURS // 2
    around = sliding_window_view(np.pad(values, reach, "reflect"), reach + 1)
    spreads = np.abs(around - around[:, :1]).max(axis=1)
    flat = np.minimum(spreads[:-reach], spreads[reach:]) < far / 2
    return (deviations > far) & ~flat & (least > 0)


def _from_median(values: Array, size: int) -> Array:
    """Return the distance of each value from the median of so many around it."""
    parts = [values.real, values.imag][: 1 + np.iscomplexobj(values)]
    medians = [ndimage.median_filter(part, size, mode="mirror") for part in parts]
    return np.linalg.norm(np.subtract(parts, medians), axis=0)


def _scatter(values: Array) -> float:
    return float(np.quantile(np.abs(values - np.median(values)), 0.9) / 1.645)


def _are_periodic(times: Array) -> bool:
    """Tell whether events at these times are a train of pulses, and so a signal."""
    intervals = np.diff(times[np.diff(times, prepend=-np.inf) > _NEIGHBOURS / 2])
    if len(intervals) < 3:
        return False
    return bool(np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.15) > 0.7)
