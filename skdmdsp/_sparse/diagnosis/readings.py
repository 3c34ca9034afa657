"""The warnings of values that are no readings, but which DMD takes for some."""

import numpy as np

from ..._dmd.compression import Compression
from ..._findings import listed, warn
from ..._input.record import Record
from ..._linalg import norm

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


def warn_of_last_row(rows: Compression) -> bool:
    """Warn of a last snapshot that is far from the rest in size, and tell if it is."""
    if rows.runs is not None or not rows.trajectory.is_in_memory:
        return False
    values = rows.trajectory.rows()
    previous, last = map(norm, values[-2:])
    typical = norm(values[:-1]) / np.sqrt(len(values) - 1)
    # With few independent features, a snapshot passes through zero in the usual way.
    vanishes = rows.n_features >= len(values) / 2 and last < 1e-6 * min(
        previous, typical
    )
    if not (vanishes or last > 100 * max(previous, typical)):
        return False
    warn(
        "outliers",
        "The last snapshot is far larger or smaller than the rest, which distorts "
        "every eigenvalue. If it is an outlier, a fill value or unfinished, fit "
        "X[:-1].",
        rows=[len(values) - 1],
    )
    return True
