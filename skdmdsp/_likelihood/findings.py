"""All the modes that a series supports: exponentials, and modes driven by noise."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from .._choice.projection import Projection
from .._choice.series import Series
from .._linalg import TINY, Array, norm, svd
from .background import MOST_COLUMNS, Level, surprise
from .errors import standard_errors
from .lines import MOST_MODES, Lines, Rules
from .periodogram import Periodogram
from .resonances import Resonances, ResonanceSearch, excesses
from .search import Search

#: An exponential with this many times the energy of a resonance around it is a steady
#: tone, and the resonance is its drift. The second holds if the user asks for noise.
_DOMINANCE, _ASKED_DOMINANCE = 3.0, 100.0
#: A spectrum takes at least so many frequencies to show a peak on a background.
_FEWEST_FREQUENCIES = 24


@dataclass(frozen=True)
class Finding:
    """One group of modes, in units of the series' step."""

    log: complex
    size: int
    #: The standard errors of the real and the imaginary part of `log`.
    error: complex
    #: The mode in the columns of one run.
    shape: Array
    #: What it explains of the series.
    energy: float
    driven: bool = False


def can_ring(series: Series, rules: Rules) -> bool:
    """Tell whether the rows are dense enough in time to show a spectrum."""
    return series.span * max(map(abs, rules.band)) <= 4 * len(series.steps)


def find_modes(
    series: Series, rules: Rules, forcing: str, n_runs: int
) -> tuple[list[Finding], bool]:
    """Search a series of unit norm, whose columns hold `n_runs` runs side by side.

    Also tell whether the search ended by itself, with room for more.
    """
    search, asked = Search(series, rules), forcing == "noise"
    lines, resonances = search.run(), None
    allowed = forcing != "none" and rules.constraint != "neutral"
    if allowed and not lines.is_exact and can_ring(series, rules):
        lines, resonances = _with_resonances(lines, asked, n_runs)
    found: list[Finding] = []
    if (kept := search.without_idle_mean(lines)) is not None:
        fit = kept.fit
        if fit.series.values is not series.values or fit.series.memory:
            fit = Projection(series, fit.logs, fit.sizes)
        parts = (
            fit.logs,
            fit.sizes,
            standard_errors(kept),
            _shared_shapes(fit, n_runs),
            fit.costs(),
        )
        found += map(Finding, *parts)
    if resonances is not None:
        sizes = np.full(len(resonances.logs), 1 + series.real)
        shapes, energies = (
            _shapes(lines, resonances, n_runs),
            _own_energies(lines, resonances),
        )
        # The search saw the columns turned down; the budget compares them as they are.
        energies *= norm(Projection(series, lines.fit.logs, lines.fit.sizes).left) ** 2
        energies /= norm(lines.fit.residual(white=False)) ** 2
        ringing = map(
            Finding, resonances.logs, sizes, resonances.errors(), shapes, energies
        )
        real = ~_is_drift(lines, resonances, asked)
        found += (replace(mode, driven=True) for mode in compress(ringing, real))
    return found, search.settled and lines.fit.sizes.sum() < MOST_MODES - 1


def within_budget(
    series: Series | None, found: list[Finding], budget: int
) -> list[Finding]:
    """Drop what explains least until at most `budget` modes are left."""
    kept, dropped = list(found), []
    while sum(mode.size for mode in kept) > budget:
        energies = np.array([mode.energy for mode in kept])
        lines = [index for index, mode in enumerate(kept) if not mode.driven]
        if lines and series is not None:  # The others take over some of what goes.
            logs, sizes = zip(
                *((kept[i].log, kept[i].size) for i in lines), strict=True
            )
            energies[lines] = Projection(
                series, np.array(logs), np.array(sizes)
            ).costs()
        if sum(mode.size for mode in kept) > budget + 1:
            energies /= [mode.size for mode in kept]
        dropped.append(kept.pop(int(energies.argmin())))
    for mode in reversed(dropped):
        if sum(other.size for other in kept) + mode.size <= budget:
            kept.append(mode)
    return kept


