"""The steps of the paper's method, from its problem to the retained modes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._dmd.compression import lift
from .._findings import collected_findings, note
from .._linalg import Array
from .._model.modes import FittedModes, lift_modes, reduced_modes
from . import selection
from .contenders import FAR_WORSE, pose_reduction
from .decomposition import Decomposition
from .diagnosis.targets import warn_if_unconverged, warn_of_missed_target
from .history import with_history
from .refinement.choice import Choice, on_path, refine_choice, refine_to_loss
from .settings import Settings
from .solver.forced import best_feedthrough
from .solver.path import Path, automatic_path, solve_path
from .solver.problem import Problem

#: The γ that the user gave, or None for the automatic grid.
Gammas = ArrayLike | None


@dataclass(frozen=True)
class SparseFit:
    """A model, and the point of the ℓ₁ path that it came from."""

    model: FittedModes
    decomposition: Decomposition
    #: On the user's scale.
    gamma: float
    #: These four have an entry for each DMD mode, retained or not.
    dmd_eigs: Array
    dmd_amplitudes: Array
    l1_amplitudes: Array
    support: Array
    n_iter: int
    kkt_residual: float


def trace_path(problem: Problem, settings: Settings, gammas: Gammas) -> Path:
    """Solve at these γ, or on the automatic grid if they are None."""
    options = settings.solver
    if gammas is None:
        return automatic_path(problem, settings.n_gammas, options, settings.n_modes)
    with np.errstate(over="ignore"):
        penalties = _absolute(problem, settings, gammas) / problem.objective.data_norm
    return solve_path(problem, penalties, options)


def path_gammas(
    problem: Problem, settings: Settings, path: Path, gammas: Gammas
) -> Array:
    """Return the γ of a path on the user's scale: those given, if any were."""
    if gammas is not None:
        return np.array(gammas, float)
    objective = problem.objective
    with np.errstate(over="ignore"):
        values = path.penalties * (objective.data_norm / settings.gamma_unit(objective))
    return np.minimum(values, np.finfo(float).max)


def fit_target(
    decomposition: Decomposition,
    settings: Settings,
    path: Path | None = None,
    gammas: Gammas = None,
) -> SparseFit:
    """Return the fit for the γ, mode count or loss in `settings`.

    A target is met on `path` if that is given. Its γ are `gammas`, or else automatic,
    and then more are solved wherever they decide the target.
    """
    if settings.gamma != "auto":
        path = None
        gammas = [float(settings.gamma)]
    path, row = _meet_target(decomposition, settings, path, gammas)
    if truncated := _truncated_to_budget(decomposition, settings, path.losses[row]):
        decomposition = truncated
        path, row = _meet_target(decomposition, settings, None, None)
    warn_if_unconverged(path, settings)
    return fit_row(decomposition, settings, path, gammas, row)


def _truncated_to_budget(
    decomposition: Decomposition, settings: Settings, loss: float
) -> Decomposition | None:
    """Return plain DMD at the rank `n_modes`, if it does far better than this `loss`.

    Nearly parallel modes describe a record only all together, so no few of them do.
    """
    least = decomposition.least_losses
    rank = settings.n_modes
    if decomposition.plain is None or least is None or rank is None:
        return None
    if loss <= FAR_WORSE * max(least[min(rank, len(least) - 1)], 1e-7):
        return None
    plain = decomposition.plain()
    try:
        contender = pose_reduction(plain, rank, settings)
    except ValueError:  # `debias` may find no inverse at this rank.
        return None
    if loss <= FAR_WORSE * contender.problem.dense_loss:
        return None
    with collected_findings() as notes:
        note(
            "rank cut",
            f"The rank was cut to n_modes={rank}, which lowers the loss from "
            f"{loss:.3g}% to {contender.problem.dense_loss:.3g}%.",
        )
    kept = [one for one in decomposition.notes if one["kind"] == "balanced"]
    return replace(
        decomposition,
        compression=contender.rows,
        problem=contender.problem,
        n_delays=plain.n_delays,
        singular_values=contender.reduction.singular_values * plain.scale,
        notes=kept + notes,
    )


def _meet_target(
    decomposition: Decomposition, settings: Settings, path: Path | None, gammas: Gammas
) -> tuple[Path, int]:
    """Return a path that holds the target, and its row there."""
    problem = decomposition.problem
    options = settings.solver
    n_modes = settings.n_modes
    max_loss = settings.max_loss
    with decomposition.threads():
        if path is None and settings.has_no_target:
            # With delays the singular values are not those of the snapshots.
            values = decomposition.singular_values
            bound = values if decomposition.n_delays == 1 else None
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
    return path, row


def fit_row(
    decomposition: Decomposition,
    settings: Settings,
    path: Path,
    gammas: Gammas,
    row: int,
) -> SparseFit:
    """Refine one point of a path, and lift its modes to the user's features."""
    problem = decomposition.problem
    with decomposition.threads():
        choice = _refined(problem, path, row, settings)
    decomposition.report(choice)
    warn_of_missed_target(problem, choice, settings)
    objective = problem.objective
    spectrum = objective.spectrum
    return SparseFit(
        model=_lifted(decomposition, choice),
        decomposition=decomposition,
        gamma=float(path_gammas(problem, settings, path, gammas)[choice.row]),
        dmd_eigs=spectrum.per_mode(spectrum.eigs),
        dmd_amplitudes=objective.per_mode(problem.dense)[0],
        l1_amplitudes=objective.per_mode(path.l1[choice.row])[0],
        support=spectrum.per_mode(choice.support),
        n_iter=int(path.n_iter[choice.row]),
        kkt_residual=float(path.residuals[choice.row]),
    )


def _absolute(problem: Problem, settings: Settings, gammas: Gammas) -> Array:
    """Return the user's γ in the paper's units."""
    with np.errstate(over="ignore"):
        values = np.array(gammas, float) * settings.gamma_unit(problem.objective)
    return np.minimum(values, np.finfo(float).max)


def _lifted(decomposition: Decomposition, choice: Choice) -> FittedModes:
    """Return the retained modes in the user's features."""
    record = decomposition.record
    compression = decomposition.compression
    objective = decomposition.problem.objective
    retained, amplitudes, contributions = choice.retained()
    with decomposition.threads():
        modes = reduced_modes(retained, decomposition.n_delays)
        modes = with_history(modes, choice, compression)
    modes, norms = lift_modes(record, compression, modes)
    amplitudes = retained.per_mode(amplitudes) * norms
    ends = np.zeros((0, len(modes.eigs)), complex)
    if (forcing := objective.forcing) is not None:
        of_runs = amplitudes[: len(forcing.sampling.spans)]
        ends = np.where(forcing.backward(modes.eigs), of_runs, np.nan)
    amplitudes, gains = objective.split(modes.eigs, amplitudes)
    feedthrough = modes.basis[:0, ...]
    if objective.forcing is not None:
        reduced = best_feedthrough(objective, choice.z)
        feedthrough = lift(record, compression, reduced)[0]
    return FittedModes(
        modes=modes,
        amplitudes=amplitudes,
        contributions=retained.per_mode(contributions),
        loss=choice.loss,
        gains=gains,
        feedthrough=feedthrough,
        ends=ends,
    )


def _refined(problem: Problem, path: Path, row: int, settings: Settings) -> Choice:
    choice = on_path(problem, path, row)
    method = settings.refine
    if method is None:
        return choice
    if settings.max_loss is not None:
        return refine_to_loss(problem, path, choice, method, settings.max_loss)
    budget = max(choice.count, settings.n_modes or 0)
    return refine_choice(problem, choice, method, budget)
