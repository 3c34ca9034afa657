"""Find the dead time of each input.

A regression shows roughly where an input starts to act. After a step, or in a plant
that starts slowly, that is many rows late. So a plant of low order is fitted at the
delays around it, since a further lag and a longer delay can be told apart only by their
fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._linalg import Array
from ..._model.dead_time import held_and_delayed
from .experiment import Experiment, begins_at_rest
from .onsets import find_onsets
from .plant import Plant
from .prediction import (
    Prediction,
    charged,
    mode_charge,
    next_order,
    on_experiment,
    subspace_starts,
)
from .process_model import ProcessModel, process_models

#: The plants that are tried have up to this order for each input, and that in all.
_ORDER_EACH = 3
_MOST_ORDER = 6
#: A further lag may take over about these numbers of rows from a delay.
_TAKEN_OVER = (0, 3, 12)
#: A delay, or a feedthrough, must gain this much in the criterion.
_CHARGE = 12.0


@dataclass(frozen=True)
class DeadTime:
    """The delay of each input, in rows."""

    delays: Array
    #: Whether the inputs stood still before the record. If not, the rows on which those
    #: unknown inputs act are left out of the fit.
    held: bool


@dataclass(frozen=True)
class _Trial:
    delays: Array
    fit: Prediction
    #: The criterion, with the charges for the order, the delays and a feedthrough.
    score: float

    @property
    def log_det(self) -> float:
        return self.fit.misfit / self.fit.n_rows


def find_dead_time(
    experiment: Experiment,
    false_alarm: float,
    *,
    margin: float = 0.1,
    near_lags: int = 12,
    n_rows: int = 2048,
) -> DeadTime:
    """Return delays of up to a quarter of the longest run, and half of the shortest.

    Other Parameters
    ----------------
    margin
        One fit is clearly worse than another if log det Σ is higher by this much.
    near_lags
        An input that acts within the first rows has no delay, if its peak is this near.
    n_rows
        The plants are fitted to this many rows of a run, unless the delay needs more.
    """
    lengths = experiment.sampling.lengths
    longest = int(min(lengths.max() // 4, lengths.min() // 2))
    peaks, firsts, log_det, are_sharp = find_onsets(
        experiment, longest + 1, false_alarm
    )
    is_late = (firsts > 1) | (peaks > near_lags)
    if not is_late.any():
        return DeadTime(np.zeros(len(peaks), int), held=True)
    rough = np.minimum(np.where(firsts > 1, firsts - 1, peaks) * is_late, longest)
    if are_sharp and len(rough) > 1:
        return given_dead_time(experiment, rough)
    n_cut = int(peaks.max()) + 1
    part = experiment.shortened(max(n_rows, 8 * n_cut))
    if part is not experiment:
        log_det = find_onsets(part, n_cut, false_alarm).log_det
    search = _Search(
        part, n_cut, min(longest, part.sampling.lengths.min() // 2), false_alarm
    )
    best = search.run(rough, thorough=not are_sharp)
    held = False
    if begins_at_rest(experiment):
        at_rest = replace(search, experiment=replace(part, at_rest=True), n_cut=0)
        trial = at_rest.run(rough, thorough=not are_sharp)
        if held := trial.log_det < best.log_det + margin:
            best = trial
    is_worse = best.log_det > log_det + margin
    if is_worse or (are_sharp and abs(best.delays - rough).max() > 1):
        # The plant has a higher order. A delay that is too short only costs it modes.
        delays = np.where(firsts > 2, firsts - 1, 0)
        return DeadTime(np.minimum(delays, longest), held)
    return DeadTime(best.delays, held)


def given_dead_time(experiment: Experiment, delays: Array) -> DeadTime:
    """Return delays that the user knows."""
    shifted = held_and_delayed(experiment.inputs, delays, experiment.sampling)
    held = not delays.any() or begins_at_rest(replace(experiment, inputs=shifted))
    return DeadTime(delays, held)


@dataclass(frozen=True)
class _Search:
    """Fits at many delays, which all leave out the same first rows."""

    experiment: Experiment
    n_cut: int
    longest: int
    false_alarm: float

    def run(self, delays: Array, *, thorough: bool) -> _Trial:
        """Return the best plant with its best delays, starting from these."""
        if len(delays) > 1:
            return self._of_any_plant(delays)
        models = process_models(
            self.experiment, int(delays[0]), self.n_cut, self.longest
        )
        simple = min(map(self._of_process_model, models), key=_score)
        if not thorough or delays[0] <= 1:  # One row is not worth a longer search.
            return simple
        return min(simple, self._of_any_plant(delays), key=_score)

    def _of_any_plant(self, delays: Array) -> _Trial:
        """Return the best of the free fits of low order."""
        lower = [Plant.empty(self._at(delays))]
        trials: list[_Trial] = []
        for order in range(1, min(_ORDER_EACH * len(delays), _MOST_ORDER) + 1):
            trial = self._descended(self._grown(delays, lower))
            lower.append(trial.fit.plant)
            delays = trial.delays
            # A delay between two rows shows as a feedthrough at the later one.
            later = np.minimum(delays + (delays > 0), self.longest)
            trials += [trial, self._refitted(later, trial, direct=True)]
            best = min(trials, key=_score)
            if order > max(best.fit.plant.order, 1):
                break
        for one in np.flatnonzero(best.delays):
            without = np.where(np.arange(len(delays)) == one, 0, best.delays)
            best = min(best, self._refitted(without, best), key=_score)
        return best

    def _of_process_model(self, model: ProcessModel) -> _Trial:
        """Score a fit without a zero, at a whole delay unless it clearly has none."""
        experiment = self._at(np.zeros(1, int))
        fits = [
            Prediction(replace(experiment, outputs=left), Plant.empty(experiment))
            for left in (model.whole_residual, model.residual)
        ]
        is_between = fits[1].misfit + _CHARGE < fits[0].misfit
        delay = math.ceil(model.dead_time) if is_between else round(model.dead_time)
        fit = fits[int(is_between)]
        # The second lag has no gain of its own, so it costs half.
        n_charges = (model.order + 1) / 2
        score = fit.misfit + n_charges * mode_charge(experiment, self.false_alarm)
        return _Trial(
            np.array([delay]), fit, score + _CHARGE * (bool(delay) + is_between)
        )

    def _grown(self, delays: Array, lower: list[Plant]) -> _Trial:
        """Return the best fit of the next order, at these delays or at shorter ones."""
        shorter = {
            tuple(np.maximum(delays - n, 0)) for n in _TAKEN_OVER[: len(lower) ** 2]
        }
        trials = []
        for own in map(np.array, sorted(shorter)):
            experiment = self._at(own)
            starts = list(zip(lower, subspace_starts(experiment), strict=False))
            start = starts[-1][1] if len(starts) == len(lower) else None
            trials.append(self._trial(own, next_order(experiment, lower, start)))
        return min(trials, key=_score)

    def _descended(self, best: _Trial) -> _Trial:
        """Move each delay downhill, in strides that double while they gain."""
        tried = {tuple(best.delays)}
        for one in np.flatnonzero(best.delays):
            strides = [-1, 1]
            while strides:
                stride = strides.pop(0)
                delays = best.delays.copy()
                delays[one] = np.clip(delays[one] + stride, 0, self.longest)
                if tuple(delays) in tried:
                    continue
                tried.add(tuple(delays))
                trial = self._refitted(delays, best)
                if trial.fit.misfit < best.fit.misfit:
                    best = trial
                    halved = [stride // 2, -(stride // 2)] if abs(stride) > 2 else []
                    strides = [2 * stride, *halved, 1, -1]
        return best

    def _refitted(self, delays: Array, near: _Trial, direct: bool = False) -> _Trial:
        return self._trial(
            delays, on_experiment(self._at(delays, direct), near.fit.plant)
        )

    def _at(self, delays: Array, direct: bool = False) -> Experiment:
        """Return the experiment at these delays.

        Without a feedthrough, a delay that is one row too long cannot fit.
        """
        experiment = self.experiment
        inputs = held_and_delayed(experiment.inputs, delays, experiment.sampling)
        direct = direct and experiment.direct
        return (
            replace(experiment, inputs=inputs, direct=direct)
            .after(self.n_cut)
            .centred()
        )

    def _trial(self, delays: Array, fit: Prediction) -> _Trial:
        n_charges = np.count_nonzero(delays) + fit.experiment.direct
        return _Trial(delays, fit, charged(fit, self.false_alarm) + _CHARGE * n_charges)


def _score(trial: _Trial) -> float:
    return trial.score
