"""The paper's objective: the squared error of the modes' sum, in their amplitudes.

With the modes in the columns of Φ, and the powers μᵢᵗ in the rows of V,

    J(α) = ‖Ψ₀ − Φ diag(α) V‖² = α*Pα − q*α − α*q + s,

    P = (Φ*Φ) ∘ conj(V V*),    q = conj(diag(V Ψ₀* Φ)),    s = ‖Ψ₀‖².

The code holds P and q scaled and in real arithmetic, as H (`quadratic`) and b
(`linear`).

Each group has one complex unknown z, its amplitude times the norm of its whole term
over ‖Ψ₀‖. Read as pairs of real numbers, the unknowns give

    J / s = zᵀ H z − 2 bᵀ z + 1,        γ Σ|αᵢ| / s = (γ / ‖Ψ₀‖) Σ w |z|,

where the diagonal of H is of order 1 whatever the units and growth rates. For real
data H is a real matrix of P's size, so a product costs a quarter of the flops.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._dmd.spectrum import Spectrum, log_peaks, time_courses
from .._input.record import Record
from .._linalg import EPS, Array

#: A mode that grows by more than exp(this) has an amplitude that underflows.
_LOG_RANGE = 680.0


@dataclass(frozen=True)
class Objective:
    """The amplitude problem of `spectrum` on the first `n_times` snapshots."""

    spectrum: Spectrum
    #: H, shape (2 n_groups, 2 n_groups), and b, shape (n_groups,) complex.
    quadratic: Array
    linear: Array
    #: w, shape (n_groups,).
    weights: Array
    #: The norms of the peak-scaled time courses; inf for a mode beyond float range.
    course_norms: Array
    n_times: int
    #: ‖Ψ₀‖, and the fraction of it that varies in time.
    data_norm: float
    fluctuation: float

    @cached_property
    def eigh(self) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of H."""
        values, vectors = np.linalg.eigh(self.quadratic)
        return np.maximum(values, 0.0), vectors

    @property
    def usable(self) -> Array:
        """Return the mask of groups whose amplitudes can be represented."""
        return np.isfinite(self.course_norms)

    @property
    def penalty_max(self) -> float:
        """Return the least γ / ‖Ψ₀‖ that removes every mode."""
        return float(np.max(2 * np.abs(self.linear) / self.weights))

    def gradient(self, z: Array) -> Array:
        """Return 2 (H z − b) for each row of `z`."""
        return 2 * ((z.view(float) @ self.quadratic).view(complex) - self.linear)

    def amplitudes(self, z: Array) -> Array:
        """Return the paper's α, one for each group."""
        spectrum = self.spectrum
        if spectrum.real:
            z = np.where(spectrum.sizes == 1, z.real, z)
        return z * (self.data_norm * self.weights / spectrum.sizes)


