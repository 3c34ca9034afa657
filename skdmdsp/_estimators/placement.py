"""Where the fitted arrays of an estimator are: on the device of `X`, or on the host.

scikit-learn's convention puts them all beside `X`. Only the large ones are used there.
"""

from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from .._devices import AnyArray, beside, is_on_device, to_host
from .stored import Plain

_Estimator = TypeVar("_Estimator")

#: These attributes have the shape of a snapshot, or of a record.
LARGE = ("_basis", "_missing", "_feedthrough", "_X")


def placed(attributes: Plain, place: AnyArray) -> Plain:
    """Return the attributes, with each array on the device of `place` if it has one."""
    return {
        name: beside(value, place) if isinstance(value, np.ndarray) else value
        for name, value in attributes.items()
    }


def on_host(estimator: _Estimator, but: Collection[str] = ()) -> _Estimator:
    """Return the estimator if it is on the host, or else a shallow copy that is."""
    state: dict[str, Any] = vars(estimator)
    moved = [name for name in state if name not in but and is_on_device(state[name])]
    if not moved:
        return estimator
    copy = object.__new__(type(estimator))
    vars(copy).update(state | {name: to_host(state[name]) for name in moved})
    return copy
