"""The DataArrays of xarray, whose values may be in memory, in a file or in Dask."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._findings import warn
from ..._linalg import Array, MaybeLazy
from ..._runtime import import_extra, is_instance
from ..labels import Index, Labels, column_order, feature_names, mismatch, permutation
from ..storage.record import Snapshots
from .adapter import Adapter, Unwrapped
from .arrays import as_sliceable
from .conventions import of_deviations, valid_limits, with_fills_masked, without_ranges
from .dimensions import row_index, time_dimension

#: The index by which each dimension was put in order, if it had to be.
Orders = dict[Hashable, Array]


class DataArrayAdapter(Adapter):
    """Named dimensions with coordinates, of which any may be time."""

    library = "xarray"

    def accepts(self, X: object) -> bool:
        return is_instance(X, "xarray", "DataArray")

    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        if not X.ndim:
            return Unwrapped(as_sliceable(X.values))
        if len(like.get("variables", ())) == 1 and any(like["shapes"].values()):
            (like,) = like["variables"].values()
        time = None if "dims" in like else time_dimension(X, like.get("time_dim"))
        return unwrap_along(X, time, like, of)

    def as_deviations(self, result: Snapshots) -> Snapshots:
        result = result.copy(deep=False)
        result.attrs = of_deviations(result.attrs)
        return result

    def window(self, X: Snapshots, given: Unwrapped, rows: slice) -> Snapshots:
        return X.isel({given.labels["dims"][0]: rows})

    def wrap(
        self, snapshots: MaybeLazy, labels: Labels, index: Index | None
    ) -> Snapshots:
        assert index is not None
        xr = import_extra("xarray", "xarray")
        dims = labels["dims"]
        field = xr.DataArray(
            snapshots,
            labels["coords"],
            dims,
            labels["name"],
            without_ranges(labels["attrs"]),
        )
        if "run_names" in labels:
            times = xr.Coordinates.from_pandas_multiindex(index, dims[0])
        else:
            name = labels["times"]["name"] or dims[0]
            values = index.rename(name) if name == dims[0] else index
            times = {name: (dims[0], values, labels.get("time_attrs"))}
        return restacked(field.assign_coords(times), labels)


def unwrap_along(X: Any, time: Hashable | None, like: Labels, of: str) -> Unwrapped:
    """Take a DataArray apart along this dimension, or the one that `like` lacks."""
    if "dims" in like:
        ordered, orders = _matched(X, like, of)
    else:
        ordered, orders = _by_columns(X.transpose(time, ...), like, of)
    index, is_time = row_index(ordered, ordered.dims[0])

    def refill(values: MaybeLazy) -> Snapshots:
        undone = {dim: order.argsort() for dim, order in orders.items()}
        filled = ordered.copy(data=values).isel(undone).transpose(*X.dims)
        filled.attrs = without_ranges(X.attrs)
        filled.encoding = {}  # Its packing need not hold the new values.
        return filled

    axes = tuple(map(X.dims.index, ordered.dims))
    labels = _labels(ordered)
    return Unwrapped(_values(ordered), labels, index, is_time, axes=axes, refill=refill)


def restacked(field: Any, labels: Labels) -> Any:
    """Give the stacked dimensions of a DataArray their index again."""
    for levels in labels.get("stacked", {}).values():
        field = field.set_xindex(levels)
    return field


def _values(X: Any) -> Any:
    """Return the numbers, masked or NaN where the attributes say they are missing."""
    variable = with_fills_masked(X.variable)
    limits = valid_limits(X)
    if X.chunks is None:  # A variable that is still in its file is read slice by slice.
        values = as_sliceable(variable)
        return values if limits is None else replace(values, limits=limits)
    if limits is not None:
        variable = variable.where((variable >= limits[0]) & (variable <= limits[1]))
    return as_sliceable(variable.data)


def _labels(X: Any) -> Labels:
    time = X.dims[0]
    stacked = {
        dim: list(X.indexes[dim].names)
        for dim in X.dims[1:]
        if dim in X.indexes and X.indexes[dim].nlevels > 1
    }
    return Labels(
        library="xarray",
        name=X.name,
        attrs=dict(X.attrs),
        dims=list(X.dims),
        coords={
            name: (coord.dims, np.array(coord.values), dict(coord.attrs))
            for name, coord in X.coords.items()
            if time not in coord.dims and name not in stacked
        },
        stacked=stacked,
        time_attrs=dict(X[time].attrs) if time in X.coords else {},
    )


def _by_columns(X: Any, like: Labels, of: str) -> tuple[Any, Orders]:
    """Put the features in the order of the columns of a frame, if they have names."""
    names = feature_names(_labels(X)) if like else None
    order = None if names is None else column_order(names, like, of)
    return (X, {}) if order is None else (X[:, order], {X.dims[1]: order})


def _matched(X: Snapshots, labels: Labels, of: str) -> tuple[Any, Orders]:
    """Put the dimensions and the coordinates in the order of the labels."""
    orders = Orders()
    dims = labels["dims"][1:]
    others = [dim for dim in X.dims if dim not in dims]
    if len(others) != 1 or X.ndim != len(dims) + 1:
        raise mismatch("dimensions", list(X.dims), labels["dims"], of)
    X = X.transpose(*others, *dims)
    coords = labels["coords"]
    for dim in dims:
        names = labels.get("stacked", {}).get(dim, [dim])
        if all(name in coords and name in X.coords for name in names):
            have = _keys([X[name].values for name in names])
            order = permutation(have, _keys([coords[name][1] for name in names]))
            if isinstance(order, np.ndarray):
                X = X.isel({dim: order})
                orders[dim] = order
    for name, (along, values, _) in coords.items():
        if along and name in X.coords and set(X[name].dims) == set(along):
            have = X[name].transpose(*along).values.ravel()
            if not _alike(have, values.ravel()):
                what = f"values of the coordinate {name!r}"
                raise mismatch(what, have.tolist(), values.ravel().tolist(), of)
    _warn_of_other_units(X.attrs.get("units"), labels["attrs"].get("units"), of)
    return X, orders


def _warn_of_other_units(have: object, want: object, of: str) -> None:
    """Warn only, since an attribute is free text and may spell one unit in two ways."""
    if have is not None and want is not None and str(have) != str(want):
        warn(
            "units",
            f"These values are in {have!r}, but those of {of} are in {want!r}. Nothing "
            "is converted. Convert them, or give both the same attribute 'units'.",
        )


def _keys(levels: list[Array]) -> list[tuple[Any, ...]]:
    """Label each position, in single precision where that tells them apart."""
    exact = list(zip(*(level.tolist() for level in levels), strict=True))
    narrow = [
        level.astype("f4") if level.dtype.kind == "f" else level for level in levels
    ]
    rounded = list(zip(*(level.tolist() for level in narrow), strict=True))
    return rounded if len(set(rounded)) == len(set(exact)) else exact


def _alike(have: Array, want: Array) -> bool:
    """Compare coordinates, which files often store in single precision."""
    if have.shape != want.shape:
        return False
    if have.dtype.kind in "iuf" and want.dtype.kind in "iuf":
        single = np.float32 in (have.dtype, want.dtype)
        slack = (2e-7 if single else 1e-12) * np.nanmax(np.abs(want), initial=0)
        return np.allclose(have, want, 0, slack, equal_nan=True)
    return isinstance(permutation(list(have), list(want)), slice)
