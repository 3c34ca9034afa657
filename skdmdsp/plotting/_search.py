"""Read from a fitted search what the displays against γ draw."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._estimators.pipelines import final_step
from .._estimators.refit import sparsity_keys
from .._linalg import Array

_TITLES = {
    "gamma": "γ",
    "n_modes": "Most modes allowed",
    "max_loss": "Most loss allowed (%)",
}


class Curve(NamedTuple):
    """The candidates of a search that differ from the best in their sparsity alone."""

    title: str
    candidates: list[dict[str, Any]]
    values: Array
    #: Minus the test scores, of shape (n_candidates, n_folds).
    losses: Array
    chosen: float


def curve_of(search: Any) -> Curve:
    """Return the curve of the metric by which a search chose, or else of its first."""
    results = search.cv_results_
    every = results["params"]
    metrics = [
        name.removeprefix("mean_test_")
        for name in results
        if name.startswith("mean_test_")
    ]
    metric = search.refit if search.refit in metrics else metrics[0]
    best = every[
        getattr(search, "best_index_", np.nanargmax(results[f"mean_test_{metric}"]))
    ]
    key = (sparsity_keys([best]) or sparsity_keys(every))[0]
    rows = [
        row
        for row, one in enumerate(every)
        if not isinstance(one.get(key), str | None)
        and one.keys() == best.keys() | {key}
        and all(
            one.get(name) is best[name] or np.array_equal(one.get(name), best[name])
            for name in best.keys() - {key}
        )
    ]
    scores = [results[f"split{fold}_test_{metric}"] for fold in range(search.n_splits_)]
    chosen = best.get(key)
    return Curve(
        title=_TITLES[key.rpartition("__")[2]],
        candidates=[every[row] for row in rows],
        values=np.array([every[row][key] for row in rows], float),
        losses=-np.transpose(scores)[rows],
        chosen=np.nan if isinstance(chosen, str | None) else chosen,
    )


def fitted_to(X: Any, search: Any, curve: Curve) -> tuple[Array, Array]:
    """Return the number of modes and the loss of each candidate on all of `X`."""
    models = [
        final_step(clone(search.estimator).set_params(**one).fit(X))[0]
        for one in curve.candidates
    ]
    return np.array([one.n_modes_ for one in models]), np.array(
        [one.loss_ for one in models]
    )
