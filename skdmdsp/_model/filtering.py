"""The Kalman filter and smoother of the state (Kalman, 1960).

The state is the modal coordinates c and a slow noise u. Both are seen in an orthonormal
frame of the modes and of the leading components of the noise:

    c ← μ c + slope + noise,      u ← ρ u + noise,      z = c S + u + white noise.

Here states are columns, as in the textbooks; outside they are rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._input.gaps import Observed
from .._input.record import row_spans
from .._linalg import Array
from .dynamics import Dynamics

#: After so many whole rows at even steps the gain is held, settled or not.
_PATIENCE = 2048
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

    def start(self, mean: Array, variances: Array) -> tuple[Array, Array]:
        """Return a state and its covariance from what is known of the coordinates."""
        state = np.concatenate([mean, np.zeros(len(self.slow))]).astype(self.span.dtype)
        return state, linalg.block_diag(np.diag(variances), self.slow).astype(
            state.dtype
        )


@dataclass(frozen=True)
class _Stretch:
    """Rows that share one gain K, with P before the update and H* S⁻¹."""

    rows: slice
    covariance: Array
    output: Array
    weighted: Array
    transition: Array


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
    state, covariance = start
    # The trend is known, so it is taken out of the data and put back into the states.
    trend = np.outer(steps, np.r_[space.slope, np.zeros(len(space.slow))])
    data = observed.projections / space.scale - observed.view(trend @ space.design.T)
    lapses, innovations = np.diff(steps, append=np.inf), np.empty_like(data)
    states = np.empty((len(data), len(state)), state.dtype)
    ahead = np.empty_like(states) if smooth else None
    # A gain serves until the next row that is not whole, or the next change of step.
    changes = np.r_[False, ~np.isclose(lapses[1:], lapses[:-1], 1e-9, 0)]
    breaks = np.flatnonzero(changes | ~observed.whole)
    stretches, full, identity = [], space.design, np.eye(len(state))
    moves: dict[float, tuple[Array, Array]] = {}
    row, age, previous = 0, 0, covariance
    while row < len(data):
        lapse = lapses[row] if row < len(data) - 1 else 1.0
        if lapse not in moves:
            moves = {lapse: space.step(lapse)} | (moves if len(moves) < 16 else {})
        transition, added = moves[lapse]
        output, noise = _measurement(space, full, observed, row)
        expected = output @ covariance @ output.conj().T + noise
        # A gap, or a mode that has grown hugely, can make this singular.
        expected += 1e-15 * expected.trace().real * np.eye(len(expected))
        weighted = np.linalg.solve(expected, output).conj().T
        gain = covariance @ weighted
        age = age + 1 if observed.whole[row] and not changes[row] else 0
        stop = row + 1
        if age > _PATIENCE or (age and not age % 16 and _is_same(covariance, previous)):
            stop = breaks[np.searchsorted(breaks, row)]
        rows = slice(row, stop)
        closed = identity - gain @ output
        predicted = state[None]
        if stop > row + 1:
            inputs = data[row : stop - 1] @ (transition @ gain).T
            predicted = _recur(transition @ closed, state, inputs)
        innovations[rows] = data[rows] - predicted @ output.T
        states[rows] = predicted + innovations[rows] @ gain.T
        if ahead is not None:
            ahead[rows] = predicted
            stretches.append(
                _Stretch(rows, covariance, output, weighted, transition @ closed)
            )
        # Joseph's form stays positive where the noise is tiny.
        updated = covariance - gain @ (output @ covariance)
        updated += (gain @ noise - updated @ output.conj().T) @ gain.conj().T
        updated = (updated + updated.conj().T) / 2
        previous, covariance = (
            covariance,
            transition @ updated @ transition.conj().T + added,
        )
        state, row = transition @ states[stop - 1], stop
    if ahead is not None:
        states = _smoothed(stretches, data, ahead)
    return Track(states + trend, innovations, updated, gain)


def _measurement(
    space: StateSpace, full: Array, observed: Observed, row: int
) -> tuple[Array, Array]:
    """Return H and the covariance of the noise, for as much as is seen of a row."""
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
        rows, back = stretch.rows, stretch.transition.conj().T
        news = (data[rows] - predicted[rows] @ stretch.output.T) @ stretch.weighted.T
        pulls = _recur(
            back, back @ pull + news[-1], news[-2::-1] if len(news) > 1 else news[:0]
        )[::-1]
        states[rows], pull = predicted[rows] + pulls @ stretch.covariance.T, pulls[0]
    return states
