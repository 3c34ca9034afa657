"""The modes as an xarray object, with their table as coordinates."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .._devices import to_host
from .._input.containers.conventions import of_modes
from .._input.containers.data_arrays import restacked
from .._input.containers.datasets import split
from .._input.labels import Labels, field_labels
from .._linalg import Array, MaybeLazy
from .._runtime import import_extra
from .model import Model
from .modes import complex_modes


def labelled_modes(model: Model) -> Any:
    """Return a DataArray, or for a Dataset one with the same variables."""
    labels = model.labels
    eigs = model.modes.eigs
    table = model.table() | {"eig": eigs, "mode": np.arange(len(eigs))}
    modes = to_host(complex_modes(model.modes))
    if "variables" not in labels:
        return _of_one_grid(modes, labels, table, [labels]).rename("modes")
    every = list(labels["variables"].values())
    variables = {
        name: _of_one_grid(
            field, labels["variables"][name], table, every, labels["variables"]
        )
        for name, field in split(modes, labels).items()
    }
    return import_extra("xarray", "xarray").Dataset(variables, attrs=labels["attrs"])


def _of_one_grid(
    modes: MaybeLazy,
    labels: Labels,
    table: dict[str, Array],
    every: list[Labels],
    variables: Collection[Any] = (),
) -> Any:
    """Label the modes of one variable, with names that the others leave free."""
    xr = import_extra("xarray", "xarray")
    dims, coords = field_labels(labels, modes.ndim - 1)
    if "columns" in labels:
        coords = _of_columns(labels)
    taken = {
        name for one in every for name in (*one.get("dims", ()), *one.get("coords", ()))
    } | {*variables, *coords}
    names = {name: f"dmd_{name}" if name in taken else name for name in table}
    along = (
        "dmd_mode"
        if "mode" in variables or any("mode" in one.get("dims", ()) for one in every)
        else "mode"
    )
    columns = {
        names[name]: xr.Variable(along, values) for name, values in table.items()
    }
    # Few readers of netCDF know complex numbers, so these go into a file as text.
    columns[names["eig"]].encoding["dtype"] = np.dtype("U64")
    field = xr.DataArray(
        modes, coords | columns, [along, *dims], attrs=of_modes(labels.get("attrs", {}))
    )
    return restacked(field, labels)


def _of_columns(labels: Labels) -> dict[Any, Any]:
    """Return the coordinates of a table's columns, in types that netCDF can hold."""
    pd = import_extra("pandas", "pandas")
    index = pd.Index(labels["columns"])
    if index.nlevels == 1:
        return {"feature": ("feature", index.to_numpy())}
    return {
        name or f"level_{level}": ("feature", index.get_level_values(level).to_numpy())
        for level, name in enumerate(labels["column_levels"])
    }
