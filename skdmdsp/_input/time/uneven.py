"""Warn of steps that are not those which a model takes them for."""

import numpy as np

from ..._findings import warn
from ..._linalg import Array
from ..labels import Index
from .calendars import usual_step
from .clock import Clock
from .rounding import JITTER
from .sampling import Sampling

#: Jitter does not add up. Stamps this many steps off an even grid are uneven.
_DRIFT = 0.5
#: A usual step that differs by this share from another is not the same step.
_OTHER_STEP = 0.05
#: If more than this share of the steps skip, the stretches between are too short.
_MOST_GAPS = 1 / 3
_CURE = (
    "DMD takes all steps as equal: use AutoSparseDMD, which does not, or resample, or "
    "fit one unbroken stretch."
)


def even_but_for_gaps(
    index: Index, steps: Array, sampling: Sampling
) -> tuple[Array | None, Array | None]:
    """Return the steps that DMD takes the rows to have, and the rows after gaps.

    Both are None if the rows count as even. Any step that is not 1 is warned of.
    """
    lost = np.diff(steps, prepend=0.0) - 1
    lost[(np.abs(lost) <= JITTER) | (sampling.steps() == 0)] = 0
    breaks = np.flatnonzero(lost)
    if not (0 < len(breaks) <= _MOST_GAPS * len(steps) and lost.min() >= 0):
        _warn_if_uneven(index, steps, sampling.spans)
        return None, None
    row = breaks[0]
    warn(
        "uneven steps",
        f"The time index has {len(breaks)} gap(s), the first between rows {row - 1} "
        f"and {row} ({index[row - 1]} and {index[row]}). Each unbroken stretch gets "
        "amplitudes of its own. AutoSparseDMD follows the modes through gaps.",
        rows=breaks,
    )
    skipped = np.concatenate([lost[span].round().cumsum() for span in sampling.spans])
    return sampling.steps() + skipped, breaks


def _warn_if_uneven(index: Index, steps: Array, spans: list[slice]) -> None:
    """Warn once of the first run at another step, or else of any gaps or drift."""
    runs = [span for span in spans if span.stop - span.start > 1]
    for span in runs:
        usual = usual_step(np.diff(steps[span]))
        n_steps = span.stop - span.start - 1
        if abs(usual - 1) > np.clip(_DRIFT / n_steps, _OTHER_STEP, JITTER):
            _warn_of_other_step(usual, index[span.start])
            return
    is_gap = np.zeros(len(steps), bool)
    drift = np.zeros(len(steps))
    for span in runs:
        own = steps[span]
        is_gap[span][1:] = np.abs(np.diff(own) - 1) > JITTER
        drift[span] = np.abs(own - np.linspace(0, own[-1], len(own)))
    if is_gap.any():
        row = int(is_gap.argmax())
        warn(
            "uneven steps",
            f"The time index has {is_gap.sum()} gap(s) or uneven step(s), the first "
            f"between rows {row - 1} and {row} ({index[row - 1]} and {index[row]}). "
            f"{_CURE}",
            rows=np.flatnonzero(is_gap),
        )
    elif drift.max() > _DRIFT:
        row = int(drift.argmax())
        warn(
            "uneven steps",
            f"The steps of the time index are uneven: row {row} ({index[row]}) is "
            f"{drift[row]:.1f} steps off an even grid. {_CURE}",
            rows=[row],
        )


def warn_of_another_clock(clock: Clock, fitted: Clock) -> None:
    """Warn of another step on a clock of another kind, which is counted by itself."""
    if clock.kind == fitted.kind:
        return
    new, old = clock.duration, fitted.duration
    if new is not None and old is not None and abs(new / old - 1) > _OTHER_STEP:
        warn(
            "uneven steps",
            f"The index of X holds {clock.kind} that are {new / old:.3g} steps of the "
            "fit apart, but each is read as one step. Resample them, or give them the "
            f"fit's kind of index, {fitted.kind}.",
        )


def _warn_of_other_step(ratio: float, first: object) -> None:
    warn(
        "uneven steps",
        f"The rows from {first} on are {ratio:.3g} of the model's steps apart, so the "
        f"runs and the fit have uneven steps. {_CURE}",
    )
