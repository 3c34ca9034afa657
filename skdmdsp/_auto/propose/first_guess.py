"""The eigenvalues that sparse DMD with delays proposes as the start of the search."""

import numpy as np

from ..._dmd.compression import uncompressed
from ..._dmd.operator import fit_operator
from ..._dmd.powers import log_eigs
from ..._dmd.rank import numerical_rank, requested_rank, signal_rank
from ..._dmd.reduction import reduce_compressed
from ..._dmd.spectrum import eigendecompose
from ..._input.storage.blocks import BlockRecord
from ..._linalg import Array, energies, norm, svd
from ..._sparse.selection import pick_automatically
from ..._sparse.solver.admm import SolverOptions
from ..._sparse.solver.path import solve_path
from ..._sparse.solver.problem import pose
from ..likelihood.series import Series

#: Sparse DMD sees at most this many rows, since a guess must be quick.
_N_ROWS = 2048
#: It sees at most this many leading components.
_N_COLUMNS = 32
#: It takes enough delays to make a state of this many numbers.
_STATE = 64
#: Its γ are these fractions of the largest useful one.
_PENALTIES = np.geomspace(0.3, 1e-3, 6)
#: They are solved roughly, since the likelihood has the last word.
_ROUGHLY = SolverOptions(tol=0.03, max_iter=36)
#: No eigenvalues, and no sign that the record is free of noise.
_NOTHING = np.empty(0, complex), False


def sparse_dmd(series: Series, precision: float) -> tuple[Array, bool]:
    """Return log μ of the groups that it keeps, and whether it found no noise."""
    if series.sparse:
        return _NOTHING
    rows, unbroken = _even_rows(series)
    logs, noiseless = _proposed(series, rows, precision)
    if noiseless and len(rows[unbroken]) < len(rows):
        # Interpolated rows would add false modes, so one stretch may be a better guide.
        of_stretch, is_exact = _proposed(series, rows[unbroken], precision)
        if is_exact:
            return of_stretch, True
    return logs, noiseless


def _proposed(series: Series, rows: Array, precision: float) -> tuple[Array, bool]:
    """Return the log μ that these even rows show, and whether they lack noise."""
    if len(rows) < 4 or not norm(rows[:-1]) > 1e-13 * norm(series.values):
        return _NOTHING
    # Features that repeat each other would pass for a record without noise.
    left, values, _ = svd(rows)
    rows = (left * values)[:, : numerical_rank(values, rows.shape, precision)]
    n_rows, n_columns = rows.shape
    n_delays = min(_STATE // n_columns, max(n_rows // (2 * n_columns + 1), 2))
    compression = uncompressed(BlockRecord(rows, precision))
    reduction = reduce_compressed(compression, None, n_delays)
    noiseless = reduction.numerical_rank < min(reduction.shape)
    if not noiseless:
        values = reduction.singular_values
        rank = requested_rank("optimal", values, reduction.shape)
        rank = max(rank, signal_rank(values, 0.0, reduction.shape) or 0)
        reduction = reduction.truncated(rank)
    spectrum = eigendecompose(reduction, fit_operator(reduction, None), exact=False)

    problem = pose(compression.trajectory, spectrum, reduction.scale)
    objective = problem.objective
    amplitudes = problem.dense
    if not noiseless and objective.penalty_max > 0 and len(amplitudes) > 1:
        path = solve_path(problem, objective.penalty_max * _PENALTIES, _ROUGHLY)
        amplitudes = path.z[pick_automatically(problem, path)]
    largest_first = np.argsort(-np.abs(amplitudes), kind="stable")
    kept = largest_first[: np.count_nonzero(amplitudes)]
    logs = log_eigs(objective.spectrum.eigs[kept])
    if not noiseless and series.duration >= 4 * _N_ROWS:
        # What outlasts these rows is placed too roughly for a much longer record.
        logs = logs[logs.real * _N_ROWS < -1]
    return logs, noiseless


def _even_rows(series: Series) -> tuple[Array, slice]:
    """Return leading components at whole steps, and the longest stretch without a gap.

    Gaps are interpolated for this guess. Runs with the same times stand side by side.
    Of others, the longest is taken.
    """
    longest = int(series.n_rows.argmax()) % len(series.times)
    runs = slice(None) if len(series.times) == 1 else slice(longest, longest + 1)
    slots = np.flatnonzero(series.present[longest, 0])
    steps = series.times[longest, 0, slots]
    n_rows = int(np.searchsorted(steps, steps[0] + _N_ROWS))
    steps = steps[:n_rows]
    rows = np.vstack(list(series.values[runs][..., slots[:n_rows]])).T
    seen = rows != 0 if series.seen is not None else np.ones((n_rows, 1), bool)
    rows = (rows - rows.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen

    n_columns = min(_N_COLUMNS, max(n_rows // 3, 2))
    if rows.shape[1] > max(n_columns, min(_N_COLUMNS, n_rows - 4)):
        # One step of the power method from the loudest columns is near enough.
        loudest = rows[:, np.argsort(-energies(rows.T))[:n_columns]]
        rows = rows @ np.linalg.qr(rows.conj().T @ loudest)[0]
    breaks = np.flatnonzero(np.diff(steps) != 1) + 1
    if not len(breaks):
        return np.ascontiguousarray(rows), slice(None)
    even = np.arange(steps[0], steps[-1] + 0.5)
    rows = np.column_stack([np.interp(even, steps, column) for column in rows.T])
    edges = np.r_[0, breaks, len(steps)]
    lengths = np.diff(edges)
    first = np.searchsorted(even, steps[edges[lengths.argmax()]])
    return rows, slice(first, first + lengths.max())
