"""Bring the state of a stored estimator into the current format, one step at a time."""

import inspect
import sys
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._model.dynamics import window_design
from .stored import FORMAT_VERSION, read_modes, without_delays

State = dict[str, Any]


class StoredEstimator(BaseEstimator):
    """An estimator whose pickles name no private module, and open in later releases."""

    def __reduce__(self) -> tuple[Any, ...]:
        package = sys.modules["skdmdsp"]
        kind = type(self)
        if getattr(package, kind.__name__, None) is kind:
            return package._blank, (kind.__name__,), self.__getstate__()
        return object.__new__, (kind,), self.__getstate__()  # It is a user's subclass.

    def __setstate__(self, state: State) -> None:
        super().__setstate__(_migrated(state, type(self)))


def _migrated(state: State, kind: type) -> State:
    """Return the state of a stored estimator, fitted or not, in the current format."""
    state = _default_parameters(kind) | state
    if state.get("_format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise ValueError(
            "This model was saved by a later release of skdmdsp. Upgrade to open it."
        )
    if state.get("_format_version") == 1:
        state = _to_format_2(state)
    if state.get("_format_version") == 2:
        state = _to_format_3(state)
    if state.get("_format_version") == 3:
        state = _to_format_4(state)
    if state.get("_format_version") == 4:
        state = _to_format_5(state)
    if state.get("_format_version") == 5:
        state = _to_format_6(state)
    if state.get("_format_version") == 6:
        state = _to_format_7(state)
    return state


def _default_parameters(kind: type) -> State:
    """Return the defaults of a class, which stand in for parameters that came later."""
    parameters = inspect.signature(kind).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}


def _to_format_2(state: State) -> State:
    state = _with_sampling(state)
    if "_saved" not in state:
        return state | {"_steadier": None, "_branches": None}
    saved = state["_saved"]
    state["_saved"] = saved | {
        "parameters": {"feature_weight": None} | saved["parameters"],
        "attributes": _with_sampling(saved["attributes"]),
        "channel_limit": None,
        "noise": 0.0,
        "corner": None,
    }
    return state


def _with_sampling(attributes: State) -> State:
    kept = {name: value for name, value in attributes.items() if name != "_n_samples"}
    sampling = {
        "n_samples": attributes["_n_samples"],
        "starts": None,
        "uneven": None,
        "origins": None,
    }
    return kept | {"_format_version": 2, "_sampling": sampling, "_scales": None}


def _to_format_3(state: State) -> State:
    state = state | {"_format_version": 3}
    if "_saved" in state:  # A path hands these attributes on to the models it selects.
        attributes = state["_saved"]["attributes"] | {"_format_version": 3}
        state["_saved"] = state["_saved"] | {"attributes": attributes}
    if "_knowledge" in state:
        known = state.pop("_knowledge")
        nothing = state["_basis"][:0]
        state |= {
            "driven_": known["driven"].copy(),
            "_filter": _filter_state(known, state["_branches"], state["_scales"]),
            "outliers_": np.empty(0, int),
            "_components": nothing,
            "_leftovers": nothing,
        }
    return state


def _filter_state(known: State, logs: np.ndarray, scales: Any) -> State:
    """Describe a filter of format 2, which has no trend, components or lags."""
    space = dict(known["space"])
    errors = known["errors"]
    wander = known["wander"]
    rates = logs.real
    zeros = np.zeros(len(errors))
    order = len(space["white"])
    space |= {"slope": zeros, "memory": np.full(order, space["memory"])}
    space["process_noise"], space["residual_variance"] = (
        space.pop("drift"),
        space.pop("stray"),
    )
    sure = np.sqrt(np.maximum(rates**2 - (2 * np.minimum(errors.real, wander)) ** 2, 0))
    lags = np.zeros((0, order), space["span"].dtype)
    origin = {"histories": lags[None], "gain": np.zeros((len(errors) + order, order))}
    return {
        "space": space,
        "forecaster": {
            "growth": np.minimum(rates, sure),
            "most_growth": zeros + np.inf,
            "phase_errors": np.minimum(errors.imag, wander),
            "rate_errors": wander,
            "slope_errors": zeros,
            "lags": lags,
            "excess": np.ones((1, order)),
        },
        "logs": logs,
        "metric": scales,
        "errors": errors,
        "driven": known["driven"],
        "starts": known["starts"],
        "stored": known["ringing"],
        "prior": known["prior"],
        "ends": [
            (origin | {"states": end[None]}, covariance)
            for end, covariance in zip(*known["ends"], strict=True)
        ],
        "counted": known["counted"],
        "leverage": known["leverage"],
        "memory": 0.0,
    }


