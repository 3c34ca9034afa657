"""The moves that add and remove driven modes, which are peaks of the density."""

import numpy as np

from ..likelihood.exponentials import Exponential
from ..likelihood.fit import Fit
from ..likelihood.fitting import changed
from ..noise.density import widest_peak
from ..propose import bands, candidates
from ..propose.candidates import Candidate
from .moves import TabuList, better, grown

#: The most driven modes of a model, which bounds the time of a search.
_MOST_PEAKS = 24
#: In a record of fewer decay times than this, a peak is hard to tell from tones.
_FEW_DECAYS = 6.0
#: At most this many exponentials are tried in the place of a peak.
_MOST_TONES = 4


def with_more_peaks(fit: Fit, tabu: TabuList) -> Fit:
    """Try a driven mode in each band of excess power, or of crowded exponentials."""
    for band in tabu.note("peak", bands.excesses(fit) + bands.clusters(fit)):
        if len(fit.density.peaks) >= _MOST_PEAKS:
            break
        fit = _with_peak_at(fit, band.log)
    return fit


def with_fewer_peaks(fit: Fit, tabu: TabuList) -> Fit:
    """Try the other answers at each peak, which must also be a driven mode to stay."""
    for index in reversed(range(len(fit.density.peaks))):
        if not _is_driven(fit, index):
            fit = _as_exponentials(fit, index, tabu)
            continue
        # A peak's area is steadier than its height.
        area = np.exp(fit.density.peaks[index, :2].sum()) / fit.series.resolution
        if tabu.note("no peak", [Candidate(fit.peak_logs[index], area)]):
            fit = better(fit, _rival_of_peak(fit, index, tabu))
    return fit


def _with_peak_at(fit: Fit, log: complex) -> Fit:
    """Try a peak for all the exponentials in a band but one, for all, and for none."""
    reach = 1.5 * (2 * np.pi / fit.series.duration - log.real)
    inside = sorted(fit.oscillations_near(log, reach), key=lambda one: -one.wald)
    choices: list[list[Exponential]] = []
    if len(inside) > 1:
        choices.append(inside[1:])
    if inside:
        choices.append(inside)
    choices.append([])
    best = fit
    for drop in choices:
        peaks = np.vstack([fit.density.peaks, bands.peak_over(fit.without(drop), log)])
        trial = changed(fit, drop=drop, peaks=peaks, around=[log], rival=best)
        winner = better(best, trial)
        if winner is not best and _is_driven(winner, -1):
            best = winner
    return best


def _rival_of_peak(fit: Fit, index: int, tabu: TabuList) -> Fit:
    """Return nothing for a broad peak, and tones for a narrow one."""
    peaks = fit.density.peaks
    log = fit.peak_logs[index]
    if -log.real * fit.series.duration > _FEW_DECAYS:
        others = np.delete(peaks, index, axis=0)
        return changed(fit, peaks=others, around=[log], rival=fit)
    return _as_exponentials(fit, index, tabu)


def _as_exponentials(fit: Fit, index: int, tabu: TabuList) -> Fit:
    """Return the fit without a peak, and with the exponentials that win there."""
    log = fit.peak_logs[index]
    bare = changed(fit, peaks=np.delete(fit.density.peaks, index, axis=0), around=[log])
    found = [one for one in candidates.scan(bare) if fit.rules.near(one.log, log)]
    best = candidates.promising(bare, found)[:_MOST_TONES]
    return grown(bare, candidates.as_terms(bare, best), tabu)


def _is_driven(fit: Fit, index: int) -> bool:
    """Tell whether a peak is narrow enough to oscillate."""
    _, log_width, centre = fit.density.peaks[index]
    return bool(np.exp(log_width) <= 0.99 * widest_peak(centre, fit.series.real))
