"""The kinds of mode, by what their coefficient c(t) is, and a selection of them.

    FreeMode     c(t) = α μᵗ                    Mean, where μ = 1
    DrivenMode   c(t) is read off the record    Drift, Jump, MapMode, ForcedDrivenMode
    ForcedMode   c(t + 1) = μ c(t) + b · u(t)
    Offset       c(t) is a constant of each run

Each stands for a *group*: a conjugate pair of real data, or any other single mode.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._linalg import Array
from ..noise.density import SpectralDensity


@dataclass(frozen=True, eq=False, kw_only=True)
class Mode:
    """What all kinds have."""

    log: complex = 0j
    #: The number of modes, which is 2 for a pair.
    size: int = 1
    #: The standard errors of the real and the imaginary part of `log`.
    error: complex = 0j


@dataclass(frozen=True, eq=False, kw_only=True)
class FreeMode(Mode):
    """An exponential."""

    #: Its shape in the columns, from which each run's amplitude is fitted. Without one,
    #: all runs have the same.
    shape: Array | None = None


class Mean(FreeMode):
    """A constant level."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Offset(Mode):
    """One pattern in which the levels of the runs differ."""

    #: Shape (n_runs,).
    amplitudes: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class DrivenMode(Mode):
    """A mode that noise or a tap drives."""

    #: c(t) up to a factor, of shape (n_samples,).
    course: Array


class Drift(DrivenMode):
    """A level with a trend or a wander."""


class Jump(DrivenMode):
    """The level before a jump, whose course is known without the record."""


class MapMode(DrivenMode):
    """A mode of plain DMD, which holds only together with all the others."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ForcedDrivenMode(DrivenMode):
    """A mode that inputs excite too. Its `course` is without their response."""

    #: b, of shape (n_inputs,).
    gains: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ForcedMode(Mode):
    """A mode that inputs alone excite."""

    #: b, of shape (n_inputs,).
    gains: Array
    #: c at the first row of each run, or at the last if it is summed `backward`.
    amplitudes: Array
    backward: bool


@dataclass(frozen=True)
class SearchSettings:
    """What the user asks of a record, with frequencies in cycles a step of dt."""

    n_modes: int | None
    constraint: str | None
    frequency_range: tuple[float, float] | None
    forcing: str
    false_alarm: float

    @property
    def wanted(self) -> Array:
        """Return the least and the largest ω to report."""
        return 2 * np.pi * np.array(self.frequency_range or (-np.inf, np.inf))

    @property
    def is_free(self) -> bool:
        """Tell whether any number and kind of modes will do."""
        limits = self.n_modes, self.constraint, self.frequency_range
        return limits == (None, None, None) and self.forcing == "auto"

    def reported(self, modes: list[Mode]) -> list[Mode]:
        """Leave out the oscillations beyond that range."""
        low, high = self.wanted
        return [m for m in modes if not m.log.imag or low <= m.log.imag <= high]


class Start(NamedTuple):
    """What a search has found, for another search of nearly the same series."""

    #: log μ of the exponentials that are no level.
    logs: list[complex]
    density: SpectralDensity


@dataclass(frozen=True)
class Selection:
    """The modes of a record, for a step of dt, and what may be wrong with them."""

    modes: list[Mode]
    #: How many groups the record supports, before the range and the budget.
    n_supported: int
    #: The columns of the summary. Their gaps are filled, but for rows that are lost.
    columns: Array
    #: Whether the noise has any memory.
    coloured: bool = False
    #: Whether the search ended by itself, with room for more.
    complete: bool = True
    start: Start | None = None
    #: Whether modes were left out since rounding has made them, or for the budget.
    has_rounding_lines: bool = False
    is_over_budget: bool = False

    @property
    def is_map(self) -> bool:
        """Tell whether the modes are those of plain DMD."""
        return any(isinstance(mode, MapMode) for mode in self.modes)

    def revised(self, modes: list[Mode]) -> "Selection":
        """Return a selection of other modes, which the record is taken to support."""
        n_supported = self.n_supported + len(modes) - len(self.modes)
        return replace(self, modes=modes, n_supported=n_supported)
