"""The moves that add and remove exponentials, and peaks of the density.

Each fits a rival model, and returns it only if it wins.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._input.storage.record import BLOCK_SIZE
from ..likelihood.exponentials import Exponential, Term, size_of
from ..likelihood.fit import Fit
from ..likelihood.fitting import changed, reselect_order, retested
from ..likelihood.penalties import gain_over, penalty_of, weakest_first
from ..noise.density import widest_peak
from ..propose import bands, candidates
from ..propose.candidates import Candidate

#: An exponential is put to the test of a fit without it, unless it seems to gain this
#: many times its penalty and others inflate its variance by less than this too.
_SAFE = 2.0
#: A trial that loses by less than this many thresholds may choose its background anew.
_NEAR_MISS = 2.0
#: Two terms are the same if their log μ differ by less than this over the record.
_SAME_TERM = 0.1
#: The most driven modes of a model, which bounds the time of a search.
_MOST_PEAKS = 24
#: In a record of fewer decay times than this, a peak is hard to tell from tones.
_FEW_DECAYS = 6.0
#: At most this many exponentials are tried in the place of a peak.
_MOST_TONES = 4
#: A mode stays excited if the record's last half has this share of its mean power.
_LASTING = 0.35


@dataclass
class TabuList:
    """The candidates of earlier rounds, by the move that they were tried in."""

    #: The length of the record in steps, which sets how close two frequencies are.
    duration: float
    tried: dict[str, list[Candidate]] = field(default_factory=dict)

    def untried(self, move: str, found: list[Candidate]) -> list[Candidate]:
        """Return the candidates that have not been tried much as they are."""
        tried = self.tried.setdefault(move, [])
        return [new for new in found if not any(self._same(new, old) for old in tried)]

    def note(self, move: str, found: list[Candidate]) -> list[Candidate]:
        """Remember the untried ones, and return them."""
        found = self.untried(move, found)
        self.tried[move] += found
        return found

    def _same(self, new: Candidate, old: Candidate) -> bool:
        near = abs(new.log - old.log) < np.pi / self.duration + abs(old.log.real) / 2
        return near and abs(new.score - old.score) <= (old.score + 1) / 2


def better(
    fit: Fit, trial: Fit, margin: float = 0.0, *, flexible_order: int = 6
) -> Fit:
    """Return the trial if it wins, if need be with another order of background.

    Other Parameters
    ----------------
    flexible_order
        From this order on, a background is flexible enough for any trial with its
        peaks.
    """
    gain = gain_over(trial, fit)
    if gain > margin:
        return trial
    order = trial.density.order
    peaks_differ = len(trial.density.peaks) != len(fit.density.peaks)
    near_miss = gain > -_NEAR_MISS * fit.rules.threshold
    if order == 1 or (near_miss and (order < flexible_order or peaks_differ)):
        trial = reselect_order(trial)
        gain = gain_over(trial, fit)
    return trial if gain > margin else fit


def with_more_exponentials(fit: Fit, tabu: TabuList) -> Fit:
    """Try the exponentials that stand out of the residual."""
    found = candidates.promising(fit, candidates.scan(fit))
    if not fit.series.sparse:
        untried = tabu.untried("exponential", found)
        # A tone that should win is tried again, since others may have stood in its way.
        found = [
            one
            for one in found
            if one in untried or (one.ratio > 1 and not one.log.real)
        ]
    tabu.note("exponential", found)
    return grown(fit, candidates.as_terms(fit, found), tabu)


def grown(fit: Fit, terms: list[Term], tabu: TabuList) -> Fit:
    """Add these terms together, since they hide each other, and keep what wins."""
    new = admitted(fit, terms)
    if not new:
        return fit
    threshold = fit.rules.threshold
    # They are first fitted under a density that they themselves have raised.
    trial = retested(reselect_order(changed(fit, add=new)), held=fit.exponentials)
    weak = _weak(trial, weakest_first(trial, spared=fit.exponentials))
    if set(weak) == set(trial.exponentials[-len(new) :]):
        return fit
    trial = thinned(trial, spared=fit.exponentials)
    if not (fit.data.provisional and gain_over(trial, fit) > threshold):
        trial = pruned(trial, tabu, spared=fit.exponentials)
    # A mere refit of the same model gains a little too.
    same_size = size_of(trial.terms) == size_of(fit.terms)
    return better(fit, trial, margin=threshold if same_size else 0.0)


def admitted(fit: Fit, terms: list[Term]) -> list[Term]:
    """Return the terms that there is room for, and that are not there yet."""
    series = fit.series
    fit_in_memory = max(BLOCK_SIZE // series.n_slots, 4)
    room = min(fit.rules.capacity - size_of(fit.terms), fit_in_memory)
    new: list[Term] = []
    for term in terms:
        distinct = all(
            abs(term.log - old.log) * series.duration > _SAME_TERM
            for old in fit.terms + new
            if (old.ramp, old.jump) == (term.ramp, term.jump)
        )
        if distinct and size_of([*new, term]) <= room:
            new.append(term)
    return new


def thinned(fit: Fit, spared: Collection[Exponential] = ()) -> Fit:
    """Remove the exponentials that lose even if nothing moves, but `spared` ones."""
    while leaner := _without_the_weak(fit, weakest_first(fit, spared)):
        fit = leaner
    return fit


def pruned(fit: Fit, tabu: TabuList, spared: Collection[Exponential] = ()) -> Fit:
    """Remove those too without which a refitted model wins."""
    tested = set(spared)
    while True:
        fit = thinned(fit, spared=tested)
        untested = weakest_first(fit, spared=tested)
        if not untested:
            return fit
        for one in untested:
            tested.add(one)
            leaner = _simplified(fit, one, tabu)
            if leaner is not fit:
                fit = leaner
                break


def _weak(fit: Fit, untested: list[Exponential]) -> list[Exponential]:
    """Return the exponentials that lose even if nothing else moves."""
    weak: list[Exponential] = []
    for one in untested:
        # Neighbours may stand once the weakest of them is gone.
        places = [other.term.log for other in weak]
        if one.wald < penalty_of(fit, one) and not fit.rules.near(one.term.log, places):
            weak.append(one)
    return weak


def _without_the_weak(fit: Fit, untested: list[Exponential]) -> Fit | None:
    """Drop the weak ones, or else make a degenerate pair real."""
    if weak := _weak(fit, untested):
        return changed(fit, drop=weak)
    for one in untested:
        term = one.term
        dies_before_it_turns = term.log.imag <= abs(term.log.real) / 4
        if term.size == 2 and (dies_before_it_turns or term.log.imag <= term.low.imag):
            real = fit.rules.term(complex(term.log.real))
            return changed(fit, drop=[one], add=admitted(fit.without([one]), [real]))
    return None


def _simplified(fit: Fit, exponential: Exponential, tabu: TabuList) -> Fit:
    """Try the simpler rivals of an exponential, unless they clearly lost before."""
    candidate = [Candidate(exponential.term.log, exponential.wald)]
    if not tabu.untried("needed", candidate):
        return fit
    shortfalls = []
    for trial in _simpler_rivals(fit, exponential):
        winner = better(fit, trial)
        if winner is not fit:
            return winner
        shortfalls.append(-gain_over(trial, fit))
    if shortfalls and min(shortfalls) > fit.rules.threshold / 2:
        tabu.note("needed", candidate)
    return fit


def _simpler_rivals(fit: Fit, exponential: Exponential) -> Iterator[Fit]:
    """Yield the fit without a doubtful exponential, and with a slow pair made real."""
    is_weak = exponential.wald < _SAFE * penalty_of(fit, exponential)
    if is_weak or exponential.inflation > _SAFE:
        yield changed(fit, drop=[exponential])
    series = fit.series
    log = exponential.term.log
    # On a grid, a real mode may also change its sign in every step.
    real_omega = np.pi * round(log.imag / np.pi) if series.on_grid else 0.0
    slow = abs(log.imag - real_omega) < max(2 * np.pi / series.duration, abs(log.real))
    real = fit.rules.term(complex(log.real or -1 / series.duration, real_omega))
    if exponential.term.size == 2 and slow and real.log != 0:
        yield changed(fit, drop=[exponential], add=[real])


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
    """Tell whether a peak is narrow enough to oscillate, and stays excited.

    A spectrum cannot tell it from a free decay, whose power is all at the start.
    """
    series = fit.series
    _, log_width, centre = fit.density.peaks[index]
    width = np.exp(log_width)
    if width > 0.99 * widest_peak(centre, series.real):
        return False
    n_decays = -fit.peak_logs[index].real * series.duration
    if n_decays < _FEW_DECAYS or fit.rules.forcing == "noise":
        return True
    band = np.abs(series.angles - centre) < 3 * width
    power = (np.abs(fit.data.transform.inverse(fit.residual * band)) ** 2).sum(axis=1)
    present = series.present[:, 0]
    times = series.times[:, 0]
    late = present & (2 * times >= (times * present).max(axis=1, keepdims=True))
    return bool(power.mean(where=late) > _LASTING * power.mean(where=present))
