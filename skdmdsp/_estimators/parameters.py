"""What each parameter may be, shared by the estimators and the scorers."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np

from .._auto.modes.kinds import SearchSettings
from .._devices import is_on_device, to_host
from .._runtime import import_extra
from .._sparse.settings import Settings

Test = Callable[[Any], bool]


def _finite(value: Any) -> bool:
    number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    return number and math.isfinite(value)


def _non_negative(value: Any) -> bool:
    return _finite(value) and value >= 0


def _positive(value: Any) -> bool:
    return _finite(value) and value > 0


def _count(value: Any) -> bool:
    return isinstance(value, Integral) and _positive(value)


def _fraction(value: Any) -> bool:
    return _positive(value) and value < 1


def _flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _grid(value: Any) -> bool:
    values = np.asarray(value)
    numbers = values.ndim == 1 and len(values) > 0 and values.dtype.kind in "iuf"
    return numbers and bool(np.all((values >= 0) & (values < np.inf)))


def _range(value: Any) -> bool:
    pair = isinstance(value, tuple | list | np.ndarray) and len(value) == 2
    return (
        pair and all(isinstance(edge, Real) for edge in value) and value[0] < value[1]
    )


def _cache(value: Any) -> bool:
    return isinstance(value, str | PathLike) or hasattr(value, "cache")


def _one_of(*options: str | None) -> Test:
    return lambda value: isinstance(value, str | None) and value in options


_COUNT = ("an integer ≥ 1", [_count])
_OPTIONAL_COUNT = ("None or an integer ≥ 1", [_one_of(None), _count])
_FLAG = ("True or False", [_flag])
_NON_NEGATIVE = ("a finite number ≥ 0", [_non_negative])
_POSITIVE = ("a finite number > 0", [_positive])

_RULES: dict[str, tuple[str, list[Any]]] = {
    "gamma": ("'auto' or a finite number ≥ 0", [_one_of("auto"), _non_negative]),
    "gamma_scale": ("'absolute' or 'relative'", [_one_of("absolute", "relative")]),
    "gammas": ("None or a non-empty list of numbers ≥ 0", [_one_of(None), _grid]),
    "rho": ("'auto' or a finite number > 0", [_one_of("auto"), _positive]),
    "n_gammas": _COUNT,
    "n_modes": ("None, 'auto' or an integer ≥ 1", [_one_of(None, "auto"), _count]),
    "max_loss": ("None or a percentage ≥ 0", [_one_of(None), _non_negative]),
    "rank": (
        "None, an integer ≥ 1, a fraction of the energy in (0, 1), 'optimal' or 'full'",
        [_one_of(None, "optimal", "full"), _count, _fraction],
    ),
    "dt": (
        "a finite number > 0, the time step in the unit you want, or 'auto'",
        [_one_of("auto"), _positive],
    ),
    "n_delays": ("'auto' or an integer ≥ 1", [_one_of("auto"), _count]),
    "time_dim": (
        "None or the name of a dimension",
        [lambda value: isinstance(value, Hashable)],
    ),
    "memory": (
        "None, the path of a folder, or a joblib.Memory",
        [_one_of(None), _cache],
    ),
    "polish": _FLAG,
    "refine": ("None, 'support' or 'full'", [_one_of(None, "support", "full")]),
    "exact": _FLAG,
    "debias": (
        "None, 'tls' or 'forward_backward'",
        [_one_of(None, "tls", "forward_backward")],
    ),
    "tol": _POSITIVE,
    "max_iter": _COUNT,
    "verbose": ("True or False", [_flag, lambda value: isinstance(value, Integral)]),
    "horizon": _OPTIONAL_COUNT,
    "n_steps": _COUNT,
    "mode_cost": _NON_NEGATIVE,
    "points": ("None or a finite number ≥ 0", [_one_of(None), _non_negative]),
    "centered": _FLAG,
    "return_std": _FLAG,
}


_AUTO_RULES: dict[str, tuple[str, list[Any]]] = {
    **_RULES,
    "dt": (
        "None, a finite number > 0, the time step in the unit you want, or 'auto'",
        [_one_of(None, "auto"), _positive],
    ),
    "constraint": ("None, 'stable' or 'neutral'", [_one_of(None, "stable", "neutral")]),
    "frequency_range": ("None or (low, high) with low < high", [_one_of(None), _range]),
    "forcing": ("'auto', 'none' or 'noise'", [_one_of("auto", "none", "noise")]),
    "robust": _FLAG,
    "false_alarm": ("a probability between 0 and 1", [_fraction]),
}


def checked_settings(parameters: Mapping[str, Any]) -> Settings:
    """Check the result of `get_params`, and keep what the paper's method needs."""
    parameters = {
        # A γ or a count that was read from a path on a device is an array there.
        name: to_host(value)[()] if is_on_device(value) else value
        for name, value in parameters.items()
    }
    check_parameters(parameters)
    names = {field.name for field in fields(Settings)} & set(parameters)
    values = {name: parameters[name] for name in names}
    if values.get("n_modes") == "auto":
        values["n_modes"] = None
    return Settings(**values, has_folds="cv" in parameters)


def check_auto_parameters(parameters: Mapping[str, Any]) -> None:
    """Check the result of AutoSparseDMD's `get_params`."""
    check_parameters(parameters, _AUTO_RULES)
    if parameters["forcing"] == "noise" and parameters["constraint"] == "neutral":
        raise ValueError(
            "forcing='noise' cannot be combined with constraint='neutral': a mode that "
            "noise keeps ringing must decay. Use constraint='stable'."
        )


def search_settings(parameters: Mapping[str, Any], dt: float) -> SearchSettings:
    """Return what the search needs of those parameters, in steps of `dt`."""
    n_modes = parameters["n_modes"]
    band = parameters["frequency_range"]
    if band is not None:
        band = tuple(float(edge) * dt for edge in band)
    return SearchSettings(
        None if n_modes in (None, "auto") else int(n_modes),
        parameters["constraint"],
        band,
        parameters["forcing"],
        float(parameters["false_alarm"]),
    )


def check_parameters(
    parameters: Mapping[str, Any], rules: dict[str, tuple[str, list[Any]]] = _RULES
) -> None:
    """Raise an error that names the first invalid parameter and what it may be."""
    for name, value in parameters.items():
        if name in rules and not any(test(value) for test in rules[name][1]):
            raise ValueError(f"{name} must be {rules[name][0]}; got {value!r}.")
    targets = [
        f"{name}={parameters[name]!r}"
        for name in ("gamma", "n_modes", "max_loss")
        if parameters.get(name) not in (None, "auto")
    ]
    if len(targets) > 1:
        raise ValueError(
            "gamma, n_modes and max_loss each set the sparsity, so give only one of "
            f"them; got {' and '.join(targets)}."
        )
    if parameters.get("verbose"):
        import_extra("tqdm", "progress")
