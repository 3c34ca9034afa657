"""Learn from the training record what the filter needs, and where each run ends."""

from dataclasses import fields, replace

import numpy as np

from .._input.gaps import Observed
from .._input.record import Record
from .._input.regression import Courses
from .._input.sampling import Sampling
from .._likelihood.study import own_steps, side_by_side
from .._linalg import TINY, Array, norm
from .._runtime import threads_for
from .amplitudes import course, run_energies
from .calibration import Disturbances, calibrate
from .filtered import Knowledge
from .filtering import StateSpace, track
from .modes import Modes, observe

#: The noise of a single trajectory is learnt from at most its last so many rows.
_N_ROWS = 2**14
#: The filter takes the noise for at least this share of the variance of the modes,
#: which keeps it well-posed on exact data.
_LEAST_NOISE = 1e-14
#: A row counts for the noise if this much is seen of every direction of the frame.
_WELL_SEEN = 0.1


def learn(
    modes: Modes,
    record: Record,
    sampling: Sampling,
    starts: Array,
    driven: Array,
    errors: Array,
    stray: float,
) -> tuple[Knowledge, Courses]:
    """Return the knowledge, and the coordinates of the modes' part of the record."""
    dynamics, (whitener, span) = modes.dynamics, modes.frame
    trajectory, recent = course(dynamics, starts, sampling), sampling
    first = (
        0
        if driven.any() or sampling.starts is not None
        else max(record.n_samples - _N_ROWS, 0)
    )
    if first:
        uneven = (
            None
            if sampling.uneven is None
            else sampling.uneven[first:] - sampling.uneven[first]
        )
        record, recent = (
            record.tail(first),
            Sampling(record.n_samples - first, None, uneven),
        )
    observed, steady = observe(modes, record, whitener), trajectory[first:]
    left = observed.projections - observed.view(steady @ span)
    scale = max(norm(observed.projections) / np.sqrt(len(left)), stray, TINY)
    residual = replace(observed, projections=left)
    with threads_for(len(errors)):
        noise = _disturbances(modes, residual, recent, driven, scale)
        everywhere = np.ones(sampling.n_samples, bool)
        squares = run_energies(dynamics, trajectory, sampling, everywhere, scale).sum(
            axis=0
        )
        halves = np.where(dynamics.signs == 0, 1.0, 0.5)
        squares, drift = squares / sampling.n_samples * halves, noise.drift * halves
        duration = sampling.steps()[sampling.edges[1:] - 1].max() + 1
        # What the modes have strayed from their trajectory, at any one time.
        strayed = drift / -np.expm1(2 * np.minimum(dynamics.logs.real, -1 / duration))
        level, wander = _doubts(
            modes, noise, errors, squares, sampling.n_samples, duration
        )
        prior = _prior(modes, starts / scale, squares, strayed)
        floor = max(_LEAST_NOISE * (prior[1].sum() + drift.sum()), 1e-30)
        if driven.any():  # Under the tails of resonances, noise shows only beside them.
            shown = (noise.white + noise.slow).trace().real / len(whitener)
            floor += max((stray / scale) ** 2 - shown, 0.0)
        white = noise.white + (floor + 1e-9 * noise.white.trace().real) * np.eye(
            len(whitener)
        )
        space = StateSpace(
            dynamics,
            scale,
            whitener,
            span,
            drift,
            white,
            noise.slow,
            noise.memory,
            (stray / scale) ** 2,
        )
        start = space.start(0 * strayed, strayed)
        # Slow noise alone is forgotten soon, so the last rows tell all about it.
        n_rows = None if drift.any() else int(min(2 + 10 / (1 - noise.memory), _N_ROWS))
        tracks = [
            track(
                space,
                residual[rows][-(n_rows or 0) :],
                recent.steps(rows)[-(n_rows or 0) :],
                start,
                bool(driven.any()),
            )
            for rows in recent.spans
        ]
    states = np.array([run.states[-1] for run in tracks])
    covariances = np.array([run.covariance for run in tracks])
    lasts = steady[recent.edges[1:] - 1] / scale
    states[:, : len(errors)] += lasts
    sizes = (np.abs(lasts) ** 2 + np.abs(lasts[:, dynamics.partners]) ** 2) / 2
    # The phase is best known in the middle of a run, which has its own amplitude.
    doubt = sizes * np.minimum((wander * duration / 2) ** 2, 1)
    doubt += np.minimum(level * (len(tracks) - 1), sizes)
    diagonal = np.arange(len(errors))
    covariances[:, diagonal, diagonal] += doubt
    ringing = np.zeros((0, 0), span.dtype)
    if driven.any():
        ringing = (
            np.vstack([run.states[:, : len(errors)][:, driven] for run in tracks])
            * scale
        )
        steady[:, driven] = ringing
        trajectory = Courses(steady.__getitem__, len(steady))
    # On other records, the errors of the eigenvalues act like a slow drift.
    space = replace(space, drift=drift + squares * wander**2 * duration)
    counted = noise.white + noise.slow + (span.T * strayed / 2) @ span.conj()
    knowledge: Knowledge = {
        "space": {
            field.name: getattr(space, field.name) for field in fields(space)[1:]
        },
        "errors": errors,
        "wander": wander,
        "driven": driven,
        "starts": starts,
        "ringing": ringing,
        "prior": prior,
        "ends": (states, covariances),
        "counted": counted * (not driven.any()),
        "leverage": _leverage(modes, noise, lasts, squares, sampling.n_samples),
    }
    return knowledge, trajectory


