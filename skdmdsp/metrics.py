"""The paper's loss as a metric, and scorers for scikit-learn's searches."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from ._estimators.parameters import check_parameters
from ._estimators.pipelines import model_of
from ._input.containers import is_labelled, time_first
from ._input.labels import feature_labels, matched, permutation, row_index
from ._input.record import Snapshots
from ._input.validation import as_values
from ._linalg import Array, norm

__all__ = [
    "make_loss_scorer",
    "performance_loss",
    "performance_loss_scorer",
    "sparsest_within",
]


def performance_loss(X_true: ArrayLike, X_pred: ArrayLike) -> float:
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

    Returns
    -------
    float
        0 for a perfect match, and 100 for predicting zero.

    Examples
    --------
    >>> from skdmdsp import performance_loss
    >>> performance_loss([[3.0, 4.0]], [[3.0, 3.0]])
    20.0
    """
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
    size = norm(true)
    if error and not size:
        raise ValueError("X_true is all zeros, so a loss relative to it is undefined.")
    return 100 * (error / size) if error else 0.0


def performance_loss_scorer(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    runs: ArrayLike | None = None,
    times: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
) -> float:
    """Return minus the paper's %Π_loss on `X`, with the amplitudes fitted to `X`.

    On the training data this is ``-loss_`` (of a polished model). Even on held-out
    data it improves with every mode added, so it cannot choose the sparsity alone:
    use it with `sparsest_within`, and see `make_loss_scorer` on searching over γ.

    Parameters
    ----------
    estimator : SparseDMD, SparseDMDCV, AutoSparseDMD or a Pipeline that ends in one
        A fitted model.

    X : array-like of shape (n_samples, *field_shape)
        Consecutive snapshots.

    y : None
        Ignored.

    runs, times, inputs : array-like of length n_samples, default=None
        As in the estimator's `score`.

    Returns
    -------
    float
        Between -100 and 0.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets, performance_loss_scorer
    >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
    >>> model = SparseDMD().fit(X)
    >>> abs(performance_loss_scorer(model, X) + model.loss_) < 1e-9
    True
    """
    return _LossScorer(None, 0.0)(estimator, X, runs=runs, times=times, inputs=inputs)


