"""The fitted attributes: plain values, assigned to an estimator in one step.

These are also what a pickle holds. Nothing touches an estimator until `assign`, so a
failed fit changes nothing.
"""

from collections.abc import Mapping
from typing import NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._input.inputs import check_times, read_inputs, warn_of_idle_inputs
from .._input.labels import Labels
from .._input.record import Record, Snapshots
from .._input.sampling import Sampling
from .._input.validation import frame_library
from .._linalg import Array, MaybeLazy
from .._model.control import Inputs, require_even_steps
from .._model.modes import Modes
from .stored import FORMAT_VERSION, Plain, write_modes, write_sampling


class InputAttributes(TypedDict):
    """What every estimator remembers of its training record."""

    n_features_in_: int
    feature_names_in_: NotRequired[Array]
    _format_version: int
    _labels: Labels
    _sampling: Plain
    _scales: Array | None
    _n_delays: int
    _dt: float
    _inputs: Inputs | None


def input_attributes(
    X: Snapshots,
    record: Record,
    labels: Labels,
    sampling: Sampling,
    scales: Array | None,
    dt: float,
    inputs: ArrayLike | None,
    n_delays: int = 1,
) -> InputAttributes:
    """Describe `X` and its inputs."""
    attributes: InputAttributes = {
        "n_features_in_": record.n_features,
        "_format_version": FORMAT_VERSION,
        "_labels": labels,
        "_sampling": write_sampling(sampling),
        "_scales": scales,
        "_n_delays": n_delays,
        "_dt": dt,
        "_inputs": None,
    }
    if inputs is not None:
        require_even_steps(sampling)
        check_times(inputs, X)
        values, names = read_inputs(inputs, record.n_samples, record.dtype)
        warn_of_idle_inputs(values, names)
        attributes["_inputs"] = {"values": values, "names": names}
    if frame_library(X):
        blank = BaseEstimator()
        validate_data(blank, X, skip_check_array=True)
        if hasattr(blank, "feature_names_in_"):
            attributes["feature_names_in_"] = blank.feature_names_in_
    return attributes


def model_attributes(
    modes: Modes,
    amplitudes: Array,
    contributions: Array,
    loss: float,
    dt: float,
    gains: Array,
    feedthrough: MaybeLazy,
) -> Plain:
    """Spell out a model as plain values."""
    rates = modes.dynamics.logs / dt
    return {
        **write_modes(modes),
        "amplitudes_": amplitudes,
        "frequencies_": rates.imag / (2 * np.pi),
        "growth_rates_": rates.real.copy(),
        "n_modes_": len(modes.eigs),
        "loss_": loss,
        "_contributions": contributions,
        "input_gains_": gains,
        "_feedthrough": feedthrough,
    }


def assign(estimator: BaseEstimator, attributes: Mapping[str, object]) -> None:
    """Replace the fitted state of an estimator in one step."""
    vars(estimator).pop("feature_names_in_", None)
    vars(estimator).update(attributes)
