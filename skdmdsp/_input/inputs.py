"""Control inputs: one row of numbers for each row of a record."""

from typing import Any

import numpy as np

from .._findings import warn
from .._linalg import TINY, Array, column_whitener, triangular_factor
from .._runtime import is_instance
from .containers import time_first
from .labels import feature_labels, permutation, row_index
from .record import Snapshots
from .times import holds_dates
from .validation import as_values

#: An input adds nothing if less than this share of it is new.
_DEPENDENT = 1e-7

#: The name of each input, or None if they have none.
Names = list[Any] | None


def read_inputs(
    inputs: Any, n_rows: int, dtype: np.dtype, argument: str = "inputs"
) -> tuple[Array, Names]:
    """Return a checked copy of shape (`n_rows`, n_inputs), and the names."""
    try:
        values = np.array(as_values(time_first(inputs)))
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("X", argument)) from error
    rows = "row of X" if argument == "inputs" else "row of the forecast"
    if values.ndim > 2 or len(values) != n_rows or not values.size:
        raise ValueError(
            f"{argument} must have one row for each {rows}, so the shape ({n_rows}, "
            f"n_inputs) or ({n_rows},); got {values.shape}. Rows are time."
        )
    values = values.reshape(n_rows, -1)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{argument} contains NaN, infinity or a masked value, first at "
            f"{np.argwhere(~np.isfinite(values))[0].tolist()}. An input acts on all "
            "later rows, so it must be known: interpolate it, or split the record "
            "into runs there."
        )
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(
            f"{argument} is complex, but X is real. Pass the real and the imaginary "
            "part as two inputs."
        )
    return values, _names(inputs)


def check_times(inputs: Any, X: Snapshots) -> None:
    """Refuse inputs whose dates are not those of `X`."""
    own = inputs.index if is_instance(inputs, "pandas", "Series") else row_index(inputs)
    wanted = row_index(X)
    if own is None or wanted is None or not (holds_dates(own) and holds_dates(wanted)):
        return
    if len(own) == len(wanted) and not own.equals(wanted):
        raise ValueError(
            "inputs has other dates than X. Align them, as inputs.loc[X.index] does, "
            "or pass bare values to go by position."
        )


def in_order(
    values: Array, names: Names, n_inputs: int, wanted: Names, argument: str
) -> Array:
    """Return the columns in the order of the fit: by name if both have names."""
    if values.shape[1] != n_inputs:
        raise ValueError(
            f"{argument} has {values.shape[1]} column(s), but the model was fitted "
            f"with {n_inputs} input(s). Pass the same ones."
        )
    if names is None or wanted is None:
        return values
    if (order := permutation(names, wanted)) is None:
        raise ValueError(
            f"{argument} has the names {names}, but the model was fitted with "
            f"{wanted}. Rename them, or pass bare values to go by position."
        )
    return values[:, order]


def whitener(values: Array, centred: bool = False) -> Array:
    """Return T such that `values` @ T has orthonormal columns, whatever their units.

    If `centred`, that holds for the deviations from the mean.
    """
    peaks = np.abs(values).max(axis=0) + TINY
    units = values / peaks
    if centred:
        units = (units - units.mean(axis=0)) * ~_are_constant(values)
    return column_whitener(triangular_factor([units]), _DEPENDENT) / peaks[:, None]


def warn_of_idle_inputs(values: Array, names: Names) -> None:
    """Name each input that is constant, or that the earlier ones already hold."""
    labels = [repr(name) for name in names or range(values.shape[1])]
    constant = _are_constant(values)
    useful = list[int]()
    for at in np.flatnonzero(~constant).tolist():
        if whitener(values[:, [*useful, at]], centred=True).shape[1] > len(useful):
            useful.append(at)
            continue
        twins = [
            other
            for other in useful
            if whitener(values[:, [other, at]], centred=True).shape[1] == 1
        ]
        others = ", ".join(labels[other] for other in twins or useful)
        warn(
            "idle input",
            f"Input {labels[at]} repeats {'input' if twins else 'a sum of the inputs'} "
            f"{others}, so the record cannot tell their effects apart, and the model "
            "shares the gains among them. Drop it, or vary it on its own.",
        )
    for at in np.flatnonzero(constant).tolist():
        warn(
            "idle input",
            f"Input {labels[at]} is constant, so the record cannot tell its effect "
            "from an offset, and its gains mean nothing. Drop it, or vary it.",
        )


def _are_constant(values: Array) -> Array:
    return np.abs(values - values[0]).max(axis=0) <= 1e-14 * np.abs(values[0])


def _names(inputs: Any) -> Names:
    labels = feature_labels(inputs)
    names = labels.get("columns", [getattr(inputs, "name", None)])
    if len(labels.get("dims", ())) == 2:
        along = labels["coords"].get(labels["dims"][1])
        names = [None] if along is None else along[1].tolist()
    return names if all(isinstance(name, str) and name for name in names) else None
