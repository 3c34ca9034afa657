"""Fit the simulated output of some modes, by variable projection.

    x(t) ≈ Σ Re(cᵢ(t) φᵢ) + D u(t) + level,        cᵢ(t + 1) = μᵢ cᵢ(t) + bᵢ · u(t).

The shapes φ, D and the level are linear, and are projected out. Damped Gauss–Newton
steps move each μ, its gains and its first amplitudes. No measured value enters a
response, so noise does not bias the fit as it does a fit of single steps. For complex
data the real part is not taken.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._dmd.quadratic import as_parts, real_form
from ..._dmd.response import coefficients, delayed, recur, unit_kicks
from ..._input.sampling import Sampling
from ..._linalg import TINY, Array, energies, norm, solve_semidefinite, svd

#: A target is out of reach if it would take so many more steps like the last.
_PATIENCE = 6


@dataclass(frozen=True)
class Experiment:
    """The columns of a record, its inputs, and what a model of them may hold."""

    #: Shape (n_samples, n_columns), with a guess wherever it is not `seen`.
    outputs: Array
    seen: Array | None
    inputs: Array
    sampling: Sampling
    #: The terms of the level: none, a mean in each run, or a slope too.
    n_trends: int
    #: The least and the largest |μ|.
    radii: tuple[float, float]
    #: The misfit that rounding leaves.
    floor: float

    @property
    def real(self) -> bool:
        """Tell whether the outputs are real."""
        return self.outputs.dtype.kind != "c"

    @cached_property
    def kicks(self) -> Array:
        """Return the kicks of each unknown of a mode."""
        return unit_kicks(self.inputs, self.sampling.edges)

    @cached_property
    def known(self) -> Array:
        """Return the rows that need no mode: the inputs, and then the level."""
        sampling = self.sampling
        runs = sampling.runs(np.arange(sampling.n_samples))
        means = runs == np.arange(len(sampling.spans))[:, None]
        level = [means, sampling.steps()[None]][: self.n_trends]
        return np.vstack([self.inputs.T, *level])

    def allowed(self, eigs: Array) -> Array:
        """Return the nearest eigenvalues within the radii."""
        sizes = np.abs(eigs)
        return np.where(sizes > 0, eigs / (sizes + TINY), 1) * sizes.clip(*self.radii)


class Simulation:
    """The best fit for these μ, each with a row of first amplitudes and gains."""

    def __init__(self, experiment: Experiment, eigs: Array, unknowns: Array) -> None:
        self.experiment, self.eigs, self.unknowns = experiment, eigs, unknowns
        self.sizes = 1 + (experiment.real & (eigs.imag != 0))
        edges, pairs = experiment.sampling.edges, self.sizes == 2
        self.responses = coefficients(eigs, unknowns, experiment.inputs, edges)
        own = self.responses.real if experiment.real else self.responses
        design = np.vstack([own, -self.responses[pairs].imag, experiment.known])
        self.basis, inverse = orthonormal(design)
        projections = self.basis.conj().T @ experiment.outputs
        self.residual = experiment.outputs - self.basis @ projections
        if experiment.seen is not None:
            self.residual *= experiment.seen
        self.misfit = norm(self.residual) ** 2
        cuts = np.cumsum([len(eigs), pairs.sum(), experiment.inputs.shape[1]])
        own, turned, self.feedthrough, _ = np.split(inverse @ projections, cuts)
        self.shapes = own + 0j
        self.shapes[pairs] += 1j * turned

    @property
    def order(self) -> int:
        """Count the modes."""
        return int(self.sizes.sum())

    @property
    def response(self) -> Array:
        """Return the fitted outputs but for the level."""
        modal = self.responses.T @ self.shapes
        direct = self.experiment.inputs @ self.feedthrough
        return direct + (modal.real if self.experiment.real else modal)

    @cached_property
    def slopes(self) -> Array:
        """Return each mode's ∂c by its unknowns, and last by μ along its radius."""
        edges, turns = self.experiment.sampling.edges, np.exp(1j * np.angle(self.eigs))
        pushes = delayed(self.responses, edges) * turns[:, None]
        by_unknown = recur(self.eigs, self.experiment.kicks[None], edges)
        return np.hstack([by_unknown, recur(self.eigs, pushes[:, None], edges)])

    @cached_property
    def derivatives(self) -> tuple[Array, Array, Array]:
        """Return half the Gauss–Newton matrix and the descent, and what is held."""
        slopes, real = self.slopes, self.experiment.real
        held = np.zeros((*slopes.shape[:2], 2), bool)
        held[real & (self.sizes == 1), :, 1] = True
        # A mode's scale and phase are its shape's, so its main unknown stays.
        sizes = np.abs(self.unknowns) * np.linalg.norm(slopes[:, :-1], axis=2)
        held[np.arange(len(sizes)), sizes.argmax(axis=1)] = True
        hessian, gradient = normal_equations(
            slopes, self.shapes, self.residual, self.basis
        )
        low, high = self.experiment.radii
        outward = gradient.reshape(held.shape)[:, -1, 0] > 0
        radii = np.abs(self.eigs)
        held[:, -1, 0] = np.where(outward, radii > high - 1e-15, radii < low + 1e-15)
        return hessian, gradient, held.ravel() | ~(hessian.diagonal() > 0)

    def moved(self, step: Array) -> "Simulation":
        """Return the fit after a step in the order of `slopes`."""
        moves = step.view(complex).reshape(len(self.eigs), -1)
        eigs = self.eigs + moves[:, -1] * np.exp(1j * np.angle(self.eigs))
        eigs = np.where(self.experiment.real & (self.sizes == 1), eigs.real, eigs)
        experiment = self.refilled()
        eigs = experiment.allowed(eigs)
        return Simulation(experiment, eigs, self.unknowns + moves[:, :-1])

    def refilled(self) -> Experiment:
        """Return the experiment with this fit in its gaps."""
        experiment = self.experiment
        if experiment.seen is None:
            return experiment
        fitted = self.basis @ (self.basis.conj().T @ experiment.outputs)
        outputs = np.where(experiment.seen, experiment.outputs, fitted)
        return replace(experiment, outputs=outputs)

    def changed(self, kept: Array, eigs: Array, unknowns: Array) -> "Simulation":
        """Return the fit of the `kept` modes and some new ones, with nothing moved."""
        unknowns = np.vstack([self.unknowns[kept], unknowns])
        return Simulation(self.refilled(), np.r_[self.eigs[kept], eigs], unknowns)


