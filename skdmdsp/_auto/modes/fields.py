"""Fit the field of each mode, by regressing every feature on the modes' trajectory."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._input.storage.laziness import computed
from ..._input.storage.record import Record
from ..._input.storage.regression import Regression, Regressors
from ..._input.time.sampling import Sampling
from ..._runtime import threads_for
from ..plant.drive import Drive
from .kinds import Selection
from .summary import Summary
from .trajectory import Trajectory, trajectory_of


@dataclass(frozen=True)
class Fields:
    """Some modes on a record. Each regression is made when it is first needed."""

    summary: Summary
    sampling: Sampling
    selection: Selection
    drive: Drive

    @property
    def record(self) -> Record:
        """Return the compressed record if the summary has one, and else the whole."""
        return self.summary.compressed or self.summary.record

    @cached_property
    def trajectory(self) -> Trajectory:
        """Return the coordinates of the modes."""
        selection = self.selection
        return trajectory_of(
            selection.modes, selection.columns, self.sampling, self.drive.mixed
        )

    @cached_property
    def regression(self) -> Regression:
        """Return the fields of `record` in memory: the modes', and then the inputs'."""
        found = self._regressed(self.record)
        basis, missing, scatter = computed(found.fields, found.missing, found.scatter)
        return Regression(basis, missing, scatter, found.gap_errors)

    @cached_property
    def whole(self) -> Regression:
        """Return the regression of the user's features, which may be lazy."""
        if self.summary.compressed is None:
            return self.regression
        return self._regressed(self.summary.record)

    def of(self, selection: Selection) -> "Fields":
        """Return the fields of another selection."""
        return (
            self if selection is self.selection else replace(self, selection=selection)
        )

    def threads(self) -> AbstractContextManager[None]:
        """Limit the threads of BLAS, unless the record is wide."""
        return threads_for(
            self.summary.record.n_features * (self.summary.features is None)
        )

    def _regressed(self, record: Record) -> Regression:
        with self.threads():
            if self.drive.noise is None:
                return record.regress(self.trajectory.design)
            return _under_feedback(record, self.trajectory, self.drive)


def _under_feedback(record: Record, trajectory: Trajectory, drive: Drive) -> Regression:
    """Fit the fields of a plant whose inputs may answer its noise.

    Least squares on the modes alone would then be biased. Beside the noise that the
    prediction errors showed, it is not, as in the control functions of econometrics.
    """
    assert drive.noise is not None
    design = trajectory.design[:]
    n_modes = len(trajectory.driven)
    excited = trajectory.gains.any(axis=1)
    of_plant = np.append(excited, np.ones(trajectory.inputs.shape[1], bool))
    plant = design[:, of_plant]
    if not drive.has_feedthrough:
        plant[:, excited.sum() :] = 0
    # The noise also holds the random part of any mode that is driven as well.
    random_parts = (design[:, :n_modes] - trajectory.forced)[
        :, excited & trajectory.driven
    ]
    beside = np.hstack([plant, drive.noise, random_parts, np.ones((len(plant), 1))])
    (fields,) = computed(record.regress(Regressors.of(beside)).fields[: of_plant.sum()])
    rest = record.less(plant, fields).regress(Regressors.of(design[:, ~of_plant]))
    order = np.argsort(np.argsort(~of_plant, kind="stable"))
    return replace(rest, fields=np.concatenate([fields, rest.fields])[order])
