"""Sparsity-promoting dynamic mode decomposition as a scikit-learn estimator."""

from . import datasets, exceptions, metrics, plotting
from ._estimators.auto import AutoSparseDMD
from ._estimators.cv import SparseDMDCV
from ._estimators.extended import ExtendedDMD
from ._estimators.path import SparseDMDPath
from ._estimators.sparse_dmd import SparseDMD
from ._estimators.tracker import ModeTracker
from .metrics import (
    make_loss_scorer,
    performance_loss,
    performance_loss_scorer,
    sparsest_within,
)

__version__ = "0.5.0"

__all__ = [
    "AutoSparseDMD",
    "ExtendedDMD",
    "ModeTracker",
    "SparseDMD",
    "SparseDMDCV",
    "SparseDMDPath",
    "datasets",
    "exceptions",
    "make_loss_scorer",
    "metrics",
    "performance_loss",
    "performance_loss_scorer",
    "plotting",
    "sparsest_within",
]


def _blank(name: str) -> object:
    """Return an estimator for a pickle to fill. Pickles name this, so it must stay."""
    return object.__new__(globals()[name])
