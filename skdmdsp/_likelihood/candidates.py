"""Choose the peaks of a residual that are worth a fit."""

from typing import NamedTuple

import numpy as np

from .._choice.series import Series
from .._linalg import Array
from . import proposals
from .background import surprise
from .lines import Lines, are_near

#: A peak is tried if its surprise is this near to the threshold: fitting raises it.
_PROMISING = 5.5
#: So is one with this share of the residual, which others like it may be hiding.
_LARGE = 0.1
#: So many candidates enter together, as each hides the others in its background.
_LOOK_AHEAD = 3
#: At uneven times, a peak with this share of the highest may be the true one.
_RIVAL = 0.6


class _Peak(NamedTuple):
    gain: float
    evidence: float
    log: complex
    size: int


def promising(lines: Lines) -> tuple[Array, Array]:
    """Return log μ and the size of each group to try next."""
    series, threshold = lines.fitter.series, lines.fitter.threshold
    found = [] if lines.is_exact else _peaks(lines)
    chosen = (
        _apart(found, series, threshold) if series.on_grid else _source(found, lines)
    )
    if found:
        # In a steep spectrum the highest peak need not be the one that stands out.
        clearest = max(found, key=lambda peak: peak.evidence)
        known = any(are_near(clearest.log, peak.log, series) for peak in chosen)
        if not known and clearest.evidence > max(threshold, 2 * chosen[0].evidence):
            chosen.append(clearest)
    logs = np.array([peak.log for peak in chosen], complex)
    return logs, np.array([peak.size for peak in chosen], int)


def _peaks(lines: Lines) -> list[_Peak]:
    """Return the peaks that might stand once fitted, highest first."""
    fitter, found = lines.fitter, []
    damped = fitter.rules.constraint != "neutral"
    logs, gains = proposals.peaks(lines.fit, lines.background, damped)
    for proposed, gain in zip(logs, gains, strict=True):
        for log, size in zip(*fitter.admissible(np.array([proposed])), strict=True):
            level = lines.background.level(log).without(gain)
            evidence = surprise(size * gain, size, level, fitter.series.real)
            clear = evidence > fitter.threshold - _PROMISING
            large = size * gain > _LARGE * lines.fit.value
            if (clear or large) and gain > lines.floor:
                found.append(_Peak(gain, evidence, log, size))
    return sorted(found, key=lambda peak: -peak.gain)


def _apart(peaks: list[_Peak], series: Series, threshold: float) -> list[_Peak]:
    """Return the highest peaks that are not side lobes of each other."""
    chosen: list[_Peak] = []
    # Gaps echo a peak at any distance, by at most this share of its energy.
    echo = (series.span / len(series.steps) - 1) ** 2
    for peak in peaks:
        wanted = len(chosen) < _LOOK_AHEAD or peak.evidence > 2 * threshold
        wanted &= not chosen or peak.gain > 2 * echo * chosen[0].gain
        if wanted and not any(_is_lobe(peak, other, series) for other in chosen):
            chosen.append(peak)
    return chosen


def _source(peaks: list[_Peak], lines: Lines) -> list[_Peak]:
    """Return one peak, as uneven times echo it anywhere, with any harmonics."""
    tones = [peak for peak in peaks if peak.log.imag and not peak.log.real]
    rivals = [peak.log.imag for peak in tones if peak.gain > _RIVAL * peaks[0].gain]
    if len(rivals) < 2:
        return peaks[:1]
    turns = proposals.among_aliases(lines.fit, np.array(rivals))
    return [tones[0]._replace(log=1j * turn) for turn in turns]


def _is_lobe(peak: _Peak, of: _Peak, series: Series) -> bool:
    """Tell whether a mode at the higher peak could leak half of what is here."""
    first, second = (1 / series.span + 2 * abs(p.log.real) for p in (peak, of))
    distance = (peak.log.imag - of.log.imag) ** 2 + (first + second) ** 2 / 4
    return peak.gain * distance < 8 * first * second * of.gain
