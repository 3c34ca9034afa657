"""How many rows fix the state of the retained modes, found by trying.

One row is enough if the modes have distinct shapes. A single series needs more, and so
do nearly parallel modes, whose coordinates would magnify the noise. Windows of several
lengths are tried, with the prior that each mode is about as large as it was in the fit.
The one that best predicts the next row is taken.
"""

import numpy as np

from .._dmd.compression import FEW_ROWS, Compression
from .._input.storage.kernels import windows
from .._linalg import EPS, Array, norm
from .._model.dynamics import window_decoder, window_lengths
from .._model.modes import Modes
from .refinement.choice import Choice
from .residuals import residual, simulate

#: Least squares on one row stands unless it errs this many times as much. Noise alone
#: costs it up to √2, and it alone can take rows in any order.
_WORSE = 1.5
#: It is also judged this many rows ahead, where modes that cancel have come apart.
_FAR = 8
#: A shorter window is taken if it errs at most this many times as much as the best.
_AS_GOOD = 1.03
#: Where noise drives the modes, their trajectory says little of their sizes. So the
#: prior is also tried at this share of its strength.
_FAINT = 1e-3
#: A window holds at most this many numbers, and so many windows are tried.
_MOST_VALUES = 1024
_N_TRIED = 512
#: An error below this share of the record is rounding.
_ROUNDING = 1e-9


def with_history(modes: Modes, choice: Choice, rows: Compression) -> Modes:
    """Return the reduced `modes` of a `choice`, with decoders if they need some."""
    if not len(modes.eigs):
        return modes
    rows = rows.head(FEW_ROWS)
    objective = choice.objective
    values = rows.trajectory.rows() / objective.data_norm
    if rows.inputs is not None:
        values = values - simulate(objective, choice.z, rows, from_rest=True)[0]
    whitener, span = modes.orthonormal
    is_plain = modes.n_delays == 1 and len(span) == span.shape[1]
    longest = int(rows.sampling.lengths.max())
    far = min(_FAR, max(longest // 6, 1))
    most = min(max(_MOST_VALUES // span.shape[1], 4), max(2 * modes.n_delays, 8))
    lengths = window_lengths(
        max(min(most, (longest - far + 1) // 2), 1), modes.n_delays
    )
    starts = np.flatnonzero(rows.sampling.followed(lengths[-1] - 1 + far))
    ends = starts[-_N_TRIED:] + lengths[-1] - 1
    if not np.abs(values).max() < 1e100:  # The response of an unstable plant overflows.
        return modes.reading(modes.n_delays, None)
    projections = values @ (whitener @ modes.basis).conj().T
    horizons = (1, far)
    with np.errstate(all="ignore"):
        steps = [modes.dynamics.multiplier(modes.eigs**h) @ span for h in horizons]
    # No reading of the state predicts what lies outside the modes.
    outside = [
        max(norm(values[ends + h]) ** 2 - norm(projections[ends + h]) ** 2, 0) ** 0.5
        for h in horizons
    ]
    least = np.add(outside, _ROUNDING)

    def errors(length: int, prior: Array | None) -> Array:
        decoder = window_decoder(modes.dynamics, span, length, prior)
        states = windows(projections, length)[ends - length + 1] @ decoder
        with np.errstate(all="ignore"):
            inside = [
                norm(states @ step - projections[ends + h])
                for h, step in zip(horizons, steps, strict=True)
            ]
        return np.nan_to_num(np.hypot(inside, least), nan=np.inf)

    plain = errors(1, None) if is_plain else np.full(2, np.inf)
    if np.all(plain <= _WORSE * least):
        return modes
    prior = _prior(choice, rows, whitener @ modes.basis)
    rivals = [(length, prior) for length in lengths]
    if not is_plain:
        rivals.append((min(modes.n_delays, lengths[-1]), _FAINT * prior))
    found = np.array([errors(*rival) for rival in rivals])
    best = int(np.argmax(found[:, 0] <= _AS_GOOD * found[:, 0].min()))
    if is_plain and np.all(plain <= _WORSE * found[best]):
        return modes
    return modes.reading(*rivals[best])


def _prior(choice: Choice, rows: Compression, frame: Array) -> Array:
    """Return diag(σ / each mode's largest coefficient) of a fit to these rows.

    σ is the root mean square of what it leaves along the orthonormal rows `frame`.
    """
    objective = choice.objective
    left = residual(objective, choice.z, rows) @ frame.conj().T
    noise = max(norm(left) / np.sqrt(left.size), EPS / np.sqrt(objective.n_rows))
    peaks = np.zeros(len(choice.kept))
    courses = simulate(objective, choice.z, rows)[1]
    peaks[objective.magnitudes(choice.z) > 0] = np.abs(courses).max(axis=1, initial=0)
    groups = choice.groups
    peaks = np.repeat(peaks[groups], objective.spectrum.sizes[groups])
    return np.diag(noise / np.fmax(peaks, noise))
