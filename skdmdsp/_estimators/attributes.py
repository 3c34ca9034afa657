"""The fitted attributes: plain values, assigned to an estimator in one step.

These are also what a pickle holds. Nothing touches an estimator until `assign`, so a
failed fit changes nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._auto.steps import AutoFit
from .._input.training_set import TrainingSet
from .._model.modes import FittedModes
from .._sparse.decomposition import Decomposition
from .._sparse.fitting import SparseFit
from .._sparse.settings import Settings
from . import stored
from .stored import Plain


def training_attributes(training: TrainingSet) -> Plain:
    """Return what every estimator remembers of its training record."""
    attributes = {
        "n_features_in_": training.record.n_features,
        "_format_version": stored.FORMAT_VERSION,
        "_labels": training.labels,
        "_sampling": stored.write_sampling(training.sampling),
        "_scales": training.scales,
        "dt_": training.dt,
        "_inputs": None,
        "_limits": None,
    }
    if training.inputs is not None:
        attributes["_inputs"] = {
            "values": training.inputs,
            "labels": training.input_labels,
            **stored.without_delays(
                training.inputs.shape[1], len(training.sampling.spans)
            ),
        }
    return attributes | feature_names_of(training.frame)


def feature_names_of(frame: Any) -> Plain:
    """Return `feature_names_in_`, if scikit-learn finds names in this frame."""
    blank = BaseEstimator()
    if frame is not None:
        validate_data(blank, frame, skip_check_array=True)
    return {
        name: names
        for name, names in vars(blank).items()
        if name == "feature_names_in_"
    }


def decomposition_attributes(decomposition: Decomposition, settings: Settings) -> Plain:
    """Return what the paper's estimators know before they look at γ."""
    return {
        "n_delays_": decomposition.n_delays,
        "gamma_unit_": settings.gamma_unit(decomposition.problem.objective),
        "rank_": decomposition.rank,
        "singular_values_": decomposition.singular_values,
    }


def sparse_attributes(fit: SparseFit, known: Plain, settings: Settings) -> Plain:
    """Return a model, its point on the ℓ₁ path, and what was `known` before."""
    return _model_attributes(fit.model, known) | {
        **decomposition_attributes(fit.decomposition, settings),
        "gamma_": fit.gamma,
        "dmd_eigs_": fit.dmd_eigs,
        "dmd_amplitudes_": fit.dmd_amplitudes,
        "l1_amplitudes_": fit.l1_amplitudes,
        "support_": fit.support,
        "n_iter_": fit.n_iter,
        "kkt_residual_": fit.kkt_residual,
    }


def auto_attributes(fit: AutoFit, known: Plain) -> Plain:
    """Return a model with its errors, and what was `known` before."""
    dt = known["dt_"]
    drive = fit.drive
    if known["_inputs"] is not None:
        acting = {
            "values": drive.acting,
            "delays": drive.delays,
            "pending": drive.pending,
        }
        known = known | {"_inputs": known["_inputs"] | acting}
    errors = fit.filter.errors
    return {
        **_model_attributes(fit.model, known),
        "input_delays_": drive.delays.copy(),
        **stored.write_filter(fit.filter),
        "frequency_errors_": errors.imag / dt / (2 * np.pi),
        "growth_rate_errors_": errors.real / dt,
        "forcing_": "noise" if fit.rings else "none",
        "driven_": fit.filter.driven.copy(),
        "outliers_": fit.outlier_rows,
        "_limits": fit.limits,
    }


def assign(estimator: BaseEstimator, attributes: Plain) -> None:
    """Replace the fitted state of an estimator in one step."""
    for optional in ("feature_names_in_", "_updated", "_stream"):
        vars(estimator).pop(optional, None)
    vars(estimator).update(attributes)


def _model_attributes(model: FittedModes, known: Plain) -> Plain:
    """Return the retained modes, however they were chosen, beside what was `known`."""
    rates = model.modes.dynamics.logs / known["dt_"]
    if known["_inputs"] is not None:
        known = known | {"_inputs": known["_inputs"] | {"ends": model.ends}}
    return (
        known
        | stored.write_modes(replace(model.modes, scales=known["_scales"]))
        | {
            "amplitudes_": model.amplitudes,
            "frequencies_": rates.imag / (2 * np.pi),
            "growth_rates_": rates.real.copy(),
            "n_modes_": len(rates),
            "loss_": model.loss,
            "input_gains_": model.gains,
            "_contributions": model.contributions,
            "_feedthrough": model.feedthrough,
        }
    )
