"""The limits at which features were clipped, beyond which no later reading can lie."""

import numpy as np

from ..._input.storage.gaps import GappyRecord
from ..._input.storage.record import Record
from ..._linalg import Array
from .faults import Faults


def clip_limits(record: Record, faults: Faults) -> Array | None:
    """Return the lower and upper ones, (2, *field_shape), if any feature has one."""
    if "clipped" not in faults.places or record.dtype.kind == "c":
        return None
    rows, features = faults.places["clipped"].T
    chosen = np.isin(np.arange(record.n_features), features)
    gappy = GappyRecord.of(record.with_scales(None))
    columns = gappy.columns(chosen.reshape(record.field_shape))
    own = np.cumsum(chosen)[features] - 1
    values = columns[rows, own]
    columns[rows, own] = np.nan
    is_upper = values > np.nanmedian(columns, axis=0)[own]
    limits = np.repeat([[-np.inf], [np.inf]], record.n_features, axis=1)
    limits[is_upper.astype(int), features] = values
    return limits.reshape(2, *record.field_shape)
