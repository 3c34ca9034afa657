"""The record of a plant and its inputs, and what a model of it may hold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._dmd.response import unit_impulses
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, norm

#: No fit is more precise than this share of the outputs' norm.
_PRECISION = 1e-10
#: A record grows if its last tenth varies this many times as much as its first.
_GROWN = 5.0
#: An input stays where it is while it moves by less than this share of its range.
_STILL = 0.03
#: The most modes that inputs may excite, which bounds the time of a fit.
MOST_ORDER = 64
#: Each unknown of a mode needs this many values of the record.
_VALUES_EACH = 4


@dataclass(frozen=True)
class Experiment:
    """The columns of a record, its inputs, and what a model of them may hold."""

    #: Shape (n_samples, n_columns), with a guess wherever it is not `seen`.
    outputs: Array
    seen: Array | None
    #: Shape (n_samples, n_inputs).
    inputs: Array
    sampling: Sampling
    #: The terms of the level: 0 for none, 1 for a mean in each run, 2 for a slope too.
    n_trends: int
    #: The limits of |μ|.
    least_radius: float
    largest_radius: float
    #: The misfit that rounding leaves.
    floor: float
    #: Whether each run starts from the steady state of its first inputs.
    at_rest: bool = False
    #: Whether the inputs may act on their own row. Under feedback that cannot be known.
    direct: bool = True
    #: Whether the user allows modes that grow.
    may_grow: bool = True

    @property
    def real(self) -> bool:
        """Tell whether the outputs are real."""
        return self.outputs.dtype.kind != "c"

    @cached_property
    def impulses(self) -> Array:
        """Return what each unknown adds to a coefficient, (n_unknowns, n_samples)."""
        return unit_impulses(self.inputs, self.sampling.edges)

    @property
    def held(self) -> Array:
        """Mask the unknowns that stay zero: amplitudes at rest, or of a single row."""
        amplitudes = (self.sampling.lengths == 1) | self.at_rest
        return np.pad(amplitudes, (0, len(self.impulses) - len(amplitudes)))

    @cached_property
    def operating_point(self) -> Array:
        """Return the inputs around which each run is fitted: at rest, or on average."""
        spans = self.sampling.spans
        if not self.at_rest:
            return np.tile(self.inputs.mean(axis=0), (len(spans), 1))
        runs = (self.inputs[span] for span in spans)
        return np.array([run[: rest_length(run)].mean(axis=0) for run in runs])

    def centred(self) -> "Experiment":
        """Take the operating point out, which parts the modes from the level."""
        points = np.repeat(self.operating_point, self.sampling.lengths, axis=0)
        return replace(self, inputs=self.inputs - points)

    def of_rows(self, kept: Array) -> "Experiment":
        """Return the experiment of the rows in a mask: one stretch of each run."""
        lengths = np.add.reduceat(kept, self.sampling.edges[:-1])
        starts = None if self.sampling.starts is None else np.r_[0, np.cumsum(lengths)]
        return replace(
            self,
            outputs=self.outputs[kept],
            seen=None if self.seen is None else self.seen[kept],
            inputs=self.inputs[kept],
            sampling=Sampling(int(kept.sum()), starts),
        )

    def after(self, n_rows: int) -> "Experiment":
        """Return the experiment without so many first rows of each run."""
        return self.of_rows(self.sampling.steps() >= n_rows) if n_rows else self

    def shortened(self, n_rows: int) -> "Experiment":
        """Keep so many rows of each run, from shortly before its inputs first move."""
        sampling = self.sampling
        if sampling.lengths.max() <= n_rows:
            return self
        moves = [rest_length(self.inputs[span]) for span in sampling.spans]
        firsts = np.clip(
            np.subtract(moves, n_rows // 8), 0, (sampling.lengths - n_rows).clip(0)
        )
        since = sampling.steps() - np.repeat(firsts, sampling.lengths)
        return self.of_rows((since >= 0) & (since < n_rows))

    def leading(self, n_columns: int) -> "Experiment":
        """Return the experiment of at most so many principal components."""
        if self.outputs.shape[1] <= n_columns:
            return self
        axes = leading_axes(self.outputs - self.outputs.mean(axis=0), n_columns)
        seen = self.seen
        if seen is not None:
            seen = np.tile(seen.mean(axis=1, keepdims=True) > 0.9, n_columns)
        return replace(self, outputs=self.outputs @ axes.conj().T, seen=seen)

    @cached_property
    def known(self) -> Array:
        """Return the regressors that need no mode as rows: inputs, then the level."""
        sampling = self.sampling
        runs = sampling.runs(np.arange(sampling.n_samples))
        means = runs == np.arange(len(sampling.spans))[:, None]
        level = [means, sampling.steps()[None]][: self.n_trends]
        return np.vstack([self.inputs.T, *level])

    def allowed(self, eigs: Array) -> Array:
        """Return the nearest eigenvalues within the limits."""
        radii = np.abs(eigs)
        directions = np.where(radii > 0, eigs / (radii + TINY), 1)
        return directions * radii.clip(self.least_radius, self.largest_radius)


def experiment_of(
    values: Array, eps: float, inputs: Array, sampling: Sampling, constraint: str | None
) -> Experiment:
    """Return the experiment of the columns of a summary, with their gaps bridged."""
    seen = ~np.isnan(values)
    outputs = values.copy()
    rows = np.arange(len(values))
    for column, mask in zip(outputs.T, seen.T, strict=True):
        if not mask.all():
            column[:] = np.interp(rows, rows[mask], column[mask])
    longest = outputs[sampling.spans[sampling.lengths.argmax()]]
    return Experiment(
        outputs=outputs,
        seen=None if seen.all() else seen,
        inputs=inputs,
        sampling=sampling,
        n_trends=2,
        least_radius=1.0 if constraint == "neutral" else 0.0,
        largest_radius=_largest_radius(longest) if constraint is None else 1.0,
        floor=(max(eps, _PRECISION) * norm(outputs)) ** 2,
        may_grow=constraint is None,
    )


def _largest_radius(run: Array) -> float:
    """Return the largest |μ|: a simulation follows no mode that outgrows the record."""
    tenth = max(len(run) // 10, 3)
    ratio = norm(run[-tenth:] - run[0]) / (norm(run[:tenth] - run[0]) + TINY)
    return ratio ** (2 / len(run)) if _GROWN < ratio < 1e100 else 1.0


def begins_at_rest(
    experiment: Experiment,
    *,
    few_steps: int = 8,
    shortest_rest: int = 3,
    quiet_share: float = 0.05,
) -> bool:
    """Tell whether each run is a step test whose first rows show nothing moving.

    With so few steps, a free start or a slope could stand in for much of the gain.

    Other Parameters
    ----------------
    few_steps
        A step test has at most this many steps in a run.
    shortest_rest
        It shows a rest in no fewer rows than this.
    quiet_share
        Outputs rest if they vary by under this share of their deviation, beyond white
        noise.
    """
    scale = experiment.outputs.var(axis=0).sum()
    for span in experiment.sampling.spans:
        inputs = experiment.inputs[span]
        n_rows = rest_length(inputs)
        steps = step_rows(inputs)
        if n_rows < shortest_rest or n_rows not in steps or len(steps) > few_steps:
            return False
        rest = experiment.outputs[span][:n_rows]
        white = np.mean(np.abs(np.diff(rest, axis=0)) ** 2, axis=0).sum() / 2
        if rest.var(axis=0).sum() > 2 * white + quiet_share**2 * scale:
            return False
    return True


def step_rows(inputs: Array) -> Array:
    """Return the first row of each stretch in which some input moves abruptly."""
    moves = (np.abs(np.diff(inputs, axis=0)) > _least_moves(inputs)).any(axis=1)
    return np.flatnonzero(np.diff(moves, prepend=False) & moves) + 1


def leading_axes(rows: Array, count: int) -> Array:
    """Return the directions of the largest principal components, as rows."""
    return np.linalg.eigh(rows.T @ rows.conj())[1].T[::-1][:count]


def rest_length(inputs: Array) -> int:
    """Count the rows before any input leaves its first value."""
    has_left = (np.abs(inputs - inputs[0]) > _least_moves(inputs)).any(axis=1)
    return int(np.append(has_left, True).argmax())


def _least_moves(inputs: Array) -> Array:
    return _STILL * np.abs(inputs - inputs[0]).max(axis=0)


def most_order(experiment: Experiment) -> int:
    """Return the highest order that the record has values enough for."""
    n_unknowns = len(experiment.impulses) + experiment.outputs.shape[1] + 1
    return min(MOST_ORDER, experiment.outputs.size // (_VALUES_EACH * n_unknowns))
