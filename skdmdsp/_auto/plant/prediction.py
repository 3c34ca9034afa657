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

`best_order` fits one order after another, and charges for each mode.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..._linalg import TINY, Array, svd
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
#: The highest order that is tried.
_HIGHEST_ORDER = 16
#: The order is chosen on at most this many values of each run. Those times the square
#: of the parameters stay below `_MOST_WORK`, which bounds the time of a fit.
_MOST_VALUES = 4096
_MOST_WORK = 6e7
#: No higher order is tried after this many in a row have lost.
_PATIENCE = 2
#: Noise is taken to have this many independent tries at looking like a mode.
_N_TRIES = 20
#: The time constants that are tried for a further real mode differ by this factor.
_LAG_RATIO = 4.0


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


def highest_order(experiment: Experiment) -> int:
    """Return the highest order that the search can afford to try."""
    part = _part(experiment)
    n_parameters = 2 * (len(part.impulses) + part.outputs.shape[1] + 1)
    affordable = np.sqrt(_MOST_WORK / part.outputs.size) / n_parameters
    return int(np.clip(affordable, _PATIENCE + 1, _HIGHEST_ORDER))


def _part(experiment: Experiment) -> Experiment:
    return experiment.shortened(_MOST_VALUES // experiment.outputs.shape[1])


def best_order(whole: Experiment, most: int, false_alarm: float) -> Prediction:
    """Return the fit of centred inputs that is best after its charges."""
    experiment = _part(whole)
    most = min(most, highest_order(whole))
    fits = [refine(with_best_shapes(experiment, Plant.empty(experiment)))]
    starts = subspace_starts(experiment)
    best = fits[0]
    for order in range(1, most + 1):
        fits.append(
            next_order(experiment, [fit.plant for fit in fits], next(starts, None))
        )
        best = min(best, fits[-1], key=lambda fit: charged(fit, false_alarm))
        if order - best.plant.order >= _PATIENCE + (not best.plant.order):
            break
    while (leaner := _without_a_mode(best, false_alarm)) is not None:
        best = leaner
    best = refine(best, n_steps=100, tolerance=1e-3)
    if experiment is whole:
        return best
    return refine(with_plain_amplitudes(Prediction(whole, best.plant)))


def charged(fit: Prediction, false_alarm: float) -> float:
    """Return the criterion with the charge of each mode."""
    return fit.misfit + fit.plant.order * mode_charge(fit.experiment, false_alarm)


def mode_charge(experiment: Experiment, false_alarm: float) -> float:
    """Return what a mode would gain from noise by this chance."""
    n_parameters = len(experiment.impulses) + experiment.outputs.shape[1]
    return float(special.chdtri(n_parameters, false_alarm / _N_TRIES))


def next_order(
    experiment: Experiment, lower: list[Plant], start: Plant | None
) -> Prediction:
    """Return the best fit of the order after those of the `lower` plants."""
    gains = np.ones(experiment.inputs.shape[1])
    n_rows = experiment.sampling.lengths.max()
    lags = 0.5 * _LAG_RATIO ** np.arange(np.log(n_rows) / np.log(_LAG_RATIO))
    with_real = [lower[-1].with_mode(eig, gains) for eig in np.exp(-1 / lags) + 0j]
    trials = [min(_started(experiment, with_real), key=_criterion)]
    real = lower[-1].sizes == 1
    if real.any():
        # Two lags that are alike are one pair, which no step can make of real modes.
        slowest = np.abs(lower[-1].eigs * real).argmax()
        others = lower[-1].take(np.arange(len(real)) != slowest)
        radius = abs(lower[-1].eigs[slowest])
        eig = radius**2 * np.exp(1j * max(abs(1 - radius), 1 / n_rows))
        own_gains = lower[-1].unknowns[slowest, -len(gains) :]
        trials += _started(experiment, [others.with_mode(eig, own_gains)])
    if start is not None:
        trials += _started(experiment, [start])
    best = min(map(refine, trials), key=_criterion)
    mended = with_plain_amplitudes(best)
    return best if mended is best else refine(mended)


def subspace_starts(experiment: Experiment) -> Iterator[Plant]:
    """Yield a plant of each order from 1, by the predictor's subspace (Chiuso, 2007).

    A long regression on past inputs and outputs is not biased by feedback. What the
    past adds to its next predictions is spanned by the state.
    """
    sampling = experiment.sampling
    n_inputs = experiment.inputs.shape[1]
    signals = np.hstack([experiment.inputs, experiment.outputs])
    width = signals.shape[1]
    n_lags = min(noise_lags(experiment), len(signals) // (5 * width))
    if n_lags < 2:
        return
    used = predictable(experiment, n_lags) & (sampling.steps() >= n_lags)
    columns = around_run_means(
        lagged(signals, range(n_lags + 1), sampling), used, sampling
    )
    inputs, outputs, past = np.hsplit(columns, [n_inputs, width])
    direct = inputs * experiment.direct
    markov = _regressed(np.hstack([past, direct]), outputs)[:-n_inputs]
    ahead = np.hstack(
        [
            past[:, : len(markov) - lag * width] @ markov[lag * width :]
            for lag in range(n_lags)
        ]
    )
    components = svd(ahead)[0]
    follows = np.diff(np.flatnonzero(used)) == 1
    for order in range(1, min(components.shape) + 1):
        states = components[:, :order]
        regressors = np.hstack([states, direct])
        readout = _regressed(regressors, outputs)
        before = np.hstack([states, inputs, outputs - regressors @ readout])[:-1][
            follows
        ]
        transition = _regressed(before, states[1:][follows])
        yield in_modes(experiment, transition[: order + n_inputs], readout)


def in_modes(experiment: Experiment, transition: Array, readout: Array) -> Plant:
    """Return the plant of s(t + 1) = [s, u] `transition`, x = [s, u] `readout`."""
    order = transition.shape[1]
    eigs, vectors = np.linalg.eig(transition[:order])
    leading = eigs.imag >= 0
    gains = (transition[order:] @ vectors).T[leading]
    shapes = (np.linalg.pinv(vectors) @ readout[:order])[leading]
    plant = Plant.empty(experiment)
    for eig, own in zip(experiment.allowed(eigs[leading] + 0j), gains, strict=True):
        plant = plant.with_mode(eig, own)
    shapes = shapes * plant.sizes[:, None] + 0j
    backward = plant.backward & (not experiment.at_rest)
    return replace(plant, shapes=shapes, backward=backward, feedthrough=readout[order:])


def _without_a_mode(fit: Prediction, false_alarm: float) -> Prediction | None:
    """Return a fit with one group fewer that is better after its charge, if any is."""
    groups = np.arange(len(fit.plant.eigs))
    plants = [fit.plant.take(groups != group) for group in groups]
    for trial in sorted(_started(fit.experiment, plants), key=_criterion)[:2]:
        trial = refine(trial)
        if charged(trial, false_alarm) < charged(fit, false_alarm):
            return trial
    return None


def _started(experiment: Experiment, plants: list[Plant]) -> list[Prediction]:
    return [with_best_shapes(experiment, plant) for plant in plants]


def _criterion(fit: Prediction) -> float:
    return fit.misfit


def _regressed(regressors: Array, targets: Array) -> Array:
    return np.linalg.lstsq(regressors, targets, rcond=1e-10)[0]
