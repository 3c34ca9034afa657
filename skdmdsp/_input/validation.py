"""Turn what the user passed into a `Record`, or say what is wrong with it."""

import math
import re
from typing import Any

import numpy as np
from scipy import sparse

from .._findings import warn
from .._linalg import Array
from .._runtime import import_extra, is_instance
from .blocks import BlockRecord
from .containers import frame_library, is_labelled, is_lazy, time_first
from .files import as_stored, unreadable
from .record import Record, Snapshots, as_double, precision

#: A list of fewer tables than this is more likely one of trials than of snapshots.
_FEW_TRIALS = 16
_SEPARATOR = (
    "If it was read from text, the separator was probably wrong: give read_csv the "
    "file's own, such as ';' or a tab."
)


def as_record(
    X: Snapshots,
    *,
    verbose: bool = False,
    lazy: bool = False,
    scales: Array | None = None,
) -> Record:
    """Wrap `X` without reading its values; with `lazy`, always as a Dask record."""
    data, eps = _unwrap(time_first(X))
    _check_shape(data.shape)
    if lazy or is_lazy(data):
        from .lazy import DaskRecord

        return DaskRecord(data, eps, verbose, scales)
    return BlockRecord(data, eps, verbose, scales)


def as_values(X: Snapshots) -> Array:
    """Return all of `X` in memory and in double precision, NaN where it is missing."""
    data = _unwrap(np.atleast_1d(X) if np.isscalar(X) else X)[0]
    dtype = np.dtype(complex if data.dtype.kind == "c" else float)
    return as_double(data.compute() if is_lazy(data) else data[...], dtype)


def _unwrap(X: Snapshots) -> tuple[Any, float | None]:
    """Return a numeric array that can be sliced, and a frame's precision."""
    if sparse.issparse(X):
        raise TypeError(
            "Sparse input is not supported, because modes and snapshots are dense. "
            "Pass X.toarray()."
        )
    if is_instance(X, "xarray", "Dataset"):
        raise TypeError(
            f"X is an xarray Dataset with the variables {list(X.data_vars)}. Pass one "
            "of them, X[name], or stack them with X.to_dataarray()."
        )
    if is_instance(X, "polars", "LazyFrame"):
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    if frame_library(X):
        return _frame_values(X)
    if is_labelled(X):
        # A variable that is still in its file is read slice by slice.
        X = X.variable if X.chunks is None else X.data
    if isinstance(X, list | tuple):
        X = _stack(X)
    if isinstance(X, np.matrix) or not _is_array(X):
        X = np.asarray(X)
    if X.ndim == 0:
        raise TypeError(
            f"X must be an array with one snapshot per row; got {X!r:.80}. To use a "
            "file, open it first."
        )
    if X.dtype.kind not in "biufc":
        return _as_numbers(np.asarray(X)), None
    if is_lazy(X):
        from .lazy import with_fills_masked

        return with_fills_masked(X), None
    return (X if isinstance(X, np.ndarray) else as_stored(X)), None


def _is_array(X: Snapshots) -> bool:
    try:
        return isinstance(getattr(X, "dtype", None), np.dtype) and all(
            hasattr(X, name) for name in ("shape", "ndim", "__getitem__")
        )
    except (RuntimeError, ValueError) as error:  # As h5py and netCDF4 do once closed.
        raise unreadable("X", error) from error


def _stack(snapshots: Any) -> Any:
    for index, snapshot in enumerate(snapshots):
        if np.shape(snapshot) != np.shape(snapshots[0]):
            raise ValueError(
                f"Every snapshot must have the same shape, but snapshot {index} has "
                f"{np.shape(snapshot)} and snapshot 0 has {np.shape(snapshots[0])}."
            )
    shape = list(np.shape(snapshots[0]) if snapshots else ())
    if len(shape) == 2 and 1 < len(snapshots) < min(shape[0] / 2, _FEW_TRIALS):
        warn(
            "list of tables",
            f"X is a list of {len(snapshots)} tables of {shape[0]} rows, and each is "
            "read as one snapshot. If they are trials, pass numpy.vstack(X) with "
            "runs=...; if not, numpy.stack(X).",
        )
    if any(map(is_lazy, snapshots)):
        return import_extra("dask.array", "dask").stack(snapshots)
    if any(map(np.ma.isMaskedArray, snapshots)):
        return np.ma.stack(snapshots)
    return np.asarray(snapshots)


