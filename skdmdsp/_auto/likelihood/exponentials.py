"""The modes without random forcing: their terms μᵗ, and what is known once fitted.

For real data all is real: a pair has the two rows Re μᵗ and Im μᵗ, and a Fourier bin is
two numbers.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from ..._linalg import Array
from .series import Series


@dataclass(frozen=True, eq=False)
class Term:
    """A real mode, a complex one or a pair, and the limits of its log μ."""

    log: complex
    #: The number of modes, which is 2 for a pair.
    size: int = 1
    #: The least and largest real and imaginary parts. Equal limits hold a value fixed.
    low: complex = 0j
    high: complex = 0j
    #: Whether the trajectory is t μᵗ, which for μ = 1 is the slope of the level.
    ramp: bool = False
    #: If the level jumps at this time, the trajectory is 1 before it and 0 from it on.
    jump: float | None = None
    #: The share of its Wald statistic that is owed neither to filled values nor to
    #: noise that is louder where the mode is.
    information: float = 1.0

    @property
    def is_level(self) -> bool:
        """Tell whether this is the mean, its slope or a jump of it."""
        return self.low == self.high == 0

    @property
    def is_fixed(self) -> bool:
        """Tell whether log μ cannot move."""
        return self.low == self.high


MEAN = Term(0j)
SLOPE = Term(0j, ramp=True)


@dataclass(frozen=True, eq=False)
class Exponential:
    """A fitted term."""

    term: Term
    #: Its columns of B, of shape (n_runs, n_columns, size).
    coefficients: Array
    #: Wald's statistic, which is the rise of the misfit without it.
    wald: float
    #: The factor by which the other terms inflate its variance.
    inflation: float
    #: The share of each bin that it takes out of the noise.
    leverage: Array

    @property
    def shapes(self) -> Array:
        """Return its complex mode in each run."""
        return complex_shapes(self.coefficients)


def complex_shapes(coefficients: Array) -> Array:
    """Return the complex mode of one term's columns of B."""
    return coefficients @ [1, -1j][: coefficients.shape[-1]]


def size_of(terms: list[Term]) -> int:
    """Count the modes of some terms."""
    return sum(term.size for term in terms)


class _Group(Protocol):
    @property
    def size(self) -> int: ...


def first_rows(groups: Iterable[_Group]) -> Array:
    """Return the position of each term's or estimate's first mode, among all modes."""
    sizes = np.array([group.size for group in groups], int)
    return sizes.cumsum() - sizes


def spans_of(groups: Iterable[_Group]) -> list[slice]:
    """Return the modes of each term or estimate, among all modes."""
    edges = accumulate((group.size for group in groups), initial=0)
    return [slice(first, stop) for first, stop in pairwise(edges)]


def vandermonde(series: Series, terms: list[Term]) -> Array:
    """Return μᵗ of these terms at the slots, as (n_runs or 1, n_modes, n_slots)."""
    members = [(term, part) for term in terms for part in range(term.size)]
    logs = np.array([term.log for term, _ in members], complex)
    # The second row of a pair is Im μᵗ, which lags by a quarter of a cycle.
    phases = -np.pi / 2 * np.array([part for _, part in members])
    rows = series.powers(logs, phases)
    for row, (term, _) in enumerate(members):
        if term.ramp:
            rows[:, row] = series.ramp[:, 0] + 0.5
        elif term.jump is not None:
            rows[:, row] = series.times[:, 0] < term.jump
    return rows
