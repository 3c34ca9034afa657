"""What the rows say of a sparse model: its errors, and whether they hold a line."""

import numpy as np
from scipy import fft

from .._dmd.compression import Compression
from .._dmd.periodogram import periodogram, prewhitened
from .._dmd.powers import consecutive_powers, log_eigs
from .._dmd.response import coefficients
from .._input.time.sampling import Sampling
from .._linalg import TINY, Array, energies
from .solver.forced import best_feedthrough
from .solver.objective import Objective


def simulate(
    objective: Objective, z: Array, rows: Compression, *, from_rest: bool = False
) -> tuple[Array, Array]:
    """Run a model over `rows`, whose runs may be longer or fewer than its own.

    Returns
    -------
    snapshots : ndarray of shape (n_samples, n_coordinates)
        In units of ‖Ψ₀‖. They may overflow. `from_rest` leaves what inputs cause.

    courses : ndarray of shape (n_retained_groups, n_samples)
        The complex coefficient of each group that `z` retains.
    """
    groups = np.flatnonzero(objective.magnitudes(z))
    spectrum = objective.spectrum.take(groups)
    sampling = rows.sampling
    unknowns = objective.amplitudes(z)[..., groups] / objective.data_norm
    starts, gains = objective.split(spectrum.eigs, unknowns)
    starts = np.atleast_2d(starts)[: len(sampling.spans)].T * (not from_rest)
    with np.errstate(all="ignore"):
        if rows.inputs is None:
            logs = log_eigs(spectrum.eigs)
            offsets = np.log(starts + TINY).T
            runs = zip(offsets, sampling.lengths.tolist(), strict=True)
            courses = np.hstack([consecutive_powers(logs, *run) for run in runs])
            direct = 0.0
        else:
            pushes = np.hstack([starts, gains])
            courses = coefficients(spectrum.eigs, pushes, rows.inputs, sampling.edges)
            direct = rows.inputs @ best_feedthrough(objective, z) / objective.data_norm
        shapes = spectrum.modes * spectrum.sizes[:, None]
        if not spectrum.real:
            return courses.T @ shapes + direct, courses
        parts = np.vstack([courses.real, -courses.imag])
        return parts.T @ np.vstack([shapes.real, shapes.imag]) + direct, courses


def residual(objective: Objective, z: Array, rows: Compression) -> Array:
    """Return what a model leaves of `rows`, in units of ‖Ψ₀‖; 1e100 at most."""
    left = rows.trajectory.rows() / objective.data_norm
    left = left - simulate(objective, z, rows)[0]
    return left if np.abs(left).max() < 1e100 else np.full_like(left, 1e100)


def innovations(errors: Array, steps: Array, *, across: bool = False) -> Array:
    """Return the `prewhitened` errors at the rows t in `steps`.

    With `across`, ρ is a matrix, and has no limit.
    """
    if not across:
        return prewhitened(errors, steps)
    before, after = errors[steps], errors[steps + 1]
    return after - before @ np.linalg.lstsq(before, after, rcond=1e-8)[0]


def has_line(
    errors: Array, sampling: Sampling, axes: Array | None, outside: float = 0.0
) -> bool:
    """Tell whether one more oscillation would pay for itself in the criterion.

    A tone that holds the share s of N rows lowers N log(loss²) by about N s, and its
    two modes cost 2 log N. It is sought along the orthonormal rows `axes`, if given.
    The errors have so much more energy in each row `outside` their columns.
    """
    steps = np.flatnonzero(sampling.followed())
    left = innovations(errors, steps)
    total = max(energies(left).sum() + outside * len(steps), TINY)
    left = left if axes is None else left @ axes.conj().T
    size = fft.next_fast_len(2 * int(sampling.lengths.max()))
    is_real = np.isrealobj(errors)
    runs = np.split(left, np.cumsum(sampling.lengths - 1)[:-1])
    runs = [run for run in runs if len(run)]
    power = sum(periodogram(run, size) / len(run) for run in runs)
    # Each further run has its own amplitude, which takes a row's worth of any noise.
    gain = len(steps) * np.max(power) / total - (len(runs) - 1)
    return bool((1 + is_real) * gain > 2 * np.log(len(steps)))
