"""What the fitted model expects of some features, given all their rows."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..._input.storage.gaps import GappyRecord, Observed
from ..._input.storage.kernels import as_rows
from ..._input.storage.record import BLOCK_SIZE, row_spans
from ..._linalg import TINY, Array, row_gram, seen_grams
from ..filter.forecaster import Forecaster
from ..filter.kalman import kalman_filter
from ..filter.state_space import Gaussian


@dataclass(frozen=True)
class Smoother:
    """The filter of a model, on one tile of its field and in memory."""

    forecaster: Forecaster
    initial: Gaussian
    #: The steps of the rows of each run, from its first.
    steps: list[Array]
    #: The modes and then the components of the noise, and the filter's metric.
    basis: Array
    metric: Array | None
    missing: Array
    #: The standard deviation of each feature's noise.
    scatter: Array
    #: Whether the tile is the whole field.
    is_whole: bool
    #: The projections, and the overlap, of the features that were cut from the tile.
    rest: tuple[Array, Array] | None = None

    def expected(self, values: Array, units: Array) -> tuple[Array, Array]:
        """Return the part of the modes and that of the noise, shaped as the values."""
        space = self.forecaster.space
        observed = self._observed(values)
        runs = [
            kalman_filter(space, observed[span], steps, self.initial, smooth=True)
            for span, steps in zip(self.spans, self.steps, strict=True)
        ]
        states = np.vstack([run.states for run in runs]) * space.scale
        fields = self.forecaster.to_fields @ as_rows(self.basis)
        fields = _refitted(fields, states, as_rows(values), units.ravel())
        n_modes = len(space.span)
        of_modes = states[:, :n_modes] @ fields[:n_modes]
        of_noise = states[:, n_modes:] @ fields[n_modes:]
        return of_modes.reshape(values.shape), of_noise.reshape(values.shape)

    @property
    def spans(self) -> list[slice]:
        """Return the rows of each run."""
        edges = accumulate(map(len, self.steps), initial=0)
        return [slice(*pair) for pair in pairwise(edges)]

    def on_rows(self, rows: slice) -> "Smoother":
        """Return the smoother of some consecutive rows, which start afresh."""
        steps = [
            own[max(rows.start - span.start, 0) : max(rows.stop - span.start, 0)]
            for span, own in zip(self.spans, self.steps, strict=True)
        ]
        rest = None if self.rest is None else (self.rest[0][rows], self.rest[1])
        steps = [own - own[0] for own in steps if len(own)]
        return replace(self, steps=steps, rest=rest)

    def on_features(self, kept: tuple[Any, ...], values: Array) -> "Smoother":
        """Return the smoother of a part, which still sees the other `values`.

        Those have no gaps, but at missing features.
        """
        is_other = ~self.missing
        is_other[kept] = False
        weights = is_other * (1.0 if self.metric is None else self.metric)
        directions = self.forecaster.space.whitener @ as_rows(self.basis * weights)
        known = np.where(is_other, values, 0)
        projections = as_rows(known) @ (directions * weights.ravel()).conj().T
        return replace(
            self,
            basis=self.basis[:, *kept],
            metric=None if self.metric is None else self.metric[kept],
            missing=self.missing[kept],
            scatter=self.scatter[kept],
            rest=(projections, row_gram(directions)),
        )

    def _observed(self, values: Array) -> Observed:
        """Project a tile. Other tiles of the field count as a gap."""
        whitener = self.forecaster.space.whitener
        record = GappyRecord(values, scales=self.metric)
        observed = record.observe(whitener, self.basis, self.missing)
        if self.is_whole and self.rest is None:
            return observed
        projections = observed.projections
        overlaps = observed.overlaps
        if overlaps is None:
            weights = 1 if self.metric is None else self.metric
            gram = row_gram(whitener @ as_rows(self.basis * weights))
            overlaps = observed.whole[:, None, None] * gram
        if self.rest is not None:
            projections = projections + self.rest[0]
            overlaps = overlaps + self.rest[1]
        return Observed(projections, observed.whole & self.is_whole, overlaps)


def _refitted(fields: Array, states: Array, rows: Array, units: Array) -> Array:
    """Fit the fields to these rows alone, so that what is held out is a true test.

    Each feature is a ridge regression on the states. Its prior is how the field varies
    over the features, in `units` of their noise. One that is never seen is kept.
    """
    seen = ~np.isnan(rows)
    is_live = seen.any(axis=0)
    if not is_live.any() or not len(fields):
        return fields
    sizes = np.sqrt(np.mean(np.abs(fields / units)[:, is_live] ** 2, axis=1)) + TINY
    design = states * sizes
    targets = design.conj().T @ np.where(seen, rows / units, 0)
    refitted = np.empty_like(targets)
    for first, last in row_spans(len(units), BLOCK_SIZE // design.size + 1):
        grams = seen_grams(design.T, seen.T[first:last])
        # The second term keeps an exact record, whose noise is rounding, well-posed.
        ridges = 1 + 1e-13 * np.einsum("fii->fi", grams).real
        grams += ridges[:, None] * np.eye(len(sizes))
        solved = np.linalg.solve(grams, targets.T[first:last, :, None])
        refitted[:, first:last] = solved[..., 0].T
    return np.where(is_live, refitted * sizes[:, None] * units, fields)
