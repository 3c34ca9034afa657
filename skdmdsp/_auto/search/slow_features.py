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
from ..sampling.summary import Summary
from ..screening.timing import reading_interval
from .estimates import Estimate
from .modes import Result, SearchSettings, find_modes


def without_false_aliases(
    result: Result, summary: Summary, sampling: Sampling, settings: SearchSettings
) -> Result:
    """Drop the modes that rest on slow features, or put them at their lowest alias."""
    counts = np.count_nonzero(~np.isnan(summary.values), axis=0)
    is_slow = counts < 0.6 * counts.max()
    if not is_slow.any() or sampling.starts is not None:
        return result
    interval = reading_interval(summary.values[:, is_slow], sampling)
    tones = [mode for mode in result.modes if mode.log.imag]
    is_high = [abs(mode.log.imag) * interval > np.pi for mode in tones]
    if not interval or not (any(is_high) or any(mode.driven for mode in tones)):
        return result

    def modes_of(columns: Array, highest: float) -> list[Estimate]:
        scales = None if summary.scales is None else summary.scales[columns]
        values = summary.values[:, columns]
        part = replace(summary, values=values, scales=scales, highest=highest)
        modes = find_modes(part, sampling, settings, report=lambda count: None).modes
        return [replace(mode, shape=None) for mode in modes if mode.log.imag]

    def is_among(mode: Estimate, others: list[Estimate], step: float) -> bool:
        """Tell whether a mode looks like another, in rows that are a step apart."""
        logs = np.array(
            [other.log for other in others if other.driven == mode.driven], complex
        )
        if mode.size == 2:
            logs = np.append(logs, logs.conj())
        turns = np.angle(np.exp(1j * step * (logs - mode.log).imag))
        reach = 2 * np.pi / sampling.steps().max() + np.abs((logs + mode.log).real)
        return bool(np.any(np.abs(turns) < step * reach))

    of_fast = modes_of(~is_slow, summary.highest)
    of_slow = modes_of(is_slow, np.pi / interval)
    kept = [mode for mode in result.modes if not mode.log.imag] + [
        mode
        for mode, high in zip(tones, is_high, strict=True)
        if is_among(mode, of_fast, 1) or (not high and is_among(mode, of_slow, 1))
    ]
    modes = kept + [mode for mode in of_slow if not is_among(mode, kept, interval)]
    n_supported = result.n_supported + len(modes) - len(result.modes)
    return replace(result, modes=modes, n_supported=n_supported)
