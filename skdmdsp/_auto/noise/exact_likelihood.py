"""The exact Gaussian likelihood of one real series at uneven times.

    y(t) = Σ hₖ Re cₖ(t) + h₀ r(t) + X β + ε(t).

Each cₖ is a driven mode and r is red noise, all of unit variance. They are Markov, so
the precision Λ of all states given y is banded, and with b = h y at each time

    −2 log L = n log σ² + log det Λ + Σ log q,
        n σ² = min over β of yᵀy − bᵀ Λ⁻¹ b.

Here q is the variance that a state gains from one time to the next. The white noise ε
has the variance σ², which is the unit of h².
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from ..._linalg import Array

#: No h exceeds e to this, beyond which yᵀy − bᵀ Λ⁻¹ b would lose its digits.
_LOUDEST = 8.0
#: A fit changes the logarithm of a size, or of the red rate, by at most this.
_REACH = 5.0
#: It changes that of a mode's rate by at most this, and ω by this many times the rate.
_MODE_REACH = 1.5
#: A state is taken to gain at least this variance, however close two times are.
_LEAST_GAIN = 1e-7
#: A fit takes at most this many steps.
_N_STEPS = 40
#: It ends when a step gains about this in the log-likelihood.
_TOLERANCE = 0.02
#: Second differences are taken over this change of the scaled parameters.
_DIFFERENCE = 0.05


@dataclass(frozen=True)
class Process:
    """The parameters of the random part."""

    #: One row for each driven mode: log h, the logarithm of its rate of decay, and ω.
    modes: Array
    #: log h and the logarithm of the rate of the red noise.
    red: Array

    @classmethod
    def of(cls, logs: list[complex], sizes: Array) -> "Process":
        """Return the process of these log μ and h, in a faint and brief red noise."""
        modes = np.column_stack([np.log(sizes), np.log(-np.real(logs)), np.imag(logs)])
        return cls(modes, red=np.array([-1.0, -1.0]))

    @property
    def logs(self) -> Array:
        """Return log μ of the driven modes."""
        return 1j * self.modes[:, 2] - np.exp(self.modes[:, 1])

    def moved(self, change: Array) -> "Process":
        """Add a change to all parameters. That of ω is in units of the mode's rate."""
        of_modes = change[:-2].reshape(-1, 3).copy()
        of_modes[:, 2] *= np.exp(self.modes[:, 1])
        return Process(self.modes + of_modes, self.red + change[-2:])


@dataclass(frozen=True)
class UnevenSeries:
    """The values y at rising times, and the regressors X of shape (n_times, k)."""

    times: Array
    values: Array
    regressors: Array

    def misfit(self, process: Process) -> float:
        """Return −log L, but for a constant."""
        band, sizes, log_gains = self._precision(process)
        factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
        right = (self._columns[:, None] * sizes[:, None]).reshape(band.shape[1], -1)
        solved = linalg.lapack.dtbtrs(factor, right, uplo="L")[0]
        gram = self._columns.T @ self._columns - solved.T @ solved
        explained = (
            gram[-1, :-1] @ np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], 1e-12)[0]
        )
        variance = max(gram[-1, -1] - explained, 1e-300) / len(self.times)
        log_det = 2 * np.log(factor[0]).sum() + log_gains
        return float(len(self.times) * np.log(variance) + log_det) / 2

    def likeliest(
        self, initial: Process, *, last_moves: bool = False
    ) -> tuple[Process, float]:
        """Fit all sizes and the red noise, and if asked the last mode's log μ.

        Return the process and its misfit.
        """
        of_modes = np.zeros(initial.modes.shape)
        of_modes[:, 0] = _REACH
        if last_moves:
            of_modes[-1, 1:] = _MODE_REACH
        reaches = np.append(of_modes, [_REACH, _REACH])
        free = np.eye(len(reaches))[reaches > 0]
        first = self.misfit(initial)
        found = optimize.minimize(
            lambda change: self.misfit(initial.moved(change @ free)) - first,
            np.zeros(len(free)),
            method="SLSQP",
            bounds=[(-reach, reach) for reach in reaches[reaches > 0]],
            options={"maxiter": _N_STEPS, "ftol": _TOLERANCE, "eps": 1e-4},
        )
        if not found.fun < 0:
            return initial, first
        return initial.moved(found.x @ free), first + found.fun

    def errors_of_last(self, process: Process) -> complex:
        """Return the standard errors of the last log μ, from the misfit's curvature."""
        steps = _DIFFERENCE * np.eye(process.modes.size + 2)[-5:-2]
        centre = self.misfit(process)

        def curvature(step: Array) -> float:
            sides = self.misfit(process.moved(step)) + self.misfit(process.moved(-step))
            return (sides - 2 * centre) / _DIFFERENCE**2

        size, rate, omega = map(curvature, steps)
        # A larger size can make up for a lower rate, so the rate is less certain.
        mixed = (curvature(steps[0] + steps[1]) - size - rate) / 2
        precisions = np.maximum([rate - mixed**2 / max(size, 1e-9), omega], 1.0)
        return complex(*np.exp(process.modes[-1, 1]) / np.sqrt(precisions))

    @cached_property
    def _columns(self) -> Array:
        """Return the regressors and then the values, all at unit norm."""
        columns = np.column_stack([self.regressors, self.values])
        return columns / (np.linalg.norm(columns, axis=0) + 1e-300)

    def _precision(self, process: Process) -> tuple[Array, Array, float]:
        """Return the lower band of Λ, h of each state, and Σ log q.

        The states of one time are Re c and Im c of each mode, and then r.
        """
        n_states = 2 * len(process.modes) + 1
        logs = np.append(np.repeat(process.logs, 2), -np.exp(process.red[1]))
        sizes = np.zeros(n_states)
        sizes[::2] = np.exp(
            np.minimum([*process.modes[:, 0], process.red[0]], _LOUDEST)
        )
        factors = np.exp(np.diff(self.times)[:, None] * logs)
        kept = np.abs(factors) ** 2
        gains = np.maximum(1 - kept, _LEAST_GAIN)

        band = np.zeros((n_states + 2, len(self.times), n_states))
        band[0, 0] = 1
        band[0, 1:] = 1 / gains
        band[0, :-1] += kept / gains
        for offset in range(n_states):
            band[offset, :, : n_states - offset] += (
                sizes[offset:] * sizes[: n_states - offset]
            )
        # A step turns Re c and Im c into each other, which couples them across times.
        coupling = -factors / gains
        band[n_states, :-1] = coupling.real
        band[n_states + 1, :-1, :-1:2] = coupling.imag[:, :-1:2]
        band[n_states - 1, :-1, 1::2] = -coupling.imag[:, 1::2]
        return band.reshape(n_states + 2, -1), sizes, float(np.log(gains).sum())
