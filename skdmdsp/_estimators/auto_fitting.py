"""The steps of AutoSparseDMD, from a record to its modes, its filter and warnings."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._dmd.summary import Summary, summarise
from .._filter.learning import learn, smoothed
from .._filter.model import Filter
from .._filter.training import N_ROWS, training_data
from .._input.gaps import GappyRecord
from .._input.inputs import whitener
from .._input.record import Record
from .._input.sampling import Sampling
from .._input.validation import computed, in_kind
from .._likelihood.study import Result, SearchSettings, study
from .._linalg import Array
from .._model.assembly import Assembled, assemble, with_trajectories
from .._model.control import Inputs
from .._model.modes import Modes
from .._model.outliers import find_outliers
from .._runtime import counter, threads_for, warn
from .._system.study import study_with_inputs
from .attributes import model_attributes
from .faults import listed, warn_of_faults
from .stored import Plain, write_filter

#: Outliers that raise a feature's scatter by this factor may hide milder ones, which
#: are then sought too, up to so many times in all.
_GROSS, _N_PASSES = 1.5, 3
#: Gaps in less than this share of the rows are bridged well enough by the search.
_FEW_GAPS = 0.01


@dataclass(frozen=True)
class AutoFit:
    """All that a fit has found."""

    result: Result
    model: Assembled
    filter: Filter
    #: The row and the flat feature of each value left out; −1 is the whole row.
    outliers: Array


def fit_record(
    record: Record,
    sampling: Sampling,
    settings: SearchSettings,
    robust: bool,
    inputs: Array,
) -> AutoFit:
    """Search a record, again without its outliers if `robust`, and learn its filter.

    The `inputs` are independent, and may have no columns.
    """
    search = partial(study_with_inputs, inputs=inputs) if inputs.size else study

    def assembled(summary: Summary, result: Result) -> Assembled:
        with threads_for(record.n_features if summary.features is None else 0):
            return assemble(summary, sampling, result, settings.n_modes, inputs)

    def searched(summary: Summary) -> tuple[Result, Assembled]:
        with threads_for(0), counter(record.verbose, "Search", "modes") as report:
            result = search(summary, sampling, settings, report)
        return result, assembled(summary, result)

    summary, outliers = summarise(record), np.empty((0, 2), int)
    warn_of_faults(summary, sampling, inputs.size > 0)
    result, model = searched(summary)
    for _ in range(_N_PASSES * robust):
        if not len(found := find_outliers(summary, model)):
            break
        outliers, spoilt = np.vstack([outliers, found]), model
        summary = summarise(GappyRecord.of(record).without(outliers))
        result, model = searched(summary)
        before, after = computed(spoilt.regression.scatter, model.regression.scatter)
        if not np.any(before > _GROSS * after):
            break
    with threads_for(0):
        if _rings_through_gaps(summary, model):
            states = smoothed(training_data(summary, result, model))
            result = with_trajectories(result, model.trajectory.dynamics, states)
            model = assembled(summary, result)
        learnt = learn(training_data(summary, result, model))
    return AutoFit(result, model, learnt, outliers)


def _rings_through_gaps(summary: Summary, model: Assembled) -> bool:
    """Tell whether driven oscillations have gaps, which Kalman's smoother bridges."""
    trajectory = model.trajectory
    rings = trajectory.dynamics.logs.imag[trajectory.driven].any()
    gappy = np.isnan(summary.values).any(axis=1).mean() > _FEW_GAPS
    whole = trajectory.sampling.last(N_ROWS) is trajectory.sampling
    return bool(rings and gappy and whole)


def independent_inputs(inputs: Inputs | None, n_rows: int) -> tuple[Array, Array]:
    """Return mixes of the inputs that vary independently, and the mixing matrix."""
    if inputs is None:
        return np.zeros((n_rows, 0)), np.zeros((0, 0))
    mix = whitener(inputs["values"], centred=True) * np.sqrt(n_rows)
    return inputs["values"] @ mix, mix


def auto_attributes(
    fit: AutoFit, mix: Array, settings: SearchSettings, dt: float, lazy: bool
) -> Plain:
    """Spell out a fit as plain values, for the inputs before their `mix`."""
    model, trajectory = fit.model, fit.model.trajectory
    dynamics, driven = trajectory.dynamics, trajectory.driven
    noise = settings.forcing == "noise" or bool(dynamics.logs.imag[driven].any())
    fields, missing, scatter, components, leftovers = in_kind(
        lazy,
        *vars(model.regression).values(),
        fit.filter.components,
        fit.filter.leftovers,
    )
    basis, direct = fields[: len(driven)], fields[len(driven) :]
    if len(mix):
        (direct,) = in_kind(lazy, np.tensordot(mix, computed(direct)[0], axes=1))
    modes = Modes(dynamics.eigs, basis, missing, model.factor, 1, None, dynamics.logs)
    firsts = dynamics.to_coefficients(trajectory.firsts)
    amplitudes = (model.root_mean_squares if noise else firsts) + 0j
    if trajectory.sampling.starts is None:
        amplitudes = amplitudes[0]
    learnt = replace(
        fit.filter, scatter=scatter, components=components, leftovers=leftovers
    )
    sizes, gains = model.contributions, trajectory.gains @ mix.T
    return {
        **model_attributes(modes, amplitudes, sizes, model.loss, dt, gains, direct),
        "frequency_errors_": model.errors.imag / dt / (2 * np.pi),
        "growth_rate_errors_": model.errors.real / dt,
        "forcing_": "noise" if noise else "none",
        "driven_": driven.copy(),
        "outliers_": np.unique(fit.outliers[:, 0]),
        **write_filter(learnt),
    }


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
