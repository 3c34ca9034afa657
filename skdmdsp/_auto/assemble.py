"""Give the selected modes unit norm, measure their contributions, and sort them."""

from dataclasses import dataclass, replace

import numpy as np

from .._input.storage.device import factor_of_fields
from .._input.storage.gaps import GappyRecord
from .._input.storage.laziness import computed, in_kind
from .._input.storage.regression import Regression, Regressors
from .._linalg import Array, norm, triangular_factor, unit_rows
from .._model.amplitudes import run_energies
from .._model.modes import FittedModes, Modes, along_rows
from .._model.scoring import Misfit
from .modes.fields import Fields
from .modes.trajectory import Trajectory, per_mode
from .plant.drive import Drive


@dataclass(frozen=True)
class Assembled:
    """Modes of unit norm, in the order of their contributions."""

    trajectory: Trajectory
    #: The standard errors of the two parts of log μ.
    errors: Array
    #: The fields of the record: first the modes, then the feedthrough of each input.
    regression: Regression
    #: The same in memory, for the compressed record if the summary has one.
    compressed: Regression
    #: A small matrix whose rows have the inner products of the modes' fields.
    factor: Array
    contributions: Array
    #: The root mean square of each mode's coefficient in each run.
    root_mean_squares: Array
    loss: float

    @property
    def n_modes(self) -> int:
        """Count the modes."""
        return len(self.errors)


def assemble(fields: Fields) -> Assembled:
    """Return the modes at unit norm, with the largest contribution first."""
    record = fields.record
    trajectory = fields.trajectory
    regression = fields.regression
    modes = fields.selection.modes
    errors = per_mode(modes, [mode.error for mode in modes], complex)
    dynamics = trajectory.dynamics
    sampling = trajectory.sampling
    used = sampling.followed()
    factor = factor_of_fields(regression.fields[: len(errors)], record.scales)
    norms = unit_rows(dynamics.mode_weights() @ factor)[1]
    misfit = Misfit(
        *record.misfit(trajectory.design, used, regression.fields, regression.missing)
    )
    scale = misfit.size or norms.max(initial=1.0)
    if isinstance(record, GappyRecord) and len(regression.fields):
        # The modes' terms count at the gaps too, so the record must.
        design = trajectory.design
        rows = triangular_factor(
            design[span] * used[span, None] for span in design.blocks()
        )
        scale = np.hypot(
            norm(rows @ factor_of_fields(regression.fields, record.scales)),
            misfit.error,
        )
    states = trajectory.coordinates
    of_unit_modes = Regressors(lambda rows: states[rows] * norms, len(states))

    def energies(rows: Array) -> Array:
        return run_energies(dynamics, of_unit_modes, sampling, rows, scale)

    contributions = 100 * np.sqrt(energies(used).sum(axis=0))
    mean_squares = energies(np.ones_like(used)) / sampling.lengths[:, None]
    order = np.argsort(-contributions, kind="stable")

    def sorted_units(regression: Regression) -> Regression:
        basis = regression.fields
        rows = np.r_[order, len(order) : len(basis)]
        divisors = np.r_[norms[order], np.ones(len(basis) - len(order))]
        return replace(regression, fields=basis[rows] / along_rows(divisors, basis))

    compressed = whole = sorted_units(regression)
    if fields.summary.compressed:
        whole = sorted_units(fields.whole)
    return Assembled(
        trajectory=trajectory.scaled(norms).take(order),
        errors=errors[order],
        regression=whole,
        compressed=compressed,
        factor=(factor / norms[:, None])[order],
        contributions=contributions[order],
        root_mean_squares=scale * np.sqrt(mean_squares)[:, order],
        loss=misfit.percentage,
    )


def fitted_modes(
    model: Assembled, drive: Drive, *, rings: bool, lazy: bool
) -> FittedModes:
    """Return the modes as the user sees them, for the inputs before their `mix`."""
    trajectory = model.trajectory
    dynamics = trajectory.dynamics
    mix = drive.mix
    fields, missing = in_kind(lazy, model.regression.fields, model.regression.missing)
    basis = fields[: model.n_modes]
    feedthrough = fields[model.n_modes :]
    if len(mix):
        unmixed = np.tensordot(mix, computed(feedthrough)[0], axes=1)
        (feedthrough,) = in_kind(lazy, unmixed)
    firsts = trajectory.first_coordinates
    if trajectory.inputs.size:
        firsts = firsts + trajectory.forced[trajectory.sampling.edges[:-1]]
    amplitudes = dynamics.to_coefficients(firsts) + 0j
    if rings:
        amplitudes = np.where(trajectory.driven, model.root_mean_squares, amplitudes)
    if trajectory.sampling.starts is None:
        amplitudes = amplitudes[0]
    return FittedModes(
        modes=Modes(
            dynamics.eigs, basis, missing, model.factor, branches=dynamics.logs
        ),
        amplitudes=amplitudes,
        contributions=model.contributions,
        loss=model.loss,
        gains=trajectory.gains @ mix.T,
        feedthrough=feedthrough,
        ends=trajectory.ends,
    )
