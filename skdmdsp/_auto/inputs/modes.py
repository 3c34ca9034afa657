"""The modes of a record with inputs: those that they excite, and those in the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._dmd.powers import log_eigs
from ..._dmd.response import coefficients
from ..._input.inputs import whitener
from ..._input.time.sampling import Sampling
from ..._linalg import Array, norm, svd
from ..._model.dead_time import delay_runs
from ..sampling.summary import Summary
from ..search.estimates import Estimate
from ..search.modes import Result, SearchSettings, find_modes
from .criteria import Identified, can_predict, identify_plant, refutes_instant_feedback
from .dead_time import DeadTime, find_dead_time, given_dead_time
from .drive import Drive
from .experiment import Experiment, begins_at_rest, experiment_of
from .feedback import Loop, find_loop
from .first_rows import from_the_first_row
from .identify import MOST_ORDER
from .lags import N_COMPONENTS
from .levels import run_levels
from .plant import Plant
from .taps import fades_with_the_tap


@dataclass(frozen=True)
class Forced:
    """The modes of a record with inputs, and what else its identification found."""

    result: Result
    drive: Drive
    #: The arguments of `warn_of_poor_experiment`.
    design: tuple[Experiment, Loop, int]


def find_modes_with_inputs(
    summary: Summary,
    sampling: Sampling,
    settings: SearchSettings,
    report: Callable[[int], object],
    inputs: Array,
    delays: Array | None,
) -> Forced:
    """Identify the response to the inputs, and then search what it leaves.

    Their `delays` are found too, unless they are given.
    """
    given = experiment_of(
        summary.values, summary.eps, inputs, sampling, settings.constraint
    )
    loop, dead_time = _loop_and_dead_time(given, delays, settings.false_alarm)
    delays = dead_time.delays
    acting, pending = delay_runs(inputs, delays, sampling)
    mix = whitener(acting, centred=True) * np.sqrt(len(acting))
    whole = replace(given, inputs=acting @ mix)
    n_cut = 0 if dead_time.held else int(delays.max())
    experiment = whole.after(n_cut)
    experiment = replace(experiment, at_rest=begins_at_rest(experiment))
    found = identify_plant(experiment, loop, settings.false_alarm, report)
    if n_cut:
        found, acting = from_the_first_row(found, whole, acting, mix, delays)
        whole = replace(whole, inputs=acting @ mix)
    result = _with_the_rest(found, whole, summary, settings, report)
    drive = Drive(acting, mix, delays, pending, found.noise, found.has_feedthrough)
    return Forced(result, drive, (experiment, loop, found.plant.order))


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
        if loop.is_closed and loop.may_be_instant and refutes_instant_feedback(few):
            loop = loop._replace(may_be_instant=False)
        if loop.is_closed:
            largest = np.inf if few.may_grow else few.largest_radius
            few = replace(few, direct=not loop.may_be_instant, largest_radius=largest)
        if delays is None:
            of_varying = find_dead_time(few, false_alarm)
            found.delays[varies] = of_varying.delays
            found = replace(found, held=of_varying.held)
    return loop, found if delays is None else given_dead_time(experiment, delays)


def _with_the_rest(
    found: Identified,
    experiment: Experiment,
    summary: Summary,
    settings: SearchSettings,
    report: Callable[[int], object],
) -> Result:
    """Return the modes of a plant, and those of what its response leaves."""
    plant = found.plant
    sampling = experiment.sampling
    rest = summary.values - plant.response(experiment)
    if plant.backward.any() and settings.constraint is None:
        # No filter could tell a second growing mode from the plant's own.
        settings = replace(settings, constraint="stable")
    levels, of_levels = run_levels(rest, sampling)
    rest = rest - of_levels
    size = norm(np.nan_to_num(rest))
    if fades_with_the_tap(rest, experiment):
        # A search takes noise to be steady, and would make many modes of that error.
        result = _level_alone(rest, sampling)
    elif size**2 > experiment.floor:
        of_rest = replace(summary, values=rest, eps=np.sqrt(experiment.floor) / size)
        result = find_modes(
            of_rest, sampling, settings, lambda n: report(n + plant.order)
        )
    else:
        result = Result(modes=[], n_supported=0, columns=np.nan_to_num(rest))

    excited = []
    others = result.modes
    for mode, shape in _excited_modes(plant, found.errors, len(sampling.spans)):
        for other in others:
            part = _random_part(mode, shape, other, result)
            if part is not None:
                excited.append(_driven(mode, part, sampling))
                others = [one for one in others if one is not other]
                break
        else:
            excited.append(mode)
    return replace(
        result,
        modes=settings.reported(excited) + levels + others,
        n_supported=result.n_supported + len(excited) + len(levels),
        complete=result.complete and plant.order + 2 <= MOST_ORDER,
    )


def _level_alone(rest: Array, sampling: Sampling) -> Result:
    """Return the mode of the mean, whose size may differ among the runs."""
    sums = np.add.reduceat(np.nan_to_num(rest), sampling.edges[:-1])
    mean = Estimate(log=0j, size=1, error=0j, shape=svd(sums)[2][0])
    return Result(modes=[mean], n_supported=1, columns=rest, coloured=True)


def _excited_modes(
    plant: Plant, errors: Array, n_runs: int
) -> list[tuple[Estimate, Array]]:
    """Return each mode and its shape, a pair by its member of positive frequency."""
    mirrored = (plant.sizes == 2) & (plant.eigs.imag < 0)
    logs = log_eigs(np.where(mirrored, plant.eigs.conj(), plant.eigs) + 0j)
    shapes = np.where(mirrored[:, None], plant.shapes.conj(), plant.shapes)
    unknowns = np.where(mirrored[:, None], plant.unknowns.conj(), plant.unknowns)
    modes = []
    for group, (amplitudes, gains) in enumerate(
        zip(*np.hsplit(unknowns, [n_runs]), strict=True)
    ):
        mode = Estimate(
            logs[group],
            plant.sizes[group],
            errors[group],
            gains=gains,
            starts=amplitudes,
        )
        if plant.backward[group]:
            mode = replace(mode, starts=0 * amplitudes, ends=amplitudes)
        modes.append(mode)
    return list(zip(modes, shapes, strict=True))


def _random_part(
    mode: Estimate, shape: Array, other: Estimate, result: Result
) -> Array | None:
    """Return what random forcing adds to a mode's coefficient, if `other` is that.

    It is if it is driven, and has the mode's frequency and shape.
    """
    if mode.ends is not None or other.trajectory is None:
        return None
    if not (mode.log.imag and other.log.imag):
        return None
    reach = abs(mode.log.real) + abs(other.log.real) + 3 * other.error.imag
    if mode.size != other.size or abs((mode.log - other.log).imag) > reach:
        return None
    design = np.column_stack([other.trajectory, other.trajectory.conj()][: other.size])
    seen = ~np.isnan(result.columns).any(axis=1)
    fields = np.linalg.lstsq(design[seen], result.columns[seen], rcond=None)[0]
    other_shape = fields[0] * other.size
    overlap = np.vdot(shape, other_shape)
    if not abs(overlap) ** 2 > (norm(shape) * norm(other_shape)) ** 2 / 2:
        return None
    return other.trajectory * overlap / norm(shape) ** 2


def _driven(mode: Estimate, part: Array, sampling: Sampling) -> Estimate:
    """Give a mode this random part, beside what is left of its first amplitudes."""
    assert mode.starts is not None
    no_inputs = np.zeros((sampling.n_samples, 0))
    eigs = np.exp([mode.log])
    (fading,) = coefficients(eigs, mode.starts[None], no_inputs, sampling.edges)
    return replace(mode, trajectory=part + fading, starts=None)
