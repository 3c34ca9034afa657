"""Find the modes that noise keeps ringing: the resonances in a residual's spectrum.

The spectrum is modelled as

    S(f) = B(f) (1 + Σ hₖ Lₖ(f)),

with log B a spline, Lₖ the peak of a mode with the eigenvalue μₖ, and hₖ its height.
Whittle's likelihood, −Σ ν (log S + I/S) for the periodogram I, is raised by Fisher's
scoring. At each frequency ν counts the columns that vary independently there.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.interpolate import BSpline

from .._linalg import TINY, Array, energies
from .background import MOST_COLUMNS
from .periodogram import Periodogram

#: The numbers of spline coefficients to choose from.
_SPLINES = (1, 2, 3, 4, 6, 9, 13, 19)
#: A peak wider than this share of its frequency is part of the background.
_MOST_DAMPING = 0.5
#: A mode that outlasts this share of the record rings only once, as far as one can see.
_LONGEST_DECAY = 0.5
_MOST_RESONANCES = 24


@dataclass(frozen=True)
class Resonances:
    """One model of the spectrum."""

    search: "ResonanceSearch"
    spline: Array
    #: One row a mode: log h, the logarithm of the decay rate, and Im log μ.
    peaks: Array

    @property
    def logs(self) -> Array:
        """Return log μ."""
        return -np.exp(self.peaks[:, 1]) + 1j * self.peaks[:, 2]

    @cached_property
    def terms(self) -> Array:
        """Return hₖ Lₖ and its derivatives by the columns of `peaks`: (k, 3, f)."""
        terms = np.empty((len(self.peaks), 3, len(self.search.power)))
        for term, log, height in zip(terms, self.logs, self.peaks[:, 0], strict=True):
            term[:] = self.search.peak(log) * np.exp(height)
        return terms

    @cached_property
    def total(self) -> Array:
        """Return S / B."""
        return np.maximum(1 + self.terms[:, 0].sum(axis=0), 1.0)

    @cached_property
    def spectrum(self) -> Array:
        """Return S."""
        return np.exp(self.search.basis(len(self.spline)) @ self.spline) * self.total

    @property
    def shares(self) -> Array:
        """Return each mode's share of S."""
        return np.maximum(self.terms[:, 0], 0) / self.total

    @cached_property
    def columns(self) -> Array:
        """Return ν, which falls to one for each run where a mode dominates."""
        own, search = (self.shares**2).sum(axis=0), self.search
        return 1 / (own / search.n_runs + (1 - own) / search.n_columns)

    @cached_property
    def misfits(self) -> Array:
        """Return log S + I/S."""
        return np.log(self.spectrum) + self.search.power / self.spectrum

    @cached_property
    def jacobian(self) -> Array:
        """Return the derivatives of log S, one row a parameter."""
        slopes = (self.terms / self.total).reshape(-1, len(self.total))
        return np.vstack([self.search.basis(len(self.spline)).T, slopes])

    def information(self) -> Array:
        """Return Fisher's information of the parameters."""
        weighted = self.jacobian * np.sqrt(self.columns * self.search.data.weights)
        return weighted @ weighted.T

    def errors(self) -> Array:
        """Return the standard errors of log μ, as complex numbers."""
        information = self.information()
        scales = np.sqrt(np.maximum(information.diagonal(), TINY))
        scaled = information / scales / scales[:, None] + 1e-12 * np.eye(len(scales))
        errors = np.sqrt(np.linalg.inv(scaled).diagonal()) / scales
        _, decay, turn = errors[len(self.spline) :].reshape(-1, 3).T
        return -self.logs.real * decay + 1j * turn

    def gain(self, other: "Resonances") -> float:
        """Return by how much this model beats another, once each has paid its way."""
        search = self.search
        weights = np.minimum(self.columns, other.columns) * search.data.weights
        price = search.threshold * (len(self.peaks) - len(other.peaks))
        price += search.spline_price * (len(self.spline) - len(other.spline))
        return float(weights @ (other.misfits - self.misfits)) - price


