"""From a record and its inputs to a plant: its loop, its dead times, and its modes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._input.inputs import whitener
from ..._linalg import Array
from ..._model.dead_time import delay_runs
from .criteria import Identified, can_predict, identify_plant
from .dead_time import DeadTime, find_dead_time, given_dead_time
from .drive import Design, Drive
from .experiment import Experiment, begins_at_rest
from .feedback import Loop, find_loop
from .first_rows import from_the_first_row
from .lags import N_COMPONENTS


def find_plant(
    given: Experiment,
    delays: Array | None,
    false_alarm: float,
    report: Callable[[int], object],
) -> tuple[Identified, Experiment, Drive]:
    """Return the plant, and the experiment of the inputs as they act on it.

    Their `delays`, of shape (n_inputs,), are found too unless they are given.
    """
    loop, dead_time = _loop_and_dead_time(given, delays, false_alarm)
    delays = dead_time.delays
    acting, pending = delay_runs(given.inputs, delays, given.sampling)
    mix = whitener(acting, centred=True) * np.sqrt(len(acting))
    whole = replace(given, inputs=acting @ mix)
    n_cut = 0 if dead_time.held else int(delays.max())
    experiment = whole.after(n_cut)
    experiment = replace(experiment, at_rest=begins_at_rest(experiment))
    found = identify_plant(experiment, loop, false_alarm, report)
    if n_cut:
        found, acting = from_the_first_row(found, whole, acting, mix, delays)
        whole = replace(whole, inputs=acting @ mix)
    design = Design(experiment, loop, found.plant.order)
    drive = Drive(
        acting, mix, delays, pending, found.noise, found.has_feedthrough, design
    )
    return found, whole, drive


def _loop_and_dead_time(
    experiment: Experiment, delays: Array | None, false_alarm: float
) -> tuple[Loop, DeadTime]:
    """Look at the inputs before they are mixed, since each has its own delay."""
    inputs = experiment.inputs
    sizes = inputs.std(axis=0)
    varies = whitener(inputs, centred=True).any(axis=1)
    few = experiment.leading(N_COMPONENTS)
    few = replace(few, inputs=inputs[:, varies] / sizes[varies])
    loop = Loop()
    found = DeadTime(np.zeros(inputs.shape[1], int), held=True)
    if can_predict(few) and varies.any():
        loop = find_loop(few)
        if loop.is_closed:
            largest = np.inf if few.may_grow else few.largest_radius
            few = replace(few, direct=not loop.may_be_instant, largest_radius=largest)
        if delays is None:
            of_varying = find_dead_time(few, false_alarm)
            found.delays[varies] = of_varying.delays
            found = replace(found, held=of_varying.held)
    return loop, found if delays is None else given_dead_time(experiment, delays)