def _to_format_4(state: State) -> State:
    """Say that there were no inputs."""
    added = {"_format_version": 4, "_inputs": None}
    if "_saved" in state:
        saved = state["_saved"] | {"attributes": state["_saved"]["attributes"] | added}
        gains = np.zeros((*state["support_"].shape, 0), complex)
        return state | added | {"_saved": saved, "input_gains_": gains}
    gains = np.zeros((state["n_modes_"], 0), complex)
    return state | added | {"input_gains_": gains, "_feedthrough": state["_basis"][:0]}


def _to_format_5(state: State) -> State:
    """Say that no finding is known, and that the filter trusts every row as before."""
    state = state | {"_format_version": 5, "findings_": []}
    if "_filter" in state:
        n_directions = len(state["_filter"]["space"]["white"])
        added = {"gated": False, "settled_variances": np.full(n_directions, np.inf)}
        state["_filter"] = state["_filter"] | added
    if "_saved" in state:
        attributes = state["_saved"]["attributes"] | {"_format_version": 5}
        state["_saved"] = state["_saved"] | {"attributes": attributes}
    return state


def _to_format_6(state: State) -> State:
    """Make the step public, and say that inputs act at once and are summed forward."""
    state = state | {"_format_version": 6}
    state["dt_"] = state.pop("_dt")
    if (inputs := state["_inputs"]) is not None:
        starts = state["_sampling"]["starts"]
        n_runs = 1 if starts is None else len(starts) - 1
        state["_inputs"] = {
            "values": inputs["values"],
            "labels": {} if inputs["names"] is None else {"columns": inputs["names"]},
            "ends": np.full((n_runs, len(state.get("eigs_", ()))), np.nan, complex),
            **without_delays(inputs["values"].shape[1], n_runs),
        }
    if "_filter" in state:
        state["input_delays_"] = np.zeros(state["input_gains_"].shape[1], int)
    if "_saved" in state:
        attributes = _to_format_6(state["_saved"]["attributes"])
        state["_saved"] = state["_saved"] | {"attributes": attributes}
    return state


def _to_format_7(state: State) -> State:
    """Say that the fit chose nothing, and that its γ are in the paper's units."""
    state = state | {"_format_version": 7}
    if "_sampling" not in state:  # A tracker keeps no model.
        return state
    state["_sampling"] = state["_sampling"] | {"breaks": None}
    state["_limits"] = None
    if state["_labels"].get("library") in ("pyarrow", "astropy"):  # These give arrays.
        state["_labels"] = state["_labels"] | {"library": None}
    if state.get("_updated") is not None:  # No gain is being held.
        state["_updated"] = state["_updated"] | {"streak": (0, None)}
    if "rank_" in state:
        state |= {"n_delays_": state["_n_delays"], "gamma_unit_": 1.0}
    if "_steadier" in state:
        state = _with_decoders(state)
    if "_saved" in state:
        saved = state["_saved"] | {"notes": [], "cause": None}
        del saved["channel_limit"]
        state["_saved"] = saved | {"attributes": _to_format_7(saved["attributes"])}
    return state


def _with_decoders(state: State) -> State:
    """Read the state from `n_delays` rows, and then mix its coordinates as before."""
    state = state | {"_decoders": None, "_decoded_span": None}
    mix = state.pop("_steadier")
    modes = read_modes(state)
    span = modes.orthonormal.span
    if not span.size or (modes.n_delays == 1 and mix is None):
        return state
    decoders = dict(modes.reading(modes.n_delays, None).decoders or {})
    if mix is not None:
        design, advance = window_design(modes.dynamics, span, modes.n_delays)
        decoders[modes.n_delays] = np.linalg.pinv(design, rcond=1e-12) @ mix @ advance
    return state | {"_decoders": decoders, "_decoded_span": span}
