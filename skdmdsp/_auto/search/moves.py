"""The moves of the search. Each fits a rival model, and returns it only if it wins."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._input.record import BLOCK_SIZE
from ..._linalg import Array
from . import candidates
from .candidates import Candidate
from .exponentials import Exponential, Term, size_of
from .likelihood import Fit
from .spectral_density import MOST_DAMPING, room

_MOST_PEAKS = 24
#: An exponential is put to the test of a fit without it, unless it seems to gain this
#: many times its penalty and others inflate its variance by less than this too.
_SAFE = 2.0
#: A trial that loses by less than so many penalties may choose its background anew.
_NEAR_MISS = 2.0
#: Over so many decay times, a mode keeps this share of its power in its last half.
_FEW_DECAYS, _LASTING = 6.0, 0.35
#: What is left of a peak under its tones starts three times as wide, and much lower.
_FOOT = np.log([1 / 27, 3, 1])


@dataclass
class TabuList:
    """The candidates of earlier rounds, by the move that they were tried in."""

    span: float
    known: dict[str, list[Candidate]] = field(default_factory=dict)

    def fresh(self, move: str, found: list[Candidate]) -> list[Candidate]:
        """Return those that have not been tried much as they are."""
        known = self.known.setdefault(move, [])
        return [new for new in found if not any(self._same(new, old) for old in known)]

    def noted(self, move: str, found: list[Candidate]) -> list[Candidate]:
        """Return the fresh ones, and remember them."""
        found = self.fresh(move, found)
        self.known[move] += found
        return found

    def _same(self, new: Candidate, old: Candidate) -> bool:
        near = abs(new.log - old.log) < np.pi / self.span + abs(old.log.real) / 2
        return near and abs(new.score - old.score) <= (old.score + 1) / 2


def better(fit: Fit, trial: Fit, margin: float = 0.0) -> Fit:
    """Return the trial if it wins, if need be with another order of background."""
    gain, order = trial.gain(fit), len(trial.spectrum.background)
    rivals = order < 6 or len(trial.spectrum.peaks) != len(fit.spectrum.peaks)
    near_miss = rivals and gain > -_NEAR_MISS * fit.rules.threshold
    if gain <= margin and (order == 1 or near_miss):
        trial = trial.with_order()
        gain = trial.gain(fit)
    return trial if gain > margin else fit


def with_exponentials(fit: Fit, tabu: TabuList) -> Fit:
    """Try the exponentials that stand out of the residual."""
    found = candidates.promising(fit, candidates.exponentials(fit))
    # A tone that should win is tried again, since others may have stood in its way.
    fresh = tabu.fresh("exponential", found) if fit.rules.series.density else found
    found = [c for c in found if c in fresh or (c.ratio > 1 and not c.log.real)]
    tabu.noted("exponential", found)
    return grown(fit, candidates.as_terms(fit, found), tabu)


def grown(fit: Fit, terms: list[Term], tabu: TabuList) -> Fit:
    """Add these terms together, since they hide each other, and keep what wins."""
    if not (new := admitted(fit, terms)):
        return fit
    # They were fitted under a spectrum that they themselves had raised.
    trial = fit.changed(add=new).with_order().retested(fit.exponentials)
    trial = screened(trial, fit.exponentials)
    if not (fit.data.provisional and trial.gain(fit) > fit.rules.threshold):
        trial = pruned(trial, tabu, fit.exponentials)
    # A mere refit of the same model gains a little too.
    same = size_of(trial.terms) == size_of(fit.terms)
    return better(fit, trial, same * fit.rules.threshold)


def admitted(fit: Fit, terms: list[Term]) -> list[Term]:
    """Return those terms that there is room for, and that are not there yet."""
    series, new = fit.rules.series, list[Term]()
    at_once = max(BLOCK_SIZE // series.n_slots, 4)
    space = min(fit.rules.capacity - size_of(fit.terms), at_once)
    for term in terms:
        alike = [old.log for old in fit.terms + new if old.ramp == term.ramp]
        distinct = all(abs(term.log - log) * series.span > 0.1 for log in alike)
        if distinct and size_of([*new, term]) <= space:
            new.append(term)
    return new


def weakest_first(fit: Fit, settled: Collection[Exponential] = ()) -> list[Exponential]:
    """Return the exponentials but for the mean, by their gain over their penalty."""
    found = [old for old in fit.exponentials if old.term.ramp or not old.term.is_level]
    found = [old for old in found if old not in settled]
    return sorted(found, key=lambda old: old.wald / fit.penalty(old))


def screened(fit: Fit, settled: Collection[Exponential] = ()) -> Fit:
    """Remove the exponentials that lose even if nothing moves, but `settled` ones."""
    while leaner := _without_the_weak(fit, weakest_first(fit, settled)):
        fit = leaner
    return fit


def pruned(fit: Fit, tabu: TabuList, settled: Collection[Exponential] = ()) -> Fit:
    """Remove those too without which a refitted model wins."""
    tested = set(settled)
    while untested := weakest_first(fit := screened(fit, tested), tested):
        for old, gain in zip(untested, _expected_gains(fit, untested), strict=True):
            tested.add(old)
            if (leaner := _without(fit, old, gain, tabu)) is not fit:
                fit = leaner
                break
    return fit


def _without_the_weak(fit: Fit, untested: list[Exponential]) -> Fit | None:
    """Drop what loses even if nothing else moves, or rename what is degenerate."""
    rules, weak = fit.rules, list[Exponential]()
    for old in untested:
        # Neighbours may stand once the weakest of them is gone.
        places = [other.term.log for other in weak]
        if old.wald < fit.penalty(old) and not rules.near(old.term.log, places):
            weak.append(old)
    if weak:
        return fit.changed(drop=weak)
    for old in untested:
        term = old.term
        slowest = max(abs(term.log.real) / 4, term.low.imag)
        if term.size == 2 and term.log.imag <= slowest:  # It dies before it turns.
            real = rules.term(complex(term.log.real))
            return fit.changed([old], admitted(fit.without([old]), [real]))
    return None


def _without(fit: Fit, old: Exponential, gain: float, tabu: TabuList) -> Fit:
    """Try the simpler rivals of an exponential, unless they have clearly lost."""
    known, lead = [Candidate(old.term.log, old.wald, 0)], np.inf
    for trial in _simpler(fit, old, gain) if tabu.fresh("needed", known) else ():
        if (winner := better(fit, trial)) is not fit:
            return winner
        lead = min(lead, -trial.gain(fit))
    if fit.rules.threshold / 2 < lead < np.inf:
        tabu.noted("needed", known)
    return fit


def _simpler(fit: Fit, old: Exponential, gain: float) -> Iterator[Fit]:
    """Yield the fit without a doubtful exponential, or with a plainer slow one."""
    log, series = old.term.log, fit.rules.series
    if gain < _SAFE * fit.penalty(old) or old.inflation > _SAFE:
        yield fit.changed(drop=[old])
    axis = np.pi * round(log.imag / np.pi) * series.on_grid
    slow = abs(log.imag - axis) < max(2 * np.pi / series.span, abs(log.real))
    real = fit.rules.term(complex(log.real or -1 / series.span, axis))
    if old.term.size == 2 and slow and real.log != 0:
        yield fit.changed(drop=[old], add=[real])


def _expected_gains(fit: Fit, exponentials: list[Exponential]) -> Array:
    """Turn Wald statistics into likelihood ratios, by the bins that S rests on."""
    series, data = fit.rules.series, fit.pooled
    at = series.bin_of(np.array([old.term.log.imag for old in exponentials]))
    rows = fit.spectrum.log_density(replace(data, angles=series.angles[at]))[1]
    n_bins = 1 / (rows * (fit.spectrum.covariance(data) @ rows)).sum(axis=0)
    if series.density:  # Redder noise could stand in for a slow mode.
        below = np.abs(at - series.bin_of(0.0)) + 2
        n_bins = np.minimum(n_bins, 2 * below * fit.counts[at])
    return n_bins * np.log1p(np.array([old.wald for old in exponentials]) / n_bins)


def with_peaks(fit: Fit, tabu: TabuList) -> Fit:
    """Try a driven mode at each hump: for its exponentials, all but one, or none."""
    for hump in tabu.noted("peak", candidates.humps(fit) + candidates.clusters(fit)):
        if len(fit.spectrum.peaks) >= _MOST_PEAKS:
            break
        reach = 1.5 * (2 * np.pi / fit.rules.series.span - hump.log.real)
        inside = sorted(fit.oscillations_near(hump.log, reach), key=lambda x: -x.wald)
        known, best = fit.spectrum.peaks, fit
        for drop in reversed(([], inside, inside[1:])[: len(inside) + 1]):
            peaks = np.vstack([known, candidates.peak_at(fit.without(drop), hump.log)])
            winner = better(best, fit.changed(drop, (), peaks, [hump.log], best))
            if winner is not best and _is_driven(winner, -1):
                best = winner
        fit = best
    return fit


def without_peaks(fit: Fit, tabu: TabuList) -> Fit:
    """Try the other answers at each peak, which must also be a driven mode to stay."""
    for index in reversed(range(len(fit.spectrum.peaks))):
        # A peak's area is steadier than its height.
        area = np.exp(fit.spectrum.peaks[index, :2].sum()) / fit.periodogram.resolution
        if not _is_driven(fit, index):
            fit = _as_exponentials(fit, index, tabu)
        elif tabu.noted("no peak", [Candidate(fit.peak_logs[index], area, 0)]):
            fit = better(fit, _rival_of_peak(fit, index, tabu))
    return fit


def _rival_of_peak(fit: Fit, index: int, tabu: TabuList) -> Fit:
    """Return nothing for a broad peak; for a narrow one, tones with or without it."""
    peaks, log = fit.spectrum.peaks, fit.peak_logs[index]
    if -log.real * fit.rules.series.span > _FEW_DECAYS:
        return fit.changed((), (), np.delete(peaks, index, 0), [log], fit)
    tones = _as_exponentials(fit, index, tabu)
    if tones.gain(fit) > 0 or len(tones.terms) <= len(fit.terms):
        return tones
    foot = np.vstack([tones.spectrum.peaks, peaks[index] + _FOOT])
    both = tones.changed((), (), foot, [log])
    return pruned(both, tabu, fit.exponentials) if _is_driven(both, -1) else tones


def _as_exponentials(fit: Fit, index: int, tabu: TabuList) -> Fit:
    """Return the fit without a peak, and with the exponentials that win there."""
    log = fit.peak_logs[index]
    bare = fit.changed((), (), np.delete(fit.spectrum.peaks, index, 0), [log])
    found = [
        one for one in candidates.exponentials(bare) if fit.rules.near(one.log, log)
    ]
    best = candidates.promising(bare, found)[:4]
    return grown(bare, candidates.as_terms(bare, best), tabu)


def _is_driven(fit: Fit, index: int) -> bool:
    """Tell whether a peak oscillates, and stays excited."""
    series, log = fit.rules.series, fit.peak_logs[index]
    _, width, centre = fit.spectrum.peaks[index]
    if np.exp(width) > 0.99 * MOST_DAMPING * room(centre, series.real):
        return False
    if -log.real * series.span < _FEW_DECAYS or fit.rules.forcing == "noise":
        return True
    band = np.abs(series.angles - centre) < 3 * np.exp(width)
    power = (np.abs(fit.data.transform.inverse(fit.residual * band)) ** 2).sum(axis=1)
    present, times = series.present[:, 0], series.times[:, 0]
    late = present & (2 * times >= (times * present).max(axis=1, keepdims=True))
    return bool(power.mean(where=late) > _LASTING * power.mean(where=present))
