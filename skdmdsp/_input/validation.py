"""Make a `Record` of what the user passed, or say what is wrong with its shape."""

import math

from .blocks import BlockRecord
from .containers import Unwrapped
from .laziness import is_lazy
from .record import Record


def as_record(X: Unwrapped, *, verbose: bool = False, lazy: bool = False) -> Record:
    """Return a record without reading its values; with `lazy`, always a Dask record."""
    _check_shape(X.data.shape)
    if lazy or is_lazy(X.data):
        from .lazy import DaskRecord

        return DaskRecord(X.data, X.eps, verbose)
    return BlockRecord(X.data, X.eps, verbose)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) == 1:
        raise ValueError(
            f"Expected one snapshot per row, but got a 1-D array of shape {shape}. "
            "Reshape your data: for a single series use X.reshape(-1, 1), or "
            "X.to_frame(); for a single snapshot use X.reshape(1, -1)."
        )
    if any(map(math.isnan, shape)):
        raise ValueError(
            "The chunk sizes of X are unknown. Call X.compute_chunk_sizes() first."
        )
    if 0 in shape:
        what = "feature" if shape[0] else "sample"
        raise ValueError(
            f"Found array with 0 {what}(s) (shape={shape}) while a minimum of 1 is "
            "required."
        )
