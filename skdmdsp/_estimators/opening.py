"""The steps with which `fit` begins in each of the paper's estimators."""

from numpy.typing import ArrayLike

from .._input.record import Snapshots
from .._input.training_set import read_training_set
from .._sparse.decomposition import Decomposition, decompose_training_set
from .._sparse.settings import Settings
from .attributes import decomposition_attributes, training_attributes
from .stored import Plain


def open_sparse_fit(
    X: Snapshots,
    runs: ArrayLike | None,
    inputs: ArrayLike | None,
    settings: Settings,
) -> tuple[Decomposition, Plain]:
    """Return the decomposition, and the fitted attributes that do not depend on γ."""
    training = read_training_set(
        X,
        runs=runs,
        inputs=inputs,
        feature_weight=settings.feature_weight,
        verbose=bool(settings.verbose),
    )
    attributes = training_attributes(X, training, settings.dt, settings.n_delays)
    decomposition = decompose_training_set(training, settings)
    return decomposition, attributes | decomposition_attributes(decomposition)
