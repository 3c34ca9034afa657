"""The modes of a record with inputs: those that they excite, and those in the rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._dmd.powers import log_eigs
from ..._dmd.response import coefficients
from ..._input.time.sampling import Sampling
from ..._linalg import Array, norm
from ..modes.kinds import (
    DrivenMode,
    ForcedDrivenMode,
    ForcedMode,
    Mode,
    SearchSettings,
    Selection,
)
from ..modes.summary import Summary
from ..plant.drive import Drive
from ..plant.experiment import MOST_ORDER, experiment_of
from ..plant.identification import find_plant
from ..plant.plant import Plant
from ..plant.taps import fades_with_the_tap
from .level import level_alone, run_levels
from .search import find_modes


def find_modes_with_inputs(
    summary: Summary,
    sampling: Sampling,
    settings: SearchSettings,
    report: Callable[[int], object],
    inputs: Array,
    delays: Array | None,
) -> tuple[Selection, Drive]:
    """Identify the response to the inputs, and then search what it leaves."""
    given = experiment_of(
        summary.values, summary.eps, inputs, sampling, settings.constraint
    )
    found, experiment, drive = find_plant(given, delays, settings.false_alarm, report)
    plant = found.plant
    rest = summary.values - plant.response(experiment)
    if plant.backward.any() and settings.constraint is None:
        # No filter could tell a second growing mode from the plant's own.
        settings = replace(settings, constraint="stable")
    levels, of_levels = run_levels(rest, sampling)
    rest = rest - of_levels
    size = norm(np.nan_to_num(rest))
    if fades_with_the_tap(rest, experiment):
        # A search takes noise to be steady, and would make many modes of that error.
        selection = level_alone(rest, sampling)
    elif size**2 > experiment.floor:
        of_rest = replace(summary, values=rest, eps=np.sqrt(experiment.floor) / size)
        selection = find_modes(
            of_rest, sampling, settings, lambda n: report(n + plant.order)
        )
    else:
        selection = Selection(modes=[], n_supported=0, columns=np.nan_to_num(rest))

    excited: list[Mode] = []
    others = selection.modes
    for mode, shape in _excited_modes(plant, found.errors, len(sampling.spans)):
        for other in others:
            part = _random_part(mode, shape, other, selection)
            if part is not None:
                excited.append(_driven(mode, part, sampling))
                others = [one for one in others if one is not other]
                break
        else:
            excited.append(mode)
    return replace(
        selection,
        modes=settings.reported(excited) + levels + others,
        n_supported=selection.n_supported + len(excited) + len(levels),
        complete=selection.complete and plant.order + 2 <= MOST_ORDER,
    ), drive


def _excited_modes(
    plant: Plant, errors: Array, n_runs: int
) -> list[tuple[ForcedMode, Array]]:
    """Return each mode and its shape, a pair by its member of positive frequency."""
    mirrored = (plant.sizes == 2) & (plant.eigs.imag < 0)
    logs = log_eigs(np.where(mirrored, plant.eigs.conj(), plant.eigs) + 0j)
    shapes = np.where(mirrored[:, None], plant.shapes.conj(), plant.shapes)
    unknowns = np.where(mirrored[:, None], plant.unknowns.conj(), plant.unknowns)
    amplitudes, gains = np.hsplit(unknowns, [n_runs])
    modes = [
        ForcedMode(
            log=logs[group],
            size=plant.sizes[group],
            error=errors[group],
            gains=gains[group],
            amplitudes=amplitudes[group],
            backward=plant.backward[group],
        )
        for group in range(len(logs))
    ]
    return list(zip(modes, shapes, strict=True))


def _random_part(
    mode: ForcedMode, shape: Array, other: Mode, selection: Selection
) -> Array | None:
    """Return what random forcing adds to a mode's coefficient, if `other` is that.

    It is if it is driven, and has the mode's frequency and shape.
    """
    if mode.backward or not isinstance(other, DrivenMode):
        return None
    if not (mode.log.imag and other.log.imag):
        return None
    reach = abs(mode.log.real) + abs(other.log.real) + 3 * other.error.imag
    if mode.size != other.size or abs((mode.log - other.log).imag) > reach:
        return None
    design = np.column_stack([other.course, other.course.conj()][: other.size])
    seen = ~np.isnan(selection.columns).any(axis=1)
    fields = np.linalg.lstsq(design[seen], selection.columns[seen], rcond=None)[0]
    other_shape = fields[0] * other.size
    overlap = np.vdot(shape, other_shape)
    if not abs(overlap) ** 2 > (norm(shape) * norm(other_shape)) ** 2 / 2:
        return None
    return other.course * overlap / norm(shape) ** 2


def _driven(mode: ForcedMode, part: Array, sampling: Sampling) -> Mode:
    """Give a mode this random part, beside what is left of its first amplitudes."""
    no_inputs = np.zeros((sampling.n_samples, 0))
    eigs = np.exp([mode.log])
    (fading,) = coefficients(eigs, mode.amplitudes[None], no_inputs, sampling.edges)
    return ForcedDrivenMode(
        log=mode.log,
        size=mode.size,
        error=mode.error,
        course=part + fading,
        gains=mode.gains,
    )
