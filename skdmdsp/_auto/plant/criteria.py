"""Identify a plant by the criterion that suits its record.

The simulated error is best for a stable plant in an open loop, above all if the plant
is not quite linear. Under feedback it is biased, and for an unstable plant it has no
meaning. The prediction error holds in all of these, and withstands a drifting load.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._dmd.response import outgrows
from ..._input.storage.blocks import BlockRecord
from ..._input.storage.regression import Regressors
from ..._linalg import Array, norm
from .arx import fit_arx, lag_counts
from .experiment import Experiment, most_order
from .feedback import Loop
from .lags import N_COMPONENTS, forecast_errors, predictable
from .plant import Plant
from .prediction import (
    Prediction,
    best_order,
    highest_order,
    noise_lags,
    refine,
    with_best_shapes,
)
from .simulation import Simulation, optimise
from .simulation_order import identify

#: A predictor needs this share of the rows to be seen, with all their lags.
_FEWEST_PREDICTED = 0.3
#: The simulated error wins if its held-out errors have under this share of the
#: variance.
_WINNING_SHARE = 0.9


@dataclass(frozen=True)
class Identified:
    """A plant of the inputs as they are, and how it was found."""

    plant: Plant
    #: The standard errors of the two parts of each log μ.
    errors: Array
    #: After the prediction-error method, the noise that it found, in a few columns.
    noise: Array | None = None
    has_feedthrough: bool = True
    #: After that method, the plant of those columns and of the centred inputs.
    centred: Plant | None = None


def identify_plant(
    experiment: Experiment,
    loop: Loop,
    false_alarm: float,
    report: Callable[[int], object],
) -> Identified:
    """Return the fit of the criterion that applies, or a regression that beats it."""
    few = experiment.leading(N_COMPONENTS)
    if not can_predict(few):
        return Identified(*identify(experiment, false_alarm, report))
    few = replace(few, direct=not loop.may_be_instant)
    if loop.is_closed and experiment.may_grow:
        few = replace(few, largest_radius=np.inf)
    found = _by_criterion(experiment, few, loop, false_alarm, report)
    return _by_regression(experiment, few, found) or found


def _by_regression(
    experiment: Experiment, few: Experiment, found: Identified
) -> Identified | None:
    """Return the ARX plant, if it does clearly better on held-out rows."""
    if few.outputs.shape != experiment.outputs.shape:
        return None  # It would know only the leading components.
    rest = experiment.outputs - found.plant.response(experiment)
    if (
        found.plant.backward.any()
        or few.at_rest
        or not _has_memory(replace(few, outputs=rest))
    ):
        return None
    # The plant found is stable, so a mode of the regression that grows is spurious.
    few = replace(few, largest_radius=experiment.largest_radius)
    centred = few.centred()
    early = ~few.sampling.held_out
    fitted = centred.of_rows(early)
    errors = {
        n_lags: forecast_errors(
            few, fit_arx(fitted, n_lags).response(centred), early, ~early
        )
        for n_lags in lag_counts(fitted, most_order(few))
        # The criterion has refuted lower orders, which feedback may flatter here.
        if n_lags * few.outputs.shape[1] >= found.plant.order
    }
    if not errors:
        return None
    n_lags = min(errors, key=lambda n_lags: errors[n_lags].prod())
    if found.centred is None:
        response = _resimulated(replace(few, direct=True), found.plant)
    else:
        response = _repredicted(few, found.centred)
    if not np.all(
        errors[n_lags] < _WINNING_SHARE * forecast_errors(few, response, early, ~early)
    ):
        return None
    fit = Prediction(centred, fit_arx(centred, n_lags))
    return _of_prediction(experiment, few, fit)


def _by_criterion(
    experiment: Experiment,
    few: Experiment,
    loop: Loop,
    false_alarm: float,
    report: Callable[[int], object],
    *,
    poor_share: float = 0.3,
    many_modes: int = 4,
) -> Identified:
    """Return the fit of the criterion that applies, or that held-out rows prefer.

    Other Parameters
    ----------------
    poor_share
        A simulation that leaves this share of the variance may have the wrong order
        too.
    many_modes
        A better one of more modes than this is not challenged, since that would take
        long.
    """
    if loop.is_closed and loop.may_be_instant:
        fit = best_order(few.centred(), most_order(few), false_alarm)
        return _of_prediction(experiment, few, fit)
    simulated = Identified(*identify(experiment, false_alarm, report))
    plant = simulated.plant
    rest = replace(experiment, outputs=experiment.outputs - plant.response(experiment))
    if not _has_memory(rest.leading(N_COMPONENTS)):
        return simulated  # In white noise, the two criteria are the same.
    # After a few steps, a feedthrough alone can mimic most of a response.
    is_poor = _variance(rest) > poor_share * _variance(experiment)
    if not plant.order or (is_poor and plant.order <= highest_order(few)):
        fit = best_order(few.centred(), most_order(few), false_alarm)
    elif plant.order <= many_modes:
        fit = _polished(few, plant)
    else:
        return simulated
    early = ~few.sampling.held_out
    errors = [
        forecast_errors(few, response, early, ~early)[1]
        for response in (_resimulated(few, plant), _repredicted(few, fit.plant))
    ]
    # Held-out rows have the same feedback, and so flatter a fit that it has biased.
    may_be_biased = loop.is_closed or loop.may_be_instant
    handicap = _WINNING_SHARE if may_be_biased else 1 / _WINNING_SHARE
    if not fit.plant.order or errors[0] < handicap * errors[1]:
        return simulated
    return _of_prediction(experiment, few, fit)


def can_predict(experiment: Experiment) -> bool:
    """Tell whether the fits on earlier rows apply: to real data with few gaps."""
    n_lags = noise_lags(experiment)
    seen = predictable(experiment, n_lags).mean()
    return experiment.real and n_lags > 0 and bool(seen > _FEWEST_PREDICTED)


def _variance(experiment: Experiment) -> float:
    outputs = experiment.outputs
    return norm(outputs - experiment.sampling.run_means(outputs)) ** 2


def _has_memory(rest: Experiment) -> bool:
    is_noise = _variance(rest) > rest.floor
    return is_noise and Prediction(rest, Plant.empty(rest)).n_lags > 0


def _polished(few: Experiment, plant: Plant) -> Prediction:
    """Return the fit of the prediction error, from the simulation's plant."""
    centred = few.centred()
    n_runs = len(few.sampling.spans)
    unknowns = plant.unknowns * (np.arange(plant.unknowns.shape[1]) >= n_runs)
    start = Simulation(replace(centred, n_trends=1), plant.eigs, unknowns).plant
    start = replace(start, feedthrough=start.feedthrough * few.direct)
    return refine(with_best_shapes(centred, start), tolerance=1e-2)


