"""What the attributes of the CF conventions say about values and variables."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime import import_extra
from ..storage.files import FILL_NAMES, RANGE_NAMES, valid_range

#: These bound the stored values, which a result need not keep to.
_RANGES = {*RANGE_NAMES, "actual_range", "unpacked_valid_range"}
#: These say how to read the stored values, and are wrong for any other quantity.
_CODES = {
    *FILL_NAMES,
    "add_offset",
    "_Unsigned",
    "flag_values",
    "flag_masks",
    "flag_meanings",
}
#: These name variables that describe a grid, or the quality of other values.
_REFERENCES = (
    "bounds",
    "climatology",
    "grid_mapping",
    "cell_measures",
    "ancillary_variables",
)


def without_ranges(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that also hold for a model of the values."""
    return {name: value for name, value in attrs.items() if name not in _RANGES}


def of_deviations(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that also hold for differences of the values."""
    return {
        name: value for name, value in attrs.items() if name not in _RANGES | _CODES
    }


def of_modes(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that also hold for fields of unit norm."""
    kept = of_deviations(attrs)
    kept.pop("scale_factor", None)
    return kept


def grid_variables(X: Any) -> set[Hashable]:
    """Return the bounds, grid mappings, cell measures and quality flags of a Dataset.

    xarray's ``decode_coords="all"`` would also take the terms of a vertical coordinate,
    which are data, such as the sea level.
    """
    names: set[Hashable] = set()
    for name, variable in X.variables.items():
        attrs = variable.encoding | variable.attrs
        is_bounds = str(name).endswith(("_bnds", "_bounds"))
        if is_bounds or attrs.keys() & {"grid_mapping_name", "flag_meanings"}:
            names.add(name)
        for key in _REFERENCES:
            words = str(attrs.get(key, "")).split()
            # In "area: cell_area" the key is no variable, and in "crs: x y" it is one.
            names.update(word.rstrip(":" * (key == "grid_mapping")) for word in words)
    return names


def with_fills_masked(variable: Any) -> Any:
    """Return a Variable with NaN for fill values that xarray has not yet decoded."""
    fills = {
        name: variable.attrs[name] for name in FILL_NAMES if name in variable.attrs
    }
    if not fills:
        return variable
    xr = import_extra("xarray", "xarray")
    variable = variable.copy(deep=False)
    variable.attrs = fills
    return xr.decode_cf(xr.Dataset({"values": variable}))["values"].variable


def valid_limits(X: Any, *, most_codes: int = 5) -> tuple[float, float] | None:
    """Return the limits outside which the values of a DataArray are missing, if any.

    xarray keeps a valid range through arithmetic and joins, when it no longer holds. It
    then cuts through the readings, whereas missing values are far off or a few codes.

    Other Parameters
    ----------------
    most_codes
        More different values than this just outside the range are readings.
    """
    declared = valid_range(X.attrs)
    if declared is None or X.dtype.kind == "c":
        return None
    values = sample_of(X).ravel()
    scale = float(X.encoding.get("scale_factor", 1))
    # The range is in the packed numbers of the file, though some files break that rule.
    unpacked = np.sort(declared * scale + float(X.encoding.get("add_offset", 0)))
    slack = abs(scale) / 2 * ("scale_factor" in X.encoding)
    for low, high in (unpacked + np.array([-slack, slack]), declared):
        is_inside = (values >= low) & (values <= high)
        if is_inside.any():
            break
    else:
        return None
    width = high - low if np.isfinite(high - low) else np.ptp(values[is_inside] * 1.0)
    near = values[~is_inside & (values >= low - width) & (values <= high + width)]
    if not len(near):
        return low - width, high + width
    n_codes = len(np.unique(near))
    return (low, high) if n_codes <= min(most_codes, len(near) // 2) else None


def sample_of(X: Any, most: int = 2**18) -> Array:
    """Read a DataArray, or of a large one a corner of about `most` values."""
    side = max(round(most ** (1 / X.ndim)), 2) if X.size > most else None
    return np.asarray(X[(slice(side),) * X.ndim])


def is_static(X: Any, time: Hashable) -> bool:
    """Tell whether a variable is the same at every time, as joining files makes it."""
    X = X.variable.transpose(time, ...)
    if X.chunks and len(X.chunks[0]) < 2:  # It is of one file, and would be read whole.
        return False
    first = sample_of(X[:16], most=2**12)
    if len(X) < 3 or not np.array_equal(first[1:], first[:-1], equal_nan=True):
        return False
    return bool(((X[0] == X) | (X.isnull() & X[0].isnull())).all())
