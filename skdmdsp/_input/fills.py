"""Mask the fill values of the files behind a Dask array.

A fill value means "missing" only among the file's own values. Once those have been
computed with, it may have moved, and a real value may have taken its place.

This module imports Dask, so it is itself imported only once a Dask array is met.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._findings import warn
from .._linalg import Array, MaybeLazy
from .files import declared_fills
from .lazy import da, dask

#: Layers of these names only move values about.
_MOVES = (
    *("getitem", "take", "shuffle", "transpose", "reshape", "squeeze", "flip"),
    *("concatenate", "stack", "rechunk", "copy", "astype"),
)
#: With a layer of these names, the user has seen to the missing values.
_MASKS = ("where", "masked", "setitem")


def with_fills_masked(data: MaybeLazy) -> MaybeLazy:
    """Mask what the files declare to be missing, or warn that it cannot be found."""
    graph = data.dask
    layers = getattr(graph, "layers", {})
    roots = {name for name in layers if not graph.dependencies[name]}
    sources = [source for name in roots for source in _sources(layers[name])]
    fills = np.unique([fill for one in sources for fill in declared_fills(one)])
    if not len(fills):
        return data
    reads = roots | {name.removeprefix("original-") for name in roots}
    steps = [dask.utils.key_split(name) for name in layers.keys() - reads]
    if all(step.startswith(_MOVES) for step in steps):
        return masked(data, fills)
    if not any(step.startswith(_MASKS) for step in steps):
        warn(
            "fill value",
            f"X was computed from a file in which {fills[0]:g} means missing, so such "
            "cells can no longer be told from values, and are read as values. Mask "
            f"them first, as in dask.array.ma.masked_equal(stored, {fills[0]:g}).",
        )
    return data


def masked(data: MaybeLazy, fills: Array) -> MaybeLazy:
    """Return the array with these values masked."""
    if not len(fills):
        return data
    return da.ma.masked_where(da.isin(data, fills.astype(data.dtype)), data)


def _sources(layer: Any) -> Iterator[Any]:
    """Yield the stored arrays that a first layer holds, alone or in its tasks."""
    inlined = [value for value, _ in getattr(layer, "indices", ())]
    task = getattr(layer, "task", None)
    held = [*inlined, *getattr(task, "args", ())] if inlined else layer.values()
    for value in held:
        source = (
            getattr(value, "value", value) if not hasattr(value, "dtype") else value
        )
        if hasattr(source, "dtype") and not isinstance(source, np.ndarray | np.generic):
            yield source
