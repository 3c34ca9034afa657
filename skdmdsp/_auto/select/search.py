"""From the summary of a record to its modes: lay out the series, search, and report."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np

from ..._input.time.calendars import usual_step
from ..._input.time.sampling import Sampling
from ..._linalg import Array
from ..likelihood.exponentials import Term
from ..likelihood.fit import Fit
from ..likelihood.rules import Rules
from ..likelihood.series import lay_out
from ..modes.kinds import SearchSettings, Selection, Start
from ..modes.summary import SHORTEST_RUN, Summary, are_long, are_mostly_short
from ..propose.short_runs import find_in_short_runs
from .estimates import read_estimates
from .level import jump_at
from .rounds import search

#: Times this near to whole multiples of their usual step, in steps, are on its grid.
_ON_GRID = 1e-4
#: A search of uneven times covers at most this many bins of frequency.
_MOST_BINS = 2e6


def find_modes(
    summary: Summary,
    sampling: Sampling,
    settings: SearchSettings,
    report: Callable[[int], object] = lambda count: None,
    start: Start | None = None,
) -> Selection:
    """Return the modes that the summary supports; `report` their number on the way."""
    values = summary.values
    steps, unit = _own_steps(sampling)
    n_rows = np.add.reduceat(~np.isnan(values).all(axis=1), sampling.edges[:-1])
    if are_mostly_short(n_rows):
        intervals = np.diff(steps)[sampling.followed()[:-1]]
        _refuse_for_short_runs(values, intervals, settings)
        found = find_in_short_runs(summary, sampling, settings.false_alarm)
        selection = Selection(modes=found, n_supported=len(found), columns=values)
    else:
        spans = list(compress(sampling.spans, are_long(n_rows)))
        rules = _rules(summary, steps, spans, settings, unit)
        fit, ended = search(rules, report, start)
        selection = _result(fit, ended, values)
    modes = [
        replace(m, log=m.log / unit, error=m.error / unit) for m in selection.modes
    ]
    jumps = [jump_at(row, sampling) for row in summary.jumps]
    return replace(
        selection,
        modes=settings.reported(modes) + jumps,
        n_supported=selection.n_supported + len(jumps),
    )


def _rules(
    summary: Summary,
    steps: Array,
    spans: list[slice],
    settings: SearchSettings,
    unit: float,
) -> Rules:
    """Lay out these runs, and restate the settings for a step of `unit` dt."""
    low, high = settings.wanted * unit
    top = _highest_frequency(summary, steps, low, high)
    # A range beyond what the readings show asks for an alias on purpose.
    if not summary.highest < np.abs(settings.wanted[np.isfinite(settings.wanted)]).max(
        initial=0
    ):
        top = min(top, summary.highest * unit)
    rules = Rules(
        series=lay_out(summary.values, steps, spans, top / (2 * np.pi)),
        scales=summary.scales,
        false_alarm=settings.false_alarm,
        constraint=settings.constraint,
        forcing=settings.forcing,
        top=top,
        wanted=(low, high),
        precision=summary.eps,
        jumps=tuple(Term(0j, jump=time) for time in np.unique(steps[summary.jumps])),
    )
    if settings.forcing == "noise" and not rules.may_drive:
        raise ValueError(
            "forcing='noise' needs a spectrum, but these times are too sparse to "
            "show one. Use forcing='auto', or label distant stretches as runs."
        )
    return rules


def _result(fit: Fit, ended: bool, values: Array) -> Selection:
    """Return what a fit says of the columns, in units of their own step."""
    series = fit.series
    found = read_estimates(fit, len(values))
    if series.seen is not None:
        filled = np.where(series.present, fit.data.filled, np.nan)
        filled = series.by_row(filled, len(values), other=np.nan)
        values = np.where(np.isnan(values), filled, values)
    return Selection(
        modes=found,
        n_supported=len(found),
        columns=values,
        coloured=not (fit.density.is_flat or fit.is_exact),
        complete=ended and not fit.is_full,
        start=_start_of(fit),
    )


def _start_of(fit: Fit) -> Start | None:
    """Return what a fit has found, unless that is quickly found again from nothing."""
    if not len(fit.density.peaks) or fit.is_full:
        return None
    return Start([term.log for term in fit.terms if not term.is_level], fit.density)


def _own_steps(sampling: Sampling) -> tuple[Array, float]:
    """Return the times in units of their usual step, and that step in units of dt."""
    steps = sampling.steps().astype(float)
    if sampling.uneven is None:
        return steps, 1.0
    intervals = sampling.intervals()
    unit = usual_step(intervals)
    multiples = np.round(intervals / unit)
    if multiples.min() < 1:
        return steps / unit, float(unit)
    if np.abs(intervals / unit - multiples).max() < 0.25:
        # The mean step is more exact than the median, which rounding may have moved.
        unit = intervals.sum() / multiples.sum()
    whole = np.round(steps / unit)
    on_grid = np.abs(steps / unit - whole).max() < _ON_GRID
    return whole if on_grid else steps / unit, float(unit)


def _highest_frequency(
    summary: Summary, steps: Array, low: float, high: float
) -> float:
    """Return the ω up to which modes are sought, or say why none can be.

    Every lower frequency is fitted, so that no strong tone leaks into the range.
    """
    if np.isrealobj(summary.values) and -np.inf < low < 0:
        raise ValueError(
            "frequency_range must not be negative for real data, whose modes come "
            "in pairs of ± one frequency. Start it at 0."
        )
    top = np.pi
    if np.any(steps != np.round(steps)):
        # Uneven times show frequencies beyond π, so the range decides.
        edges = [abs(edge) for edge in (low, high) if np.isfinite(edge)]
        top = max(edges) if len(edges) == 2 else max(np.pi, 2 * sum(edges))
        if steps.max() < _MOST_BINS:
            top = max(top, np.pi)
    elif low >= np.pi or high <= -np.pi:
        raise ValueError(
            "frequency_range lies beyond the Nyquist frequency, half the rate of "
            "the rows, where even steps show nothing. Check its unit, and dt."
        )
    if top / (2 * np.pi) * steps.max() > max(_MOST_BINS, len(steps)):
        raise ValueError(
            "The times are so sparse, or frequency_range so wide, that more than "
            f"{_MOST_BINS:,.0f} frequencies would have to be searched. Give a lower "
            "frequency_range, or label distant stretches as runs."
        )
    return float(top)


def _refuse_for_short_runs(
    values: Array, intervals: Array, settings: SearchSettings
) -> None:
    faults = {
        "gaps": np.isnan(values).any(),
        "uneven times": np.any(intervals != 1),
        "a constraint": settings.constraint is not None,
        "forcing='noise'": settings.forcing == "noise",
    }
    for fault, present in faults.items():
        if present:
            raise ValueError(
                f"Most runs have fewer than {SHORTEST_RUN} rows, and such short runs "
                f"cannot be combined with {fault}. Do without, or use longer runs."
            )
