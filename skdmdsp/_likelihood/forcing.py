"""Tell steady exponentials from modes that noise keeps ringing.

The exponentials are fitted first. A resonance in what they leave shows forcing, and
then each of them must also stand against the spectrum with that resonance.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._choice.projection import Projection
from .._linalg import TINY, Array
from .background import MOST_COLUMNS, Background, Level, surprise
from .lines import Lines
from .periodogram import Periodogram
from .resonances import Resonances, ResonanceSearch, excesses

#: An exponential with this many times the energy of a resonance around it is a steady
#: tone, and the resonance is its drift. The second holds if the user asks for noise.
_DOMINANCE, _ASKED_DOMINANCE = 3.0, 100.0
#: A spectrum takes at least so many frequencies to show a peak on a background.
_FEWEST_FREQUENCIES = 24
#: A bump is fitted if its evidence is this near to the threshold.
_BUMP = 5.5
#: Of many columns, resonances are sought in the loud ones and so many more.
_N_QUIET = 4
#: It takes so many decay times to see that a mode is excited again and again.
_FEWEST_DECAYS = 3.0


def with_resonances(
    lines: Lines, asked: bool, n_runs: int
) -> tuple[Lines, Resonances | None]:
    """Find the resonances, and give back to them what exponentials had taken."""
    search, fit = lines.fitter, lines.fit
    if not asked and _is_flat(lines):
        return lines, None
    found = _resonances(lines, np.empty((0, 3)), n_runs)
    if found is None or not (asked or len(found.peaks)):
        return lines, None
    doubtful = _overlaps(lines, found)[~_is_drift(lines, found, asked)].any(axis=0)
    doubtful |= (fit.logs != 0) & (_surprises(lines, found) < search.threshold)
    if asked:
        doubtful |= (fit.logs.imag != 0) & (fit.costs() < _ASKED_DOMINANCE * fit.value)
    if doubtful.any():
        without = search.fitted(
            lines.weights, fit.logs[~doubtful], fit.sizes[~doubtful]
        )
        found = _resonances(without, found.peaks, n_runs) or found
        stays = ~doubtful | (_surprises(lines, found) >= search.threshold)
        lines = without
        if (stays & doubtful).any():
            lines = search.fitted(lines.weights, fit.logs[stays], fit.sizes[stays])
            found = _resonances(lines, found.peaks, n_runs) or found
    return lines, found if len(found.peaks) else None


def described(
    lines: Lines, found: Resonances, asked: bool, n_runs: int
) -> Iterator[tuple[complex, complex, Array, float]]:
    """Yield log μ, its error, the mode and the energy of each resonance of its own."""
    fit = lines.fit
    plain = Projection(
        replace(lines.fitter.series, memory=fit.series.memory), fit.logs, fit.sizes
    )
    data = _periodogram(lines, plain)
    # Regressing on the shares sets apart each mode from its neighbours and the rest.
    shares = np.vstack([found.shares, 1 - found.shares.sum(axis=0)])
    filters = np.linalg.pinv(shares.T)[:-1] / found.spectrum
    errors, energies = found.errors(), _own_energies(lines, found, data)
    # One that hardly decays within the record is a tone, and was tested as such.
    rings = asked | (-found.logs.real * plain.series.span > _FEWEST_DECAYS)
    for mode in np.flatnonzero(rings & ~_is_drift(lines, found, asked)):
        shape = np.linalg.eigh(data.covariance(filters[mode], n_runs))[1][:, -1]
        yield found.logs[mode], errors[mode], shape, energies[mode]


def _focused(lines: Lines) -> Projection:
    """Return the fit of the columns in which a resonance would be.

    The weights turn its directions down to the others. Among hundreds of those it
    would be lost, so the directions that were loud, which come last, are taken alone.
    """
    fit, n_loud = lines.fit, lines.weights.n_learnt
    if not n_loud or 2 * (n_loud + _N_QUIET) > len(fit.series.counts):
        return fit
    loud = fit.series.values[:, -n_loud - _N_QUIET :].copy()
    return Projection(replace(fit.series, values=loud), fit.logs, fit.sizes)


def _is_flat(lines: Lines) -> bool:
    """Tell whether the whitened residual has no bump that would repay a fit."""
    fit, background = _focused(lines), lines.background
    if fit is not lines.fit:
        background = Background(fit, background.grid, lines.weights.memory)
    bins = slice(None, None, background.stride)
    power, shares = (background.power / background.shape)[bins], background.shares[bins]
    if len(power) < _FEWEST_FREQUENCIES:
        return True
    ratios = power / shares / max(power.sum() / shares.sum(), TINY)
    scatter = np.average((np.diff(ratios) / (ratios[1:] + ratios[:-1] + TINY)) ** 2)
    # Neighbouring ratios with ν columns have this scatter: 1 / (2ν + 1).
    n_columns = np.clip((1 / max(scatter, 1e-3) - 1) / 2, 1, MOST_COLUMNS)
    found = excesses(ratios, n_columns * shares)
    return (
        max((score for score, *_ in found), default=0) < lines.fitter.threshold - _BUMP
    )


def _periodogram(lines: Lines, fit: Projection) -> Periodogram:
    residual = replace(fit.series, values=fit.residual(white=False))
    return Periodogram(residual, lines.fitter.grid, lines.background.left)


def _resonances(lines: Lines, start: Array, n_runs: int) -> Resonances | None:
    data = _periodogram(lines, _focused(lines))
    if data.weights.sum() < _FEWEST_FREQUENCIES:
        return None
    return ResonanceSearch(data, lines.fitter.threshold, n_runs).run(start)


def _overlaps(lines: Lines, found: Resonances) -> Array:
    """Mask for each resonance (rows) the oscillations that lie on its peak."""
    logs, span = lines.fit.logs, lines.fitter.series.span
    distances = np.abs(found.logs.imag[:, None] - logs.imag)
    return (logs.imag != 0) & (
        distances < 3 * (2 * np.pi / span - found.logs.real[:, None])
    )


def _steady(lines: Lines) -> Projection:
    """Return the focused fit without whitening, in the units of the periodogram."""
    fit = _focused(lines)
    return Projection(replace(fit.series, memory=0.0), fit.logs, fit.sizes)


def _own_energies(lines: Lines, found: Resonances, data: Periodogram) -> Array:
    """Return each resonance's energy in a periodogram."""
    series = lines.fit.series
    per_bin = (1 + series.real) * data.grid.density / data.length
    return found.shares @ data.power * per_bin * series.counts.mean()


def _is_drift(lines: Lines, found: Resonances, asked: bool) -> Array:
    """Mask the resonances that are only the skirts of far stronger exponentials."""
    steady = _overlaps(lines, found) @ _steady(lines).costs()
    dominance = _ASKED_DOMINANCE if asked else _DOMINANCE
    return steady > dominance * _own_energies(lines, found, found.search.data)


def _surprises(lines: Lines, found: Resonances) -> Array:
    """Judge each exponential against the spectrum with the resonances."""
    fit, data = lines.fit, found.search.data
    result = []
    for log, size, energy in zip(
        fit.logs, fit.sizes, _steady(lines).costs(), strict=True
    ):
        at = np.abs(2 * np.pi * data.frequencies - log.imag).argmin()
        value, n_columns = found.spectrum[at] * found.search.scale, found.columns[at]
        level = Level(value, n_columns, 2 * data.weights.sum())
        result.append(surprise(energy, size, level, fit.series.real))
    focused = _focused(lines)
    if focused is fit:
        return np.array(result)
    # A tone may lie in the other columns, where there is no resonance to excuse it.
    elsewhere = map(lines.surprise, fit.logs, fit.sizes, fit.costs() - focused.costs())
    return np.maximum(result, list(elsewhere))
