"""The warnings of a fit that missed its target, and what to change."""

from numbers import Integral

from ..._findings import note, warn
from ..contenders import Contender
from ..refinement.choice import Choice
from ..settings import Settings
from ..solver.path import Path
from ..solver.problem import Problem


def warn_if_unconverged(path: Path, settings: Settings) -> None:
    """Warn if any point of the path lacks its certificate."""
    failed = path.residuals > settings.tol
    if failed.any():
        warn(
            "not converged",
            f"The solver did not converge in max_iter={settings.max_iter} "
            f"iterations at {failed.sum()} of {len(failed)} gamma: the KKT residual "
            f"is up to {path.residuals.max():.2g}, and tol is {settings.tol:g}. "
            "Raise max_iter, or lower the rank.",
        )


def warn_of_missed_target(problem: Problem, choice: Choice, settings: Settings) -> None:
    n_modes = settings.n_modes
    max_loss = settings.max_loss
    if not choice.count and problem.dense_loss > 100 - 1e-9:
        warn(
            "no modes",
            "No DMD mode follows this record at all, so the model predicts zero. The "
            "first snapshots may be zero: start the record where the signal does.",
        )
    elif not choice.count:
        largest = problem.objective.penalty_max * problem.objective.data_norm
        largest /= settings.gamma_unit(problem.objective)
        left = "only the feedthrough" if problem.objective.forcing else "zero"
        message = (
            f"This gamma removes every mode, so the model predicts {left} and its loss "
            f"is {choice.loss:.3g}. The largest useful gamma for this data is just "
            f"below {largest:.6g}. Lower it, or use gamma='auto' or n_modes."
        )
        # A grid over the relative scale is meant to reach its end, so such a model
        # warns only once it is asked for snapshots.
        if settings.gamma_scale == "relative" and float(settings.gamma) <= 1:
            note("end of scale", message)
        else:
            warn("no modes", message)
    elif n_modes is not None and choice.count > n_modes:
        warn(
            "out of reach",
            f"n_modes={n_modes} is out of reach: the sparsest model on the path has "
            f"{choice.count} modes, and is used. Real data keeps conjugate pairs "
            "whole.",
        )
    elif max_loss is not None and choice.loss > max_loss:
        cures = ["rank", "n_delays"]
        cures += ["refine='full'"] * (settings.refine != "full")
        warn(
            "out of reach",
            f"max_loss={max_loss:g} is out of reach: the lowest loss is "
            f"{choice.loss:.4g}, with {choice.count} modes, and that model is used. A "
            f"higher {' or '.join(cures)} may reach it.",
        )
    if choice.runs_away:
        warn(
            "runaway",
            "The fit is poor beyond the record: the refined modes grow or cancel to "
            "follow its end, so forecasts soon leave its range. Unless the system "
            "really grows so, use fewer modes, or AutoSparseDMD.",
        )
    if not choice.converged:
        warn(
            "not converged",
            "refine='full' ran out of steps while still lowering the loss. The model "
            "is valid, but fewer modes would be better determined.",
        )


def warn_of_lower_rank(rank: int, chosen: Contender, settings: Settings) -> None:
    """Warn if the snapshots have a lower `rank` than the user asked for.

    That is no fault if delays reach it, and the modes need them to.
    """
    if not isinstance(settings.rank, Integral) or rank >= int(settings.rank):
        return
    used = chosen.reduction.rank
    if used < int(settings.rank):
        outcome = f"so {used} is used"
    elif chosen.best.count < rank:
        outcome = f"{rank}. Delays reach it, but only {chosen.best.count} mode(s) count"
    else:
        return
    warn(
        "rank",
        f"rank={settings.rank} is above the numerical rank of the data, {outcome}. "
        "Lower it, or leave rank=None.",
    )
