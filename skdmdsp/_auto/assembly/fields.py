"""Build a model from the search's result: its modes in the user's features."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._input.blocks import BlockRecord
from ..._input.containers import computed, in_kind
from ..._input.gaps import GappyRecord
from ..._input.record import BLOCK_SIZE, Record
from ..._input.regression import Regression, Regressors
from ..._input.sampling import Sampling
from ..._linalg import TINY, Array, norm, triangular_factor, unit_rows
from ..._model.amplitudes import fit_amplitudes, free_response, run_energies
from ..._model.control import forced_coordinates
from ..._model.dynamics import Dynamics
from ..._model.modes import FittedModes, Modes, along_rows, observe
from ..._model.scoring import percentage
from ..sampling.summary import Summary
from ..search.estimates import Estimate
from ..search.modes import Result

#: Rounds in which the modes of several runs and their amplitudes are fitted in turn.
_N_ROUNDS = 6
#: The noise of a feature shows in so many more values than there are modes.
_FEWEST_VALUES = 10
#: Once in a thousand times, the mean of white noise explains so many rows' variance.
_CHANCE = 11


@dataclass(frozen=True)
class Trajectory:
    """The coordinates of some modes at every row of a record."""

    dynamics: Dynamics
    sampling: Sampling
    driven: Array
    #: The amplitudes of the exponentials, one row a run; zero for driven modes.
    starts: Array
    #: The coordinates of the driven modes.
    stored: Array
    #: The inputs, which may have no columns, and each mode's gains.
    inputs: Array
    gains: Array

    @cached_property
    def forced(self) -> Array:
        """Return the coordinates of the response to the inputs."""
        edges = self.sampling.edges
        return forced_coordinates(self.dynamics, self.gains, self.inputs, edges)

    @cached_property
    def coordinates(self) -> Regressors:
        """Return the coordinates, whose rows are made when they are sliced."""
        steady = free_response(self.dynamics, self.starts, self.sampling)

        def rows(span: slice) -> Array:
            coordinates = steady[span]
            coordinates[:, self.driven] = self.stored[span]
            return coordinates + self.forced[span] if self.gains.size else coordinates

        n_rows = self.sampling.n_samples
        if n_rows * len(self.driven) <= BLOCK_SIZE:
            return Regressors.of(rows(slice(0, n_rows)))
        return Regressors(rows, n_rows)

    @property
    def design(self) -> Regressors:
        """Return the coordinates and then the inputs, whose fields are D."""
        states = self.coordinates
        if not self.inputs.size:
            return states
        return Regressors(lambda at: np.c_[states[at], self.inputs[at]], len(states))

    @property
    def rings(self) -> bool:
        """Tell whether noise drives any oscillation."""
        return bool(self.dynamics.logs.imag[self.driven].any())

    @property
    def free(self) -> "Trajectory":
        """Return the trajectory without the inputs."""
        return replace(self, inputs=self.inputs[:, :0], gains=self.gains[:, :0])

    @property
    def firsts(self) -> Array:
        """Return the coordinates at the first row of each run."""
        coordinates = self.dynamics.to_coordinates(self.starts).copy()
        coordinates[:, self.driven] = self.stored[self.sampling.edges[:-1]]
        return coordinates

    def taken(self, order: Array, factors: Array) -> "Trajectory":
        """Return the modes in this order, each multiplied by its factor."""
        dynamics = replace(
            self.dynamics,
            eigs=self.dynamics.eigs[order],
            branches=self.dynamics.logs[order],
        )
        columns = (np.cumsum(self.driven) - 1)[order][self.driven[order]]
        stored = (self.stored * factors[self.driven])[:, columns]
        return Trajectory(
            dynamics,
            self.sampling,
            self.driven[order],
            (self.starts * factors)[:, order],
            stored,
            self.inputs,
            (self.gains * factors[:, None])[order],
        )


@dataclass(frozen=True)
class Assembled:
    """Modes of unit norm, in the order of their contributions."""

    trajectory: Trajectory
    #: The standard errors of the two parts of log μ.
    errors: Array
    #: The fields of the record, and those of its twin or else the same again. The
    #: modes come first, and then the feedthrough of each input.
    regression: Regression
    stand_in: Regression
    factor: Array
    contributions: Array
    #: Of each mode's coefficient in each run.
    root_mean_squares: Array
    loss: float

    @property
    def n_modes(self) -> int:
        """Count the modes."""
        return len(self.errors)


def assemble(
    summary: Summary,
    sampling: Sampling,
    result: Result,
    budget: int | None,
    inputs: Array,
) -> Assembled:
    """Fit the fields of the modes that were found, or of the best `budget` of them."""
    stand_in, found = summary.twin or summary.record, result.modes
    regressed = partial(_regressed, summary, sampling, result.columns, inputs)
    trajectory, own = regressed(found)
    others = [mode for mode in found if mode.log or mode.driven]
    # Least squares cannot lose to a mean that it holds.
    safe = len(others) < len(found) and sampling.starts is None
    if not safe and _loses(stand_in, own, not (result.n_supported or result.coloured)):
        found = [*others, Estimate(0j, 1, 0j)]  # Without a shape, all runs share it.
        trajectory, own = regressed(found)
    if budget is not None and (n_modes := len(trajectory.driven)) > budget:
        factor = factor_of(own.fields[:n_modes], stand_in)
        found = _within_budget(found, trajectory.coordinates, factor, budget)
        trajectory, own = regressed(found)
    dynamics, used = trajectory.dynamics, sampling.followed()
    factor = factor_of(own.fields[: len(dynamics.eigs)], stand_in)
    norms = unit_rows(dynamics.mode_weights() @ factor)[1]
    error, size = stand_in.misfit(trajectory.design, used, own.fields, own.missing)
    scale, states = size or norms.max(initial=1.0), trajectory.coordinates
    unit = Regressors(lambda rows: states[rows] * norms, len(states))
    contributions = 100 * np.sqrt(
        run_energies(dynamics, unit, sampling, used, scale).sum(axis=0)
    )
    order = np.argsort(-contributions, kind="stable")
    energies = run_energies(dynamics, unit, sampling, np.ones_like(used), scale)

    def normalised(regression: Regression) -> Regression:
        rows = np.r_[order, len(order) : len(regression.fields)]
        divisors = np.r_[norms[order], np.ones(inputs.shape[1])]
        divisors = along_rows(divisors, regression.fields)
        return replace(regression, fields=regression.fields[rows] / divisors)

    own = normalised(own)
    return Assembled(
        trajectory.taken(order, norms),
        _per_mode(found, "error", complex)[order],
        normalised(summary.record.regress(trajectory.design)) if summary.twin else own,
        own,
        (factor / norms[:, None])[order],
        contributions[order],
        scale * np.sqrt(energies / sampling.lengths[:, None])[:, order],
        percentage(error, size),
    )


def fitted_modes(
    model: Assembled, mix: Array, *, rings: bool, lazy: bool
) -> FittedModes:
    """Return the modes as the user sees them, for the inputs before their `mix`."""
    trajectory = model.trajectory
    dynamics = trajectory.dynamics
    fields, missing = in_kind(lazy, model.regression.fields, model.regression.missing)
    basis = fields[: model.n_modes]
    feedthrough = fields[model.n_modes :]
    if len(mix):
        unmixed = np.tensordot(mix, computed(feedthrough)[0], axes=1)
        (feedthrough,) = in_kind(lazy, unmixed)
    if rings:
        amplitudes = model.root_mean_squares + 0j
    else:
        amplitudes = dynamics.to_coefficients(trajectory.firsts) + 0j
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
    )


def without_inputs(summary: Summary, model: Assembled) -> tuple[Summary, Assembled]:
    """Return the record and the model less the response to the inputs."""
    trajectory, n_modes = model.trajectory, len(model.errors)
    if not trajectory.inputs.size:
        return summary, model
    states = np.hstack([trajectory.forced, trajectory.inputs])
    record = summary.record.less(states, model.regression.fields)
    twin = summary.twin and summary.twin.less(states, model.stand_in.fields)
    return replace(summary, record=record, twin=twin), replace(
        model,
        trajectory=trajectory.free,
        regression=replace(model.regression, fields=model.regression.fields[:n_modes]),
        stand_in=replace(model.stand_in, fields=model.stand_in.fields[:n_modes]),
    )


def with_trajectories(result: Result, dynamics: Dynamics, coordinates: Array) -> Result:
    """Give the driven oscillations of a result their part of these coordinates."""
    coefficients = dynamics.to_coefficients(coordinates).T
    states = dict(zip(dynamics.logs.tolist(), coefficients, strict=True))
    modes = [
        replace(mode, trajectory=states.get(mode.log, mode.trajectory))
        if mode.driven and mode.log
        else mode
        for mode in result.modes
    ]
    return replace(result, modes=modes)


def _regressed(
    summary: Summary,
    sampling: Sampling,
    columns: Array,
    inputs: Array,
    found: list[Estimate],
) -> tuple[Trajectory, Regression]:
    """Return the trajectory of these modes, and its fields in the twin or record."""
    real = summary.record.dtype.kind != "c"
    trajectory = _trajectory(found, real, sampling, inputs)
    shared = [mode for mode in found if mode.shape is not None]
    if sampling.starts is not None and shared:
        free = np.repeat([m.shape is not None for m in found], [m.size for m in found])
        trajectory.starts[:, free] *= _run_amplitudes(shared, columns, sampling)
    regression = (summary.twin or summary.record).regress(trajectory.design)
    regression = Regression(*computed(*vars(regression).values()))
    if isinstance(summary.record, GappyRecord):
        regression = _with_honest_scatter(regression, summary.record.counts[1])
    return trajectory, regression


def _trajectory(
    found: list[Estimate], real: bool, sampling: Sampling, inputs: Array
) -> Trajectory:
    """Return that of these modes, in which each exponential peaks at about 1."""
    dynamics, driven = _dynamics(found, real), _per_mode(found, "driven", bool)
    growth = np.maximum(dynamics.logs.real, 0) * sampling.steps().max()
    starts = np.tile(np.exp(-growth) * ~driven + 0j, (len(sampling.spans), 1))
    gains, parts = np.zeros((len(driven), inputs.shape[1]), complex), list[Array]()
    firsts = np.cumsum([0, *(mode.size for mode in found)])
    for mode, first in zip(found, firsts, strict=False):
        rows = slice(first, first + mode.size)
        if (own := mode.trajectory) is not None:
            parts += [own.real, own.imag][: mode.size] if real else [own]
        if mode.gains is not None:
            gains[rows] = _paired(mode.gains, mode.size)
        if mode.starts is not None:
            starts.T[rows] = _paired(mode.starts, mode.size)
    stored = np.reshape(parts, (-1, sampling.n_samples)).T
    return Trajectory(dynamics, sampling, driven, starts, stored, inputs, gains)


def _per_mode(found: list[Estimate], name: str, dtype: type) -> Array:
    """Return an attribute of each group, once for each of its modes."""
    values = [getattr(mode, name) for mode in found for _ in range(mode.size)]
    return np.array(values, dtype)


def _paired(value: Any, size: int) -> list[Any]:
    """Return a mode's value, and for a pair its conjugate too."""
    return [value, np.conj(value)][:size]


