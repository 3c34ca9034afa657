"""Read `feature_weight`, whose square roots a `Record` applies to all that it reads."""

from typing import Any

import numpy as np

from .._linalg import TINY, Array, norm
from .containers.weights import unwrap_weights
from .labels import Labels, variable_spans
from .record import Record

#: A feature that varies by less than this many roundings of its mean is constant.
_ROUNDINGS = 4


def read_weights(weights: Any, labels: Labels, record: Record) -> Array | None:
    """Return the roots of the weights, in a shape that broadcasts to one snapshot."""
    if weights is None:
        return None
    if isinstance(weights, str):
        return _balanced(weights, record, labels)
    field_shape = record.field_shape
    values = unwrap_weights(weights, labels)
    try:
        np.broadcast_to(values, field_shape)
    except ValueError:
        raise ValueError(
            f"feature_weight has shape {values.shape}, which does not broadcast to the "
            f"shape {field_shape} of a snapshot. Give a weight for each feature; for "
            "weights along an earlier axis, add axes as in weights[:, None]."
        ) from None
    if values.dtype.kind == "f":  # The cosine of 90° may round to below zero.
        rounding = 4 * np.finfo(np.float32).eps * np.abs(values).max()
        values = np.where((values < 0) & (values > -rounding), 0, values)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        raise ValueError(
            "feature_weight must be finite and not negative, but at "
            f"{np.argwhere(bad)[0].tolist()} it is {values[bad][0]}. Use 0 to leave a "
            "feature out, and the absolute value of signed volumes."
        )
    if not values.any():
        raise ValueError("feature_weight is zero for every feature: nothing is left.")
    return np.sqrt(values.astype(float))


def _balanced(name: str, record: Record, labels: Labels) -> Array:
    """Return the inverse of each variable's or feature's standard deviation in time.

    A constant one has none, so it is scaled by its size instead.
    """
    if name != "balanced":
        raise ValueError(
            "feature_weight must be None, 'balanced', or a weight for each feature; "
            f"got {name!r}."
        )
    counts, means, norms = record.moments(np.ones(record.n_samples, bool))
    deviations = norms / np.sqrt(np.maximum(counts, 1))
    for span in variable_spans(labels).values():
        n_cells = max(int(np.count_nonzero(counts[span])), 1)
        deviations[span] = norm(deviations[span]) / np.sqrt(n_cells)
        means[span] = norm(means[span]) / np.sqrt(n_cells)
    varies = deviations > _ROUNDINGS * record.eps * np.abs(means)
    sizes = np.where(varies, deviations, np.abs(means))
    return 1 / np.where(sizes > TINY, sizes, 1.0)
