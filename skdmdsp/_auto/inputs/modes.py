"""The modes of a record with inputs: those that they excite, and those in the rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._dmd.response import coefficients
from ..._dmd.spectrum import log_eigs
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
    left, floor = summary.values - fit.response, fit.experiment.floor
    result = Result([], 0, np.nan_to_num(left))
    if (size := norm(np.nan_to_num(left))) ** 2 > floor:
        rest = replace(summary, values=left, eps=np.sqrt(floor) / size)
        result = find_modes(rest, sampling, settings, lambda n: report(n + fit.order))
    excited, others = _estimates(fit), list(result.modes)
    for at, shape in enumerate(fit.shapes):
        for other in others:
            if (part := _random_part(excited[at], shape, other, result)) is not None:
                excited[at] = _driven(excited[at], part, sampling)
                others = [mode for mode in others if mode is not other]
                break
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


def _estimates(fit: Simulation) -> list[Estimate]:
    """Return the modes, each pair by its member of positive frequency."""
    n_runs, found = len(fit.experiment.sampling.spans), []
    mirrored = (fit.sizes == 2) & (fit.eigs.imag < 0)
    fit.shapes[mirrored] = fit.shapes[mirrored].conj()
    eigs = np.where(mirrored, fit.eigs.conj(), fit.eigs) + 0j
    unknowns = np.where(mirrored[:, None], fit.unknowns.conj(), fit.unknowns)
    parts = zip(log_eigs(eigs), fit.sizes, standard_errors(fit), unknowns, strict=True)
    for log, size, error, own in parts:
        found.append(
            Estimate(log, size, error, starts=own[:n_runs], gains=own[n_runs:])
        )
    return found


def _random_part(
    mode: Estimate, shape: Array, other: Estimate, result: Result
) -> Array | None:
    """Return what random forcing adds to a mode's coefficient, if `other` is that."""
    if other.trajectory is None or not (mode.log.imag and other.log.imag):
        return None
    reach = abs(mode.log.real) + abs(other.log.real) + 3 * other.error.imag
    if mode.size != other.size or abs((mode.log - other.log).imag) > reach:
        return None
    design = np.column_stack([other.trajectory, other.trajectory.conj()][: other.size])
    seen = ~np.isnan(result.columns).any(axis=1)
    own = np.linalg.lstsq(design[seen], result.columns[seen], rcond=None)[0][0]
    own *= other.size
    overlap = np.vdot(shape, own)
    alike = abs(overlap) ** 2 > (norm(shape) * norm(own)) ** 2 / 2
    return other.trajectory * overlap / norm(shape) ** 2 if alike else None


def _driven(mode: Estimate, part: Array, sampling: Sampling) -> Estimate:
    """Give a mode this random part, beside what is left of its first amplitudes."""
    assert mode.starts is not None
    nothing = np.zeros((sampling.n_samples, 0))
    first = coefficients(np.exp([mode.log]), mode.starts[None], nothing, sampling.edges)
    return replace(mode, trajectory=part + first[0], starts=None)
