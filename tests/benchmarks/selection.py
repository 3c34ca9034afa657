"""Choosing γ, and following new rows."""

import numpy as np
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath
from skdmdsp.datasets import make_oscillations
from tests import planted, searches

from .measure import header, quietly, row, seconds, verdict


def against_a_grid_search():
    """SparseDMDCV against GridSearchCV: 30 γ, 5 folds, 200 × 20,000."""
    X = make_oscillations(200, 20_000, noise=0.1, random_state=0).data
    gammas = np.geomspace(*SparseDMDPath().fit(X).gammas_[[0, -1]], 30)
    cv = TimeSeriesSplit(5, test_size=20)
    search, ours = (
        GridSearchCV(SparseDMD(), {"gamma": gammas}, cv=cv),
        SparseDMDCV(gammas, cv=cv),
    )
    slow, fast = seconds(search.fit, X, repeats=1), seconds(ours.fit, X)
    header("grid search, s", "SparseDMDCV, s", "ratio", "its modes", "our modes")
    row(
        slow,
        fast,
        verdict(slow / fast, at_least=10),
        search.best_estimator_.n_modes_,
        ours.n_modes_,
    )


def one_grid():
    """The manual's search, on planted records in any units and on real fields."""
    right = []
    for seed in range(100, 160):
        X, count = searches.tones_in_any_units(seed)
        right.append(
            quietly(searches.search().fit, X).best_estimator_.n_modes_ == count
        )
    print("planted count, %:", verdict(100 * np.mean(right), at_least=90), "\n")
    header("field", "modes", "over the best, in the folds", "on later rows")
    ratios = []
    for name, X in searches.real_fields().items():
        count, *both = quietly(searches.held_out_ratios, X)
        ratios.append(both)
        row(name, count, *both)
    means = np.exp(np.log(ratios).mean(axis=0))
    row("geometric mean", "", *(verdict(mean, at_most=1.05) for mean in means))


def on_ringing():
    """SparseDMDCV's loss on later rows over plain DMD's, on noise-driven records."""
    seeds = range(200, 320)
    ratios = np.array([quietly(searches.cv_over_plain, seed) for seed in seeds])
    header("median", f"above 1.1, of {len(seeds)}", "worst")
    row(
        np.median(ratios), int((ratios > 1.1).sum()), verdict(ratios.max(), at_most=1.1)
    )


def false_diagnoses():
    """How often SparseDMD blames the rows of a regular, continuous, real record."""
    messages = []
    for _, X in searches.regular_windows(seed=3):
        n_delays = 8 if X.shape[1] < 20 else 1
        sparse = SparseDMD(0.1, gamma_scale="relative", n_delays=n_delays)
        for model in (SparseDMD(), sparse):
            messages.append(str(quietly(model.fit, X).findings_))
    header("diagnosis", f"% of {len(messages)} fits")
    for words in ("seem uneven", "starts afresh"):
        share = 100 * np.mean([words in message for message in messages])
        row(words, verdict(share, at_most=2))


def new_rows():
    """One row of ten features, against PCA.transform."""
    X = planted.ringing(3, 10).X
    model, pca = AutoSparseDMD().fit(X), PCA(6).fit(X)
    header("rows seen", "update", "forecast(1)", "with std")
    for n_rows in (0, 20_000):
        model.update(np.resize(X, (n_rows + 1, 10)))
        calls = [
            lambda: pca.transform(X[:1]),
            lambda: model.update(X[:1]),
            lambda: model.forecast(1),
            lambda: model.forecast(1, return_std=True),
        ]
        unit, update, *others = (seconds(call, repeats=300) for call in calls)
        row(n_rows, verdict(update / unit, at_most=10), *np.divide(others, unit))
