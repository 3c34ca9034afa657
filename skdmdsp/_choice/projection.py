"""The least-squares modes for given eigenvalues, and the derivatives of what is left.

With Vᵗᵢ = μᵢᵗ, the modes B = V⁺D minimise ‖D − V B‖², which leaves a function of the
eigenvalues alone: variable projection (Golub and Pereyra, 1973). Its exact Hessian
costs no more than the Gauss–Newton one, since both are elementwise products of k × k
matrices. A pair shares one growth rate and one frequency.

Where values are missing each column has its own V, so small matrices carry a leading
axis of columns. Otherwise that axis has length 1.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._input.record import BLOCK_SIZE, row_spans
from .._linalg import TINY, Array, svd, triangular_factor
from .series import Series

#: Gives the columns of V times t, and times t², when they are needed.
Timed = Callable[[], tuple[Array, Array]]

#: Keeps a column solvable that is seen too seldom to tell all modes apart.
_RIDGE = 1e-13


class Derivatives(NamedTuple):
    """How the misfit changes with the eigenvalues."""

    #: Halves of those by the real parameters.
    gradient: Array
    hessian: Array
    #: One row and column for each column of V.
    gauss_newton: Array
    #: What a second mode beside each group would gain, if it had another shape.
    splits: Array


class Projection:
    """The fit of a series by the groups with these logarithms of eigenvalues."""

    def __init__(self, series: Series, logs: Array, sizes: Array) -> None:
        self.series, self.logs, self.sizes = series, logs, sizes
        #: The group of each column of V, and whether the column is a conjugate.
        self.groups = np.repeat(np.arange(len(sizes)), sizes)
        self.mirrored = np.zeros(len(self.groups), bool)
        self.mirrored[1:] = self.groups[1:] == self.groups[:-1]
        plain, self.timed, data = self._rows()
        self.frame, triangle = linalg.qr(plain, mode="economic", check_finite=False)
        scores = self.frame.conj().T @ data
        #: (F* F)⁻¹ over the rows that a column has, for F the frame.
        self.inverse: Array = np.eye(len(scores))[None]
        if series.seen is not None:
            moments = self._moments(self.frame, self.frame)
            self.inverse = np.linalg.inv(moments + _RIDGE * self.inverse)
            scores = np.einsum("cij,jc->ic", self.inverse, scores)
        self.scores, self.left = scores, self._masked(data - self.frame @ scores)
        self.value = float(np.vdot(self.left, self.left).real)

        #: Turns the real columns into V, of unit norm.
        self.mix = np.eye(len(scores), dtype=complex)
        second = np.flatnonzero(self.mirrored)
        self.mix[second, second - 1], self.mix[second - 1, second] = 1j, 1
        self.mix[second, second] = -1j
        courses = triangle @ self.mix
        self.norms = np.maximum(np.linalg.norm(courses, axis=0), TINY)
        self.mix /= self.norms
        left, values, right = svd(courses / self.norms)
        values = np.maximum(values, 1e-15 * values[0])
        self.condition = float(values[0] / values[-1])
        #: V⁺ = `unmix` @ F*.
        self.unmix = (right.conj().T / values) @ left.conj().T

    @cached_property
    def modes(self) -> Array:
        """Return B, one row for each column of V."""
        return self.unmix @ self.scores

    @cached_property
    def spread(self) -> Array:
        """Return (V* V)⁻¹."""
        return self.unmix @ self.inverse @ self.unmix.conj().T

    @cached_property
    def directions(self) -> Array:
        """Return the change of each column's N log μ for each real parameter.

        The growth rates come first, then the frequencies of the groups that turn.
        """
        growth = self.groups[:, None] == np.arange(len(self.sizes))
        turn = np.where(self.mirrored, -1j, 1j)[:, None] * growth[:, self.turning]
        return np.hstack([growth, turn])

    @property
    def turning(self) -> Array:
        """Mask the groups that have a frequency to fit."""
        return (self.sizes == 2) | (not self.series.real)

    @cached_property
    def derivatives(self) -> Derivatives:
        """Return the derivatives of `value`."""
        slopes, bends = self.timed()
        modes, mix = self._batched(self.modes), self.mix
        pull = self._batched(mix.T @ (slopes.T @ self.left.conj()))
        bend = self._batched(mix.T @ (bends.T @ self.left.conj()))
        inside = self.frame.conj().T @ slopes
        slopes = slopes - self.frame @ inside
        outside = self._moments(slopes, slopes)
        if self.series.seen is not None:
            overlap = self._moments(self.frame, slopes)
            inside = inside + self.inverse @ overlap
            outside -= overlap.conj().swapaxes(1, 2) @ self.inverse @ overlap
        outside = mix.conj().T @ outside @ mix
        gauss_newton = (outside * (modes.conj() @ modes.swapaxes(1, 2))).sum(axis=0)
        reaction = (self.spread * (pull @ pull.conj().swapaxes(1, 2))).sum(axis=0)
        cross = ((self.unmix @ inside @ mix) * (pull @ modes.swapaxes(1, 2))).sum(
            axis=0
        )
        symmetric = cross + cross.T - np.diag((bend * modes).sum(axis=(0, 2)))
        to = self.directions
        hessian = (
            to.conj().T @ (gauss_newton - reaction.conj()) @ to + to.T @ symmetric @ to
        )
        gradient = -((pull * modes).sum(axis=(0, 2)) @ to).real
        unexplained = np.maximum(outside.diagonal(axis1=1, axis2=2).real, 1e-12)
        splits = (np.abs(pull) ** 2 / unexplained[:, :, None]).sum(axis=(0, 2))
        return Derivatives(gradient, hessian.real, gauss_newton, splits[~self.mirrored])

    def shifted(self, step: Array) -> Array:
        """Return the logarithms of the eigenvalues after a step in the parameters."""
        return self.logs + (self.directions @ step)[~self.mirrored] / self.series.span

    def costs(self) -> Array:
        """Return the rise in `value` from dropping each group, if the others stay."""
        first = np.flatnonzero(~self.mirrored)
        last = first + self.sizes - 1
        modes = self._batched(self.modes)[:, first]
        own = self.spread[:, first, first].real[..., None]
        # A pair's two members are conjugate, which gives its 2 × 2 inverse by hand.
        shared = (self.spread[:, first, last] * (self.sizes == 2))[..., None]
        energy = own * np.abs(modes) ** 2 - (shared * modes.conj() ** 2).real
        determinant = np.maximum(own**2 - np.abs(shared) ** 2, 1e-15 * own**2)
        return self.sizes * np.maximum(energy / determinant, 0).sum(axis=(0, 2))

    def residual(self, white: bool = True) -> Array:
        """Return what the modes leave of each row, whitened in time or not."""
        series = self.series
        if len(self.left) == len(series.steps) and (white or not series.memory):
            return self.left
        weights = self.mix @ self.modes
        weights = weights.real if series.real else weights
        left = np.empty(series.values.shape, series.values.dtype)
        for rows in self._spans():
            courses = series.courses(self.logs, self.sizes, rows)
            left[rows] = series.values[rows] - courses @ weights
        return self._masked(series.whiten(left) if white else left)

    def frame_columns(
        self, n_columns: int, n_rows: int | None = None
    ) -> Iterator[Array]:
        """Yield the columns of F at the first rows, so many at a time."""
        series = self.series
        frame = self.frame[:n_rows]
        if len(self.frame) != len(series.steps):
            weights = self.mix @ self.unmix
            weights = weights.real if series.real else weights
            # Single precision is ample for shares, and halves their memory.
            shape = (n_rows or len(series.steps), len(weights))
            frame = np.empty(
                shape, np.float32 if series.real else np.complex64, order="F"
            )
            for span in self._spans(n_rows):
                rows = slice(max(span.start - 1, 0), span.stop)
                courses = series.whiten(
                    series.courses(self.logs, self.sizes, rows), rows
                )
                frame[span] = (courses @ weights)[span.start - rows.start :]
        for start, stop in row_spans(len(self.groups), n_columns):
            yield frame[:, start:stop]

    def _rows(self) -> tuple[Array, Timed, Array]:
        """Return V, its products with t and t², and D; if long, their R factor."""
        series, order = self.series, len(self.groups)

        def with_time(courses: Array, rows: slice) -> tuple[Array, Array]:
            times = series.steps[rows, None] / series.span - 0.5
            slopes = times * courses
            return series.whiten(slopes, rows), series.whiten(times * slopes, rows)

        spans = self._spans()
        if len(spans) == 1 or series.seen is not None:
            courses = series.courses(self.logs, self.sizes)
            data = self._masked(series.whiten(series.values[:]))
            return series.whiten(courses), lambda: with_time(courses, slice(None)), data

        def blocks() -> Iterator[Array]:
            for span in spans:
                rows = slice(max(span.start - 1, 0), span.stop)
                courses = series.courses(self.logs, self.sizes, rows)
                parts = [series.whiten(courses, rows), *with_time(courses, rows)]
                parts.append(series.whiten(series.values[rows], rows))
                yield np.vstack([part.T for part in parts]).T[span.start - rows.start :]

        factor = triangular_factor(blocks())
        plain, slopes, bends, data = np.split(factor, order * np.arange(1, 4), axis=1)
        return plain, lambda: (slopes, bends), data

    def _spans(self, n_rows: int | None = None) -> list[slice]:
        n_rows = n_rows or len(self.series.steps)
        width = 3 * len(self.groups) + self.series.values.shape[1]
        # A series that is one block is fitted directly; each block has many copies.
        whole = len(self.series.steps) <= max(BLOCK_SIZE // 2 // width, 2**14)
        step = n_rows if whole else max(BLOCK_SIZE // 4 // width, 8 * width)
        return [slice(*span) for span in row_spans(n_rows, step)]

    def _moments(self, left: Array, right: Array) -> Array:
        """Return `left`* `right` over the rows that each column has."""
        if self.series.seen is None:
            return (left.conj().T @ right)[None]
        seen = self.series.seen.T.astype(float)
        if len(seen) < left.shape[1]:
            return np.array([(left.conj().T * rows) @ right for rows in seen])
        return np.stack([seen @ (a.conj()[:, None] * right) for a in left.T], axis=1)

    def _masked(self, rows: Array) -> Array:
        return rows if self.series.seen is None else rows * self.series.seen

    def _batched(self, matrix: Array) -> Array:
        return matrix[None] if self.series.seen is None else matrix.T[:, :, None]