def _of_prediction(
    experiment: Experiment, few: Experiment, fit: Prediction
) -> Identified:
    """Give a plant of the leading components its shapes in all columns."""
    plant = fit.plant.around(few)
    plant = plant.summed(outgrows(plant.eigs, few.sampling.edges), few)
    noise = few.outputs - plant.response(few)
    if few.outputs.shape != experiment.outputs.shape:
        plant = _in_all_columns(experiment, plant, noise, few.direct)
    return Identified(plant, fit.standard_errors(), noise, few.direct, fit.plant)


def _in_all_columns(
    experiment: Experiment, plant: Plant, noise: Array, direct: bool
) -> Plant:
    """Regress every column on the modes, beside the noise that feedback answers."""
    courses = plant.courses(experiment)
    parts = [courses.real.T, -courses.imag.T, experiment.inputs * direct]
    design = np.hstack([*parts, noise, np.ones((len(noise), 1))])
    fields = BlockRecord(experiment.outputs).regress(Regressors.of(design)).fields
    real, imaginary, feedthrough, _ = np.split(
        fields, np.cumsum([x.shape[1] for x in parts])
    )
    return replace(plant, shapes=real + 1j * imaginary, feedthrough=feedthrough)


def _resimulated(experiment: Experiment, plant: Plant) -> Array:
    """Return the response after a refit of the simulated error on the early rows."""
    early = replace(
        experiment.of_rows(~experiment.sampling.held_out), n_trends=1, at_rest=False
    )
    return optimise(Simulation(early, plant.eigs, plant.unknowns)).plant.response(
        experiment
    )


def _repredicted(experiment: Experiment, plant: Plant) -> Array:
    """Return the response after a refit of the prediction error on the early rows."""
    centred = experiment.centred()
    if plant.backward.any():  # Such modes are anchored in the rows that are held out.
        return plant.response(centred)
    early = centred.of_rows(~experiment.sampling.held_out)
    refitted = refine(Prediction(early, plant)).plant
    return (plant if refitted.backward.any() else refitted).response(centred)
