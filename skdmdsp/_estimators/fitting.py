"""The steps of a fit, from the user's X to the fitted attributes.

Nothing here touches an estimator until `assign`, so a failed fit changes nothing.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._dmd.model import lift_model, reduced_model
from .._dmd.reduction import Compression, reduce
from .._dmd.spectrum import log_eigs
from .._input.labels import read_labels
from .._input.record import Record
from .._input.validation import as_record, frame_library
from .._linalg import Array
from .._runtime import threads_for
from .._sparse import selection
from .._sparse.admm import SolverOptions
from .._sparse.path import Path, automatic_path, solve_path
from .._sparse.problem import Problem, decompose
from .._sparse.refine import Choice, on_path, refine_choice, refine_to_loss
from .diagnostics import (
    find_caveat,
    warn_if_poor,
    warn_if_unconverged,
    warn_of_missed_target,
)
from .parameters import Parameters

#: The layout of the private fitted attributes, by which a pickle can be migrated.
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Decomposition:
    """All that a fit knows before it looks at γ."""

    record: Record
    compression: Compression
    problem: Problem
    #: The fitted attributes that do not depend on γ.
    attributes: dict[str, Any]
    #: The likely cause, should the fit turn out poor.
    caveat: str | None = None

    def threads(self) -> Any:
        """Return the context in which to work on the small matrices."""
        return threads_for(self.attributes["rank_"])


def decompose_input(X: Any, parameters: Parameters) -> Decomposition:
    """Validate and reduce `X`, and pose its amplitude problem."""
    record = as_record(X, verbose=bool(parameters["verbose"]))
    attributes: dict[str, Any] = {
        "_format_version": FORMAT_VERSION,
        "_labels": read_labels(X),
        "_n_samples": record.n_samples,
        "_n_delays": int(parameters["n_delays"]),
        "_dt": float(parameters["dt"]),
    }
    if frame_library(X):
        names = BaseEstimator()
        validate_data(names, X, skip_check_array=True)
        attributes |= vars(names)
    reduction = reduce(record, parameters["rank"], attributes["_n_delays"])
    with threads_for(len(reduction.singular_values)):
        problem = decompose(reduction, parameters["exact"], parameters["debias"])
    attributes |= {
        "n_features_in_": record.n_features,
        "rank_": len(reduction.singular_values),
        "singular_values_": reduction.singular_values * reduction.scale,
    }
    caveat = find_caveat(reduction, problem)
    return Decomposition(record, reduction.compression, problem, attributes, caveat)


def solver_options(parameters: Parameters) -> SolverOptions:
    """Pick the solver's parameters."""
    return SolverOptions(**{f.name: parameters[f.name] for f in fields(SolverOptions)})


def trace_path(
    problem: Problem, parameters: Parameters, gammas: Any, n_gammas: int = 100
) -> Path:
    """Solve at these γ, or on the automatic grid if they are None."""
    options = solver_options(parameters)
    if gammas is None:
        return automatic_path(problem, n_gammas, options, parameters.get("n_modes"))
    with np.errstate(over="ignore"):
        penalties = np.asarray(gammas, float) / problem.objective.data_norm
    return solve_path(problem, penalties, options)


def path_gammas(problem: Problem, path: Path, gammas: Any = None) -> Array:
    """Return the γ of a path in the data's units: those given, if any were."""
    if gammas is not None:
        return np.array(gammas, float)
    with np.errstate(over="ignore"):
        return np.minimum(
            path.penalties * problem.objective.data_norm, np.finfo(float).max
        )


def fit_target(
    decomposition: Decomposition,
    parameters: Parameters,
    path: Path | None = None,
    gammas: Any = None,
) -> dict[str, Any]:
    """Return the fitted attributes for the γ, mode count or loss in `parameters`.

    A target is met on `path` if that is given. Its γ are `gammas`, or else automatic,
    and then more are solved wherever they decide the target.
    """
    problem, options = decomposition.problem, solver_options(parameters)
    n_modes, max_loss = parameters["n_modes"], parameters["max_loss"]
    with decomposition.threads():
        if parameters["gamma"] != "auto":
            path, gammas = None, [parameters["gamma"]]
        if path is None:
            path = trace_path(problem, parameters, gammas)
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
    warn_if_unconverged(path, parameters)
    return fit_row(decomposition, parameters, path, gammas, row)


def fit_row(
    decomposition: Decomposition,
    parameters: Parameters,
    path: Path,
    gammas: Any,
    row: int,
) -> dict[str, Any]:
    """Refine one point of a path, lift its modes, and return the fitted attributes."""
    problem, known = decomposition.problem, decomposition.attributes
    with decomposition.threads():
        choice = _refined(problem, path, row, parameters)
    warn_if_poor(problem, choice.loss, decomposition.caveat)
    warn_of_missed_target(problem, choice, parameters)
    retained, amplitudes, contributions = choice.retained()
    model, norms = lift_model(
        decomposition.record,
        decomposition.compression,
        reduced_model(retained, known["_n_delays"]),
    )
    objective, row = problem.objective, choice.row
    per_mode, rates = objective.spectrum.per_mode, log_eigs(model.eigs) / known["_dt"]
    return known | {
        "eigs_": model.eigs,
        "amplitudes_": retained.per_mode(amplitudes) * norms,
        "frequencies_": rates.imag / (2 * np.pi),
        "growth_rates_": rates.real.copy(),
        "n_modes_": choice.count,
        "loss_": choice.loss,
        "gamma_": float(path_gammas(problem, path, gammas)[row]),
        "dmd_eigs_": per_mode(objective.spectrum.eigs),
        "dmd_amplitudes_": per_mode(objective.amplitudes(problem.dense)),
        "l1_amplitudes_": per_mode(objective.amplitudes(path.l1[row])),
        "support_": per_mode(choice.support),
        "n_iter_": int(path.n_iter[row]),
        "kkt_residual_": float(path.residuals[row]),
        "_contributions": retained.per_mode(contributions),
        "_basis": model.basis,
        "_missing": model.missing,
        "_factor": model.factor,
    }


def assign(estimator: BaseEstimator, attributes: dict[str, Any]) -> None:
    """Replace the fitted state of an estimator in one step."""
    vars(estimator).pop("feature_names_in_", None)
    vars(estimator).update(attributes)


def _refined(problem: Problem, path: Path, row: int, parameters: Parameters) -> Choice:
    choice, method = on_path(problem, path, row), parameters["refine"]
    if method is None:
        return choice
    if parameters.get("max_loss") is not None:
        return refine_to_loss(problem, path, choice, method, parameters["max_loss"])
    budget = max(choice.count, parameters.get("n_modes") or 0)
    return refine_choice(problem, choice, method, budget)
