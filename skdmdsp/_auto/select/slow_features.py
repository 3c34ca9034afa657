"""Test the modes of a record in which some features are read only every k-th row.

Those features have the same values at ω and at ω + 2π / k, so they cannot vouch for a
mode above π / k. Yet their filled values sway the search there, and give their noise a
spectrum of its own, whose steps pass for peaks. So the slow features and the others are
also searched alone, and a mode stays only if either search finds it.
"""

from dataclasses import replace

import numpy as np

from ..._input.time.sampling import Sampling
from ..._linalg import Array
from ..modes.kinds import DrivenMode, Mode, SearchSettings, Selection
from ..modes.summary import Summary
from ..screen.timing import reading_interval
from .search import find_modes


def without_false_aliases(
    selection: Selection, summary: Summary, sampling: Sampling, settings: SearchSettings
) -> Selection:
    """Drop the modes that rest on slow features, or put them at their lowest alias."""
    counts = np.count_nonzero(~np.isnan(summary.values), axis=0)
    is_slow = counts < 0.6 * counts.max()
    if not is_slow.any() or sampling.starts is not None:
        return selection
    interval = reading_interval(summary.values[:, is_slow], sampling)
    tones = [mode for mode in selection.modes if mode.log.imag]
    is_high = [abs(mode.log.imag) * interval > np.pi for mode in tones]
    if not interval or not (
        any(is_high) or any(isinstance(mode, DrivenMode) for mode in tones)
    ):
        return selection

    def modes_of(columns: Array, highest: float) -> list[Mode]:
        scales = None if summary.scales is None else summary.scales[columns]
        values = summary.values[:, columns]
        part = replace(summary, values=values, scales=scales, highest=highest)
        modes = find_modes(part, sampling, settings).modes
        return [mode for mode in modes if mode.log.imag]

    def is_among(mode: Mode, others: list[Mode], step: float) -> bool:
        """Tell whether a mode looks like another, in rows that are a step apart."""
        logs = np.array(
            [other.log for other in others if type(other) is type(mode)], complex
        )
        if mode.size == 2:
            logs = np.append(logs, logs.conj())
        turns = np.angle(np.exp(1j * step * (logs - mode.log).imag))
        reach = 2 * np.pi / sampling.steps().max() + np.abs((logs + mode.log).real)
        return bool(np.any(np.abs(turns) < step * reach))

    of_fast = modes_of(~is_slow, summary.highest)
    of_slow = modes_of(is_slow, np.pi / interval)
    kept = [mode for mode in selection.modes if not mode.log.imag] + [
        mode
        for mode, high in zip(tones, is_high, strict=True)
        if is_among(mode, of_fast, 1) or (not high and is_among(mode, of_slow, 1))
    ]
    modes = kept + [mode for mode in of_slow if not is_among(mode, kept, interval)]
    return selection.revised(modes)
