"""Move eigenvalues to minimise ‖D − V B‖², with Vᵗᵢ = μᵢᵗ and the modes B free.

This is optimised DMD by variable projection: B = V⁺D is eliminated, and damped Newton
steps act on N log μ. The exact Hessian costs no more than the Gauss–Newton one, since
both are elementwise products of k × k matrices, and it converges fast also where the
residual is large. A pair shares one growth rate and one frequency.
"""

from functools import cached_property

import numpy as np
from scipy import fft, linalg

from .._dmd.spectrum import Spectrum, log_eigs, time_courses
from .._input.record import BLOCK_SIZE, row_spans
from .._linalg import TINY, Array, norm, unit_rows

#: Over the whole record, a mode may grow by this factor more than it did at the start.
GROWTH_ALLOWANCE = 100.0
#: Amplitudes cancel by up to the condition number of the time courses. That may reach
#: the ratio of signal to residual, beyond which they are noise, within these bounds.
_MIN_CONDITION, _MAX_CONDITION = 30.0, 1e6
_MAX_STEPS = 500


class Projection:
    """The best modes for given eigenvalues, and the derivatives of what is left."""

    def __init__(self, data: Array, logs: Array, sizes: Array) -> None:
        self.data, self.logs, self.sizes = data, logs, sizes
        self.real = np.isrealobj(data)
        #: The group of each column of V, and whether the column is a conjugate.
        self.groups = np.repeat(np.arange(len(sizes)), sizes)
        self.mirrored = np.diff(self.groups, prepend=-1) == 0
        courses = time_courses(np.exp(logs), 0, len(data), len(data))[self.groups]
        courses[self.mirrored] = courses[self.mirrored].conj()
        norms = np.linalg.norm(courses, axis=1)
        self.courses = (courses / norms[:, None]).T
        # For real data V spans a real space, so the large products can be real.
        spanning = self.courses
        if self.real:
            spanning = np.where(self.mirrored, spanning.imag, spanning.real)
        self.frame = linalg.qr(spanning, mode="economic", check_finite=False)[0]
        self.scores = self.frame.conj().T @ data
        self.residual = data - self.frame @ self.scores
        self.value = float(np.vdot(self.residual, self.residual).real)
        left, values, right = np.linalg.svd(
            self.frame.conj().T @ self.courses, full_matrices=False
        )
        values = np.maximum(values, 1e-15 * values[0])
        self.condition = float(values[0] / values[-1])
        #: V⁺ = `unmix` @ `frame`*.
        self.unmix = (right.conj().T / values) @ left.conj().T

    @cached_property
    def modes(self) -> Array:
        """Return B, one row for each column of V."""
        return self.unmix @ self.scores

    @cached_property
    def directions(self) -> Array:
        """Return the change of each column's N log μ for each real parameter.

        The growth rates come first, then the frequencies that are free to move.
        """
        growth = self.groups[:, None] == np.arange(len(self.sizes))
        free = (self.sizes == 2) | (not self.real)
        turn = np.where(self.mirrored, -1j, 1j)[:, None] * growth[:, free]
        return np.hstack([growth, turn])

    def derivatives(self) -> tuple[Array, Array, Array]:
        """Return half the gradient, half the Hessian, and its Gauss–Newton diagonal."""
        times = np.linspace(-0.5, 0.5, len(self.data), endpoint=False)[:, None]
        slopes, modes = times * self.courses, self.modes
        both = np.hstack([slopes, times * slopes])
        if self.real:
            parts = np.ascontiguousarray(both).view(float).T @ self.residual
            pulls = parts[::2] + 1j * parts[1::2]
        else:
            pulls = both.T @ self.residual.conj()
        pull, bend = np.split(pulls, 2)
        inside = self.frame.conj().T @ slopes
        outside = slopes - self.frame @ inside
        gauss_newton = (outside.conj().T @ outside) * (modes.conj() @ modes.T)
        reaction = (self.unmix @ self.unmix.conj().T) * (pull @ pull.conj().T)
        cross = (self.unmix @ inside) * (pull @ modes.T)
        symmetric = cross + cross.T - np.diag((bend * modes).sum(axis=1))
        to = self.directions
        hessian = (
            to.conj().T @ (gauss_newton - reaction.conj()) @ to + to.T @ symmetric @ to
        )
        scales = np.einsum("ip,ip->p", to.conj(), gauss_newton @ to).real
        return -((pull * modes).sum(axis=1) @ to).real, hessian.real, scales

    def shifted(self, step: Array) -> Array:
        """Return the logarithms of the eigenvalues after a step in the parameters."""
        return self.logs + (self.directions @ step)[~self.mirrored] / len(self.data)


