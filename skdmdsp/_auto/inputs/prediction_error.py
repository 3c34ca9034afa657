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

from ..._dmd.response import delayed, recur
from ..._linalg import TINY, Array
from .experiment import Experiment
from .lags import (
    around_run_means,
    lagged,
    least_variance,
    nested_log_dets,
    predictable,
    regular_factor,
)
from .plant import NormalEquations, Plant

#: The noise has at most this many lags, and this many coefficients for each output.
_MOST_LAGS = 20
_MOST_COEFFICIENTS = 40
#: Each of them costs this much. That is little, as a poor noise model brings back bias.
_LAG_CHARGE = 4.0
#: A trial takes at most this many steps.
_N_STEPS = 15
#: It ends when a step gains less than this. One standard error is worth 1.
_TOLERANCE = 0.3
#: A response may be at most this many times the outputs.
_LARGEST = 1e4
#: A step is given up after this many rises of the damping.
_N_DAMPINGS = 8


def noise_lags(experiment: Experiment) -> int:
    """Return the most lags that the noise may have."""
    n_rows, n_columns = experiment.outputs.shape
    of_runs = int(np.median(experiment.sampling.lengths)) // 4
    most = min(_MOST_COEFFICIENTS, n_rows // 10) // n_columns
    return min(_MOST_LAGS, most, of_runs)


class Prediction:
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
            self.rest = experiment.outputs - plant.response(experiment)
        self.criterion = np.inf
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
        self.criterion = float(criteria.min() + np.logaddexp(0, self._growth).sum())

    @property
    def _growth(self) -> Array:
        """Return N log |μ|² of each group. Its softplus is the term of the all-pass."""
        radii = np.maximum(np.abs(self.plant.eigs), TINY)
        return 2 * self.n_rows * self.plant.sizes * np.log(radii)

    @cached_property
    def derivatives(self) -> NormalEquations:
        """Return them by the parameters in the order of `moved`."""
        slopes, free = _slopes(self.experiment, self.plant)
        errors, slopes = self._whitened(slopes[:, free])
        hessian = np.zeros((len(free), len(free)))
        hessian[np.ix_(free, free)] = slopes @ slopes.T
        descent = np.zeros(len(free))
        descent[free] = slopes @ errors
        radii = np.maximum(np.abs(self.plant.eigs), TINY)
        of_radii = self._of_eigs[:, 0]
        of_all_pass = self.n_rows * self.plant.sizes / radii
        descent[of_radii] -= of_all_pass * special.expit(self._growth)
        free[of_radii] &= np.where(
            descent[of_radii] > 0,
            radii < self.experiment.largest_radius - 1e-15,
            radii > self.experiment.least_radius + 1e-15,
        )
        return NormalEquations(hessian, descent, free & (hessian.diagonal() > 0))

    def moved(self, step: Array) -> "Prediction":
        """Return the fit after a step: each group's μ, unknowns and φ, and then D."""
        plant = self.plant
        n_direct = plant.feedthrough.size
        width = 1 + plant.unknowns.shape[1] + plant.shapes.shape[1]
        moves = step[:-n_direct].view(complex).reshape(-1, width)
        of_eigs, of_unknowns, of_shapes = np.hsplit(moves, [1, -plant.shapes.shape[1]])
        eigs = plant.eigs + of_eigs[:, 0] * _directions(plant)
        plant = Plant(
            eigs=self.experiment.allowed(np.where(plant.sizes == 1, eigs.real, eigs)),
            unknowns=plant.unknowns + of_unknowns,
            shapes=plant.shapes + of_shapes,
            backward=plant.backward,
            feedthrough=plant.feedthrough
            + step[-n_direct:].reshape(plant.feedthrough.shape),
        )
        return Prediction(self.experiment, plant)

    def standard_errors(self) -> Array:
        """Return those of each log μ, as complex numbers; 0 for what is fixed."""
        equations = self.derivatives
        places = self._of_eigs.ravel()
        inverse = equations.solve(np.eye(len(equations.free))[places], damping=0.0)
        variances = np.abs(inverse[np.arange(len(places)), places])
        return np.sqrt(variances).view(complex) / np.maximum(
            np.abs(self.plant.eigs), 1e-100
        )

    def mask_of(self, *, amplitudes: bool) -> Array:
        """Mask the parameters that are amplitudes, or else those of φ and D."""
        plant = self.plant
        n_unknowns = plant.unknowns.shape[1]
        places = np.arange(-1, n_unknowns + plant.shapes.shape[1]).repeat(2)
        n_runs = len(self.experiment.sampling.spans)
        of_group = (
            (places >= 0) & (places < n_runs) if amplitudes else places >= n_unknowns
        )
        of_groups = np.tile(of_group, len(plant.eigs))
        return np.append(of_groups, np.full(plant.feedthrough.size, not amplitudes))

    @property
    def _of_eigs(self) -> Array:
        """Return the positions of each μ's two parameters: its radius, and across."""
        plant = self.plant
        width = 1 + plant.unknowns.shape[1] + plant.shapes.shape[1]
        return 2 * width * np.arange(len(plant.eigs))[:, None] + np.arange(2)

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
    if fit.criterion == np.inf:
        return fit
    equations = fit.derivatives
    linear = equations._replace(free=equations.free & fit.mask_of(amplitudes=False))
    return fit.moved(linear.solve(linear.descent, damping=1e-10))


def with_plain_amplitudes(fit: Prediction) -> Prediction:
    """Fit the amplitudes to the changes of the rest, and keep that if it is better.

    A long autoregression can predict the transient of a wrong amplitude, and then hides
    it from every step.
    """
    if fit.criterion == np.inf or not fit.n_lags:
        return fit
    slopes, free = _slopes(fit.experiment, fit.plant)
    free &= fit.mask_of(amplitudes=True)
    within = fit.experiment.sampling.followed()[:-1] & fit.used[1:]
    changes = np.diff(slopes[:, free], axis=0)[within].swapaxes(1, 2)
    target = np.diff(fit.rest, axis=0)[within].ravel()
    step = np.zeros(len(free))
    design = changes.reshape(len(target), -1)
    step[free] = np.linalg.lstsq(design, target, rcond=1e-10)[0]
    return min(fit, fit.moved(step), key=lambda one: one.criterion)


def minimise(
    fit: Prediction, *, n_steps: int = _N_STEPS, tolerance: float = _TOLERANCE
) -> Prediction:
    """Run Levenberg–Marquardt steps until one gains less than the tolerance."""
    damping = 1e-6
    for _ in range(n_steps if fit.criterion < np.inf else 0):
        equations = fit.derivatives
        for _ in range(_N_DAMPINGS):
            step = equations.solve(equations.descent, damping)
            if not step @ equations.descent > tolerance / 10:
                return fit
            trial = fit.moved(step)
            if trial.criterion < fit.criterion:
                break
            damping = max(10 * damping, 1e-5)
        else:
            return fit
        gained = fit.criterion - trial.criterion
        fit = _stably_summed(trial)
        damping /= 10
        if gained < tolerance:
            break
    return fit


def on_experiment(experiment: Experiment, plant: Plant) -> Prediction:
    """Return the best fit near a plant that was fitted to other inputs or options."""
    if not experiment.direct:
        plant = replace(plant, feedthrough=0 * plant.feedthrough)
    return minimise(Prediction(experiment, plant))


def _stably_summed(fit: Prediction) -> Prediction:
    """Turn the sum of each mode that has crossed the unit circle."""
    grows = (np.abs(fit.plant.eigs) > 1) & (not fit.experiment.at_rest)
    plant = fit.plant.summed(grows, fit.experiment)
    return fit if plant is fit.plant else Prediction(fit.experiment, plant)


def _directions(plant: Plant) -> Array:
    return np.exp(1j * np.angle(plant.eigs))


def _slopes(experiment: Experiment, plant: Plant) -> tuple[Array, Array]:
    """Return the response's slope by each real parameter, and the mask of free ones.

    The shape is (n_samples, n_parameters, n_columns). Differentiating the recursion
    gives ∂c(t + 1) = μ ∂c(t) + c(t) ∂μ.
    """
    edges = experiment.sampling.edges
    n_samples, n_columns = experiment.outputs.shape
    courses = plant.courses(experiment)
    of_eigs = delayed(courses, edges) * _directions(plant)[:, None]
    by_eig = recur(plant.eigs, of_eigs[:, None], edges, plant.backward)
    by_unknown = recur(plant.eigs, experiment.impulses[None], edges, plant.backward)
    dynamic = np.hstack([by_eig, by_unknown]).transpose(2, 0, 1)
    by_shape = courses.T[:, :, None, None] * np.eye(n_columns)
    modal = np.concatenate(
        [dynamic[..., None] * plant.shapes[:, None], by_shape], axis=2
    )
    # The slope of Re(z s) is Re s along Re z, and −Im s along Im z.
    parts = np.stack([modal.real, -modal.imag], axis=3).reshape(
        n_samples, -1, n_columns
    )
    direct = experiment.inputs[:, :, None, None] * np.eye(n_columns)
    slopes = np.hstack([parts, direct.reshape(n_samples, -1, n_columns)])

    free = np.ones((*modal.shape[1:3], 2), bool)
    free[plant.sizes == 1, :, 1] = False
    free[:, 1 + np.flatnonzero(experiment.held)] = False
    # A mode's scale and phase are its shape's, so its main gain stays.
    n_runs = len(edges) - 1
    main = 1 + n_runs + np.abs(plant.unknowns[:, n_runs:]).argmax(axis=1)
    free[np.arange(len(main)), main] = False
    return slopes, np.append(free, np.full(plant.feedthrough.size, experiment.direct))