def build_objective(trajectory: Record, spectrum: Spectrum, scale: float) -> Objective:
    """Form the objective in one pass over the rows, whose size is about `scale`.

    Each mode is turned so that its entry of q is real and positive. That fixes the
    phases, which an eigensolver leaves arbitrary, in the same way on every route.
    """
    n_times, eigs = trajectory.n_samples - 1, spectrum.eigs
    n_groups, conjugates = len(eigs), spectrum.modes.conj()

    def moments(rows: Array, start: int) -> Array:
        rows = rows / scale
        courses = time_courses(eigs, start, start + len(rows), n_times)
        parts = np.vstack([courses.real, courses.imag])
        sums = parts @ rows
        linear = ((sums[:n_groups] - 1j * sums[n_groups:]) * conjugates).sum(axis=1)
        energy = [np.vdot(rows, rows)]
        return np.concatenate(
            [energy, linear, rows.sum(axis=0), (parts @ parts.T).flat]
        )

    totals = trajectory.sum_rows(moments, trajectory.n_features + 4 * n_groups)
    energy, linear, total, products = np.split(
        totals, np.cumsum([1, n_groups, trajectory.n_features])
    )
    (rr, ri), (ir, ii) = products.real.reshape(2, n_groups, 2, n_groups).swapaxes(1, 2)
    size = np.sqrt(energy[0].real)
    data_norm = float(size * scale)
    variance = 1 - np.vdot(total, total).real / (n_times * size**2)

    norms = np.sqrt(rr.diagonal() + ii.diagonal())
    log_norms = np.log(norms) + log_peaks(eigs, n_times)
    usable = log_norms < _LOG_RANGE + min(np.log(data_norm), 0.0)
    usable &= spectrum.modes.any(axis=1)
    norms = np.where(usable, norms, np.inf)
    root_sizes = np.sqrt(spectrum.sizes)

    if spectrum.real:
        linear = np.where(spectrum.sizes == 1, linear.real, linear)
    spectrum = replace(spectrum, modes=spectrum.modes * _phases(linear)[:, None])
    terms = spectrum.modes * (root_sizes / norms)[:, None]
    hermitian = (terms.conj() @ terms.T) * (rr + ii + 1j * (ri - ir))
    symmetric = None
    if spectrum.real:
        symmetric = (terms @ terms.T) * (rr - ii + 1j * (ri + ir))
    quadratic = _real_form(hermitian, symmetric)

    # The imaginary part of a real mode's amplitude and an unusable group are no
    # unknowns: with a unit row in H and nothing in b they stay at zero.
    idle = np.column_stack([~usable, ~usable | (spectrum.real & (spectrum.sizes == 1))])
    idle = idle.ravel()
    quadratic[idle] = quadratic[:, idle] = 0.0
    quadratic[idle, idle] = 1.0
    return Objective(
        spectrum,
        quadratic,
        (np.abs(linear) * root_sizes / (norms * size)).astype(complex),
        root_sizes * np.exp(-np.where(usable, log_norms, 0.0)),
        norms,
        n_times,
        data_norm,
        float(np.sqrt(max(variance, EPS))),
    )


def _real_form(hermitian: Array, symmetric: Array | None = None) -> Array:
    """Return the real matrix of z*Az, or given B of (z*Az + Re zᵀBz) / 2."""
    a, b = (
        (hermitian, 0 * hermitian)
        if symmetric is None
        else (hermitian / 2, symmetric / 2)
    )
    form = np.empty((2 * len(a), 2 * len(a)))
    form[::2, ::2], form[::2, 1::2] = a.real + b.real, -a.imag - b.imag
    form[1::2, ::2], form[1::2, 1::2] = a.imag - b.imag, a.real - b.real
    return form


def losses(objective: Objective, trajectory: Record, z: Array) -> Array:
    """Return %Π_loss for each row of `z`.

    The quadratic form cancels to eps ‖z‖², so small values come from the residual.
    """
    x = z.view(float)
    values = 1 + ((x @ objective.quadratic - 2 * objective.linear.view(float)) * x).sum(
        axis=1
    )
    cancelled = values < 1e-8 * (1 + (x * x).sum(axis=1))
    if cancelled.any():
        values[cancelled] = _residual_energies(objective, trajectory, z[cancelled])
    return 100 * np.sqrt(values)


def _residual_energies(objective: Objective, trajectory: Record, z: Array) -> Array:
    used = np.flatnonzero(z.any(axis=0))
    spectrum = objective.spectrum.take(used)
    factors = z[:, used] * np.sqrt(spectrum.sizes) / objective.course_norms[used]
    n_times, data_norm = objective.n_times, objective.data_norm

    def energies(rows: Array, start: int) -> Array:
        rows = rows / data_norm
        courses = time_courses(spectrum.eigs, start, start + len(rows), n_times).T
        if spectrum.real:
            courses = np.ascontiguousarray(courses.conj()).view(float)
        result = np.empty(len(factors))
        for index, factor in enumerate(factors):
            terms = factor[:, None] * spectrum.modes
            if spectrum.real:
                terms = np.hstack([terms.real, terms.imag]).reshape(-1, rows.shape[1])
            residual = rows - courses @ terms
            result[index] = np.vdot(residual, residual).real
        return result

    return trajectory.sum_rows(energies, trajectory.n_features + 4 * len(used))


def _phases(values: Array) -> Array:
    size = np.abs(values)
    return np.where(size > 1e-200, values / np.maximum(size, 1e-200), 1.0)
