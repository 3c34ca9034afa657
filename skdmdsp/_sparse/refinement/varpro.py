"""Move eigenvalues to minimise ‖D − V B‖², with Vᵗᵢ = μᵢᵗ and the modes B free.

This is optimised DMD (Askham and Kutz, 2018). Damped Newton steps on N log μ, with the
exact Hessian of `projection`, converge fast also where the residual is large.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import fft

from ..._dmd.periodogram import periodogram
from ..._dmd.powers import log_eigs
from ..._dmd.spectrum import Spectrum
from ..._linalg import TINY, Array, energies, unit_rows
from ..._optimise import NormalEquations, newton_steps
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
    best, converged = settle(VariableProjection(summary, logs, sizes), bounds)
    for _ in range(2 * len(logs)):
        exchange = _exchanged(best)
        if exchange is None or exchange.condition > max(
            best.condition, bounds.condition(best)
        ):
            break
        trial, settled = settle(exchange, bounds)
        if not trial.value < (1 - 1e-6) * best.value:
            break
        best = trial
        converged = settled
    if whole is not summary:
        best, converged = settle(VariableProjection(whole, best.logs, sizes), bounds)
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


@dataclass(frozen=True)
class _Point:
    """A fit within its bounds, no more ill-conditioned than those or its start."""

    fit: VariableProjection
    bounds: Bounds
    first_condition: float

    @property
    def most_condition(self) -> float:
        return max(self.first_condition, self.bounds.condition(self.fit))

    @property
    def misfit(self) -> float:
        return self.fit.value if self.fit.condition <= self.most_condition else np.inf

    @property
    def derivatives(self) -> NormalEquations:
        fit = self.fit
        gradient, hessian, _ = fit.derivatives
        now, low, high = (
            parameters(fit, logs)
            for logs in (fit.logs, self.bounds.low, self.bounds.high)
        )
        free = np.where(gradient > 0, now > low, now < high)
        return NormalEquations(
            hessian, -gradient, free, _scales(fit, free), is_indefinite=True
        )

    def moved(self, step: Array) -> "_Point":
        fit = self.fit
        logs = self.bounds.clip(fit.shifted(step))
        return replace(self, fit=VariableProjection(fit.observed, logs, fit.sizes))


def settle(fit: VariableProjection, bounds: Bounds) -> tuple[VariableProjection, bool]:
    """Run damped Newton steps within the bounds; also tell whether they settled."""
    start = _Point(fit, bounds, fit.condition)
    steps = newton_steps(start, tolerance=1e-30, share=_TOLERANCE, damping=1e-2)
    for point in islice(steps, _MAX_STEPS):
        is_creeping = fit.value - point.misfit < _AT_THE_LIMIT * fit.value
        fit = point.fit
        if is_creeping and fit.condition > 0.9 * point.most_condition:
            return fit, True
    return fit, next(steps, None) is None


def _scales(fit: VariableProjection, free: Array) -> Array:
    """Return the scale of each parameter, from the Gauss–Newton matrix."""
    gauss_newton = fit.derivatives[2]
    directions = fit.directions
    diagonal = np.einsum("ip,ip->p", directions.conj(), gauss_newton @ directions)
    # Rounding may leave the entries of dead modes below zero.
    diagonal = np.abs(diagonal.real)
    return np.sqrt(np.maximum(diagonal, 1e-14 * diagonal[free].max(initial=0) + 1e-100))


def _exchanged(fit: VariableProjection) -> VariableProjection | None:
    """Move the weakest oscillating group to the residual's peak, if it looks better."""
    movable = np.flatnonzero(fit.turning)
    if not len(movable) or fit.value < 1e-20:
        return None
    n_times = len(fit.observed.values)
    length = fft.next_fast_len(2 * n_times)
    power = periodogram(fit.residual(), length)
    # A frequency close to a retained one is partly explained already.
    explained = periodogram(fit.frame_at_rows(), length)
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
