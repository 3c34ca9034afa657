"""Keep a floor of noise from being taken for dynamics.

With about as many features as snapshots, noise gives Ψ₀ singular values near zero. F
divides by those, and gains eigenvalues outside the unit circle. Such a mode has a tiny
first amplitude, so the ℓ₁ penalty lets it in before the true ones.
"""

from dataclasses import dataclass

import numpy as np

from .._dmd.rank import Rank, signal_rank
from .._dmd.reduction import Reduction
from .selection import pick_automatically
from .solver.admm import SolverOptions
from .solver.path import automatic_path
from .solver.problem import Problem, decompose

#: Features per step between which noise has singular values near enough to zero.
_BAND = (0.5, 3.0)
#: Noise has disturbed the true modes once it raises their loss by this factor.
_DISTURBED = 1.25


@dataclass(frozen=True)
class Guarded:
    """A problem, the reduction that it came from, and what noise did to it."""

    reduction: Reduction
    problem: Problem
    #: The rank that would have kept the noise out, if the user's rank lets it in.
    better_rank: int | None = None


def decompose_above_noise(
    reduction: Reduction, rank: Rank, exact: bool, debias: str | None
) -> Guarded:
    """Pose the problem; by default without the noise floor, if that spoils it."""
    problem = decompose(reduction, exact, debias)
    n_steps, width = reduction.shape
    if not _BAND[0] <= width / n_steps <= _BAND[1]:
        return Guarded(reduction, problem)
    values = reduction.singular_values
    n_signal = signal_rank(values, reduction.discarded, reduction.shape)
    if n_signal is None or 2 * len(values) < min(reduction.shape):
        return Guarded(reduction, problem)
    cut = reduction.truncated(n_signal)
    clean = decompose(cut, exact, debias)
    if not _is_spoilt(problem, clean):
        return Guarded(reduction, problem)
    return (
        Guarded(cut, clean) if rank is None else Guarded(reduction, problem, n_signal)
    )


def _is_spoilt(problem: Problem, clean: Problem) -> bool:
    """Tell whether the best sparse model has modes that `clean` lacks, or is worse."""
    eigs = problem.objective.spectrum.eigs
    true = clean.objective.spectrum
    noise = np.ones(len(eigs), bool)
    noise[np.abs(eigs - true.eigs[:, None]).argmin(axis=1)] = False
    path = automatic_path(problem, 20, SolverOptions(), int(true.sizes.sum()))
    row = pick_automatically(problem, path)
    clean_path = automatic_path(clean, 20, SolverOptions())
    reachable = clean_path.losses[pick_automatically(clean, clean_path)]
    return bool(
        (path.support[row] & noise).any() or path.losses[row] > _DISTURBED * reachable
    )
