"""The faults of a record as data, and the findings that tell the user of them."""

from dataclasses import dataclass, field

import numpy as np

from ..._findings import listed, warn
from ..._input.storage.gaps import GappyRecord
from ..._input.storage.record import Record
from ..._linalg import Array

#: In the place of a feature, this stands for a whole row.
WHOLE_ROW = -1
#: A level that jumps more often than this is a signal that switches.
_MOST_JUMPS = 8
#: What each kind of bad value looks like.
_SYMPTOMS = {
    "fill value": "X has outliers in {rows}. {Who} has a fill value there.",
    "stuck": "{Who} looks stuck: its value stays exactly the same in {extent}.",
    "clipped": "{Who} looks clipped: it rests at its extreme in {extent}.",
    "interpolated": "{Who} looks interpolated: it is exactly straight in {extent}.",
    "burst": "{Who} has a burst of values far outside its range, in {extent}.",
    "outliers": "X has outliers in {rows}. They lie far outside the noise of {who}.",
}
_IF_LEFT_OUT = (
    " Those values were left out as NaN would be, and outliers_ lists the rows. If "
    "they are real, pass robust=False."
)
_IF_KEPT = " They are fitted as they are. If they are bad, drop them or make them NaN."
_JUMP = (
    "The level of {who} jumps in {rows}. The model follows each jump, and forecasts "
    "from the last level. If the system itself changed there, fit each side alone."
)


@dataclass(frozen=True)
class Faults:
    """Where a record is faulty."""

    #: For each kind that was found, its *places*: a row and a flat feature for each
    #: value. Those of a "jump" are the first values after it.
    places: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, masks: dict[str, Array], features: Array | None, *, are_all: bool = True
    ) -> "Faults":
        """List masks over columns, which are these `features` or else mixes of all.

        If the features `are_all` or stand for all, a row in which most are bad is
        spoilt whole.
        """
        places = {}
        for kind, mask in masks.items():
            if not mask.any():
                continue
            if features is None:
                places[kind] = _whole_rows(np.asarray(mask.any(axis=1)))
                continue
            spoilt = mask.sum(axis=1) > max(len(features) / 2, 2)
            spoilt &= are_all and kind in ("fill value", "outliers")
            rows, columns = np.nonzero(mask & ~spoilt[:, None])
            single = np.column_stack([rows, features[columns]])
            places[kind] = np.vstack([single, _whole_rows(spoilt)])
        return cls(places)

    def __bool__(self) -> bool:
        return bool(self.places)

    def __add__(self, other: "Faults") -> "Faults":
        places = dict(self.places)
        for kind, more in other.places.items():
            both = np.vstack([places.get(kind, more[:0]), more])
            if kind != "jump" or len(np.unique(both[:, 0])) <= _MOST_JUMPS:
                places[kind] = both
        return Faults(places)

    @property
    def left_out(self) -> Array:
        """Return the places of all values that the fit ignores."""
        bad = [places for kind, places in self.places.items() if kind != "jump"]
        return np.vstack([np.empty((0, 2), int), *bad])

    @property
    def jump_rows(self) -> Array:
        """Return the first row after each jump."""
        return np.unique(self.places.get("jump", np.empty((0, 2), int))[:, 0])

    def same_as(self, other: "Faults") -> bool:
        """Tell whether a fit would treat the record alike under both."""
        same_jumps = np.array_equal(self.jump_rows, other.jump_rows)
        return same_jumps and len(self.left_out) == len(other.left_out)


def warn_of_faults(faults: Faults, *, left_out: bool = True) -> None:
    """Say where each kind of fault is, and what the fit has done about it."""
    cure = _IF_LEFT_OUT if left_out else _IF_KEPT
    for kind, places in faults.places.items():
        rows = np.unique(places[:, 0])
        features = np.unique(places[:, 1])
        who = "X" if WHOLE_ROW in features else f"feature {listed(features)} of X"
        template = _JUMP if kind == "jump" else _SYMPTOMS[kind] + cure
        message = template.format(
            who=who,
            Who=who[0].upper() + who[1:],
            rows=f"{len(rows)} row(s): {listed(rows)}",
            extent=f"{len(rows)} rows, from row {rows[0]} to row {rows[-1]}",
        )
        warn(kind, message, rows=rows, features=features[features != WHOLE_ROW])


def _whole_rows(mask: Array) -> Array:
    rows = np.flatnonzero(mask)
    return np.column_stack([rows, np.full(len(rows), WHOLE_ROW)])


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