def _with_honest_scatter(regression: Regression, counts: Array) -> Regression:
    """Give a feature with too few values to show its noise that of the typical one."""
    n_modes, scatter = len(regression.fields), regression.scatter
    few = (counts > 0) & (counts < min(n_modes + _FEWEST_VALUES, counts.max() / 2))
    inflation = 1 + n_modes / np.maximum(counts - n_modes, 1)
    typical = np.median(scatter[~few & (counts > 0)]) * np.sqrt(inflation)
    return replace(regression, scatter=np.maximum(scatter, typical * few))


def _dynamics(found: list[Estimate], real: bool) -> Dynamics:
    logs = np.array([log for m in found for log in _paired(m.log, m.size)], complex)
    dynamics = Dynamics(np.exp(logs), real, logs)
    single = real & (dynamics.signs == 0)
    return replace(dynamics, eigs=np.where(single, dynamics.eigs.real, dynamics.eigs))


def _run_amplitudes(found: list[Estimate], values: Array, sampling: Sampling) -> Array:
    """Return each run's amplitudes of modes that they share; the largest are 1."""
    dynamics = _dynamics(found, np.isrealobj(values))
    columns = (GappyRecord if np.isnan(values).any() else BlockRecord)(values)
    shapes = [shape for mode in found for shape in _paired(mode.shape, mode.size)]
    basis = dynamics.to_basis(np.array(shapes, complex))
    every, missing = np.ones(len(values), bool), np.zeros(values.shape[1], bool)
    growth = np.maximum(dynamics.logs.real, 0) * sampling.steps().max()
    for _ in range(_N_ROUNDS):
        modes = Modes(dynamics.eigs, basis, missing, basis, 1, branches=dynamics.logs)
        whitener, span = modes.orthonormal
        observed = observe(modes, columns, whitener)
        starts = fit_amplitudes(dynamics, span, observed, sampling, every)
        # A mode's largest amplitude is made real, and the mode takes its phase.
        largest = np.take_along_axis(starts, np.abs(starts).argmax(axis=0)[None], 0)
        starts /= np.where(largest == 0, 1, largest)
        response = free_response(dynamics, starts * np.exp(-growth), sampling)
        basis = columns.regress(response).fields
    return starts


