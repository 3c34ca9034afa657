"""Fit the simulated output of some modes, by variable projection.

    x(t) ≈ Σ Re(cᵢ(t) φᵢ) + D u(t) + level,        cᵢ(t + 1) = μᵢ cᵢ(t) + bᵢ · u(t).

The shapes φ, D and the level are linear, and are projected out. Damped Gauss–Newton
steps move each μ and its *unknowns*: its first amplitude in each run, and its gains b.
No measured value enters a response, so noise does not bias the fit as it does a fit of
single steps. For complex data the real part is not taken.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._dmd.quadratic import as_parts, real_form
from ..._dmd.response import coefficients, delayed, recur
from ..._linalg import TINY, Array, energies, gram_whitener, norm, truncated_svd
from .experiment import Experiment
from .plant import NormalEquations, Plant

#: A trial takes at most this many steps.
_N_STEPS = 8
#: It ends when a step gains less than this share of the misfit.
_TOLERANCE = 3e-3
#: Up to this condition of the responses, the normal equations lose little.
_WELL_CONDITIONED = 100.0
#: A target is out of reach if it would take this many more steps like the last.
_PATIENCE = 6


class Simulation:
    """The best fit for these μ, each with its row of `unknowns`."""

    def __init__(self, experiment: Experiment, eigs: Array, unknowns: Array) -> None:
        self.experiment = experiment
        self.eigs = eigs
        self.unknowns = unknowns
        pairs = experiment.real & (eigs.imag != 0)
        self.sizes = np.where(pairs, 2, 1)
        #: c(t), of shape (n_groups, n_samples).
        self.responses = coefficients(
            eigs, unknowns, experiment.inputs, experiment.sampling.edges
        )
        # For real data, Re(c φ) = Re c Re φ − Im c Im φ.
        leading = self.responses.real if experiment.real else self.responses
        design = np.vstack([leading, -self.responses[pairs].imag, experiment.known])
        self.basis, to_coefficients = _orthonormal_columns(design)
        projections = self.basis.conj().T @ experiment.outputs
        self.residual = experiment.outputs - self.basis @ projections
        if experiment.seen is not None:
            self.residual *= experiment.seen
        self.misfit = norm(self.residual) ** 2

        cuts = np.cumsum([len(eigs), pairs.sum(), experiment.inputs.shape[1]])
        parts = np.split(to_coefficients @ projections, cuts)
        #: φ, of shape (n_groups, n_columns).
        self.shapes = parts[0] + 0j
        self.shapes[pairs] += 1j * parts[1]
        self.feedthrough = parts[2]

    @property
    def order(self) -> int:
        """Count the modes."""
        return int(self.sizes.sum())

    @property
    def plant(self) -> Plant:
        """Return what was fitted, but for the level."""
        forward = np.zeros(len(self.eigs), bool)
        return Plant(self.eigs, self.unknowns, self.shapes, forward, self.feedthrough)

    @cached_property
    def slopes(self) -> Array:
        """Return each mode's ∂c by its unknowns, and last by μ along its radius.

        The shape is (n_groups, n_unknowns + 1, n_samples). Differentiating the
        recursion gives ∂c(t + 1) = μ ∂c(t) + c(t) ∂μ.
        """
        edges = self.experiment.sampling.edges
        by_unknown = recur(self.eigs, self.experiment.impulses[None], edges)
        impulses = delayed(self.responses, edges) * self._directions[:, None]
        return np.hstack([by_unknown, recur(self.eigs, impulses[:, None], edges)])

    @cached_property
    def derivatives(self) -> NormalEquations:
        """Return them by the real and the imaginary part of each row of `slopes`."""
        experiment = self.experiment
        slopes = self.slopes
        hessian, descent, free = _normal_equations(
            slopes, self.shapes, self.residual, self.basis
        )
        held = np.zeros((*slopes.shape[:2], 2), bool)
        held[self._is_real, :, 1] = True
        held[:, :-1][:, experiment.held] = True
        # A mode's scale and phase are its shape's, so its main unknown stays.
        effects = np.abs(self.unknowns) * np.linalg.norm(slopes[:, :-1], axis=2)
        held[np.arange(len(effects)), effects.argmax(axis=1)] = True
        radii = np.abs(self.eigs)
        held[:, -1, 0] = np.where(
            descent.reshape(held.shape)[:, -1, 0] > 0,
            radii > experiment.largest_radius - 1e-15,
            radii < experiment.least_radius + 1e-15,
        )
        return NormalEquations(hessian, descent, free & ~held.ravel())

    def moved(self, step: Array) -> "Simulation":
        """Return the fit after a step in the parameters of `derivatives`."""
        moves = step.view(complex).reshape(len(self.eigs), -1)
        eigs = self.eigs + moves[:, -1] * self._directions
        eigs = self.experiment.allowed(np.where(self._is_real, eigs.real, eigs))
        return Simulation(self.refilled(), eigs, self.unknowns + moves[:, :-1])

    def refilled(self) -> Experiment:
        """Return the experiment with this fit in its gaps."""
        experiment = self.experiment
        if experiment.seen is None:
            return experiment
        fitted = self.basis @ (self.basis.conj().T @ experiment.outputs)
        outputs = np.where(experiment.seen, experiment.outputs, fitted)
        return replace(experiment, outputs=outputs)

    def of_modes(self, kept: Array) -> "Simulation":
        """Return the fit of the modes in a mask, with nothing moved."""
        return Simulation(self.refilled(), self.eigs[kept], self.unknowns[kept])

    def with_mode(
        self, eig: Array, unknowns: Array, beside: Array | slice = slice(None)
    ) -> "Simulation":
        """Return the fit of a new mode beside some old ones, with nothing moved."""
        return Simulation(
            self.refilled(),
            np.append(self.eigs[beside], eig),
            np.vstack([self.unknowns[beside], unknowns]),
        )

    @property
    def _directions(self) -> Array:
        return np.exp(1j * np.angle(self.eigs))

    @property
    def _is_real(self) -> Array:
        return self.experiment.real & (self.sizes == 1)


def with_best_gains(experiment: Experiment, eigs: Array, shapes: Array) -> Simulation:
    """Return the fit whose amplitudes and gains are best for these μ and φ."""
    responses = recur(eigs, experiment.impulses[None], experiment.sampling.edges)
    basis = _orthonormal_columns(experiment.known)[0]
    rest = experiment.outputs - basis @ (basis.conj().T @ experiment.outputs)
    equations = _normal_equations(responses, shapes, rest, basis)
    held = np.tile(experiment.held.repeat(2), len(eigs))
    equations = equations._replace(free=equations.free & ~held)
    unknowns = equations.solve(equations.descent, damping=1e-10)
    return Simulation(experiment, eigs, unknowns.view(complex).reshape(len(eigs), -1))


def optimise(
    fit: Simulation,
    *,
    n_steps: int = _N_STEPS,
    tolerance: float = _TOLERANCE,
    target: float | None = None,
) -> Simulation:
    """Run Levenberg–Marquardt steps until one gains less than this share.

    With a `target` for the misfit, stop as soon as that is met or out of reach.
    """
    if not fit.order:
        return fit
    damping = 1e-5
    for n_done in range(n_steps):
        if target is not None and fit.misfit < target:
            break
        equations = fit.derivatives
        least_gain = tolerance * fit.misfit + 1e-6 * fit.experiment.floor
        while True:
            step = equations.solve(equations.descent, damping)
            if not step @ equations.descent > least_gain / 10:
                return fit
            trial = fit.moved(step)
            if trial.misfit < fit.misfit:
                break
            damping = max(10 * damping, 1e-6)
        gained = fit.misfit - trial.misfit
        fit = trial
        damping /= 10
        if gained < least_gain:
            break
        if n_done and target and _PATIENCE * gained < fit.misfit - target:
            break
    return fit


def _normal_equations(
    responses: Array, shapes: Array, rest: Array, basis: Array
) -> NormalEquations:
    """Return those of ‖`rest` − Σ z v φ‖² outside `basis`, with the z as real pairs.

    The `responses` v have the shape (n_groups, k, n_samples), and the `shapes` φ have
    (n_groups, n_columns). `rest` lies outside the columns of `basis` already.
    """
    rows = responses.reshape(-1, len(rest))
    parts = as_parts(rows)
    inside = parts @ basis.conj()
    inside = as_parts(inside[: len(rows)] + 1j * inside[len(rows) :])
    hessian = real_form(
        shapes=np.repeat(shapes, responses.shape[1], axis=0),
        real=np.isrealobj(rest),
        products=parts @ parts.T - inside @ inside.T,
        idle=np.zeros(len(parts), bool),
    )
    correlations = responses @ (shapes @ rest.conj().T)[:, :, None]
    descent = correlations.conj().ravel().view(float)
    return NormalEquations(hessian, descent, free=hessian.diagonal() > 0)


def _orthonormal_columns(rows: Array) -> tuple[Array, Array]:
    """Return orthonormal columns Q that span the rows, and T with `rows`ᵀ T = Q."""
    if not len(rows):
        return rows.T, np.zeros((0, 0))
    if (mix := gram_whitener(rows.conj() @ rows.T, _WELL_CONDITIONED)) is not None:
        return rows.T @ mix, mix
    norms = np.sqrt(energies(rows))[:, None]
    scales = (norms > 0) / (norms + TINY)
    units = rows * scales
    columns, factor = linalg.qr(units.T, mode="economic", check_finite=False)
    left, values, right = truncated_svd(factor, cutoff=1e-12)
    return columns @ left, right.conj().T / values * scales
