"""The modes of a record with inputs: those that they excite, and those in the rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._dmd.powers import log_eigs
from ..._dmd.response import coefficients
from ..._input.inputs import whitener
from ..._input.sampling import Sampling
from ..._linalg import Array, norm
from ..sampling.summary import Summary
from ..search.estimates import Estimate
from ..search.modes import Result, SearchSettings, find_modes
from .identify import MOST_ORDER, identify
from .noise import standard_errors
from .simulation import Simulation


def find_modes_with_inputs(
    summary: Summary,
    sampling: Sampling,
    settings: SearchSettings,
    report: Callable[[int], object],
    inputs: Array,
) -> Result:
    """Identify the response to the inputs, and then search what it leaves."""
    fit = identify(summary.values, summary.eps, inputs, sampling, settings, report)
    rest = summary.values - fit.response
    size = norm(np.nan_to_num(rest))
    if size**2 > fit.experiment.floor:
        of_rest = replace(
            summary, values=rest, eps=np.sqrt(fit.experiment.floor) / size
        )
        result = find_modes(
            of_rest, sampling, settings, lambda n: report(n + fit.order)
        )
    else:
        result = Result(modes=[], n_supported=0, columns=np.nan_to_num(rest))

    excited = []
    others = result.modes
    for mode, shape in _excited_modes(fit):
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
        modes=settings.reported(excited) + others,
        n_supported=result.n_supported + len(excited),
        complete=result.complete and fit.order + 2 <= MOST_ORDER,
    )


def independent_inputs(inputs: Array | None, n_rows: int) -> tuple[Array, Array]:
    """Return mixes of the inputs that vary independently, and the mixing matrix."""
    if inputs is None:
        return np.zeros((n_rows, 0)), np.zeros((0, 0))
    mix = whitener(inputs, centred=True) * np.sqrt(n_rows)
    return inputs @ mix, mix


def _excited_modes(fit: Simulation) -> list[tuple[Estimate, Array]]:
    """Return each mode and its shape, a pair by its member of positive frequency."""
    n_runs = len(fit.experiment.sampling.spans)
    mirrored = (fit.sizes == 2) & (fit.eigs.imag < 0)
    logs = log_eigs(np.where(mirrored, fit.eigs.conj(), fit.eigs) + 0j)
    shapes = np.where(mirrored[:, None], fit.shapes.conj(), fit.shapes)
    unknowns = np.where(mirrored[:, None], fit.unknowns.conj(), fit.unknowns)
    errors = standard_errors(fit)
    modes = [
        Estimate(log, size, error, starts=own[:n_runs], gains=own[n_runs:])
        for log, size, error, own in zip(logs, fit.sizes, errors, unknowns, strict=True)
    ]
    return list(zip(modes, shapes, strict=True))


def _random_part(
    mode: Estimate, shape: Array, other: Estimate, result: Result
) -> Array | None:
    """Return what random forcing adds to a mode's coefficient, if `other` is that.

    It is if it is driven, and has the mode's frequency and shape.
    """
    if other.trajectory is None or not (mode.log.imag and other.log.imag):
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