def make_loss_scorer(
    horizon: int | None = None, mode_cost: float = 0.0
) -> Callable[..., float]:
    """Make a ``scoring=`` argument for scikit-learn's searches.

    Parameters
    ----------
    horizon : int, default=None
        None gives `performance_loss_scorer`. An integer scores predictions that many
        steps ahead; 1 is the estimator's own `score`.

    mode_cost : float, default=0.0
        The percentage points charged for each retained mode.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None)``: minus the loss, minus the charge. It can be
        pickled. A model whose predictions overflow has the loss 1e12.

    Notes
    -----
    The paper's loss falls with every mode added, on held-out data too. Give it a
    `mode_cost` or a `horizon`, or refit with `sparsest_within`.

    γ grows with the record's length, so a γ that suits short folds keeps too many
    modes in the refit. A search over `gamma` wants long training folds (a small
    ``test_size``) and `sparsest_within`. A search over `n_modes` has no such problem,
    nor has `SparseDMDCV`.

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
    check_parameters({"horizon": horizon, "mode_cost": mode_cost})
    return _LossScorer(horizon, mode_cost)


def sparsest_within(
    points: float, *, metric: str = "score"
) -> Callable[[Mapping[str, Any]], int]:
    """Make a ``refit=`` rule that takes the sparsest candidate scoring near the best.

    Parameters
    ----------
    points : float
        How many percentage points of mean test score a sparser candidate may give up.

    metric : str, default="score"
        In a search with several scorers, the name of the one to go by.

    Returns
    -------
    callable
        ``rule(cv_results)``: the index of the candidate with the largest `gamma`, the
        fewest `n_modes` or the largest `max_loss`. It can be pickled.

    Examples
    --------
    >>> from skdmdsp import sparsest_within
    >>> results = {
    ...     "params": [{"gamma": 1.0}, {"gamma": 10.0}, {"gamma": 100.0}],
    ...     "mean_test_score": [-4.0, -4.3, -30.0],
    ... }
    >>> sparsest_within(0.5)(results)
    1
    """
    check_parameters({"points": points})
    return _SparsestWithin(points, metric)


def _side_by_side(X_true: Snapshots, X_pred: Snapshots) -> tuple[Array, Array]:
    """Return both as arrays with time first, and in the order of `X_true`."""
    pair = X_true, matched(X_pred, feature_labels(X_true), "X_true")
    values = [as_values(time_first(X)) for X in pair]
    for field, bare in ((0, 1), (1, 0)):
        X = pair[field]
        if (
            is_labelled(X)
            and not is_labelled(pair[bare])
            and values[bare].shape == X.shape
        ):
            values[bare] = values[bare].transpose(X.get_axis_num(time_first(X).dims))
    wanted, given = map(row_index, pair)
    if wanted is not None and given is not None and not given.equals(wanted):
        order = permutation(list(given), list(wanted))
        values[1] = values[1] if order is None else values[1][order]
    return values[0], values[1]


@dataclass(frozen=True, repr=False)
class _LossScorer:
    horizon: int | None
    mode_cost: float

    def __call__(self, estimator: Any, X: Any, y: Any = None, **rows: Any) -> float:
        model, X = model_of(estimator, X)
        return -model.loss(model.read(X, **rows), self.horizon) - self.mode_cost * len(
            model.modes.eigs
        )

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask a search that routes metadata for what describes its test rows."""
        request = MetadataRequest(owner=repr(self))
        for name in ("runs", "times", "inputs"):
            request.score.add_request(param=name, alias=True)
        return request

    def __reduce__(self) -> tuple[Any, ...]:
        return make_loss_scorer, (self.horizon, self.mode_cost)

    def __repr__(self) -> str:
        return f"make_loss_scorer(horizon={self.horizon}, mode_cost={self.mode_cost})"


@dataclass(frozen=True, repr=False)
class _SparsestWithin:
    points: float
    metric: str

    def __call__(self, results: Mapping[str, Any]) -> int:
        if f"mean_test_{self.metric}" not in results:
            names = [key[10:] for key in results if key.startswith("mean_test_")]
            raise ValueError(
                f"The search has the scorers {names}. Say which to go by, as in "
                f"sparsest_within({self.points}, metric={names[0]!r})."
            )
        scores = np.asarray(results[f"mean_test_{self.metric}"], float)
        if np.isnan(scores).all():
            raise ValueError("No candidate has a score. See the search's warnings.")
        sparsity = _sparsity(results["params"])
        close = np.flatnonzero(scores >= np.nanmax(scores) - self.points)
        return int(max(close, key=lambda index: (sparsity[index], scores[index])))

    def __reduce__(self) -> tuple[Any, ...]:
        return sparsest_within, (self.points,), {"metric": self.metric}

    def __repr__(self) -> str:
        return f"sparsest_within({self.points}, metric={self.metric!r})"


def _sparsity(candidates: list[dict[str, Any]]) -> list[float]:
    """Return for each candidate a number that rises with its sparsity."""
    signs = {"gamma": 1, "n_modes": -1, "max_loss": 1}
    settings = [
        {
            key: signs[name] * value
            for key, value in candidate.items()
            if (name := key.rpartition("__")[2]) in signs
            and not isinstance(value, str | None)
        }
        for candidate in candidates
    ]
    keys = sorted(set().union(*settings))
    if len(keys) != 1:
        raise ValueError(
            "sparsest_within needs a search over exactly one of gamma, n_modes and "
            f"max_loss; this one is over {keys or 'none of them'}."
        )
    return [setting.get(keys[0], -np.inf) for setting in settings]
