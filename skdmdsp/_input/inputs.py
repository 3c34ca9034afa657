"""Control inputs: one row of numbers for each row of a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._findings import warn
from .._linalg import TINY, Array, column_whitener, triangular_factor
from .containers import unwrap_argument
from .labels import Index, Labels, column_order, feature_names
from .time.indexes import check_rows

#: An input adds nothing if less than this share of it is new.
_DEPENDENT = 1e-7


@dataclass(frozen=True)
class Inputs:
    """Inputs of shape (n_rows, n_inputs), and the labels that later ones must have."""

    values: Array
    #: Their `columns` and units, as far as they have any.
    labels: Labels


def read_inputs(
    inputs: Any,
    index: Index | None,
    n_rows: int,
    dtype: np.dtype,
    fitted: Inputs | None = None,
    argument: str = "inputs",
) -> Inputs:
    """Return a checked copy for the rows with this index, in the order of the fit."""
    like = fitted.labels if fitted else Labels()
    given = unwrap_argument(inputs, argument, like)
    values = np.array(given.data)
    rows = "X" if argument == "inputs" else "the forecast"
    if values.ndim > 2 or len(values) != n_rows or not values.size:
        raise ValueError(
            f"{argument} must have one row for each row of {rows}, so the shape "
            f"({n_rows}, n_inputs) or ({n_rows},); got {values.shape}. Rows are time."
        )
    check_rows(given.index, index, argument, rows)
    values = values.reshape(n_rows, -1)
    if fitted and values.shape[1] != fitted.values.shape[1]:
        raise ValueError(
            f"{argument} has {values.shape[1]} column(s), but the model was fitted "
            f"with {fitted.values.shape[1]} input(s). Pass the same ones."
        )
    _check_values(values, dtype, argument)
    labels = _flat_labels(given.labels)
    if given.data.ndim == 1 and "columns" in labels:
        column_order(labels["columns"], like, f"the fit, in {argument}")
    return Inputs(values, labels)


def _check_values(values: Array, dtype: np.dtype, argument: str) -> None:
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


def whitener(values: Array, centred: bool = False) -> Array:
    """Return T such that `values` @ T has orthonormal columns, whatever their units.

    If `centred`, that holds for the deviations from the mean.
    """
    peaks = np.abs(values).max(axis=0) + TINY
    units = values / peaks
    if centred:
        units = (units - units.mean(axis=0)) * ~_are_constant(values)
    return column_whitener(triangular_factor([units]), _DEPENDENT) / peaks[:, None]


def warn_of_idle_inputs(inputs: Inputs) -> None:
    """Name each input that is constant, or that the earlier ones already hold."""
    values = inputs.values
    labels = list(map(repr, inputs.labels.get("columns", range(values.shape[1]))))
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


def _flat_labels(labels: Labels) -> Labels:
    """Keep the names and units of inputs, in whichever container they came."""
    flat = Labels()
    name = labels.get("name")
    is_series = len(labels.get("dims", "t")) == 1 and isinstance(name, str) and name
    if (names := [name] if is_series else feature_names(labels)) is not None:
        flat["columns"] = names
    elif "variables" in labels:
        flat["variables"] = labels["variables"]
        flat["shapes"] = labels["shapes"]
    if "unit" in labels:
        flat["unit"] = labels["unit"]
    if "column_units" in labels:
        flat["column_units"] = labels["column_units"]
    return flat
