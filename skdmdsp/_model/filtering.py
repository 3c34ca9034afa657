"""The Kalman filter and smoother of the state (Kalman, 1960).

The state is the modal coordinates c and a slow noise u. Both are seen in an orthonormal
frame of the modes and of the leading components of the noise:

    c ← μ c + slope + noise,      u ← ρ u + noise,      z = c S + u + white noise.

Here states are columns, as in the textbooks; outside they are rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from .._input.gaps import Observed
from .._input.record import row_spans
from .._linalg import Array
from .dynamics import Dynamics

#: After so many whole rows at even steps the gain changes slowly. It is then held for
#: up to the second share of the rows so far, and for good once it has settled.
_SLOW, _HELD = 128, 1 / 8
_SETTLED = 1e-9
#: The rows of a held gain that are run at a time.
_N_ROWS = 4096


@dataclass(frozen=True)
class StateSpace:
    """The model of the filter, for a step of dt. Variances are in units of `scale`²."""

    dynamics: Dynamics
    scale: float
    #: The frame is `whitener` @ fields, and the modes are `span` @ frame.
    whitener: Array
    span: Array
    #: What each coordinate gains in a step: the level's trend, and a variance.
    slope: Array
    process_noise: Array
    #: The covariances of the white and the slow noise, and ρ of each direction.
    white: Array
    slow: Array
    memory: Array
    #: The variance of one feature's noise, which gaps let into the frame.
    residual_variance: float

    @cached_property
    def design(self) -> Array:
        """Return H, which turns the state into z."""
        return np.hstack([self.span.T, np.eye(len(self.white))])

    def step(self, lapse: float) -> tuple[Array, Array]:
        """Return the transition and the covariance that it adds, over this time."""
        logs, carried, n_modes = self.dynamics.logs, self.memory**lapse, len(self.span)
        decay = 2 * np.minimum(logs.real, -1e-12)
        transition, added = np.zeros(
            (2, *[self.design.shape[1]] * 2), self.design.dtype
        )
        transition[:n_modes, :n_modes] = self.dynamics.multiplier(
            np.exp(logs * lapse)
        ).T
        transition[n_modes:, n_modes:] = np.diag(carried)
        added[:n_modes, :n_modes] = np.diag(
            self.process_noise * np.expm1(decay * lapse) / np.expm1(decay)
        )
        added[n_modes:, n_modes:] = (1 - np.outer(carried, carried)) * self.slow
        return transition, added

    def take(self, modes: Array) -> "StateSpace":
        """Return the model of the modes in a mask."""
        eigs, logs = self.dynamics.eigs[modes], self.dynamics.logs[modes]
        return replace(
            self,
            dynamics=replace(self.dynamics, eigs=eigs, branches=logs),
            span=self.span[modes],
            slope=self.slope[modes],
            process_noise=self.process_noise[modes],
        )

    def start(self, mean: Array, variances: Array) -> tuple[Array, Array]:
        """Return a state and its covariance from what is known of the coordinates."""
        state = np.concatenate([mean, np.zeros(len(self.slow))]).astype(self.span.dtype)
        return state, linalg.block_diag(np.diag(variances), self.slow).astype(
            state.dtype
        )


@dataclass(frozen=True)
class _Stretch:
    """Rows that share one gain: P before and after the update, H, H* S⁻¹, K and F."""

    rows: slice
    covariance: Array
    updated: Array
    output: Array
    weighted: Array
    gain: Array
    transition: Array

    @cached_property
    def closed(self) -> Array:
        """Return F (I − K H), which advances the error."""
        return self.transition - self.transition @ self.gain @ self.output


@dataclass(frozen=True)
class Track:
    """The state and the innovation at each row, and what holds at the last."""

    states: Array
    innovations: Array
    covariance: Array
    gain: Array


def track(
    space: StateSpace,
    observed: Observed,
    steps: Array,
    start: tuple[Array, Array],
    smooth: bool = False,
) -> Track:
    """Estimate the state at each row from the rows so far, or if `smooth` from all."""
    n_modes, (state, covariance) = len(space.span), start
    alive = (state != 0) | (covariance.diagonal() != 0)
    kept = alive[:n_modes] | (space.process_noise != 0) | (space.slope != 0)
    kept |= kept[space.dynamics.partners]
    if kept.all():
        return _track(space, observed, steps, start, smooth)
    # A mode that is known to be zero stays so.
    alive = np.append(kept, np.ones(len(space.slow), bool))
    start = state[alive], covariance[alive][:, alive]
    part = _track(space.take(kept), observed, steps, start, smooth)
    embed = np.eye(len(alive))[alive]
    covariance, gain = embed.T @ part.covariance @ embed, embed.T @ part.gain
    return Track(part.states @ embed, part.innovations, covariance, gain)


def _track(
    space: StateSpace,
    observed: Observed,
    steps: Array,
    start: tuple[Array, Array],
    smooth: bool,
) -> Track:
    # The trend is known, so it is taken out of the data and put back into the states.
    trend = np.outer(steps, np.r_[space.slope, np.zeros(len(space.slow))])
    data = observed.projections / space.scale - observed.view(trend @ space.design.T)
    state, innovations, kept = start[0], np.empty_like(data), []
    ahead, states = np.empty((2, len(data), len(state)), state.dtype)
    for stretch in _stretches(space, observed, steps, start[1]):
        rows, gain, transition = stretch.rows, stretch.gain, stretch.transition
        ahead[rows] = state
        if rows.stop > rows.start + 1:
            pushes = data[rows][:-1] @ (transition @ gain).T
            ahead[rows] = _recur(stretch.closed, state, pushes)
        innovations[rows] = data[rows] - ahead[rows] @ stretch.output.T
        states[rows] = ahead[rows] + innovations[rows] @ gain.T
        state = transition @ states[rows.stop - 1]
        kept += [stretch] * smooth
    if smooth:
        states = _smoothed(kept, data, ahead)
    return Track(states + trend, innovations, stretch.updated, stretch.gain)


def _stretches(
    space: StateSpace, observed: Observed, steps: Array, covariance: Array
) -> Iterator[_Stretch]:
    """Run the recursion of the covariance, which needs none of the values."""
    lapses = np.pad(np.diff(steps), (0, 1), "edge") if len(steps) > 1 else np.ones(1)
    # A gain serves until the next row that is not whole, or the next change of step.
    changes = np.r_[False, ~np.isclose(lapses[1:], lapses[:-1], 1e-9, 0)]
    broken, move = changes | ~observed.whole, lru_cache(16)(space.step)
    breaks = np.append(np.flatnonzero(broken), len(steps))
    row, age, previous = 0, 0, covariance
    while row < len(steps):
        transition, added = move(lapses[row])
        output, noise = _measurement(space, observed, row)
        weighted, gain, updated = _update(covariance, output, noise)
        age, count = age * (not broken[row]), 1
        settled = age >= _SLOW and _is_same(covariance, previous)
        if age >= _SLOW:
            count = int(breaks[np.searchsorted(breaks, row)]) - row
            count = count if settled else min(count, int(_HELD * age))
        rows = slice(row, row + count)
        stretch = _Stretch(
            rows, covariance, updated, output, weighted, gain, transition
        )
        yield stretch
        previous, row, age = covariance, row + count, age + count
        covariance = transition @ updated @ transition.conj().T + added
        if count > 1 and not settled:
            covariance = previous + _summed(
                covariance - previous, stretch.closed, count
            )


def _summed(change: Array, closed: Array, count: int) -> Array:
    """Return Σ Aᵏ change Aᵏ* over so many steps, by doubling."""
    total = 0 * change
    while count:
        if count % 2:
            total = change + closed @ total @ closed.conj().T
        change, closed = change + closed @ change @ closed.conj().T, closed @ closed
        count //= 2
    return (total + total.conj().T) / 2  # The sum would magnify any asymmetry.


def _update(covariance: Array, output: Array, noise: Array) -> tuple[Array, ...]:
    """Return H* S⁻¹, the gain, and the covariance after a measurement."""
    seen = output @ covariance
    expected = seen @ output.conj().T + noise
    # A gap, or a mode that has grown hugely, can make this singular.
    expected.flat[:: len(expected) + 1] += 1e-15 * expected.trace().real
    weighted = np.linalg.solve(expected, output).conj().T
    gain = covariance @ weighted
    # Joseph's form stays positive where the noise is tiny.
    updated = covariance - gain @ seen
    updated += (gain @ noise - updated @ output.conj().T) @ gain.conj().T
    return weighted, gain, (updated + updated.conj().T) / 2


def _measurement(
    space: StateSpace, observed: Observed, row: int
) -> tuple[Array, Array]:
    """Return H and the covariance of the noise, for as much as is seen of a row."""
    full = space.design
    if observed.whole[row]:
        return full, space.white
    if observed.overlaps is None:
        return 0 * full, space.white
    seen = observed.overlaps[row].T
    noise = seen @ space.white @ seen + space.residual_variance * (seen - seen @ seen)
    return seen @ full, noise + 1e-6 * np.diag(space.white.diagonal())


def _is_same(covariance: Array, previous: Array) -> bool:
    now, before = covariance.diagonal().real, previous.diagonal().real
    return bool(np.all(np.abs(now - before) <= _SETTLED * now))


def _recur(matrix: Array, first: Array, inputs: Array) -> Array:
    """Return the rows x₀ = `first`, xₜ₊₁ = `matrix` xₜ + inputₜ, by doubling."""
    if not len(inputs):
        return first[None]
    rows = np.vstack([first, inputs])
    for start, stop in row_spans(len(rows), _N_ROWS):
        if start:
            rows[start] += matrix @ rows[start - 1]
        block, power, lag = rows[start:stop], matrix.T, 1
        while lag < len(block):
            block[lag:] += block[:-lag] @ power
            power, lag = power @ power, 2 * lag
            power[np.abs(power) < 1e-100] = 0  # Subnormal numbers are slow.
    return rows


def _smoothed(stretches: list[_Stretch], data: Array, predicted: Array) -> Array:
    """Run the adjoint of the filter backward (Bryson and Frazier, 1963)."""
    states, pull = np.empty_like(predicted), np.zeros_like(predicted[0])
    for stretch in reversed(stretches):
        rows, back = stretch.rows, stretch.closed.conj().T
        news = (data[rows] - predicted[rows] @ stretch.output.T) @ stretch.weighted.T
        pulls = _recur(
            back, back @ pull + news[-1], news[-2::-1] if len(news) > 1 else news[:0]
        )[::-1]
        states[rows], pull = predicted[rows] + pulls @ stretch.covariance.T, pulls[0]
    return states
