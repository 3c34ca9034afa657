"""Run the tests on the columns of a record, and gather what the later steps need."""

from dataclasses import dataclass

import numpy as np

from ..._findings import note, warn
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array
from .faults import Faults, warn_of_faults
from .repeats import Repeats
from .shocks import N_ENDS, find_shocks, suspect_columns
from .stretches import bursts, straight_stretches
from .timing import hold_length, reading_interval, tap_row


@dataclass(frozen=True)
class Screening:
    """What is known of a record before any model."""

    faults: Faults
    #: The highest ω that the readings can show, in radians a step of dt.
    highest: float
    #: The step to which each column is rounded, or 0.
    rounding: Array
    #: The row at which a silent record starts to ring, or 0.
    tap: int


def screen(
    columns: Array,
    features: Array | None,
    sampling: Sampling,
    *,
    robust: bool,
    has_inputs: bool,
) -> Screening:
    """Test columns of shape (n_samples, n_columns), and warn of what cannot be mended.

    The columns are these flat `features`, or if that is None, mixes of all.
    """
    faults = Faults()
    rounding = np.zeros(columns.shape[1])
    if features is not None:
        repeats = Repeats(columns.real)
        rounding = repeats.rounding_steps()
        masks = faulty_values(repeats, columns, sampling, has_inputs=has_inputs)
        faults = Faults.of(masks, features)
        columns = without(columns, masks)
    columns = columns / (np.fmax.reduce(np.abs(columns), axis=0) + TINY)
    if not robust:
        warn_of_faults(faults, left_out=False)
        faults = Faults()
    # An input can be the cause of any shock or tap, so those wait for the residual.
    tap = 0
    if not has_inputs:
        if robust:
            faults += _shocks(columns, features, sampling)
        if robust and sampling.starts is None and sampling.uneven is None:
            tap = _noted_tap(columns)
        else:
            _warn_of_silence(columns, sampling)
    interval = reading_interval(columns, sampling)
    if not has_inputs and sampling.uneven is None:
        interval = max(interval, _held_interval(columns, sampling))
    return Screening(faults, np.pi / interval if interval else np.inf, rounding, tap)


def without(columns: Array, masks: dict[str, Array]) -> Array:
    """Return the columns with NaN wherever any mask is true."""
    for mask in masks.values():
        if mask.any():
            columns = np.where(mask, np.nan, columns)
    return columns


def faulty_values(
    repeats: Repeats, columns: Array, sampling: Sampling, *, has_inputs: bool
) -> dict[str, Array]:
    """Return the masks of the values that are no measurements, by their kind."""
    masks = repeats.faults(has_inputs=has_inputs)
    if has_inputs:
        return masks  # An input can make any stretch.
    columns = without(columns, masks)
    in_bursts = np.zeros(columns.shape, bool)
    if sampling.starts is None:  # Runs may differ in size by nature.
        for column in suspect_columns(columns, sampling):
            rows = np.flatnonzero(~np.isnan(columns[:, column]))
            in_bursts[rows, column] = bursts(columns[rows, column])
    return masks | {"burst": in_bursts, "interpolated": straight_stretches(columns)}


def _shocks(columns: Array, features: Array | None, sampling: Sampling) -> Faults:
    outliers, jumps = find_shocks(columns, columns, sampling)
    if features is None:
        # Only a fit can tell to which feature an outlier belongs.
        return Faults.of({"jump": jumps}, None)
    # Near the ends of a run, only a fit can tell an outlier from a mode that is brief.
    outliers &= np.roll(sampling.followed(2 * N_ENDS), N_ENDS)[:, None]
    return Faults.of({"outliers": outliers, "jump": jumps}, features)


def _held_interval(columns: Array, sampling: Sampling) -> float:
    """Return the steps from one new reading to the next, or 0 if no row is held."""
    length = hold_length(columns, sampling)
    if length == 1:
        return 0.0
    warn(
        "held rows",
        f"The rows of X repeat: each is held for {length} steps, so no mode was sought "
        f"with a period below {2 * length} steps. To fit the readings themselves, pass "
        f"X[::{length}] with {length} times the dt.",
    )
    return float(length)


def _noted_tap(columns: Array) -> int:
    row = tap_row(columns)
    if row:
        note(
            "silence",
            f"X is silent until a tap near row {row}, so the modes were fitted from "
            "there. They count as driven, and are zero before it.",
            rows=np.arange(row),
        )
    return row


def _warn_of_silence(columns: Array, sampling: Sampling) -> None:
    for span in sampling.spans:
        row = span.start + tap_row(columns[span])
        if row > span.start:
            warn(
                "silence",
                f"X is silent from row {span.start} until a tap near row {row}, but a "
                "mode that rings down must start at the first row. Start the record "
                f"there, as in X[{row}:].",
                rows=np.arange(span.start, row),
            )
            return
