"""Which modes may be sought in a series, and how much they must gain.

A mode's penalty is what noise alone would gain with a chance of `false_alarm`, divided
by the number of places where it was sought (Bonferroni's correction). A harmonic of the
clearest oscillation is sought in few places, and so pays less.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..._linalg import Array
from ..sampling.series import Series
from .exponentials import Term

#: The time of a fit grows with the cube of this number of modes.
MOST_MODES = 128
#: A scan over frequency and growth rate amounts to so many independent tries a bin.
TRIES_PER_BIN = 16
#: A mode grows by at most e to this over the record, unless it was proposed so.
_MOST_GROWTH = 12.0
#: A mode that keeps less than e to this from one step to the next is one odd snapshot.
_FASTEST_DECAY = -3.0
#: Steady modes within so many bins of each other are fitted together.
NEAR = 4
#: A cycle that is no sine has tones in these ratios, which are sought in so many bins.
_HARMONICS, _HARMONIC_WIDTH = np.array([1 / 3, 1 / 2, 2, 3, 4, 5, 6]), 0.6


@dataclass(frozen=True)
class Rules:
    """What is sought in a series, in units of its step."""

    series: Series
    #: The roots of the feature weights, if the columns are features.
    scales: Array | None
    false_alarm: float
    constraint: str | None
    forcing: str
    #: The highest frequency, and those that the user asked for, in radians.
    top: float
    wanted: tuple[float, float]
    #: The relative precision of the values, below which nothing is a mode.
    precision: float
    #: Whether the background is kept from imitating peaks.
    stiff: bool = False

    @cached_property
    def capacity(self) -> int:
        """Return the most modes: each takes a value of each column, and one more."""
        n_runs, n_columns, _ = self.series.values.shape
        n_rows = self.series.n_rows.max() / (1 + 1 / (n_runs * n_columns))
        return min(int(2 / 3 * n_rows), MOST_MODES)

    @cached_property
    def n_bins(self) -> float:
        """Return the number of bins in which modes are sought."""
        return max(self.top * self.series.span / np.pi / (1 + self.series.real), 1)

    @property
    def threshold(self) -> float:
        """Return the penalty of a driven mode, and of an exponential in one column."""
        return float(np.log(TRIES_PER_BIN * self.n_bins / self.false_alarm))

    @property
    def may_drive(self) -> bool:
        """Tell whether there may be driven modes."""
        allowed = self.forcing != "none" and self.constraint != "neutral"
        return allowed and self.series.density > 0

    def quantile(self, shape: Array | float, n_bins: Array | float) -> Array:
        """Return the gain of this gamma law that is a false alarm in so many bins."""
        return special.gammainccinv(shape, self.false_alarm / TRIES_PER_BIN / n_bins)

    def bins_sought(self, turns: Array | float, lead: float) -> Array:
        """Return in how many bins such frequencies were sought, beside a `lead` one."""
        offsets = np.abs(np.subtract.outer(turns, lead * _HARMONICS)).min(axis=-1)
        harmonic = offsets * self.series.span < np.pi * _HARMONIC_WIDTH
        few = min(len(_HARMONICS) * _HARMONIC_WIDTH, self.n_bins)
        return np.where(harmonic, few, self.n_bins)

    def term(self, log: complex) -> Term:
        """Return the mode or pair nearest to `log` that the rules allow."""
        log, series, slowest = complex(log), self.series, np.pi / self.series.span
        low, high = _FASTEST_DECAY, max(_MOST_GROWTH / series.span, 1.1 * log.real)
        if self.constraint is not None:
            low, high = low * (self.constraint == "stable"), 0.0
        if not series.real:
            reach = self.top * (1 + series.on_grid)  # On a grid, frequencies wrap.
            size, turns = 1, (-reach, reach)
        elif log.imag == 0 or (series.on_grid and log.imag >= np.pi):
            size, turns = 1, (min(log.imag, np.pi),) * 2
        else:
            size, turns = 2, (slowest / 2, self.top - slowest / 2 * series.on_grid)
        log = complex(np.clip(log.real, low, high), np.clip(log.imag, *turns))
        return Term(log, size, complex(low, turns[0]), complex(high, turns[1]))

    def near(self, logs: ArrayLike, places: ArrayLike) -> Array:
        """Mask the log μ whose modes overlap in frequency with one at any place."""
        logs, places = np.array(logs, complex)[..., None], np.array(places, complex)
        widths = np.abs(logs.real) + np.abs(places.real)
        reach = 2 * np.pi * NEAR / self.series.span + 2 * widths
        return (np.abs(logs.imag - places.imag) <= reach).any(axis=-1)