def with_best_gains(experiment: Experiment, eigs: Array, shapes: Array) -> Simulation:
    """Return the fit whose amplitudes and gains are best for these μ and φ."""
    responses = recur(eigs, experiment.kicks[None], experiment.sampling.edges)
    basis = orthonormal(experiment.known)[0]
    left = experiment.outputs - basis @ (basis.conj().T @ experiment.outputs)
    hessian, gradient = normal_equations(responses, shapes, left, basis)
    step = damped_step(hessian, gradient, ~(hessian.diagonal() > 0), 1e-10)
    return Simulation(experiment, eigs, step.view(complex).reshape(len(eigs), -1))


def minimise(
    fit: Simulation, n_steps: int, settled: float, target: float | None = None
) -> Simulation:
    """Run Levenberg–Marquardt steps until one gains less than this share.

    With a `target` for the misfit, stop as soon as that is met or out of reach.
    """
    damping = 1e-5
    for count in range(n_steps * bool(fit.order)):
        if target is not None and fit.misfit < target:
            break
        hessian, gradient, held = fit.derivatives
        enough = settled * fit.misfit + 1e-6 * fit.experiment.floor
        while True:
            step = damped_step(hessian, gradient, held, damping)
            if not step @ gradient > enough / 10:
                return fit
            if (trial := fit.moved(step)).misfit < fit.misfit:
                break
            damping = max(10 * damping, 1e-6)
        gained, fit, damping = fit.misfit - trial.misfit, trial, damping / 10
        hopeless = count and target and _PATIENCE * gained < fit.misfit - target
        if gained < enough or hopeless:
            break
    return fit


def normal_equations(
    responses: Array, shapes: Array, left: Array, basis: Array
) -> tuple[Array, Array]:
    """Return H and b of ‖`left` − Σ z v φ‖² outside `basis`, with the z as real pairs.

    Each φ has several responses v, and `left` is outside `basis` already.
    """
    rows, real = responses.reshape(-1, len(left)), np.isrealobj(left)
    parts = as_parts(rows)
    inside = parts @ basis.conj()
    inside = as_parts(inside[: len(rows)] + 1j * inside[len(rows) :])
    hessian = real_form(
        np.repeat(shapes, responses.shape[1], axis=0),
        real,
        parts @ parts.T - inside @ inside.T,
        np.zeros(len(parts), bool),
    )
    pulls = responses @ (shapes @ left.conj().T)[:, :, None]
    return hessian, pulls.conj().ravel().view(float)


def damped_step(hessian: Array, right: Array, held: Array, damping: float) -> Array:
    """Solve with the diagonal raised by this share, and zero for what is `held`."""
    scales = ~held / np.sqrt(np.where(held, 1, hessian.diagonal()))
    matrix = hessian * scales * scales[:, None] + np.diag(held + damping)
    return (solve_semidefinite(matrix, (right.T * scales).T).T * scales).T


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Return orthonormal columns Q that span the rows, and T with `rows`ᵀ T = Q."""
    if not len(rows):
        return rows.T, np.zeros((0, 0))
    norms = np.sqrt(energies(rows))[:, None]
    scales = (norms > 0) / (norms + TINY)
    units = rows * scales
    squares, axes = np.linalg.eigh(units.conj() @ units.T)
    if squares[0] > 1e-4 * squares[-1]:  # Then the normal equations lose little.
        mix = axes / np.sqrt(squares)
        return units.T @ mix, mix * scales
    basis, factor = linalg.qr(units.T, mode="economic", check_finite=False)
    left, values, right = svd(factor)
    kept = values > 1e-12 * values[0]
    return basis @ left[:, kept], right[kept].conj().T / values[kept] * scales
