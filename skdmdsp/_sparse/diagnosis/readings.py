"""The warnings of values that are no readings, but which DMD takes for some."""

from collections.abc import Callable

import numpy as np

from ..._dmd.compression import Compression
from ..._findings import listed, warn
from ..._input.storage.record import BLOCK_SIZE, Record, even_sample
from ..._linalg import norm

#: Numbers that files commonly hold for "missing". The last is netCDF's default.
_FILLS = np.array([-999, -999.9, -9999, -99999, -32767, -32768, 1e20, 1e30, 9.96921e36])
#: A negative constant is no reading if it lies this many ranges below those that vary.
_ABSURD = 20
#: Of a Dask array, or one on a device, at most this many features are looked at.
_MOST_FEATURES = 4096


def fill_value_check(record: Record) -> Callable[[], None]:
    """Return a function that warns of features which stay at such a number.

    It is best called after a pass over the record, which reads its sample on the way.
    A conversion of units moves a fill value, so one far below all readings counts too.
    """
    is_elsewhere = record.lazy or record.place is not None
    if not (record.is_in_memory or is_elsewhere):
        return lambda: None  # A file declares its own, and a row may cost a whole pass.
    most = _MOST_FEATURES if is_elsewhere else record.n_features
    some = even_sample(record.field_shape, most)
    last = record.n_samples - 1
    sample = record.sample(
        [(slice(row, row + 1), *some) for row in (0, last // 2, last)]
    )

    def check() -> None:
        first, middle, final = (row.real.ravel() for row in sample())
        is_still = (first == middle) & (first == final)
        features = np.flatnonzero(is_still & (first != 0))
        if not len(features):
            return
        values = first[features]
        is_fill = np.isclose(values[:, None], _FILLS, rtol=1e-7).any(axis=1)
        readings = np.array([first, middle, final])[:, ~is_still & np.isfinite(first)]
        if readings.size and len(features) > 1 and not np.ptp(values):
            is_fill |= values < min(readings.min() - _ABSURD * np.ptp(readings), 0)
        if is_fill.any():
            places = np.arange(record.n_features).reshape(record.field_shape)[some]
            features = places.ravel()[features[is_fill]]
            warn(
                "fill value",
                f"Feature(s) {listed(features)} stay at {values[is_fill][0]:g}, which "
                "often means missing, but is read as a value. If so, set it to NaN.",
                features=features,
            )

    return check


def warn_of_single_fills(record: Record) -> None:
    """Warn if a small record has such a number now and then, far from all others."""
    if not record.is_in_memory or record.n_samples * record.n_features > BLOCK_SIZE:
        return
    values = record.with_scales(None).rows().real
    extremes = np.array([values.min(), values.max()])
    for fill in extremes[np.isclose(extremes[:, None], _FILLS, rtol=1e-7).any(axis=1)]:
        is_fill = values == fill
        features = np.flatnonzero(is_fill.any(axis=0) & ~is_fill.all(axis=0))
        readings = values[:, features][~is_fill[:, features]]
        if readings.size and np.abs(readings - fill).min() > np.ptp(readings):
            rows = np.flatnonzero(is_fill[:, features].any(axis=1))
            warn(
                "fill value",
                f"Row(s) {listed(rows)} hold {fill:g}, which often means missing, but "
                "is read as a value. If so, use AutoSparseDMD, which leaves it out.",
                rows=rows,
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
