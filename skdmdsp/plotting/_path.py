"""The trade between sparsity and loss, on the training data and held out."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.cv import SparseDMDCV
from .._estimators.path import SparseDMDPath
from .._estimators.pipelines import final_step, search_over_sparsity
from .._estimators.placement import on_host
from .._findings import reporting
from .._linalg import Array
from ._search import curve_of, fitted_to
from ._style import BLUE, GREY, VERMILION, check_option, get_axes, pyplot, whole_ticks

_GAMMA = "γ (units of the data)"
_COUNT = "Number of modes"


@dataclass(eq=False, repr=False)
class PathDisplay:
    """Mode counts and losses along a regularisation path.

    Parameters
    ----------
    gammas, n_modes, losses : ndarray of shape (n_gammas,)
        The path. If `n_modes` is None, the losses are those of held-out rows.

    title : str, default="γ (units of the data)"
        What the `gammas` are.

    Attributes
    ----------
    line_ : matplotlib.lines.Line2D
        The curve.

    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from skdmdsp import SparseDMDPath, datasets
    >>> from skdmdsp.plotting import PathDisplay
    >>> path = SparseDMDPath().fit(datasets.make_poiseuille().data)
    >>> PathDisplay.from_estimator(path, kind="n_modes").ax_.get_xscale()
    'log'
    """

    gammas: Array
    n_modes: Array | None
    losses: Array
    title: str = _GAMMA

    @classmethod
    @reporting
    def from_estimator(
        cls, estimator: Any, X: Any = None, *, kind: str | None = None, ax: Any = None
    ) -> Self:
        """Draw a fitted `SparseDMDPath`, or a fitted search over γ.

        Parameters
        ----------
        estimator : SparseDMDPath or GridSearchCV
            A search is drawn at the best values of its other parameters.

        X : array-like of shape (n_samples, *field_shape), default=None
            A search keeps no mode counts, so by default its mean held-out loss is
            drawn. With `X`, each candidate is fitted to that, as a path would be.

        kind : {"tradeoff", "n_modes", "loss"}, default=None
            See `plot`. By default "tradeoff", or "loss" for a search without `X`.

        ax : matplotlib.axes.Axes, default=None
            Where to draw; by default on a new figure.

        Returns
        -------
        PathDisplay
            The display, with its artists.
        """
        search, X = search_over_sparsity(estimator, X)
        if search is None:
            path = on_host(final_step(estimator, kind=SparseDMDPath)[0])
            check_is_fitted(path)
            title = "γ (relative)" if path.gamma_unit_ != 1 else _GAMMA
            display = cls(path.gammas_, path.n_modes_, path.losses_, title)
        elif X is None:
            curve = curve_of(search)
            display = cls(curve.values, None, curve.losses.mean(axis=1), curve.title)
        else:
            curve = curve_of(search)
            display = cls(curve.values, *fitted_to(X, search, curve), curve.title)
        return display.plot(
            ax, kind=kind or ("loss" if display.n_modes is None else "tradeoff")
        )

    def plot(self, ax: Any = None, *, kind: str = "tradeoff") -> Self:
        """Draw on `ax` the "n_modes" or the "loss" against γ, or their "tradeoff".

        The last is the lowest loss at each mode count. A logarithmic axis leaves out
        γ = 0.
        """
        check_option("kind", kind, ("tradeoff", "n_modes", "loss"))
        if self.n_modes is None and kind != "loss":
            raise ValueError(
                f"A search keeps no mode counts, which kind={kind!r} needs. Pass its "
                "data too, as in PathDisplay.from_estimator(search, X)."
            )
        (ax,) = get_axes(ax)
        if kind == "tradeoff" and self.n_modes is not None:
            rows = _best_of_each(self.n_modes, self.losses)
            (self.line_,) = ax.plot(
                self.n_modes[rows], self.losses[rows], "o-", color=BLUE, markersize=4
            )
            ax.set_xlabel(_COUNT)
            whole_ticks(ax.xaxis)
        else:
            rows = np.argsort(self.gammas)[np.count_nonzero(self.gammas == 0) :]
            values = (
                self.losses if kind == "loss" or self.n_modes is None else self.n_modes
            )
            (self.line_,) = ax.step(
                self.gammas[rows], values[rows], where="mid", color=BLUE
            )
            ax.set(xlabel=self.title, xscale="log")
        ax.set_ylabel(
            _COUNT
            if kind == "n_modes"
            else "Held-out loss (%)"
            if self.n_modes is None
            else "Loss (%)"
        )
        if kind == "n_modes":
            whole_ticks(ax.yaxis)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


@dataclass(eq=False, repr=False)
class CrossValidationDisplay:
    """The held-out prediction loss against the number of modes, or against γ.

    Parameters
    ----------
    n_modes : ndarray of shape (n_gammas,)
        The candidates' mode counts, or what else `title` names.

    losses : ndarray of shape (n_gammas, n_folds)
        Their losses.

    chosen : float
        The one that was chosen.

    title : str, default="Number of modes"
        What sets the candidates apart.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        A curve for each fold.

    median_, chosen_ : matplotlib.lines.Line2D
        The median over folds, and the mark of the choice.

    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from skdmdsp import SparseDMDCV, datasets
    >>> from skdmdsp.plotting import CrossValidationDisplay
    >>> X = datasets.make_oscillations(100, 30, noise=0.1, random_state=0).data
    >>> len(CrossValidationDisplay.from_estimator(SparseDMDCV().fit(X)).lines_)
    5
    """

    n_modes: Array
    losses: Array
    chosen: float
    title: str = _COUNT

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the curves of a fitted `SparseDMDCV`, or of a fitted search over γ."""
        if (search := search_over_sparsity(estimator)[0]) is not None:
            curve = curve_of(search)
            return cls(curve.values, curve.losses, curve.chosen, curve.title).plot(ax)
        model = on_host(final_step(estimator, kind=SparseDMDCV)[0])
        check_is_fitted(model)
        return cls(model.cv_n_modes_, model.cv_losses_, model.n_modes_).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        (ax,) = get_axes(ax)
        medians = np.median(self.losses, axis=1)
        rows = _best_of_each(self.n_modes, medians)
        rows = rows[self.n_modes[rows] > 0]
        counts = self.n_modes[rows]
        self.lines_ = ax.plot(counts, self.losses[rows], color=GREY, linewidth=0.7)
        self.lines_[0].set_label("Each fold")
        (self.median_,) = ax.plot(
            counts, medians[rows], "o-", color=BLUE, markersize=3, label="Median"
        )
        self.chosen_ = ax.axvline(
            self.chosen,
            color=VERMILION,
            linestyle="--",
            label=f"Chosen ({self.chosen:.3g})",
        )
        are_losses = not np.any(self.losses < 0)
        ax.set(
            xlabel=self.title,
            ylabel="Held-out loss (%)" if are_losses else "Minus the held-out score",
            xscale="log",
            yscale="log" if are_losses else "linear",
        )
        for axis in (ax.xaxis, ax.yaxis)[: 1 + are_losses]:
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(
                pyplot().matplotlib.ticker.LogFormatter(minor_thresholds=(2, 0.5))
            )
        ax.legend()
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


def _best_of_each(counts: Array, losses: Array) -> Array:
    """Return the row of the lowest loss at each count, fewest modes first."""
    order = np.lexsort((losses, counts))
    return order[np.unique(counts[order], return_index=True)[1]]
