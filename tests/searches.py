"""The manual's search over γ, and records on which to try it and SparseDMDCV."""

import numpy as np
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skdmdsp import SparseDMD, SparseDMDCV, make_loss_scorer, sparsest_within
from skdmdsp.datasets import make_oscillations
from tests import everyday, planted, records
from tests.paper import flows

GRID = np.geomspace(1e-3, 1, 13)


def search(**parameters):
    return GridSearchCV(
        SparseDMD(gamma_scale="relative", **parameters),
        {"gamma": GRID},
        cv=TimeSeriesSplit(),
        refit=sparsest_within(),
    )


def tones_in_any_units(seed, most_rows=1000):
    """Return one to four tones at any size, scale and mean, and their count."""
    rng = np.random.default_rng(seed)
    n_rows, n_features = np.exp(rng.uniform(*np.log([[100, 40], [most_rows, 3000]])))
    n_tones = rng.integers(1, 5)
    X = make_oscillations(
        int(n_rows),
        int(n_features),
        frequencies=planted.apart(rng, n_tones, 0.02, low=0.02),
        amplitudes=rng.uniform(0.3, 1, n_tones),
        noise=rng.choice([0.02, 0.1, 0.3]),
        random_state=seed,
    ).data
    mean = rng.choice([0, 3, 300]) * X.std() * rng.uniform(0.5, 1.5, X.shape[1])
    return 10 ** rng.uniform(-6, 6) * (X + mean), 2 * n_tones + bool(mean.any())


def real_fields():
    """Return the paper's flows and the fields of the records, by name."""
    fields = records.load("fields")
    found = {name: flows.load(name) for name in flows.PARAMETERS}
    found |= {name: fields[name] for name in ("cavity", "sea_ice", "air", "young_wake")}
    found["wake"] = records.load("wake")["X"]
    return found | {one.name: one.X for one in everyday.load() if one.X.shape[1] > 100}


def held_out_ratios(X):
    """Search 80% of the rows. Return the count, and its loss over the grid's best.

    The centred loss is taken on the test sets of the folds, and on the last 20%.
    """
    cut = int(0.8 * len(X))
    scorer = make_loss_scorer(1, centered=True)
    both = {"score": make_loss_scorer(1), "centred": scorer}
    fitted = search().set_params(scoring=both).fit(X[:cut])
    in_folds = fitted.cv_results_["mean_test_centred"]
    models = (SparseDMD(gamma, gamma_scale="relative").fit(X[:cut]) for gamma in GRID)
    later = np.array([scorer(model, X[cut:]) for model in models])
    ratios = (scores[fitted.best_index_] / scores.max() for scores in (in_folds, later))
    return fitted.best_estimator_.n_modes_, *ratios


def cv_over_plain(seed):
    """Return the loss of SparseDMDCV over that of plain DMD, on the last rows."""
    X, n_delays = noise_driven(seed)
    past, future = np.split(X, [int(0.8 * len(X))])
    models = SparseDMDCV(n_delays=n_delays), SparseDMD(0, n_delays=n_delays)
    ours, plain = (model.fit(past).score(future) for model in models)
    return ours / plain


def noise_driven(seed):
    """Return resonances that noise keeps ringing, and enough delays to hold them."""
    rng = np.random.default_rng(seed)
    n_rows = rng.choice([500, 1500, 3000])
    n_features = rng.choice([1, 3, 10, 30])
    n_poles = rng.choice([2, 4, 8])
    poles = rng.choice([0.9, 0.97, 0.99]) * np.exp(1j * rng.uniform(0.3, 2.8, n_poles))
    forcing = rng.standard_normal((n_poles, n_rows))
    states = [
        lfilter([1], np.poly([pole, pole.conj()]).real, kicks)
        for pole, kicks in zip(poles, forcing, strict=True)
    ]
    X = np.transpose(states) @ rng.standard_normal((n_poles, n_features))
    X += 0.3 * rng.standard_normal(X.shape)
    return X, max(int(rng.choice([30, 60]) // n_features), 2)


def regular_windows(seed, n_each=6):
    """Yield stretches of real records that have no gaps, with their names."""
    rng = np.random.default_rng(seed)
    measured = records.load("measured")
    found = real_fields() | {one.name: one.X for one in everyday.load()}
    found |= {name: measured[name] for name in ("pmu", "pole", "frame", "mrs", "tide")}
    found |= {name: records.load(name)["X"] for name in ("bridge", "honolulu")}
    systems = records.load("inputs")
    found |= {name: systems[name] for name in systems if name.startswith("X_")}
    for name, X in found.items():
        X = X.reshape(len(X), -1)
        X = X[:, ~np.isnan(X).all(axis=0)]
        for _ in range(n_each):
            n_rows = int(np.exp(rng.uniform(np.log(40), np.log(min(len(X), 2000)))))
            start = rng.integers(len(X) - n_rows + 1)
            if np.isfinite(window := X[start : start + n_rows]).all():
                yield name, window
