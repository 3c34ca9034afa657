"""Reach the fit at the end of a Pipeline."""

from typing import Any

from sklearn.pipeline import Pipeline

from .._input.record import Snapshots
from .._model.model import Model
from .base import ModalEstimator


def final_step(
    estimator: Any, X: Snapshots = None, kind: type = ModalEstimator
) -> tuple[Any, Any]:
    """Return the estimator that ends a Pipeline, and `X` as it gets there."""
    while isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        estimator = estimator[-1]
    if not isinstance(estimator, kind):
        name = (
            "SparseDMD, a SparseDMDCV, an AutoSparseDMD"
            if kind is ModalEstimator
            else kind.__name__
        )
        raise TypeError(
            f"This needs a {name} or a Pipeline that ends in one; got "
            f"{type(estimator).__name__}."
        )
    return estimator, X


def model_of(estimator: Any, X: Snapshots = None) -> tuple[Model, Snapshots]:
    """Return the model of a fitted estimator or Pipeline, and `X` as it gets there.

    This is the one door through which scorers and displays reach a fit.
    """
    estimator, X = final_step(estimator, X)
    return estimator._model(), X