def _as_numbers(values: Any) -> Any:
    """Convert an array of objects; refuse text and dates."""
    if values.dtype.kind != "O":
        raise ValueError(
            f"X must hold numbers, but its dtype is {values.dtype}. Convert text with "
            "X.astype(float), and keep dates out of the values."
        )
    is_complex = any(isinstance(value, complex) for value in values.flat)
    try:
        return values.astype(complex if is_complex else float)
    except (TypeError, ValueError) as error:
        position = next(
            (at for at, value in np.ndenumerate(values) if not _is_number(value)), ()
        )
        raise type(error)(
            f"X must hold numbers, but X{list(position)} does not: {error}. Drop or "
            "encode that feature."
        ) from error


def _is_number(value: object) -> bool:
    return value is None or isinstance(value, int | float | complex | np.number)


def _frame_values(frame: Any) -> tuple[Any, float]:
    if not frame.shape[1]:
        raise ValueError(
            f"X is a frame with no columns: 0 feature(s) (shape={frame.shape}). "
            + _SEPARATOR
        )
    if frame_library(frame) == "polars":
        kinds = [
            frame[:0, index].to_numpy().dtype
            if dtype.is_numeric() or str(dtype) == "Boolean"
            else np.dtype("U1")
            for index, dtype in enumerate(frame.dtypes)
        ]
        _check_columns(frame, kinds)
        values = frame.to_numpy()
    else:
        if any(is_instance(dtype, "pandas", "SparseDtype") for dtype in frame.dtypes):
            raise TypeError(
                "Sparse columns are not supported. Pass X.sparse.to_dense()."
            )
        if any(dtype == np.dtype("O") for dtype in frame.dtypes):
            frame = frame.infer_objects()
        kinds = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
        _check_columns(frame, kinds)
        if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
            values = frame.to_numpy()
        else:
            dtype = np.result_type(float, *set(kinds))
            values = frame.to_numpy(dtype=dtype, na_value=np.nan)
    # A coarse column spoils one direction only, so the typical column sets the rank.
    eps = sorted(map(precision, kinds))[(len(kinds) - 1) // 2]
    return (_as_numbers(values) if values.dtype.kind == "O" else values), eps


def _check_columns(frame: Any, kinds: list[Any]) -> None:
    # polars gives decimals as objects, and has marked what is not a number as text.
    allowed = "biufcO" if frame_library(frame) == "polars" else "biufc"
    for name, dtype, kind in zip(frame.columns, frame.dtypes, kinds, strict=True):
        if kind.kind not in allowed:
            if len(kinds) == 1 and re.search("[,;\t|]", str(name)):
                raise ValueError(f"X has the one text column {name!r}. {_SEPARATOR}")
            raise ValueError(
                f"Column {name!r} has dtype {dtype}, but snapshots must be numbers. "
                "Drop or convert it; if it holds the times, make it the index of a "
                f"pandas frame with X.set_index({name!r})."
            )


class OneDimensionalError(ValueError):
    """X is a single series or a single snapshot, and it is not known which."""


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) == 1:
        raise OneDimensionalError(
            f"Expected one snapshot per row, but got a 1-D array of shape {shape}. "
            "Reshape your data: for a single series use X.reshape(-1, 1), or "
            "X.to_frame(); for a single snapshot use X.reshape(1, -1)."
        )
    if any(map(math.isnan, shape)):
        raise ValueError(
            "The chunk sizes of X are unknown. Call X.compute_chunk_sizes() first."
        )
    if 0 in shape:
        what = "feature" if shape[0] else "sample"
        raise ValueError(
            f"Found array with 0 {what}(s) (shape={shape}) while a minimum of 1 is "
            "required."
        )
