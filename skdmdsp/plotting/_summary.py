"""The overview of a model in one figure."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.pipelines import drawn_model_of
from .._findings import reporting
from .._linalg import Array
from .._model.model import STATIC, Model
from .._model.power import oscillations
from ._fields import cut, triangulate, variable_sections
from ._modes import ModeDisplay
from ._power import PowerSpectrumDisplay
from ._reconstruction import ReconstructionDisplay
from ._style import (
    BLUE,
    PLAIN,
    fitted_estimator,
    frequency_axis,
    pyplot,
    unit_of,
)

#: Beyond this damping ratio the axis is logarithmic, or light damping would not show.
_HEAVY = 0.1
#: A drift of less than this many percent is rounding.
_ROUNDING = 1e-4


@reporting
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
        and of the largest oscillations, in a row for each of up to four variables. A
        trend is drawn as its change over the record.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import plot_summary
    >>> X = datasets.make_poiseuille().data
    >>> len(plot_summary(SparseDMD(n_modes=6).fit(X), X).axes)
    6
    """
    fitted = fitted_estimator(estimator)
    model = drawn_model_of(estimator)[0]
    shown = _shown_modes(model) if fitted.n_features_in_ > 1 else []
    sections = (
        variable_sections(model)
        if points is None or "variables" in model.labels
        else [None]
    )
    heights = [1, 1, 0.2 + 0.8 * len(sections)] if shown else [1, 1]
    unit = unit_of(model, time_unit)
    if figure is None:
        figure = pyplot().figure(figsize=(12, 3.4 * sum(heights)), layout="constrained")
    top, middle, *bottom = figure.subfigures(len(heights), height_ratios=heights)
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
    mesh = {"points": points, "triangles": triangles}
    for position, (section, mode) in enumerate(product(sections, shown), start=1):
        ax = bottom[0].add_subplot(len(sections), len(shown), position)
        if mode is None:
            _draw_trend(ax, model, section, **mesh)
            continue
        frequency = model.frequencies[mode]
        # A mean field has one sign, so colours centred on zero would show it as flat.
        own = cut(model, model.modes.basis[mode], section, on_mesh=points is not None)
        part = "aligned" if frequency or (own.values < 0).any() else "abs"
        options = {"section": section, "time_unit": unit, **mesh}
        ModeDisplay.from_estimator(fitted, mode, part=part, ax=ax, **options)
        if frequency and against == "frequency":
            title = f"Mode {mode}, frequency {frequency:.4g}\n{own.caption}"
            ax.set_title(title.strip(), **PLAIN)
    out_of = f" of {fitted.rank_}" if hasattr(fitted, "rank_") else ""
    counts = (
        f"{fitted.n_modes_}{out_of} modes, {len(oscillations(model))} oscillation(s)"
    )
    figure.suptitle(f"{counts}, loss {fitted.loss_:.3g}%")
    return figure


def _shown_modes(model: Model) -> list[int | None]:
    """Return the three modes to draw, with None for the trend."""
    leaders = model.modes.dynamics.leaders
    changes = model.changes
    is_trend = _are_slow(model) & ((changes > 0) | _are_driven(model))
    # The largest mode is the mean field, even if it drifts a little.
    is_trend[:1] &= changes[:1] > STATIC
    ordered = [*leaders[:1], *oscillations(model), *leaders]
    shown = [None if is_trend[one] else one for one in ordered]
    drifts = changes * model.contributions * _are_slow(model)
    if (drifts > model.training_loss + _ROUNDING).any():
        shown.append(None)
    return list(dict.fromkeys(shown))[:3]


def _are_driven(model: Model) -> Array:
    return np.asarray(model.table().get("driven", False))


def _are_slow(model: Model) -> Array:
    """Mask the modes that make less than a cycle, but for noise of short memory."""
    is_real = (model.frequencies == 0) & ~_are_driven(model)
    return is_real | (model.changes < 2 * np.pi)


def _draw_trend(
    ax: Any, model: Model, section: Any, points: Any, triangles: Any
) -> None:
    """Draw what the slow modes change together, since each alone has no set sign."""
    ends = {0: model.sampling.steps(model.sampling.spans[0])[[0, -1]]}
    first, last = model.without_inputs().fitted(ends, None, _are_slow(model))
    change = cut(model, last - first, section, on_mesh=points is not None)
    mesh = triangulate(points, triangles, change.values)
    title = f"Trend\n{change.caption}".strip()
    display = ModeDisplay(change.values, 0.0, title, change.axes, mesh).plot(ax)
    set_label = display.colorbar_.set_label if display.colorbar_ else ax.set_ylabel
    set_label("Change over the record")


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
    if np.any(np.abs(ratios) > _HEAVY):
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylabel("Damping ratio (%)" + " ± 2 errors" * (bars is not None))
