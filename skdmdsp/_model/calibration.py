"""Estimate the noise and the drift that the filter allows for.

What the fitted trajectory leaves in the modes' frame has the spectrum

    S(f) = white + slow noise + Σ peaks at the modes that drift or ring,

which is linear in the unknown variances. Whittle's likelihood chooses them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .._choice.series import Series
from .._likelihood.background import Grid
from .._likelihood.periodogram import Periodogram
from .._linalg import TINY, Array, triangular_factor

#: Candidates for the ρ of the slow noise.
_MEMORIES = (0.3, 0.5, 0.7, 0.82, 0.9, 0.95, 0.98)
#: A term enters if it raises the log-likelihood of one column by this much.
_EVIDENCE = 5.0
#: A short record can hardly tell a wandering mean from slow noise. A forecast is safer
#: if it does not count on a return, so wandering is believed up to this handicap.
_BENEFIT = 2.0
#: Further widths that a resonance may have, as multiples of the fitted one.
_WIDTHS = (0.6, 1.6)
_FEWEST_FREQUENCIES = 12


@dataclass(frozen=True)
class Disturbances:
    """What `StateSpace` needs to know of the noise, for a step of the series."""

    #: The variance that each group's coefficient gains in a step.
    drift: Array
    white: Array
    slow: Array
    memory: float


def calibrate(
    residual: Series, logs: Array, shapes: Array, driven: Array, n_runs: int
) -> Disturbances:
    """Return the disturbances of groups with these unit-norm shapes in the frame."""
    order = shapes.shape[1]
    rows = residual.values.reshape(-1, order)
    covariance = rows.T @ rows.conj() / (residual.counts.sum() / order)
    plain = Disturbances(np.zeros(len(logs)), covariance, 0 * covariance, 0.0)
    if not covariance.any() or residual.span > 8 * len(residual.steps):
        return plain
    grid = Grid(residual, (-0.5, 0.5))
    left = np.ones(len(grid.frequencies))
    for log in logs[~driven & (np.abs(logs.real) * residual.span < 6)]:
        distances = np.abs(grid.frequencies - log.imag / (2 * np.pi)) * residual.span
        left[distances < 0.75] = 0.0  # The trajectory has taken these out.
    data = Periodogram(residual, grid, left)
    if len(data.power) < _FEWEST_FREQUENCIES or not data.power.any():
        return plain
    # The width of a resonance is uncertain, and its tails must not be taken for noise.
    owners = np.r_[
        np.arange(len(logs)), np.repeat(np.flatnonzero(driven), len(_WIDTHS))
    ]
    factors = np.r_[np.ones(len(logs)), np.tile(_WIDTHS, driven.sum())]
    # A wandering mode looks like one that rings for as long as the record.
    decays = np.minimum(logs.real, -1 / residual.span)
    logs, shapes, driven = logs[owners], shapes[owners], driven[owners]
    rates = np.minimum(factors * logs.real, -1 / residual.span)
    peaks = np.array([data.ringing(log)[0] for log in rates + 1j * logs.imag])
    memory, sizes, terms = _choose(data, np.maximum(peaks, 0), logs, driven)
    parts = sizes[:, None] * terms
    shares = parts / parts.sum(axis=0)
    # A term's covariance is its variance, spread as the periodogram is where it rules.
    spreads = [
        data.covariance(share**2 / parts.sum(axis=0), n_runs) for share in shares
    ]
    spreads = [spread / max(spread.trace().real, TINY) for spread in spreads]
    along = [
        (shape.conj() @ spread @ shape).real
        for shape, spread in zip(shapes, spreads[2:], strict=True)
    ]
    sizes, paired = sizes / n_runs, residual.real & (logs.imag % np.pi != 0)
    variances = sizes[2:] * np.where(driven, 1, along) / np.where(paired, 2, 1)
    white, slow = (
        size * spread for size, spread in zip(sizes, spreads[:2], strict=False)
    )
    if residual.real:
        white, slow = white.real, slow.real
    return Disturbances(
        -np.bincount(owners, variances) * np.expm1(2 * decays), white, slow, memory
    )


def _choose(
    data: Periodogram, peaks: Array, logs: Array, driven: Array
) -> tuple[float, Array, Array]:
    """Return ρ, and the variance and spectrum of each term: white, slow, the groups."""
    scale = data.power.mean()
    power = np.maximum(data.power / scale, 1e-12)
    # In many columns a small misfit is strong evidence, so their weight is tempered.
    weights = data.weights * np.sqrt(data.sums.shape[1])

    def fit(
        memory: float, members: Array, white: bool = True
    ) -> tuple[float, Array, Array]:
        slow = data.ringing(complex(np.log(memory or 1e-9)))[0]
        terms = np.vstack([np.ones(len(power)), slow, peaks])
        used = np.r_[white, memory > 0, members]
        sizes, spectrum = np.zeros(len(terms)), _smoothed(power)
        for _ in range(5):
            design = (terms[used] / spectrum).T
            norms = np.linalg.norm(design, axis=0)
            moments = triangular_factor(
                [np.column_stack([design / norms, power / spectrum])]
            )
            sizes[used] = (
                nnls(moments[:, :-1], moments[:, -1], maxiter=10_000)[0] / norms
            )
            spectrum = np.maximum(sizes @ terms, 1e-12)
        return -float(weights @ (np.log(spectrum) + power / spectrum)), sizes, terms

    def best(members: Array) -> tuple[float, float]:
        scores = [fit(0.0, members)[0] + _EVIDENCE]
        scores += [fit(memory, members)[0] for memory in _MEMORIES]
        return max(scores), (0.0, *_MEMORIES)[int(np.argmax(scores))]

    members = driven | (logs.imag != 0)
    memory = best(members)[1]
    score, sizes, _ = fit(memory, members)
    members &= driven | (sizes[2:] > 0)
    for group in np.flatnonzero(members & ~driven):
        fewer = members & (np.arange(len(logs)) != group)
        if (without := fit(memory, fewer)[0]) > score - _EVIDENCE:
            score, members = without, fewer
    score, memory = best(members)
    if (
        still := ~driven & (logs.imag == 0) & (np.abs(logs.real) * len(power) < 3)
    ).any():
        more = members.copy()
        more[np.flatnonzero(still)[np.abs(logs[still]).argmin()]] = True
        for brief in (0.0, *_MEMORIES):
            wandering = fit(brief, more)[0] + _EVIDENCE * (not brief)
            if wandering > max(
                score - _BENEFIT, fit(brief, members)[0] + 2 * _EVIDENCE
            ):
                score, memory, members = wandering, brief, more
                break
    score, sizes, terms = fit(memory, members)
    if driven.any() and (quiet := fit(memory, members, False))[0] > score - _EVIDENCE:
        sizes = quiet[1]
    # A real peak falls off otherwise than its model, so it gets the energy under it.
    ringing = np.r_[False, False, driven]
    sizes[ringing] = np.maximum(sizes[ringing], 1e-6)
    for _ in range(10 * driven.any()):
        ratios = power / np.maximum(sizes @ terms, 1e-12)
        sizes[ringing] *= terms[ringing] @ ratios / terms[ringing].sum(axis=1)
    sizes[0] = max(sizes[0], 1e-3 * sizes[1], 1e-12)
    return memory, sizes * scale, terms


def _smoothed(power: Array) -> Array:
    window = np.ones(min(9, len(power)))
    return np.convolve(power, window, "same") / np.convolve(
        0 * power + 1, window, "same"
    )
