"""Where in a residual another exponential might be, by the score test.

With u the residual weighted by 1 / S, an exponential would gain about

    |Σ u(t) exp(−(rate + i ω) t)|² / (its own weighted energy).

One transform gives that at all ω, for each of a few rates of decay.

Sparse times show a tone at several frequencies, which fit it about equally well. But
its harmonics lie at the multiples of the true one only.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from ..._dmd.periodogram import rising_periodogram
from ..._input.storage.record import BLOCK_SIZE
from ..._linalg import TINY, Array
from ..likelihood.exponentials import Term, first_rows, vandermonde
from ..likelihood.fit import Fit
from ..likelihood.least_squares import inner
from ..likelihood.penalties import penalty_in_bins
from ..likelihood.rules import Rules

#: A candidate is worth a fit with this share of its penalty, since fitting raises it.
PROMISING = 0.6
#: A round tries at most this many new modes, and fewer in a long record.
MOST_AT_ONCE = 24
#: The median of this many bins is the level of the noise, if lines crowd the spectrum.
_CROWD = 33
#: Uneven times are scanned on a grid with this many points in the shortest period.
_POINTS_PER_PERIOD = 10
#: At sparse times, a peak with this share of the highest may be the true one.
_RIVAL = 0.6
#: A bin that other exponentials have taken still counts by this share in a score.
_LEAST_WEIGHT = 0.2


@dataclass(frozen=True)
class Candidate:
    """A mode that a move might add or remove."""

    log: complex
    #: The score statistic, which is about its gain in the log-likelihood.
    score: float
    #: That over what it must gain.
    ratio: float = 0.0


def scan(
    fit: Fit, *, decay_ratio: float = 5.0, shortest_decay: float = 1.5
) -> list[Candidate]:
    """Return the steady and the decaying exponentials that stand out, best first.

    Other Parameters
    ----------------
    decay_ratio
        Decay times that are scanned differ by this factor.
    shortest_decay
        The shortest decay time that is scanned, in steps.
    """
    series = fit.series
    weights = fit.whitening**2 / series.bin_sizes
    weighted = fit.data.transform.inverse(fit.residual * weights)
    if not series.present.all():
        weighted *= series.present
    found = _local_maxima(fit, weighted, rate=0.0, most=8 * MOST_AT_ONCE)
    if fit.rules.constraint != "neutral" and not series.sparse:
        decay_time = series.duration / decay_ratio
        while decay_time > shortest_decay:
            found += _local_maxima(fit, weighted, rate=1 / decay_time, most=2)
            decay_time /= decay_ratio
    return sorted(found, key=lambda candidate: -candidate.score)


def promising(fit: Fit, found: list[Candidate]) -> list[Candidate]:
    """Choose the candidates to fit together: none is a side lobe of another."""
    series = fit.series
    waiting = [one for one in found if one.ratio > PROMISING]
    if series.sparse:
        return waiting
    most = np.clip(BLOCK_SIZE // 2 // series.n_slots, 2, MOST_AT_ONCE)
    chosen: list[Candidate] = []
    while waiting and len(chosen) < most:
        batch: list[Candidate] = []
        while waiting and len(chosen) + len(batch) < most:
            one = waiting.pop(0)
            if not any(_is_lobe(one, of, series.duration) for of in chosen + batch):
                batch.append(one)
        chosen += [one for one in _verified(fit, batch) if one.ratio > PROMISING]
    return chosen


def as_terms(fit: Fit, found: list[Candidate]) -> list[Term]:
    """Return the terms to try for these candidates."""
    if found and fit.series.sparse:
        rivals = [one for one in found if one.score > _RIVAL * found[0].score]
        return likeliest_alias(fit, [one.log.imag for one in rivals[:MOST_AT_ONCE]])
    return [fit.rules.term(one.log) for one in found]


def _verified(fit: Fit, found: list[Candidate]) -> list[Candidate]:
    """Lower the scores to those of the likelihood, since the scan leaks into peaks."""
    if not found:
        return []
    series = fit.series
    terms = [fit.rules.term(one.log) for one in found]
    rows = fit.data.transform(vandermonde(series, terms))
    weights = fit.whitening**2
    correlations = inner(fit.residual * weights, rows)
    squares = np.abs(correlations.real if series.real else correlations) ** 2
    energies = (rows.real**2 + rows.imag**2) @ weights + TINY
    by_row = (squares.sum(axis=1) / energies).sum(axis=0)
    gains = np.add.reduceat(by_row, first_rows(terms))
    bins = series.bin_of(np.imag([term.log for term in terms]))
    gains /= np.maximum(fit.dof[bins], _LEAST_WEIGHT)
    shares = np.minimum(gains / [one.score for one in found], 1)
    return [
        Candidate(one.log, one.score * share, one.ratio * share)
        for one, share in zip(found, shares, strict=True)
    ]


def _local_maxima(fit: Fit, weighted: Array, rate: float, most: int) -> list[Candidate]:
    """Return the highest local maxima over ω of the score, at one rate of decay."""
    series = fit.series
    omegas, power = _power_at_rate(fit, weighted, rate)
    bins = series.bin_of(omegas)
    # At ω = 0 and at the Nyquist frequency, real data has one mode and no pair.
    unpaired = (omegas == 0) | (series.on_grid & (np.abs(np.sin(omegas)) < 1e-9))
    unpaired &= series.real
    scores = power / _weighted_energies(fit, rate)[bins] / np.where(unpaired, 2, 1)

    padded = np.r_[0, scores, 0]
    is_top = (scores > padded[:-2]) & (scores >= padded[2:])
    if not rate:
        is_top &= omegas != 0  # That is the mean.
    tops = np.flatnonzero(is_top)
    tops = tops[np.argsort(-scores[tops])[:most]]
    omegas = omegas[tops]
    scores = scores[tops]
    bins = bins[tops]

    # Noise alone has this mean score, half of which counts for nothing in the ratio.
    expected = fit.data.n_independent[bins] * len(fit.residual)
    judged = scores
    if not rate and not series.sparse:
        judged = scores / _crowding(fit, bins, expected)
    sizes = np.where(unpaired[tops], 1, series.pair_size)
    n_sought = fit.rules.bins_sought(omegas, fit.clearest)
    needed = penalty_in_bins(fit, bins, sizes, n_sought)
    ratios = (judged - expected / 2) / (needed - expected / 2)
    return list(map(Candidate, (1j * omegas - rate).tolist(), scores, ratios))


def _weighted_energies(fit: Fit, rate: float) -> Array:
    """Return the weighted energy of a unit exponential in each bin, at this rate."""
    series = fit.series
    weights = fit.whitening**2 / series.bin_sizes
    if not series.sparse:
        weights *= np.maximum(fit.dof, _LEAST_WEIGHT)
    width = int(rate * series.duration) | 1
    return np.maximum(ndimage.uniform_filter1d(weights, width), weights)


def _crowding(fit: Fit, bins: Array, n_values: Array) -> Array:
    """Return by what factor S is too low at these bins, erring towards 1.

    Lines raise S under each other, but a median of I / S is blind to a few of them.
    """
    around = bins[:, None] + np.arange(_CROWD) - _CROWD // 2
    around = around.clip(0, len(fit.psd) - 1)
    level = np.median(fit.power[around] / (fit.psd * fit.dof)[around], axis=1)
    level /= 1 - 0.3 / n_values  # This is about the median of a gamma law of mean 1.
    return np.maximum(np.sqrt(level), level / 1.5)


def _power_at_rate(fit: Fit, weighted: Array, rate: float) -> tuple[Array, Array]:
    """Return ω, and |Σ u(t) exp(−(rate + i ω) t)|² over the envelope's energy."""
    series = fit.series
    top = fit.rules.top
    # After three decay times, next to nothing is left.
    used = slice(int(3 * series.slots_per_step / rate) + 1 if rate else None)
    envelope = np.exp(-rate * series.times[..., used]) * series.present[..., used]
    norms = np.sqrt((envelope**2).sum(axis=2, keepdims=True) + 1e-9)
    rows = (weighted[..., used] * (envelope / norms)).reshape(-1, envelope.shape[2])
    points_per_step = 1.0
    if series.slots_per_step != 1:
        points_per_step = _POINTS_PER_PERIOD * top / (2 * np.pi)
        points = np.round(series.times * series.present * points_per_step)
        points = np.broadcast_to(points, weighted.shape)[..., used]
        rows = _scattered(rows, points.reshape(rows.shape).astype(int))

    length = 2 * fft.next_fast_len(rows.shape[1], real=series.real)
    cycles, power = rising_periodogram(rows.T, length)
    omegas = 2 * np.pi * points_per_step * cycles
    inside = np.abs(omegas) <= top * (1 + 1e-12)
    return np.minimum(omegas[inside], top), power[inside]


