"""Read `feature_weight`, whose square roots a `Record` applies to all that it reads.

Labelled weights are matched to the features by passing them through the adapters.
"""

from typing import Any

import numpy as np

from .._devices import to_host
from .._linalg import TINY, Array, norm
from .._runtime import is_instance
from .containers import unwrap
from .containers.arrays import stripped
from .labels import Labels, feature_names, mismatch, permutation, variable_spans
from .storage.record import Record

#: A feature that varies by less than this many roundings of its mean is constant.
_ROUNDINGS = 4


def read_weights(weights: Any, labels: Labels, record: Record) -> Array | None:
    """Return the roots of the weights, in a shape that broadcasts to one snapshot."""
    if weights is None:
        return None
    if isinstance(weights, str):
        return _balanced(weights, record, labels)
    field_shape = record.field_shape
    values = _unwrapped(to_host(weights), labels)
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


def _unwrapped(weights: Any, labels: Labels) -> Array:
    """Return real numbers that broadcast to a snapshot with these labels."""
    if "variables" in labels and not isinstance(weights, np.ndarray | list | tuple):
        return _by_variable(weights, labels)
    is_series = is_instance(weights, "pandas", "Series")
    if is_series and "dims" in labels and None not in weights.index.names:
        return _by_dimension(weights.to_xarray(), labels)
    if is_instance(weights, "xarray", "DataArray"):
        if "dims" in labels:
            return _by_dimension(weights, labels)
        if "columns" in labels and weights.ndim == len(weights.indexes) == 1:
            return _by_name(weights.to_series(), labels)
    if is_instance(weights, "xarray", "Dataset"):
        weights = {name: one.values for name, one in weights.items()}
    has_names = (
        is_series
        and feature_names(labels) is not None
        and (
            "columns" in labels
            or not is_instance(weights.index, "pandas", "RangeIndex")
        )
    )
    if isinstance(weights, dict) or has_names:
        return _by_name(weights, labels)
    return _as_real(weights)


def _as_real(weights: Any) -> Array:
    values = np.asanyarray(stripped(weights)[0])
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"feature_weight must hold real numbers; got dtype {values.dtype}."
        )
    return (
        np.ma.filled(values * 1.0, np.nan)
        if np.ma.is_masked(values)
        else np.asarray(values)
    )


def _by_variable(weights: Any, labels: Labels) -> Array:
    """Take weights for each variable by name, or the same ones for all."""
    names = list(labels["variables"])
    if is_instance(weights, "xarray", "DataArray") or not hasattr(weights, "keys"):
        weights = dict.fromkeys(names, weights)
    given = list(weights.keys())
    if set(given) != set(names):
        raise mismatch("variables", given, names, "X, in feature_weight")
    fields = (
        np.broadcast_to(_unwrapped(weights[name], own), labels["shapes"][name])
        for name, own in labels["variables"].items()
    )
    return np.concatenate([field.ravel() for field in fields])


def _by_dimension(weights: Any, labels: Labels) -> Array:
    time, *dims = labels["dims"]
    if strange := [dim for dim in weights.dims if dim not in dims]:
        raise ValueError(
            f"feature_weight has the dimension(s) {strange}, but a snapshot has only "
            f"{dims}. Rename them, or pass bare values."
        )
    others = [dim for dim in dims if dim not in weights.dims]
    like = labels.copy()
    like["dims"] = [dim for dim in labels["dims"] if dim not in others]
    like["attrs"] = {}
    snapshot = weights.drop_vars(time, errors="ignore").expand_dims(time)
    values = unwrap(snapshot, like, "X, in feature_weight").in_memory()[0]
    return _as_real(np.expand_dims(values, [dims.index(dim) for dim in others]))


def _by_name(weights: Any, labels: Labels) -> Array:
    names = list(weights.keys())
    columns = feature_names(labels) or []
    order = permutation(names, columns)
    if order is None:
        odd = [
            name for name in (*names, *columns) if (name in names) != (name in columns)
        ]
        raise ValueError(
            "feature_weight is labelled, so it must name each column of a frame X "
            f"once; they differ in {odd[:5]}. Or pass bare values, to go by position."
        )
    return _as_real([value for _, value in weights.items()])[order]
