"""Eigenvalues worth trying: those of sparse DMD, and peaks of the residual."""

import numpy as np
from scipy import fft

from .._choice.projection import Projection
from .._choice.selection import pick_automatically
from .._choice.series import Series
from .._dmd.compression import uncompressed
from .._dmd.operator import fit_operator
from .._dmd.rank import requested_rank, signal_rank
from .._dmd.reduction import reduce_compressed
from .._dmd.spectrum import eigendecompose, log_eigs
from .._input.blocks import BlockRecord
from .._linalg import TINY, Array, energies, norm
from .._sparse.admm import SolverOptions
from .._sparse.path import solve_path
from .._sparse.problem import pose
from .background import Background

#: Sparse DMD sees at most these many rows and leading columns, with enough delays to
#: make a state of this size.
_N_ROWS, _N_COLUMNS, _STATE = 2048, 32, 64
#: Fractions of the largest useful γ, solved roughly: the likelihood has the last word.
_PENALTIES = np.geomspace(0.3, 1e-3, 6)
_ROUGHLY = SolverOptions(tol=0.03, max_iter=36)
_N_WITH_GAPS = 6
#: Decay times that are scanned differ by this factor.
_DECAY_RATIO = 5.0


def sparse_dmd(series: Series, precision: float) -> tuple[Array, bool]:
    """Return log μ of the groups that sparse DMD with delays keeps, largest first.

    Also tell whether it found the series to be free of noise.
    """
    rows = _even_rows(series)
    if len(rows) < 4 or not norm(rows[:-1]) > 1e-13 * norm(series.values):
        return np.empty(0, complex), False
    n_rows, n_columns = rows.shape
    n_delays = min(_STATE // n_columns, max(n_rows // (2 * n_columns + 1), 2))
    compression = uncompressed(BlockRecord(rows, precision))
    reduction = reduce_compressed(compression, None, n_delays)
    exact = reduction.numerical_rank < min(reduction.shape)
    if not exact and series.span > 8 * _N_ROWS and not _fades(series):
        # Modes that outlast these rows are placed too roughly for the whole record.
        return np.empty(0, complex), False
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
    if series.seen is not None:  # Gaps add echoes, which are costly to disprove.
        order = order[:_N_WITH_GAPS]
    return log_eigs(objective.spectrum.eigs[order]), exact


def peaks(fit: Projection, background: Background, damped: bool) -> tuple[Array, Array]:
    """Return log μ at the peaks of the residual, and the energy of a mode at each.

    Steady tones are scanned, and if `damped` also transients that die ever faster. A
    fitted mode may also be two.
    """
    grid, series = background.grid, fit.series
    found = [_best(background, grid.frequencies, background.power, background.left, 0)]
    # In one column only the mean can have a neighbour that shows, which is a trend.
    split = (fit.logs == 0) | (len(series.counts) > 1)
    beside = (-1.5 if damped else 1.5j) / series.span
    found.append((fit.logs[split] + beside, fit.derivatives.splits[split]))
    decay = series.span / _DECAY_RATIO
    while damped and decay > 1.5:
        n_rows = int(np.searchsorted(series.steps, 3 * decay))
        envelope = np.exp(-series.steps[:n_rows, None] / decay)
        length = fft.next_fast_len(int(grid.places[n_rows - 1] * 1.5) + 8, grid.real)
        length += length % 2
        if series.seen is None:
            norms = np.sqrt((envelope**2).sum())
        else:
            norms = np.sqrt(envelope[:, 0] ** 2 @ series.seen[:n_rows] + 0.5)
        start = background.residual[:n_rows] * envelope / norms
        power = grid.power(grid.split(start), length)
        frame = (
            block * (envelope / norm(envelope))
            for block in fit.frame_columns(grid.n_at_once, n_rows)
        )
        left = 1 - grid.power(frame, length)
        found.append(_best(background, grid.axis(length), power, left, -1 / decay))
        decay /= _DECAY_RATIO
    return np.concatenate([logs for logs, _ in found]), np.concatenate(
        [gains for _, gains in found]
    )


def among_aliases(fit: Projection, turns: Array) -> Array:
    """Return Im log μ of the likeliest of rival peaks, and of harmonics that help.

    Sparse times echo a tone at frequencies that fit it about as well. Its harmonics
    echo elsewhere than at the multiples of those, so they tell which is the source.
    """
    series, size = fit.series, 1 + fit.series.real
    n_rows = np.median(series.counts)

    def criterion(tones: Array) -> float:
        logs = np.r_[fit.logs, 1j * tones]
        trial = Projection(series, logs, np.r_[fit.sizes, [size] * len(tones)])
        return n_rows * np.log(max(trial.value, TINY)) + 2 * len(tones) * np.log(n_rows)

    def best(trials: list[Array]) -> Array:
        return min(trials, key=criterion)

    room = int(n_rows / 2 - len(fit.groups)) // size
    if room < 1:
        return turns[:1]
    multiples = [np.arange(1, count + 1) for count in range(1, min(room, 3) + 1)]
    offsets = np.linspace(-np.pi / 2, np.pi / 2, 5) / series.span
    rivals = [
        best([(turn + offset) * multiples[-1] for offset in offsets])[0]
        for turn in turns
    ]
    return best([turn * multiple for turn in rivals for multiple in multiples])


def _best(
    background: Background, frequencies: Array, power: Array, left: Array, growth: float
) -> tuple[Array, Array]:
    """Return the local maxima that stand highest above their surroundings."""
    grid = background.grid
    # A frequency close to a fitted one is partly explained already.
    gains = power / np.maximum(left, 0.02)
    half = max(24.0, -2 * growth * grid.series.span)
    heights = gains / background.mean(grid.index(frequencies), half)[0]
    padded = np.concatenate([[0], gains, [0]])
    tops = np.flatnonzero((gains > padded[:-2]) & (gains >= padded[2:]))
    n_kept = 2 if growth else 16 if grid.series.unbroken else 48
    tops = np.union1d(
        tops[np.argsort(-heights[tops])[:n_kept]], tops[np.argsort(-gains[tops])[:1]]
    )
    return growth + 2j * np.pi * frequencies[tops], gains[tops]


def _fades(series: Series) -> bool:
    """Tell whether the series varies clearly more at its start than at its end."""
    first, last = series.values[:_N_ROWS], series.values[-_N_ROWS:]
    return bool(first.var(axis=0).sum() > 1.5 * last.var(axis=0).sum())


def _even_rows(series: Series) -> Array:
    """Return the leading components at whole steps, interpolated for this guess."""
    n_rows = int(min(series.span, _N_ROWS))
    if series.span > 4 * len(series.steps):
        return series.values[:0]
    stop = int(np.searchsorted(series.steps, n_rows)) + 1
    steps, rows = series.steps[:stop], series.values[:stop]
    seen = np.ones((len(rows), 1), bool) if series.seen is None else series.seen[:stop]
    rows = (rows - rows.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
    n_columns = min(_N_COLUMNS, max(len(rows) // 3, 2))
    if rows.shape[1] > max(n_columns, min(_N_COLUMNS, len(rows) - 4)):
        frame = rows[:, np.argsort(-energies(rows.T))[:n_columns]]
        rows = rows @ np.linalg.qr(rows.conj().T @ frame)[0]
    if series.unbroken:
        return rows[:n_rows]
    return np.column_stack(
        [np.interp(np.arange(n_rows), steps, part) for part in rows.T]
    )
