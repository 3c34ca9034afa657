import pickle

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skdmdsp import (
    SparseDMD,
    make_loss_scorer,
    performance_loss,
    performance_loss_scorer,
    sparsest_within,
)
from skdmdsp.datasets import make_oscillations
from tests import reference

CV = TimeSeriesSplit(3, test_size=20)
GAMMAS = {"gamma": np.geomspace(1e-2, 1e5, 15)}


@pytest.fixture(scope="module")
def X():
    return make_oscillations(200, 600, noise=0.05, random_state=0).data


def test_performance_loss():
    assert performance_loss([[3, 4j]], [[0, 4j]]) == pytest.approx(60)
    assert performance_loss(
        [[3e200, 4e200, np.nan]], [[0, 4e200, np.nan]]
    ) == pytest.approx(60)
    assert performance_loss(np.uint8([[3, 4]]), np.uint8([[4, 4]])) == pytest.approx(20)


@pytest.mark.parametrize(
    ("true", "predicted", "message"),
    [
        ([[1, 2]], [[1]], "shape"),
        ([[1, 2]], [[1, np.nan]], r"X_pred contains NaN.*\[0, 1\]"),
        ([[0, 0]], [[1, 1]], "all zeros"),
    ],
)
def test_an_undefined_loss_is_an_error(true, predicted, message):
    with pytest.raises(ValueError, match=message):
        performance_loss(true, predicted)


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize(
    "parameters",
    [{}, {"n_delays": 4}, {"exact": True, "rank": 8}, {"refine": "full"}],
    ids=str,
)
def test_the_papers_loss_fits_the_amplitudes_to_the_first_rows(
    parameters, complex_valued
):
    X = make_oscillations(
        90, 20, noise=0.1, complex_valued=complex_valued, random_state=0
    ).data
    model = SparseDMD(n_modes=5, **parameters).fit(X[:60])
    assert performance_loss_scorer(model, X[:60]) == pytest.approx(-model.loss_)
    # Five rows hold 100 values, but the state may take more.
    n_rows = max(5, model._model().modes.history)
    first = reference.quadratic(X[60 : 61 + n_rows], model.eigs_, model.modes_.T)
    held_out = reference.quadratic(X[60:], model.eigs_, model.modes_.T)
    cost = reference.cost(held_out, np.linalg.solve(first.P, first.q))
    assert performance_loss_scorer(model, X[60:]) == pytest.approx(
        -100 * np.sqrt(cost / held_out.s)
    )


def test_horizon_and_mode_cost(noisy):
    model = SparseDMD(n_modes=4).fit(noisy)
    loss = performance_loss(
        noisy[3:], model.predict(model.predict(model.predict(noisy[:-3])))
    )
    assert make_loss_scorer(3, 0.5)(model, noisy) == pytest.approx(-loss - 2)


def test_an_unstable_model_scores_badly_but_finitely():
    model = SparseDMD().fit(50.0 ** np.arange(5)[:, None])
    X = np.random.default_rng(0).standard_normal((400, 1))
    assert make_loss_scorer(300)(model, X) == -1e12
    assert performance_loss_scorer(model, X) == pytest.approx(-100)


@pytest.mark.filterwarnings("ignore:This gamma removes")
class TestSearches:
    @pytest.mark.parametrize(
        ("scoring", "n_jobs"),
        [(None, None), (None, 2), (make_loss_scorer(mode_cost=0.2), None)],
    )
    def test_the_best_score_is_where_the_folds_keep_the_planted_modes(
        self, X, scoring, n_jobs
    ):
        search = GridSearchCV(
            SparseDMD(), GAMMAS, cv=CV, scoring=scoring, n_jobs=n_jobs
        ).fit(X)
        counts = [
            SparseDMD(**search.best_params_).fit(X[train]).n_modes_
            for train, _ in CV.split(X)
        ]
        assert counts == [6, 6, 6]
        assert search.cv_results_["mean_test_score"][-1] == -100

    @pytest.mark.parametrize("scoring", [None, performance_loss_scorer])
    @pytest.mark.parametrize(
        "grid", [GAMMAS, {"n_modes": [2, 4, 6, 12, 50]}], ids=["gamma", "n"]
    )
    def test_sparsest_within_refits_the_planted_modes(self, X, grid, scoring):
        search = GridSearchCV(
            SparseDMD(), grid, cv=CV, scoring=scoring, refit=sparsest_within(1)
        )
        assert search.fit(X).best_estimator_.n_modes_ == 6

    def test_a_search_over_n_modes_needs_no_rule(self, X):
        search = GridSearchCV(SparseDMD(), {"n_modes": [2, 4, 6, 12, 50]}, cv=CV).fit(X)
        assert search.best_estimator_.n_modes_ == 6


def test_a_multi_metric_search_of_a_pipeline_pickles(noisy):
    search = GridSearchCV(
        make_pipeline(MaxAbsScaler(), SparseDMD()),
        {"sparsedmd__n_modes": [2, 6, 12]},
        cv=TimeSeriesSplit(2, test_size=10),
        scoring={"fit": performance_loss_scorer, "ahead": make_loss_scorer(2)},
        refit=sparsest_within(1, metric="ahead"),
    ).fit(noisy)
    saved = pickle.dumps(search)
    assert b"_LossScorer" not in saved
    assert b"_SparsestWithin" not in saved
    restored = pickle.loads(saved)
    assert restored.best_params_ == {"sparsedmd__n_modes": 6}
    assert restored.refit(restored.cv_results_) == 1
    assert restored.scoring["ahead"](restored.best_estimator_, noisy) > -10


def test_misuse_is_explained(noisy):
    with pytest.raises(TypeError, match="needs a SparseDMD"):
        performance_loss_scorer(Ridge(), noisy)
    with pytest.raises(ValueError, match="horizon must be"):
        make_loss_scorer(0)
    with pytest.raises(ValueError, match="metric='fit'"):
        sparsest_within(1)({"mean_test_fit": [0.0]})
    with pytest.raises(ValueError, match="exactly one of gamma"):
        sparsest_within(1)({"mean_test_score": [0.0], "params": [{"rank": 3}]})
