"""The overview of a model in one figure."""

from typing import Any

from numpy.typing import ArrayLike

from .._estimators.pipelines import model_of
from ._modes import ModeDisplay
from ._reconstruction import ReconstructionDisplay
from ._spectrum import AmplitudeDisplay, SpectrumDisplay
from ._style import fitted_estimator, pyplot


def plot_summary(
    estimator: Any,
    X: Any = None,
    *,
    time_unit: str | None = None,
    figure: Any = None,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
) -> Any:
    """Draw the spectrum, the amplitudes, one feature over time and the largest modes.

    Parameters
    ----------
    estimator : SparseDMD, SparseDMDCV, AutoSparseDMD or Pipeline
        The fitted model.

    X : array-like of shape (n_samples, *field_shape), default=None
        The training snapshots, followed by any held-out ones, to draw beside the model.

    time_unit : str, default=None
        The name of the unit of `dt`.

    figure : matplotlib.figure.Figure, default=None
        An empty figure to draw on; by default a new one.

    points, triangles : array-like, default=None
        The mesh to draw the modes on, as in `ModeDisplay.from_estimator`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. It shows up to three modes, and one member of each pair.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import plot_summary
    >>> X = datasets.make_poiseuille().data
    >>> len(plot_summary(SparseDMD(n_modes=6).fit(X), X).axes)
    6
    """
    fitted, model = fitted_estimator(estimator), model_of(estimator)[0]
    shown = model.modes.dynamics.leaders[: 3 if fitted.n_features_in_ > 1 else 0]
    n_rows = 2 if len(shown) else 1
    if figure is None:
        figure = pyplot().figure(figsize=(13, 3.6 * n_rows), layout="constrained")
    top, *bottom = figure.subfigures(n_rows, squeeze=False)[:, 0]
    axes = top.subplots(1, 3, width_ratios=[1, 1, 1.5])
    # The next panel has the same legend, and here it would cover eigenvalues.
    plane = "circle" if model.rate_errors is None else "log"
    SpectrumDisplay.from_estimator(fitted, plane=plane, time_unit=time_unit, ax=axes[0])
    axes[0].get_legend().remove()
    AmplitudeDisplay.from_estimator(fitted, time_unit=time_unit, ax=axes[1])
    ReconstructionDisplay.from_estimator(estimator, X, time_unit=time_unit, ax=axes[2])
    for position, mode in enumerate(shown.tolist(), start=1):
        ax = bottom[0].add_subplot(1, len(shown), position)
        # A mean field has one sign, so colours centred on zero would show it as flat.
        steady = (
            not fitted.frequencies_[mode] and not (model.modes.basis[mode] < 0).any()
        )
        part = "abs" if steady else "real"
        ModeDisplay.from_estimator(
            fitted,
            mode,
            part=part,
            points=points,
            triangles=triangles,
            time_unit=time_unit,
            ax=ax,
        )
    out_of = f" of {fitted.rank_}" if hasattr(fitted, "rank_") else ""
    figure.suptitle(f"{fitted.n_modes_}{out_of} modes, loss {fitted.loss_:.3g}%")
    return figure
