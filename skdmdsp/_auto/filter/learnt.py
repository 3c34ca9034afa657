"""All that a fit has learnt beyond the modes, which a stored model keeps.

What lies outside the filter's basis is the *remainder*. It is red noise with one ρ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._input.storage.gaps import Observed
from ..._input.storage.laziness import in_kind
from ..._input.storage.record import Record
from ..._linalg import Array, MaybeLazy
from ..._model.modes import Modes, expand
from .forecaster import Forecaster, Origins


class End(NamedTuple):
    """What is known after the last row of a run."""

    origin: Origins
    covariance: Array


class Outset(NamedTuple):
    """All that the forecasts after some runs start from. Each run has one of each."""

    ends: list[End]
    #: The last remainders, if those have any memory.
    remainders: MaybeLazy | None
    #: See `Gated`. Each is a field.
    offsets: Array | None = None
    risen: Array | None = None

    def with_last(self, last: "Outset") -> "Outset":
        """Return the ends of training runs, with another in place of the last."""
        n_kept = len(self.ends) - 1
        if not n_kept:
            return last

        def joined(own: MaybeLazy | None, new: Array | None) -> MaybeLazy | None:
            if new is None:
                return None
            kept = np.zeros((n_kept, *new.shape[1:])) if own is None else own[:n_kept]
            return np.concatenate([kept, new])

        return Outset(self.ends[:n_kept] + last.ends, *map(joined, self[1:], last[1:]))


@dataclass(frozen=True)
class Filter:
    """The filter of a model, for a step of dt."""

    forecaster: Forecaster
    #: The factor of each feature, under which the filter's basis is orthonormal.
    metric: Array | None
    #: The standard errors of the two parts of log μ.
    errors: Array
    #: The fields of the training `Trajectory` that have these names.
    driven: Array
    starts: Array
    driven_coordinates: Array
    #: The means and variances of the modal coordinates at the start of another record.
    prior: tuple[Array, Array]
    #: The end of each training run.
    ends: list[End]
    #: Whether bad readings in new rows are kept from the filter.
    gated: bool
    #: The variance of each direction's innovations, once the filter has settled.
    settled_variances: Array
    #: The covariance in the basis of what the modes left of the training rows.
    residual_cov: Array
    #: The variance that the fields' errors add to a forecast, over that of the noise.
    leverage: float
    #: ρ of the remainder.
    remainder_correlation: float
    #: The root mean square of each feature's residual.
    scatter: MaybeLazy
    #: The leading components of the noise, as fields.
    components: MaybeLazy
    #: The remainder at the end of each training run, if it has any memory.
    last_remainders: MaybeLazy

    def in_kind(self, lazy: bool) -> "Filter":
        """Return the filter with its fields as Dask arrays, if the record is lazy."""
        names = ("scatter", "components", "last_remainders")
        fields = in_kind(lazy, *(getattr(self, name) for name in names))
        return replace(self, **dict(zip(names, fields, strict=True)))


def remainder(
    fields: Modes, whitener: Array, values: MaybeLazy, observed: Observed
) -> MaybeLazy:
    """Return the part of some snapshots that lies outside the basis; zero at gaps."""
    outside = values - expand(fields, observed.coordinates() @ whitener)
    return np.where(np.isnan(outside), 0, outside)


def rows_of(record: Record, rows: Array) -> Array:
    """Read some single rows."""
    return np.concatenate([record.values((slice(row, row + 1),)) for row in rows])
