"""The Datasets of xarray: several variables, each on its own grid."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._linalg import MaybeLazy, norm
from ..._runtime import import_extra, is_instance
from ..labels import (
    Index,
    Labels,
    column_order,
    feature_names,
    mismatch,
    row_labels,
    variable_spans,
)
from ..storage.laziness import is_lazy
from ..storage.record import Snapshots, joint_precision
from ..storage.views import SideBySide
from .adapter import Adapter, Unwrapped
from .conventions import grid_variables, is_static, sample_of
from .data_arrays import DataArrayAdapter, unwrap_along
from .dimensions import has_times, time_dimension


class DatasetAdapter(Adapter):
    """Every variable of data that has the time dimension, flat and side by side."""

    library = "xarray.Dataset"

    def accepts(self, X: object) -> bool:
        return is_instance(X, "xarray", "Dataset")

    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        time, names = _variables_in_time(X, like)
        static = like.get("static", [])
        if (
            "time_dim" in like and "static" not in like and len(names) > 1
        ):  # It is the record of a fit.
            static = [name for name in names if is_static(X[name], time)]
        names = [name for name in names if name not in static] or names
        wanted = _wanted(X, names, like, of)
        parts = {
            name: unwrap_along(X[name], time, labels, f"{of}, in {name!r}")
            for name, labels in wanted.items()
        }
        shapes = {name: tuple(part.data.shape[1:]) for name, part in parts.items()}
        if wanted.keys() == like.get("shapes", {}).keys() and shapes != like["shapes"]:
            raise mismatch(
                "shapes", list(shapes.items()), list(like["shapes"].items()), of
            )
        labels = Labels(
            library=self.library,
            attrs=dict(X.attrs),
            variables={name: part.labels for name, part in parts.items()},
            shapes=shapes,
            static=static,
        )

        def refill(values: MaybeLazy) -> Snapshots:
            fields = split(values, labels).items()
            return X.assign({name: parts[name].refill(field) for name, field in fields})

        first = next(iter(parts.values()))
        arrays = [part.data for part in parts.values()]
        eps = joint_precision(
            [array.dtype for array in arrays],
            lambda: [_size_of(X[name]) for name in parts],
        )
        return Unwrapped(
            _joined(arrays), labels, first.index, first.is_time, eps, refill=refill
        )

    def window(self, X: Snapshots, given: Unwrapped, rows: slice) -> Snapshots:
        return X.isel({_time_of(given.labels): rows})

    def as_deviations(self, result: Snapshots) -> Snapshots:
        return result.assign(
            {
                name: DataArrayAdapter().as_deviations(one)
                for name, one in result.items()
            }
        )

    def wrap(
        self, snapshots: MaybeLazy, labels: Labels, index: Index | None
    ) -> Snapshots:
        variables = {
            name: DataArrayAdapter().wrap(
                field, labels["variables"][name] | row_labels(labels), index
            )
            for name, field in split(snapshots, labels).items()
        }
        return import_extra("xarray", "xarray").Dataset(
            variables, attrs=labels["attrs"]
        )


def split(rows: MaybeLazy, labels: Labels) -> dict[Hashable, MaybeLazy]:
    """Return each variable's part of some flat rows, in the shape of its grid."""
    return {
        name: rows[:, span].reshape(len(rows), *labels["shapes"][name])
        for name, span in variable_spans(labels).items()
    }


def _size_of(variable: Any) -> float:
    """Return roughly the norm of a variable."""
    values = np.nan_to_num(sample_of(variable, most=2**12) * 1.0)
    return norm(values) * np.sqrt(variable.size / max(values.size, 1))


def _time_of(labels: Labels) -> Hashable | None:
    """Return the time dimension of the Dataset that had these labels, if one had."""
    return next((one["dims"][0] for one in labels.get("variables", {}).values()), None)


def _wanted(
    X: Any, names: list[Hashable], like: Labels, of: str
) -> dict[Hashable, Labels]:
    """Return the variables in the order of `like`, each with its wanted labels."""
    are_series = all(X[name].ndim == 1 for name in names)
    wanted = like.get("variables")
    is_one_for_series = len(names) == 1 and not any(like.get("shapes", {}).values())
    if wanted and not ((are_series or is_one_for_series) and feature_names(like)):
        if not set(names) <= set(wanted) <= set(X.data_vars):
            raise mismatch("variables", names, list(wanted), of)
        return wanted
    if are_series:
        order = column_order(names, like, of)
        names = names if order is None else [names[place] for place in order]
        return {name: like.get("variables", {}).get(name, {}) for name in names}
    if len(names) == 1:
        return {names[0]: like}
    if "dims" in like or "columns" in like:
        raise mismatch("variables", names, feature_names(like) or [like["name"]], of)
    return {name: {} for name in names}


def _variables_in_time(X: Any, like: Labels) -> tuple[Hashable, list[Hashable]]:
    """Return the time dimension, and the variables of data that have it."""
    of_grid = grid_variables(X)
    numeric = [
        name
        for name, variable in X.data_vars.items()
        if variable.ndim and variable.dtype.kind in "biufc" and name not in of_grid
    ]
    if not numeric:
        raise ValueError("X is a Dataset without any variable of numbers to fit.")
    fitted = _time_of(like)
    named = fitted if fitted in X.dims else like.get("time_dim")
    time = time_dimension(X[numeric], named)
    if apart := [
        name for name in numeric if time not in X[name].dims and has_times(X[name])
    ]:
        raise ValueError(
            f"The variable(s) {apart} have other times than {time!r}. Put all on one "
            "time dimension, as interp does, or drop them."
        )
    return time, [name for name in numeric if time in X[name].dims]


def _joined(arrays: list[Any]) -> Any:
    """Put the variables side by side, without reading or copying them."""
    if not any(map(is_lazy, arrays)):
        return SideBySide(arrays)
    da = import_extra("dask.array", "dask")
    flat = []
    for array in arrays:
        if not is_lazy(array):
            array = da.from_array(
                array, name=False, asarray=False, meta=np.empty(0, array.dtype)
            )
        flat.append(array.reshape(len(array), -1))
    return da.concatenate(flat, axis=1)