def factor_of(fields: Array, record: Record) -> Array:
    """Return a small matrix whose rows have the inner products of the fields."""
    if not len(fields):
        return np.zeros((0, 0), record.dtype)
    return BlockRecord(fields, scales=record.scales).column_factor()[0].T


def _loses(record: Record, regression: Regression, white: bool) -> bool:
    """Tell whether a regression leaves more than the mean alone would.

    If all is `white` noise, it must do so by more than chance.
    """

    def left(fit: Regression) -> float:
        (scatter,) = computed(fit.scatter)
        scatter = scatter if record.scales is None else scatter * record.scales
        dof = max(record.n_samples - len(fit.fields), 1)
        return norm(np.nan_to_num(scatter)) * dof**0.5

    ones = np.ones((record.n_samples, 1), record.dtype)
    margin = np.sqrt(1 + white * _CHANCE / record.n_samples)
    return left(regression) > margin * left(record.regress(Regressors.of(ones)))


def _within_budget(
    found: list[Estimate], states: Regressors, factor: Array, budget: int
) -> list[Estimate]:
    """Drop what explains least, given the others, until `budget` modes are left."""
    rows = triangular_factor(states[span] for span in states.blocks())
    data = rows @ (factor / (np.abs(factor).max() + TINY))
    sizes = np.array([mode.size for mode in found])
    groups = np.repeat(np.arange(len(found)), sizes)

    def misfit(kept: list[int]) -> float:
        design = rows[:, np.isin(groups, kept)]
        return norm(data - design @ np.linalg.lstsq(design, data, rcond=None)[0]) ** 2

    kept, dropped = list(range(len(found))), []
    while sizes[kept].sum() > budget:
        misfits = [misfit([i for i in kept if i != mode]) for mode in kept]
        rises = np.array(misfits) - misfit(kept)
        if sizes[kept].sum() > budget + 1:
            rises /= sizes[kept]
        dropped.append(kept.pop(int(rises.argmin())))
    for mode in reversed(dropped):
        if sizes[kept].sum() + sizes[mode] <= budget:
            kept.append(mode)
    return [found[mode] for mode in kept]
