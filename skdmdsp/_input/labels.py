"""Remember the labels of a frame or DataArray as plain values."""

from typing import Any, TypedDict

import numpy as np

from .._linalg import Array
from .record import Snapshots
from .times import TimeAxis, read_times
from .validation import frame_library, is_labelled, time_first


class Labels(TypedDict, total=False):
    """The labels of some snapshots; empty for a bare array."""

    library: str
    times: TimeAxis
    #: Of a frame.
    columns: list[Any]
    column_levels: list[Any]
    #: Of a DataArray. Each coordinate is (dims, values, attrs).
    name: Any
    attrs: dict[Any, Any]
    dims: list[Any]
    coords: dict[Any, tuple[Any, Array, dict[Any, Any]]]


def read_labels(X: Snapshots, fitted_times: TimeAxis | None = None) -> Labels:
    """Return the labels of `X`, having checked its time stamps; {} for a bare array."""
    library = frame_library(X)
    if library == "polars":
        return {"library": library, "columns": list(X.columns)}
    if library == "pandas":
        return {
            "library": library,
            "columns": X.columns.tolist(),
            "column_levels": list(X.columns.names),
            "times": read_times(X.index, fitted_times),
        }
    if not is_labelled(X):
        return {}
    X = time_first(X)
    time = X.dims[0]
    return {
        "library": "xarray",
        "name": X.name,
        "attrs": dict(X.attrs),
        "dims": list(X.dims),
        "coords": {
            name: (coord.dims, np.array(coord.values), dict(coord.attrs))
            for name, coord in X.coords.items()
            if time not in coord.dims
        },
        "times": read_times(X.get_index(time), fitted_times),
    }


def in_fitted_order(X: Snapshots, labels: Labels) -> Snapshots:
    """Transpose a DataArray to the dimensions that the fit saw, if it has those."""
    dims = labels.get("dims", [])
    return X.transpose(*dims) if is_labelled(X) and set(X.dims) == set(dims) else X
