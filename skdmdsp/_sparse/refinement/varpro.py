"""Move eigenvalues to minimise ‖D − V B‖², with Vᵗᵢ = μᵢᵗ and the modes B free.

This is optimised DMD (Askham and Kutz, 2018). Damped Newton steps on N log μ, with the
exact Hessian of `projection`, converge fast also where the residual is large.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._dmd.powers import log_eigs
from ..._dmd.spectrum import Spectrum
from ..._input.storage.record import BLOCK_SIZE, row_spans
from ..._linalg import TINY, Array, DampedNewton, energies, unit_rows
from .columns import Columns
from .projection import VariableProjection

#: Over the whole record, a mode may grow by this factor more than it did at the start.
GROWTH_ALLOWANCE = 100.0
#: Amplitudes cancel by up to the condition number of the time courses. That may reach
#: the ratio of signal to residual, beyond which they are noise, within these bounds.
_CONDITIONS = (30.0, 1e6)
#: A descent that has not settled after this many steps is reported.
_MAX_STEPS = 500
#: A step that gains less than this share of the residual is the last.
_TOLERANCE = 1e-8
#: This larger share holds at the limit of the condition number, where steps only creep.
_AT_THE_LIMIT = 1e-4


@dataclass(frozen=True)
class Bounds:
    """Where each group's log μ may go. Equal limits hold a value fixed."""

    #: The least and the largest real and imaginary parts, as complex numbers.
    low: Array
    high: Array
    #: The norm of what varies in time, against which the residual is judged.
    variation: float

    def clip(self, logs: Array) -> Array:
        """Return the nearest values within the limits."""
        return np.clip(
            logs.view(float), self.low.view(float), self.high.view(float)
        ).view(complex)

    def condition(self, fit: VariableProjection) -> float:
        """Return how alike the time courses of this fit may be."""
        supported = self.variation / max(np.sqrt(fit.value), TINY)
        return float(np.clip(supported, *_CONDITIONS))


def parameters(fit: VariableProjection, logs: Array) -> Array:
    """Spell out complex numbers, one for each group, as the derivatives order them."""
    return np.concatenate([logs.real, logs.imag[fit.turning]])


def optimise_spectrum(
    whole: Columns, summary: Columns, start: Spectrum, allowance: float
) -> tuple[Spectrum, bool]:
    """Return the eigenvalues near those of `start` that fit the `whole` record best.

    Once Newton's method has settled, the weakest group moves to the strongest
    frequency in the residual, for as long as that leads to a lower minimum. This search
    runs on `summary`, which is in memory. The second result tells whether the last
    descent settled.
    """
    logs = log_eigs(start.eigs)
    sizes = start.sizes
    data = summary.values
    ceilings = np.maximum(logs.real, 0.0) + np.log(allowance) / len(data)
    bounds = Bounds(
        np.full(len(logs), complex(-600, -np.inf)),
        ceilings + complex(0, np.inf),
        summary.variation,
    )
    best, converged = minimise(VariableProjection(summary, logs, sizes), bounds)
    for _ in range(2 * len(logs)):
        exchange = _exchanged(best)
        if exchange is None or exchange.condition > max(
            best.condition, bounds.condition(best)
        ):
            break
        trial, settled = minimise(exchange, bounds)
        if not trial.value < (1 - 1e-6) * best.value:
            break
        best = trial
        converged = settled
    if whole is not summary:
        best, converged = minimise(VariableProjection(whole, best.logs, sizes), bounds)
    eigs = np.exp(best.logs)
    modes = best.modes[~best.mirrored]
    if start.real:
        flipped = (sizes == 2) & (eigs.imag < 0)
        single = sizes == 1
        eigs[flipped] = eigs[flipped].conj()
        modes[flipped] = modes[flipped].conj()
        eigs[single] = eigs[single].real
        modes[single] = modes[single].real
    return Spectrum(eigs, unit_rows(modes)[0], start.real), converged


def minimise(
    fit: VariableProjection, bounds: Bounds
) -> tuple[VariableProjection, bool]:
    """Run damped Newton steps within the bounds; also tell whether they settled."""
    damping = 1e-2
    started = fit.condition
    low = parameters(fit, bounds.low)
    high = parameters(fit, bounds.high)
    for _ in range(_MAX_STEPS):
        gradient, hessian, _ = fit.derivatives
        now = parameters(fit, fit.logs)
        free = np.where(gradient > 0, now > low, now < high)
        if not free.any():
            return fit, True
        newton = DampedNewton(hessian, scales=_scales(fit, free), free=free)
        tolerance = 10 * _TOLERANCE
        while True:
            step = newton.step(-gradient, damping)
            if -step @ gradient <= _TOLERANCE * fit.value + 1e-30:
                return fit, True
            trial = VariableProjection(
                fit.observed, bounds.clip(fit.shifted(step)), fit.sizes
            )
            if trial.value < fit.value:
                if trial.condition <= max(started, bounds.condition(trial)):
                    break
                tolerance = _AT_THE_LIMIT
                damping = 2 * damping
            damping = max(5 * damping, 1e-6)
        stalled = fit.value - trial.value < tolerance * fit.value
        fit = trial
        damping = max(damping / 5, 1e-12)
        if stalled:
            return fit, True
    return fit, False


def _scales(fit: VariableProjection, free: Array) -> Array:
    """Return the scale of each parameter, from the Gauss–Newton matrix."""
    gauss_newton = fit.derivatives[2]
    directions = fit.directions
    diagonal = np.einsum("ip,ip->p", directions.conj(), gauss_newton @ directions)
    # Rounding may leave the entries of dead modes below zero.
    diagonal = np.abs(diagonal.real)
    return np.sqrt(np.maximum(diagonal, 1e-14 * diagonal[free].max() + 1e-100))


def _exchanged(fit: VariableProjection) -> VariableProjection | None:
    """Move the weakest oscillating group to the residual's peak, if it looks better."""
    movable = np.flatnonzero(fit.turning)
    if not len(movable) or fit.value < 1e-20:
        return None
    n_times, n_columns = fit.observed.values.shape
    length = fft.next_fast_len(2 * n_times)
    transform = fft.rfft if fit.observed.real else fft.fft
    residual = fit.residual()
    power = sum(
        (np.abs(transform(residual[:, start:stop], length, axis=0)) ** 2).sum(axis=1)
        for start, stop in row_spans(n_columns, max(BLOCK_SIZE // length, 1))
    )
    # A frequency close to a retained one is partly explained already.
    explained = sum(
        (np.abs(transform(columns, length, axis=0)) ** 2).sum(axis=1)
        for columns in fit.frame_columns(max(BLOCK_SIZE // length, 1))
    )
    gains = power / np.maximum(n_times - explained, 0.05 * n_times)
    if fit.observed.real:
        gains[[0, -1]] = 0.0
    costs = energies(fit.modes) / energies(fit.unmix)
    weakest = movable[costs[~fit.mirrored][movable].argmin()]
    if gains.max() < 0.5 * costs[~fit.mirrored][weakest]:
        return None
    logs = fit.logs.copy()
    logs[weakest] = 2j * np.pi * gains.argmax() / length
    return VariableProjection(fit.observed, logs, fit.sizes)
