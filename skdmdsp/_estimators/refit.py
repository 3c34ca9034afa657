"""Choose the sparsest good candidate from the `cv_results_` of a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._findings import warn
from .._linalg import EXACT_LOSS, Array

#: The parameters that set the sparsity, and whether it rises or falls with each.
_SIGNS = {"gamma": 1, "n_modes": -1, "max_loss": 1}
#: Losses within this share of the best are as good, however well the folds agree.
_NEGLIGIBLE = 0.02
#: Beyond this share they are worse, however much the folds disagree. One failed fold
#: would otherwise excuse itself, by raising the standard error as much as the mean.
_MOST_EXCUSED = 0.05
#: A loss of this many times the best is clearly worse.
_CLEARLY_WORSE = 1.25
#: A model without modes has this loss in percent.
_EMPTY = 100.0


def sparsest_candidate(
    results: Mapping[str, Any], points: float | None, metric: str
) -> int:
    """Return the index of the sparsest one that gives up at most `points` of score."""
    scores = _mean_scores(results, points, metric)
    key, sparsity = _sparsity(results["params"])
    if points is None:
        is_close = _like_the_best(_fold_losses(results, metric))
    else:
        is_close = scores >= np.nanmax(scores) - points
    close = np.flatnonzero(is_close)
    chosen = int(max(close, key=lambda index: (sparsity[index], scores[index])))
    if points:
        _warn_if_all_pass(_losses(scores), is_close, chosen, points)
    if key.endswith("gamma"):
        _warn_if_at_edge(key, sparsity, chosen)
    return chosen


def _like_the_best(losses: Array) -> Array:
    """Mask the candidates that the folds cannot tell from the best.

    Losses are compared by their ratio in each fold. Otherwise a fold that all models
    predict badly, as the first and shortest often is, would decide alone.
    """
    logs = np.log(np.maximum(losses, EXACT_LOSS))
    deficits = logs - logs[:, [np.nanargmin(logs.mean(axis=0))]]
    n_folds = len(losses)
    errors = deficits.std(axis=0) / np.sqrt(max(n_folds - 1, 1))
    return deficits.mean(axis=0) <= np.clip(errors, _NEGLIGIBLE, _MOST_EXCUSED)


def _warn_if_all_pass(
    losses: Array, is_close: Array, chosen: int, points: float
) -> None:
    """Warn of an allowance so wide that the scores had no say."""
    least = np.nanmin(losses)
    all_pass = is_close[losses < _EMPTY].all()
    if all_pass and losses[chosen] > _CLEARLY_WORSE * least > EXACT_LOSS:
        warn(
            "wide allowance",
            f"sparsest_within({points}) admits every candidate, and takes one with "
            f"{losses[chosen] / least:.3g} times the best loss. Its points are in the "
            "units of the score: a large mean makes every loss small, and R² ends at "
            "1. Use sparsest_within() without an argument.",
        )


def _warn_if_at_edge(key: str, gammas: list[float], chosen: int) -> None:
    """Warn if the grid has an inside, and a γ beyond the chosen end might be better."""
    grid = np.unique([gamma for gamma in gammas if np.isfinite(gamma)])
    gamma = gammas[chosen]
    if len(grid) > 2 and gamma > 0 and gamma in grid[[0, -1]]:
        end, way = ("smallest", "down") if gamma == grid[0] else ("largest", "up")
        warn(
            "edge of grid",
            f"The chosen {key}={gamma:.3g} is the {end} of the grid, so a better one "
            f"may lie beyond. Extend the grid {way}wards.",
        )


def _losses(scores: Array) -> Array:
    """Return what scores lack of the best there is: 0, or 1 as for R² and accuracy."""
    return float(np.nanmax(scores) > 0) - scores


def _mean_scores(
    results: Mapping[str, Any], points: float | None, metric: str
) -> Array:
    if f"mean_test_{metric}" not in results:
        prefix = "mean_test_"
        names = [key.removeprefix(prefix) for key in results if key.startswith(prefix)]
        raise ValueError(
            f"The search has the scorers {names}. Say which to go by, as in "
            f"sparsest_within({points}, metric={names[0]!r})."
        )
    scores = np.asarray(results[f"mean_test_{metric}"], float)
    if np.isnan(scores).all():
        raise ValueError("No candidate has a score. See the search's warnings.")
    return scores


def _fold_losses(results: Mapping[str, Any], metric: str) -> Array:
    """Return the test losses, of shape (n_folds, n_candidates)."""
    folds: list[Any] = []
    while (key := f"split{len(folds)}_test_{metric}") in results:
        folds.append(results[key])
    scores = np.array(folds or [results[f"mean_test_{metric}"]], float)
    if np.nanmax(scores) > 1:
        raise ValueError(
            "sparsest_within() compares losses by their ratio, so it needs scores of "
            "at most 0, or at most 1. For these, say how much may be given up, as in "
            "sparsest_within(0.5)."
        )
    return _losses(scores)


def sparsity_keys(candidates: list[dict[str, Any]]) -> list[str]:
    """Return the parameters of a search that set the sparsity by a number."""
    keys = {
        key
        for candidate in candidates
        for key, value in candidate.items()
        if key.rpartition("__")[2] in _SIGNS and not isinstance(value, str | None)
    }
    # Kernels have a gamma too.
    ours = {
        key
        for key in keys
        if not key.endswith("__gamma")
        or "dmd" in key.lower().replace("extendeddmd__observables", "")
        or key.endswith("estimator__gamma")
    }
    return sorted(ours or keys)


def _sparsity(candidates: list[dict[str, Any]]) -> tuple[str, list[float]]:
    """Return the parameter, and a number that rises with each one's sparsity."""
    keys = sparsity_keys(candidates)
    if len(keys) != 1:
        raise ValueError(
            "sparsest_within needs a search over exactly one of gamma, n_modes and "
            f"max_loss; this one is over {keys or 'none of them'}. If another step "
            "has a gamma too, put 'dmd' in the name of this package's step."
        )
    sign = _SIGNS[keys[0].rpartition("__")[2]]
    values = [candidate.get(keys[0]) for candidate in candidates]
    return keys[0], [
        -np.inf if isinstance(one, str | None) else sign * one for one in values
    ]
