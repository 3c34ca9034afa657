"""All the modes that a series supports: exponentials, and modes driven by noise."""

from dataclasses import dataclass

import numpy as np

from .._choice.projection import Projection
from .._choice.series import Series
from .._linalg import Array, energies, svd
from .errors import standard_errors
from .forcing import described, with_resonances
from .lines import MOST_MODES, Rules
from .search import Search

#: A row with this many times the median's squared residual is no Gaussian noise, if
#: there are so many rows to compare it with.
_OUTLYING, _FEWEST_ROWS = 200.0, 20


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


@dataclass(frozen=True)
class Answer:
    """The modes of a record, and what may be wrong with them."""

    modes: list[Finding]
    #: How many groups the record supports, before the range and the budget.
    n_supported: int
    #: Whether the search ended by itself, with room for more.
    complete: bool = True
    #: The time since its run began of a row that outweighs all other noise.
    outlier: float | None = None


def can_ring(series: Series, rules: Rules) -> bool:
    """Tell whether the rows are dense enough in time to show a spectrum."""
    return series.span * max(map(abs, rules.band)) <= 4 * len(series.steps)


def find_modes(series: Series, rules: Rules, forcing: str, n_runs: int) -> Answer:
    """Search a series of unit norm, whose columns hold `n_runs` runs side by side."""
    search, asked = Search(series, rules), forcing == "noise"
    lines, resonances = search.run(), None
    allowed = forcing != "none" and rules.constraint != "neutral"
    if allowed and not lines.is_exact and can_ring(series, rules):
        lines, resonances = with_resonances(lines, asked, n_runs)
    found: list[Finding] = []
    kept = search.without_idle_mean(lines, resonances is not None)
    fit = (kept or lines).fit
    if fit.series.values is not series.values or fit.series.memory:
        fit = Projection(series, fit.logs, fit.sizes)
    if kept is not None:
        parts = (
            fit.logs,
            fit.sizes,
            standard_errors(kept),
            _shared_shapes(fit, n_runs),
            fit.costs(),
        )
        found += map(Finding, *parts)
    if resonances is not None:
        size = 1 + series.real
        for log, error, shape, energy in described(lines, resonances, asked, n_runs):
            found.append(Finding(log, size, error, shape, energy, driven=True))
    complete = search.settled and lines.fit.sizes.sum() < MOST_MODES - 1
    return Answer(
        found, len(found), complete, None if lines.is_exact else _outlier(fit)
    )


def _outlier(fit: Projection) -> float | None:
    """Return the time of a row that outweighs all other noise, if there is one."""
    rows = energies(fit.residual())
    alone = rows.max() > max(rows.sum() / 2, _OUTLYING * np.median(rows))
    if len(rows) < _FEWEST_ROWS or not alone:
        return None
    return float(fit.series.steps[rows.argmax()])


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
