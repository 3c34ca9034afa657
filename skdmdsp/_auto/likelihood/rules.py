"""Which modes may be sought in a series, and among how many places."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..._linalg import Array
from .exponentials import Term
from .series import Series
from .weights import MOST_COLUMNS

#: The most modes of a model. The time of a fit grows with the cube of this number.
MOST_MODES = 128
#: A scan over frequency and growth rate amounts to this many independent tries a bin.
TRIES_PER_BIN = 16
#: A mode grows by at most e to this over the record, unless it was proposed so.
_MOST_GROWTH = 12.0
#: A mode that keeps less than e to this from one step to the next is one odd snapshot.
_FASTEST_DECAY = -3.0
#: Steady modes within this many bins of each other are fitted together.
NEAR = 4
#: A cycle that is no sine has tones in these ratios to its clearest one.
_HARMONICS = np.array([1 / 3, 1 / 2, 2, 3, 4, 5, 6])
#: Each of those is sought in this many bins.
_HARMONIC_WIDTH = 0.6


@dataclass(frozen=True)
class Rules:
    """What is sought in a series, in units of its step."""

    series: Series
    #: The roots of the feature weights, if the columns are features.
    scales: Array | None
    false_alarm: float
    constraint: str | None
    forcing: str
    #: The highest ω that is sought.
    top: float
    #: The least and the largest ω that the user asked for.
    wanted: tuple[float, float]
    #: The relative precision of the values, below which nothing is a mode.
    precision: float
    #: The terms of the jumps of the level, which every model holds.
    jumps: tuple[Term, ...] = ()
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
        return max(self.top * self.series.duration / np.pi / self.series.pair_size, 1)

    @property
    def threshold(self) -> float:
        """Return the penalty of a driven mode, and of an exponential in one column."""
        return float(np.log(TRIES_PER_BIN * self.n_bins / self.false_alarm))

    @property
    def may_drive(self) -> bool:
        """Tell whether there may be driven modes."""
        allowed = self.forcing != "none" and self.constraint != "neutral"
        return allowed and not self.series.sparse

    def quantile(self, shape: Array | float, n_bins: Array | float) -> Array:
        """Return the gain of this gamma law that is a false alarm in so many bins."""
        # Many runs are no more independent evidence than as many columns would be.
        counted = np.minimum(shape, MOST_COLUMNS)
        chance = self.false_alarm / TRIES_PER_BIN / n_bins
        return special.gammainccinv(counted, chance) * (shape / counted)

    def bins_sought(self, omegas: Array | float, clearest: float) -> Array:
        """Return in how many bins such frequencies were sought.

        A harmonic of the `clearest` oscillation is sought in a few bins only.
        """
        offsets = np.abs(np.subtract.outer(omegas, clearest * _HARMONICS)).min(axis=-1)
        is_harmonic = offsets * self.series.duration < np.pi * _HARMONIC_WIDTH
        few = min(len(_HARMONICS) * _HARMONIC_WIDTH, self.n_bins)
        return np.where(is_harmonic, few, self.n_bins)

    def term(self, log: complex) -> Term:
        """Return the mode or pair nearest to `log` that the rules allow."""
        log = complex(log)
        least_growth, most_growth = self._growth_limits(log.real)
        size, lowest, highest = self._frequency_limits(log.imag)
        return Term(
            log=complex(
                np.clip(log.real, least_growth, most_growth),
                np.clip(log.imag, lowest, highest),
            ),
            size=size,
            low=complex(least_growth, lowest),
            high=complex(most_growth, highest),
        )

    def near(self, logs: ArrayLike, places: ArrayLike) -> Array:
        """Mask the log μ whose modes overlap in frequency with one at any place."""
        logs = np.array(logs, complex)[..., None]
        places = np.array(places, complex)
        widths = np.abs(logs.real) + np.abs(places.real)
        reach = 2 * np.pi * NEAR / self.series.duration + 2 * widths
        return (np.abs(logs.imag - places.imag) <= reach).any(axis=-1)

    def _growth_limits(self, growth: float) -> tuple[float, float]:
        if self.constraint == "neutral":
            return 0.0, 0.0
        if self.constraint == "stable":
            return _FASTEST_DECAY, 0.0
        return _FASTEST_DECAY, max(_MOST_GROWTH / self.series.duration, 1.1 * growth)

    def _frequency_limits(self, omega: float) -> tuple[int, float, float]:
        """Return the number of modes of a term at ω, and its least and largest ω."""
        series = self.series
        if not series.real:
            wraps = series.on_grid and self.top >= np.pi
            reach = 2 * self.top if wraps else self.top
            return 1, -reach, reach
        if omega == 0 or (series.on_grid and omega >= np.pi):
            return 1, min(omega, np.pi), min(omega, np.pi)
        # A pair stays a quarter of a cycle over the record from where its modes meet.
        margin = np.pi / series.duration / 2
        return 2, margin, self.top - margin if series.on_grid else self.top
