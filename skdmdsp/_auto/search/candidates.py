"""Where in a residual another mode might be, by the score test."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from ..._input.record import BLOCK_SIZE, row_spans
from ..._linalg import TINY, Array
from .aliases import likeliest_alias
from .exponentials import Term, inner, vandermonde
from .likelihood import Fit
from .spectral_density import MOST_DAMPING, room

#: A candidate is worth a fit with this share of its penalty, since fitting raises it.
_PROMISING = 0.6
#: The bins whose median is the level of the noise, if other lines crowd the spectrum.
_CROWD = 33
#: Decay times that are scanned differ by this factor.
_DECAY_RATIO = 5.0
#: Uneven times are scanned on a grid with this many points in the shortest period.
_POINTS_PER_PERIOD = 10
#: At sparse times, a peak with this share of the highest may be the true one.
_RIVAL = 0.6
#: The abrupt start of a tone passes for a transient with up to this share of its score.
_ONSET = 1e-2
#: A round tries at most so many new exponentials, and fewer in a long record.
_MOST_AT_ONCE = 24


@dataclass(frozen=True)
class Candidate:
    """A mode that is not fitted yet."""

    log: complex
    #: The score statistic, which is about its gain in the log-likelihood, and that
    #: over what it must gain.
    score: float
    ratio: float


def exponentials(fit: Fit) -> list[Candidate]:
    """Return the steady and the decaying exponentials that stand out, best first."""
    rules, series = fit.rules, fit.rules.series
    weighted = fit.data.transform.inverse(
        fit.residual * (fit.whitening**2 / series.halves)
    )
    if not series.present.all():
        weighted *= series.present
    found, decay = _maxima(fit, weighted, 0.0), series.span / _DECAY_RATIO
    while rules.constraint != "neutral" and series.density and decay > 1.5:
        found += _maxima(fit, weighted, 1 / decay)[:2]
        decay /= _DECAY_RATIO
    return sorted(found, key=lambda candidate: -candidate.score)


def as_terms(fit: Fit, found: list[Candidate]) -> list[Term]:
    """Return the terms to try for these candidates."""
    if found and not fit.rules.series.density:
        rivals = [one for one in found if one.score > _RIVAL * found[0].score]
        return likeliest_alias(fit, [one.log.imag for one in rivals[:_MOST_AT_ONCE]])
    return [fit.rules.term(candidate.log) for candidate in found]


def promising(fit: Fit, found: list[Candidate]) -> list[Candidate]:
    """Choose the candidates to fit together: none is a lobe of another."""
    series = fit.rules.series
    found = [candidate for candidate in found if candidate.ratio > _PROMISING]
    if not series.density:
        return found
    chosen: list[Candidate] = []
    most = np.clip(BLOCK_SIZE // 2 // series.n_slots, 2, _MOST_AT_ONCE)
    while found and len(chosen) < most:
        batch: list[Candidate] = []
        while found and len(batch) < most - len(chosen):
            one = found.pop(0)
            if not any(_is_lobe(one, other, series.span) for other in chosen + batch):
                batch.append(one)
        chosen += [one for one in _verified(fit, batch) if one.ratio > _PROMISING]
    # Filled values leak a share of the strongest line to any frequency.
    seen = series.present if series.seen is None else series.seen
    leak = min((series.present.mean() / seen.mean() - 1) ** 2, 1)
    top = max((one.score for one in chosen), default=0)
    return [c for c in chosen if c.score >= top * max(leak, _ONSET * bool(c.log.real))]


def _verified(fit: Fit, found: list[Candidate]) -> list[Candidate]:
    """Lower the scores to those of the likelihood, since the scan leaks into peaks."""
    if not found:
        return []
    series, terms = fit.rules.series, [fit.rules.term(one.log) for one in found]
    rows = fit.data.transform(vandermonde(series, terms))
    weights = fit.whitening**2
    pulls = inner(fit.residual * weights, rows)
    gains = np.abs(pulls.real if series.real else pulls) ** 2
    norms = (rows.real**2 + rows.imag**2) @ weights + TINY
    firsts = np.cumsum([0, *(term.size for term in terms[:-1])])
    gains = np.add.reduceat((gains.sum(axis=1) / norms).sum(axis=0), firsts)
    gains /= np.maximum(fit.dof[series.bin_of(np.imag([t.log for t in terms]))], 0.2)
    shares = np.minimum(gains / [one.score for one in found], 1)
    return [
        Candidate(one.log, one.score * share, one.ratio * share)
        for one, share in zip(found, shares, strict=True)
    ]


def humps(fit: Fit) -> list[Candidate]:
    """Return the bands in which the periodogram most exceeds the spectrum."""
    series, data = fit.rules.series, fit.periodogram
    sums = np.append(0, np.cumsum(data.sums / fit.density))
    counts = np.append(0, np.cumsum(data.counts))
    found, chosen, width = list[Candidate](), list[Candidate](), 3
    while width < len(sums) / 3:
        stride, half = width // 4 + 1, width * data.resolution / 2
        masses = (counts[width:] - counts[:-width])[::stride] + TINY
        means = np.maximum((sums[width:] - sums[:-width])[::stride] / masses, 1)
        centres = data.angles[width // 2 :: stride][: len(means)]
        scores = masses * (means - 1 - np.log(means))
        scores *= half < MOST_DAMPING * room(centres, series.real)
        ratios = scores / fit.rules.threshold
        logs = (1j * centres - half) * series.density
        tops = scores == ndimage.maximum_filter1d(scores, 9)
        tops &= ratios > _PROMISING / 2
        found += map(Candidate, logs[tops].tolist(), scores[tops], ratios[tops])
        width = 2 * width - 1
    for hump in sorted(found, key=lambda hump: -hump.score):
        if not _overlaps(np.array([other.log for other in chosen]), hump.log).any():
            chosen.append(hump)
    return chosen[:_MOST_AT_ONCE]


def clusters(fit: Fit) -> list[Candidate]:
    """Return bands around oscillations within three bins, as those of one peak are."""
    turns = np.sort([term.log.imag for term in fit.terms if term.log.imag])
    close = 3 * 2 * np.pi / fit.rules.series.span
    groups = np.split(turns, np.flatnonzero(np.diff(turns) > close) + 1)
    found = []
    for group in (group for group in groups if len(group) > 1):
        log = complex(-(np.ptp(group) + close) / 2, (group[0] + group[-1]) / 2)
        # The score only tells whether the cluster has changed since it was tried.
        found.append(Candidate(log, len(group), 0))
    return found


def _overlaps(logs: Array, log: complex) -> Array:
    return np.abs((logs - log).imag) <= -(logs + log).real


def peak_at(fit: Fit, log: complex) -> Array:
    """Return log h, log g and θ of a peak that covers the excess in this band."""
    series = fit.rules.series
    first, last = series.bin_of(log.imag + log.real * np.array([1, -1]))
    band = slice(first, last + 1)
    ratios, angles = fit.power[band] / fit.density[band] + TINY, series.angles[band]
    centre = np.average(angles, weights=ratios**2)
    width = np.average(np.abs(angles - centre), weights=ratios) + np.pi / series.n_slots
    top = np.average(ratios, weights=1 / (1 + ((angles - centre) / width) ** 4))
    others = fit.spectrum.heights(replace(fit.periodogram, angles=centre[None])).sum()
    height = max(1.3 * top - 1, 1) * (1 + others)
    return np.array([np.log(height), np.log(width), centre])


def _maxima(fit: Fit, weighted: Array, rate: float) -> list[Candidate]:
    """Return the local maxima over frequency of the score, at one rate of decay."""
    series = fit.rules.series
    angles, power = _scan(fit, weighted, rate)
    at, weights = series.bin_of(angles), fit.whitening**2 / series.halves
    if series.density:
        weights *= np.maximum(fit.dof, 0.2)
    width = int(rate * series.span) | 1
    weights = np.maximum(ndimage.uniform_filter1d(weights, width), weights)
    single = (angles == 0) | (series.on_grid & (np.abs(np.sin(angles)) < 1e-9))
    scores = power / weights[at] / (1 + (series.real & single))
    padded = np.r_[0, scores, 0]
    tops = (scores > padded[:-2]) & (scores >= padded[2:])
    tops = np.flatnonzero(tops & ((angles != 0) | (rate > 0)))
    tops = tops[np.argsort(-scores[tops])[: 2 if rate else 8 * _MOST_AT_ONCE]]
    angles, scores, at, sizes = angles[tops], scores[tops], at[tops], 2 - single[tops]
    typical, raised = fit.data.n_independent[at] * len(fit.residual), scores
    if series.density and not rate:
        # Lines raise the spectrum under each other. A median is blind to a few of them.
        around = at[:, None] + np.arange(_CROWD) - _CROWD // 2
        around = around.clip(0, len(weights) - 1)
        level = np.median(fit.power[around] / (fit.density * fit.dof)[around], axis=1)
        level /= 1 - 0.3 / typical
        raised = scores / np.maximum(np.sqrt(level), level / 1.5)
    n_bins = fit.rules.bins_sought(angles, fit.lead)
    needed = fit.penalty_at(at, sizes if series.real else 1, n_bins)
    ratios = (raised - typical / 2) / (needed - typical / 2)
    return list(map(Candidate, (1j * angles - rate).tolist(), scores, ratios))


def _scan(fit: Fit, weighted: Array, rate: float) -> tuple[Array, Array]:
    """Return frequencies ω, and |Σ u(t) exp(−(rate + i ω) t)|² over the envelope's."""
    series, top = fit.rules.series, fit.rules.top
    density = 1 if series.density == 1 else _POINTS_PER_PERIOD * top / (2 * np.pi)
    stop = int(3 * series.density / rate) + 1 if rate else None
    envelope = np.exp(-rate * series.times[..., :stop]) * series.present[..., :stop]
    norms = np.sqrt((envelope**2).sum(axis=2, keepdims=True) + 1e-9)
    rows = (weighted[..., :stop] * (envelope / norms)).reshape(-1, envelope.shape[2])
    if series.density != 1:
        points = np.round(series.times * series.present * density)
        points = np.broadcast_to(points, weighted.shape)[..., :stop]
        places = np.arange(len(rows))[:, None], points.reshape(rows.shape).astype(int)
        spread = np.zeros((len(rows), places[1].max() + 1), rows.dtype)
        np.add.at(spread, places, rows)
        rows = spread
    length = 2 * fft.next_fast_len(rows.shape[1], series.real)
    transform = fft.rfft if series.real else fft.fft
    cycles = fft.rfftfreq(length) if series.real else fft.fftfreq(length)
    angles = 2 * np.pi * density * cycles
    power = np.zeros(len(angles))
    for first, last in row_spans(len(rows), BLOCK_SIZE // 4 // length + 1):
        power += (np.abs(transform(rows[first:last], length)) ** 2).sum(axis=0)
    if not series.real:
        angles, power = fft.fftshift(angles), fft.fftshift(power)
    inside = np.abs(angles) <= top * (1 + 1e-12)
    return np.minimum(angles[inside], top), power[inside]


def _is_lobe(candidate: Candidate, of: Candidate, span: float) -> bool:
    """Tell whether a mode at the higher candidate could leak half of what is here."""
    first, second = (1 / span + 2 * abs(one.log.real) for one in (candidate, of))
    distance = (candidate.log.imag - of.log.imag) ** 2 + (first + second) ** 2 / 4
    return candidate.score * distance < 8 * first * second * of.score
