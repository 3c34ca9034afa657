"""The steps of AutoSparseDMD, from a record to its modes, its filter and warnings."""

from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._dmd.summary import Summary, summarise
from .._input.gaps import GappyRecord
from .._input.record import Record
from .._input.sampling import Sampling
from .._likelihood.study import Result, SearchSettings, study
from .._linalg import Array
from .._model.assembly import Assembled, assemble, with_courses
from .._model.noise import Filter, learn_filter
from .._model.outliers import find_outliers
from .._runtime import counter, threads_for, warn
from .faults import listed, warn_of_faults

#: Gross outliers hide milder ones, so the record is searched up to so many times.
_N_PASSES = 4


@dataclass(frozen=True)
class AutoFit:
    """All that a fit has found."""

    result: Result
    model: Assembled
    filter: Filter
    #: The row and the flat feature of each value left out; −1 is the whole row.
    outliers: Array


def fit_record(
    record: Record, sampling: Sampling, settings: SearchSettings, robust: bool
) -> AutoFit:
    """Search a record, again without its outliers if `robust`, and learn its filter."""
    summary, outliers = summarise(record), np.empty((0, 2), int)
    warn_of_faults(summary, sampling)
    for n_left in reversed(range(_N_PASSES)):
        with threads_for(0), counter(record.verbose, "Search", "modes") as report:
            result = study(summary, sampling, settings, report)
        model = _assembled(summary, sampling, result, settings)
        if not (robust and n_left and len(found := find_outliers(summary, model))):
            break
        outliers = np.vstack([outliers, found])
        summary = summarise(GappyRecord.of(record).without(outliers))
    with threads_for(0):
        learnt = learn_filter(summary, result, model)
        if learnt.smoothed is not None:  # The filter bridges gaps best.
            result = with_courses(result, model.trajectory.dynamics, learnt.smoothed)
            model = _assembled(summary, sampling, result, settings)
            learnt = learn_filter(summary, result, model)
    return AutoFit(result, model, learnt, outliers)


def _assembled(
    summary: Summary, sampling: Sampling, result: Result, settings: SearchSettings
) -> Assembled:
    with threads_for(summary.record.n_features if summary.features is None else 0):
        return assemble(summary, sampling, result, settings.n_modes)


def warn_of(fit: AutoFit, settings: SearchSettings, dt: float) -> None:
    """Say what was left out, and what the model may lack."""
    result, n_modes = fit.result, len(fit.model.errors)
    if len(rows := np.unique(fit.outliers[:, 0])):
        warn(
            f"X has outliers in {len(rows)} row(s): {listed(rows)}. They lie far "
            "outside the noise, and were left out as NaN would be; outliers_ lists the "
            "rows. If they are real, pass robust=False."
        )
    if not result.n_supported:
        warn(
            "No mode stands out of the noise, so the model has only the noise's memory "
            "to forecast from: X looks like noise alone. If you expected modes, check "
            "that its rows are in time "
            f"order, or use a longer record or a higher false_alarm (now "
            f"{settings.false_alarm:g})."
        )
    elif not n_modes:
        warn(
            "No mode is left, so the model predicts zero: those that the record "
            "supports lie outside frequency_range, or n_modes has no room for a pair."
        )
    if result.missed:
        named = ", ".join(f"{frequency / dt:.5g}" for frequency in result.missed[:5])
        warn(
            f"The residual keeps a strong peak at the frequency {named}, which no "
            "mode explains. Its frequency or size may change over the record: fit a "
            "shorter stretch, and leave forcing and constraint at their defaults."
        )
    if not result.complete:
        warn(
            "The search ended while it was still finding modes, so weaker ones may be "
            "missing, and the errors may be too small. The record may be no sum of a "
            "few modes, as when its frequencies change: fit a shorter stretch.",
            ConvergenceWarning,
        )
