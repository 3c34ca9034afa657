"""The Kalman filter and smoother (Kalman, 1960).

The state is the modal coordinates c and a red noise u. Snapshots z are seen in an
orthonormal basis of the modes and of the leading components of the noise:

    c ← μ c + slope + process noise,    u ← ρ u + noise,    z = c S + u + white noise.

In the matrices F, H, P and K states are columns, as in the textbooks. Results are rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from ..._input.gaps import Observed
from ..._input.record import row_spans
from ..._linalg import Array
from ..._model.dynamics import Dynamics

#: After so many whole rows at even steps the gain changes slowly. It is then held for
#: up to the second share of the rows so far, and for good once P changes by the third.
_SLOW, _HELD, _SETTLED = 128, 1 / 8, 1e-9
#: The rows of a held gain that are run at a time.
_N_ROWS = 4096

#: The mean and the covariance of a state.
Gaussian = tuple[Array, Array]


@dataclass(frozen=True)
class StateSpace:
    """The model of the filter, for a step of dt. Variances are in units of `scale`²."""

    dynamics: Dynamics
    scale: float
    #: The basis is `whitener` @ fields, and the modes are `span` @ basis.
    whitener: Array
    span: Array
    #: What each coordinate gains in a step: the level's trend, and a variance.
    slope: Array
    process_noise: Array
    #: The covariances of the white noise and of u, and ρ of each direction.
    white: Array
    slow: Array
    memory: Array
    #: The variance of one feature's noise, which gaps let into the basis.
    residual_variance: float

    @cached_property
    def design(self) -> Array:
        """Return H, which turns the state into z."""
        return np.hstack([self.span.T, np.eye(len(self.white))])

    def padded(self, modal: Array, value: float = 0.0) -> Array:
        """Extend a vector over the modes to the whole state."""
        return np.append(modal, np.full(len(self.slow), value, modal.dtype))

    def step(self, lapse: float) -> tuple[Array, Array]:
        """Return F and the covariance that the state gains, over this time."""
        logs, carried, n = self.dynamics.logs, self.memory**lapse, len(self.span)
        decay, size = 2 * np.minimum(logs.real, -1e-12), self.design.shape[1]
        n_steps = np.expm1(decay * lapse) / np.expm1(decay)
        transition, added = np.zeros((2, size, size), self.design.dtype)
        transition[:n, :n] = self.dynamics.multiplier(np.exp(logs * lapse)).T
        transition[n:, n:] = np.diag(carried)
        added[:n, :n] = np.diag(self.process_noise * n_steps)
        added[n:, n:] = (1 - np.outer(carried, carried)) * self.slow
        return transition, added

    def take(self, modes: Array) -> "StateSpace":
        """Return the model of the modes in a mask."""
        return replace(
            self,
            dynamics=self.dynamics.with_logs(self.dynamics.logs[modes]),
            span=self.span[modes],
            slope=self.slope[modes],
            process_noise=self.process_noise[modes],
        )

    def start(self, mean: Array, variances: Array) -> Gaussian:
        """Return the first state, from what is known of the coordinates."""
        covariance = linalg.block_diag(np.diag(variances), self.slow)
        dtype = self.span.dtype
        return self.padded(mean).astype(dtype), covariance.astype(dtype)


@dataclass(frozen=True)
class Filtered:
    """The state and the innovation at each row, and P and K at the last."""

    states: Array
    innovations: Array
    covariance: Array
    gain: Array


@dataclass(frozen=True)
class _Stretch:
    """Rows that share one gain: F, H, P before the update, H* S⁻¹, K and P after it."""

    rows: slice
    transition: Array
    design: Array
    covariance: Array
    weighted: Array
    gain: Array
    updated: Array

    @cached_property
    def closed_loop(self) -> Array:
        """Return F (I − K H), which advances the error."""
        return self.transition - self.transition @ self.gain @ self.design


def kalman_filter(
    space: StateSpace,
    observed: Observed,
    steps: Array,
    start: Gaussian,
    smooth: bool = False,
) -> Filtered:
    """Estimate the state at each row from the rows so far, or if `smooth` from all."""
    state, covariance = start
    # A mode that is known to be zero stays so, and is left out.
    kept = ((state != 0) | (covariance.diagonal() != 0))[: len(space.span)]
    kept |= (space.process_noise != 0) | (space.slope != 0)
    kept |= kept[space.dynamics.partners]
    alive, space = space.padded(kept, True), space.take(kept)
    # The trend is known, so it is taken out of the data and put back into the states.
    trend = np.outer(steps, space.padded(space.slope))
    data = observed.projections / space.scale - observed.view(trend @ space.design.T)
    stretches = _stretches(space, observed, steps, covariance[alive][:, alive])
    run = _run(stretches, data, state[alive], smooth)
    if kept.all():
        return replace(run, states=run.states + trend)
    embed = np.eye(len(alive))[alive]
    covariance, gain = embed.T @ run.covariance @ embed, embed.T @ run.gain
    return Filtered((run.states + trend) @ embed, run.innovations, covariance, gain)


def _run(
    stretches: Iterator[_Stretch], data: Array, state: Array, smooth: bool
) -> Filtered:
    """Run the recursion of the state."""
    innovations, passed = np.empty_like(data), []
    predicted, states = np.empty((2, len(data), len(state)), state.dtype)
    for stretch in stretches:
        rows, gain, transition = stretch.rows, stretch.gain, stretch.transition
        predicted[rows] = state
        if rows.stop > rows.start + 1:
            pushes = data[rows][:-1] @ (transition @ gain).T
            predicted[rows] = _recur(stretch.closed_loop, state, pushes)
        innovations[rows] = data[rows] - predicted[rows] @ stretch.design.T
        states[rows] = predicted[rows] + innovations[rows] @ gain.T
        state = transition @ states[rows.stop - 1]
        passed += [stretch] * smooth
    # The smoother is the adjoint of the filter (Bryson and Frazier, 1963).
    pull = np.zeros_like(state)
    for past in reversed(passed):
        rows, back = past.rows, past.closed_loop.conj().T
        news = (innovations[rows] @ past.weighted.T)[::-1]
        pulls = _recur(back, back @ pull + news[0], news[1:])[::-1]
        states[rows], pull = predicted[rows] + pulls @ past.covariance.T, pulls[0]
    return Filtered(states, innovations, stretch.updated, stretch.gain)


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
        design, noise = _measurement(space, observed, row)
        update = _update(covariance, design, noise)
        age, count, settled = age * (not broken[row]), 1, False
        if age >= _SLOW:
            now, before = covariance.diagonal().real, previous.diagonal().real
            settled = bool(np.all(np.abs(now - before) <= _SETTLED * now))
            count = int(breaks[np.searchsorted(breaks, row)]) - row
            count = count if settled else min(count, int(_HELD * age))
        rows = slice(row, row + count)
        held = _Stretch(rows, transition, design, covariance, *update)
        yield held
        previous, row, age = covariance, row + count, age + count
        covariance = transition @ held.updated @ transition.conj().T + added
        if count > 1 and not settled:
            change = _summed(covariance - previous, held.closed_loop, count)
            covariance = previous + change


def _summed(change: Array, closed: Array, count: int) -> Array:
    """Return Σ Aᵏ change Aᵏ* over so many steps, by doubling."""
    total = 0 * change
    while count:
        if count % 2:
            total = change + closed @ total @ closed.conj().T
        change, closed = change + closed @ change @ closed.conj().T, closed @ closed
        count //= 2
    return (total + total.conj().T) / 2  # The sum would magnify any asymmetry.


def _update(covariance: Array, design: Array, noise: Array) -> tuple[Array, ...]:
    """Return H* S⁻¹, the gain, and the covariance after a measurement."""
    seen = design @ covariance
    expected = seen @ design.conj().T + noise
    # A gap, or a mode that has grown hugely, can make this singular.
    expected.flat[:: len(expected) + 1] += 1e-15 * expected.trace().real
    weighted = np.linalg.solve(expected, design).conj().T
    gain = covariance @ weighted
    # Joseph's form stays positive where the noise is tiny.
    updated = covariance - gain @ seen
    updated += (gain @ noise - updated @ design.conj().T) @ gain.conj().T
    return weighted, gain, (updated + updated.conj().T) / 2


def _measurement(space: StateSpace, observed: Observed, row: int) -> tuple[Array, ...]:
    """Return H and the covariance of the noise, for as much as is seen of a row."""
    if observed.whole[row]:
        return space.design, space.white
    if observed.overlaps is None:
        return 0 * space.design, space.white
    seen = observed.overlaps[row].T
    noise = seen @ space.white @ seen + space.residual_variance * (seen - seen @ seen)
    return seen @ space.design, noise + 1e-6 * np.diag(space.white.diagonal())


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
