"""The modes as an xarray object, with their table as coordinates."""

from typing import Any

import numpy as np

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
    modes = complex_modes(model.modes)
    if "variables" not in labels:
        return _of_one_grid(modes, labels, table, [labels]).rename("modes")
    every = list(labels["variables"].values())
    variables = {
        name: _of_one_grid(field, labels["variables"][name], table, every)
        for name, field in split(modes, labels).items()
    }
    return import_extra("xarray", "xarray").Dataset(variables, attrs=labels["attrs"])


def _of_one_grid(
    modes: MaybeLazy, labels: Labels, table: dict[str, Array], every: list[Labels]
) -> Any:
    """Label the modes of one variable, with names that `every` variable leaves free."""
    xr = import_extra("xarray", "xarray")
    dims, coords = field_labels(labels, modes.ndim - 1)
    taken = {
        name for one in every for name in (*one.get("dims", ()), *one.get("coords", ()))
    }
    names = {name: f"dmd_{name}" if name in taken else name for name in table}
    along = (
        "dmd_mode" if any("mode" in one.get("dims", ()) for one in every) else "mode"
    )
    columns = {
        names[name]: xr.Variable(along, values) for name, values in table.items()
    }
    # Few readers of netCDF know complex numbers, so these go into a file as text.
    columns[names["eig"]].encoding["dtype"] = np.dtype("U64")
    field = xr.DataArray(
        modes, coords | columns, [along, *dims], attrs=labels.get("attrs")
    )
    return restacked(field, labels)
