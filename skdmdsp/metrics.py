"""The paper's loss as a metric, and scorers for scikit-learn's searches."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from ._estimators.parameters import check_parameters
from ._estimators.pipelines import model_of
from ._estimators.refit import sparsest_candidate
from ._findings import reporting
from ._input.containers import Unwrapped, unwrap
from ._input.labels import permutation
from ._input.storage.kernels import moments_of
from ._input.storage.record import Snapshots
from ._linalg import Array, norm
from ._model.scoring import require_variation

__all__ = [
    "make_loss_scorer",
    "performance_loss",
    "performance_loss_scorer",
    "sparsest_within",
]


@reporting
def performance_loss(
    X_true: ArrayLike, X_pred: ArrayLike, *, centered: bool = False
) -> float:
    """Return the percentage 100 ‖X_true − X_pred‖ / ‖X_true‖, the paper's %Π_loss.

    Parameters
    ----------
    X_true : array-like of shape (n_samples, *field_shape)
        The snapshots, real or complex. Features that are NaN or masked at every time
        are left out.

    X_pred : array-like of shape (n_samples, *field_shape)
        Their approximation. If both have labels, columns and coordinates are matched
        by those, and refused if they differ. Rows go by position, unless they are
        the same times in another order.

    centered : bool, default=False
        Whether to divide by the norm of `X_true` less its mean in time. A large mean,
        as of temperatures in kelvin, then does not make every loss look small.

    Returns
    -------
    float
        0 for a perfect match, and 100 for predicting zero, or if `centered` the mean.

    Examples
    --------
    >>> from skdmdsp import performance_loss
    >>> performance_loss([[3.0, 4.0]], [[3.0, 3.0]])
    20.0
    >>> performance_loss([[299.0], [301.0]], [[300.0], [300.0]], centered=True)
    100.0
    """
    check_parameters({"centered": centered})
    true, predicted = _side_by_side(X_true, X_pred)
    if true.shape != predicted.shape:
        raise ValueError(
            f"X_true has shape {true.shape} and X_pred {predicted.shape}; they must be "
            "the same."
        )
    present = ~np.isnan(true).all(axis=0)
    for name, values in (("X_true", true), ("X_pred", predicted)):
        bad = ~np.isfinite(values) & present
        if bad.any():
            raise ValueError(
                f"{name} contains NaN or infinity, first at "
                f"{np.argwhere(bad)[0].tolist()}. Only features that X_true lacks at "
                "every time are left out."
            )
    if not present.all():
        true = true[:, present]
        predicted = predicted[:, present]
    error = norm(true - predicted)
    size = require_variation(norm(moments_of(true).norms)) if centered else norm(true)
    if error and not size:
        raise ValueError("X_true is all zeros, so a loss relative to it is undefined.")
    return 100 * (error / size) if error else 0.0


@reporting
def performance_loss_scorer(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    runs: ArrayLike | None = None,
    times: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
) -> float:
    """Return minus the paper's %Π_loss on `X`.

    It is the lower of two losses over ``X[:-1]``: that of the model's own trajectory,
    and that of amplitudes fitted to the first rows of `X`, about 100 values. On the
    training data the first is `loss_`. On new rows the second is a forecast, so it
    can choose γ. `AutoSparseDMD` fits its amplitudes to all of `X` instead.

    Parameters
    ----------
    estimator : SparseDMD, SparseDMDCV or AutoSparseDMD
        A fitted model, or a fitted Pipeline or search that ends in one.

    X : array-like of shape (n_samples, *field_shape)
        Consecutive snapshots.

    y : None
        Ignored.

    runs, times, inputs : array-like of length n_samples, default=None
        As in the estimator's `score`.

    Returns
    -------
    float
        At most 0, and -100 for a model without modes.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets, performance_loss_scorer
    >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
    >>> model = SparseDMD().fit(X)
    >>> abs(performance_loss_scorer(model, X) + model.loss_) < 1e-9
    True
    """
    return make_loss_scorer()(estimator, X, runs=runs, times=times, inputs=inputs)


def make_loss_scorer(
    horizon: int | None = None, mode_cost: float = 0.0, *, centered: bool = False
) -> Callable[..., float]:
    """Make a ``scoring=`` argument for scikit-learn's searches.

    Parameters
    ----------
    horizon : int, default=None
        None gives `performance_loss_scorer`. An integer scores predictions that many
        steps ahead; 1 is the estimator's own `score`.

    mode_cost : float, default=0.0
        The percentage points charged for each retained mode.

    centered : bool, default=False
        Whether the loss is relative to what varies in the scored rows, as in
        `performance_loss`.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None)``: minus the loss, minus the charge. It can be
        pickled. A model whose predictions overflow has the loss 1e12.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> from skdmdsp import SparseDMD, datasets, make_loss_scorer
    >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
    >>> GridSearchCV(
    ...     SparseDMD(),
    ...     {"n_modes": [2, 6, 20]},
    ...     scoring=make_loss_scorer(mode_cost=0.1),
    ...     cv=TimeSeriesSplit(3, test_size=20),
    ... ).fit(X).best_params_
    {'n_modes': 6}
    """
    check_parameters({"horizon": horizon, "mode_cost": mode_cost, "centered": centered})
    return _LossScorer(horizon, mode_cost, centered)


def sparsest_within(
    points: float | None = None, *, metric: str = "score"
) -> Callable[[Mapping[str, Any]], int]:
    """Make a ``refit=`` rule that takes the sparsest candidate scoring near the best.

    Parameters
    ----------
    points : float, default=None
        How much mean test score a sparser candidate may give up, in the units of the
        score: percentage points for the scorers of this package. By default, as much
        as the folds cannot tell from the best: one standard error of the ratio of their
        losses, but at least 2% and at most 5%. That does not depend on the units or
        the mean of the data.

    metric : str, default="score"
        In a search with several scorers, the name of the one to go by.

    Returns
    -------
    callable
        ``rule(cv_results)``: the index of the candidate with the largest `gamma`, the
        fewest `n_modes` or the largest `max_loss`. It can be pickled. If several steps
        of a Pipeline have a `gamma`, it goes by the one with "dmd" in its name. It
        warns if that `gamma` is positive, and at an end of a grid of three or more.

    Examples
    --------
    >>> from skdmdsp import sparsest_within
    >>> results = {
    ...     "params": [{"gamma": gamma} for gamma in (0.1, 1, 10, 100)],
    ...     "mean_test_score": [-4.2, -4.0, -4.3, -30.0],
    ... }
    >>> sparsest_within(0.5)(results)
    2
    >>> sparsest_within()(results)
    1
    """
    check_parameters({"points": points})
    return _SparsestWithin(points, metric)


def _side_by_side(X_true: Snapshots, X_pred: Snapshots) -> tuple[Array, Array]:
    """Return both as arrays with time first, and in the order of `X_true`."""
    true = unwrap(np.atleast_1d(X_true) if np.isscalar(X_true) else X_true)
    predicted = unwrap(
        np.atleast_1d(X_pred) if np.isscalar(X_pred) else X_pred, true.labels, "X_true"
    )
    values = _values_beside(predicted, true)
    wanted, given = true.index, predicted.index
    if wanted is not None and given is not None and not given.equals(wanted):
        order = permutation(list(given), list(wanted))
        values = values if order is None else values[order]
    return _values_beside(true, predicted), values


def _values_beside(X: Unwrapped, other: Unwrapped) -> Array:
    """Read the values. Bare ones shaped like a DataArray are transposed as it is."""
    values = X.in_memory()
    if X.axes is None and other.axes is not None and values.ndim == len(other.axes):
        transposed = values.transpose(other.axes)
        return transposed if transposed.shape == other.data.shape else values
    return values


def _row_request(owner: str) -> MetadataRequest:
    request = MetadataRequest(owner=owner)
    for name in ("runs", "times", "inputs"):
        request.score.add_request(param=name, alias=True)
    return request


# A search routes nothing to a scorer that does not ask, be it a plain function.
vars(performance_loss_scorer)["get_metadata_routing"] = partial(
    _row_request, "performance_loss_scorer"
)


@dataclass(frozen=True, repr=False)
class _LossScorer:
    horizon: int | None
    mode_cost: float
    centered: bool

    @reporting
    def __call__(self, estimator: Any, X: Any, y: Any = None, **rows: Any) -> float:
        model, X = model_of(estimator, X)
        loss = model.loss(model.read(X, **rows), self.horizon, self.centered)
        return -loss - self.mode_cost * len(model.modes.eigs)

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask a search that routes metadata for what describes its test rows."""
        return _row_request(repr(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            make_loss_scorer,
            (self.horizon, self.mode_cost),
            {"centered": self.centered},
        )

    def __repr__(self) -> str:
        arguments = f"horizon={self.horizon}, mode_cost={self.mode_cost}"
        return f"make_loss_scorer({arguments}{', centered=True' * bool(self.centered)})"


@dataclass(frozen=True, repr=False)
class _SparsestWithin:
    points: float | None
    metric: str

    @reporting
    def __call__(self, results: Mapping[str, Any]) -> int:
        return sparsest_candidate(results, self.points, self.metric)

    def __reduce__(self) -> tuple[Any, ...]:
        return sparsest_within, (self.points,), {"metric": self.metric}

    def __repr__(self) -> str:
        return f"sparsest_within({self.points}, metric={self.metric!r})"
