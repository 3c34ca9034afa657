"""The warnings of a fit: what went wrong, why, and what to change."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._choice.refine import Choice
from .._dmd.reduction import Reduction
from .._linalg import norm
from .._runtime import warn
from .._sparse.path import Path
from .._sparse.problem import Problem
from .parameters import Settings


def warn_if_unconverged(path: Path, settings: Settings) -> None:
    """Warn if any point of the path lacks its certificate."""
    failed = path.residuals > settings.tol
    if failed.any():
        warn(
            f"The solver did not converge in max_iter={settings.max_iter} "
            f"iterations at {failed.sum()} of {len(failed)} gamma: the KKT residual "
            f"is up to {path.residuals.max():.2g}, and tol is {settings.tol:g}. "
            "Raise max_iter, or lower the rank.",
            ConvergenceWarning,
        )


def warn_of_missed_target(problem: Problem, choice: Choice, settings: Settings) -> None:
    n_modes, max_loss = settings.n_modes, settings.max_loss
    if not choice.count and problem.dense_loss > 100 - 1e-9:
        warn(
            "No DMD mode follows this record at all, so the model predicts zero. The "
            "first snapshots may be zero: start the record where the signal does."
        )
    elif not choice.count:
        largest = problem.objective.penalty_max * problem.objective.data_norm
        warn(
            "This gamma removes every mode, so the model predicts zero and its loss is "
            f"100. The largest useful gamma for this data is just below {largest:.6g}. "
            "Lower it, or use gamma='auto' or n_modes."
        )
    elif n_modes is not None and choice.count > n_modes:
        warn(
            f"n_modes={n_modes} is out of reach: the sparsest model on the path has "
            f"{choice.count} modes, and is used. Real data keeps conjugate pairs whole."
        )
    elif max_loss is not None and choice.loss > max_loss:
        warn(
            f"max_loss={max_loss:g} is out of reach: the lowest loss is "
            f"{choice.loss:.4g}, with {choice.count} modes, and that model is used. A "
            "higher rank, n_delays or refine='full' may reach it."
        )
    if not choice.converged:
        warn(
            "refine='full' ran out of steps while still lowering the loss. The model "
            "is valid, but fewer modes would be better determined.",
            ConvergenceWarning,
        )


def warn_if_poor(problem: Problem, loss: float, caveat: str | None) -> None:
    """Give the `caveat` of `find_caveat`, if the fit did turn out poor."""
    if caveat and _is_poor(problem, loss):
        warn(caveat)


def find_caveat(reduction: Reduction, problem: Problem) -> str | None:
    """Return what in the data is likely to spoil a fit, if anything is."""
    if _ends_in_an_outlier(problem):
        return (
            "The fit is poor, and the last snapshot is far larger or smaller than the "
            "rest, which distorts every eigenvalue. If it is an outlier, a fill value "
            "or unfinished, fit X[:-1]."
        )
    if not _is_poor(problem, problem.dense_loss):
        return None
    objective, rank = problem.objective, len(reduction.singular_values)
    fact = f"Even with all {rank} DMD mode(s) the loss is {problem.dense_loss:.3g}%"
    if not objective.usable.all():
        return (
            f"{fact}: some modes grow too fast to be represented over this record, and "
            "are left out. Check the last snapshots for outliers or fill values."
        )
    if rank == reduction.numerical_rank < objective.n_times - reduction.n_delays + 1:
        return (
            f"{fact}. DMD finds no more modes than there are independent features, and "
            "a single series or a standing wave has too few. Raise n_delays (now "
            f"{reduction.n_delays}), for example until it spans the longest period. If "
            "noise is what damps the modes, refine='full' or debias also help."
        )
    return None


def _is_poor(problem: Problem, loss: float) -> bool:
    """Tell whether a loss misses half of what varies in time."""
    return loss >= max(50 * problem.objective.fluctuation, 1e-5)


def _ends_in_an_outlier(problem: Problem) -> bool:
    trajectory, n_times = problem.trajectory, problem.objective.n_times
    previous, last = map(norm, np.nan_to_num(trajectory.read(n_times - 1, n_times + 1)))
    typical = problem.objective.data_norm / np.sqrt(n_times)
    # With few independent features, a snapshot passes through zero in the usual way.
    wide = len(problem.dense) >= n_times / 2
    vanished = wide and last < 1e-6 * min(previous, typical)
    return vanished or last > 100 * max(previous, typical)
