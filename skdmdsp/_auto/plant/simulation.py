"""Fit the simulated output of some modes, by variable projection.

    x(t) ≈ Σ Re(cᵢ(t) φᵢ) + D u(t) + level,        cᵢ(t + 1) = μᵢ cᵢ(t) + bᵢ · u(t).

The shapes φ, D and the level are linear, and are projected out. Damped Gauss–Newton
steps move each μ and its *unknowns*: its first amplitude in each run, and its gains b.
No measured value enters a response, so noise does not bias the fit as it does a fit of
single steps. For complex data the real part is not taken.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import linalg

from ..._dmd.quadratic import as_parts, real_form
from ..._dmd.response import coefficients, recur
from ..._linalg import TINY, Array, energies, gram_whitener, norm, truncated_svd
from ..._optimise import NormalEquations, newton_steps
from .experiment import Experiment
from .plant import Plant, PlantFit

#: Up to this condition of the responses, the normal equations lose little.
_WELL_CONDITIONED = 100.0


class Simulation(PlantFit):
    """The best fit for these μ, each with its row of `unknowns`."""

    def __init__(self, experiment: Experiment, eigs: Array, unknowns: Array) -> None:
        self.experiment = experiment
        self.eigs = eigs
        self.unknowns = unknowns
        pairs = experiment.real & (eigs.imag != 0)
        self.sizes = np.where(pairs, 2, 1)
        self.courses = coefficients(
            eigs, unknowns, experiment.inputs, experiment.sampling.edges
        )
        # For real data, Re(c φ) = Re c Re φ − Im c Im φ.
        leading = self.courses.real if experiment.real else self.courses
        design = np.vstack([leading, -self.courses[pairs].imag, experiment.known])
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
        forward = np.zeros(len(eigs), bool)
        self.plant = Plant(eigs, unknowns, self.shapes, forward, feedthrough=parts[2])

    @cached_property
    def derivatives(self) -> NormalEquations:
        equations = _normal_equations(
            self.slopes, self.shapes, self.residual, self.basis
        )
        by_radius = equations.descent.reshape(len(self.eigs), -1, 2)[:, -1, 0]
        free = self.may_move(outward=by_radius > 0).ravel()
        return replace(equations, free=equations.free & free)

    def moved(self, step: Array) -> "Simulation":
        plant = self.plant_after(step.view(complex).reshape(len(self.eigs), -1))
        return Simulation(self.refilled(), plant.eigs, plant.unknowns)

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


def with_best_gains(experiment: Experiment, eigs: Array, shapes: Array) -> Simulation:
    """Return the fit whose amplitudes and gains are best for these μ and φ."""
    responses = recur(eigs, experiment.impulses[None], experiment.sampling.edges)
    basis = _orthonormal_columns(experiment.known)[0]
    rest = experiment.outputs - basis @ (basis.conj().T @ experiment.outputs)
    equations = _normal_equations(responses, shapes, rest, basis)
    held = np.tile(experiment.held.repeat(2), len(eigs))
    equations = replace(equations, free=equations.free & ~held)
    unknowns = equations.solve(equations.descent, damping=1e-10)
    return Simulation(experiment, eigs, unknowns.view(complex).reshape(len(eigs), -1))


def optimise(
    fit: Simulation, *, n_steps: int = 8, share: float = 3e-3, target: float = 0.0
) -> Simulation:
    """Take at most so many steps, until one gains less than this share of the misfit.

    With a `target` for the misfit, stop once that is met, or is six such steps away.
    """
    if not fit.order or fit.misfit < target:
        return fit
    steps = newton_steps(fit, tolerance=1e-6 * fit.experiment.floor, share=share)
    for n_done, trial in enumerate(islice(steps, n_steps)):
        is_hopeless = n_done and 6 * (fit.misfit - trial.misfit) < trial.misfit - target
        fit = trial
        if target and (fit.misfit < target or is_hopeless):
            break
    return fit


def _normal_equations(
    responses: Array, shapes: Array, rest: Array, basis: Array
) -> NormalEquations:
    """Return the equations of ‖`rest` − Σ z v φ‖² outside `basis`, in real pairs z.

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
