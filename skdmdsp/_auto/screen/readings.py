"""Test the readings of a record before any model, and say what is suspect."""

from dataclasses import replace

import numpy as np

from ..._dmd.cost import warn_if_slow
from ..._findings import note, warn
from ..._input.storage.record import Record
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array
from ..modes.summary import Summary, is_small
from .faults import Faults, warn_of_faults
from .repeats import Repeats
from .shocks import N_ENDS, find_shocks, suspect_columns
from .stretches import bursts, straight_stretches
from .timing import hold_length, reading_interval, tap_row

#: The seconds that the search takes for each row, roughly, on two ordinary cores.
_SECONDS_A_ROW = 1e-5
#: The seconds that the passes over the whole record take for each of its values.
_SECONDS_A_VALUE = 3e-8


def screen(
    summary: Summary, sampling: Sampling, *, robust: bool, has_inputs: bool
) -> tuple[Summary, Faults]:
    """Return the summary with what its readings show, and the suspected faults.

    What cannot be mended is warned of.
    """
    columns, features = summary.features_or_columns()
    faults = Faults()
    rounding = None
    if features is not None:
        repeats = Repeats(columns.real)
        rounding = _rounding(repeats, features, summary.record)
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
    highest = np.pi / interval if interval else np.inf
    return replace(summary, highest=highest, rounding=rounding, tap=tap), faults


def _rounding(repeats: Repeats, features: Array, record: Record) -> Array | None:
    """Return the step to which each feature is rounded, if all were seen and any is."""
    steps = repeats.rounding_steps()
    if not (is_small(record.n_samples, record.n_features) and steps.any()):
        return None
    field = np.zeros(record.field_shape)
    field.flat[features] = steps
    return field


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


def check_record_size(sampling: Sampling, n_features: int) -> None:
    """Judge a record by its sizes alone, before any value is read."""
    if sampling.lengths.max() < 2:
        raise ValueError(
            "X has 1 sample in each run, but at least 2 snapshots are needed to see "
            "one step. Rows are time: pass more, or X.T if time runs along columns."
        )
    warn_if_slow(
        sampling.n_samples * (_SECONDS_A_ROW + _SECONDS_A_VALUE * n_features),
        cure="a shorter stretch, means over blocks of rows, or fewer features",
    )
