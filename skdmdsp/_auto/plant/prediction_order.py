"""Choose the order of a plant by its prediction errors.

Each order is tried from a subspace estimate, and from the lower orders with a further
mode. Then every mode must pay its charge, or leave.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ..._linalg import Array, svd
from .experiment import Experiment
from .lags import around_run_means, lagged, predictable
from .plant import Plant
from .prediction import (
    Prediction,
    noise_lags,
    refine,
    with_best_shapes,
    with_plain_amplitudes,
)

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
