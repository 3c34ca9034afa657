"""Move the parameters of a model: exponentials, density and gaps, in turn."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ..._linalg import Array
from ..noise.density import WHITE, SpectralDensity
from ..noise.density_fit import fit_density, select_order
from .exponentials import Exponential, Term
from .fit import Fit
from .least_squares import optimise_terms
from .penalties import gain_over, penalty_of, weakest_first
from .rules import NEAR, Rules
from .weights import Weighted, weigh

#: No part of the spectrum counts as quieter than this share of the residual's mean.
_DYNAMIC_RANGE = 1e-5
#: Weights are outdated once the residual has fallen to this share of what they saw.
_OUTDATED = 0.01
#: Modes are alike if they inflate each other's variance by this factor.
_ALIKE = 2.0
#: A trial has settled when a step gains less log-likelihood than this for each term.
_TOLERANCE = 0.1


def fit_in_white_noise(rules: Rules, data: Weighted, terms: list[Term]) -> Fit:
    """Fit these terms to weighted data, with a flat density."""
    return refit(fit_from_density(rules, data, terms, WHITE))


def fit_from_density(
    rules: Rules, data: Weighted, terms: list[Term], density: SpectralDensity
) -> Fit:
    """Fit these terms where they are, and then a density near a given one."""
    fit = _with_terms(rules, data, terms, WHITE, np.ones(data.bins.shape[2]))
    # The bins are pooled anew, for the peaks of that density.
    return refit_density(replace(fit, density=density))


def reweighted(
    last: Fit, terms: list[Term], *, decorrelate: bool, tolerance: float = _TOLERANCE
) -> Fit:
    """Fit some of the last terms again, with the weights that their residual needs."""
    rules = last.rules
    data = weigh(
        rules.series, terms, last.whitening, rules.scales, decorrelate=decorrelate
    )
    fit = _with_terms(rules, data, data.terms, last.density, last.psd)
    fit = replace(fit, floor=_DYNAMIC_RANGE * fit.power.mean())
    return refit(reselect_order(refit_density(fit)), tolerance=tolerance)


def has_outdated_weights(fit: Fit) -> bool:
    """Tell whether the weights were learnt from what is now fitted."""
    return bool(fit.power.mean() < _OUTDATED * fit.floor / _DYNAMIC_RANGE)


def changed(
    fit: Fit,
    *,
    drop: Sequence[Exponential] = (),
    add: Sequence[Term] = (),
    peaks: Array | None = None,
    around: Iterable[complex] = (),
    rival: Fit | None = None,
) -> Fit:
    """Return the best fit after a change, with all that is far from it held.

    `peaks` replaces those of the density, and `around` names the log μ where they
    changed. If the result is hopelessly behind a `rival`, only its density is fitted.
    """
    places = [*around, *(term.log for term in add), *(one.term.log for one in drop)]
    fit = fit.without(drop)
    # The level's tails are long, so it counts as a broad mode.
    broad = -NEAR * np.pi / fit.series.duration
    logs = [broad if term.is_level else term.log for term in fit.terms]
    free = list(compress(fit.exponentials, fit.rules.near(logs, places)))
    if peaks is not None:
        fit = replace(fit, density=replace(fit.density, peaks=peaks))
    if peaks is not None or not add:
        fit = refit_density(fit, places)
    # Others can stand in only for what they are alike to.
    replaceable = any(one.inflation > _ALIKE for one in drop)
    if rival and not replaceable and gain_over(fit, rival) < -fit.rules.threshold:
        return fit
    return refit(fit, free, add=add, places=places)


def refit(
    fit: Fit,
    free: Sequence[Exponential] | None = None,
    *,
    add: Sequence[Term] = (),
    places: Sequence[complex] | None = None,
    tolerance: float = _TOLERANCE,
    inflation_bounds: tuple[float, float] = (1e3, 1e8),
    n_turns: int = 6,
) -> Fit:
    """Fit the `free` exponentials, some new ones, and the density near some places.

    By default all exponentials are free, and so is all of the density.

    Other Parameters
    ----------------
    inflation_bounds
        Modes that are alike have large coefficients that cancel. They may inflate each
        other's variance by the ratio of signal to noise, within these bounds.
    n_turns
        The exponentials and the density are fitted in at most this many turns.
    """
    free = fit.exponentials if free is None else free
    terms = [*(one.term for one in free), *add]
    if not terms:
        return fit
    signal_to_noise = fit.variation / fit.counts.sum()
    held = fit.without(free)
    for _ in range(n_turns):
        fit = held.with_exponentials(
            optimise_terms(
                held.least_squares(terms, held.whitening),
                most_inflation=float(np.clip(signal_to_noise, *inflation_bounds)),
                tolerance=tolerance * len(terms),
            )
        )
        fit = refit_density(fit, places)
        # The exponentials move only if the weights have changed much.
        if np.abs(np.log(fit.psd / held.psd)).max() < 1:
            break
        terms = fit.terms[len(held.exponentials) :]
        held = replace(held, density=fit.density, psd=fit.psd)
    return fit


def refit_density(fit: Fit, places: Sequence[complex] | None = None) -> Fit:
    """Fit the density to the residual. Peaks that are far from all `places` stay."""
    free = None if places is None else fit.rules.near(fit.peak_logs, places)
    return fit.with_density(fit_density(fit.pooled, fit.density, free)[0])


def reselect_order(fit: Fit) -> Fit:
    """Choose the order of the background anew."""
    if fit.series.sparse:
        return fit
    density = select_order(fit.pooled, fit.density, stiff=fit.rules.stiff)
    return fit if density is fit.density else fit.with_density(density)


def retested(fit: Fit, held: Collection[Exponential]) -> Fit:
    """Give all exponentials but the `held` their Wald statistics under this density."""
    free = [one for one in fit.exponentials if one not in held]
    rest = fit.without(free)
    terms = [one.term for one in free]
    return rest.with_exponentials(rest.least_squares(terms, rest.whitening))


def _with_terms(
    rules: Rules,
    data: Weighted,
    terms: list[Term],
    density: SpectralDensity,
    psd: Array,
) -> Fit:
    """Return the least-squares fit of these terms, with nothing moved."""
    empty = Fit(
        rules=rules,
        data=data,
        exponentials=(),
        density=density,
        psd=psd,
        residual=data.bins,
        leverage=np.zeros(len(psd)),
    )
    return empty.with_exponentials(empty.least_squares(terms, empty.whitening))


def with_settled_gaps(fit: Fit, n_turns: int = 40) -> Fit:
    """Fill and fit until nothing moves, or for so many turns."""
    if fit.series.seen is None:
        return fit
    for _ in range(n_turns):
        # What rests on its own filled values would hold the others back.
        weak = [one for one in weakest_first(fit) if one.wald < penalty_of(fit, one)]
        if not weak and _has_settled(fit):
            break
        weak = weak[: len(weak) // 2 + 1]
        terms = [one.term for one in fit.exponentials if one not in weak]
        fit = reweighted(fit, terms, decorrelate=fit.data.decorrelated)
    return fit


def _has_settled(fit: Fit, *, settled_move: float = 0.5, caution: float = 4.0) -> bool:
    """Tell whether the terms are still those that the gaps were filled with.

    Other Parameters
    ----------------
    settled_move
        Filled values have settled when no log μ moves by about this share of its error.
    caution
        The next move is expected to be this many times what theory says.
    """
    filled_with = np.array([term.log for term in fit.data.terms])
    if len(filled_with) != len(fit.terms):
        return False
    for one in fit.exponentials:
        move = np.abs(filled_with - one.term.log).min()
        observed = one.term.information
        # The error of log μ is about 1 / (duration √wald).
        in_errors = move * fit.series.duration * np.sqrt(one.wald * observed)
        # The next move is shorter than the last by the share that is not observed.
        if in_errors * min(caution * (1 - observed), 1) > settled_move:
            return False
    return True
