"""The Kalman filter and smoother (Kalman, 1960) of a `StateSpace`.

With s and P the predicted state and its covariance, each row z gives

    ν = z − H s,        Σ = H P H* + R,        K = P H* Σ⁻¹,
    s ← F (s + K ν),    P ← F (P − K H P) F* + Q.

The recursion of P needs none of the values, and soon settles. So one gain K serves a
whole stretch of rows, over which the state is a linear recursion that runs in a few
matrix products. Results have one row for each row of the record.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._input.storage.gaps import Observed
from ..._input.storage.record import row_spans
from ..._linalg import TINY, Array
from .state_space import Gaussian, StateSpace

#: It is held for good once P changes by less than this share in a stretch.
_SETTLED = 1e-9
#: A gap has healed once it adds less than this share to any variance of the state.
_HEALED = 1e-3
#: The rows of a held gain are run this many at a time, to stay in the cache.
_N_ROWS = 4096
#: H and R of rows with gaps are made for this many at a time.
_N_GAPPY = 32
#: After this many whole rows at even steps, the gain changes slowly enough to be held.
_N_SETTLING = 128
#: It is then held for up to this share of the rows so far.
_HELD_SHARE = 1 / 8


@dataclass(frozen=True)
class Filtered:
    """The results of a run."""

    #: The state at each row, after its measurement and before.
    states: Array
    predicted: Array
    #: ν at each row.
    innovations: Array
    #: The diagonal of Σ at each row, as if all of the row were seen.
    variances: Array
    #: The share of each direction that is seen at each row.
    seen: Array
    #: P and K at the last row.
    covariance: Array
    gain: Array


class _Update(NamedTuple):
    """What the measurement of a row does to a state."""

    #: H, as far as the row is seen.
    design: Array
    #: H* Σ⁻¹.
    weighted_design: Array
    #: K.
    gain: Array
    #: P before the measurement, and after it.
    predicted_cov: Array
    filtered_cov: Array
    #: The diagonal of Σ, as if all of the row were seen.
    variances: Array


class _Stretch(NamedTuple):
    """Rows that share one update and one F."""

    rows: slice
    update: _Update
    transition: Array

    @property
    def closed_loop(self) -> Array:
        """Return F (I − K H), which advances the error of the predicted state."""
        return self.transition - self.transition @ self.update.gain @ self.update.design


@dataclass
class _Age:
    """For how many rows P has been settling. A gap counts only until P has healed."""

    n_rows: int = 0
    #: The age and the diagonal of P before a gap that has not healed yet.
    n_before_gap: int = 0
    before_gap: Array | None = None

    def note_gap(self, covariance: Array) -> None:
        if self.before_gap is None or self.n_rows > self.n_before_gap:
            self.n_before_gap = self.n_rows
            self.before_gap = covariance.diagonal().real
        self.n_rows = 0

    def note_whole_row(self, covariance: Array) -> None:
        if self.before_gap is None:
            return
        if (covariance.diagonal().real <= (1 + _HEALED) * self.before_gap).all():
            self.n_rows += self.n_before_gap
            self.before_gap = None


def kalman_filter(
    space: StateSpace,
    observed: Observed,
    steps: Array,
    initial: Gaussian,
    *,
    smooth: bool = False,
) -> Filtered:
    """Estimate the state at each row from the rows so far, or if `smooth` from all."""
    # A mode that is known to be zero stays so, and is left out.
    modes = _may_move(space, initial)
    kept = space.padded(modes, True)
    space = space.take(modes)
    # The trend is known, so it is taken out of the data and put back into the states.
    trend = np.outer(steps, space.padded(space.slope))
    data = observed.projections / space.scale - observed.view(trend @ space.design.T)
    stretches = _stretches(space, observed, steps, initial.covariance[kept][:, kept])
    run = _run_states(stretches, data, initial.mean[kept], observed.shares, smooth)
    run = replace(run, states=run.states + trend, predicted=run.predicted + trend)
    if modes.all():
        return run
    embedding = np.eye(len(kept))[kept]
    return replace(
        run,
        states=run.states @ embedding,
        predicted=run.predicted @ embedding,
        covariance=embedding.T @ run.covariance @ embedding,
        gain=embedding.T @ run.gain,
    )


def filter_row(space: StateSpace, observed: Observed, predicted: Gaussian) -> Filtered:
    """Filter a single row, without the work of finding stretches."""
    update = _update(predicted.covariance, *_measurements(space, observed)(0))
    innovations = observed.projections / space.scale - update.design @ predicted.mean
    variances = space.innovation_variances(predicted.covariance)
    return Filtered(
        states=predicted.mean + innovations @ update.gain.T,
        predicted=predicted.mean[None],
        innovations=innovations,
        variances=np.maximum(variances, TINY)[None],
        seen=observed.shares,
        covariance=update.filtered_cov,
        gain=update.gain,
    )


class Streak(NamedTuple):
    """The latest whole rows at unit steps, over which `filter_streak` holds gains."""

    n_rows: int = 0
    #: P before the measurement, at the row where the last gain was taken.
    covariance: Array | None = None


NO_STREAK = Streak()


def filter_streak(
    space: StateSpace, projections: Array, last: Gaussian, streak: Streak
) -> tuple[Filtered, Streak]:
    """Filter whole rows that follow the `last` state at unit steps.

    The rows at which a gain is taken depend only on their place in the streak. So the
    result is the same however the rows are split into calls.
    """
    transition, state_cov = space.step(1)
    covariance = last.covariance
    stretches = []
    row = 0
    while row < len(projections):
        start, stop = _rows_of_gain(streak.n_rows)
        taken = streak.covariance
        if taken is None or start == streak.n_rows:
            covariance = released(space, covariance, streak)
            taken = transition @ covariance @ transition.conj().T + state_cov
        update = _update(taken, space.design, space.obs_cov)
        n_rows = min(stop - streak.n_rows, len(projections) - row)
        stretches.append(_Stretch(slice(row, row + n_rows), update, transition))
        covariance = update.filtered_cov
        streak = Streak(streak.n_rows + n_rows, taken)
        row += n_rows
    slope = space.padded(space.slope)
    trend = np.arange(len(projections))[:, None] * slope
    data = projections / space.scale - trend @ space.design.T
    first = transition @ last.mean + slope
    run = _run_states(iter(stretches), data, first, np.ones(data.shape), smooth=False)
    run = replace(run, states=run.states + trend, predicted=run.predicted + trend)
    return run, streak


def released(space: StateSpace, covariance: Array, streak: Streak) -> Array:
    """Return P after the last row, from the `covariance` that came with a held gain."""
    n_held = streak.n_rows - _rows_of_gain(streak.n_rows - 1)[0]
    if streak.covariance is None or n_held == 1:
        return covariance
    transition, state_cov = space.step(1)
    update = _update(streak.covariance, space.design, space.obs_cov)
    change = transition @ covariance @ transition.conj().T + state_cov
    change -= streak.covariance
    closed_loop = _Stretch(slice(n_held), update, transition).closed_loop
    before = streak.covariance + _lyapunov_sum(change, closed_loop, n_held - 1)
    return _update(before, space.design, space.obs_cov).filtered_cov


def _rows_of_gain(row: int) -> tuple[int, int]:
    """Return the start and the stop of the rows that share the gain of this one."""
    start = min(row, _N_SETTLING)
    stop = start + 1
    while stop <= row:
        start, stop = stop, stop + int(_HELD_SHARE * stop)
    return start, stop


def filtered_covariances(
    space: StateSpace, observed: Observed, steps: Array, initial: Gaussian
) -> Iterator[tuple[int, Array]]:
    """Yield the length of each stretch of rows, and P after the measurement of each."""
    for stretch in _stretches(space, observed, steps, initial.covariance):
        yield stretch.rows.stop - stretch.rows.start, stretch.update.filtered_cov


def _may_move(space: StateSpace, initial: Gaussian) -> Array:
    """Mask the modes whose coordinates can differ from zero."""
    at_first = (initial.mean != 0) | (initial.covariance.diagonal() != 0)
    modes = (
        at_first[: len(space.span)] | (space.process_noise != 0) | (space.slope != 0)
    )
    return modes | modes[space.dynamics.partners]


def _run_states(
    stretches: Iterator[_Stretch], data: Array, state: Array, seen: Array, smooth: bool
) -> Filtered:
    """Run the recursion of the state. In a stretch, s ← F (I − K H) s + F K z."""
    innovations = np.empty_like(data)
    predicted = np.empty((len(data), len(state)), state.dtype)
    states = np.empty_like(predicted)
    variances = np.empty(data.shape)
    passed = []
    for stretch in stretches:
        rows = stretch.rows
        update = stretch.update
        # Gaps make every row a stretch, for which vectors are faster than matrices.
        at: int | slice = rows.start
        before = state
        if rows.stop > rows.start + 1:
            at = rows
            forcing = data[rows][:-1] @ (stretch.transition @ update.gain).T
            before = _linear_recursion(stretch.closed_loop, state, forcing)
        predicted[at] = before
        variances[at] = update.variances
        innovations[at] = news = data[at] - before.dot(update.design.T)
        states[at] = before + news.dot(update.gain.T)
        state = stretch.transition.dot(states[rows.stop - 1])
        if smooth:
            passed.append(stretch)
    if smooth:
        states = _smoothed(passed, predicted, innovations)
    return Filtered(
        states=states,
        predicted=predicted,
        innovations=innovations,
        variances=np.maximum(variances, TINY),
        seen=seen,
        covariance=update.filtered_cov,
        gain=update.gain,
    )


def _smoothed(stretches: list[_Stretch], predicted: Array, innovations: Array) -> Array:
    """Return the states given all rows, by the adjoint (Bryson and Frazier, 1963).

    Backward from zero, λ ← (F (I − K H))* λ + H* Σ⁻¹ ν, and the state is s + P λ.
    """
    states = np.empty_like(predicted)
    adjoint = np.zeros_like(predicted[0])
    for stretch in reversed(stretches):
        rows = stretch.rows
        update = stretch.update
        if rows.stop == rows.start + 1:
            row = rows.start
            later = adjoint.conj().dot(stretch.transition)
            adjoint = (later - later.dot(update.gain).dot(update.design)).conj()
            adjoint += update.weighted_design.dot(innovations[row])
            states[row] = predicted[row] + update.predicted_cov.dot(adjoint)
            continue
        backward = stretch.closed_loop.conj().T
        forcing = (innovations[rows] @ update.weighted_design.T)[::-1]
        last = backward @ adjoint + forcing[0]
        adjoints = _linear_recursion(backward, last, forcing[1:])[::-1]
        states[rows] = predicted[rows] + adjoints @ update.predicted_cov.T
        adjoint = adjoints[0]
    return states


def _stretches(
    space: StateSpace,
    observed: Observed,
    steps: Array,
    covariance: Array,
) -> Iterator[_Stretch]:
    """Run the recursion of the covariance."""
    intervals = np.pad(np.diff(steps), (0, 1), "edge") if len(steps) > 1 else np.ones(1)
    # A gain serves until the next row that is not whole, or the next change of step.
    same_step = np.isclose(intervals[1:], intervals[:-1], rtol=1e-9, atol=0)
    is_new_step = np.r_[False, ~same_step]
    breaks = np.append(np.flatnonzero(is_new_step | ~observed.whole), len(steps))
    step = lru_cache(maxsize=16)(space.step)
    measurement = _measurements(space, observed)
    previous = covariance
    row = 0
    age = _Age()
    while row < len(steps):
        transition, state_cov = step(intervals[row])
        update = _update(covariance, *measurement(row))
        if is_new_step[row]:
            age = _Age()
        if observed.whole[row]:
            age.note_whole_row(covariance)
        else:
            age.note_gap(covariance)
            update = update._replace(variances=space.innovation_variances(covariance))
        n_rows = 1
        settled = False
        if age.n_rows >= _N_SETTLING:
            settled = _has_settled(covariance, previous)
            n_rows = int(breaks[np.searchsorted(breaks, row)]) - row
            if not settled:
                n_rows = min(n_rows, int(_HELD_SHARE * age.n_rows))
        stretch = _Stretch(slice(row, row + n_rows), update, transition)
        yield stretch
        row += n_rows
        age.n_rows += n_rows
        previous = covariance
        covariance = transition.dot(update.filtered_cov).dot(transition.conj().T)
        covariance += state_cov
        if n_rows > 1 and not settled:
            # Under a held gain, each row's change of P is the last one, advanced.
            change = covariance - previous
            covariance = previous + _lyapunov_sum(change, stretch.closed_loop, n_rows)


def _has_settled(covariance: Array, previous: Array) -> bool:
    variances = covariance.diagonal().real
    changes = np.abs(variances - previous.diagonal().real)
    return bool(np.all(changes <= _SETTLED * variances))


def _update(covariance: Array, design: Array, obs_cov: Array) -> _Update:
    """Return the update of a state with this covariance P, by a row with H and R.

    On matrices so small, `dot` takes half the time of the operator.
    """
    adjoint = design.conj().T
    seen_cov = design.dot(covariance)
    innovation_cov = seen_cov.dot(adjoint) + obs_cov
    # A gap, or a mode that has grown hugely, can make this singular.
    diagonal = np.einsum("ii->i", innovation_cov)
    diagonal += 1e-15 * sum(diagonal.real.tolist())
    weighted_design = np.linalg.solve(innovation_cov, design).conj().T
    gain = covariance.dot(weighted_design)
    # Joseph's form (I − K H) P (I − K H)* + K R K* stays positive where R is tiny.
    filtered = covariance - gain.dot(seen_cov)
    filtered += (gain.dot(obs_cov) - filtered.dot(adjoint)).dot(gain.conj().T)
    filtered = (filtered + filtered.conj().T) / 2
    return _Update(design, weighted_design, gain, covariance, filtered, diagonal.real)


def _measurements(
    space: StateSpace, observed: Observed
) -> Callable[[int], tuple[Array, Array]]:
    """Return the function that gives H and R, for as much as is seen of a row.

    Gaps multiply the basis by their overlaps M, and let noise from outside it in.
    """
    overlaps = observed.overlaps

    @lru_cache(maxsize=1)
    def of_block(number: int) -> tuple[Array, Array]:
        assert overlaps is not None
        seen = overlaps[number * _N_GAPPY : (number + 1) * _N_GAPPY].swapaxes(1, 2)
        leak = space.residual_variance * (seen - seen @ seen)
        obs_cov = seen @ space.obs_cov @ seen + leak
        return seen @ space.design, obs_cov + 1e-6 * np.diag(space.obs_cov.diagonal())

    def of_row(row: int) -> tuple[Array, Array]:
        if observed.whole[row]:
            return space.design, space.obs_cov
        if overlaps is None:
            return 0 * space.design, space.obs_cov
        number, place = divmod(row, _N_GAPPY)
        designs, obs_covs = of_block(number)
        return designs[place], obs_covs[place]

    return of_row


def _lyapunov_sum(matrix: Array, transition: Array, n_terms: int) -> Array:
    """Return Σ Aᵏ M Aᵏ* for k < `n_terms`, by doubling."""
    total = 0 * matrix
    while n_terms:
        if n_terms % 2:
            total = matrix + transition @ total @ transition.conj().T
        matrix = matrix + transition @ matrix @ transition.conj().T
        transition = transition @ transition
        n_terms //= 2
    return (total + total.conj().T) / 2  # The sum would magnify any asymmetry.


def _linear_recursion(matrix: Array, first: Array, forcing: Array) -> Array:
    """Return the rows x₀ = `first` and xₜ₊₁ = `matrix` xₜ + forcingₜ, by doubling."""
    if not len(forcing):
        return first[None]
    rows = np.vstack([first, forcing])
    for start, stop in row_spans(len(rows), _N_ROWS):
        if start:
            rows[start] += matrix @ rows[start - 1]
        block = rows[start:stop]
        power = matrix.T
        lag = 1
        while lag < len(block):
            block[lag:] += block[:-lag] @ power
            power = power @ power
            power[np.abs(power) < 1e-100] = 0  # Subnormal numbers are slow.
            lag *= 2
    return rows
