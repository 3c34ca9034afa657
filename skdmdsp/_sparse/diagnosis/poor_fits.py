"""The warning of a poor fit, with the cause that the evidence points to."""

import numpy as np

from ..._findings import warn
from ..._input.sampling import Sampling
from ..._linalg import norm
from ..decomposition import Decomposition
from ..refinement.choice import Choice
from ..settings import Settings
from ..solver.admm import SolverOptions
from ..solver.path import automatic_path
from ..solver.problem import Problem
from . import causes

#: A model with a higher loss in percent explains next to nothing, not even a mean.
_USELESS = 90.0
_WITH_INPUTS = (
    "DMD with control fits single steps, so noise, an offset or too few channels bias "
    "its eigenvalues, and the simulation strays. Raise n_delays, or use AutoSparseDMD, "
    "which fits the simulated response."
)


def warn_if_poor(
    decomposition: Decomposition, choice: Choice, settings: Settings
) -> None:
    """Warn of a model that misses what varies in time, if the user can mend why.

    A small budget of modes or broadband turbulence is no such cause.
    """
    problem = decomposition.problem
    poor = _is_poor(problem, choice.loss)
    if not choice.count or not (poor or _is_comb(problem, choice.count)):
        return
    if problem.objective.forcing is not None:
        cause = _WITH_INPUTS if poor else None
    elif poor:
        cause = _cause(decomposition, choice, settings)
    elif settings.has_no_target:
        cause = _disorder(decomposition, _evidence(problem), choice)
    else:
        return
    if cause is None or _is_only_the_budget(problem, settings):
        return
    fact = (
        f"The fit is poor: with {choice.count} mode(s) the loss is {choice.loss:.3g}%"
    )
    if _is_poor(problem, problem.dense_loss) and not _ends_in_an_outlier(problem):
        rank = decomposition.rank
        fact = f"Even with all {rank} DMD mode(s) the loss is {problem.dense_loss:.3g}%"
    warn("poor fit", f"{fact}. {cause}")


def _cause(
    decomposition: Decomposition, choice: Choice, settings: Settings
) -> str | None:
    problem = decomposition.problem
    if _ends_in_an_outlier(problem):
        return (
            "The last snapshot is far larger or smaller than the rest, which distorts "
            "every eigenvalue. If it is an outlier, a fill value or unfinished, fit "
            "X[:-1]."
        )
    if not problem.objective.usable.all() and _is_poor(problem, problem.dense_loss):
        return (
            "Some modes grow too fast to be represented over this record, and are left "
            "out. Check the last snapshots for outliers or fill values."
        )
    evidence = _evidence(problem)
    return _fault_of_the_rows(decomposition, evidence, choice) or _fault_of_the_model(
        decomposition, evidence, choice, settings
    )


def _fault_of_the_rows(
    decomposition: Decomposition, evidence: causes.Evidence, choice: Choice
) -> str | None:
    """Return what is wrong with the rows as a sequence in time, if anything is."""
    if share := causes.repeated_share(evidence):
        return (
            f"{share:.0%} of the rows repeat the one before, as when a logger or a "
            "video holds each frame. Drop the repeated frames, and set dt to match."
        )
    if disorder := _disorder(decomposition, evidence, choice):
        return disorder
    if len(rows := causes.jumps(evidence)):
        return (
            f"The record starts afresh at row(s) {', '.join(map(str, rows[:5]))}"
            f"{', …' * (len(rows) > 5)}. If it holds several trials, label them with "
            "fit(X, runs=...). If rows are lost, out of order or outliers there, give "
            "AutoSparseDMD their times, or NaN."
        )
    if causes.timing_share(evidence) > 0.6:
        return (
            "The snapshots come early or late on their own trajectory, so the steps "
            "seem uneven. Resample to even steps, or give AutoSparseDMD the times."
        )
    return None


