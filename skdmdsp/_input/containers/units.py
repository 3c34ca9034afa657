"""Masks and units that astropy and Pint attach to arrays, which NumPy would drop."""

from typing import Any

import numpy as np

from ..._runtime import is_instance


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
