"""The records of ExtendedDMD: nonlinear systems in the plane, and the taxis."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import ExtendedDMD, performance_loss
from tests import records

N_STEPS = 50


def van_der_pol(x, y):
    return y, (1 - x**2) * y - x


def pendulum(x, y):
    return y, -np.sin(x) - 0.2 * y


def slow_manifold(x, y):
    return -0.1 * x, x**2 - y


class Runs(NamedTuple):
    X: np.ndarray
    runs: np.ndarray
    #: Unseen runs, of shape (n_runs, 1 + N_STEPS, 2).
    later: np.ndarray


def runs_of(system, seed=0, n_runs=30, n_rows=100, reach=2.0):
    """Sample every 0.1, from starts within `reach`, and unseen ones nearer."""
    rng = np.random.default_rng(seed)

    def solved(starts, n_rows):
        def slopes(_, state):
            return np.ravel(system(*state.reshape(2, -1)))

        times = 0.1 * np.arange(n_rows)
        states = solve_ivp(
            slopes,
            times[[0, -1]],
            starts.ravel(),
            "DOP853",
            times,
            rtol=1e-12,
            atol=1e-12,
        ).y
        return states.reshape(2, -1, n_rows).transpose(1, 2, 0)

    X = solved(rng.uniform(-reach, reach, (2, n_runs)), n_rows).reshape(-1, 2)
    later = solved(0.8 * rng.uniform(-reach, reach, (2, 10)), 1 + N_STEPS)
    return Runs(X, np.arange(len(X)) // n_rows, later)


def error(forecast, later):
    """Return the error in percent of `forecast(first row)`, over all unseen runs."""
    guesses = np.array([forecast(run[:1]) for run in later])
    return 100 * np.linalg.norm(guesses - later[:, 1:]) / np.linalg.norm(later[:, 1:])


def search_on_the_taxis():
    """Return the candidate that a search picks, and each one's error on later hours."""
    X, later = np.split(records.load("league")["taxis"].astype(float), [1100])
    steps = Pipeline([("scale", "passthrough"), ("pca", PCA())])
    grid = {
        "observables__scale": ["passthrough", StandardScaler()],
        "observables__pca__n_components": [1, 3, 10, 30],
    }
    search = GridSearchCV(
        ExtendedDMD(steps), grid, cv=TimeSeriesSplit(3), refit=False
    ).fit(X)
    errors = []
    for parameters in search.cv_results_["params"]:
        model = clone(search.estimator).set_params(**parameters).fit(X)
        predicted = model.predict(np.vstack([X, later])[:-1])[-len(later) :]
        errors.append(performance_loss(later, predicted))
    return search.best_index_, np.array(errors)