def _disorder(
    decomposition: Decomposition, evidence: causes.Evidence, choice: Choice
) -> str | None:
    """Return why the rows might not follow from one another, if they do not.

    A mean in plain noise has no order either, and its model is right.
    """
    record = decomposition.record
    problem = decomposition.problem
    is_hopeless = _is_poor(problem, problem.dense_loss) or choice.loss > _USELESS
    if not (evidence.structured or is_hopeless) or not causes.has_no_order(evidence):
        return None
    corner = (slice(0, 256), slice(0, 1024))
    fact = "No row follows from those before it. They may be"
    if len(record.field_shape) == 1 and causes.runs_along_columns(
        np.nan_to_num(record.values(corner))
    ):
        fact = (
            "No row follows from those before it, but the columns do. If X is "
            "transposed, pass X.T: rows are time. Otherwise they may be"
        )
    return (
        f"{fact} out of order, as after a shuffled split or files sorted by name, or "
        "mostly noise, in which AutoSparseDMD finds what there is. If each row is a "
        "case or a trial of its own, join them along time and label them with runs."
    )


def _fault_of_the_model(
    decomposition: Decomposition,
    evidence: causes.Evidence,
    choice: Choice,
    settings: Settings,
) -> str | None:
    """Return why DMD cannot follow a sound record, if that can be mended."""
    problem = decomposition.problem
    rank = decomposition.rank
    hopeless = _is_poor(problem, problem.dense_loss)
    if hopeless and rank == decomposition.channel_limit:
        now, later = (
            causes.unexplained(evidence.leading, n_lags)
            for n_lags in (settings.n_delays, 4 * settings.n_delays + 8)
        )
        # Delays also extrapolate any smooth motion, but follow only modes for long.
        horizon = max(len(evidence.leading) // 8, 1)
        far = causes.unexplained(evidence.leading, 4 * settings.n_delays + 8, horizon)
        delays_help = later < now / 10 and not far > 0.5
        # They also average noise away, which is named below.
        if (rank < 6 * settings.n_delays and not later > now / 2) or delays_help:
            return (
                "There are too few channels: DMD finds no more modes than independent "
                "features, and a single series or a standing wave has too few. Raise "
                f"n_delays (now {settings.n_delays}) until it spans the longest "
                "period, or use AutoSparseDMD, which needs none."
            )
    moved = choice.objective is not problem.objective
    judged = (
        problem.objective.spectrum if hopeless and not moved else choice.retained()[0]
    )
    if not causes.outlives(evidence, judged):
        return None
    clean = causes.unexplained(evidence.leading, 1) < 0.01
    if clean and rank < evidence.leading.shape[1]:
        return (
            f"rank={settings.rank!r} cuts through the modes, and damps them. Raise it."
        )
    cure = "" if settings.refine == "full" else ", or try refine='full'"
    return (
        "The modes die out while the record keeps moving along them: noise in the "
        "snapshots damps DMD's eigenvalues, or noise keeps the modes ringing. Use "
        f"AutoSparseDMD, which allows for both{cure}."
    )


def _evidence(problem: Problem) -> causes.Evidence:
    """Gather it from the longest run."""
    runs = problem.objective.runs or Sampling(problem.trajectory.n_samples)
    return causes.gather(problem.trajectory, runs.spans[int(runs.lengths.argmax())])


def _is_only_the_budget(problem: Problem, settings: Settings) -> bool:
    """Tell whether more modes, though not as many as to fit anything, would do well."""
    if settings.has_no_target or _is_poor(problem, problem.dense_loss):
        return False
    path = automatic_path(problem, 20, SolverOptions(), problem.objective.n_rows // 8)
    sparse = np.array([not _is_comb(problem, count) for count in path.counts])
    best = path.losses[sparse].min(initial=100.0)
    return not (_is_poor(problem, best) or _ends_in_an_outlier(problem))


def _is_comb(problem: Problem, count: int) -> bool:
    """Tell whether there are modes enough to fit any record, like a Fourier series."""
    return count > max(problem.objective.n_rows / 4, 12)


def _is_poor(problem: Problem, loss: float) -> bool:
    """Tell whether a loss misses half of what varies in time."""
    return loss >= max(50 * problem.objective.fluctuation, 1e-5)


def _ends_in_an_outlier(problem: Problem) -> bool:
    if problem.objective.runs is not None:
        return False
    trajectory = problem.trajectory
    n_times = problem.objective.n_times
    previous, last = map(norm, np.nan_to_num(trajectory.read(n_times - 1, n_times + 1)))
    typical = problem.objective.data_norm / np.sqrt(n_times)
    # With few independent features, a snapshot passes through zero in the usual way.
    wide = len(problem.dense) >= n_times / 2
    vanished = wide and last < 1e-6 * min(previous, typical)
    return vanished or last > 100 * max(previous, typical)
