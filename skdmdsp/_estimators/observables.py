"""Apply a user's transformer to snapshots, and check what it gives."""

from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from .._input.containers import unwrap, wrap
from .._input.labels import Index, Labels
from .._input.storage.kernels import as_rows
from .._linalg import Array


def transformer_input(
    snapshots: Array, labels: Labels, missing: Array, index: Index | None
) -> Any:
    """Return flat rows without the missing features: a frame, if the fit was of one."""
    kept = ~missing.ravel()
    rows = as_rows(snapshots)[
        :, kept
    ]  # This is a copy, which a transformer may change.
    if "columns" not in labels:
        return rows
    columns = labels.copy()
    columns["columns"] = list(compress(labels["columns"], kept))
    return wrap(rows, columns, index)


def checked_observables(
    result: Any, snapshots: Array, missing: Array, transformer: Any
) -> Array:
    """Return a transformer's result as rows, which are real if the snapshots are."""
    name = f"observables={type(transformer).__name__}(...)"
    if sparse.issparse(result):
        raise TypeError(
            f"{name} gives a sparse matrix, but modes are dense. Ask it for dense "
            "output, as with sparse_output=False, or add a step that calls toarray."
        )
    rows = unwrap(result).in_memory()
    if rows.shape[:1] != snapshots.shape[:1]:
        raise ValueError(
            f"{name} gives {len(rows)} rows for the {len(snapshots)} of X. Each "
            "snapshot needs its own: drop no rows, and for delays use n_delays."
        )
    rows = as_rows(rows)
    # A gap in X may stay one, which the estimator then takes or refuses.
    has_gap = np.isnan(as_rows(snapshots)[:, ~missing.ravel()]).any(
        axis=1, keepdims=True
    )
    is_bad = ~np.isfinite(rows) & ~has_gap
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise ValueError(
            f"{name} gives NaN or infinity, first for row {row} of X, in observable "
            f"{column}. Use functions that are finite there, or drop such rows."
        )
    if np.iscomplexobj(rows) and not np.iscomplexobj(snapshots):
        return np.hstack([rows.real, rows.imag])
    return rows.astype(snapshots.dtype, copy=False)


def labels_for_weights(result: Any, transformer: Any, weights: Any) -> Labels:
    """Return the names of the observables, if the `weights` have names to match."""
    if not hasattr(weights, "keys"):
        return {}
    given = unwrap(result)
    names = given.labels.get("columns")
    if names is None:
        try:
            names = list(transformer.get_feature_names_out())
        except AttributeError:
            names = list(range(given.data.shape[1]))
    return {"columns": names}


def without_bad_rows(snapshots: Array, rows: Array, n_modes: int) -> Array:
    """Blank the rows in which a fit left values out, unless too few would remain."""
    if not len(rows) or len(snapshots) - len(rows) < 3 * (n_modes + 1):
        return snapshots
    snapshots = snapshots.copy()
    snapshots[rows] = np.nan
    return snapshots
