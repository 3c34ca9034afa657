"""One adapter for each kind of container, and the two doors to them.

Whatever users pass goes through `unwrap` once: snapshots, inputs, times and weights.
Results go back through `wrap`. Nothing else in the package knows a container.
"""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from ..._linalg import MaybeLazy
from ..labels import Index, Labels
from ..storage.record import Snapshots
from .adapter import Adapter, Unwrapped
from .arrays import ArrayAdapter, refuse_trials
from .data_arrays import DataArrayAdapter
from .datasets import DatasetAdapter
from .tables import AstropyAdapter, NarwhalsAdapter, PandasAdapter

__all__ = [
    "Unwrapped",
    "as_deviations",
    "unwrap",
    "unwrap_argument",
    "unwrap_record",
    "window_of",
    "wrap",
]

#: The first adapter that accepts a container serves it.
_ADAPTERS: list[Adapter] = [
    PandasAdapter(),
    DataArrayAdapter(),
    DatasetAdapter(),
    NarwhalsAdapter(),
    AstropyAdapter(),
    ArrayAdapter(),
]


def unwrap(
    X: Snapshots, like: Labels | None = None, of: str = "the training data"
) -> Unwrapped:
    """Take `X` apart, with its features in the order and the units of `like`.

    Labels that differ are refused, as not those `of` something. Where either side has
    none, the features go by position.
    """
    if isinstance(X, Unwrapped):  # One estimator has handed it to another.
        return X
    return _adapter_of(X).unwrap(X, like or {}, of)


def unwrap_record(X: Snapshots, time_dim: Hashable | None) -> Unwrapped:
    """Take apart an `X` that is to be fitted, along the dimension named as time."""
    refuse_trials(X)
    return unwrap(X, Labels(time_dim=time_dim))


def as_deviations(result: Snapshots) -> Snapshots:
    """Return a result without the labels that are wrong for standard deviations."""
    return _adapter_of(result).as_deviations(result)


def window_of(X: Snapshots, given: Unwrapped, rows: slice) -> Snapshots:
    """Return some consecutive rows of `X` with their labels, as lazy as `X` is."""
    return _adapter_of(X).window(X, given, rows)


def unwrap_argument(
    value: Any, name: str, like: Labels | None = None, of: str = "the fit"
) -> Unwrapped:
    """Unwrap a small argument other than `X`, and read it into memory."""
    try:
        unwrapped = unwrap(value, like, f"{of}, in {name}")
        return replace(unwrapped, data=unwrapped.in_memory())
    except (TypeError, ValueError) as error:
        message = re.sub(r"(?<!of )\bX\b", name, str(error))
        raise type(error)(message) from error


def wrap(snapshots: MaybeLazy, labels: Labels, index: Index | None) -> Snapshots:
    """Return snapshots in the container that had these labels, with this row index."""
    library = labels.get("library")
    adapter = next(adapter for adapter in _ADAPTERS if adapter.library == library)
    return adapter.wrap(snapshots, labels, index)


def _adapter_of(X: Snapshots) -> Adapter:
    return next(adapter for adapter in _ADAPTERS if adapter.accepts(X))
