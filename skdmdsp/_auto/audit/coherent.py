"""Find the modes that are weak in every feature, but coherent over many.

The search sums the power of all columns, in which such a mode is lost. Spectral POD of
the residual proposes it, with its shape. Along that shape it is strong, and is searched
for as in any record.
"""

import math
from dataclasses import replace

import numpy as np

from ..._dmd.periodogram import prewhitened
from ..._dmd.spod import FEWEST_FEATURES, SHORTEST_SEGMENT
from ..._input.storage.kernels import as_rows
from ..._linalg import TINY, Array
from ..assembly.fields import Assembled
from ..sampling.summary import Summary
from ..search.estimates import Estimate
from ..search.modes import Result, SearchSettings, are_mostly_short, find_modes
from .residual_faults import residual_of
from .spectra import Peak, coherent_peaks

#: Evenly spaced features with about this many values stand for a larger record.
_MOST_VALUES = 2**20
#: The record is cut into these numbers of segments, for narrow peaks and broad ones.
_N_SEGMENTS = (8, 24)
#: A segment has at most this many rows.
_LONGEST_SEGMENT = 4096
#: A record must have this many rows for the shortest segments.
_SHORTEST = _N_SEGMENTS[0] * SHORTEST_SEGMENT
#: A peak has this many times the power of its higher side.
_PEAK = 2.0
#: Its mode is sought within this many bins of the segments.
_N_BINS = 2
#: At most this many peaks are tried at each resolution, since each costs a search.
_MOST_PEAKS = 3
#: A loss below this many percent leaves only the small nonlinearities of a simulation.
_EXACT = 1.0


def with_coherent_modes(
    summary: Summary, result: Result, model: Assembled, settings: SearchSettings
) -> Result:
    """Return the result with such modes, or else that same object."""
    trajectory = model.trajectory
    sampling = trajectory.sampling
    is_even = sampling.uneven is None and not are_mostly_short(sampling.lengths)
    is_wide = summary.record.n_features >= FEWEST_FEATURES
    if not (is_even and is_wide and result.complete) or sampling.n_samples <= _SHORTEST:
        return result
    columns = _many_columns(summary)
    columns = columns / (np.nanmax(np.abs(columns)) + TINY)
    # A driven mode is left in, since its dip would have peaks beside it.
    residual = residual_of(columns, trajectory.without_random_parts())
    if not np.nanstd(residual) > _EXACT / 100 * np.nanmean(np.nanstd(columns, axis=0)):
        return result
    # A broad peak on the slope of red noise stands out only once that is levelled.
    level = np.vstack([0 * residual[:1], prewhitened(residual)])
    single = level.astype(np.complex64 if np.iscomplexobj(residual) else np.float32)
    found: list[Estimate] = []
    for n_segments in _N_SEGMENTS:
        length = min(len(level) // n_segments, _LONGEST_SEGMENT)
        known = np.append(trajectory.dynamics.logs, [mode.log for mode in found])
        for peak in coherent_peaks(single, length, known, _PEAK)[:_MOST_PEAKS]:
            found += _along(peak, length, level, summary, model, settings)
    if not found:
        return result
    n_supported = result.n_supported + len(found)
    return replace(result, modes=result.modes + found, n_supported=n_supported)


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


def _along(
    peak: Peak,
    length: int,
    residual: Array,
    summary: Summary,
    model: Assembled,
    settings: SearchSettings,
) -> list[Estimate]:
    """Search the residual along the shape of a peak, and return its one mode there."""
    sampling = model.trajectory.sampling
    along = np.nan_to_num(residual) @ peak.shape.conj()
    along[np.isnan(residual).all(axis=1)] = np.nan
    values = along[:, None]
    if np.isrealobj(residual):
        values = np.where(np.isnan(values), np.nan, values.view(float))
    narrow = Summary(
        values, summary.eps, summary.record, metric=None, highest=summary.highest
    )
    modes = find_modes(narrow, sampling, settings, report=lambda count: None).modes
    offsets = [abs(mode.log.imag / (2 * np.pi) - peak.frequency) for mode in modes]
    if not modes or min(offsets) > _N_BINS / length:
        return []
    mode = modes[int(np.argmin(offsets))]
    # Each run's amplitude of an exponential is fitted from a shape, which this one
    # lacks.
    return [replace(mode, shape=None)] if mode.driven or sampling.starts is None else []
