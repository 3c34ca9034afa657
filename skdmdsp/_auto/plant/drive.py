"""The inputs of a record, as the later steps of a fit take them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg import Array
from .experiment import Experiment
from .feedback import Loop


class Design(NamedTuple):
    """How the plant was excited, and its order, by which the experiment is judged."""

    experiment: Experiment
    loop: Loop
    order: int


@dataclass(frozen=True)
class Drive:
    """The inputs as they act on the plant, which is after their dead times."""

    #: Shape (n_samples, n_inputs), in the user's units.
    acting: Array
    #: The matrix that makes mixes of them which vary independently.
    mix: Array
    delays: Array
    #: Those that are pending after each run.
    pending: Array
    #: See `Identified`.
    noise: Array | None = None
    has_feedthrough: bool = True
    design: Design | None = None

    @classmethod
    def none(cls, n_rows: int) -> "Drive":
        """Return the drive of a record without inputs."""
        return cls(
            np.zeros((n_rows, 0)), np.zeros((0, 0)), np.zeros(0, int), np.zeros(0)
        )

    @cached_property
    def mixed(self) -> Array:
        """Return the mixes, of which the gains are those of the search."""
        return self.acting @ self.mix
