"""From the summary of a record to its modes: lay out the series, search, and report."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..._input.time.calendars import usual_step
from ..._input.time.sampling import Sampling
from ..._linalg import Array
from ..sampling.series import lay_out
from ..sampling.summary import Summary
from .estimates import Estimate, read_estimates
from .exponentials import Term
from .likelihood import Fit
from .rounds import Start, search
from .rules import Rules
from .short_runs import find_in_short_runs

#: A run needs this many rows to be fitted beside the others with modes of its own.
_SHORTEST_RUN = 12
#: Times this near to whole multiples of their usual step, in steps, are on its grid.
_ON_GRID = 1e-4
#: A search of uneven times covers at most this many bins of frequency.
_MOST_BINS = 2e6


@dataclass(frozen=True)
class SearchSettings:
    """What the user asks of a record, with frequencies in cycles a step of dt."""

    n_modes: int | None
    constraint: str | None
    frequency_range: tuple[float, float] | None
    forcing: str
    false_alarm: float

    @property
    def wanted(self) -> Array:
        """Return the least and the largest ω to report."""
        return 2 * np.pi * np.array(self.frequency_range or (-np.inf, np.inf))

    @property
    def is_free(self) -> bool:
        """Tell whether any number and kind of modes will do."""
        limits = self.n_modes, self.constraint, self.frequency_range
        return limits == (None, None, None) and self.forcing == "auto"

    def reported(self, modes: list[Estimate]) -> list[Estimate]:
        """Leave out the oscillations beyond that range."""
        low, high = self.wanted
        return [m for m in modes if not m.log.imag or low <= m.log.imag <= high]


@dataclass(frozen=True)
class Result:
    """The modes of a record, for a step of dt, and what may be wrong with them."""

    modes: list[Estimate]
    #: How many groups the record supports, before the range and the budget.
    n_supported: int
    #: The columns of the summary. Their gaps are filled, but for rows that are lost.
    columns: Array
    #: Whether the noise has any memory.
    coloured: bool = False
    #: Whether the search ended by itself, with room for more.
    complete: bool = True
    #: Where a search of nearly the same record may begin.
    start: Start | None = None
    #: Whether the modes are those of one linear map, and so hold only all together.
    is_map: bool = False


def find_modes(
    summary: Summary,
    sampling: Sampling,
    settings: SearchSettings,
    report: Callable[[int], object],
    start: Start | None = None,
) -> Result:
    """Return the modes that the summary supports; `report` their number on the way."""
    values = summary.values
    steps, unit = _own_steps(sampling)
    n_rows = np.add.reduceat(~np.isnan(values).all(axis=1), sampling.edges[:-1])
    if are_mostly_short(n_rows):
        intervals = np.diff(steps)[sampling.followed()[:-1]]
        _refuse_for_short_runs(values, intervals, settings)
        found = find_in_short_runs(summary, sampling, settings.false_alarm)
        result = Result(modes=found, n_supported=len(found), columns=values)
    else:
        spans = list(compress(sampling.spans, _are_long(n_rows)))
        rules = _rules(summary, steps, spans, settings, unit)
        fit, ended = search(rules, report, start)
        result = _result(fit, ended, values)
    modes = [replace(m, log=m.log / unit, error=m.error / unit) for m in result.modes]
    jumps = [_jump(row, sampling) for row in summary.jumps]
    return replace(
        result,
        modes=settings.reported(modes) + jumps,
        n_supported=result.n_supported + len(jumps),
    )


def are_mostly_short(n_rows: Array) -> bool:
    """Tell whether runs of these lengths take the route of `short_runs`."""
    return bool(2 * n_rows[_are_long(n_rows)].sum() < n_rows.sum())


def _are_long(n_rows: Array) -> Array:
    return n_rows >= min(_SHORTEST_RUN, n_rows.sum())


def _jump(row: int, sampling: Sampling) -> Estimate:
    """Return the mode that is 1 from the start of a run until its level jumps."""
    trajectory = np.zeros(sampling.n_samples)
    trajectory[sampling.edges[sampling.runs(np.array(row))] : row] = 1
    return Estimate(log=0j, size=1, error=0j, trajectory=trajectory, is_jump=True)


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


def _result(fit: Fit, ended: bool, values: Array) -> Result:
    """Return what a fit says of the columns, in units of their own step."""
    series = fit.series
    found = read_estimates(fit, len(values))
    if series.seen is not None:
        filled = np.where(series.present, fit.data.filled, np.nan)
        filled = series.by_row(filled, len(values), other=np.nan)
        values = np.where(np.isnan(values), filled, values)
    return Result(
        modes=found,
        n_supported=len(found),
        columns=values,
        coloured=not (fit.density.is_flat or fit.is_exact),
        complete=ended and not fit.is_full,
        start=Start.of(fit),
    )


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
                f"Most runs have fewer than {_SHORTEST_RUN} rows, and such short runs "
                f"cannot be combined with {fault}. Do without, or use longer runs."
            )
