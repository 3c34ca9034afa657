"""Find the exponentials that a series supports.

One rule decides. A mode stays if noise like the residual's would explain as much with
a chance below `false_alarm`, divided by the number of places where it was sought.
"""

import numpy as np

from .._choice.projection import Projection
from .._choice.series import Series
from .._choice.varpro import minimise
from .._linalg import Array, energies
from . import proposals
from .candidates import promising
from .lines import MOST_MODES, Fitter, Lines, Weights, are_near

_MAX_ROUNDS = 60
#: Of exact modes that are more alike than this, the weakest are lost in rounding.
_EXACT_CONDITION = 1e6
#: No real system is linear to this share of its variation. Modes that the record does
#: not resolve from others, and that add less, only describe how those drift.
_FAINT = 1e-3
#: The same holds for a mode that decays so many times within the record.
_BRIEF = 20.0


class Search(Fitter):
    """The moves of the search: they add modes, and remove them."""

    def run(self) -> Lines:
        """Start from sparse DMD, then add and remove until nothing changes."""
        logs, noiseless = proposals.sparse_dmd(self.series, self.rules.precision)
        if noiseless:  # Then no row need be spared for measuring the noise.
            self.capacity = min(int(np.median(self.series.counts)) - 1, MOST_MODES)
        logs, sizes = self.admissible(logs)
        if noiseless and (exact := self.exact(logs, sizes)) is not None:
            return exact
        mean = Projection(self.series, np.zeros(1, complex), np.ones(1, int))
        lines = self.reweighted(Lines(self, mean, Weights(self.series)))
        lines = self.pruned(self.extended(lines, logs, sizes))
        return self.polished(self.completed(lines))

    def exact(self, logs: Array, sizes: Array) -> Lines | None:
        """Return the fit of the needed modes, if they leave only rounding."""
        moving = np.abs(logs) * self.series.span > 1e-6
        logs, sizes = np.r_[0j, logs[moving]], np.r_[1, sizes[moving]]
        if sizes.sum() > self.capacity:
            return None
        lines = self.fitted(Weights(self.series), logs, sizes)
        if not lines.is_exact:
            return None
        while len(lines.fit.logs) > 1:
            fit = lines.fit
            weakest = 1 + fit.costs()[1:].argmin()
            rest = np.delete(fit.logs, weakest), np.delete(fit.sizes, weakest)
            leaner = self.fitted(lines.weights, *rest)
            if not leaner.is_exact and fit.condition < _EXACT_CONDITION:
                break
            lines = leaner
        self.floor = max(self.floor, 2 * lines.fit.value)
        return lines

    def completed(self, lines: Lines) -> Lines:
        """Add the peaks of the residual for as long as some of them stay."""
        for _ in range(_MAX_ROUNDS):
            grown = self.extended(lines, *promising(lines))
            if grown is lines:
                return lines
            trial = self.pruned(grown)
            before = Projection(trial.fit.series, lines.fit.logs, lines.fit.sizes)
            more = trial.fit.sizes.sum() > lines.fit.sizes.sum()
            # A gain below one row's share of the residual is the old fit found again.
            if trial.fit.value >= before.value * (1 - 1 / len(self.series.steps)):
                return lines
            if not more and trial.fit.value > 0.9 * before.value:
                return trial
            lines = trial
        self.settled = False
        return lines

    def polished(self, lines: Lines) -> Lines:
        """Let the last fit settle, however long that takes."""
        bounds = self.bounds(lines.fit.series, lines.fit.logs, lines.fit.sizes)
        fit, settled = minimise(lines.fit, bounds)
        self.settled &= settled
        if fit is lines.fit:
            return lines
        return self.fitted(lines.weights, fit.logs, fit.sizes)

    def without_idle_mean(self, lines: Lines, ringing: bool) -> Lines | None:
        """Remove the mean unless it stands too; None if that leaves no exponential.

        `ringing` tells whether there are resonances as well.
        """
        fit = lines.fit
        if lines.surprises[0] >= self.threshold and _inflation(fit)[0] < 1.1:
            return lines
        # Slow noise can make any mean doubtful, but a forecast needs a level.
        slow = lines.weights.memory > 0 and not lines.is_exact
        if len(fit.logs) == 1:
            needed = slow and (not ringing or _halves(self.series, fit))
            return lines if needed else None
        trial = self.fitted(lines.weights, fit.logs[1:], fit.sizes[1:])
        if lines.surprise(0j, 1, trial.fit.value - fit.value) >= self.threshold:
            return lines
        if slow and _halves(self.series, fit, trial.fit):
            return lines
        return trial if lines.is_exact else self._leanest(trial)

    def extended(self, lines: Lines, logs: Array, sizes: Array) -> Lines:
        """Add those candidates that there is room for, and that are not there yet."""
        known, counts = list(lines.fit.logs), list(lines.fit.sizes)
        logs = self.bounds(self.series, logs, sizes).clip(logs)
        for log, size in zip(logs, sizes, strict=True):
            others = np.array([*known, log.conjugate()] if size == 2 else known)
            distinct = np.abs(others - log).min() * self.series.span > 0.1
            if distinct and sum(counts) + size <= self.capacity:
                known.append(log)
                counts.append(size)
        if len(known) == len(lines.fit.logs):
            return lines
        return self.fitted(lines.weights, np.array(known), np.array(counts))

    def pruned(self, lines: Lines) -> Lines:
        """Remove what does not stand, the weakest first.

        Newcomers are judged under the weights from before they came. Otherwise a few
        slow modes could take the memory out of red noise, and vouch for each other.
        """
        for _ in range(_MAX_ROUNDS):
            lines = self.reweighted(self._leanest(lines))
            if (leaner := self._leaner(lines)) is None:
                break
            lines = leaner
        return lines

    def _leanest(self, lines: Lines) -> Lines:
        while (leaner := self._leaner(lines)) is not None:
            lines = leaner
        return lines

    def _leaner(self, lines: Lines) -> Lines | None:
        """Return a fit with fewer modes that is not significantly worse, if one is."""
        fit, span = lines.fit, self.series.span
        order = np.argsort(lines.surprises, kind="stable")
        order = order[(fit.logs[order] != 0) & (len(order) > 1)]
        weak: list[int] = []
        for group in order[lines.surprises[order] < self.threshold]:
            # Neighbours may stand once the weakest of them is gone.
            if not any(
                are_near(fit.logs[group], fit.logs[other], self.series)
                for other in weak
            ):
                weak.append(group)
        if 0 < len(weak) < len(fit.logs):
            return self.fitted(
                lines.weights, np.delete(fit.logs, weak), np.delete(fit.sizes, weak)
            )
        # Modes that are alike can stand in for each other, once they may move.
        alike = _inflation(fit) > 2
        faint = 0.0 if lines.is_exact else (_FAINT * fit.series.variation) ** 2
        costs = fit.costs()
        for group in order:
            log, size = fit.logs[group], fit.sizes[group]
            trials = []
            axis = np.pi * round(log.imag / np.pi) if self.series.on_grid else 0.0
            slow = abs(log.imag - axis) < max(np.pi / span, abs(log.real))
            if size == 2 and slow and self.rules.constraint != "neutral":
                logs, sizes = fit.logs.copy(), fit.sizes.copy()
                logs[group], sizes[group] = complex(log.real, axis), 1
                trials.append((logs, sizes))
            if alike[group] or (costs[group] < faint and -log.real * span > _BRIEF):
                trials.append((np.delete(fit.logs, group), np.delete(fit.sizes, group)))
            for logs, sizes in trials:
                trial = self.fitted(lines.weights, logs, sizes)
                rise = trial.fit.value - fit.value
                evidence = lines.surprise(log, fit.sizes.sum() - sizes.sum(), rise)
                if rise < faint or evidence < self.threshold:
                    return trial
        return None


def _inflation(fit: Projection) -> Array:
    """Return by how much the other groups inflate the variance of each mode."""
    return energies(fit.unmix)[~fit.mirrored]


def _halves(series: Series, fit: Projection, without: Projection | None = None) -> bool:
    """Tell whether a fit leaves half as much of the plain series as another."""
    rest = Projection(series, without.logs, without.sizes).value if without else 1.0
    return 2 * Projection(series, fit.logs, fit.sizes).value < rest
