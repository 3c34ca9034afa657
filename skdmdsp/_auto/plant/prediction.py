"""Fit a plant together with its noise, by the errors of their one-step predictor.

This is the prediction-error method in the form of Box and Jenkins (Ljung, 1999). With v
what the plant's response leaves of the outputs, the errors are

    e(t) = v(t) − Σ Aₖ v(t − k) − a constant for each run,

and the criterion is N log det Σ, for their covariance Σ. Feedback makes the inputs
depend on past noise, which biases a fit of v. They do not depend on the next e.

An unstable mode is summed backward. Its v is then bounded, and its e differs from that
of the causal predictor by an all-pass filter of gain |μ| (Forssell and Ljung, 2000). So
such a mode adds N log |μ|² to the criterion.

The Aₖ are linear, and are projected out. Damped Gauss–Newton steps move the plant.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..._linalg import TINY, Array
from ..._optimise import NormalEquations, minimise
from .experiment import Experiment
from .lags import (
    around_run_means,
    lagged,
    least_variance,
    nested_log_dets,
    predictable,
    regular_factor,
)
from .plant import Plant, PlantFit

#: The noise has at most this many lags, and this many coefficients for each output.
_MOST_LAGS = 20
_MOST_COEFFICIENTS = 40
#: Each of them costs this much. That is little, as a poor noise model brings back bias.
_LAG_CHARGE = 4.0
#: A response may be at most this many times the outputs.
_LARGEST = 1e4


def noise_lags(experiment: Experiment) -> int:
    """Return the most lags that the noise may have."""
    n_rows, n_columns = experiment.outputs.shape
    of_runs = int(np.median(experiment.sampling.lengths)) // 4
    most = min(_MOST_COEFFICIENTS, n_rows // 10) // n_columns
    return min(_MOST_LAGS, most, of_runs)


class Prediction(PlantFit):
    """A plant, and the best autoregression of what it leaves."""

    def __init__(self, experiment: Experiment, plant: Plant) -> None:
        self.experiment = experiment
        self.plant = plant
        most = noise_lags(experiment)
        sampling = experiment.sampling
        n_columns = experiment.outputs.shape[1]
        self.used = predictable(experiment, most)
        self.n_rows = int(self.used.sum())
        with np.errstate(all="ignore"):
            modal = (self.courses.T @ plant.shapes).real
            self.rest = (
                experiment.outputs - modal - experiment.inputs @ plant.feedthrough
            )
        self.misfit = np.inf
        # A far larger response would round the outputs away, and then seem exact.
        if not np.abs(self.rest).max() < _LARGEST * np.abs(experiment.outputs).max():
            return
        columns = lagged(self.rest, [*range(1, most + 1), 0], sampling)
        self.columns = around_run_means(columns, self.used, sampling)
        self.factor = regular_factor(self.columns)
        counts = n_columns * np.arange(most + 1)
        floor = least_variance(experiment)
        criteria = nested_log_dets(self.factor, n_columns, counts, self.n_rows, floor)
        criteria += _LAG_CHARGE * n_columns * counts
        self.n_lags = int(criteria.argmin())
        self.misfit = float(criteria.min() + np.logaddexp(0, self._growth).sum())

    @property
    def _growth(self) -> Array:
        """Return N log |μ|² of each group. Its softplus is the term of the all-pass."""
        radii = np.maximum(np.abs(self.plant.eigs), TINY)
        return 2 * self.n_rows * self.plant.sizes * np.log(radii)

    @cached_property
    def derivatives(self) -> NormalEquations:
        """Return the equations in each group's parameters and φ, and then in D."""
        radii = np.maximum(np.abs(self.plant.eigs), TINY)
        of_all_pass = (
            self.n_rows * self.plant.sizes / radii * special.expit(self._growth)
        )
        of_radii = self._of_eigs[:, 0]
        used = self._free(outward=np.zeros(len(radii), bool))
        used[of_radii] = True
        errors, slopes = self._whitened(self.response_slopes()[:, used])
        hessian = np.zeros((len(used), len(used)))
        hessian[np.ix_(used, used)] = slopes @ slopes.T
        descent = np.zeros(len(used))
        descent[used] = slopes @ errors
        descent[of_radii] -= of_all_pass
        free = self._free(outward=descent[of_radii] > 0)
        return NormalEquations(hessian, descent, free & (hessian.diagonal() > 0))

    def response_slopes(self) -> Array:
        """Return ∂x by each real parameter, (n_samples, n_parameters, n_columns)."""
        n_samples, n_columns = self.rest.shape
        by_mode = self.slopes.transpose(2, 0, 1)[..., None] * self.plant.shapes[:, None]
        by_shape = self.courses.T[:, :, None, None] * np.eye(n_columns)
        modal = np.concatenate([by_mode, by_shape], axis=2)
        # The slope of Re(z s) is Re s along Re z, and −Im s along Im z.
        parts = np.stack([modal.real, -modal.imag], axis=3)
        direct = self.experiment.inputs[:, :, None, None] * np.eye(n_columns)
        return np.hstack(
            [one.reshape(n_samples, -1, n_columns) for one in (parts, direct)]
        )

    def moved(self, step: Array) -> "Prediction":
        n_direct = self.plant.feedthrough.size
        n_columns = self.rest.shape[1]
        moves = (
            step[:-n_direct].view(complex).reshape(-1, self.slopes.shape[1] + n_columns)
        )
        plant = replace(
            self.plant_after(moves[:, :-n_columns]),
            shapes=self.plant.shapes + moves[:, -n_columns:],
            feedthrough=self.plant.feedthrough
            + step[-n_direct:].reshape(-1, n_columns),
        )
        # A mode that has crossed the unit circle is summed the other way from here on.
        grows = (np.abs(plant.eigs) > 1) & (not self.experiment.at_rest)
        with np.errstate(all="ignore"):
            return Prediction(self.experiment, plant.summed(grows, self.experiment))

    def standard_errors(self) -> Array:
        """Return the errors of each log μ, as complex numbers; 0 for what is fixed."""
        equations = self.derivatives
        places = self._of_eigs.ravel()
        inverse = equations.solve(np.eye(len(equations.free))[places], damping=0.0)
        return self.errors_of_logs(inverse[np.arange(len(places)), places])

    def mask_of(self, *, amplitudes: bool) -> Array:
        """Mask the parameters that are amplitudes, or else those of φ and D."""
        plant = self.plant
        n_unknowns = plant.unknowns.shape[1]
        places = np.arange(n_unknowns + 1 + plant.shapes.shape[1]).repeat(2)
        n_runs = len(self.experiment.sampling.spans)
        of_group = places < n_runs if amplitudes else places > n_unknowns
        of_groups = np.tile(of_group, len(plant.eigs))
        return np.append(of_groups, np.full(plant.feedthrough.size, not amplitudes))

    @property
    def _of_eigs(self) -> Array:
        """Return the positions of each μ's two parameters: its radius, and across."""
        plant = self.plant
        width = 1 + plant.unknowns.shape[1] + plant.shapes.shape[1]
        return (
            2 * width * np.arange(len(plant.eigs))[:, None]
            + 2 * plant.unknowns.shape[1]
            + np.arange(2)
        )

    def _free(self, outward: Array) -> Array:
        of_modes = self.may_move(outward)
        # A shape is real where its μ is.
        of_shapes = np.ones((*self.plant.shapes.shape, 2), bool)
        of_shapes[self.plant.sizes == 1, :, 1] = False
        of_direct = np.full(self.plant.feedthrough.size, self.experiment.direct)
        return np.append(np.hstack([of_modes, of_shapes]), of_direct)

    def _whitened(self, slopes: Array) -> tuple[Array, Array]:
        """Return the errors at unit variance, and a row of their slopes a parameter."""
        sampling = self.experiment.sampling
        n_samples, n_free, n_columns = slopes.shape
        count = self.n_lags * n_columns
        triangle = self.factor[:count, :count]
        past = self.columns[:, :count]
        matrices = linalg.solve_triangular(triangle, self.factor[:count, -n_columns:])
        errors = self.columns[:, -n_columns:] - past @ matrices
        covariance = errors.T @ errors / self.n_rows
        values, vectors = np.linalg.eigh(covariance)
        floor = max(least_variance(self.experiment), 1e-15 * values[-1])
        whitener = vectors / np.sqrt(values.clip(0) + floor)

        rows = np.arange(n_samples)
        positions = sampling.steps()
        filtered = slopes.reshape(-1, n_columns).dot(whitener)
        for lag, matrix in enumerate(matrices.reshape(-1, n_columns, n_columns), 1):
            earlier = slopes[rows - np.minimum(lag, positions)]
            filtered -= earlier.reshape(-1, n_columns).dot(matrix @ whitener)
        filtered = around_run_means(
            filtered.reshape(n_samples, -1), self.used, sampling
        )
        basis = linalg.solve_triangular(triangle, past.T, trans="T")
        filtered -= basis.T @ (basis @ filtered)
        by_parameter = filtered.reshape(self.n_rows, n_free, n_columns).swapaxes(0, 1)
        return (errors @ whitener).ravel(), by_parameter.reshape(n_free, errors.size)


