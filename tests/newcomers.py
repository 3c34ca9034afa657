"""The calls that a newcomer types first, and planted records on which to try them."""

import warnings
from types import SimpleNamespace

import numpy as np
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath, performance_loss_scorer
from skdmdsp._estimators.pipelines import final_step
from tests import planted, searches

SHAPES = [(500, 1), (250, 2), (1000, 6), (160, 24), (130, 110), (180, 700), (90, 2500)]


def _search(**more):
    grid = {"gamma": np.geomspace(1e-3, 1, 7)}
    return GridSearchCV(SparseDMD(gamma_scale="relative"), grid, **more)


CALLS = {
    "SparseDMD()": SparseDMD,
    "SparseDMDPath().select()": SparseDMDPath,
    "SparseDMDCV()": SparseDMDCV,
    "after StandardScaler()": lambda: make_pipeline(StandardScaler(), SparseDMD()),
    "after PCA()": lambda: make_pipeline(PCA(), SparseDMD()),
    "GridSearchCV": _search,
    "with the loss scorer": lambda: _search(scoring=performance_loss_scorer),
    "with TimeSeriesSplit and sparsest_within()": searches.search,
}


def waves(seed, shape, noise=None):
    """Return up to three waves that may stand or decay, in noise and beside a mean."""
    rng = np.random.default_rng([seed, *shape])
    n_rows, n_features = shape
    count = rng.integers(1, 4)
    decays = rng.choice([0, 0, 1.5], count) / n_rows
    logs = 2j * np.pi * planted.apart(rng, count, 0.03, low=0.04) - decays
    parts = rng.standard_normal((2, count, n_features))
    shapes = np.sign(parts[0]) + parts[0] / 3 + 1j * parts[1] * (rng.random() < 0.7)
    shapes *= rng.uniform(0.5, 1, (count, 1)) * np.exp(6j * rng.random((count, 1)))
    signal = (np.exp(np.outer(np.arange(n_rows), logs)) @ shapes).real
    noise = rng.choice([0.02, 0.1, 0.25]) if noise is None else noise
    X = signal + noise * signal.std() * rng.standard_normal(shape)
    mean = rng.choice([0, 20]) * rng.uniform(0.3, 1, n_features)
    return SimpleNamespace(X=X + mean, logs=logs)


def is_right(model, record):
    """Each wave is within 0.3 radians or e-folds over the record, beside two modes."""
    errors = np.abs(np.log(model.eigs_ + 1e-300)[:, None] - record.logs)
    is_found = errors.min(axis=0, initial=np.inf) * len(record.X) < 0.3
    return bool(is_found.all() and model.n_modes_ <= 2 * len(record.logs) + 2)


def attempt(call, record):
    """Return whether a call is right, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = CALLS[call]().fit(record.X)
        is_path = isinstance(fitted, SparseDMDPath)
        model = fitted.select() if is_path else final_step(fitted)[0]
    return is_right(model, record), bool(caught)


def driven_by_noise(seed, n_rows=700):
    """Return the states of x(t + 1) = A x(t) + noise, and the eigenvalues of A."""
    rng = np.random.default_rng(seed)
    pair = rng.uniform(0.85, 0.96) * np.exp(1j * rng.uniform(0.2, 1.2))
    A = np.diag([pair.real, pair.real, rng.uniform(0.4, 0.8)])
    A[0, 1], A[1, 0] = -pair.imag, pair.imag
    X = rng.standard_normal((n_rows, 3))
    for row in range(1, n_rows):
        X[row] += A @ X[row - 1]
    return X, np.linalg.eigvals(A)
