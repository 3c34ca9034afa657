"""Remember the labels of a frame or DataArray as plain values, and match others."""

from typing import Any, TypedDict

import numpy as np

from .._linalg import Array
from .clock import Clock, Index
from .containers import frame_library, is_labelled, time_coordinates, time_first
from .record import Snapshots


class Labels(TypedDict, total=False):
    """The labels of some snapshots; empty for a bare array."""

    library: str
    #: Each is `Clock.to_stored`. With runs, `times` is the clock of the longest.
    times: dict[str, Any]
    run_times: list[dict[str, Any]]
    #: The name of the index's level or levels of runs, and the label of each.
    run_names: tuple[Any, list[Any]]
    #: Of a frame.
    columns: list[Any]
    column_levels: list[Any]
    #: Of a DataArray. Each coordinate is (dims, values, attrs).
    name: Any
    attrs: dict[Any, Any]
    dims: list[Any]
    coords: dict[Any, tuple[Any, Array, dict[Any, Any]]]
    #: The names of the levels of each stacked dimension.
    stacked: dict[Any, list[Any]]


def clocks_of(labels: Labels) -> list[Clock]:
    """Return the clock of each run that the labels know; none for a bare array."""
    axes = labels.get("run_times") or ([labels["times"]] if "times" in labels else [])
    return [Clock.from_stored(axis) for axis in axes]


def row_index(X: Snapshots) -> Index | None:
    """Return the pandas index along time, if `X` has one."""
    if is_labelled(X):
        dim = time_first(X).dims[0]
        name = time_coordinates(X).get(dim)
        return X.get_index(dim) if name is None else X[name].to_index().rename(name)
    return X.index if frame_library(X) == "pandas" else None


def feature_labels(X: Snapshots) -> Labels:
    """Return the labels of `X` that do not depend on time."""
    library = frame_library(X)
    if library == "polars":
        return {"library": library, "columns": list(X.columns)}
    if library == "pandas":
        return {
            "library": library,
            "columns": X.columns.tolist(),
            "column_levels": list(X.columns.names),
        }
    if not is_labelled(X):
        return {}
    X = time_first(X)
    stacked = {
        dim: list(X.indexes[dim].names)
        for dim in X.dims[1:]
        if dim in X.indexes and X.indexes[dim].nlevels > 1
    }
    return {
        "library": "xarray",
        "name": X.name,
        "attrs": dict(X.attrs),
        "dims": list(X.dims),
        "coords": {
            name: (coord.dims, np.array(coord.values), dict(coord.attrs))
            for name, coord in X.coords.items()
            if X.dims[0] not in coord.dims and name not in stacked
        },
        "stacked": stacked,
    }


def matched(X: Snapshots, labels: Labels, of: str = "the training data") -> Snapshots:
    """Put the features of `X` in the order of `labels`; refuse any that differ.

    Data without labels of the same kind is passed on, to be read by position.
    """
    if is_labelled(X) and "dims" in labels:
        return _matched_field(X, labels, of)
    if not frame_library(X) or "columns" not in labels:
        return X
    order = permutation(list(X.columns), labels["columns"])
    if order is not None:
        take = X.iloc if frame_library(X) == "pandas" else X
        return X if isinstance(order, slice) else take[:, order]
    # Names against mere positions say nothing of the order.
    if _are_names(X.columns) != _are_names(labels["columns"]):
        return X
    raise _mismatch("feature names", list(X.columns), labels["columns"], of)


def permutation(have: list[Any], want: list[Any]) -> Array | slice | None:
    """Return the index that turns one list of labels into the other, if one does."""
    # Their text also matches labels that equal nothing, such as NaN.
    if have == want or list(map(repr, have)) == list(map(repr, want)):
        return slice(None)
    places = {label: place for place, label in enumerate(have)}
    if len(places) == len(have) == len(want) and set(want) == set(places):
        return np.array([places[label] for label in want])
    return None


def _matched_field(X: Snapshots, labels: Labels, of: str) -> Snapshots:
    dims = labels["dims"][1:]
    others = [dim for dim in X.dims if dim not in dims]
    if len(others) != 1 or X.ndim != len(dims) + 1:
        raise _mismatch("dimensions", list(X.dims), labels["dims"], of)
    X = X.transpose(*others, *dims)
    coords = labels["coords"]
    for dim in dims:
        names = labels.get("stacked", {}).get(dim, [dim])
        if all(name in coords and name in X.coords for name in names):
            have = _keys([X[name].values for name in names])
            order = permutation(have, _keys([coords[name][1] for name in names]))
            if isinstance(order, np.ndarray):
                X = X.isel({dim: order})
    for name, (along, values, _) in coords.items():
        if along and name in X.coords and set(X[name].dims) == set(along):
            have = X[name].transpose(*along).values.ravel()
            if not _alike(have, values.ravel()):
                what = f"values of the coordinate {name!r}"
                raise _mismatch(what, have.tolist(), values.ravel().tolist(), of)
    return X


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


def _are_names(columns: Any) -> bool:
    return all(isinstance(column, str) for column in columns)


def _mismatch(what: str, have: list[Any], want: list[Any], of: str) -> ValueError:
    known = set(want)
    unseen = [label for label in have if label not in known][:3] or have[:3]
    return ValueError(
        f"The {what} should match those of {of}, but there are {len(have)} "
        f"({str(unseen)[1:-1]}, …) for {len(want)} ({str(want[:3])[1:-1]}, …). Select, "
        "rename or regrid them to match, or pass bare values to go by position."
    )
