"""The one place where a finding is noted for `findings_`, and becomes a warning."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .exceptions import DataWarning, FitWarning

#: A message names at most this many rows, stretches of rows or features.
_MOST_NAMED = 8


class Finding(TypedDict):
    """One thing that a fit warned of, or chose for the user."""

    kind: str
    message: str
    #: The positions of the rows and of the flattened features that it concerns, if any.
    rows: list[int]
    features: list[int]


class ConvergenceFitWarning(FitWarning, ConvergenceWarning):
    """A `FitWarning` that filters for scikit-learn's `ConvergenceWarning` catch too."""


#: Every kind of finding that warns, and the class of its warning.
KINDS: dict[str, type[Warning]] = {
    "units": DataWarning,
    "time index": DataWarning,
    "uneven steps": DataWarning,
    "idle input": DataWarning,
    "poor excitation": DataWarning,
    "only feedback": DataWarning,
    "fill value": DataWarning,
    "stuck": DataWarning,
    "interpolated": DataWarning,
    "burst": DataWarning,
    "outliers": DataWarning,
    "jump": DataWarning,
    "held rows": DataWarning,
    "clipped": DataWarning,
    "silence": DataWarning,
    "seldom seen": DataWarning,
    "unlabelled runs": DataWarning,
    "new stream": DataWarning,
    "short history": DataWarning,
    "edge of grid": FitWarning,
    "wide allowance": FitWarning,
    "slow fit": FitWarning,
    "rank": FitWarning,
    "no modes": FitWarning,
    "trend state": FitWarning,
    "out of reach": FitWarning,
    "poor fit": FitWarning,
    "runaway": FitWarning,
    "residual peak": FitWarning,
    "runs differ": FitWarning,
    "halves differ": FitWarning,
    "poor prediction": FitWarning,
    "failed windows": FitWarning,
    "window findings": FitWarning,
    "not converged": ConvergenceFitWarning,
}

_FINDINGS: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)
_HELD: ContextVar[list[Warning] | None] = ContextVar("warnings", default=None)

_P = ParamSpec("_P")
_T = TypeVar("_T")


def collected_findings() -> AbstractContextManager[list[Finding]]:
    """Yield the list that gathers what this thread reports in the meantime."""
    return _gathering(_FINDINGS)


def held_warnings() -> AbstractContextManager[list[Warning]]:
    """Yield the list that takes this thread's warnings, in place of the user."""
    return _gathering(_HELD)


def reporting(function: Callable[_P, _T], stacklevel: int = 2) -> Callable[_P, _T]:
    """Decorate a public function, to give its warnings at the line that called it.

    They come when it ends. If one public function calls another, the outer one warns.
    """

    @wraps(function)
    def reported(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if _HELD.get() is not None:
            return function(*args, **kwargs)
        held: list[Warning] = []
        try:
            with held_warnings() as held:
                return function(*args, **kwargs)
        finally:
            for warning in held:
                warnings.warn(warning, stacklevel=stacklevel)

    return reported


def note(
    kind: str, message: str, *, rows: ArrayLike = (), features: ArrayLike = ()
) -> None:
    """Add to `findings_` without a warning, as for a choice that needs no action."""
    findings = _FINDINGS.get()
    if findings is not None:
        finding = Finding(
            kind=kind,
            message=message,
            rows=np.unique(rows).astype(int).tolist(),
            features=np.unique(features).astype(int).tolist(),
        )
        findings.append(finding)


def warn(
    kind: str,
    message: str,
    *,
    rows: ArrayLike = (),
    features: ArrayLike = (),
    category: type[Warning] | None = None,
) -> None:
    """Note a finding, and have the public function that is running warn of it."""
    note(kind, message, rows=rows, features=features)
    category = category or KINDS[kind]
    held = _HELD.get()
    # A warning of a long wait is of no use after it.
    if held is None or kind == "slow fit":
        warnings.warn(message, category, stacklevel=2)
    else:
        held.append(category(message))


def listed(positions: ArrayLike) -> str:
    """Name the first few of some positions, and each stretch of them by its ends."""
    ordered = np.unique(positions)
    stretches = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    names = [
        f"{one[0]} to {one[-1]}" if len(one) > 2 else ", ".join(map(str, one))
        for one in stretches[:_MOST_NAMED]
    ]
    if len(stretches) > _MOST_NAMED:
        names.append("…")
    return ", ".join(names)


@contextmanager
def _gathering(variable: ContextVar[list[_T] | None]) -> Iterator[list[_T]]:
    gathered: list[_T] = []
    token = variable.set(gathered)
    try:
        yield gathered
    finally:
        variable.reset(token)
