"""From the summary of a record to its modes: lay out the series, search, and select."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from .._choice.series import Series
from .._dmd.summary import Summary
from .._input.sampling import Sampling
from .._linalg import Array, norm
from .findings import Answer, can_ring, find_modes, within_budget
from .lines import Rules
from .short_runs import find_in_short_runs

#: A run needs so many rows to be fitted beside the others with modes of its own.
_SHORTEST_RUN = 12
#: Each of several runs brings at most so many leading columns.
_COLUMNS_PER_RUN = 32
#: Times this near to whole multiples of their usual step are on its grid.
_ON_GRID = 1e-4
#: A search of uneven times covers at most so many bins of frequency.
_MOST_BINS = 2e6


@dataclass(frozen=True)
class Question:
    """What the user asks of a record, with frequencies in cycles a step of dt."""

    n_modes: int | None
    constraint: str | None
    frequency_range: tuple[float, float] | None
    forcing: str
    false_alarm: float


def study(summary: Summary, sampling: Sampling, question: Question) -> Answer:
    """Return the modes that the summary supports, with log μ for a step of dt."""
    values, (steps, unit) = summary.values, own_steps(sampling)
    counts = np.add.reduceat(~np.isnan(values).all(axis=1), sampling.edges[:-1])
    long, series = counts >= min(_SHORTEST_RUN, counts.sum()), None
    if 2 * counts[long].sum() < counts.sum():
        _refuse_for_short_runs(values, sampling, question)
        found = find_in_short_runs(values / norm(values), sampling, summary.eps)
        answer = Answer(found, len(found))
    else:
        spans = list(compress(sampling.spans, long))
        # Without gaps the columns are principal components, so the first few suffice.
        few = len(spans) > 1 and not np.isnan(values).any()
        series = side_by_side(
            values[:, : _COLUMNS_PER_RUN if few else None], steps, spans
        )
        series = replace(series, values=series.values / norm(series.values))
        rules = _rules(series, question, unit, summary.eps)
        answer = find_modes(series, rules, question.forcing, len(spans))
    chosen = answer.modes
    if question.frequency_range is not None:
        low, high = 2 * np.pi * unit * np.array(question.frequency_range)
        # A mode that the edge of the band has stopped belongs outside it.
        edge = 1e-12 * (series is not None and not series.on_grid)
        chosen = [
            mode
            for mode in chosen
            if not mode.log.imag or low + edge <= mode.log.imag <= high - edge
        ]
    if question.n_modes is not None:
        chosen = within_budget(series, chosen, question.n_modes)
    modes = [
        replace(
            mode,
            log=mode.log / unit,
            error=mode.error / unit,
            shape=np.pad(mode.shape, (0, values.shape[1] - len(mode.shape))),
        )
        for mode in chosen
    ]
    outlier = answer.outlier
    if outlier is not None:
        outlier = (outlier + steps[~np.isnan(values).all(axis=1)].min()) * unit
    return replace(answer, modes=modes, outlier=outlier)


def own_steps(sampling: Sampling) -> tuple[Array, float]:
    """Return the times in units of their usual step, and that step in units of dt."""
    steps = sampling.steps().astype(float)
    if sampling.uneven is None:
        return steps, 1.0
    lapses = np.diff(steps)[sampling.followed()[:-1]]
    unit = np.sort(lapses)[(len(lapses) - 1) // 2]
    multiples = np.round(lapses / unit)
    if multiples.min() >= 1 and np.abs(lapses / unit / multiples - 1).max() < _ON_GRID:
        unit = lapses.sum() / multiples.sum()
        if np.abs(steps / unit - np.round(steps / unit)).max() < _ON_GRID:
            return np.round(steps / unit), float(unit)
    return steps / unit, float(unit)


def side_by_side(values: Array, steps: Array, spans: list[slice]) -> Series:
    """Return these runs as the columns of one series, less the rows that all lack."""
    if len(spans) == 1:
        times, table = steps[spans[0]], values[spans[0]]
    else:
        times = np.unique(np.concatenate([steps[span] for span in spans]))
        table = np.full((len(times), len(spans), values.shape[1]), np.nan, values.dtype)
        for run, span in enumerate(spans):
            table[np.searchsorted(times, steps[span]), run] = values[span]
        table = table.reshape(len(times), -1)
    seen = ~np.isnan(table)
    if seen.all():
        return Series(times, table)
    rows = seen.any(axis=1)
    times, table, seen = times[rows], np.nan_to_num(table[rows]), seen[rows]
    return Series(times - times[0], table, None if seen.all() else seen)


def _rules(series: Series, question: Question, unit: float, eps: float) -> Rules:
    """Return the rules of the search, or say why the question cannot be served.

    On a grid every frequency is fitted, so that no strong tone leaks into the range.
    """
    band = (0.0 if series.real else -0.5, 0.5)
    if question.frequency_range is not None:
        low, high = unit * np.array(question.frequency_range)
        if series.real and low < 0:
            raise ValueError(
                "frequency_range must not be negative for real data, whose modes come "
                "in pairs of ± one frequency. Start it at 0."
            )
        if not series.on_grid:
            band = (
                low if np.isfinite(low) else min(-0.5, 2 * high),
                high if np.isfinite(high) else max(0.5, 2 * low),
            )
        elif low >= 0.5 or high <= -0.5:
            raise ValueError(
                "frequency_range lies beyond the Nyquist frequency, half the rate of "
                "the rows, where even steps show nothing. Check its unit, and dt."
            )
    if max(map(abs, band)) * series.span > max(_MOST_BINS, len(series.steps)):
        raise ValueError(
            "The times are so sparse, or frequency_range so wide, that more than "
            f"{_MOST_BINS:,.0f} frequencies would have to be searched. Give a lower "
            "frequency_range, or label distant stretches as runs."
        )
    rules = Rules(question.false_alarm, question.constraint, band, eps)
    if question.forcing == "noise" and not can_ring(series, rules):
        raise ValueError(
            "forcing='noise' needs a spectrum, but these times are too sparse to show "
            "one. Use forcing='auto', or label distant stretches as runs."
        )
    return rules


def _refuse_for_short_runs(
    values: Array, sampling: Sampling, question: Question
) -> None:
    faults = {
        "gaps": np.isnan(values).any(),
        "uneven times": sampling.uneven is not None
        and np.ptp(np.diff(sampling.uneven)[sampling.followed()[:-1]]) > 1e-9,
        "a constraint": question.constraint is not None,
        "forcing='noise'": question.forcing == "noise",
    }
    for fault, present in faults.items():
        if present:
            raise ValueError(
                f"Most runs have fewer than {_SHORTEST_RUN} rows, and such short runs "
                f"cannot be combined with {fault}. Do without, or use longer runs."
            )
