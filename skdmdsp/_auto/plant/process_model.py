"""Fit the process engineer's model: a gain, one or two lags, and a dead time.

    x = K exp(−θ s) / (s + a) u,        or        x = K exp(−θ s) / (s² + a₁ s + a₀) u.

It has no zero, which in a free fit of a step response can stand in for several rows of
dead time. The input is held between rows. K, the levels and the starts are linear.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._dmd.response import delayed, recur
from ..._linalg import Array
from .experiment import Experiment
from .lags import around_run_means, lagged


class ProcessModel(NamedTuple):
    """A fit of one order."""

    order: int
    #: θ in rows.
    dead_time: float
    #: What it leaves of the rows that were fitted, at θ and at the nearest whole θ.
    residual: Array
    whole_residual: Array


def process_models(
    experiment: Experiment,
    rough: int,
    n_cut: int,
    longest: int,
    *,
    n_lags: int = 8,
    second_lags: tuple[float, ...] = (0.1, 0.4),
    n_evaluations: int = 25,
) -> list[ProcessModel]:
    """Return the fits of both orders to one input, without the first `n_cut` rows.

    Other Parameters
    ----------------
    n_lags
        The fit starts from this many lags, from one row to the length of a run.
    second_lags
        A second lag starts from these shares of the first, and takes as much from the
        delay.
    n_evaluations
        A fit evaluates the residual at most this often for its steps.
    """
    cut = experiment.after(n_cut)
    kept = experiment.sampling.steps() >= n_cut
    every = np.ones(cut.sampling.n_samples, bool)
    outputs = around_run_means(cut.outputs, every, cut.sampling)
    inputs = experiment.centred().inputs

    def residual(parameters: Array) -> Array:
        """Take θ, and then the logarithms of the denominator's coefficients."""
        whole, share = divmod(np.clip(parameters[0], 0, longest), 1)
        both = lagged(inputs, [int(whole), int(whole) + 1], experiment.sampling)[kept]
        design = _regressors(cut, both @ [1 - share, share], parameters[1:])
        design = around_run_means(design, every, cut.sampling)
        left = outputs - design @ np.linalg.lstsq(design, outputs, rcond=1e-10)[0]
        return (left if cut.seen is None else left * cut.seen).ravel()

    def fitted(starts: list[list[float]]) -> optimize.OptimizeResult:
        fits = (
            optimize.least_squares(
                residual, start, x_scale="jac", max_nfev=n_evaluations
            )
            for start in starts
        )
        return min(fits, key=lambda fit: fit.cost)

    def described(fit: optimize.OptimizeResult) -> ProcessModel:
        dead_time = float(np.clip(fit.x[0], 0, longest))
        whole = optimize.least_squares(
            lambda rest: residual(np.r_[round(dead_time), rest]), fit.x[1:], max_nfev=4
        )
        residuals = (one.fun.reshape(outputs.shape) for one in (fit, whole))
        return ProcessModel(len(fit.x) - 1, dead_time, *residuals)

    rates = -np.log(np.geomspace(1, cut.sampling.lengths.max(), n_lags))
    rate = min(rates, key=lambda one: np.sum(residual(np.array([rough, one])) ** 2))
    first = fitted([[rough + 0.5, rate]])
    lag = np.exp(-first.x[1])
    second = fitted(
        [
            [
                max(first.x[0] - share * lag, 0.5),
                *np.log([1 + 1 / share, 1 / share / lag]) - np.log(lag),
            ]
            for share in second_lags
        ]
    )
    return [described(first), described(second)]


def _regressors(experiment: Experiment, inputs: Array, logs: Array) -> Array:
    """Return the response, and the free motions unless the plant is at rest."""
    edges = experiment.sampling.edges
    poles = np.roots(np.r_[1, np.exp(logs.clip(-30, 10))]) + 0j
    residues = np.ones(1)
    if len(poles) == 2:
        poles[0] *= 1 + 1e-7  # Equal poles have no partial fractions.
        residues = np.array([1, -1]) / (poles[0] - poles[1])
    impulses = np.vstack(
        [delayed(inputs, edges), experiment.impulses[: len(edges) - 1]]
    )
    courses = recur(np.exp(poles), impulses[None], edges)
    response = ((residues * np.expm1(poles) / poles) @ courses[:, 0]).real
    if experiment.at_rest:
        return response[:, None] / (np.abs(response).max() + 1e-300)
    free = courses[:, 1:].reshape(-1, len(inputs))
    return np.vstack(
        [response / (np.abs(response).max() + 1e-300), free.real, free.imag]
    ).T
