"""Arrays in memory, in files or in Dask, their units, and lists of snapshots."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config

from ..._devices import AnyArray, is_on_device, namespace, place_of
from ..._linalg import Array
from ..._runtime import import_extra, is_instance
from ..labels import Labels, may_hold_dates
from ..storage.device import OnDevice
from ..storage.files import as_stored, unreadable
from ..storage.laziness import is_lazy
from ..storage.record import Snapshots
from .adapter import Adapter, Unwrapped
from .dimensions import has_times

#: A list of fewer tables than this is more likely one of trials than of snapshots.
_FEW_TRIALS = 16


class ArrayAdapter(Adapter):
    """Anything without labels. It may have a mask, a fill value or a unit."""

    def accepts(self, X: object) -> bool:
        return True

    def window(self, X: Snapshots, given: Unwrapped, rows: slice) -> Snapshots:
        return given.data[rows]

    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        _refuse_other_containers(X)
        if isinstance(X, list | tuple):
            X, unit = _stacked(X, like.get("unit"))
        else:
            X, unit = stripped(X, like.get("unit"))
        return Unwrapped(as_sliceable(X), {} if unit is None else {"unit": unit})


def as_sliceable(X: Any) -> Any:
    """Return numbers that slice like an array, masked where a file has filled them."""
    if is_on_device(X):
        X = _dispatched(X)
    if isinstance(X, np.matrix) or not _is_array(X):
        X = np.asarray(X)
    if X.ndim == 0:
        raise TypeError(
            f"X must be an array with one snapshot per row; got {X!r:.80}. To use a "
            "file, open it first."
        )
    if X.dtype.kind not in "biufc":
        return as_numbers(np.asarray(X))
    return X if isinstance(X, np.ndarray | OnDevice) or is_lazy(X) else as_stored(X)


def _dispatched(X: AnyArray) -> OnDevice | Array:
    """Leave an array on its device if scikit-learn is set to, or let NumPy read it."""
    if is_instance(X, "torch", "Tensor"):  # No gradient flows through a fit.
        X = X.detach()
    if not get_config()["array_api_dispatch"]:
        try:
            return np.asarray(X)
        except (TypeError, RuntimeError) as error:
            raise TypeError(
                f"X is an array of {place_of(X)}, which NumPy cannot read. To work on "
                "it there, call sklearn.set_config(array_api_dispatch=True). Or copy "
                "it to a NumPy array."
            ) from error
    try:
        namespace(X).zeros(0, dtype=namespace(X).float64, device=X.device)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"X is an array of {place_of(X)}, which has no double precision, and DMD "
            "needs it. Move X to the CPU."
        ) from error
    return OnDevice(X)


def refuse_device(X: Any, who: str) -> None:
    """Refuse data that scikit-learn is set to leave on its device."""
    if isinstance(X, OnDevice):
        raise TypeError(
            f"{who} works on the host, but X is an array of {place_of(X.source)}. Copy "
            "it to a NumPy array. Only the fit of SparseDMD, SparseDMDPath and "
            "SparseDMDCV follows array_api_dispatch."
        )


def refuse_trials(X: Snapshots) -> None:
    """Refuse a list of tables that are trials rather than snapshots."""
    if not isinstance(X, list | tuple) or len(X) < 2 or len(np.shape(X[0])) != 2:
        return
    first = X[0]
    are_few = len(X) < min(np.shape(first)[0] / 2, _FEW_TRIALS)
    names = [name for name in getattr(first, "columns", ()) if isinstance(name, str)]
    is_dated = is_instance(first, "pandas", "DataFrame") and may_hold_dates(first.index)
    is_ragged = len({np.shape(table)[0] for table in X}) > 1
    if are_few or names or is_dated or is_ragged:
        raise ValueError(
            f"X is a list of {len(X)} tables, which could be trials or snapshots. Join "
            "trials with pandas.concat(X, keys=range(len(X))), or with numpy.vstack(X) "
            "and runs=.... Snapshots must have the same shape: pass numpy.stack(X)."
        )


def _refuse_other_containers(X: Snapshots) -> None:
    if sparse.issparse(X) or (is_instance(X, "torch", "Tensor") and X.is_sparse):
        raise TypeError(
            "Sparse input is not supported, because modes and snapshots are dense. "
            "Pass X.toarray(), or in PyTorch X.to_dense()."
        )
    if is_instance(X, "polars", "LazyFrame"):
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    if is_instance(X, "netCDF4", "Dataset"):
        X = X.variables
    if isinstance(X, Mapping) or is_instance(X, "zarr", "Group"):
        raise TypeError(
            f"X holds the variables {list(X.keys())[:8]}. Pass one variable, as in "
            "X[name], or several as an xarray.Dataset or a pandas.DataFrame."
        )


def _is_array(X: Snapshots) -> bool:
    try:
        return isinstance(getattr(X, "dtype", None), np.dtype) and all(
            hasattr(X, name) for name in ("shape", "ndim", "__getitem__")
        )
    except (RuntimeError, ValueError) as error:  # As h5py and netCDF4 do once closed.
        raise unreadable("X", error) from error


def _stacked(snapshots: Any, unit: str | None) -> tuple[Any, str | None]:
    """Return a list of snapshots as one array in one unit, and that unit."""
    _check_alike(snapshots)
    parts = []
    found = None
    for snapshot in snapshots:
        values, own = stripped(snapshot, found or unit)
        found = found or own
        parts.append(values)
    if any(map(is_lazy, parts)):
        return import_extra("dask.array", "dask").stack(parts), found
    if parts and all(map(is_on_device, parts)):
        return namespace(parts[0]).stack(parts), found
    if any(map(np.ma.isMaskedArray, parts)):
        return np.ma.stack(parts), found
    return np.asarray(parts), found


def _check_alike(snapshots: Any) -> None:
    """Refuse snapshots of other shapes or labels than the first."""
    first = snapshots[0] if snapshots else ()
    if is_instance(first, "xarray", "DataArray") and has_times(first):
        raise TypeError(
            "X is a list of DataArrays that each have their own times, so they are no "
            "snapshots. If they are variables, pass them as one xarray.Dataset. If "
            "they are trials, join them with xarray.concat and pass runs=..."
        )
    for index, snapshot in enumerate(snapshots):
        if np.shape(snapshot) != np.shape(first):
            raise ValueError(
                f"Every snapshot must have the same shape, but snapshot {index} has "
                f"{np.shape(snapshot)} and snapshot 0 has {np.shape(first)}."
            )
        if _is_reordered(snapshot, first):
            raise ValueError(
                f"Snapshot {index} has the labels of snapshot 0 in another order. Join "
                "the list with pandas.DataFrame or xarray.concat, which align them."
            )


def _is_reordered(snapshot: Any, first: Any) -> bool:
    return any(
        have != want and set(have) == set(want)
        for have, want in zip(_axis_labels(snapshot), _axis_labels(first), strict=False)
    )


def _axis_labels(snapshot: Any) -> list[list[Any]]:
    if is_instance(snapshot, "xarray", "DataArray"):
        return [list(snapshot.dims), *map(list, snapshot.indexes.values())]
    return [list(axis) for axis in getattr(snapshot, "axes", ())]


def as_numbers(values: Any) -> Any:
    """Convert an array of objects; refuse text and dates."""
    if values.dtype.kind != "O":
        cell = first_text(np.ndenumerate(values)) if values.dtype.kind in "US" else None
        found = f", and X{list(cell[0])} is {cell[1]!r}" if cell else ""
        raise ValueError(
            f"X must hold numbers, but its dtype is {values.dtype}{found}. Convert "
            "text with X.astype(float), and keep dates out of the values."
        )
    is_complex = any(isinstance(value, complex) for value in values.flat)
    try:
        return values.astype(complex if is_complex else float)
    except (TypeError, ValueError) as error:
        position = (first_text(np.ndenumerate(values)) or [()])[0]
        raise type(error)(
            f"X must hold numbers, but X{list(position)} does not: {error}. Drop or "
            "encode that feature."
        ) from error


def first_text(cells: Iterable[tuple[Any, Any]]) -> tuple[Any, str] | None:
    """Return the place and the text of the first cell that spells no number."""
    for place, value in cells:
        try:
            complex(0 if value is None else value)
        except (TypeError, ValueError):
            return place, str(value)
    return None


def stripped(values: Any, wanted: str | None = None) -> tuple[Any, str | None]:
    """Return plain or masked numbers in the `wanted` unit, and their unit if any."""
    if is_instance(values, "astropy.utils.masked", "Masked"):
        numbers, unit = stripped(values.unmasked, wanted)
        return np.ma.array(numbers, mask=values.mask), unit
    if is_instance(values, "astropy.table", "Column"):
        numbers = np.ma.getdata(values.data)
        plain = numbers if values.unit is None else numbers * values.unit
        numbers, unit = stripped(plain, wanted)
        return np.ma.array(numbers, mask=np.ma.getmaskarray(values.data)), unit
    if is_instance(values, "astropy.units", "Quantity"):
        quantity = _converted(values, wanted, values.unit)
        return quantity.value, str(quantity.unit)
    if is_instance(values, "pint", "Quantity"):
        quantity = _converted(values, wanted, values.units)
        return quantity.magnitude, str(quantity.units)
    return values, None


def _converted(quantity: Any, wanted: str | None, unit: object) -> Any:
    if wanted is None or wanted == str(unit):
        return quantity
    try:
        return quantity.to(wanted)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"X is in {str(unit)!r}, which cannot be converted to the {wanted!r} of "
            "the fit. Convert it, or pass bare values."
        ) from error