def optimise_spectrum(
    data: Array, start: Spectrum, allowance: float = GROWTH_ALLOWANCE
) -> tuple[Spectrum, bool]:
    """Return the eigenvalues near those of `start` that fit the rows of `data` best.

    Once Newton's method has settled, the weakest group moves to the strongest
    frequency in the residual, for as long as that leads to a lower minimum. The second
    result tells whether the last descent settled.
    """
    logs, sizes = log_eigs(start.eigs), start.sizes
    ceilings = np.maximum(logs.real, 0.0) + np.log(allowance) / len(data)
    variation = norm(data - data.mean(axis=0))
    best, converged = _minimise(Projection(data, logs, sizes), ceilings, variation)
    for _ in range(2 * len(logs)):
        exchange = _exchanged(best)
        if exchange is None or exchange.condition > max(
            best.condition, _condition_limit(best, variation)
        ):
            break
        trial, settled = _minimise(exchange, ceilings, variation)
        if not trial.value < (1 - 1e-6) * best.value:
            break
        best, converged = trial, settled
    eigs, modes = np.exp(best.logs), best.modes[~best.mirrored]
    if start.real:
        flipped, single = (sizes == 2) & (eigs.imag < 0), sizes == 1
        eigs[flipped], modes[flipped] = eigs[flipped].conj(), modes[flipped].conj()
        eigs[single], modes[single] = eigs[single].real, modes[single].real
    return Spectrum(eigs, unit_rows(modes)[0], start.real), converged


def _minimise(
    fit: Projection, ceilings: Array, variation: float
) -> tuple[Projection, bool]:
    """Run damped Newton steps with the growth rates held under their `ceilings`."""
    damping, started = 1e-2, fit.condition
    for _ in range(_MAX_STEPS):
        gradient, hessian, scales = fit.derivatives()
        free = np.ones(len(gradient), bool)
        free[: len(ceilings)] = (fit.logs.real < ceilings) | (
            gradient[: len(ceilings)] > 0
        )
        scales = np.sqrt(np.maximum(scales, 1e-14 * scales.max() + 1e-100))[free]
        values, vectors = np.linalg.eigh(
            hessian[free][:, free] / scales / scales[:, None]
        )
        components = (gradient[free] / scales) @ vectors
        while True:
            # Taking |curvature| makes the step leave a saddle instead of seeking it.
            moves = -components / (np.abs(values) + damping)
            if -moves @ components <= 1e-8 * fit.value + 1e-30:
                return fit, True
            step = np.zeros(len(gradient))
            step[free] = vectors @ moves / scales
            logs = fit.shifted(step)
            logs = np.clip(logs.real, -600.0, ceilings) + 1j * logs.imag
            trial = Projection(fit.data, logs, fit.sizes)
            limit = max(started, _condition_limit(trial, variation))
            if trial.value < fit.value and trial.condition <= limit:
                break
            damping = max(5 * damping, 1e-6)
        stalled = fit.value - trial.value < 1e-7 * fit.value
        fit, damping = trial, max(damping / 5, 1e-12)
        if stalled:
            return fit, True
    return fit, False


def _exchanged(fit: Projection) -> Projection | None:
    """Move the weakest oscillating group to the residual's peak, if it looks better."""
    movable = np.flatnonzero((fit.sizes == 2) | (not fit.real))
    if not len(movable) or fit.value < 1e-20:
        return None
    n_times, n_columns = fit.data.shape
    length = fft.next_fast_len(2 * n_times)
    transform = fft.rfft if fit.real else fft.fft
    power = sum(
        (np.abs(transform(fit.residual[:, start:stop], length, axis=0)) ** 2).sum(
            axis=1
        )
        for start, stop in row_spans(n_columns, max(BLOCK_SIZE // length, 1))
    )
    # A frequency close to a retained one is partly explained already.
    explained = (np.abs(transform(fit.frame, length, axis=0)) ** 2).sum(axis=1)
    gains = power / np.maximum(n_times - explained, 0.05 * n_times)
    if fit.real:
        gains[[0, -1]] = 0.0
    costs = (np.abs(fit.modes) ** 2).sum(axis=1) / (np.abs(fit.unmix) ** 2).sum(axis=1)
    weakest = movable[costs[~fit.mirrored][movable].argmin()]
    if gains.max() < 0.5 * costs[~fit.mirrored][weakest]:
        return None
    logs = fit.logs.copy()
    logs[weakest] = 2j * np.pi * gains.argmax() / length
    return Projection(fit.data, logs, fit.sizes)


def _condition_limit(fit: Projection, variation: float) -> float:
    supported = variation / max(np.sqrt(fit.value), TINY)
    return float(np.clip(supported, _MIN_CONDITION, _MAX_CONDITION))
