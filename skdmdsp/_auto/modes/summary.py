"""A few columns that stand for a record of any size, with or without gaps.

Each column is a feature or a fixed mix of features, so it holds the same exponentials
as the record. Features enter in units of their own scatter, so that theirs do not
matter. There are two exceptions, in which sizes are taken for the energy of a field:
features that are principal components, and a large record whose noise is alike.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._dmd.components import FEWEST_COLUMNS, MOST_VALUES, principal_components
from ..._input.storage.blocks import BlockRecord
from ..._input.storage.gaps import GappyRecord
from ..._input.storage.kernels import as_rows
from ..._input.storage.laziness import computed
from ..._input.storage.record import NonFiniteError, Record
from ..._input.storage.regression import Regressors
from ..._linalg import TINY, Array, unit_rows

#: A feature is a column only if it has this share of the values of the fullest one.
_LEAST_FILLED = 1 / 8
#: The noise of a feature is its median power in this many bands of frequency.
_N_BANDS = 5
#: A feature's scatter counts as at least this share of its size.
_LEAST_SCATTER = 1e-7
#: It also counts as at least this many times the rounding of its values.
_ROUNDINGS = 1e3
#: The features of a large record stay as they are if their noise is within this factor.
_ALIKE = 30.0
#: That is first checked on this many rows, which are much faster to read than all.
_N_LAST = 48
#: A run needs this many rows to be fitted beside the others with modes of its own.
SHORTEST_RUN = 12


@dataclass(frozen=True)
class Summary:
    """The columns, and the record that they came from."""

    #: Shape (n_samples, n_columns), and NaN at gaps.
    values: Array
    #: The relative precision of `values`.
    eps: float
    record: Record
    #: The factor of each feature under which the columns were formed.
    metric: Array | None
    #: If the columns are features, the roots of their weights.
    scales: Array | None = None
    #: A record in memory whose snapshots have the same inner products, if one is known.
    compressed: Record | None = None
    #: If the columns are features, their flat positions.
    features: Array | None = None
    #: The first row after each jump of the level.
    jumps: Array = field(default_factory=lambda: np.empty(0, int))
    #: The highest ω that the readings can show, in radians a step of dt.
    highest: float = np.inf
    #: The step to which each feature is rounded, if any is.
    rounding: Array | None = None
    #: The row from which the modes are fitted, if the record is silent before.
    tap: int = 0

    def features_or_columns(self) -> tuple[Array, Array | None]:
        """Return what there is to screen, and its flat positions if it is features.

        That is every feature of a small record that has a say, in its own units.
        """
        if not is_small(self.record.n_samples, self.record.n_features):
            return self.values, self.features
        rows = as_rows(self.record.values((slice(0, self.record.n_samples),)))
        has_say = ~np.isnan(rows).all(axis=0)
        if self.record.scales is not None:
            has_say &= self.record.scales.ravel() > 0
        return rows if has_say.all() else rows[:, has_say], np.flatnonzero(has_say)

    @cached_property
    def relative_metric(self) -> Array | None:
        """Return the metric at the typical size of the weights' roots.

        The modes have unit norm under the weights, and so about that under this metric.
        """
        if self.compressed is not None or self.metric is None:
            return self.metric
        scales = self.record.scales
        size = 1.0 if scales is None else _typical(scales)
        return self.metric / _typical(self.metric) * size


def _typical(factors: Array) -> float:
    return float(np.exp(np.log(factors[factors > 0]).mean()))


def summarise(record: Record) -> Summary:
    """Summarise a record; gaps cost further passes only if the first one meets some."""
    if is_small(record.n_samples, record.n_features):
        data = record.values((slice(0, record.n_samples),))
        record = BlockRecord(data, record.eps, verbose=False, scales=record.scales)
        if np.isfinite(data).all():
            summary = _of_features(record, np.full(record.field_shape, len(data)))
        else:
            summary = _of_gappy_record(GappyRecord.of(record))
    else:
        try:
            summary = _of_large_record(record)
        except NonFiniteError:
            summary = _of_gappy_record(GappyRecord.of(record))
    if not np.nan_to_num(summary.values).any():
        raise ValueError(
            "X is all zeros or NaN, so it has no modes. Check that the data was loaded."
        )
    return summary


def is_small(n_rows: int, n_features: int) -> bool:
    """Tell whether every feature can be a column."""
    return n_features <= max(MOST_VALUES // n_rows, FEWEST_COLUMNS)


def _of_features(record: Record, counts: Array) -> Summary:
    """Summarise a record by standardised features, each with so many values."""
    scales = np.ones(record.field_shape)
    if record.scales is not None:
        scales = record.scales / _typical(record.scales)
    chosen = _chosen_features(record, counts * (scales > 0))
    values = GappyRecord.of(record.with_scales(None)).columns(chosen)
    peaks = np.nanmax(np.abs(values), axis=0) + TINY
    values /= peaks
    spread = np.nanstd(values, axis=0) if np.isnan(values).any() else values.std(axis=0)
    sizes = np.maximum(spread, _least_scatter(record))
    # A constant feature has no noise to go by, and must not drown the others.
    sizes[spread <= record.eps] = 1.0
    if _are_components(values):
        largest = (sizes * peaks * scales[chosen]).max()
        metric = np.where(chosen, scales / largest, 0.0)
        return Summary(values * (peaks * metric[chosen]), record.eps, record, metric)
    nonzero = peaks > 2 * TINY
    metric = np.zeros(record.field_shape)
    metric[chosen] = nonzero * scales[chosen] / sizes / peaks
    return Summary(
        values=(values * (scales[chosen] / sizes))[:, nonzero],
        eps=record.eps,
        record=record,
        metric=metric,
        scales=scales[chosen][nonzero],
        features=np.flatnonzero(chosen)[nonzero],
    )


def _chosen_features(record: Record, counts: Array) -> Array:
    """Mask the features that have values enough: all, or an even sample of them."""
    filled = np.flatnonzero(counts >= max(_LEAST_FILLED * counts.max(), 1))
    # A search takes longer over columns with gaps.
    n_values = MOST_VALUES // 4 if isinstance(record, GappyRecord) else MOST_VALUES
    n_chosen = min(len(filled), max(n_values // record.n_samples, 2 * FEWEST_COLUMNS))
    chosen = np.zeros(record.field_shape, bool)
    chosen.flat[filled[np.linspace(0, len(filled) - 1, n_chosen).astype(int)]] = True
    return chosen


def _least_scatter(record: Record) -> float:
    return max(_LEAST_SCATTER, _ROUNDINGS * record.eps)


def _are_components(
    values: Array,
    *,
    n_judged: int = 32,
    fewest_judged: int = 8,
    most_correlation: float = 0.15,
) -> bool:
    """Tell whether features are less correlated than chance allows.

    Then they are principal components, whose sizes are no units but the field's energy.

    Other Parameters
    ----------------
    n_judged
        Whether features are principal components is judged on the first this many.
    fewest_judged
        With fewer features than this, chance could make them look uncorrelated.
    most_correlation
        Principal components have a median squared correlation below this, times 1 /
        n_rows. Independent noise has 0.45.
    """
    few = values[:, :n_judged]
    if few.shape[1] < fewest_judged or not np.isfinite(few).all():
        return False
    units = unit_rows((few - few.mean(axis=0)).T)[0]
    if not np.abs(units).max(axis=1).all():
        return False
    correlations = (units @ units.conj().T)[np.triu_indices(len(units), 1)]
    return bool(len(few) * np.median(np.abs(correlations) ** 2) < most_correlation)


def _of_large_record(record: Record) -> Summary:
    """Summarise a record that has no gaps by its principal components."""
    first = max(record.n_samples - _N_LAST, 0)
    noise = record.tail(first).of_features(_noise_sizes)
    if first and not _are_alike(noise):
        noise = _noise_sizes(record)
    if _are_alike(noise):
        return _of_components(record)
    scales = 1 if record.scales is None else record.scales
    metric = np.where(noise > 0, scales, 0) / np.where(noise > 0, noise, 1)
    summary = _of_components(record.with_scales(metric))
    return replace(summary, record=record, compressed=None)


def _of_components(record: Record) -> Summary:
    """Summarise a record by its principal components, in the units that it has."""
    found = principal_components(record)
    return Summary(
        found.leading, found.eps, record, metric=record.scales, compressed=found.whole
    )


def _noise_sizes(
    record: Record, *, n_probes: int = 4, least_noise: float = 1e-2
) -> Array:
    """Return the size of each feature's noise, from its power at a few frequencies.

    Other Parameters
    ----------------
    n_probes
        The power in a band is that of this many cosines.
    least_noise
        A feature's noise counts as at least this share of its scatter.
    """
    n_rows = record.n_samples
    n_bands = min(_N_BANDS, (n_rows - 2) // n_probes)
    if n_bands < 1:
        return np.ones(record.field_shape)
    bands = np.linspace(n_rows / (n_bands + 1), n_rows - n_probes, n_bands).astype(int)
    orders = np.r_[0, (bands[:, None] + np.arange(n_probes)).ravel()]
    angles = orders * np.pi / n_rows

    def cosines(rows: slice) -> Array:
        return np.cos((np.r_[rows][:, None] + 0.5) * angles)

    fitted = record.regress(Regressors(cosines, n_rows))
    in_bands = [
        abs(fitted.fields[first : first + n_probes]).mean(axis=0)
        for first in range(1, len(angles), n_probes)
    ]
    noise = np.median(np.stack(in_bands), axis=0) * np.sqrt(n_rows)
    means = abs(fitted.fields[0])
    least = np.maximum(least_noise * fitted.scatter, _least_scatter(record) * means)
    return computed(np.maximum(noise, least))[0]


def _are_alike(noise: Array) -> bool:
    known = noise[noise > 0]
    return not known.size or bool(known.max() < _ALIKE * known.min())


def _of_gappy_record(record: GappyRecord) -> Summary:
    """Summarise a record by features, unless it is large and lacks whole rows only."""
    by_row, by_feature = record.counts
    n_rows = int(np.count_nonzero(by_row))
    if n_rows < 2:
        raise ValueError(
            f"X has values in {n_rows} sample(s) only, and is NaN elsewhere, but at "
            "least 2 snapshots are needed. Check that the data was loaded."
        )
    only_rows_are_lost = np.isin(by_feature, (0, n_rows)).all()
    if is_small(n_rows, record.n_features) or not only_rows_are_lost:
        # A mix of features would have the gaps of them all, so features stay unmixed.
        return _of_features(record, by_feature)
    kept = _of_large_record(record.without_lost_rows())
    values = np.full((record.n_samples, kept.values.shape[1]), np.nan, record.dtype)
    values[by_row > 0] = kept.values
    return Summary(values, kept.eps, record, kept.metric)


def are_mostly_short(n_rows: Array) -> bool:
    """Tell whether runs of these lengths take the route of `short_runs`."""
    return bool(2 * n_rows[are_long(n_rows)].sum() < n_rows.sum())


def are_long(n_rows: Array) -> Array:
    return n_rows >= min(SHORTEST_RUN, n_rows.sum())