class ResonanceSearch:
    """Add and remove peaks and spline coefficients while the likelihood pays."""

    def __init__(self, data: Periodogram, threshold: float, n_runs: int) -> None:
        self.data, self.threshold = data, threshold
        self.scale = data.power.mean()
        self.power = np.maximum(data.power / self.scale, 1e-30)
        self.n_columns = max(_independent_columns(data.sums), 1.0)
        self.n_runs = min(n_runs, self.n_columns)
        #: Schwarz's price of a parameter.
        self.spline_price = np.log(data.weights.sum() * self.n_columns + 2) / 2
        self.span = data.grid.series.span
        self.basis = cache(self._basis)
        self.peak = lru_cache(2 * _MOST_RESONANCES)(self._peak)

    def run(self, start: Array) -> Resonances:
        """Return the best model that single moves reach from the peaks `start`."""
        best = self.fitted(self.with_spline(None, 3, start))
        for _ in range(3 * _MOST_RESONANCES):
            better = (
                self._grown(best)
                or self._reshaped(best)
                or self._pruned(best)
                or self._traded(best)
            )
            if better is None:
                break
            best = better
        return best

    def with_spline(
        self, like: Resonances | None, size: int, peaks: Array
    ) -> Resonances:
        """Return a start whose background has this many coefficients."""
        size = min(size, max(len(self.power) // 8, 1))
        if like is None:
            like = Resonances(self, np.zeros(1), peaks)
            target = np.log(self.power / like.total) + np.euler_gamma / self.n_columns
        elif size == len(like.spline):
            return Resonances(self, like.spline, peaks)
        else:
            target = np.log(like.spectrum / like.total)
        basis = self.basis(size)
        spline = np.linalg.lstsq(basis.T @ basis, basis.T @ target, rcond=None)[0]
        return Resonances(self, spline, peaks)

    def fitted(self, model: Resonances) -> Resonances:
        """Raise the likelihood from this start."""
        damping, size, gained = 1e-3, len(model.spline), 0.0
        for _ in range(25):
            weights = model.columns * self.data.weights
            gradient = model.jacobian @ (weights * (self.power / model.spectrum - 1))
            information = model.information()
            ridge = np.diag(information.diagonal() + 1e-6)
            for _ in range(8):
                step = np.linalg.solve(information + damping * ridge, gradient)
                if step @ gradient < 0.02:
                    return model
                moves = np.clip(step[size:].reshape(-1, 3), -1.5, 1.5)
                # A peak that has settled stays, which spares computing it again.
                sizes = (step**2 * information.diagonal())[size:].reshape(-1, 3)
                moves[sizes[:, 1:].sum(axis=1) < 1e-3 * (step @ gradient), 1:] = 0
                spline = model.spline + np.clip(step[:size], -5, 5)
                trial = Resonances(self, spline, self._bounded(model.peaks + moves))
                gain = weights @ (model.misfits - trial.misfits)
                if gain > 0:
                    break
                damping = max(10 * damping, 0.01)
            gained += gain
            if gain < max(0.03, 1e-3 * gained):
                return trial if gain > 0 else model
            model, damping = trial, damping / 10
        return model

    def _grown(self, model: Resonances) -> Resonances | None:
        if len(model.peaks) == _MOST_RESONANCES:
            return None
        for peak in self._candidates(model):
            peaks = self._bounded(np.vstack([model.peaks, peak]))
            trial = self.fitted(Resonances(self, model.spline, peaks))
            if trial.gain(model) > -self.threshold / 2:
                trial = self._reshaped(trial) or trial
            if trial.gain(model) > 0 and self._are_peaks(trial).all():
                return trial
        return None

    def _reshaped(self, model: Resonances) -> Resonances | None:
        """Return the model with a better number of spline coefficients, if one is."""
        at, best = int(np.searchsorted(_SPLINES, len(model.spline))), None
        for size in _SPLINES[max(at - 2, 0) : at + 3]:
            start = self.with_spline(model, size, model.peaks)
            # Far fewer coefficients than a strong background needs are not worth a fit.
            hopeless = (
                size < len(model.spline) and start.gain(model) < -30 * self.threshold
            )
            if len(start.spline) != len(model.spline) and not hopeless:
                trial = self.fitted(start)
                best = trial if trial.gain(best or model) > 0 else best
        return best

    def _traded(self, model: Resonances) -> Resonances | None:
        """Try peaks in place of the bends of the spline, which may imitate them."""
        if len(model.spline) <= 3:
            return None
        trial = self.fitted(self.with_spline(model, 2, model.peaks))
        for _ in range(2):
            starts = self._candidates(trial)
            if trial.gain(model) < -10 * self.threshold or not starts:
                break
            peaks = self._bounded(np.vstack([trial.peaks, starts[0]]))
            trial = self.fitted(Resonances(self, trial.spline, peaks))
            trial = self._reshaped(trial) or trial
            if trial.gain(model) > 0 and self._are_peaks(trial).all():
                return trial
        return None

    def _pruned(self, model: Resonances) -> Resonances | None:
        sound = self._are_peaks(model)
        # Without its share a fit would lose at most about this much.
        evidence = (model.shares**2) @ (model.columns * self.data.weights) / 2
        for mode in np.argsort(evidence * sound):
            if sound[mode] and evidence[mode] > 8 * self.threshold:
                break
            rest = np.delete(model.peaks, mode, axis=0)
            trial = self.fitted(Resonances(self, model.spline, rest))
            if trial.gain(model) > -3 * self.threshold:
                trial = self._reshaped(trial) or trial
            if not sound[mode] or trial.gain(model) > 0:
                return trial
        return None

    def _candidates(self, model: Resonances) -> list[Array]:
        """Return starts at the windows, of any width, that most exceed the model."""
        weights = model.columns * self.data.weights
        found = excesses(self.power / model.spectrum, weights)
        starts: list[Array] = []
        spacing = 2 * np.pi * self.data.grid.density / self.data.length
        for score, at, width, ratio in sorted(found, reverse=True):
            turn = 2 * np.pi * self.data.frequencies[at]
            decay = width * spacing / 2
            new = all(
                abs(turn - start[2]) > decay + np.exp(start[1]) for start in starts
            )
            if new and score > self.threshold / 3 and len(starts) < 3:
                height = np.log((ratio - 1) * model.total[at] * 1.3)
                starts.append(np.array([height, np.log(decay), turn]))
        return starts

    def _are_peaks(self, model: Resonances) -> Array:
        """Mask the modes that oscillate, and stand out of the scatter at their top."""
        narrow = -model.logs.real < 0.99 * _MOST_DAMPING * self._room(model.peaks[:, 2])
        tops = model.shares.max(axis=1, initial=0)
        return narrow & (tops * (1 + 2 * np.sqrt(self.n_columns)) > 1)

    def _room(self, turns: Array) -> Array:
        """Return the distance to zero frequency, or to where a pair meets again."""
        if self.data.grid.real and self.data.grid.series.on_grid:
            return np.minimum(turns, np.pi - turns)
        return np.abs(turns)

    def _bounded(self, peaks: Array) -> Array:
        turns = np.clip(peaks[:, 2], *(2 * np.pi * self.data.frequencies[[0, -1]]))
        widest = np.log(_MOST_DAMPING * np.maximum(self._room(turns), TINY))
        decays = np.maximum(
            np.minimum(peaks[:, 1], widest), -np.log(_LONGEST_DECAY * self.span)
        )
        return np.column_stack([np.clip(peaks[:, 0], -10, 60), decays, turns])

    def _peak(self, log: complex) -> Array:
        """Return L, and its derivatives by the log of the decay rate and Im log μ."""
        rows = self.data.ringing(log, slopes=True) * -log.real
        rows[1] = rows[0] + log.real * rows[1]
        return rows

    def _basis(self, size: int) -> Array:
        """Return B-splines with knots that crowd towards low frequencies."""
        if size == 1:
            return np.ones((len(self.power), 1))
        relative = np.abs(self.data.frequencies) / np.abs(self.data.frequencies).max()
        # A spectrum is even about zero and about the highest frequency.
        place = np.log(np.sin(np.pi / 2 * relative) ** 2 + (8 / len(relative)) ** 2)
        place = (place - place.min()) / np.ptp(place)
        place = (2 * place + relative) / 3
        degree = min(size - 1, 3)
        inner = np.linspace(place.min(), place.max(), size - degree + 1)
        knots = np.r_[[inner[0]] * degree, inner, [inner[-1]] * degree]
        return BSpline.design_matrix(place, knots, degree).toarray()


def excesses(ratios: Array, weights: Array) -> list[tuple[float, int, int, float]]:
    """Find for each width the window in which these ratios most exceed 1.

    Return the log-likelihood ratio, centre, width and mean ratio of each.
    """
    total, mass = (np.r_[0, np.cumsum(terms)] for terms in (ratios * weights, weights))
    found, width = [], 3
    while width < len(ratios) / 2:
        masses = np.maximum(mass[width:] - mass[:-width], TINY)
        means = np.maximum((total[width:] - total[:-width]) / masses, 1.0)
        scores = masses * (means - 1 - np.log(means))
        at = int(scores.argmax())
        found.append((float(scores[at]), at + width // 2, width, float(means[at])))
        width = 2 * width - 1
    return found


def _independent_columns(sums: Array) -> float:
    """Return (tr S)² / tr S² at a typical frequency, from neighbouring ones."""
    if sums.shape[1] == 1 or len(sums) < 18:
        return 1.0
    power = energies(sums)
    shared = np.abs(np.einsum("fc,fc->f", sums[2:], sums[:-2].conj())) ** 2
    own, stop = power[2:] * power[:-2], len(shared) // 16 * 16
    own, shared = (terms[:stop].reshape(-1, 16).sum(axis=1) for terms in (own, shared))
    return float(
        min(np.median(own / np.maximum(shared, TINY)), MOST_COLUMNS, sums.shape[1])
    )
