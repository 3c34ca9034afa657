"""The directions beside the modes in which the noise has a memory of its own."""

from dataclasses import dataclass

import numpy as np

from ..._dmd.periodogram import prewhitened
from ..._input.storage.laziness import computed
from ..._input.storage.regression import Regressors
from ..._linalg import TINY, Array, MaybeLazy, norm, svd
from ..modes.kinds import Selection
from ..modes.summary import Summary
from ..noise.red import lag_one_correlation

#: Up to this many features are all in the filter's basis. Of a wider record, at most
#: this many components are, since the filter's time grows with their cube.
MOST_COMPONENTS = 32
#: A component counts if its variance is this many times what white noise would reach.
_MARGIN = 1.2


@dataclass(frozen=True)
class NoiseComponents:
    """Fields that the filter follows beside the modes."""

    #: Shape (n_components, *field_shape).
    fields: MaybeLazy
    #: The same in memory, for the compressed record if the summary has one.
    compressed: Array
    #: ρ of the noise in all other directions.
    remainder_correlation: float = 0.0


def noise_components(
    summary: Summary, selection: Selection, coordinates: Array
) -> NoiseComponents:
    """Return the residual's components in the last rows, which have `coordinates`."""
    record = summary.record
    no_fields: Array = np.zeros((0, *record.field_shape), record.dtype)
    if not selection.coloured:
        return NoiseComponents(no_fields, no_fields)
    if record.n_features <= MOST_COMPONENTS:
        fields = _single_features(summary)
        return NoiseComponents(fields, fields)

    first = record.n_samples - len(coordinates)
    width = record.n_features if summary.features is None else len(summary.features)
    scores, correlation = _leading_scores(selection.columns[first:], coordinates, width)
    n_components = scores.shape[1]
    if not n_components:
        return NoiseComponents(no_fields, no_fields, correlation)
    design = Regressors.of(np.c_[coordinates, scores / np.abs(scores).max(axis=0)])
    fields = compressed = record.tail(first).regress(design).fields[-n_components:]
    if summary.compressed:
        compressed = summary.compressed.tail(first).regress(design).fields
    (compressed,) = computed(compressed[-n_components:])
    # Like the modes they get a norm near 1, or the basis would lose either.
    size = norm(compressed) + TINY
    return NoiseComponents(fields / size, compressed / size, correlation)


def peak_scaled(rows: Array) -> Array:
    """Return rows whose largest value is 1, so that their squares cannot overflow."""
    return rows / (np.abs(rows).max(initial=0) + TINY)


def _single_features(summary: Summary) -> Array:
    """Return a field for each feature that counts, of unit norm in the metric."""
    record = summary.record
    metric = 1.0 if summary.relative_metric is None else summary.relative_metric
    factors = np.broadcast_to(metric, record.field_shape).ravel()
    units = np.eye(len(factors), dtype=record.dtype)[factors > 0]
    return (units / factors[factors > 0, None]).reshape(-1, *record.field_shape)


def _leading_scores(
    columns: Array, coordinates: Array, width: int
) -> tuple[Array, float]:
    """Return the principal components of the residual that exceed white noise's edge.

    The columns stand for `width` features. Also return ρ of what the components leave.
    """
    seen = ~np.isnan(columns).any(axis=1)
    residual = np.nan_to_num(columns)
    fields = np.linalg.lstsq(coordinates[seen], residual[seen], rcond=None)[0]
    residual[seen] -= coordinates[seen] @ fields
    residual = peak_scaled(residual)
    # In red noise any few directions look slow, so the changes must show real ones.
    changes = prewhitened(residual)
    _, sizes, directions = svd(changes)

    # White noise of shape (a, b) reaches σ² (√a + √b)² (Marchenko and Pastur, 1967).
    ranks = np.arange(len(sizes))
    a = len(changes) - ranks
    b = np.maximum(width - ranks, 1)
    variances = np.cumsum(sizes[::-1] ** 2)[::-1] / (a * b)
    edges = variances * (np.sqrt(a) + np.sqrt(b)) ** 2
    stands_out = (sizes**2 > _MARGIN * edges) & (sizes > 1e-6 * sizes[0])
    n_leading = min(np.cumprod(stands_out).sum(), MOST_COMPONENTS, len(changes) // 3)
    scores = residual @ directions[:n_leading].conj().T
    remainder = peak_scaled(residual - scores @ directions[:n_leading])
    return scores, max(lag_one_correlation(remainder), 0.0)
