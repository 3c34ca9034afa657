"""What the attributes of the CF conventions say about values and variables."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..._findings import warn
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
#: These name variables that describe a grid.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures")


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
    """Return the bounds, grid mappings and cell measures of a Dataset.

    xarray's ``decode_coords="all"`` would also take the terms of a vertical coordinate,
    which are data, such as the sea level.
    """
    names: set[Hashable] = set()
    for name, variable in X.variables.items():
        attrs = variable.encoding | variable.attrs
        if "grid_mapping_name" in attrs:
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


def valid_limits(X: Any) -> tuple[float, float] | None:
    """Return the limits outside which the values of a DataArray are missing, if any.

    xarray leaves them in the units of the file. Arithmetic keeps them too, when they
    no longer hold, and drops the `encoding`.
    """
    limits = valid_range(X.attrs)
    if limits is None or X.dtype.kind == "c":
        return None
    if not X.encoding:
        return None if X.chunks else _limits_that_still_hold(X.values, *limits)
    stored = np.dtype(X.encoding.get("dtype", float))
    if (limits.dtype.kind == "f") != (stored.kind == "f"):
        return limits[0], limits[1]  # Some files give them unpacked.
    scale = X.encoding.get("scale_factor", 1)
    low, high = np.sort(limits * float(scale) + X.encoding.get("add_offset", 0))
    slack = abs(scale) / 2 * (stored.kind != "f")
    return low - slack, high + slack


def _limits_that_still_hold(
    values: Any, low: float, high: float
) -> tuple[float, float] | None:
    """Count values as missing only if they are far outside, while others are inside."""
    width = float(high) - float(low)
    is_far = (values < low - width) | (values > high + width)
    if not (is_far.any() and np.any((values >= low) & (values <= high))):
        return None
    warn(
        "fill value",
        f"{is_far.sum()} value(s) of X lie far outside its valid range, {low:g} to "
        f"{high:g}, and are read as missing. If that range no longer holds, delete it "
        "from X.attrs.",
    )
    return low - width, high + width
