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

With several runs, J is the sum of theirs, z has a row for each, and |z| is the norm of
a group's unknowns over all runs. Runs of one length share H. With inputs, z has a
further row of gains for each, and one large H couples all the rows: see `forced`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._dmd.response import coefficients, outgrows, recur, unit_impulses
from ..._dmd.spectrum import Spectrum
from ..._input.time.sampling import Sampling
from ..._linalg import Array

#: Up to so many modes, even a singular problem is solved quickly.
_MANY = 32


@dataclass(frozen=True)
class Forcing:
    """The inputs of an objective, orthonormal over the rows that count."""

    inputs: Array
    #: The matrix that makes them of the user's.
    mix: Array
    sampling: Sampling
    #: U* Ψ₀ / ‖Ψ₀‖: the feedthrough of a model without modes.
    direct: Array
    #: Whether modes that outgrow the runs are summed backward.
    is_bounded: bool = False

    def backward(self, eigs: Array) -> Array:
        """Mask those modes, whose unknown in each run is their value at its end."""
        return outgrows(eigs, self.sampling.edges) & self.is_bounded

    def coefficients(self, eigs: Array, unknowns: Array) -> Array:
        """Return c(t) at the rows that count, for a column of unknowns a mode."""
        edges = self.sampling.edges
        responses = coefficients(
            eigs, unknowns.T, self.inputs, edges, self.backward(eigs)
        )
        return np.where(self.sampling.followed(), responses, 0)

    def first_amplitudes(self, eigs: Array, unknowns: Array) -> Array:
        """Return each run's c(0), for unknowns of shape (..., n_unknowns, n_modes)."""
        edges = self.sampling.edges
        starts = unknowns[..., : len(edges) - 1, :].copy()
        if (backward := self.backward(eigs)).any():
            impulses = unit_impulses(self.inputs, edges)[None]
            weights = recur(eigs[backward], impulses, edges, backward[backward])[
                ..., edges[:-1]
            ]
            starts[..., backward] = np.einsum(
                "...um,mur->...rm", unknowns[..., backward], weights
            )
        return starts