def with_best_shapes(experiment: Experiment, plant: Plant) -> Prediction:
    """Return the fit whose φ and D are best for the noise that a plant leaves now."""
    fit = Prediction(experiment, plant)
    if fit.misfit == np.inf:
        return fit
    equations = fit.derivatives
    linear = replace(equations, free=equations.free & fit.mask_of(amplitudes=False))
    return fit.moved(linear.solve(linear.descent, damping=1e-10))


def with_plain_amplitudes(fit: Prediction) -> Prediction:
    """Fit the amplitudes to the changes of the rest, and keep that if it is better.

    A long autoregression can predict the transient of a wrong amplitude, and then hides
    it from every step.
    """
    if fit.misfit == np.inf or not fit.n_lags or fit.experiment.at_rest:
        return fit
    slopes = fit.response_slopes()
    free = fit.mask_of(amplitudes=True)
    within = fit.experiment.sampling.followed()[:-1] & fit.used[1:]
    changes = np.diff(slopes[:, free], axis=0)[within].swapaxes(1, 2)
    target = np.diff(fit.rest, axis=0)[within].ravel()
    step = np.zeros(len(free))
    design = changes.reshape(len(target), -1)
    step[free] = np.linalg.lstsq(design, target, rcond=1e-10)[0]
    return min(fit, fit.moved(step), key=lambda one: one.misfit)


def refine(fit: Prediction, *, n_steps: int = 15, tolerance: float = 0.1) -> Prediction:
    """Take steps until one gains less than `tolerance`. A standard error is worth 1."""
    if fit.misfit == np.inf:
        return fit
    return minimise(fit, n_steps=n_steps, tolerance=tolerance, damping=1e-6)


def on_experiment(experiment: Experiment, plant: Plant) -> Prediction:
    """Return the best fit near a plant that was fitted to other inputs or options."""
    if not experiment.direct:
        plant = replace(plant, feedthrough=0 * plant.feedthrough)
    return refine(Prediction(experiment, plant))
