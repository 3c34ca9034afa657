"""Choose the modes that the inputs excite.

A mode leaves only because a model without it was fitted, and lost no more than noise
could explain. A mode enters by the same test.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._input.sampling import Sampling
from ..._linalg import TINY, Array, energies, norm, unit_rows
from ..search.modes import SearchSettings
from ..search.rules import TRIES_PER_BIN
from .noise import is_needed, thresholds
from .simulation import Experiment, Simulation, minimise
from .subspace import candidates, subspace_start

#: The largest order, and the values that each unknown of a mode takes.
MOST_ORDER, _VALUES_EACH = 64, 4
#: The steps of a trial and of the last fit, and the share of the misfit that the last
#: step of each gains at most.
_TRIAL, _POLISH = (8, 3e-3), (100, 1e-5)
#: A mode that is worth this many thresholds, however the others move, needs no trial.
_SAFE = 2.0
#: No fit is more precise than this.
_PRECISION = 1e-10
#: A record grows if its last tenth varies this many times as much as its first.
_GROWN = 5.0


def identify(
    values: Array,
    eps: float,
    inputs: Array,
    sampling: Sampling,
    settings: SearchSettings,
    report: Callable[[int], object],
) -> Simulation:
    """Return the fit of the columns of a summary; `report` its order on the way."""
    experiment = _experiment(values, eps, inputs, sampling, settings.constraint)
    n_unknowns = len(experiment.kicks) + values.shape[1] + 1
    most = min(MOST_ORDER, values.size // (_VALUES_EACH * n_unknowns))
    chance = settings.false_alarm / (TRIES_PER_BIN * sampling.lengths.max())
    fit = minimise(subspace_start(experiment, most, chance), *_TRIAL)
    if experiment.seen is not None:
        # The gaps are now filled well enough to start from.
        again = minimise(subspace_start(fit.refilled(), most, chance), *_TRIAL)
        fit = min(fit, again, key=lambda one: one.misfit)
    needed = list[complex]()
    fit = _pruned(fit, chance, needed)
    while fit.order + 2 <= most and (richer := _grown(fit, chance)) is not None:
        report(fit.order)
        richer = _pruned(richer, chance, needed)
        if not is_needed(richer, fit, chance):
            break
        fit = richer
    return _with_plain_level(fit, inputs, settings.false_alarm / TRIES_PER_BIN)


def _experiment(
    values: Array, eps: float, inputs: Array, sampling: Sampling, constraint: str | None
) -> Experiment:
    """Centre the inputs, which parts the modes from the level, and bridge the gaps."""
    seen, outputs, rows = ~np.isnan(values), values.copy(), np.arange(len(values))
    for column, mask in zip(outputs.T, seen.T, strict=True):
        if not mask.all():
            column[:] = np.interp(rows, rows[mask], column[mask])
    # A simulation follows no mode that grows faster than the record does.
    run = outputs[sampling.spans[sampling.lengths.argmax()]]
    tenth = max(len(run) // 10, 3)
    ratio = norm(run[-tenth:] - run[0]) / (norm(run[:tenth] - run[0]) + TINY)
    grows = constraint is None and _GROWN < ratio < 1e100
    largest = ratio ** (2 / len(run)) if grows else 1.0
    return Experiment(
        outputs,
        None if seen.all() else seen,
        inputs - inputs.mean(axis=0),
        sampling,
        2,
        (float(constraint == "neutral"), largest),
        (max(eps, _PRECISION) * norm(outputs)) ** 2,
    )


def _limits(fit: Simulation, chance: float, at: slice = slice(None)) -> Array:
    return thresholds(fit, fit.responses[at], fit.shapes[at], fit.sizes[at], chance)


def _grown(fit: Simulation, chance: float) -> Simulation | None:
    """Return the fit with another mode, if one is needed."""
    every = np.ones(len(fit.eigs), bool)
    for eig, unknowns in candidates(fit) if fit.misfit > fit.experiment.floor else ():
        eigs = fit.experiment.allowed(np.array([eig], complex))
        trial = fit.changed(every, eigs, unknowns)
        (limit,) = _limits(trial, chance, slice(-1, None))
        trial = minimise(trial, *_TRIAL, fit.misfit - limit)
        if is_needed(trial, fit, chance):
            return minimise(trial, *_TRIAL)
    return None


def _pruned(fit: Simulation, chance: float, needed: list[complex]) -> Simulation:
    """Remove the modes that are not needed, and note the doubtful ones that are."""
    while fit.order:
        limits = _limits(fit, chance)
        own = energies(fit.responses) * energies(fit.shapes)
        if (idle := own < limits).any():  # They would lose even if nothing else moved.
            fit = minimise(fit.changed(~idle, fit.eigs[:0], fit.unknowns[:0]), *_TRIAL)
            continue
        worth = _least_losses(fit) / limits
        for at in np.argsort(worth)[: np.count_nonzero(worth < _SAFE)]:
            eig = fit.eigs[at]
            if any(abs(eig - old) < (1 - abs(eig)) / 10 for old in needed):
                continue
            target = fit.misfit + limits[at]
            trials = (minimise(one, *_TRIAL, target) for one in _simpler(fit, at))
            if lean := next((one for one in trials if one.misfit < target), None):
                fit = minimise(lean, *_TRIAL)
                break
            needed.append(eig)
        else:
            break
    return fit


def _simpler(fit: Simulation, at: int) -> Iterator[Simulation]:
    """Yield the fit without a mode, and with a slow pair made one real mode."""
    others, eig = np.arange(len(fit.eigs)) != at, fit.eigs[at]
    yield fit.changed(others, fit.eigs[:0], fit.unknowns[:0])
    if fit.sizes[at] == 2 and abs(eig.imag) < 2 * (1 - abs(eig)):
        shape = fit.shapes[at]
        unknowns = (fit.unknowns[at] * shape[np.abs(shape).argmax()]).real
        yield fit.changed(others, np.array([eig.real + 0j]), unknowns)


def _least_losses(fit: Simulation) -> Array:
    """Return what each mode explains that no small move of the others could."""
    n_modes, n_slopes, n_rows = fit.slopes.shape
    mirrored = fit.slopes[fit.sizes == 2].conj()
    rows = np.vstack([*fit.slopes, *mirrored, fit.experiment.known])
    rows, norms = unit_rows(rows.reshape(-1, n_rows))
    inverse = np.linalg.inv(rows @ rows.conj().T + 1e-11 * np.eye(len(rows)))
    places = np.arange(n_modes * n_slopes).reshape(n_modes, n_slopes)
    unknowns = np.pad(fit.unknowns, ((0, 0), (0, 1))) * norms[places]
    blocks = inverse[places[:, :, None], places[:, None, :]]
    unique = np.linalg.solve(blocks, unknowns.conj()[..., None])[..., 0] * unknowns
    return np.abs(unique.sum(axis=1)) * energies(fit.shapes) / fit.sizes


def _with_plain_level(fit: Simulation, inputs: Array, chance: float) -> Simulation:
    """Return to the inputs as they are, and try the level without slope and mean."""
    sampling, eigs = fit.experiment.sampling, fit.eigs
    n_runs, unknowns = len(sampling.spans), fit.unknowns.copy()
    # A mode that settles within the record starts from its steady state.
    settles = np.abs(1 - eigs) * sampling.lengths.max() > 0.1
    push = unknowns[:, n_runs:] @ inputs.mean(axis=0)
    unknowns[:, :n_runs] += (settles * push / np.where(settles, 1 - eigs, 1))[:, None]
    experiment = replace(fit.refilled(), inputs=inputs)
    fit = minimise(Simulation(experiment, eigs, unknowns), *_TRIAL)
    for n_trends in (1, 0):
        experiment = replace(fit.refilled(), n_trends=n_trends)
        lean = minimise(Simulation(experiment, fit.eigs, fit.unknowns), *_TRIAL)
        if is_needed(fit, lean, chance):
            break
        fit = lean
    return minimise(fit, *_POLISH)
