"""The warning of a fit that no rival has mended, with its cause if that shows."""

import numpy as np

from ..._findings import warn
from ..._input.storage.record import Record
from ..contenders import Contender, is_poor
from ..refinement.choice import Choice
from ..settings import Settings
from ..solver.problem import Problem
from . import causes

#: A model with a higher loss in percent explains next to nothing, not even a mean.
_USELESS = 90.0


def warn_if_poor(problem: Problem, choice: Choice, cause: str | None) -> None:
    """Warn of why the automatic choice is poor, unless the retained modes are not."""
    is_bad = is_poor(problem, choice.loss) or _is_comb(problem, choice.count)
    if cause and choice.count and is_bad:
        fluctuation = problem.objective.fluctuation
        beside_mean = ""
        if 0 < fluctuation < 0.5:
            beside_mean = f", or {choice.loss / fluctuation:.0f}% of what varies"
        warn(
            "poor fit",
            f"The fit is poor: with {choice.count} mode(s) the loss is "
            f"{choice.loss:.3g}%{beside_mean}. {cause}",
        )


def cause_of_poor_fit(
    contender: Contender, record: Record, settings: Settings
) -> str | None:
    """Return why the automatic choice misses what varies, if the user can mend that.

    Broadband turbulence is no such cause, and neither is a small budget of modes.
    """
    problem = contender.problem
    if not contender.is_poor:
        is_comb = (
            _is_comb(problem, contender.best.count) and contender.rows.inputs is None
        )
        return _disorder(contender, record, _evidence(contender)) if is_comb else None
    if contender.rows.inputs is not None:
        return (
            "DMD with control fits single steps, so noise biases its eigenvalues, and "
            "the simulation strays. Use AutoSparseDMD, which fits the simulated "
            "response."
        )
    evidence = _evidence(contender)
    return _fault_of_the_rows(contender, record, evidence) or _fault_of_the_model(
        contender, evidence, settings
    )


def _fault_of_the_rows(
    contender: Contender, record: Record, evidence: causes.Evidence
) -> str | None:
    """Return what is wrong with the rows as a sequence in time, if anything is."""
    if share := causes.repeated_share(evidence):
        return (
            f"{share:.0%} of the rows repeat the one before, as when a logger or a "
            "video holds each frame. Drop the repeated frames, and set dt to match."
        )
    if disorder := _disorder(contender, record, evidence):
        return disorder
    if causes.timing_share(evidence) > 0.6:
        return (
            "The snapshots come early or late on their own trajectory, so the steps "
            "seem uneven. Resample to even steps, or give AutoSparseDMD the times."
        )
    return None


def _disorder(
    contender: Contender, record: Record, evidence: causes.Evidence
) -> str | None:
    """Return why the rows might not follow from one another, if they do not.

    A mean in plain noise has no order either, and its model is right.
    """
    is_hopeless = contender.best.loss > _USELESS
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
    contender: Contender, evidence: causes.Evidence, settings: Settings
) -> str | None:
    """Return the advice for sound rows whose oscillations or mean the modes miss."""
    misses = (
        contender.best.loss > _USELESS
        or contender.loses_mean
        or contender.leaves_a_line
    )
    if not misses or causes.has_no_order(evidence):
        return None
    given = [f"n_delays={settings.n_delays}"] * (settings.n_delays != "auto")
    given += [f"rank={settings.rank!r}"] * (settings.rank is not None)
    cause = (
        "Noise may keep the modes ringing, or their sizes and phases may drift. "
        "AutoSparseDMD allows for both."
    )
    if given:
        return f"Try it without {' and '.join(given)}, so that the fit chooses. {cause}"
    return cause


def _evidence(contender: Contender) -> causes.Evidence:
    """Gather it from the longest run."""
    runs = contender.rows.sampling
    return causes.gather(
        contender.rows.trajectory, runs.spans[int(runs.lengths.argmax())]
    )


def _is_comb(problem: Problem, count: int) -> bool:
    """Tell whether there are modes enough to fit any record, like a Fourier series."""
    return count > max(problem.objective.n_rows / 4, 12)
