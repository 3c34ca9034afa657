"""What the `fit` methods of the estimators have in common."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from numpy.typing import ArrayLike

from .._findings import collected_findings, reporting
from .._input.storage.record import Snapshots
from .._input.training_set import read_training_set
from .._sparse.decomposition import Decomposition
from .._sparse.memory import decompose_with_memory
from .._sparse.settings import Settings
from .attributes import training_attributes
from .stored import Plain

_P = ParamSpec("_P")
_Fitted = TypeVar("_Fitted")


def open_sparse_fit(
    X: Snapshots,
    runs: ArrayLike | None,
    inputs: ArrayLike | None,
    settings: Settings,
) -> tuple[Decomposition, Plain]:
    """Return the decomposition, and the attributes that describe the record."""
    training = read_training_set(
        X,
        runs=runs,
        inputs=inputs,
        feature_weight=settings.feature_weight,
        dt=settings.dt,
        time_dim=settings.time_dim,
        verbose=bool(settings.verbose),
    )
    training, decomposition = decompose_with_memory(training, settings)
    return decomposition, training_attributes(training)


def fitting(method: Callable[_P, _Fitted]) -> Callable[_P, _Fitted]:
    """Decorate a method that returns a fitted estimator, to set its `findings_`."""

    @wraps(method)
    def collecting(*args: _P.args, **kwargs: _P.kwargs) -> _Fitted:
        with collected_findings() as findings:
            estimator = method(*args, **kwargs)
        vars(estimator)["findings_"] = findings
        return estimator

    return atomic(collecting)


def atomic(method: Callable[_P, _Fitted], stacklevel: int = 3) -> Callable[_P, _Fitted]:
    """Decorate a method that changes its estimator, to undo it if a warning raises."""
    reported = reporting(method, stacklevel)

    @wraps(method)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _Fitted:
        state = vars(args[0])
        before = state.copy()
        try:
            return reported(*args, **kwargs)
        except Warning:
            state.clear()
            state.update(before)
            raise

    return guarded
