"""Find the model of a series that has the best penalised likelihood.

At any frequency there may be an exponential, a driven mode, both or neither. Every
move of the search fits one of those answers, and is kept only if it wins.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._input.record import BLOCK_SIZE
from .._linalg import Array
from . import candidates
from .exponentials import Exponential, Term
from .likelihood import Fit, Rules, fit_anew
from .spectrum import MOST_DAMPING, STIFF, room
from .start import sparse_dmd
from .weights import weigh

#: The time of a fit grows with the cube of this number of modes.
MOST_MODES = 128
_MOST_PEAKS = 24
_MOST_ROUNDS = 40
#: An exponential is put to the test of a fit without it, unless it seems to gain this
#: many times its penalty and others inflate its variance by less than this too.
_SAFE = 2.0
#: No real system is linear to this share of its variation. Modes that the record does
#: not resolve from others, and that add less, only describe how those drift.
_FAINT = 1e-3
#: A trial that loses by less than so many penalties may choose its background anew.
_NEAR_MISS = 2.0
#: A record is free of noise if sparse DMD's modes leave this share of its variation.
_NOISELESS = 1e-16
_MOST_ALIKE = 1e11
#: Filled values have settled when no log μ moves by about this share of its error.
_FILLED = 0.5
#: The last fit goes on until a step gains less than this in the log-likelihood.
_POLISHED = 1e-6
#: Beside the mean, a mode with less than this log μ over the record is a straight line.
_STRAIGHT = 0.2
#: The mean and its slope.
_LEVEL = [Term(0j), Term(0j, ramp=True)]


class Search:
    """The moves of the search, and its memory of those that lost."""

    def __init__(
        self, rules: Rules, scales: Array | None, report: Callable[[Fit], object]
    ) -> None:
        self.rules, self.scales, self.report = rules, scales, report
        series = rules.series
        # Each mode takes one value of each column, and one more for its eigenvalue.
        n_columns = series.values.shape[0] * series.values.shape[1]
        self.capacity = min(
            int(2 / 3 * series.n_rows.max() / (1 + 1 / n_columns)), MOST_MODES
        )
        self.lost: list[tuple[str, complex, float]] = []
        #: Whether the search ended by itself.
        self.settled = False

    def run(self) -> Fit:
        """Start from sparse DMD, and make moves until none wins."""
        rules = self.rules = replace(self.rules, stiff=self.rules.may_drive)
        logs, noiseless = sparse_dmd(rules.series, rules.precision)
        start = [
            rules.term(log)
            for log in logs.tolist()
            if abs(log) * rules.series.span > 1e-6
        ]
        fit = self.reweighted(None, _LEVEL[: 1 + (self.capacity > 3)])
        if noiseless and (exact := self.exact(fit, start)) is not None:
            self.settled = True
            return self.with_plain_level(exact)
        fit = fit.with_spectrum(select=True)
        fit = self.grown(fit, candidates.verified(fit, self.admitted(fit, start)))
        for _ in range(_MOST_ROUNDS):
            before = fit = self.converged(
                self.reweighted(fit, fit.terms), _MOST_ROUNDS // 8
            )
            fit = self.pruned(fit)
            found = self.untried(
                "line", candidates.promising(fit, candidates.exponentials(fit))
            )
            fit = self.grown(fit, candidates.as_terms(fit, found))
            if rules.may_drive and not fit.is_exact:
                fit = self.without_peaks(self.with_peaks(fit))
            self.report(fit)
            if self.rules.stiff and len(fit.spectrum.peaks) <= len(
                before.spectrum.peaks
            ):
                self.rules = replace(rules, stiff=False)
                if len(fit.spectrum.background) >= STIFF:
                    continue
            if fit is before:
                self.settled = True
                break
        return self.converged(self.with_plain_level(fit), _MOST_ROUNDS)

    def reweighted(self, fit: Fit | None, terms: list[Term]) -> Fit:
        """Fit everything again, with the weights that the residual calls for."""
        series = self.rules.series
        roots = fit.roots if fit else np.ones(len(series.angles))
        data = weigh(series, terms, roots, self.scales, fit is not None)
        return fit_anew(self.rules, data, data.terms, fit)

    def converged(self, fit: Fit, n_turns: int) -> Fit:
        """Fill the gaps of single columns and fit, in turn, until nothing moves."""
        series = self.rules.series
        for _ in range(n_turns * (series.seen is not None)):
            # What rests on its own filled values would hold the others back.
            weak = [
                old
                for old in fit.exponentials
                if not old.term.is_level and old.wald < fit.penalty(old)
            ]
            weak = sorted(weak, key=lambda old: old.wald / fit.penalty(old))[
                : len(weak) // 2 + 1
            ]
            before = [old.term for old in fit.exponentials if old not in weak]
            fit = self.reweighted(fit, before)
            moves = [
                abs(new.term.log - old.log) * np.sqrt(new.wald * new.term.seen)
                for new, old in zip(fit.exponentials, before, strict=True)
            ]
            if not weak and max(moves, default=0) * series.span < _FILLED:
                break
        return fit

    def exact(self, fit: Fit, terms: list[Term]) -> Fit | None:
        """Return the fit of those terms that are needed, if they leave only rounding."""
        terms = [_LEVEL[0], *terms]
        if _size(terms) >= self.rules.series.n_rows.max():
            return None
        fit = self.converged(fit_anew(self.rules, fit.data, terms, None), _MOST_ROUNDS)
        floor = 2 * max(fit.rounding, fit.power.mean())
        if not fit.is_exact and _NOISELESS * fit.variation < fit.counts.sum():
            return None
        while len(fit.terms) > 1:
            weakest = min(fit.exponentials[1:], key=lambda old: old.wald)
            leaner = fit_anew(
                self.rules,
                fit.data,
                [term for term in fit.terms if term is not weakest.term],
                None,
            )
            # Of modes that are too much alike, the weakest are lost in rounding.
            if (
                leaner.power.mean() > floor
                and max(old.inflation for old in fit.exponentials) < _MOST_ALIKE
            ):
                break
            fit = leaner
        return fit_anew(
            replace(
                self.rules, precision=np.sqrt(fit.power.mean() / fit.data.mean_power)
            ),
            fit.data,
            fit.terms,
            None,
        )

    def grown(self, fit: Fit, terms: list[Term]) -> Fit:
        """Add these terms together, since they hide each other, and keep what wins."""
        if not (new := self.admitted(fit, terms)):
            return fit
        trial = fit.changed(add=new)
        trial = self.pruned(trial.with_spectrum(select=True), set(fit.exponentials))
        # A mere refit of the same model gains a little too.
        margin = self.rules.threshold * (_size(trial.terms) == _size(fit.terms))
        return self.better(fit, trial, margin)

    def admitted(self, fit: Fit, terms: list[Term]) -> list[Term]:
        """Return those terms that there is room for, and that are not there yet."""
        known, room_left = list(fit.terms), self.capacity - _size(fit.terms)
        room_left = min(room_left, max(BLOCK_SIZE // self.rules.series.n_slots, 4))
        new: list[Term] = []
        for term in terms:
            distinct = all(
                abs(term.log - old.log) * self.rules.series.span > 0.1
                or term.ramp != old.ramp
                for old in known
            )
            if distinct and _size([*new, term]) <= room_left:
                new.append(term)
                known.append(term)
        return new

    def pruned(self, fit: Fit, tested: set[Exponential] | None = None) -> Fit:
        """Remove the exponentials that do not pay their penalty, the weakest first."""
        tested = set(tested or ())
        while untested := [
            old
            for old in fit.exponentials
            if old not in tested and (old.term.ramp or not old.term.is_level)
        ]:
            untested.sort(key=lambda old: old.wald / fit.penalty(old))
            weak: list[Exponential] = []
            faint = 0 if fit.is_exact else _FAINT**2 * fit.variation
            for old in untested:
                # Neighbours may stand once the weakest of them is gone.
                near = any(
                    self.rules.are_near(old.term.log, other.term.log) for other in weak
                )
                if (
                    old.wald < max(fit.penalty(old), faint * (old.inflation > _SAFE))
                    and not near
                ):
                    weak.append(old)
            if weak:
                fit = fit.changed(drop=weak)
                continue
            if still := [old for old in untested if self.plainer(old.term)][:1]:
                fit = fit.changed(
                    drop=still,
                    add=self.admitted(
                        fit.without(still), [self.plainer(still[0].term)]
                    ),
                )
                continue
            for old, gain in zip(untested, _expected_gains(fit, untested), strict=True):
                tested.add(old)
                winners = (
                    self.better(fit, trial) for trial in self.simpler(fit, old, gain)
                )
                before, fit = (
                    fit,
                    next((winner for winner in winners if winner is not fit), fit),
                )
                if fit is not before:
                    break
        return fit

    def plainer(self, term: Term) -> Term | None:
        """Return the real mode or the slope that a term has turned into, if it has."""
        if term.size == 2 and term.log.imag <= max(
            abs(term.log.real) / 4, term.low.imag
        ):
            return self.rules.term(complex(term.log.real))
        if not term.is_level and abs(term.log) * self.rules.series.span < _STRAIGHT:
            return _LEVEL[1]
        return None

    def simpler(self, fit: Fit, old: Exponential, gain: float) -> Iterator[Fit]:
        """Yield the fit without a doubtful exponential, or with a real one for a pair."""
        log, series = old.term.log, self.rules.series
        if gain < _SAFE * fit.penalty(old) or old.inflation > _SAFE:
            yield fit.changed(drop=[old])
        axis = np.pi * round(log.imag / np.pi) * series.on_grid
        slow = abs(log.imag - axis) < max(2 * np.pi / series.span, abs(log.real))
        real = self.rules.term(complex(log.real or -1 / series.span, axis))
        if old.term.size == 2 and slow and real.log != 0:
            yield fit.changed(drop=[old], add=[real])

    def with_peaks(self, fit: Fit) -> Fit:
        """Try a driven mode at each hump or cluster: with, and for, its exponentials."""
        for hump in self.untried("peak", candidates.humps(fit) + _clusters(fit)):
            inside = _inside(fit, hump.log)
            if len(fit.spectrum.peaks) >= _MOST_PEAKS:
                break
            best = fit
            for drop in dict.fromkeys(map(tuple, (inside, inside[1:], []))):
                start = candidates.peak_at(fit.without(drop), hump.log)
                trial = fit.changed(
                    drop,
                    peaks=np.vstack([fit.spectrum.peaks, start]),
                    around=[hump.log],
                )
                winner = self.better(best, trial)
                if winner is not best and _are_peaks(winner)[-1]:
                    best = winner
            fit = best
        return fit

    def without_peaks(self, fit: Fit) -> Fit:
        """Try each driven mode against nothing, and against exponentials in its band."""
        for index in reversed(range(len(fit.spectrum.peaks))):
            log, sound = fit.peak_logs[index], _are_peaks(fit)[index]
            height = float(np.exp(fit.spectrum.peaks[index, 0]))
            if sound and not self.untried(
                "no peak", [candidates.Candidate(log, height, 0)]
            ):
                continue
            trial = fit.changed(
                peaks=np.delete(fit.spectrum.peaks, index, axis=0), around=[log]
            )
            winner = self.better(fit, trial) if sound else trial
            fit = self.as_exponentials(fit, trial, log) if winner is fit else winner
        return fit

    def as_exponentials(self, fit: Fit, bare: Fit, log: complex) -> Fit:
        """Add exponentials in place of a peak, while they halve what it leads by."""
        trial, lead = bare, -bare.gain(fit)
        for _ in range(3):
            near = [
                one
                for one in candidates.exponentials(trial)
                if self.rules.are_near(one.log, log)
            ]
            if not (
                terms := self.admitted(
                    trial,
                    candidates.as_terms(trial, candidates.promising(trial, near)[:4]),
                )
            ):
                break
            trial = trial.changed(add=terms)
            before, lead = lead, -trial.gain(fit)
            if lead < len(terms) * self.rules.threshold:
                winner = self.better(fit, self.pruned(trial, set(fit.exponentials)))
                if winner is not fit:
                    return winner
            if lead > before / 2:
                break
        return fit

    def with_plain_level(self, fit: Fit) -> Fit:
        """Drop the slope and the mean unless they pay, or try a decay in their place."""
        fit = self.grown(fit, _LEVEL[1:]) if not fit.is_exact else fit
        level = [old for old in fit.exponentials if old.term.is_level]
        trials = [fit.changed(drop=level, around=[0j])]
        decay = self.rules.term(complex(-1 / self.rules.series.span))
        if len(level) > 1 and decay.log:
            trials.append(fit.changed(drop=level, add=[decay]))
        for trial in reversed(trials):
            trial = trial.with_spectrum(select=True)
            # Slow noise can make any mean doubtful, but not one that is most of the record.
            grows = any(
                term.log.real > 0 and not term.log.imag
                for term in trial.terms
                if term not in fit.terms
            )
            if trial.gain(fit) > self.rules.threshold * grows and (
                trial.power.sum() < 2 * fit.power.sum()
                or any(term.is_level for term in trial.terms)
            ):
                fit = trial
        if fit.residual.shape[1] > 1 and fit.terms and not fit.is_exact:
            fit = fit.refitted(fit.exponentials, settled=_POLISHED)
            fit = self.reweighted(fit, fit.terms)
        return fit.refitted(fit.exponentials, settled=_POLISHED)

    def better(self, fit: Fit, trial: Fit, margin: float = 0.0) -> Fit:
        """Return the trial if it wins, if need be with another order of background."""
        gain, plain = trial.gain(fit), len(trial.spectrum.background) == 1
        rivals = len(trial.spectrum.background) < 6 or len(trial.spectrum.peaks) != len(
            fit.spectrum.peaks
        )
        if gain <= margin and (
            plain or (rivals and gain > -_NEAR_MISS * self.rules.threshold)
        ):
            trial = trial.with_spectrum(select=True)
            gain = trial.gain(fit)
        return trial if gain > margin else fit

    def untried(
        self, kind: str, found: list[candidates.Candidate]
    ) -> list[candidates.Candidate]:
        """Return and remember those candidates that have not lost much as they are."""
        slack = np.pi / self.rules.series.span
        fresh = [
            one
            for one in found
            if not any(
                kind == tried
                and abs(one.log - log) < slack + abs(log.real) / 2
                and 0.5 <= (one.score + 1) / (score + 1) <= 1.5
                for tried, log, score in self.lost
            )
        ]
        if self.rules.series.density:
            self.lost += [(kind, one.log, one.score) for one in fresh]
        return fresh


def _size(terms: list[Term]) -> int:
    return sum(term.size for term in terms)


def _expected_gains(fit: Fit, exponentials: list[Exponential]) -> Array:
    """Turn Wald statistics into likelihood ratios, as if S rested on so many bins."""
    series, data = fit.rules.series, fit.periodogram.pooled(fit.spectrum.peaks)
    at = series.bin_of(np.array([old.term.log.imag for old in exponentials]))
    rows = fit.spectrum.log_density(replace(data, angles=series.angles[at]))[1]
    n_bins = 1 / (rows * (fit.spectrum.covariance(data) @ rows)).sum(axis=0)
    if series.density:  # Redder noise could stand in for a slow mode.
        n_bins = np.minimum(
            n_bins, (np.abs(at - series.bin_of(0.0)) + 2) * fit.counts[at] * 2
        )
    return n_bins * np.log1p(np.array([old.wald for old in exponentials]) / n_bins)


def _inside(fit: Fit, log: complex) -> list[Exponential]:
    """Return the oscillations in the band of a peak, the largest first."""
    reach = 2 * np.pi / fit.rules.series.span - log.real
    found = [
        old
        for old in fit.exponentials
        if old.term.log.imag
        and abs(old.term.log.imag - log.imag) < 1.5 * reach + abs(old.term.log.real)
    ]
    return sorted(found, key=lambda old: -old.wald)


def _clusters(fit: Fit) -> list[candidates.Candidate]:
    """Return bands around oscillations that are close, as those of one peak are."""
    series, found = fit.rules.series, []
    turns = np.sort([term.log.imag for term in fit.terms if term.log.imag])
    close = 2 * np.pi * 3 / series.span
    for group in np.split(turns, np.flatnonzero(np.diff(turns) > close) + 1):
        if len(group) > 1:
            log = complex(-(np.ptp(group) + close) / 2, (group[0] + group[-1]) / 2)
            found.append(candidates.Candidate(log, len(group), 0))
    return found


def _are_peaks(fit: Fit) -> Array:
    """Mask the peaks that oscillate, and stand out of the scatter at their top."""
    series, (_, widths, centres) = fit.rules.series, fit.spectrum.peaks.T
    narrow = np.exp(widths) < 0.99 * MOST_DAMPING * room(centres, series.real)
    heights = fit.spectrum.heights(fit.periodogram.pooled(fit.spectrum.peaks))[:, 0]
    tops = (heights / (1 + heights.sum(axis=0) - heights)).max(axis=1, initial=0)
    return narrow & (
        tops**2 * fit.data.n_independent[series.bin_of(centres * series.density)] > 1
    )
