"""Put the labels of the input back on what a model returns."""

from typing import Any

import numpy as np

from .._input.calendars import stamps
from .._input.labels import Labels
from .._input.record import Snapshots
from .._linalg import Array, MaybeLazy
from .._runtime import import_extra


def label_snapshots(
    snapshots: MaybeLazy, labels: Labels, steps: Array, dt: float
) -> Snapshots:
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
    field = library.DataArray(snapshots, coords, dims, labels["name"], labels["attrs"])
    return restacked(field, labels)


def restacked(field: Any, labels: Labels) -> Any:
    """Give the stacked dimensions of a DataArray their index again."""
    for levels in labels.get("stacked", {}).values():
        field = field.set_xindex(levels)
    return field


def field_labels(labels: Labels, n_axes: int) -> tuple[list[Any], dict[Any, Any]]:
    """Return xarray's dimensions and coordinates for one snapshot of `n_axes` axes."""
    if "dims" in labels:
        return labels["dims"][1:], labels["coords"]
    if "columns" in labels:
        names = np.fromiter(labels["columns"], object)
        return ["feature"], {"feature": (("feature",), names, {})}
    return (["feature"] if n_axes == 1 else [f"dim_{i}" for i in range(n_axes)]), {}
