"""Fit the fields of a plant whose inputs may answer its noise.

Least squares on the modes alone would then be biased. Beside the noise that the
prediction-error method found, it is not, as in the control functions of econometrics.
"""

from dataclasses import replace

import numpy as np

from ..._input.storage.laziness import computed
from ..._input.storage.record import Record
from ..._input.storage.regression import Regression, Regressors
from ..inputs.drive import Drive
from .trajectory import Trajectory


def regress_fields(record: Record, trajectory: Trajectory, drive: Drive) -> Regression:
    """Return the fields of the modes, and then those of the inputs."""
    if drive.noise is None:
        return record.regress(trajectory.design)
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
