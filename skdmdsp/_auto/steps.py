"""Run the steps of AutoSparseDMD, from a record to its modes and their filter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._input.containers import computed
from .._input.gaps import GappyRecord
from .._input.record import Record
from .._input.sampling import Sampling
from .._input.training_set import TrainingSet
from .._linalg import Array
from .._model.modes import FittedModes
from .._runtime import counter, threads_for
from .assembly.fields import Assembled, assemble, fitted_modes
from .audit.outliers import find_outliers
from .audit.report import warn_of_result
from .forecast.filter import Filter
from .forecast.learning import (
    learn_filter,
    rings_through_gaps,
    with_smoothed_trajectories,
)
from .inputs.modes import find_modes_with_inputs, independent_inputs
from .sampling.summary import Summary, summarise
from .screening.faults import warn_of_faults
from .screening.size import check_record_size
from .search.modes import Result, SearchSettings, find_modes

#: Outliers that raise a feature's scatter by this factor may hide milder ones.
_GROSS = 1.5
#: Outliers are sought at most this many times, since each time costs a search.
_N_PASSES = 3


@dataclass(frozen=True)
class AutoFit:
    """All that a fit has found."""

    model: FittedModes
    filter: Filter
    #: Whether the amplitudes are root mean squares, since noise keeps modes ringing.
    rings: bool
    #: The rows in which some value was left out as an outlier.
    outlier_rows: Array


@dataclass(frozen=True)
class _Attempt:
    """The columns that were searched, what was found there, and its fields."""

    summary: Summary
    result: Result
    model: Assembled


def fit_automatically(
    training: TrainingSet, settings: SearchSettings, dt: float, *, robust: bool
) -> AutoFit:
    """Search a record, again without its outliers if `robust`, and learn its filter."""
    record = training.record
    sampling = training.sampling
    check_record_size(sampling, record.n_features)
    inputs, mix = independent_inputs(training.inputs, record.n_samples)

    summary = summarise(record)
    warn_of_faults(
        summary.values, summary.features, sampling, has_inputs=inputs.size > 0
    )

    search = partial(
        _search,
        sampling=sampling,
        settings=settings,
        inputs=inputs,
        verbose=record.verbose,
    )
    attempt = search(summary)
    outliers = np.empty((0, 2), int)
    if robust:
        attempt, outliers = _without_outliers(record, attempt, search)

    summary = attempt.summary
    result = attempt.result
    model = attempt.model
    with threads_for(0):
        if rings_through_gaps(summary, model):
            result = with_smoothed_trajectories(summary, result, model)
            model = assemble(summary, sampling, result, settings.n_modes, inputs)
        learnt = learn_filter(summary, result, model)

    outlier_rows = np.unique(outliers[:, 0])
    warn_of_result(result, model.n_modes, outlier_rows, settings, dt)
    rings = settings.forcing == "noise" or model.trajectory.rings
    fitted = fitted_modes(model, mix, rings=rings, lazy=record.lazy)
    return AutoFit(fitted, learnt.in_kind(record.lazy), rings, outlier_rows)


def _search(
    summary: Summary,
    *,
    sampling: Sampling,
    settings: SearchSettings,
    inputs: Array,
    verbose: bool,
) -> _Attempt:
    """Find the eigenvalues in the columns, and fit their fields to the whole record."""
    record = summary.record
    with threads_for(0), counter(verbose, "Search", "modes") as report:
        if inputs.size:
            result = find_modes_with_inputs(summary, sampling, settings, report, inputs)
        else:
            result = find_modes(summary, sampling, settings, report)
    with threads_for(record.n_features if summary.features is None else 0):
        model = assemble(summary, sampling, result, settings.n_modes, inputs)
    return _Attempt(summary, result, model)


def _without_outliers(
    record: Record, attempt: _Attempt, search: Callable[[Summary], _Attempt]
) -> tuple[_Attempt, Array]:
    """Return the attempt without the outliers, and the row and feature of each."""
    outliers = np.empty((0, 2), int)
    for _ in range(_N_PASSES):
        found = find_outliers(attempt.summary, attempt.model)
        if not len(found):
            break
        outliers = np.vstack([outliers, found])
        before = attempt.model.regression.scatter
        attempt = search(summarise(GappyRecord.of(record).without(outliers)))
        before, after = computed(before, attempt.model.regression.scatter)
        if not np.any(before > _GROSS * after):
            break
    return attempt, outliers