def _shared_shapes(fit: Projection, n_runs: int) -> list[Array]:
    """Return each group's mode: the direction that its modes in all runs share."""
    modes = fit.modes[~fit.mirrored].reshape(len(fit.logs), n_runs, -1)
    if n_runs == 1:
        return list(modes[:, 0])
    counts = fit.series.counts.reshape(n_runs, -1)
    modes = modes * counts / counts.max(axis=0)  # A short run says little.
    real = fit.series.real & (fit.sizes == 1)
    return [
        svd(runs.real if is_real else runs)[2][0]
        for runs, is_real in zip(modes, real, strict=True)
    ]


def _with_resonances(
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
        stays |= asked & (fit.logs.imag != 0) & ~_overlaps(lines, found).any(axis=0)
        lines = without
        if (stays & doubtful).any():
            lines = search.fitted(lines.weights, fit.logs[stays], fit.sizes[stays])
            found = _resonances(lines, found.peaks, n_runs) or found
    return lines, found if len(found.peaks) else None


def _is_flat(lines: Lines) -> bool:
    """Tell whether the whitened residual has no bump that would repay a fit."""
    background = lines.background
    bins = slice(None, None, background.stride)
    power, shares = (background.power / background.shape)[bins], background.shares[bins]
    if len(power) < _FEWEST_FREQUENCIES:
        return True
    ratios = power / shares / max(power.sum() / shares.sum(), TINY)
    scatter = np.average((np.diff(ratios) / (ratios[1:] + ratios[:-1] + TINY)) ** 2)
    # Neighbouring ratios with ν columns have this scatter: 1 / (2ν + 1).
    n_columns = np.clip((1 / max(scatter, 1e-3) - 1) / 2, 1, MOST_COLUMNS)
    found = excesses(ratios, n_columns * shares)
    return max((score for score, *_ in found), default=0) < lines.fitter.threshold / 2


def _periodogram(lines: Lines, fit: Projection) -> Periodogram:
    residual = replace(fit.series, values=fit.residual(white=False))
    return Periodogram(residual, lines.fitter.grid, lines.background.left)


def _resonances(lines: Lines, start: Array, n_runs: int) -> Resonances | None:
    data = _periodogram(lines, lines.fit)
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


def _energies(lines: Lines) -> Array:
    """Return each exponential's energy, in the units of the plain periodogram."""
    fit = lines.fit
    return Projection(replace(fit.series, memory=0.0), fit.logs, fit.sizes).costs()


def _own_energies(lines: Lines, found: Resonances) -> Array:
    """Return each resonance's energy, in the same units."""
    data, series = found.search.data, lines.fit.series
    per_bin = (1 + series.real) * data.grid.density / data.length
    return found.shares @ data.power * per_bin * series.counts.mean()


def _is_drift(lines: Lines, found: Resonances, asked: bool) -> Array:
    """Mask the resonances that are only the skirts of far stronger exponentials."""
    steady = _overlaps(lines, found) @ _energies(lines)
    dominance = _ASKED_DOMINANCE if asked else _DOMINANCE
    return steady > dominance * _own_energies(lines, found)


def _surprises(lines: Lines, found: Resonances) -> Array:
    """Judge each exponential against the spectrum with the resonances."""
    fit, data = lines.fit, found.search.data
    result = []
    for log, size, energy in zip(fit.logs, fit.sizes, _energies(lines), strict=True):
        at = np.abs(2 * np.pi * data.frequencies - log.imag).argmin()
        value, n_columns = found.spectrum[at] * found.search.scale, found.columns[at]
        level = Level(value, n_columns, 2 * data.weights.sum())
        result.append(surprise(energy, size, level, fit.series.real))
    return np.array(result)


def _shapes(lines: Lines, found: Resonances, n_runs: int) -> list[Array]:
    """Return each resonance's mode: the leading vector of its spectral matrix."""
    fit = lines.fit
    series = replace(lines.fitter.series, memory=fit.series.memory)
    data = _periodogram(lines, Projection(series, fit.logs, fit.sizes))
    # Regressing on the shares sets apart each mode from its neighbours and the rest.
    shares = np.vstack([found.shares, 1 - found.shares.sum(axis=0)])
    filters = np.linalg.pinv(shares.T)[:-1] / found.spectrum
    return [np.linalg.eigh(data.covariance(row, n_runs))[1][:, -1] for row in filters]
