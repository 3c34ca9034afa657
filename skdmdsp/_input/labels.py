"""Remember the labels of a frame or DataArray as plain values, and put them back."""

from typing import Any

import numpy as np

from .._linalg import Array
from .._runtime import import_extra
from .times import read_times, stamps
from .validation import frame_library, is_labelled, time_first

Labels = dict[str, Any]


def read_labels(X: Any, fitted_times: Labels | None = None) -> Labels:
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


def in_fitted_order(X: Any, labels: Labels) -> Any:
    """Transpose a DataArray to the dimensions that the fit saw, if it has those."""
    dims = labels.get("dims", [])
    return X.transpose(*dims) if is_labelled(X) and set(X.dims) == set(dims) else X


def label_snapshots(snapshots: Any, labels: Labels, steps: Array, dt: float) -> Any:
    """Return snapshots, `steps` after the first row, in the container of `labels`."""
    if not labels:
        return snapshots
    library = import_extra(labels["library"], labels["library"])
    if labels["library"] == "polars":
        return library.DataFrame(np.asarray(snapshots), labels["columns"], orient="row")
    pd = import_extra("pandas", "pandas")
    if np.all((steps >= 0) & (steps == np.round(steps))):
        index = stamps(labels["times"], steps.astype(int))
    else:
        index = pd.Index(steps * dt, name="t")
    if labels["library"] == "pandas":
        columns = pd.Index(labels["columns"]).set_names(labels["column_levels"])
        return pd.DataFrame(np.asarray(snapshots), index, columns)
    dims = labels["dims"]
    coords = labels["coords"] | {dims[0]: index.rename(dims[0])}
    return library.DataArray(snapshots, coords, dims, labels["name"], labels["attrs"])


def field_labels(labels: Labels, n_axes: int) -> tuple[list[Any], dict[Any, Any]]:
    """Return xarray's dimensions and coordinates for one snapshot of `n_axes` axes."""
    if "dims" in labels:
        return labels["dims"][1:], labels["coords"]
    if "columns" in labels:
        names = np.fromiter(labels["columns"], object)
        return ["feature"], {"feature": (("feature",), names, {})}
    return (["feature"] if n_axes == 1 else [f"dim_{i}" for i in range(n_axes)]), {}
