"""Read `feature_weight`, whose square roots a `Record` applies to all that it reads."""

from typing import Any

import numpy as np

from .._linalg import TINY, Array
from .._runtime import is_instance
from .containers import frame_library, is_labelled, time_first
from .labels import feature_labels, matched, permutation
from .record import Record, Snapshots

#: A feature that varies by less than this many roundings of its mean is constant.
_ROUNDINGS = 4


def read_weights(weights: Any, X: Snapshots, record: Record) -> Array | None:
    """Return the roots of the weights, in a shape that broadcasts to one snapshot."""
    if weights is None:
        return None
    if isinstance(weights, str):
        return _balanced(weights, record)
    field_shape = record.field_shape
    if (
        is_labelled(X)
        and is_instance(weights, "pandas", "Series")
        and None not in weights.index.names
    ):
        weights = weights.to_xarray()
    elif (
        frame_library(X)
        and is_labelled(weights)
        and weights.ndim == len(weights.indexes) == 1
    ):
        weights = weights.to_series()
    if is_labelled(weights) and is_labelled(X):
        weights = _by_dimension(weights, time_first(X))
    elif isinstance(weights, dict) or is_instance(weights, "pandas", "Series"):
        weights = _by_column(weights, X)
    values = (
        np.ma.filled(weights, np.nan)
        if np.ma.isMaskedArray(weights)
        else np.asarray(weights)
    )
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"feature_weight must hold real numbers; got dtype {values.dtype}."
        )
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


def _balanced(name: str, record: Record) -> Array:
    """Return the inverse of each feature's standard deviation in time.

    A constant feature has none, so it is scaled by its size instead.
    """
    if name != "balanced":
        raise ValueError(
            "feature_weight must be None, 'balanced', or a weight for each feature; "
            f"got {name!r}."
        )
    counts, means, norms = record.moments(np.ones(record.n_samples, bool))
    deviations = norms / np.sqrt(np.maximum(counts, 1))
    varies = deviations > _ROUNDINGS * record.eps * np.abs(means)
    sizes = np.where(varies, deviations, np.abs(means))
    return 1 / np.where(sizes > TINY, sizes, 1.0)


def _by_dimension(weights: Any, X: Snapshots) -> Array:
    dims = X.dims[1:]
    if strange := [dim for dim in weights.dims if dim not in dims]:
        raise ValueError(
            f"feature_weight has the dimension(s) {strange}, but a snapshot has only "
            f"{list(dims)}. Rename them, or pass bare values."
        )
    others = [dim for dim in dims if dim not in weights.dims]
    labels = feature_labels(X.isel(dict.fromkeys(others, 0), drop=True))
    weights = weights.drop_vars(X.dims[0], errors="ignore").expand_dims(X.dims[0])
    values = matched(weights, labels, "X, in feature_weight").values[0]
    return np.expand_dims(values, [dims.index(dim) for dim in others])


def _by_column(weights: Any, X: Snapshots) -> Array:
    names, values = zip(*weights.items(), strict=True) if len(weights) else ((), ())
    if not frame_library(X) and not isinstance(weights, dict):
        return np.array(values)
    columns = list(X.columns) if frame_library(X) else []
    order = permutation(list(names), columns)
    if order is None:
        odd = [
            name for name in (*names, *columns) if (name in names) != (name in columns)
        ]
        raise ValueError(
            "feature_weight is labelled, so it must name each column of a frame X "
            f"once; they differ in {odd[:5]}. Or pass bare values, to go by position."
        )
    return np.array(values)[order]
