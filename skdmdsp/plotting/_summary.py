"""The overview of a model in one figure."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.pipelines import model_of
from .._model.model import Model
from .._model.power import oscillations
from ._modes import ModeDisplay
from ._power import PowerSpectrumDisplay
from ._reconstruction import ReconstructionDisplay
from ._style import (
    BLUE,
    fitted_estimator,
    frequency_axis,
    pyplot,
    unit_of,
)

#: Beyond this damping ratio the axis is logarithmic, or light damping would not show.
_HEAVY = 0.1


def plot_summary(
    estimator: Any,
    X: Any = None,
    *,
    time_unit: str | None = None,
    figure: Any = None,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    against: str = "frequency",
    future_inputs: ArrayLike | None = None,
) -> Any:
    """Draw the spectrum, the damping, one feature over time and the largest modes.

    Parameters
    ----------
    estimator : SparseDMD, SparseDMDCV, AutoSparseDMD or Pipeline
        The fitted model.

    X : array-like of shape (n_samples, *field_shape), default=None
        The training snapshots, followed by any held-out ones, to draw beside the model.
        Without them, the modes' contributions take the place of the power spectrum.

    time_unit : str, default=None
        The name of the unit of `dt`.

    figure : matplotlib.figure.Figure, default=None
        An empty figure to draw on; by default a new one.

    points, triangles : array-like, default=None
        The mesh to draw the modes on, as in `ModeDisplay.from_estimator`.

    against : {"frequency", "period"}, default="frequency"
        The one measure by which all panels name the modes.

    future_inputs : array-like of shape (n_held_out, n_inputs), default=None
        The inputs at the held-out rows, if the model was fitted with some.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. It shows one member of each pair, and the shapes of the largest mode
        and of the largest oscillations.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import plot_summary
    >>> X = datasets.make_poiseuille().data
    >>> len(plot_summary(SparseDMD(n_modes=6).fit(X), X).axes)
    6
    """
    fitted = fitted_estimator(estimator)
    model = model_of(estimator)[0]
    leaders = model.modes.dynamics.leaders
    moving = oscillations(model)
    shown = list(dict.fromkeys([*leaders[:1], *moving, *leaders]))
    shown = shown[: 3 * (fitted.n_features_in_ > 1)]
    n_rows = 3 if len(shown) else 2
    unit = unit_of(model, time_unit)
    if figure is None:
        figure = pyplot().figure(figsize=(12, 3.4 * n_rows), layout="constrained")
    top, middle, *bottom = figure.subfigures(n_rows)
    first = top.subplots()
    left, right = middle.subplots(1, 2, width_ratios=[2, 3])
    if X is None:
        _draw_contributions(first, model, against, unit)
    else:
        options = {"against": against, "time_unit": unit, "ax": first}
        PowerSpectrumDisplay.from_estimator(estimator, X, **options)
    _draw_damping(left, model, against, unit)
    if against == "period":  # A short logarithmic axis would have no ticks.
        left.set_xlim(first.get_xlim())
    ReconstructionDisplay.from_estimator(
        estimator, X, future_inputs=future_inputs, time_unit=unit, ax=right
    )
    for position, mode in enumerate(shown, start=1):
        ax = bottom[0].add_subplot(1, len(shown), position)
        frequency = model.frequencies[mode]
        # A mean field has one sign, so colours centred on zero would show it as flat.
        steady = not frequency and not (model.modes.basis[mode] < 0).any()
        options = {"points": points, "triangles": triangles, "time_unit": unit}
        part = "abs" if steady else "aligned"
        ModeDisplay.from_estimator(fitted, mode, part=part, ax=ax, **options)
        if frequency and against == "frequency":
            ax.set_title(f"Mode {mode}, frequency {frequency:.4g}")
    out_of = f" of {fitted.rank_}" if hasattr(fitted, "rank_") else ""
    counts = f"{fitted.n_modes_}{out_of} modes, {len(moving)} oscillation(s)"
    figure.suptitle(f"{counts}, loss {fitted.loss_:.3g}%")
    return figure


def _places(ax: Any, model: Model, against: str, unit: str) -> Any:
    """Label an axis of frequency or period, and return the oscillations on it."""
    frequencies = model.frequencies[oscillations(model)]
    if not len(frequencies):
        ax.text(0.5, 0.5, "No mode oscillates", ha="center", transform=ax.transAxes)
    return frequency_axis(ax, against, unit, bool((frequencies < 0).any()))(frequencies)


def _draw_contributions(ax: Any, model: Model, against: str, unit: str) -> None:
    places = _places(ax, model, against, unit)
    sizes = model.contributions[oscillations(model)]
    ax.vlines(places, 0, sizes, color=BLUE, linewidth=1)
    ax.plot(places, sizes, "o", color=BLUE)
    ax.set(ylabel="Contribution (% of the record)", ylim=(0, None))


def _draw_damping(ax: Any, model: Model, against: str, unit: str) -> None:
    """Draw ζ = −σ / |λ| of each λ = σ + iω, with two errors if those are known."""
    modes = oscillations(model)
    bars = None
    rates = model.rates[modes]
    ratios = model.table()["damping_ratio"][modes]
    if model.rate_errors is not None:
        errors = model.rate_errors[modes]
        bars = 200 * np.hypot(rates.imag * errors.real, rates.real * errors.imag)
        bars *= np.abs(rates.imag) / np.abs(rates) ** 3
    ax.axhline(0, color="0.75", linewidth=1)
    places = _places(ax, model, against, unit)
    ax.errorbar(places, 100 * ratios, bars, fmt="o", color=BLUE, ms=4, capsize=2)
    if np.abs(ratios).max(initial=0) > _HEAVY:
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylabel("Damping ratio (%)" + " ± 2 errors" * (bars is not None))
