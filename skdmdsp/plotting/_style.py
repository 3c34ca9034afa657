"""What all figures share: colours, axes, units and plain text."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.pipelines import final_step
from .._estimators.placement import on_host
from .._linalg import Array
from .._model.model import Model
from .._model.power import LeftOut
from .._runtime import import_extra

# From the Okabe–Ito palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
GREY = "#777777"

#: Text properties under which a user's names are never read as mathtext or TeX.
PLAIN = {"parse_math": False, "usetex": False}


def pyplot() -> Any:
    """Import pyplot, or name the extra that provides it."""
    return import_extra("matplotlib.pyplot", "plot")


def get_axes(ax: Any, n_rows: int = 1, n_columns: int = 1, **options: Any) -> Any:
    """Return the given axes as a flat array, or those of a new figure."""
    if ax is None:
        ax = pyplot().subplots(n_rows, n_columns, layout="constrained", **options)[1]
    axes = np.ravel(ax)
    if len(axes) != n_rows * n_columns:
        raise ValueError(f"ax must hold {n_rows * n_columns} axes; got {len(axes)}.")
    return axes


def fitted_estimator(estimator: Any) -> Any:
    """Return the fitted estimator that this is or ends in, for its public names."""
    final = final_step(estimator)[0]
    check_is_fitted(final)
    return on_host(final)


def unit_of(model: Model, time_unit: str | None) -> str:
    """Return the name of the unit of `dt`."""
    return time_unit or (
        "step" if model.dt == 1 and model.sampling.origins is None else "unit time"
    )


def frequency_title(time_unit: str) -> str:
    """Return the title of an axis of frequencies."""
    unit = "Hz" if time_unit in ("s", "second") else f"cycles per {time_unit}"
    return f"Frequency ({unit})"


def frequency_axis(
    ax: Any, against: str, time_unit: str, signed: bool
) -> Callable[[Array], Array]:
    """Label the horizontal axis, and return the place on it of each frequency."""
    check_option("against", against, ("frequency", "period"))
    if against == "frequency":
        ax.set_xlabel(frequency_title(time_unit), **PLAIN)
        return np.asarray
    ax.set_xlabel(f"Period ({time_unit})", **PLAIN)
    ax.set_xscale("symlog" if signed else "log")
    if not signed:
        ticker = pyplot().matplotlib.ticker
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    return lambda frequencies: 1 / np.where(frequencies == 0, np.nan, frequencies)


def check_option(name: str, value: Any, options: Sequence[str]) -> None:
    """Refuse a value that is not among the options."""
    if value not in options:
        raise ValueError(f"{name} must be one of {list(options)}; got {value!r}.")


def whole_ticks(axis: Any) -> None:
    """Put ticks at whole numbers only."""
    axis.set_major_locator(pyplot().MaxNLocator(integer=True))


def concise_dates(ax: Any) -> None:
    """Write the dates along the horizontal axis without repeating their parts."""
    dates = pyplot().matplotlib.dates
    ax.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
    )


def bad_readings(estimator: Any, model: Model) -> LeftOut:
    """Return the rows of `outliers_`, and the mask of the features to blame."""
    fitted = fitted_estimator(estimator)
    rows = getattr(fitted, "outliers_", np.empty(0, int))
    is_suspect = np.zeros(model.field_shape, bool)
    for finding in fitted.findings_:
        if np.isin(finding["rows"], rows).any():
            is_suspect.flat[finding["features"] or slice(None)] = True
    # A stored model may have outliers and no findings.
    return rows, is_suspect | ~is_suspect.any()
