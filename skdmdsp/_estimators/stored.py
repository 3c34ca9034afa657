"""Write working objects as the plain values that a pickle holds, and read them back.

Each table maps the keys of the stored format to the fields of a dataclass. The keys are
fixed for good, and the fields are private: to rename a field, change its entry here. To
add or remove a key, raise `FORMAT_VERSION` and write a migration.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._auto.filter.forecaster import Forecaster, Origins
from .._auto.filter.gate import Gated, Watch
from .._auto.filter.kalman import Filtered, Streak
from .._auto.filter.learnt import End, Filter
from .._auto.filter.progress import Progress
from .._auto.filter.state_space import StateSpace
from .._dmd.spectrum import Spectrum
from .._input.time.ending import Ending
from .._input.time.sampling import Sampling
from .._model.batch import Following, Response
from .._model.modes import Modes
from .._sparse.solver.path import Path

#: The layout of the private fitted attributes, by which a pickle can be migrated.
FORMAT_VERSION = 7

#: Arrays and built-in values under their stored keys.
Plain = dict[str, Any]

_SAMPLING = {
    "n_samples": "n_samples",
    "starts": "starts",
    "uneven": "uneven",
    "origins": "origins",
    "breaks": "breaks",
}
_SPECTRUM = {"eigs": "eigs", "modes": "modes", "real": "real"}
_PATH = {
    "penalties": "penalties",
    "l1": "l1",
    "z": "z",
    "support": "support",
    "counts": "counts",
    "losses": "losses",
    "n_iter": "n_iter",
    "residuals": "residuals",
}
#: The keys of the modes are attributes of the estimator itself.
_MODES = {
    "eigs_": "eigs",
    "_basis": "basis",
    "_missing": "missing",
    "_factor": "factor",
    "_n_delays": "n_delays",
    "_decoders": "decoders",
    "_decoded_span": "decoded_span",
    "_branches": "branches",
    "_scales": "scales",
}
_STATE_SPACE = {
    "scale": "scale",
    "whitener": "whitener",
    "span": "span",
    "slope": "slope",
    "process_noise": "process_noise",
    "white": "obs_cov",
    "slow": "red_cov",
    "memory": "red_correlation",
    "residual_variance": "residual_variance",
}
_FORECASTER = {
    "growth": "growth",
    "most_growth": "most_growth",
    "phase_errors": "phase_errors",
    "rate_errors": "rate_errors",
    "slope_errors": "slope_errors",
    "lags": "lags",
    "excess": "excess",
}
_ORIGINS = {"states": "states", "histories": "histories", "gain": "gain"}
_FILTER = {
    "metric": "metric",
    "errors": "errors",
    "driven": "driven",
    "starts": "starts",
    "stored": "driven_coordinates",
    "prior": "prior",
    "gated": "gated",
    "settled_variances": "settled_variances",
    "counted": "residual_cov",
    "leverage": "leverage",
    "memory": "remainder_correlation",
}
#: These are attributes of the estimator itself, so that `compute` finds the lazy ones.
_FILTER_FIELDS = {
    "_scatter": "scatter",
    "_components": "components",
    "_leftovers": "last_remainders",
}
#: These are the parts of `_updated`.
_ENDING = {"labels": "labels", "rows": "rows", "times": "times"}
_RESPONSE = {"inputs": "inputs", "coordinates": "coordinates", "pending": "pending"}
_RUN = {
    "states": "states",
    "predicted": "predicted",
    "innovations": "innovations",
    "variances": "variances",
    "seen": "seen",
    "covariance": "covariance",
    "gain": "gain",
}
_WATCH = {
    "offsets": "offsets",
    "counts": "counts",
    "rejected": "rejected",
    "errors": "errors",
    "deviations": "deviations",
    "typical": "typical",
    "common": "common",
    "n_waiting": "n_waiting",
}
_GATED = {
    "values": "values",
    "offsets": "offsets",
    "errors": "errors",
    "deviations": "deviations",
}


def without_delays(n_inputs: int, n_runs: int) -> Plain:
    """Return the keys of `_inputs` that say that no input has a dead time."""
    return {
        "delays": np.zeros(n_inputs, int),
        "pending": np.zeros((n_runs, 0, n_inputs)),
    }


def write_sampling(sampling: Sampling) -> Plain:
    """Return the value of `_sampling`."""
    return _write(sampling, _SAMPLING)


def read_sampling(plain: Mapping[str, Any]) -> Sampling:
    """Return the sampling that `write_sampling` wrote."""
    return Sampling(**_read(plain, _SAMPLING))


def write_spectrum(spectrum: Spectrum) -> Plain:
    """Return the DMD spectrum of a path."""
    return _write(spectrum, _SPECTRUM)


def read_spectrum(plain: Mapping[str, Any]) -> Spectrum:
    """Return the spectrum that `write_spectrum` wrote."""
    return Spectrum(**_read(plain, _SPECTRUM))


def write_path(path: Path) -> Plain:
    """Return the solutions of a path."""
    return _write(path, _PATH)


def read_path(plain: Mapping[str, Any]) -> Path:
    """Return the path that `write_path` wrote."""
    return Path(**_read(plain, _PATH))


def write_modes(modes: Modes) -> Plain:
    """Return the attributes that hold the modes."""
    return _write(modes, _MODES)


def read_modes(attributes: Mapping[str, Any]) -> Modes:
    """Return the modes that `write_modes` wrote."""
    return Modes(**_read(attributes, _MODES))


def write_filter(learnt: Filter) -> Plain:
    """Return the attributes that hold the filter."""
    forecaster = learnt.forecaster
    nested = {
        "space": _write(forecaster.space, _STATE_SPACE),
        "forecaster": _write(forecaster, _FORECASTER),
        "logs": forecaster.space.dynamics.logs,
        "ends": [(_write(origin, _ORIGINS), cov) for origin, cov in learnt.ends],
    }
    fields = _write(learnt, _FILTER_FIELDS)
    return fields | {"_filter": nested | _write(learnt, _FILTER)}


def read_filter(attributes: Mapping[str, Any], modes: Modes) -> Filter:
    """Return the filter of these modes that `write_filter` wrote."""
    plain = attributes["_filter"]
    dynamics = modes.dynamics.with_logs(plain["logs"])
    space = StateSpace(dynamics, **_read(plain["space"], _STATE_SPACE))
    return Filter(
        forecaster=Forecaster(space, **_read(plain["forecaster"], _FORECASTER)),
        ends=[
            End(Origins(**_read(origin, _ORIGINS)), covariance)
            for origin, covariance in plain["ends"]
        ],
        **_read(plain, _FILTER),
        **_read(attributes, _FILTER_FIELDS),
    )


def write_update(progress: Progress, following: Following) -> Plain:
    """Return the value of `_updated`, once these rows are seen."""
    response = following.response
    return {
        "ending": _write(following.ending, _ENDING),
        "response": None if response is None else _write(response, _RESPONSE),
        "run": _write(progress.run, _RUN),
        "watch": _write(progress.watch, _WATCH),
        "recent": _write(progress.recent, _GATED),
        "remainder": progress.remainder,
        "streak": tuple(progress.streak),
    }


def read_progress(updated: Mapping[str, Any]) -> Progress:
    """Return the progress of the filter that `write_update` wrote."""
    return Progress(
        run=Filtered(**_read(updated["run"], _RUN)),
        watch=Watch(**_read(updated["watch"], _WATCH)),
        recent=Gated(**_read(updated["recent"], _GATED)),
        remainder=updated["remainder"],
        streak=Streak(*updated["streak"]),
    )


def read_ending(updated: Mapping[str, Any]) -> Ending:
    """Return the ending that `write_update` wrote."""
    return Ending(**_read(updated["ending"], _ENDING))


def read_response(updated: Mapping[str, Any]) -> Response:
    """Return the response to inputs that `write_update` wrote."""
    return Response(**_read(updated["response"], _RESPONSE))


def _write(value: object, table: dict[str, str]) -> Plain:
    return {key: getattr(value, field) for key, field in table.items()}


def _read(plain: Mapping[str, Any], table: dict[str, str]) -> Plain:
    return {field: plain[key] for key, field in table.items()}
