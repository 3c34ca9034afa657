"""The steps of the paper's method, from its problem to the fitted attributes."""

import numpy as np
from numpy.typing import ArrayLike

from .._choice import selection
from .._choice.refine import Choice, on_path, refine_choice, refine_to_loss
from .._dmd.compression import lift
from .._linalg import Array
from .._model.modes import lift_modes, reduced_modes, steadied
from .._sparse.forced import best_feedthrough
from .._sparse.path import Path, automatic_path, solve_path
from .._sparse.problem import Problem
from .attributes import (
    model_attributes,
)
from .decomposition import Decomposition
from .diagnostics import (
    warn_if_unconverged,
    warn_of_missed_target,
)
from .parameters import Settings
from .poor_fits import warn_if_poor
from .stored import Plain

#: The γ that the user gave, or None for the automatic grid.
Gammas = ArrayLike | None


def trace_path(problem: Problem, settings: Settings, gammas: Gammas) -> Path:
    """Solve at these γ, or on the automatic grid if they are None."""
    options = settings.solver
    if gammas is None:
        return automatic_path(problem, settings.n_gammas, options, settings.n_modes)
    with np.errstate(over="ignore"):
        penalties = np.asarray(gammas, float) / problem.objective.data_norm
    return solve_path(problem, penalties, options)


def path_gammas(problem: Problem, path: Path, gammas: Gammas = None) -> Array:
    """Return the γ of a path in the data's units: those given, if any were."""
    if gammas is not None:
        return np.array(gammas, float)
    with np.errstate(over="ignore"):
        return np.minimum(
            path.penalties * problem.objective.data_norm, np.finfo(float).max
        )


def fit_target(
    decomposition: Decomposition,
    settings: Settings,
    path: Path | None = None,
    gammas: Gammas = None,
) -> Plain:
    """Return the fitted attributes for the γ, mode count or loss in `settings`.

    A target is met on `path` if that is given. Its γ are `gammas`, or else automatic,
    and then more are solved wherever they decide the target.
    """
    problem, options = decomposition.problem, settings.solver
    n_modes, max_loss = settings.n_modes, settings.max_loss
    with decomposition.threads():
        if settings.gamma != "auto":
            path, gammas = None, [float(settings.gamma)]
        if path is None and settings.has_no_target:
            # With delays the singular values are not those of the snapshots.
            values = decomposition.attributes["singular_values_"]
            bound = values if settings.n_delays == 1 else None
            path = selection.automatic_choice_path(
                problem, bound, settings.n_gammas, options
            )
        elif path is None:
            path = trace_path(problem, settings, gammas)
        if n_modes is not None:
            if gammas is None:
                path = selection.resolve_count(problem, path, n_modes, options)
            row = selection.pick_by_count(path, n_modes)
        elif max_loss is not None:
            if gammas is None:
                path = selection.resolve_loss(problem, path, max_loss, options)
            row = selection.pick_by_loss(path, max_loss)
        else:
            row = selection.pick_automatically(problem, path)
    warn_if_unconverged(path, settings)
    return fit_row(decomposition, settings, path, gammas, row)


def fit_row(
    decomposition: Decomposition,
    settings: Settings,
    path: Path,
    gammas: Gammas,
    row: int,
) -> Plain:
    """Refine one point of a path, lift its modes, and return the fitted attributes."""
    problem, known = decomposition.problem, decomposition.attributes
    with decomposition.threads():
        choice = _refined(problem, path, row, settings)
        warn_if_poor(decomposition, choice, settings)
    warn_of_missed_target(problem, choice, settings)
    retained, amplitudes, contributions = choice.retained()
    modes, norms = lift_modes(
        decomposition.record,
        decomposition.compression,
        reduced_modes(retained, known["_n_delays"]),
    )
    if choice.objective is not problem.objective:  # The modes were moved.
        noise = choice.loss / 100 / problem.objective.fluctuation
        steps = np.linspace(0, decomposition.record.n_samples, 256)
        states = modes.dynamics.evolve(retained.per_mode(amplitudes) * norms, steps)
        modes = steadied(modes, states, noise)
    objective, row = problem.objective, choice.row
    per_mode = objective.spectrum.per_mode
    starts, gains = objective.split(retained.per_mode(amplitudes) * norms)
    direct = modes.basis[:0]
    if objective.forcing is not None:
        direct = best_feedthrough(objective, choice.z)
        direct = lift(decomposition.record, decomposition.compression, direct)[0]
    model = model_attributes(
        modes,
        starts,
        retained.per_mode(contributions),
        choice.loss,
        settings.dt,
        gains,
        direct,
    )
    return {
        **model,
        **known,
        "gamma_": float(path_gammas(problem, path, gammas)[row]),
        "dmd_eigs_": per_mode(objective.spectrum.eigs),
        "dmd_amplitudes_": objective.per_mode(problem.dense)[0],
        "l1_amplitudes_": objective.per_mode(path.l1[row])[0],
        "support_": per_mode(choice.support),
        "n_iter_": int(path.n_iter[row]),
        "kkt_residual_": float(path.residuals[row]),
    }


def _refined(problem: Problem, path: Path, row: int, settings: Settings) -> Choice:
    choice, method = on_path(problem, path, row), settings.refine
    if method is None:
        return choice
    if settings.max_loss is not None:
        return refine_to_loss(problem, path, choice, method, settings.max_loss)
    budget = max(choice.count, settings.n_modes or 0)
    return refine_choice(problem, choice, method, budget)
