"""Plain DMD, the rival of the search on records with next to no noise.

A smooth simulation is no sum of a few exponentials, and the search can then mimic it
with modes that cancel in the record and part after it. DMD advances the last state by
the best linear map instead, so its modes have trajectories, as driven ones do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._dmd.powers import log_eigs
from ..._linalg import TINY, Array, norm, svd
from ..likelihood.rules import MOST_MODES
from ..modes.kinds import MapMode, Mode

#: With fewer rows or features than these, DMD has too little to go by.
FEWEST_ROWS = 30
FEWEST_FEATURES = 8
#: The ranks that are tried keep the singular values above these shares of the largest.
_CUTS = (1e-2, 1e-3, 1e-4, 1e-5)
#: DMD wins if it leaves under this share of the search's error.
_WINNING_SHARE = 0.5


class _Map(NamedTuple):
    """The scores of some rows, their fields, and the matrix that advances them."""

    scores: Array
    fields: Array
    step: Array

    def forecast(self, n_steps: int) -> Array:
        states = [self.scores[-1]]
        for _ in range(n_steps):
            states.append(states[-1] @ self.step)
        return np.array(states[1:]) @ self.fields


def is_smooth(
    rows: Array,
    residual: Array,
    *,
    has_faults: bool,
    most_noise: float = 0.05,
    exact_share: float = 1e-7,
) -> bool:
    """Tell whether white noise is slight, and is not all that a fit has left.

    Other Parameters
    ----------------
    most_noise
        White noise is slight below this share of what varies.
    exact_share
        A fit that leaves less than this share is exact.
    """
    # A fourth difference has 70 times the variance of white noise.
    noise = norm(np.diff(residual, 4, axis=0)) / np.sqrt(70)
    centred = rows - rows.mean(axis=0)
    variation = norm(centred)
    if not has_faults and noise >= most_noise * variation:
        # Fast harmonics swell that difference, but leave most singular values small.
        # So does an outlier, which plain DMD would not survive.
        short = centred.T if len(centred) > centred.shape[1] else centred
        squares = np.abs(np.linalg.eigvalsh(short @ short.conj().T))
        noise = min(noise, np.sqrt(np.median(squares) * len(squares)))
    is_left = norm(residual) > max(noise / _WINNING_SHARE, exact_share * variation)
    return bool(is_left and noise < most_noise * variation)


def plain_modes(
    rows: Array,
    searched: Callable[[Array, int], Array],
    *,
    have_units: bool,
    good_share: float = 1 / 8,
    held_share: float = 0.1,
) -> list[Mode]:
    """Return the modes of DMD if they forecast the last rows clearly best, or none.

    `searched` takes the early rows, and returns the search's forecast of so many more.
    Columns that may `have_units` are also judged each by its own scatter.

    Other Parameters
    ----------------
    good_share
        A search with under this share of the last row's error must lose sixteenfold,
        since its rates are surer.
    held_share
        The last rows that are held out, as a share.
    """
    n_late = round(held_share * len(rows))
    early, late = rows[:-n_late], rows[-n_late:]
    with np.errstate(all="ignore"):
        maps = _maps(early)
        misses = [
            np.nan_to_num(one.forecast(n_late) - late, nan=np.inf) for one in maps
        ]
        errors = np.array([norm(miss) for miss in misses])
    of_last = norm(late - early[-1])
    wins = errors < min(_WINNING_SHARE * norm(late - early.mean(axis=0)), of_last)
    if not wins.any():
        return []
    of_search = searched(early, n_late) - late
    is_good = norm(of_search) < good_share * of_last
    wins &= errors < _WINNING_SHARE ** (4 if is_good else 1) * norm(of_search)
    sizes = np.maximum(rows.std(axis=0), TINY)
    for cut in sorted(np.flatnonzero(wins), key=lambda cut: errors[cut]):
        is_worse = _WINNING_SHARE * norm(misses[cut] / sizes) > norm(of_search / sizes)
        if not (have_units and is_worse):
            return _estimates(_maps(rows)[cut], maps[cut])
    return []


def _maps(rows: Array) -> list[_Map]:
    """Return the DMD at each of the cuts."""
    left, values, fields = svd(rows)
    maps = []
    for cut in _CUTS:
        rank = min(np.sum(values > cut * values[0]), len(rows) * 3 // 4, MOST_MODES)
        scores = left[:, :rank] * values[:rank]
        step = np.linalg.lstsq(scores[:-1], scores[1:], rcond=None)[0]
        maps.append(_Map(scores, fields[:rank], step))
    return maps


def _estimates(whole: _Map, early: _Map) -> list[Mode]:
    """Give each mode, as its error, how far the last rows have moved its rate."""
    eigs, vectors = np.linalg.eig(whole.step)
    real = np.isrealobj(whole.step)
    before = log_eigs(np.linalg.eigvals(early.step) + 0j)
    modes: list[Mode] = []
    for eig, log, course in zip(
        eigs, log_eigs(eigs + 0j), (whole.scores @ vectors).T, strict=True
    ):
        if real and eig.imag < 0:
            continue
        moved = log - before[np.abs(log - before).argmin()]
        size = 2 if real and eig.imag else 1
        course = course.real if real and size == 1 else course
        error = complex(abs(moved.real), abs(moved.imag))
        modes.append(
            MapMode(log=log, size=size, error=error, course=course / norm(course))
        )
    return modes
