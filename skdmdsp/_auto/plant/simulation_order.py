"""Choose the modes that the inputs excite, by the simulated error.

A mode leaves only because a model without it was fitted, and lost no more than noise
could explain. A mode enters by the same test.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ..._linalg import Array, energies, unit_rows
from ..likelihood.rules import TRIES_PER_BIN
from .experiment import Experiment, most_order, step_rows
from .plant import Plant
from .simulation import Simulation, optimise
from .subspace import propose_modes, subspace_start
from .taps import excited_rows
from .thresholds import is_needed, standard_errors, thresholds

#: A mode that is worth this many thresholds, however the others move, needs no trial.
_SAFE = 2.0


def identify(
    given: Experiment, false_alarm: float, report: Callable[[int], object]
) -> tuple[Plant, Array]:
    """Return the plant and the errors of its log μ; `report` its order on the way."""
    given = given.of_rows(excited_rows(given))
    sampling = given.sampling
    experiment = given.centred()
    if given.at_rest and len(step_rows(given.inputs)) < 2 * len(sampling.spans):
        # After a single step, a slope cannot be told from a slow mode.
        experiment = replace(experiment, n_trends=1)
    most = most_order(experiment)
    chance = false_alarm / (TRIES_PER_BIN * sampling.lengths.max())
    fit = optimise(subspace_start(experiment, most, chance))
    needed: list[complex] = []
    fit = _pruned(fit, chance, needed)
    while fit.order + 2 <= most:
        richer = _grown(fit, chance)
        if richer is None:
            break
        report(fit.order)
        richer = _pruned(richer, chance, needed)
        if not is_needed(richer, fit, chance):
            break
        fit = richer
    if not given.at_rest:
        own = replace(fit.refilled(), inputs=given.inputs)
        fit = optimise(Simulation(own, fit.eigs, fit.plant.around(given).unknowns))
    fit = _with_plain_level(fit, false_alarm / TRIES_PER_BIN)
    fit = optimise(fit, n_steps=100, share=1e-5)
    plant = fit.plant.around(given) if given.at_rest else fit.plant
    return plant, standard_errors(fit)


def _thresholds_of(fit: Simulation, chance: float, modes: slice = slice(None)) -> Array:
    return thresholds(
        fit, fit.courses[modes], fit.shapes[modes], fit.sizes[modes], chance
    )


def _grown(fit: Simulation, chance: float) -> Simulation | None:
    """Return the fit with another mode, if one is needed."""
    if not fit.misfit > fit.experiment.floor:
        return None
    for eig, unknowns in propose_modes(fit):
        trial = fit.with_mode(fit.experiment.allowed(np.array(eig, complex)), unknowns)
        (threshold,) = _thresholds_of(trial, chance, modes=slice(-1, None))
        trial = optimise(trial, target=fit.misfit - threshold)
        if is_needed(trial, fit, chance):
            return optimise(trial)
    return None


def _pruned(fit: Simulation, chance: float, needed: list[complex]) -> Simulation:
    """Remove the modes that are not needed. Doubtful ones that are join `needed`."""
    while fit.order:
        leaner = _without_a_mode(fit, chance, needed)
        if leaner is None:
            break
        fit = optimise(leaner)
    return fit


def _without_a_mode(
    fit: Simulation, chance: float, needed: list[complex]
) -> Simulation | None:
    """Return a simpler fit that is as good, if there is one."""
    limits = np.maximum(_thresholds_of(fit, chance), _white_limits(fit, chance))
    # These modes would lose even if nothing else moved.
    idle = energies(fit.courses) * energies(fit.shapes) < limits
    if idle.any():
        return fit.of_modes(~idle)
    worth = _least_losses(fit) / limits
    for mode in np.argsort(worth)[: np.count_nonzero(worth < _SAFE)]:
        eig = fit.eigs[mode]
        if any(abs(eig - known) < (1 - abs(eig)) / 10 for known in needed):
            continue
        target = fit.misfit + limits[mode]
        for rival in _simpler_rivals(fit, mode):
            trial = optimise(rival, target=target)
            if trial.misfit < target:
                return trial
        needed.append(eig)
    return None


def _white_limits(fit: Simulation, chance: float) -> Array:
    """Return what white noise gives the unknowns of a mode slower than the runs.

    The runs' own levels have emptied the residual at such frequencies, so its spectrum
    there understates the noise. Other modes, and those of a single run, get zero.
    """
    lengths = fit.experiment.sampling.lengths
    is_slow = (np.abs(1 - fit.eigs) * lengths.max() < 1) & (len(lengths) > 1)
    variance = fit.misfit / fit.residual.size
    return is_slow * variance * special.chdtri(fit.unknowns.shape[1] + 1, chance)


def _simpler_rivals(fit: Simulation, mode: int) -> Iterator[Simulation]:
    """Yield the fit without a mode, and with a slow pair made one real mode."""
    others = np.arange(len(fit.eigs)) != mode
    yield fit.of_modes(others)
    eig = fit.eigs[mode]
    if fit.sizes[mode] == 2 and abs(eig.imag) < 2 * (1 - abs(eig)):
        shape = fit.shapes[mode]
        unknowns = (fit.unknowns[mode] * shape[np.abs(shape).argmax()]).real
        yield fit.with_mode(eig.real + 0j, unknowns, beside=others)


def _least_losses(fit: Simulation) -> Array:
    """Return what each mode explains that no small move of the others could.

    That is Wald's statistic zᵀ C⁻¹ z̄ of its unknowns z, where C is their block of the
    inverse Gram matrix of all derivatives.
    """
    n_modes, n_slopes, n_rows = fit.slopes.shape
    mirrored = fit.slopes[fit.sizes == 2].conj()
    rows = np.vstack([*fit.slopes, *mirrored, fit.experiment.known])
    rows, norms = unit_rows(rows.reshape(-1, n_rows))
    held = np.tile(np.append(fit.experiment.held, False), n_modes + len(mirrored))
    rows[: len(held)][held] = 0
    inverse = np.linalg.inv(rows @ rows.conj().T + 1e-11 * np.eye(len(rows)))
    places = np.arange(n_modes * n_slopes).reshape(n_modes, n_slopes)
    unknowns = np.pad(fit.unknowns, ((0, 0), (0, 1))) * norms[places]
    blocks = inverse[places[:, :, None], places[:, None, :]]
    terms = np.linalg.solve(blocks, unknowns.conj()[..., None])[..., 0] * unknowns
    return np.abs(terms.sum(axis=1)) * energies(fit.shapes) / fit.sizes


def _with_plain_level(fit: Simulation, chance: float) -> Simulation:
    """Try the level without its slope, and then without its mean."""
    for n_trends in reversed(range(fit.experiment.n_trends)):
        experiment = replace(fit.refilled(), n_trends=n_trends)
        lean = optimise(Simulation(experiment, fit.eigs, fit.unknowns))
        if is_needed(fit, lean, chance):
            break
        fit = lean
    return fit
