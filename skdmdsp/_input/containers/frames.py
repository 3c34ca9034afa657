"""The frames and series of pandas, and those of Dask."""

from typing import Any

import numpy as np

from ..._linalg import Array, MaybeLazy
from ..._runtime import import_extra, is_instance
from ..clock import Index
from ..labels import Labels, column_order
from ..record import Snapshots
from .adapter import Adapter, Unwrapped
from .arrays import as_numbers
from .columns import check_columns, in_given_order, typical_precision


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
        if X.ndim == 1:
            return Unwrapped(_values(X.to_frame())[0][:, 0], {"name": X.name}, X.index)
        columns = X.columns
        if (order := column_order(list(columns), like, of)) is not None:
            X = X.iloc[:, order]
        values, eps = _values(X)
        labels = Labels(
            library=self.library,
            columns=X.columns.tolist(),
            column_levels=list(X.columns.names),
        )

        def refill(filled: MaybeLazy) -> Snapshots:
            return type(X)(in_given_order(filled, order), X.index, columns)

        return Unwrapped(values, labels, X.index, eps=eps, frame=X, refill=refill)

    def window(self, X: Snapshots, given: Unwrapped, rows: slice) -> Snapshots:
        # A Dask frame cannot be cut by position, but its array can.
        return given.data[rows] if hasattr(X, "dask") else X.iloc[rows]

    def wrap(
        self, snapshots: MaybeLazy, labels: Labels, index: Index | None
    ) -> Snapshots:
        pd = import_extra("pandas", "pandas")
        columns = pd.Index(labels["columns"]).set_names(labels["column_levels"])
        return pd.DataFrame(np.asarray(snapshots), index, columns)


def _values(frame: Any) -> tuple[Array, float]:
    """Return the numbers of a frame, and their precision."""
    if any(is_instance(dtype, "pandas", "SparseDtype") for dtype in frame.dtypes):
        raise TypeError("Sparse columns are not supported. Pass X.sparse.to_dense().")
    if any(dtype == np.dtype("O") for dtype in frame.dtypes):
        frame = frame.infer_objects()
    dtypes = list(frame.dtypes)
    kinds = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    check_columns(frame.columns, dtypes, [kind.kind in "biufc" for kind in kinds])
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        values = frame.to_numpy()
    else:
        dtype = np.result_type(float, *set(kinds))
        values = frame.to_numpy(dtype=dtype, na_value=np.nan)
    if values.dtype.kind == "O":
        values = as_numbers(values)
    return values, typical_precision(kinds)
