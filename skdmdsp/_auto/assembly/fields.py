"""Fit the field of each mode, by regressing every feature on the modes' trajectory."""

from dataclasses import dataclass, replace

import numpy as np

from ..._input.storage.blocks import factor_of_fields
from ..._input.storage.gaps import GappyRecord
from ..._input.storage.laziness import computed, in_kind
from ..._input.storage.record import Record
from ..._input.storage.regression import Regression, Regressors
from ..._input.time.sampling import Sampling
from ..._linalg import Array, norm, triangular_factor, unit_rows
from ..._model.amplitudes import run_energies
from ..._model.modes import FittedModes, Modes, along_rows
from ..._model.scoring import Misfit
from ..inputs.drive import Drive
from ..sampling.summary import Summary, is_small
from ..search.estimates import Estimate
from ..search.modes import Result
from .budget import within_budget
from .jumps import with_true_jumps
from .rounding import above_rounding
from .trajectory import Trajectory, per_mode, trajectory_of, with_modest_growth
from .under_feedback import regress_fields

#: The noise of a feature shows if it has this many more values than there are modes.
_FEWEST_VALUES = 10
#: Once in a thousand times, the mean of white noise explains this many rows' variance.
_CHANCE = 11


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
    #: Whether oscillations were left out because rounding has made them.
    has_rounding_lines: bool = False

    @property
    def n_modes(self) -> int:
        """Count the modes."""
        return len(self.errors)


def assemble(
    summary: Summary,
    sampling: Sampling,
    result: Result,
    budget: int | None,
    drive: Drive,
) -> Assembled:
    """Fit the fields of the modes that were found, or of the best `budget` of them."""
    record = summary.compressed or summary.record

    def fitted(found: list[Estimate]) -> tuple[Trajectory, Regression]:
        trajectory = trajectory_of(found, result.columns, sampling, drive.mixed)
        return trajectory, _regress(record, trajectory, drive)

    found = with_modest_growth(result.modes, result.columns, sampling)
    trajectory, regression = fitted(found)
    but_the_mean = [mode for mode in found if mode.log or mode.driven]
    # Least squares cannot lose to a mean that it holds.
    holds_mean = len(but_the_mean) < len(found) and sampling.starts is None
    is_white = not (result.n_supported or result.coloured)
    if (
        not holds_mean
        and drive.noise is None
        and _loses_to_the_mean(record, regression, is_white)
    ):
        # Without a shape, the mean is the same in all runs.
        found = [*but_the_mean, Estimate(log=0j, size=1, error=0j)]
        trajectory, regression = fitted(found)
    n_found = len(found)
    if summary.rounding is not None and found:
        found = above_rounding(found, trajectory, regression, summary.rounding)
    has_rounding_lines = len(found) < n_found
    if has_rounding_lines:
        trajectory, regression = fitted(found)
    n_modes = len(trajectory.driven)
    if budget is not None and n_modes > budget:
        factor = factor_of_fields(regression.fields[:n_modes], record.scales)
        found = within_budget(found, trajectory.coordinates, factor, budget)
        trajectory, regression = fitted(found)
    errors = per_mode(found, [mode.error for mode in found], complex)
    model = _normalised(summary, trajectory, drive, regression, errors)
    return replace(model, has_rounding_lines=has_rounding_lines)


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


def _regress(record: Record, trajectory: Trajectory, drive: Drive) -> Regression:
    """Return the fields of a record in memory."""
    lazy = regress_fields(record, trajectory, drive)
    fields, missing, scatter = computed(lazy.fields, lazy.missing, lazy.scatter)
    regression = Regression(fields, missing, scatter, lazy.gap_errors)
    if (
        drive.noise is None
        and trajectory.jumps.any()
        and is_small(record.n_samples, record.n_features)
    ):
        regression = with_true_jumps(record, trajectory, regression)
    if isinstance(record, GappyRecord):
        return _with_honest_scatter(regression, record.counts[1])
    return regression


def _normalised(
    summary: Summary,
    trajectory: Trajectory,
    drive: Drive,
    regression: Regression,
    errors: Array,
) -> Assembled:
    """Give the modes unit norm, measure their contributions, and sort them by those."""
    record = summary.compressed or summary.record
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
        fields = regression.fields
        rows = np.r_[order, len(order) : len(fields)]
        divisors = np.r_[norms[order], np.ones(len(fields) - len(order))]
        return replace(regression, fields=fields[rows] / along_rows(divisors, fields))

    compressed = whole = sorted_units(regression)
    if summary.compressed:
        whole = sorted_units(regress_fields(summary.record, trajectory, drive))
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


def _with_honest_scatter(regression: Regression, counts: Array) -> Regression:
    """Give a feature with too few values to show its noise that of the typical one."""
    n_modes = len(regression.fields)
    scatter = regression.scatter
    few = (counts > 0) & (counts < min(n_modes + _FEWEST_VALUES, counts.max() / 2))
    inflation = 1 + n_modes / np.maximum(counts - n_modes, 1)
    typical = np.median(scatter[~few & (counts > 0)]) * np.sqrt(inflation)
    return replace(regression, scatter=np.maximum(scatter, typical * few))


def _loses_to_the_mean(record: Record, regression: Regression, is_white: bool) -> bool:
    """Tell whether a regression leaves more than the mean alone would.

    If all is white noise, it must do so by more than chance.
    """

    def residual_norm(fit: Regression) -> float:
        (scatter,) = computed(fit.scatter)
        if record.scales is not None:
            scatter = scatter * record.scales
        dof = max(record.n_samples - len(fit.fields), 1)
        return norm(np.nan_to_num(scatter)) * dof**0.5

    mean = record.regress(Regressors.of(np.ones((record.n_samples, 1), record.dtype)))
    margin = np.sqrt(1 + _CHANCE / record.n_samples) if is_white else 1.0
    return residual_norm(regression) > margin * residual_norm(mean)
