"""Put the labels of the input back on what a model returns."""

from typing import Any

import numpy as np

from .._input.labels import Labels, clocks_of
from .._input.record import Snapshots
from .._linalg import Array, MaybeLazy
from .._runtime import import_extra


def label_snapshots(
    snapshots: MaybeLazy, labels: Labels, rows: list[Array], stamped: bool = True
) -> Snapshots:
    """Return snapshots in the container of `labels`.

    `rows` has for each run the positions of its rows, or if they are not `stamped`,
    their times.
    """
    if not labels:
        return snapshots
    library = import_extra(labels["library"], labels["library"])
    if labels["library"] == "polars":
        return library.DataFrame(np.asarray(snapshots), labels["columns"], orient="row")
    index = _index(labels, rows, stamped)
    if labels["library"] == "pandas":
        columns = library.Index(labels["columns"]).set_names(labels["column_levels"])
        return library.DataFrame(np.asarray(snapshots), index, columns)
    dims = labels["dims"]
    field = library.DataArray(
        snapshots, labels["coords"], dims, labels["name"], labels["attrs"]
    )
    if "run_names" in labels:
        times = library.Coordinates.from_pandas_multiindex(index, dims[0])
    else:
        name = labels["times"]["name"] or dims[0]
        times = {name: index.rename(name) if name == dims[0] else (dims[0], index)}
    return restacked(field.assign_coords(times), labels)


def _index(labels: Labels, rows: list[Array], stamped: bool) -> Any:
    pd = import_extra("pandas", "pandas")
    if stamped:
        parts = [
            clock.stamps(own)
            for clock, own in zip(clocks_of(labels), rows, strict=False)
        ]
    else:
        parts = [pd.Index(times, name=getattr(times, "name", "t")) for times in rows]
    index = parts[0].append(parts[1:]) if len(parts) > 1 else parts[0]
    if "run_names" not in labels:
        return index
    level, names = labels["run_names"]
    runs = pd.Index(names).set_names(level).repeat(list(map(len, rows)))
    return pd.MultiIndex.from_arrays(
        [*map(runs.get_level_values, range(runs.nlevels)), index]
    )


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
