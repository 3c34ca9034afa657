"""What the adapters of frames and tables ask of their columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._linalg import Array, MaybeLazy
from ..record import precision

_SEPARATOR = (
    "If it was read from text, the separator was probably wrong: give read_csv the "
    "file's own, such as ';' or a tab."
)


def check_columns(
    names: Sequence[Any], dtypes: Sequence[Any], are_numbers: Sequence[bool]
) -> None:
    """Refuse a table without columns, or with one that does not hold numbers."""
    if not len(names):
        raise ValueError(f"X is a frame with no columns: 0 feature(s). {_SEPARATOR}")
    for name, dtype, is_number in zip(names, dtypes, are_numbers, strict=True):
        if is_number:
            continue
        if len(names) == 1 and re.search("[,;\t|]", str(name)):
            raise ValueError(f"X has the one text column {name!r}. {_SEPARATOR}")
        raise ValueError(
            f"Column {name!r} has dtype {dtype}, but snapshots must be numbers. "
            "Drop or convert it; if it holds the times, make it the index of a "
            f"pandas frame with X.set_index({name!r})."
        )


def typical_precision(dtypes: Sequence[np.dtype]) -> float:
    """Return that of the median column: a coarse one spoils one direction only."""
    return sorted(map(precision, dtypes))[(len(dtypes) - 1) // 2]


def in_given_order(values: MaybeLazy, order: Array | None) -> Array:
    """Undo the order into which the columns of a table were put."""
    return (
        np.asarray(values) if order is None else np.asarray(values)[:, order.argsort()]
    )