def _scattered(rows: Array, points: Array) -> Array:
    """Return rows in which each value is added at its point."""
    selection = np.zeros((len(rows), points.max() + 1), rows.dtype)
    np.add.at(selection, (np.arange(len(rows))[:, None], points), rows)
    return selection


def _is_lobe(candidate: Candidate, of: Candidate, duration: float) -> bool:
    """Tell whether a mode at the higher candidate could leak half of what is here."""
    width = 1 / duration + 2 * abs(candidate.log.real)
    other_width = 1 / duration + 2 * abs(of.log.real)
    distance = (candidate.log.imag - of.log.imag) ** 2 + (width + other_width) ** 2 / 4
    return candidate.score * distance < 8 * width * other_width * of.score


def likeliest_alias(
    fit: Fit, rivals: list[float], *, n_harmonics: int = 3, rows_each: int = 8
) -> list[Term]:
    """Return the best of these ω by BIC, with those harmonics that help.

    Other Parameters
    ----------------
    n_harmonics
        Up to this many harmonics are tried, the tone itself included.
    rows_each
        Each harmonic needs this many rows.
    """
    rules = fit.rules
    n_rows = fit.series.n_rows.sum()
    rest = fit.without(fit.level)
    level = [one.term for one in fit.level]

    def criterion(omegas: Array) -> float:
        terms = level + [_tone(rules, omega) for omega in omegas]
        misfit = rest.least_squares(terms, fit.whitening).misfit
        penalty = len(omegas) * np.log(n_rows)
        if not rules.wanted[0] <= omegas[0] <= rules.wanted[1]:
            penalty += rules.threshold
        return n_rows / 2 * np.log(misfit + TINY) + penalty

    multiples = np.arange(1, np.clip((n_rows - 1) // rows_each, 1, n_harmonics) + 1)
    # The harmonics need a finer frequency than the scan gives.
    offsets = np.linspace(-np.pi / 2, np.pi / 2, 5)[:, None] / fit.series.duration
    combs = [min((omega + offsets) * multiples, key=criterion) for omega in rivals]
    best = min((comb[:count] for comb in combs for count in multiples), key=criterion)
    return [_tone(rules, omega) for omega in best]


def _tone(rules: Rules, omega: float) -> Term:
    """Return a steady term, also for a harmonic beyond the highest frequency."""
    term = rules.term(1j * omega)
    if term.low.imag <= omega <= term.high.imag:
        return term
    reach = 2 * np.pi / rules.series.duration
    low = complex(term.low.real, omega - reach)
    high = complex(term.high.real, omega + reach)
    return replace(term, log=1j * omega, low=low, high=high)