def _disturbances(
    modes: Modes, residual: Observed, sampling: Sampling, driven: Array, scale: float
) -> Disturbances:
    """Calibrate on the rows that are seen well; return a drift a mode and dt."""
    dynamics, rows, usable = (
        modes.dynamics,
        residual.projections / scale,
        residual.whole,
    )
    if not rows.size:
        nothing = np.zeros((rows.shape[1],) * 2, rows.dtype)
        return Disturbances(np.zeros(len(driven)), nothing, nothing, 0.0)
    if residual.overlaps is not None:
        usable = np.linalg.eigvalsh(residual.overlaps)[:, 0] > _WELL_SEEN
        if usable.sum() > max(len(rows) / 16, 2):
            rows[usable] = np.linalg.solve(
                residual.overlaps[usable].conj(), rows[usable, :, None]
            )[..., 0]
        else:
            shares = np.einsum("tii->t", residual.overlaps).real / rows.shape[1]
            usable = shares > 0
            rows[usable] /= np.sqrt(shares[usable, None])
    rows[~usable] = np.nan if usable.any() else 0.0
    steps, unit = own_steps(sampling)
    spans = [span for span in sampling.spans if not np.isnan(rows[span]).all()]
    leaders, shapes = dynamics.leaders, dynamics.mode_weights() @ modes.frame[1]
    logs = dynamics.logs[leaders] * unit
    noise = calibrate(
        side_by_side(rows, steps, spans),
        logs,
        shapes[leaders],
        driven[leaders],
        len(spans),
    )
    decay = 2 * np.minimum(logs.real, -1e-12)
    drift = noise.drift * np.expm1(decay / unit) / np.expm1(decay)
    groups = np.cumsum(dynamics.signs >= 0) - 1
    return replace(noise, drift=drift[groups], memory=noise.memory ** (1 / unit))


def _colours(modes: Modes, noise: Disturbances) -> Array:
    """Return the spectrum of the noise at each mode, along its shape."""
    dynamics = modes.dynamics
    shapes = dynamics.mode_weights() @ modes.frame[1]
    white, slow = (
        np.einsum("ki,ij,kj->k", shapes.conj(), part, shapes).real
        for part in (noise.white, noise.slow)
    )
    response = np.abs(1 - noise.memory * np.exp(1j * dynamics.logs.imag)) ** 2
    return white + slow * (1 - noise.memory**2) / response


def _doubts(
    modes: Modes,
    noise: Disturbances,
    errors: Array,
    squares: Array,
    n_rows: int,
    duration: float,
) -> tuple[Array, Array]:
    """Return the variance of each fitted amplitude, and the error of its rate.

    Modes that are alike have large errors that cancel in their sum. So no error counts
    for more than that of a lone tone a few times over.
    """
    level = _colours(modes, noise) / n_rows
    lone = np.sqrt(12 * level / np.maximum(squares, TINY)) / duration
    return level, np.minimum(np.abs(errors), 3 * lone) * (squares > 0)


def _prior(
    modes: Modes, starts: Array, squares: Array, strayed: Array
) -> tuple[Array, Array]:
    """Return what is known of the coordinates at the start of another record.

    The mean is as it was. Any other mode has an unknown phase, and may be ten times as
    large as it was.
    """
    dynamics = modes.dynamics
    mean = dynamics.logs == 0
    centre = np.where(mean, dynamics.to_coordinates(starts).mean(axis=0), 0)
    peaks = np.maximum(squares, (np.abs(starts) ** 2).max(axis=0))
    return centre, strayed + np.where(mean, starts.var(axis=0), 100 * peaks)


def _leverage(
    modes: Modes, noise: Disturbances, lasts: Array, squares: Array, n_rows: int
) -> float:
    """Return the variance that the modes' errors add at the end, over the noise's."""
    plain = _colours(
        modes, replace(noise, white=noise.white + noise.slow, slow=0 * noise.slow)
    )
    ends = (np.abs(lasts) ** 2 + np.abs(lasts[:, modes.dynamics.partners]) ** 2).mean(
        axis=0
    ) / 2
    weights = _colours(modes, noise) / np.maximum(plain, TINY)
    return float(weights @ (ends / np.maximum(squares, TINY)) / n_rows)
