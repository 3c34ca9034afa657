"""Tables that have named columns and no index: those of polars, Arrow and astropy."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ..._linalg import Array, MaybeLazy
from ..._runtime import import_extra, is_instance
from ..clock import Index
from ..labels import Labels, column_order
from ..record import Snapshots, as_double
from .adapter import Adapter, Unwrapped
from .columns import check_columns, in_given_order, typical_precision
from .units import stripped


class TableAdapter(Adapter):
    """A table that is read column by column."""

    library: str

    @abstractmethod
    def columns(self, table: Any) -> list[tuple[str, Any]]:
        """Return the name and the column for each."""

    @abstractmethod
    def numbers(self, column: Any) -> Any:
        """Return a column as an array with NaN or a mask; None if it is no number."""

    def unwrap(self, X: Snapshots, like: Labels, of: str) -> Unwrapped:
        columns = self.columns(X)
        given = Labels(columns=[name for name, _ in columns])
        order = column_order(given["columns"], like, of)
        if order is not None:
            columns = [columns[place] for place in order]
        names = [name for name, _ in columns]
        arrays = [self.numbers(column) for _, column in columns]
        dtypes = [_dtype_of(column) for _, column in columns]
        check_columns(names, dtypes, [array is not None for array in arrays])
        wanted = like.get("column_units", {})
        parts = [
            stripped(*pair) for pair in zip(arrays, map(wanted.get, names), strict=True)
        ]
        labels = Labels(library=self.library, columns=names)
        if units := {
            name: unit for name, (_, unit) in zip(names, parts, strict=True) if unit
        }:
            labels["column_units"] = units
        kinds = [values.dtype for values, _ in parts]
        dtype = np.result_type(np.float32, *set(kinds))
        data = np.array([as_double(values, dtype) for values, _ in parts]).T
        return Unwrapped(
            data,
            labels,
            eps=typical_precision(kinds),
            frame=self.frame(X, names),
            refill=lambda filled: self.wrap(in_given_order(filled, order), given, None),
        )

    def frame(self, table: Any, names: list[str]) -> Any:
        """Return these columns as a frame that scikit-learn knows, if it does."""
        return None


class PolarsAdapter(TableAdapter):
    """A frame of polars, in which results come back too."""

    library = "polars"

    def accepts(self, X: object) -> bool:
        return is_instance(X, "polars", "DataFrame")

    def columns(self, table: Any) -> list[tuple[str, Any]]:
        return [(column.name, column) for column in table.get_columns()]

    def numbers(self, column: Any) -> Array | None:
        if column.dtype.is_float():
            return column.to_numpy()
        is_number = column.dtype.is_numeric() or str(column.dtype) == "Boolean"
        return column.cast(float).to_numpy() if is_number else None

    def frame(self, table: Any, names: list[str]) -> Any:
        return table[names]

    def wrap(
        self, snapshots: MaybeLazy, labels: Labels, index: Index | None
    ) -> Snapshots:
        pl = import_extra("polars", "polars")
        return pl.DataFrame(np.asarray(snapshots), labels["columns"], orient="row")


class ArrowAdapter(TableAdapter):
    """A table or a record batch of Arrow."""

    library = "pyarrow"

    def accepts(self, X: object) -> bool:
        return any(is_instance(X, "pyarrow", kind) for kind in ("Table", "RecordBatch"))

    def columns(self, table: Any) -> list[tuple[str, Any]]:
        return list(zip(table.schema.names, table.columns, strict=True))

    def numbers(self, column: Any) -> Array | None:
        import pyarrow.types as types

        if types.is_floating(column.type):
            return np.asarray(column)
        tests = (types.is_integer, types.is_decimal, types.is_boolean)
        is_number = any(test(column.type) for test in tests)
        return np.asarray(column.cast("double", safe=False)) if is_number else None


class AstropyAdapter(TableAdapter):
    """A table of astropy, whose columns may have masks and units."""

    library = "astropy"

    def accepts(self, X: object) -> bool:
        return is_instance(X, "astropy.table", "Table")

    def columns(self, table: Any) -> list[tuple[str, Any]]:
        return list(table.columns.items())

    def numbers(self, column: Any) -> Any:
        is_array = isinstance(column, np.ndarray) and column.ndim == 1
        return column if is_array and column.dtype.kind in "biufc" else None


def _dtype_of(column: Any) -> Any:
    return getattr(column, "dtype", getattr(column, "type", type(column).__name__))
