"""Find the modes that are weak in every feature, but coherent over many.

The search sums the power of all columns, in which such a mode is lost. Spectral POD of
the residual proposes it, with its shape. Along that shape it is strong, and is searched
for as in any record.
"""

import math

import numpy as np

from ..._dmd.periodogram import SHORTEST_SEGMENT, prewhitened
from ..._input.storage.kernels import as_rows
from ..._linalg import TINY, Array
from ..modes.fields import Fields
from ..modes.kinds import DrivenMode, Mode, SearchSettings, Selection
from ..modes.summary import Summary, are_mostly_short
from ..modes.trajectory import residual_of
from ..propose.peaks import LONGEST_SEGMENT, CoherentPeak, coherent_peaks
from ..propose.plain import FEWEST_FEATURES
from .search import find_modes

#: Evenly spaced features with about this many values stand for a larger record.
_MOST_VALUES = 2**20


def with_coherent_modes(
    fields: Fields,
    settings: SearchSettings,
    *,
    segment_counts: tuple[int, ...] = (8, 24),
    least_ratio: float = 2.0,
    n_bins: int = 2,
    most_peaks: int = 3,
    exact_share: float = 0.01,
) -> Selection:
    """Return the selection with such modes, or else that same object.

    Other Parameters
    ----------------
    segment_counts
        The record is cut into these numbers of segments, for narrow peaks and broad
        ones.
    least_ratio
        A peak has this many times the power of its higher side.
    n_bins
        Its mode is sought within this many bins of the segments.
    most_peaks
        At most this many peaks are tried at each resolution, since each costs a search.
    exact_share
        A residual below this share holds only the small nonlinearities of a simulation.
    """
    selection = fields.selection
    sampling = fields.sampling
    is_even = sampling.uneven is None and not are_mostly_short(sampling.lengths)
    is_wide = fields.summary.record.n_features >= FEWEST_FEATURES
    is_long = sampling.n_samples > segment_counts[0] * SHORTEST_SEGMENT
    if not (is_even and is_wide and is_long and selection.complete):
        return selection
    columns = _many_columns(fields.summary)
    columns = columns / (np.nanmax(np.abs(columns)) + TINY)
    # A driven mode is left in, since its dip would have peaks beside it.
    residual = residual_of(columns, fields.trajectory.without_random_parts())
    if not np.nanstd(residual) > exact_share * np.nanmean(np.nanstd(columns, axis=0)):
        return selection
    # A broad peak on the slope of red noise stands out only once that is levelled.
    level = np.vstack([0 * residual[:1], prewhitened(residual)])
    single = level.astype(np.complex64 if np.iscomplexobj(residual) else np.float32)
    found: list[Mode] = []
    for n_segments in segment_counts:
        length = min((len(level) - 1) // n_segments, LONGEST_SEGMENT)
        known = np.append(fields.trajectory.dynamics.logs, [mode.log for mode in found])
        for peak in coherent_peaks(single[1:], length, known, least_ratio)[:most_peaks]:
            found += _along(peak, n_bins / length, level, fields, settings)
    return selection.revised(selection.modes + found) if found else selection


def _along(
    peak: CoherentPeak,
    reach: float,
    residual: Array,
    fields: Fields,
    settings: SearchSettings,
) -> list[Mode]:
    """Search the residual along the shape of a peak, and return its one mode there."""
    summary = fields.summary
    along = np.nan_to_num(residual) @ peak.shape.conj()
    along[np.isnan(residual).all(axis=1)] = np.nan
    values = along[:, None]
    if np.isrealobj(residual):
        values = np.where(np.isnan(values), np.nan, values.view(float))
    narrow = Summary(
        values, summary.eps, summary.record, metric=None, highest=summary.highest
    )
    modes = find_modes(narrow, fields.sampling, settings).modes
    offsets = [abs(mode.log.imag / (2 * np.pi) - peak.frequency) for mode in modes]
    if not modes or min(offsets) > reach:
        return []
    mode = modes[int(np.argmin(offsets))]
    # Each run's amplitude of an exponential is fitted from a shape, which this lacks.
    return (
        [mode] if isinstance(mode, DrivenMode) or fields.sampling.starts is None else []
    )


def _many_columns(summary: Summary) -> Array:
    """Return more of the record than the search saw, where that costs no pass."""
    record = summary.record
    most = max(_MOST_VALUES // record.n_samples, summary.values.shape[1])
    if summary.compressed is not None:
        return summary.compressed.rows()[:, :most]
    if summary.features is not None or not record.is_in_memory:
        return summary.values
    stride = math.ceil(record.n_features / most)
    columns = np.ma.filled(
        as_rows(record.data)[:, ::stride].astype(record.dtype), np.nan
    )
    if summary.metric is not None:
        columns = (
            columns * np.broadcast_to(summary.metric, record.field_shape).flat[::stride]
        )
    return columns[:, ~np.isnan(columns).all(axis=0)]
