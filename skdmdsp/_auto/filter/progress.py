"""Carry the filter on past its training record.

All that is kept has a fixed size. The gate judges one row after another, and the gains
follow a fixed schedule, so the result does not depend on how the rows are split into
calls. Whole rows at which the gate would do nothing are filtered together.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._input.storage.gaps import Observed
from ..._input.storage.kernels import as_rows
from ..._input.storage.record import BLOCK_SIZE
from ..._linalg import TINY, Array
from ..._model.batch import Following
from ..._model.modes import Modes
from .forecaster import Forecaster
from .gate import N_RECENT, Gate, Gated, Watch
from .kalman import NO_STREAK, Filtered, Streak, filter_row, filter_streak, released
from .learnt import End, Filter, remainder
from .state_space import Gaussian

#: Trying several rows together has paid if this many passed.
_FEWEST_TOGETHER = 4
#: After each try that has not, twice as many rows go alone, but at most these.
_MOST_ALONE = 64


@dataclass(frozen=True)
class Progress:
    """What the filter and its gate know after the latest rows."""

    #: The last state, and as many innovations as their autoregression has lags.
    run: Filtered
    watch: Watch
    #: The last rows that passed the gate.
    recent: Gated
    #: What lies outside the basis at the last row, if that has any memory.
    remainder: Array | None = None
    streak: Streak = NO_STREAK


def progress_at(end: End, forecaster: Forecaster, fields: Modes) -> Progress:
    """Return the progress at the end of a training run, whose filter had settled."""
    innovations = end.origin.histories[0]
    variances = forecaster.filter_covariances(end.covariance, n_steps=1)[0].diagonal()
    run = Filtered(
        states=end.origin.states,
        predicted=end.origin.states,
        innovations=innovations,
        variances=np.tile(np.maximum(variances.real, TINY), (len(innovations), 1)),
        seen=np.ones(innovations.shape),
        covariance=end.covariance,
        gain=end.origin.gain,
    )
    no_rows = np.empty((0, fields.missing.size))
    watch = Watch.fresh(fields.missing.size, fields.basis.dtype)
    return Progress(run, watch, Gated(no_rows, no_rows, no_rows, no_rows))


def advanced(
    progress: Progress, learnt: Filter, gate: Gate, following: Following
) -> Progress:
    """Return the progress after these rows."""
    stepper = _Stepper(learnt, gate, replace(progress, watch=progress.watch.copy()))
    values = following.values
    intervals = following.intervals
    first = 0
    if following.shift.any():
        stepper.take_row(values[:1], intervals[0], following.shift)
        first = 1
    is_plain = stepper.are_whole(values) & (intervals == 1)
    breaks = np.append(np.flatnonzero(~is_plain), len(values))
    most = reach = BLOCK_SIZE // values.shape[1] + 1
    n_alone = patience = 0
    while first < len(values):
        length = min(breaks[np.searchsorted(breaks, first)] - first, reach)
        if length > 1 and n_alone <= 0 and stepper.progress.watch.is_at_rest:
            n_calm = stepper.take_calm(values[first : first + length])
            first += n_calm
            reach = min(2 * max(n_calm, _FEWEST_TOGETHER), most)
            if n_calm == length:
                continue
            has_paid = n_calm >= _FEWEST_TOGETHER
            n_alone = patience = 1 if has_paid else min(2 * patience + 1, _MOST_ALONE)
        stepper.take_row(values[first : first + 1], intervals[first])
        first += 1
        n_alone -= 1
    return stepper.finished()


class _Stepper:
    """The two ways in which a `progress` goes on: by calm rows, or by any one row."""

    def __init__(self, learnt: Filter, gate: Gate, progress: Progress) -> None:
        self.learnt = learnt
        self.gate = gate
        self.progress = progress
        self.space = learnt.forecaster.space
        fields = gate.fields
        scales = 1.0 if fields.scales is None else fields.scales
        self.weights = np.broadcast_to(scales, fields.missing.shape).ravel()
        self.present = ~fields.missing.ravel()
        self.directions = self.space.whitener @ as_rows(fields.basis) * self.weights
        self.projector = (self.directions * self.weights).conj().T
        #: The last row, as the filter saw it.
        self.latest = np.empty(0)
        #: The last rows that passed the gate, in parts that are joined only at the end.
        self.recent = [progress.recent]

    def are_whole(self, values: Array) -> Array:
        """Mask the rows that have a value for every feature of the model."""
        return ~(np.isnan(values) & self.present).any(axis=1)

    def take_calm(self, values: Array) -> int:
        """Go on by the first of some whole rows that pass the gate, and count those."""
        progress = self.progress
        run, streak = self._in_streak(values)
        gated = None
        if self.learnt.gated:
            n_calm = self.gate.count_calm(values, run, progress.watch)
            if not n_calm:
                return 0
            if n_calm < len(values):
                values = values[:n_calm]
                run, streak = self._in_streak(values)
            gated = self.gate.admit_calm(values, run, progress.watch)
        self._go_on(values, run, streak, gated, interval=1)
        return len(values)

    def take_row(self, row: Array, interval: float, shift: Array | None = None) -> None:
        """Go on by one row, of shape (1, n_features). See `Following` for `shift`."""
        is_plain = shift is None and interval == 1 and self.are_whole(row)[0]
        if is_plain:
            run, streak = self._in_streak(row)
        else:
            run, streak = self._alone(row, interval, shift), NO_STREAK
        gated = None
        if self.learnt.gated:
            gated = self.gate.admit_row(row, run, self.progress.watch)
            if ((gated.values != row) & ~np.isnan(row)).any():
                row = gated.values
                if is_plain and self.are_whole(row)[0]:
                    run, streak = self._in_streak(row)
                else:
                    run, streak = self._alone(row, interval, shift), NO_STREAK
        self._go_on(row, run, streak, gated, interval)

    def finished(self) -> Progress:
        """Return the progress, with its recent rows and the remainder of the last."""
        recent = Gated.joined(self.recent, slice(-N_RECENT, None))
        progress = replace(self.progress, recent=recent)
        if not self.learnt.remainder_correlation:
            return progress
        fields = self.gate.fields
        snapshot = self.latest.reshape(1, *fields.missing.shape)
        observed = self._observed(self.latest)
        outside = remainder(fields, self.space.whitener, snapshot, observed)
        return replace(progress, remainder=outside)

    def _in_streak(self, values: Array) -> tuple[Filtered, Streak]:
        last = Gaussian(self.progress.run.states[0], self.progress.run.covariance)
        known = values if self.present.all() else np.where(self.present, values, 0)
        projections = known @ self.projector
        return filter_streak(self.space, projections, last, self.progress.streak)

    def _alone(self, row: Array, interval: float, shift: Array | None) -> Filtered:
        space = self.space
        run = self.progress.run
        covariance = released(space, run.covariance, self.progress.streak)
        predicted = space.predicted(Gaussian(run.states[0], covariance), interval)
        if shift is not None:
            mean = predicted.mean + space.padded(shift / space.scale)
            predicted = predicted._replace(mean=mean)
        return filter_row(space, self._observed(row), predicted)

    def _observed(self, row: Array) -> Observed:
        """Project what there is of one row on the orthonormal directions."""
        seen = ~np.isnan(row)
        projections = np.where(seen, row, 0) @ self.projector
        if seen[0, self.present].all():
            return Observed(projections, np.ones(1, bool))
        overlaps = (self.directions * seen) @ self.directions.conj().T
        return Observed(projections, np.zeros(1, bool), overlaps[None])

    def _go_on(
        self,
        values: Array,
        run: Filtered,
        streak: Streak,
        gated: Gated | None,
        interval: float,
    ) -> None:
        past = self.progress
        if gated is not None:
            self.recent.append(gated)
            while sum(len(part.values) for part in self.recent[1:]) >= N_RECENT:
                self.recent.pop(0)
        run = _after(past.run, run, interval, len(self.learnt.forecaster.lags))
        self.progress = Progress(run, past.watch, past.recent, None, streak)
        self.latest = values[-1:]


def _after(past: Filtered, run: Filtered, interval: float, n_lags: int) -> Filtered:
    """Keep the last state and the last innovations. Skipped rows count as unseen."""
    n_skipped = min(max(round(interval) - 1, 0), n_lags)
    unseen = np.zeros((n_skipped, run.seen.shape[1]))
    skipped_variances = unseen + run.variances[0]
    last = slice(-max(n_lags, 1), None)
    return Filtered(
        states=run.states[-1:].copy(),
        predicted=run.predicted[-1:].copy(),
        innovations=np.concatenate([past.innovations, unseen, run.innovations[last]])[
            last
        ],
        variances=np.concatenate(
            [past.variances, skipped_variances, run.variances[last]]
        )[last],
        seen=np.concatenate([past.seen, unseen, run.seen[last]])[last],
        covariance=run.covariance,
        gain=run.gain,
    )
