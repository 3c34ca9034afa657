"""Tables with named columns: those of pandas, Dask, polars, Arrow and astropy."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._linalg import Array, MaybeLazy
from ..._runtime import import_extra, is_instance
from ..labels import Index, Labels, column_order
from ..storage.record import Snapshots, as_double, joint_precision
from .adapter import Adapter, Unwrapped
from .arrays import as_numbers, first_text, stripped

_SEPARATOR = (
    "If it was read from text, the separator was probably wrong: give read_csv the "
    "file's own, such as ';' or a tab."
)


class PandasAdapter(Adapter):
    """Columns with names, and rows with an index."""

    library = "pandas"

    def accepts(self, X: object) -> bool:
        return any(
            is_instance(X, library, kind)
            for library in ("pandas", "dask.dataframe")
            for kind in ("DataFrame", "Series")
        )

    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        if is_instance(X, "dask.dataframe", type(X).__name__):
            # Its partitions have unknown lengths, and its results are plain arrays.
            computed = self.unwrap(X.compute(), like, of)
            computed.labels.pop("library", None)
            return computed
        if not len(X):
            raise ValueError(
                "X has no rows: 0 sample(s). If it was read from a file, that has only "
                "a header, or a filter left nothing."
            )
        if X.ndim == 1:
            return Unwrapped(_values(X.to_frame())[0][:, 0], {"name": X.name}, X.index)
        columns = X.columns
        names = columns.to_numpy(object).tolist()
        if (order := column_order(names, like, of)) is not None:
            X = X.iloc[:, order]
            names = [names[place] for place in order]
        values, eps = _values(X)
        labels = Labels(
            library=self.library,
            columns=names,
            column_levels=list(X.columns.names),
        )

        def refill(filled: MaybeLazy) -> Snapshots:
            return type(X)(in_given_order(filled, order), X.index, columns)

        return Unwrapped(values, labels, X.index, eps=eps, frame=X, refill=refill)

    def window(self, X: Snapshots, given: Unwrapped, rows: slice) -> Snapshots:
        is_lazy = is_instance(X, "dask.dataframe", type(X).__name__)
        if is_lazy and X.ndim == 1:
            return given.data[rows]
        assert given.index is not None
        return (given.frame if is_lazy else X).iloc[rows].set_axis(given.index[rows])

    def wrap(
        self, snapshots: MaybeLazy, labels: Labels, index: Index | None
    ) -> Snapshots:
        pd = import_extra("pandas", "pandas")
        columns = pd.Index(labels["columns"]).set_names(labels["column_levels"])
        return pd.DataFrame(np.asarray(snapshots), index, columns)


def _values(frame: Any) -> tuple[Array, float]:
    """Return the numbers of a frame, and their precision."""
    dtypes = frame.dtypes.tolist()
    if any(is_instance(dtype, "pandas", "SparseDtype") for dtype in set(dtypes)):
        raise TypeError("Sparse columns are not supported. Pass X.sparse.to_dense().")
    if np.dtype("O") in set(dtypes):
        frame = frame.infer_objects()
        dtypes = frame.dtypes.tolist()
    kinds = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    are_numbers = [kind.kind in "biufc" for kind in kinds]
    check_columns(
        frame.columns,
        dtypes,
        are_numbers,
        lambda at: frame.iloc[:, at].dropna().items(),
    )
    if all(isinstance(dtype, np.dtype) for dtype in set(dtypes)):
        values = frame.to_numpy()
    else:
        dtype = np.result_type(float, *set(kinds))
        values = frame.to_numpy(dtype=dtype, na_value=np.nan)
    if values.dtype.kind == "O":
        values = as_numbers(values)
    return values, _precision(values, kinds)


class NarwhalsAdapter(Adapter):
    """A frame of polars or a table of Arrow, which narwhals reads alike."""

    library = "polars"

    def accepts(self, X: object) -> bool:
        kinds = (
            ("polars", "DataFrame"),
            ("polars", "Series"),
            ("pyarrow", "Table"),
            ("pyarrow", "RecordBatch"),
        )
        return any(is_instance(X, *kind) for kind in kinds)

    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        if is_instance(X, "polars", "Series"):
            return Unwrapped(
                self.unwrap(X.to_frame(), {}, of).data[:, 0], {"name": X.name}
            )
        is_polars = is_instance(X, "polars", "DataFrame")
        table = nw.from_native(X) if is_polars else nw.from_arrow(X, backend="pyarrow")
        names = table.columns
        own = names
        if (order := column_order(names, like, of)) is not None:
            table = table[:, order.tolist()]
            own = table.columns
        # Narwhals takes long over each type, so it sees one column of each.
        native = table.to_native()
        types = list(map(type, native.dtypes)) if is_polars else native.schema.types
        places = dict(zip(types, range(len(types)), strict=True))
        schema = table[:, list(places.values())].schema if places else {}
        found = dict(zip(places, schema.values(), strict=True))
        is_number = {
            key: one.is_numeric() or one == nw.Boolean for key, one in found.items()
        }
        check_columns(
            own,
            [found[key] for key in types],
            [is_number[key] for key in types],
            lambda at: enumerate(table[:, at].to_list()),
        )
        kind_of = {
            key: np.dtype("f4" if one == nw.Float32 else "f8")
            for key, one in found.items()
        }
        kinds = [kind_of[key] for key in types]
        numbers = table
        if len(found) > 1 or not found[types[0]].is_float():
            numbers = table.select(nw.all().cast(nw.Float64))
        labels = Labels(columns=own)
        values = numbers.to_numpy()
        eps = _precision(values, kinds)
        if not is_polars:  # The results of Arrow are arrays.
            refill = partial(in_given_order, order=order)
            return Unwrapped(values, labels, eps=eps, refill=refill)
        return Unwrapped(
            values,
            Labels(library=self.library) | labels,
            eps=eps,
            frame=table.to_native(),
            refill=lambda filled: self.wrap(
                in_given_order(filled, order), Labels(columns=names), None
            ),
        )

    def wrap(
        self, snapshots: MaybeLazy, labels: Labels, index: Index | None
    ) -> Snapshots:
        backend = import_extra("polars", "polars")
        table = nw.from_numpy(np.asarray(snapshots), labels["columns"], backend=backend)
        return table.to_native()


class AstropyAdapter(Adapter):
    """A table of astropy, whose columns may have masks and units."""

    def accepts(self, X: object) -> bool:
        return is_instance(X, "astropy.table", "Table")

    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        names = X.colnames
        if (order := column_order(names, like, of)) is not None:
            names = [names[place] for place in order]
        columns = [X[name] for name in names]
        dtypes = [getattr(one, "dtype", type(one).__name__) for one in columns]
        are_numbers = [
            isinstance(one, np.ndarray) and one.ndim == 1 and one.dtype.kind in "biufc"
            for one in columns
        ]
        check_columns(names, dtypes, are_numbers, lambda at: enumerate(columns[at]))
        wanted = like.get("column_units", {})
        arrays, units = zip(
            *map(stripped, columns, map(wanted.get, names)), strict=True
        )
        labels = Labels(columns=names)
        if any(units):
            labels["column_units"] = {
                name: unit for name, unit in zip(names, units, strict=True) if unit
            }
        kinds = [values.dtype for values in arrays]
        dtype = np.result_type(np.float32, *set(kinds))
        values = np.array([as_double(one, dtype) for one in arrays]).T
        return Unwrapped(
            values,
            labels,
            eps=_precision(values, kinds),
            refill=partial(in_given_order, order=order),
        )


def check_columns(
    names: Sequence[Any],
    dtypes: Sequence[Any],
    are_numbers: Sequence[bool],
    cells: Callable[[int], Iterable[tuple[Any, Any]]],
) -> None:
    """Refuse a table without columns, or with one that does not hold numbers.

    `cells` gives the row and the value of each cell, in the column at a position.
    """
    if not len(names):
        raise ValueError(f"X is a frame with no columns: 0 feature(s). {_SEPARATOR}")
    if all(are_numbers):
        return
    at = list(are_numbers).index(False)
    name = names[at]
    if len(names) == 1 and re.search("[,;\t|]", str(name)):
        raise ValueError(f"X has the one text column {name!r}. {_SEPARATOR}")
    fact = f"Column {name!r} has dtype {dtypes[at]}"
    cure = (
        "Drop or convert it; if it holds the times, make it the index of a pandas "
        f"frame with X.set_index({name!r})."
    )
    if cell := first_text(cells(at)):
        row, text = cell
        fact += f", and holds {text!r:.60} in row {row}"
        if re.fullmatch(r"[-+]?\d[\d.' ]*[,' ][\d.,]+(e[-+]?\d+)?", text.strip(), re.I):
            cure = "Give read_csv the file's own decimal= and thousands=."
        elif any(not first_text([one]) for one in cells(at)):
            cure = (
                f"If that means missing, give read_csv na_values={text!r:.60}; if it "
                "is no snapshot, such as a row of units, skip it."
            )
    raise ValueError(f"{fact}, but snapshots must be numbers. {cure}")


def _precision(values: Array, dtypes: Sequence[np.dtype]) -> float:
    """Return the rounding of a table whose columns were stored in these types."""
    return joint_precision(
        dtypes, lambda: np.abs(np.nan_to_num(values[:64])).max(axis=0, initial=0)
    )


def in_given_order(values: MaybeLazy, order: Array | None) -> Array:
    """Undo the order into which the columns of a table were put."""
    return (
        np.asarray(values) if order is None else np.asarray(values)[:, order.argsort()]
    )
