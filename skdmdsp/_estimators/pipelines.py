"""Reach the fit at the end of a Pipeline, or the best one of a search."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._input.storage.record import Snapshots
from .._model.model import Model
from .base import ModalEstimator
from .refit import sparsity_keys


def final_step(
    estimator: Any, X: Snapshots = None, kind: type = ModalEstimator
) -> tuple[Any, Any]:
    """Return the estimator inside Pipelines and searches, and `X` as it gets there."""
    if isinstance(estimator, FrozenEstimator):
        return final_step(estimator.estimator, X, kind)
    if isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        return final_step(estimator[-1], X, kind)
    if is_search(estimator):
        return final_step(_best_of(estimator), X, kind)
    if not isinstance(estimator, kind):
        name = (
            "SparseDMD, a SparseDMDCV, an AutoSparseDMD"
            if kind is ModalEstimator
            else kind.__name__
        )
        raise TypeError(
            f"This needs a {name}, or a Pipeline or a search that ends in one; got "
            f"{type(estimator).__name__}."
        )
    return estimator, X


def model_of(estimator: Any, X: Snapshots = None) -> tuple[Model, Snapshots]:
    """Return the model of an estimator, Pipeline or search, and `X` as it gets there.

    This is the one door through which scorers and displays reach a fit.
    """
    estimator, X = final_step(estimator, X)
    return estimator._model(), X


def is_search(estimator: Any) -> bool:
    """Tell whether this is a search over parameters, such as `GridSearchCV`."""
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


def search_over_sparsity(estimator: Any) -> Any:
    """Return the fitted search over γ or its like that this is or ends in, or None."""
    if isinstance(estimator, FrozenEstimator):
        return search_over_sparsity(estimator.estimator)
    if isinstance(estimator, Pipeline):
        return search_over_sparsity(estimator[-1])
    if not is_search(estimator):
        return None
    check_is_fitted(estimator)
    return estimator if sparsity_keys(estimator.cv_results_["params"]) else None


def _best_of(search: Any) -> Any:
    check_is_fitted(search)
    if not search.refit:
        raise ValueError(
            "This search has refit=False, so it holds no fitted model. Fit it again "
            "with refit=True, or with refit=sparsest_within()."
        )
    return search.best_estimator_
