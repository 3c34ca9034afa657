"""Match weights to the features, by passing them through the adapters as a snapshot."""

from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime import is_instance
from ..labels import Labels, feature_names, mismatch, permutation
from . import unwrap
from .units import stripped


def unwrap_weights(weights: Any, labels: Labels) -> Array:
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
    if isinstance(weights, dict) or (is_series and "columns" in labels):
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
        np.broadcast_to(unwrap_weights(weights[name], own), labels["shapes"][name])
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
