"""The warnings of a stuck sensor, a clipped recording, and silence before a tap."""

from collections.abc import Iterator

import numpy as np

from ..._findings import warn
from ..._input.sampling import Sampling
from ..._linalg import Array

#: A sensor is stuck if it has one value in so many rows, and this share of all, though
#: it repeats less than the last share of its other values.
_STUCK_ROWS, _STUCK_SHARE, _REPEATS = 20, 0.02, 0.2
#: A clipped signal rests at its largest value so many times.
_N_CLIPS = 3
#: A tap is this many times louder than the rows before it, of which there are so many.
_LOUDER, _N_SILENT = 10.0, 10


def warn_of_faults(
    columns: Array, features: Array | None, sampling: Sampling, *, has_inputs: bool
) -> None:
    """Warn of the first fault of each kind, before the search spends time on it."""
    if features is not None:
        said = set()
        for kind, message in _flat_stretches(columns, features):
            if kind not in said:
                warn("stuck", message)
            said.add(kind)
    for span in () if has_inputs else sampling.spans:  # An input can be the tap.
        if onset := _onset(columns[span]):
            row = span.start + onset
            warn(
                "silence",
                f"X is silent from row {span.start} until a tap near row {row}, but a "
                "mode that rings down must start at the first row. Start the record "
                f"there, as in X[{row}:].",
            )
            break


def listed(rows: Array) -> str:
    """Name the first few of some rows."""
    return ", ".join(map(str, rows[:8])) + ", …" * (len(rows) > 8)


def _flat_stretches(columns: Array, features: Array) -> Iterator[tuple[str, str]]:
    repeats = columns[1:] == columns[:-1]
    for column in np.flatnonzero(repeats.sum(axis=0) >= _N_CLIPS):
        values = columns[:, column]
        flags = np.r_[False, repeats[:, column], False]
        firsts, lasts = np.flatnonzero(flags[1:] != flags[:-1]).reshape(-1, 2).T
        lengths = lasts - firsts + 1
        name = f"Feature {features[column]} of X"
        sizes = np.abs(values[firsts]) if np.iscomplexobj(values) else values[firsts]
        top, bottom = (sizes == edge(values.real) for edge in (np.nanmax, np.nanmin))
        longest = int(lengths.argmax())
        # Coarse or switching signals repeat their values anyway.
        ordinary = ~(top | bottom) & (np.arange(len(lengths)) != longest)
        rest = len(values) - lengths[~ordinary].sum()
        if (lengths[ordinary] - 1).sum() >= _REPEATS * rest or rest < len(values) / 4:
            continue
        if top.sum() >= _N_CLIPS:
            rows = np.flatnonzero(np.isin(values, values[firsts[top | bottom]]))
            yield (
                "clipped",
                (
                    f"{name} looks clipped: it rests at its extreme in {len(rows)} "
                    f"rows, from row {rows[0]} to row {rows[-1]}. That makes harmonics "
                    "and spoils the damping. Set those values to NaN, or leave that "
                    "stretch out."
                ),
            )
        elif (
            lengths[longest] >= max(_STUCK_ROWS, _STUCK_SHARE * len(values))
            and bottom.sum() < _N_CLIPS
        ):
            yield (
                "stuck",
                (
                    f"{name} looks stuck: it has one value from row {firsts[longest]} "
                    f"to row {lasts[longest]}. If the sensor failed there, set those "
                    "values to NaN."
                ),
            )


def _onset(values: Array) -> int:
    """Return the row at which a silent record starts to ring down, or 0."""
    values = values[:, :: values.shape[1] // 32 + 1]
    values = values[rows := np.flatnonzero(~np.isnan(values).all(axis=1))]
    if len(values) < 8 * _N_SILENT:
        return 0
    sizes = np.nansum(
        np.abs(values - np.nan_to_num(values[:_N_SILENT]).mean(axis=0)), axis=1
    )
    row = int(np.argmax(sizes > sizes.max() / _LOUDER))
    if not _N_SILENT <= row < len(values) * 0.75:
        return 0
    before = np.quantile(sizes[:row], 0.9)
    after = np.median(sizes[row : row + 4 * _N_SILENT])
    # A wave that switches between two levels is loud again and again.
    fades = np.quantile(sizes[-len(values) // 8 :], 0.75) < after / 2
    return int(rows[row]) if after > _LOUDER * before and fades else 0
