"""A few columns that stand for a record of any size, with or without gaps.

Each column is a feature or a fixed mix of features, so it holds the same exponentials
as the record. Features enter in units of their own scatter, so theirs do not matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._dmd.components import FEWEST_COLUMNS, MOST_VALUES, principal_components
from ..._input.blocks import BlockRecord
from ..._input.containers import computed
from ..._input.gaps import GappyRecord
from ..._input.record import NonFiniteError, Record
from ..._input.regression import Regressors
from ..._linalg import TINY, Array, unit_rows

#: Whether features are principal components is judged on the first few of them.
_N_JUDGED = 32
#: The noise of a feature is the median power in so many bands of so many cosines.
_N_BANDS, _N_PROBES = 5, 4
#: A feature's noise counts as at least this share of its scatter, and that as at least
#: the second share of its size, or as so many times its rounding.
_LEAST_NOISE, _LEAST_SCATTER, _ROUNDINGS = 1e-2, 1e-7, 1e3
#: The features of a large record are left as they are if their noise agrees so well.
_ALIKE = 30.0
#: That is first checked on so many rows.
_N_LAST = 48


@dataclass(frozen=True)
class Summary:
    """The columns, the record that they came from, and perhaps a small twin of it."""

    #: Shape (n_samples, n_columns), NaN at gaps.
    values: Array
    #: The relative precision of `values`.
    eps: float
    record: Record
    #: The factor of each feature under which the columns were formed.
    metric: Array | None
    #: If the columns are features, the roots of their weights.
    scales: Array | None = None
    #: A record in memory whose snapshots have the same inner products, if one is known.
    twin: Record | None = None
    #: If the columns are features, their flat positions.
    features: Array | None = None

    @cached_property
    def relative_metric(self) -> Array | None:
        """Return the metric at a typical factor of 1, unless a twin rests on it."""
        if self.twin is not None or self.metric is None:
            return self.metric
        return self.metric / np.exp(np.log(self.metric[self.metric > 0]).mean())


def summarise(record: Record) -> Summary:
    """Summarise a record; gaps cost further passes only if the first one meets some."""
    if record.n_features <= max(MOST_VALUES // record.n_samples, FEWEST_COLUMNS):
        data = record.values((slice(0, record.n_samples),))
        record = BlockRecord(data, record.eps, False, record.scales)
        if np.isfinite(data).all():
            summary = _features(record, np.full(record.field_shape, len(data)))
        else:
            summary = _summarise_gappy(GappyRecord.of(record))
    else:
        try:
            summary = _summarise_large(record)
        except NonFiniteError:
            summary = _summarise_gappy(GappyRecord.of(record))
    if not np.nan_to_num(summary.values).any():
        raise ValueError(
            "X is all zeros or NaN, so it has no modes. Check that the data was loaded."
        )
    return summary


def _features(record: Record, counts: Array) -> Summary:
    """Return standardised features that have values enough: all, or an even sample."""
    scales = np.ones(record.field_shape) if record.scales is None else record.scales
    counts = counts * (scales > 0)
    good = np.flatnonzero(counts >= max(counts.max() / 8, 1))
    size = MOST_VALUES // 4 if isinstance(record, GappyRecord) else MOST_VALUES
    n_chosen = min(len(good), max(size // record.n_samples, 2 * FEWEST_COLUMNS))
    chosen = np.zeros(record.field_shape, bool)
    chosen.flat[good[np.linspace(0, len(good) - 1, n_chosen).astype(int)]] = True
    values = GappyRecord.of(record.with_scales(None)).columns(chosen)
    peaks = np.nanmax(np.abs(values), axis=0) + TINY
    values /= peaks
    spread = np.nanstd(values, axis=0) if np.isnan(values).any() else values.std(axis=0)
    sizes = np.maximum(spread, max(_LEAST_SCATTER, _ROUNDINGS * record.eps))
    # A constant feature has no noise to go by, and must not drown the others.
    sizes[spread <= record.eps] = 1.0
    if _are_components(values):
        largest = (sizes * peaks * scales[chosen]).max()
        metric = np.where(chosen, scales / largest, 0.0)
        return Summary(values * (peaks * metric[chosen]), record.eps, record, metric)
    metric, used = np.zeros(record.field_shape), peaks > 2 * TINY
    metric[chosen] = used * scales[chosen] / sizes / peaks
    return Summary(
        (values * (scales[chosen] / sizes))[:, used],
        record.eps,
        record,
        metric,
        scales[chosen][used],
        features=np.flatnonzero(chosen)[used],
    )


def _are_components(values: Array) -> bool:
    """Tell whether features are less correlated than chance allows.

    Then they are principal components, whose sizes are no units but the field's energy.
    """
    few = values[:, :_N_JUDGED]
    if few.shape[1] < 8 or not np.isfinite(few).all():
        return False
    units = unit_rows((few - few.mean(axis=0)).T)[0]
    pairs = (units @ units.conj().T)[np.triu_indices(len(units), 1)]
    return bool(
        len(few) * np.median(np.abs(pairs) ** 2) < 0.15
        and np.abs(units).max(axis=1).all()
    )


def _summarise_large(record: Record) -> Summary:
    """Summarise a record that has no gaps."""
    # Units show in any stretch of rows, which is much faster to read than all.
    first = max(record.n_samples - _N_LAST, 0)
    if _are_alike(noise := record.tail(first).of_features(_noise)):
        return _of_components(record)
    if first and _are_alike(noise := _noise(record)):
        return _of_components(record)
    known, scales = noise > 0, 1 if record.scales is None else record.scales
    metric = np.where(known, scales, 0) / np.where(known, noise, 1)
    return replace(_of_components(record.with_scales(metric)), record=record, twin=None)


def _of_components(record: Record) -> Summary:
    """Summarise a record by its principal components, in the units that it has."""
    found = principal_components(record)
    return Summary(found.leading, found.eps, record, record.scales, twin=found.whole)


def _noise(record: Record) -> Array:
    """Return the size of each feature's noise."""
    n_rows = record.n_samples
    n_bands = min(_N_BANDS, (n_rows - 2) // _N_PROBES)
    if n_bands < 1:
        return np.ones(record.field_shape)
    bands = np.linspace(n_rows / (n_bands + 1), n_rows - _N_PROBES, n_bands).astype(int)
    turns = np.r_[0, (bands[:, None] + np.arange(_N_PROBES)).ravel()] * np.pi / n_rows
    probes = Regressors(
        lambda rows: np.cos((np.r_[rows][:, None] + 0.5) * turns), n_rows
    )
    fitted = record.regress(probes)
    least = max(_LEAST_SCATTER, _ROUNDINGS * record.eps) * abs(fitted.fields[0])
    powers = [
        abs(fitted.fields[first : first + _N_PROBES]).mean(axis=0)
        for first in range(1, len(turns), _N_PROBES)
    ]
    noise = np.median(np.stack(powers), axis=0) * np.sqrt(n_rows)
    least = np.maximum(_LEAST_NOISE * fitted.scatter, least)
    return computed(np.maximum(noise, least))[0]


def _are_alike(noise: Array) -> bool:
    known = noise[noise > 0]
    return not known.size or bool(known.max() < _ALIKE * known.min())


def _summarise_gappy(record: GappyRecord) -> Summary:
    by_row, by_feature = record.counts
    n_rows = int(np.count_nonzero(by_row))
    if n_rows < 2:
        raise ValueError(
            f"X has values in {n_rows} sample(s) only, and is NaN elsewhere, but at "
            "least 2 snapshots are needed. Check that the data was loaded."
        )
    large = record.n_features > max(MOST_VALUES // n_rows, FEWEST_COLUMNS)
    if not large or not np.isin(by_feature, (0, n_rows)).all():
        # A mix of features would have the gaps of them all, so features stay unmixed.
        return _features(record, by_feature)
    inner = _summarise_large(record.without_lost_rows())
    values = np.full((record.n_samples, inner.values.shape[1]), np.nan, record.dtype)
    values[by_row > 0] = inner.values
    return Summary(values, inner.eps, record, inner.metric)
