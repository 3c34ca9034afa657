"""The warning of a fill value that nothing declares, which DMD takes for a mean."""

import numpy as np

from ..._findings import listed, warn
from ..._input.record import Record

#: Numbers that files commonly hold for "missing". The last is netCDF's default.
_FILLS = np.array([-999, -999.9, -9999, -99999, -32767, -32768, 1e20, 1e30, 9.96921e36])


def warn_of_fill_values(record: Record) -> None:
    """Warn of features that have such a number in the first, middle and last rows.

    Only a record in memory is looked at, since a row of a file may cost a whole pass.
    """
    if not record.is_in_memory:
        return
    last = record.n_samples - 1
    first, *others = (record.values((row,)).ravel() for row in (0, last // 2, last))
    features = np.flatnonzero(
        (first == others[0]) & (first == others[1]) & (first != 0)
    )
    is_fill = np.isclose(first[features, None], _FILLS, rtol=1e-7).any(axis=1)
    if is_fill.any():
        features = features[is_fill]
        warn(
            "fill value",
            f"Feature(s) {listed(features)} stay at {first[features[0]].real:g}, which "
            "often means missing, but is read as a value. If so, set it to NaN.",
            features=features,
        )
