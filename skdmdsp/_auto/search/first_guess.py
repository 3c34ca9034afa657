"""The eigenvalues that sparse DMD with delays proposes as the start of the search."""

import numpy as np

from ..._dmd.compression import uncompressed
from ..._dmd.operator import fit_operator
from ..._dmd.rank import numerical_rank, requested_rank, signal_rank
from ..._dmd.reduction import reduce_compressed
from ..._dmd.spectrum import eigendecompose, log_eigs
from ..._input.blocks import BlockRecord
from ..._linalg import Array, energies, norm, svd
from ..._sparse.selection import pick_automatically
from ..._sparse.solver.admm import SolverOptions
from ..._sparse.solver.path import solve_path
from ..._sparse.solver.problem import pose
from ..sampling.series import Series

#: Sparse DMD sees at most these many rows and leading columns, with enough delays to
#: make a state of this size.
_N_ROWS, _N_COLUMNS, _STATE = 2048, 32, 64
#: Fractions of the largest useful γ, solved roughly: the likelihood has the last word.
_PENALTIES = np.geomspace(0.3, 1e-3, 6)
_ROUGHLY = SolverOptions(tol=0.03, max_iter=36)


def sparse_dmd(series: Series, precision: float) -> tuple[Array, bool]:
    """Return log μ of the groups that it keeps, and whether it found no noise."""
    rows = _even_rows(series)
    if len(rows) < 4 or not norm(rows[:-1]) > 1e-13 * norm(series.values):
        return np.empty(0, complex), False
    # Features that repeat each other would pass for a record without noise.
    left, values, _ = svd(rows)
    rows = (left * values)[:, : numerical_rank(values, rows.shape, precision)]
    n_rows, n_columns = rows.shape
    n_delays = min(_STATE // n_columns, max(n_rows // (2 * n_columns + 1), 2))
    compression = uncompressed(BlockRecord(rows, precision))
    reduction = reduce_compressed(compression, None, n_delays)
    exact = reduction.numerical_rank < min(reduction.shape)
    if not exact:
        values = reduction.singular_values
        rank = requested_rank("optimal", values, reduction.shape)
        rank = max(rank, signal_rank(values, 0.0, reduction.shape) or 0)
        reduction = reduction.truncated(rank)
    spectrum = eigendecompose(reduction, fit_operator(reduction, None), False)
    problem = pose(compression.trajectory, spectrum, reduction.scale)
    objective, z = problem.objective, problem.dense
    if not exact and objective.penalty_max > 0 and len(z) > 1:
        path = solve_path(problem, objective.penalty_max * _PENALTIES, _ROUGHLY)
        z = path.z[pick_automatically(problem, path)]
    order = np.argsort(-np.abs(z), kind="stable")[: np.count_nonzero(z)]
    logs = log_eigs(objective.spectrum.eigs[order])
    # What outlasts these rows is placed too roughly for a much longer record.
    placed = exact | (series.span < 4 * _N_ROWS) | (logs.real * _N_ROWS < -1)
    return logs[placed], exact


def _even_rows(series: Series) -> Array:
    """Return leading components at whole steps, interpolated for this guess."""
    run = int(series.n_rows.argmax()) % len(series.times)
    present = series.present[run, 0]
    steps = series.times[run, 0, present]
    stop = int(np.searchsorted(steps, steps[0] + _N_ROWS)) * (series.density > 0)
    slots = np.flatnonzero(present)[:stop]
    runs = slice(None) if len(series.times) == 1 else slice(run, run + 1)
    rows = np.vstack(list(series.values[runs][..., slots])).T
    seen = rows != 0 if series.seen is not None else np.ones((len(rows), 1), bool)
    rows = (rows - rows.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
    n_columns = min(_N_COLUMNS, max(len(rows) // 3, 2))
    if stop and rows.shape[1] > max(n_columns, min(_N_COLUMNS, len(rows) - 4)):
        basis = rows[:, np.argsort(-energies(rows.T))[:n_columns]]
        rows = rows @ np.linalg.qr(rows.conj().T @ basis)[0]
    if not stop or np.all(np.diff(steps[:stop]) == 1):
        return np.ascontiguousarray(rows)
    even = np.arange(steps[0], steps[stop - 1] + 0.5)
    return np.column_stack([np.interp(even, steps[:stop], part) for part in rows.T])
