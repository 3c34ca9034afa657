"""Improve on a point of the ℓ₁ path, within a budget of modes or of loss."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..._dmd.components import principal_components
from ..._dmd.powers import log_eigs
from ..._dmd.spectrum import Spectrum
from ..._input.storage.record import BLOCK_SIZE, Record, row_spans
from ..._linalg import Array
from ..selection import pick_by_count
from ..solver.moments import losses
from ..solver.objective import Objective
from ..solver.path import Path
from ..solver.polish import polish
from ..solver.problem import Problem, pose
from .columns import Columns
from .support_search import search_support
from .varpro import GROWTH_ALLOWANCE, optimise_spectrum

#: A model runs away if it soon goes this many times as far from the mean as the record.
_RUNAWAY = 2.5
#: Growth that lowers the loss by less than this factor is taken out.
_GROWTH_GAIN = 1.15
#: Growth that lowers it by more than this factor is believed. Below that, it warns.
_REAL_GROWTH = 2.0


@dataclass(frozen=True)
class Choice:
    """The retained modes, and the point of the path that they came from."""

    row: int
    #: The DMD groups that were retained, or that the retained ones started from.
    support: Array
    #: The retained groups are those of `kept`, with the unknowns `z`, in `objective`.
    objective: Objective
    kept: Array
    z: Array
    loss: float
    converged: bool = True
    #: Whether moved modes leave the range of the record soon after its end.
    runs_away: bool = False

    @property
    def count(self) -> int:
        """Return the number of retained modes."""
        return int(self.objective.spectrum.sizes[self.kept].sum())

    @cached_property
    def contributions(self) -> Array:
        """Return the norm of one mode's term in each group, in percent of Ψ₀'s."""
        sizes = self.objective.spectrum.sizes
        return 100 * self.objective.term_norms(self.z) / np.sqrt(sizes)

    @property
    def groups(self) -> Array:
        """Return the positions of the retained groups, largest mode first."""
        groups = np.flatnonzero(self.kept)
        return groups[np.argsort(-self.contributions[groups], kind="stable")]

    def retained(self) -> tuple[Spectrum, Array, Array]:
        """Return the retained groups, their amplitudes and their contributions."""
        groups = self.groups
        amplitudes = self.objective.amplitudes(self.z)[..., groups]
        return (
            self.objective.spectrum.take(groups),
            amplitudes,
            self.contributions[groups],
        )


def on_path(problem: Problem, path: Path, row: int) -> Choice:
    """Return a point of the path as it is."""
    support = path.support[row]
    return Choice(
        row, support, problem.objective, support, path.z[row], float(path.losses[row])
    )


def refine_choice(problem: Problem, choice: Choice, method: str, budget: int) -> Choice:
    """Lower the loss with at most `budget` modes; never raise it."""
    if budget < 1:
        return choice
    objective = problem.objective
    trajectory = problem.trajectory
    support = search_support(objective, choice.support, budget)
    z = polish(objective, support)
    loss = float(losses(objective, trajectory, z[None])[0])
    if loss < choice.loss:
        choice = replace(choice, support=support, kept=support, z=z, loss=loss)
    if method == "support" or not 0 < choice.count < objective.n_times:
        return choice
    data = _columns(trajectory, objective.data_norm)
    moved = _moved(problem, choice, data, GROWTH_ALLOWANCE)
    if moved.runs_away:
        # Growth must earn its place: it also imitates the last few snapshots.
        held = _moved(problem, choice, data, 1.0)
        if not held.runs_away and held.loss < _GROWTH_GAIN * moved.loss:
            return held
        if held.loss >= _REAL_GROWTH * moved.loss:
            return replace(moved, runs_away=False)
    return moved


def _columns(trajectory: Record, data_norm: float) -> tuple[Columns, Columns]:
    """Return Ψ₀ᵀ at unit norm, and a summary of it; a long one stays where it is."""
    steps = np.arange(trajectory.n_samples - 1.0)
    size = trajectory.n_samples * trajectory.n_features
    if size <= BLOCK_SIZE or trajectory.n_features >= len(steps):
        whole = Columns(steps, trajectory.rows()[:-1] / data_norm)
        return whole, whole
    rows = _ScaledRows(trajectory, data_norm)
    return Columns(steps, rows), Columns(
        steps, principal_components(trajectory).leading[:-1] / data_norm
    )


@dataclass(frozen=True)
class _ScaledRows:
    """All but the last row of a record over `scale`, read as they are sliced."""

    record: Record
    scale: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.record.n_samples - 1, self.record.n_features

    @property
    def dtype(self) -> np.dtype:
        return self.record.dtype

    def __getitem__(self, rows: slice) -> Array:
        return self.record.rows(slice(*rows.indices(self.shape[0])[:2])) / self.scale


def _range(data: Columns) -> tuple[Array, float]:
    """Return the mean row, and the largest distance from it."""
    n_rows, width = data.values.shape
    spans = [slice(*span) for span in row_spans(n_rows, max(BLOCK_SIZE // width, 1))]
    mean = sum(data.values[span].sum(axis=0) for span in spans) / n_rows
    return mean, max(
        np.linalg.norm(data.values[span] - mean, axis=1).max() for span in spans
    )


def _moved(
    problem: Problem, choice: Choice, data: tuple[Columns, Columns], allowance: float
) -> Choice:
    """Return the choice with its eigenvalues optimised, if that lowers its loss."""
    start = problem.objective.spectrum.take(choice.support)
    spectrum, converged = optimise_spectrum(*data, start, allowance)
    moved = pose(problem.trajectory, spectrum, problem.objective.data_norm)
    kept = moved.objective.usable
    whole = kept.all() and spectrum.sizes.sum() == choice.count
    if not (whole and moved.dense_loss < choice.loss):
        return choice
    result = replace(
        choice,
        objective=moved.objective,
        kept=kept,
        z=moved.dense,
        loss=moved.dense_loss,
        converged=converged,
    )
    mean, reach = _range(data[0])
    reach = max(reach, _excursion(choice, mean))
    return replace(result, runs_away=_excursion(result, mean) > _RUNAWAY * reach)


def _excursion(choice: Choice, mean: Array) -> float:
    """Return how far from `mean` the model goes in the next quarter of a record."""
    objective = choice.objective
    spectrum, amplitudes, _ = choice.retained()
    steps = objective.n_times * np.linspace(1, 1.25, 32)[:, None]
    with np.errstate(all="ignore"):
        logs = np.log(amplitudes * spectrum.sizes / objective.data_norm + 0j)
        future = np.exp(logs + steps * log_eigs(spectrum.eigs)) @ spectrum.modes
        future = future.real if spectrum.real else future
        return float(np.linalg.norm(future - mean, axis=1).max())


def refine_to_loss(
    problem: Problem, path: Path, choice: Choice, method: str, max_loss: float
) -> Choice:
    """Return the fewest modes found that meet `max_loss`, or else `choice` refined."""

    @cache
    def attempt(budget: int) -> Choice:
        start = choice
        if budget < choice.count:
            start = on_path(problem, path, pick_by_count(path, budget))
        if start.count > budget:
            none = np.zeros_like(start.support)
            start = replace(start, support=none, kept=none, z=0 * start.z, loss=100.0)
        return refine_choice(problem, start, method, budget)

    def succeeds(budget: int) -> bool:
        return (
            budget > 0
            and attempt(budget).count > 0
            and attempt(budget).loss <= max_loss
        )

    # Large budgets are the slow ones, so double up from below before bisecting.
    low = 0
    high = 1
    while high < choice.count and not succeeds(high):
        low = high
        high = 2 * high
    high = min(high, choice.count)
    if not succeeds(high):
        return attempt(high)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if succeeds(middle) else (middle, high)
    # With pairs, a budget of the wrong parity can fail where a smaller one does not.
    while succeeds(high - 2):
        high -= 3 if succeeds(high - 3) else 2
    return attempt(high)
