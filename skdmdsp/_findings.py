"""The one place where a finding is noted for `findings_`, and becomes a warning."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypedDict
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from ._runtime import running_search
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
    "list of tables": DataWarning,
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
    "short history": DataWarning,
    "edge of grid": FitWarning,
    "wide allowance": FitWarning,
    "slow fit": FitWarning,
    "rank": FitWarning,
    "no modes": FitWarning,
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

#: These say that a candidate's settings are extreme, which a search sees by its score.
_OF_A_CANDIDATE = {"no modes", "out of reach"}
#: The kinds that the folds of each running search have warned of.
_WARNED: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()

_CURRENT: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


@contextmanager
def collected_findings() -> Iterator[list[Finding]]:
    """Yield the list that gathers what this thread reports in the meantime."""
    findings: list[Finding] = []
    token = _CURRENT.set(findings)
    try:
        yield findings
    finally:
        _CURRENT.reset(token)


def note(
    kind: str, message: str, *, rows: ArrayLike = (), features: ArrayLike = ()
) -> None:
    """Add to `findings_` without a warning, as for a choice that needs no action."""
    findings = _CURRENT.get()
    if findings is not None:
        finding = Finding(
            kind=kind,
            message=message,
            rows=np.unique(rows).astype(int).tolist(),
            features=np.unique(features).astype(int).tolist(),
        )
        findings.append(finding)


def warn(
    kind: str, message: str, *, rows: ArrayLike = (), features: ArrayLike = ()
) -> None:
    """Note a finding, and warn of it at the first caller outside this package.

    The warning comes at once, so that a filter which raises it stops a long fit early.
    The folds of a search warn only once of each kind; its refit warns of everything.
    """
    note(kind, message, rows=rows, features=features)
    search = running_search()
    warned = set() if search is None else _WARNED.setdefault(search, {*_OF_A_CANDIDATE})
    if kind not in warned:
        warnings.warn(message, KINDS[kind], stacklevel=_depth_in_package())
        warned.add(kind)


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


def _depth_in_package() -> int:
    """Count the frames from the caller of this function to the first outside."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth += 1
    return depth
