"""Choosing γ."""

import numpy as np
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath
from skdmdsp.datasets import make_oscillations

from .measure import header, row, seconds, verdict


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
