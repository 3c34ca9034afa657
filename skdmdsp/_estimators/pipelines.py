"""Reach the fit at the end of a Pipeline, or the best one of a search."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._devices import to_host
from .._input.storage.record import Snapshots
from .._model.model import Model
from .base import ModalEstimator
from .placement import on_host
from .refit import sparsity_keys


def final_step(
    estimator: Any, X: Snapshots = None, kind: type = ModalEstimator
) -> tuple[Any, Any]:
    """Return the estimator inside Pipelines and searches, and `X` as it gets there."""
    if isinstance(estimator, FrozenEstimator):
        return final_step(estimator.estimator, X, kind)
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1], _at_last_step(estimator, X), kind)
    if is_search(estimator):
        return final_step(_best_of(estimator), X, kind)
    if not isinstance(estimator, kind):
        name = (
            "SparseDMD, a SparseDMDCV, an AutoSparseDMD, an ExtendedDMD"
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

    This is the one door through which scorers reach a fit.
    """
    estimator, X = final_step(estimator, X)
    return estimator._model(), X


def drawn_model_of(estimator: Any, X: Snapshots = None) -> tuple[Model, Snapshots]:
    """Return `model_of` an estimator on the host, where displays are drawn."""
    estimator, X = final_step(estimator, X)
    return on_host(estimator)._model(), to_host(X)


def is_search(estimator: Any) -> bool:
    """Tell whether this is a search over parameters, such as `GridSearchCV`."""
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


def search_over_sparsity(estimator: Any, X: Snapshots = None) -> tuple[Any, Snapshots]:
    """Return the fitted search over the sparsity, or None, and `X` as it gets there."""
    if isinstance(estimator, FrozenEstimator):
        return search_over_sparsity(estimator.estimator, X)
    if isinstance(estimator, Pipeline):
        return search_over_sparsity(estimator[-1], _at_last_step(estimator, X))
    if not is_search(estimator):
        return None, X
    check_is_fitted(estimator)
    return estimator if sparsity_keys(estimator.cv_results_["params"]) else None, X


def _at_last_step(pipeline: Pipeline, X: Snapshots) -> Snapshots:
    return X if X is None or len(pipeline) < 2 else pipeline[:-1].transform(X)


def _best_of(search: Any) -> Any:
    check_is_fitted(search)
    if not search.refit:
        raise ValueError(
            "This search has refit=False, so it holds no fitted model. Fit it again "
            "with refit=True, or with refit=sparsest_within()."
        )
    return search.best_estimator_


def takes_gaps(*steps: Any) -> bool:
    """Tell whether all these steps take NaN, which a Pipeline itself does not tell."""
    return all(
        takes_gaps(*(step for _, step in one.steps))
        if isinstance(one, Pipeline)
        else get_tags(one).input_tags.allow_nan
        for one in steps
        if not isinstance(one, str | None)
    )
