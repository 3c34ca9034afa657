"""Stretches of rows that were not measured as the others were.

A `series` is the values that were seen of one feature, in their order.
"""

import numpy as np

from ..._linalg import TINY, Array
from .shocks import N_ENDS, median

#: A burst has at least this many rows. Fewer are outliers.
_SHORTEST = 6
#: Other rows must do that so seldom that the stretch has less than this chance.
_CHANCE = 1e-12


def bursts(
    series: Array,
    *,
    n_deviations: float = 5.0,
    most_pause: int = 5,
    most_bursts: int = 3,
    cliff: float = 4.0,
    absurd_size: float = 30.0,
) -> Array:
    """Mask the stretches that lie far outside the others, and start and stop at once.

    Interference does that, and so does a wrong unit. What rings down fades instead.

    Other Parameters
    ----------------
    n_deviations
        A burst's values are this many standard deviations from the feature's median.
    most_pause
        Values that far out belong to one burst if at most this many rows lie between.
    most_bursts
        A feature with more bursts than this is intermittent by nature.
    cliff
        A burst begins and ends with values this many times as far as those next to it.
    absurd_size
        A smooth burst could be an impact, unless it is this many standard deviations
        large.
    """
    found = np.zeros(len(series), bool)
    distances = np.abs(series - median(series))
    # A quarter of the rows may be bad, so the deviation comes from the other three.
    scale = np.quantile(distances, 0.75) / 1.15
    outside = np.flatnonzero(distances > n_deviations * scale)
    if not scale or len(outside) < _SHORTEST / 2:
        return found
    groups = np.split(outside, np.flatnonzero(np.diff(outside) > most_pause) + 1)
    spans = [slice(group[0], group[-1] + 1) for group in groups]
    spans = [span for span in spans if span.stop - span.start >= _SHORTEST]
    if len(spans) > most_bursts:
        return found
    for span in spans:
        if span.start < N_ENDS or span.stop > len(series) - N_ENDS:
            continue
        inside = distances[span]
        size = np.median(inside)
        before = _level_of_first(distances[: span.start][::-1], len(inside))
        after = _level_of_first(distances[span.stop :], len(inside))
        is_sudden = all(
            edge.max() > max(cliff * beside, size / cliff)
            for edge, beside in ((inside[:N_ENDS], before), (inside[-N_ENDS:], after))
        )
        is_rough = np.median(np.abs(np.diff(series[span]))) > size / 2
        found[span] = is_sudden and (is_rough or size > absurd_size * scale)
    return found


def _level_of_first(distances: Array, n_rows: int) -> float:
    """Return the median of the first rows, or of the very first if that is larger.

    What rings on beside a stretch may be near zero in a few rows by chance.
    """
    return max(np.median(distances[:N_ENDS]), np.median(distances[:n_rows]))


def straight_stretches(columns: Array, *, most_curvature: float = 1e-3) -> Array:
    """Mask the values of (n_samples, n_columns) that are on a line through a gap.

    Other Parameters
    ----------------
    most_curvature
        A row lies on a line if its curvature is below this share of the feature's
        median.
    """
    found = np.zeros(columns.shape, bool)
    steps = np.diff(columns, axis=0)
    curvatures = np.abs(np.diff(steps, axis=0))
    # Three rows in line are rare, so most columns are cleared by this quick test.
    in_line = curvatures < most_curvature * np.abs(steps[1:])
    again = in_line[2:] & in_line[1:-1] & in_line[:-2]
    for column in np.flatnonzero(again.any(axis=0)):
        own = curvatures[:, column]
        typical = np.nanmedian(own)
        is_straight = own < most_curvature * typical
        edges = np.flatnonzero(np.diff(is_straight, prepend=False, append=False))
        firsts, stops = edges.reshape(-1, 2).T
        lengths = stops - firsts
        chance = (lengths[lengths < _SHORTEST].sum() + 1) / len(own)
        for first, stop in zip(firsts, stops, strict=True):
            # A smooth signal straightens gradually, but a line joins it with a kink.
            kink = np.nan_to_num(own[max(first - 2, 0) : stop + 2]).max()
            slopes = abs(steps[first, column]) > TINY
            unlikely = stop - first >= _SHORTEST and chance ** (stop - first) < _CHANCE
            found[first + 1 : stop + 1, column] = (
                slopes and unlikely and kink > typical / 4
            )
    return found