@dataclass(frozen=True)
class Objective:
    """The amplitude problem of `spectrum` on all but the last snapshot of each run."""

    spectrum: Spectrum
    #: H, shape (2 n_groups, 2 n_groups), and b, shape (n_groups,) complex. With runs b
    #: has a leading axis of those, and so has H if their lengths differ.
    quadratic: Array
    linear: Array
    #: w, shape (n_groups,).
    weights: Array
    #: The norms of the peak-scaled time courses; inf for a mode beyond float range.
    course_norms: Array
    #: The snapshots that count, in the longest run.
    n_times: int
    #: ‖Ψ₀‖, and the fraction of it that varies in time.
    data_norm: float
    fluctuation: float
    #: None if there are no runs.
    runs: Sampling | None = None
    forcing: Forcing | None = None
    #: The share of ‖Ψ₀‖ that lies outside the features, since a stream has cut it off.
    cut: float = 0.0

    def with_cut(self, size: float) -> "Objective":
        """Count a further part of Ψ₀, of this norm, which varies and no mode fits."""
        whole = float(np.hypot(self.data_norm, size))
        kept = self.data_norm / whole
        return replace(
            self,
            linear=self.linear * kept,
            data_norm=whole,
            fluctuation=float(np.hypot(self.fluctuation * kept, size / whole)),
            cut=size / whole,
        )

    @property
    def n_rows(self) -> int:
        """Return the number of snapshots that count, in all runs."""
        return self.n_times if self.runs is None else int((self.runs.lengths - 1).sum())

    @property
    def has_stub(self) -> bool:
        """Tell whether one run has too few values for many modes, and others more."""
        if self.runs is None or self.quadratic.ndim == 2:
            return False
        rank = self.spectrum.sizes.sum()
        n_values = (self.runs.lengths - 1) * self.spectrum.modes.shape[1]
        return bool(rank > _MANY and np.any((n_values > 0) & (n_values < rank)))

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
        return float(np.max(2 * self.magnitudes(self.linear) / self.weights))

    @property
    def relative_unit(self) -> float:
        """Return 2 √N ‖Ψ₀ − its mean in time‖.

        A steady mode with the amplitude α has a term of the norm √N |α|, and leaves at
        γ = 2 N |α|. So this γ just removes one that is as large as all that varies.
        With runs, that holds if N counts the snapshots of the average run.
        """
        n_runs = 1 if self.runs is None else len(self.runs.lengths)
        variation = self.fluctuation * self.data_norm
        return 2 * (self.n_rows / n_runs) ** 0.5 * variation

    def gradient(self, z: Array) -> Array:
        """Return 2 (H z − b) for each row of `z`."""
        return 2 * (self.times(z.view(float)).view(complex) - self.linear)

    def times(self, x: Array) -> Array:
        """Return H x for each row of the real `x`."""
        if self.forcing is not None:
            return (x.reshape(-1, len(self.quadratic)) @ self.quadratic).reshape(
                x.shape
            )
        if self.quadratic.ndim == 2:
            return x @ self.quadratic
        by_run = x.reshape(-1, *x.shape[-2:]).swapaxes(0, 1) @ self.quadratic
        return np.ascontiguousarray(by_run.swapaxes(0, 1)).reshape(x.shape)

    def magnitudes(self, z: Array) -> Array:
        """Return each group's |z|."""
        return np.abs(z) if self.linear.ndim == 1 else np.hypot.reduce(np.abs(z), -2)

    def across(self, values: Array) -> Array:
        """Let one value for each group broadcast over the runs."""
        return values if self.linear.ndim == 1 else values[..., None, :]

    def term_norms(self, z: Array) -> Array:
        """Return the norm of each group's term over ‖Ψ₀‖; short runs hold less."""
        if self.forcing is not None:
            unknowns = self.amplitudes(z) / self.data_norm
            responses = self.forcing.coefficients(self.spectrum.eigs, unknowns)
            return np.sqrt(self.spectrum.sizes) * np.linalg.norm(responses, axis=1)
        if self.quadratic.ndim == 2:
            return self.magnitudes(z)
        diagonals = self.quadratic.diagonal(axis1=1, axis2=2)
        longest = diagonals[self.runs.lengths.argmax()]  # type: ignore[union-attr]
        real = self.spectrum.real & (self.spectrum.sizes == 1)
        energies = [
            part[..., ::2] + ~real * part[..., 1::2] for part in (diagonals, longest)
        ]
        return self.magnitudes(z * np.sqrt(energies[0] / energies[1]))

    def unknowns(self, groups: Array) -> Array:
        """Return the rows of H that belong to these groups."""
        firsts = np.arange(0, self.quadratic.shape[-1], 2 * len(self.weights))
        return (firsts[:, None, None] + 2 * groups[:, None] + np.arange(2)).ravel()

    def take(self, groups: Array) -> "Objective":
        """Return the problem of these groups alone."""
        unknowns = self.unknowns(groups)
        return replace(
            self,
            spectrum=self.spectrum.take(groups),
            quadratic=np.ascontiguousarray(
                self.quadratic[..., unknowns[:, None], unknowns]
            ),
            linear=np.ascontiguousarray(self.linear[..., groups]),
            weights=self.weights[groups],
            course_norms=self.course_norms[groups],
        )

    def amplitudes(self, z: Array) -> Array:
        """Return the paper's α, one for each group; with inputs, the gains too."""
        spectrum = self.spectrum
        if spectrum.real:
            z = np.where(spectrum.sizes == 1, z.real, z)
        return z * (self.data_norm * self.weights / spectrum.sizes)

    def split(self, eigs: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Return the α of modes with these unknowns, and the gains of the inputs."""
        if self.forcing is None:
            shape = amplitudes.shape[: -self.linear.ndim]
            return amplitudes, np.zeros((*shape, amplitudes.shape[-1], 0), complex)
        starts = self.forcing.first_amplitudes(eigs, amplitudes)
        gains = amplitudes[..., starts.shape[-2] :, :]
        gains = (self.forcing.mix @ gains).swapaxes(-1, -2)
        return starts[..., 0, :] if self.runs is None else starts, gains

    def per_mode(self, z: Array) -> tuple[Array, Array]:
        """Return the α and the gains of every mode."""
        spectrum = self.spectrum
        return self.split(
            spectrum.per_mode(spectrum.eigs), spectrum.per_mode(self.amplitudes(z))
        )
