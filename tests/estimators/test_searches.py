"""Searches over γ: their choice, their warnings, and what takes them afterwards."""

import pickle
import warnings

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    TimeSeriesSplit,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skdmdsp import (
    AutoSparseDMD,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    make_loss_scorer,
    performance_loss,
    performance_loss_scorer,
    plotting,
    sparsest_within,
)
from skdmdsp.datasets import make_oscillations
from skdmdsp.exceptions import DataWarning, FitWarning
from tests import records, searches

quiet = pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning")


def heard(call, *args):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*args)
    return [str(warning.message) for warning in caught]


def results(losses, name="gamma"):
    """Return the cv_results_ of rising γ, from the losses of each in each fold."""
    scores = -np.array(losses, float)
    table = {f"split{fold}_test_score": one for fold, one in enumerate(scores.T)}
    params = [{name: gamma} for gamma in range(len(scores))]
    return table | {"mean_test_score": scores.mean(axis=1), "params": params}


@quiet
def test_one_grid_nearly_always_finds_the_planted_count():
    drawn = [searches.tones_in_any_units(seed, most_rows=120) for seed in range(6)]
    counts = [searches.search().fit(X).best_estimator_.n_modes_ - k for X, k in drawn]
    assert np.count_nonzero(counts) <= 1


@pytest.mark.parametrize("unit", [1e-4, 1.0])
@pytest.mark.parametrize(
    ("sparser", "taken"),
    [
        ([10.1, 20.2, 30.3], True),
        ([10.5, 21.0, 31.5], False),
        ([9.0, 24.0, 31.5], True),
        ([10.0, 19.9, 90.0], False),
        ([np.nan, 20.0, 30.0], False),
    ],
    ids=["negligible", "always worse", "within the scatter", "fails once", "crashes"],
)
def test_what_the_folds_cannot_tell_from_the_best(sparser, taken, unit):
    losses = unit * np.array([[10, 20, 30], sparser])
    assert sparsest_within()(results(losses)) == taken


def test_a_fold_that_all_predict_badly_does_not_decide():
    assert sparsest_within()(results([[50, 1, 1], [40, 3, 3]])) == 0


def test_scores_that_end_at_one_are_compared_by_what_they_lack():
    assert sparsest_within()(results([[-0.99] * 2, [-0.9899] * 2, [-0.98] * 2])) == 1
    with pytest.raises(ValueError, match="how much may be given up"):
        sparsest_within()(results([[-5, -5], [-4, -4]]))


@pytest.mark.parametrize("losses", [[0.01, 0.3, 100], [-0.99, -0.4]], ids=["K", "R²"])
def test_an_allowance_that_admits_everything_warns(losses):
    with pytest.warns(FitWarning, match="admits every candidate"):
        assert sparsest_within(1.0)(results(np.c_[losses])) == 1


@pytest.mark.parametrize("ours", ["sparsedmd__gamma", "first__max_loss"])
def test_the_gamma_of_a_kernel_is_not_ours(ours):
    table = results([[5], [5]], ours)
    for kernel, candidate in zip([1.0, 0.1], table["params"], strict=True):
        candidate["svr__gamma"] = kernel
    assert sparsest_within()(table) == 1


def test_the_folds_warn_as_any_fit_does(noisy):
    shuffled = np.random.default_rng(0).permutation(noisy)
    search = GridSearchCV(SparseDMD(), {"n_modes": [2]}, cv=TimeSeriesSplit(4))
    messages = heard(search.fit, shuffled)
    assert len(messages) == 5
    assert messages[-1] == search.best_estimator_.findings_[-1]["message"]


def test_a_gamma_at_the_end_of_the_relative_scale_warns_when_it_is_used(noisy):
    search = searches.search().set_params(param_grid={"gamma": [1.0]})
    assert not heard(search.fit, noisy)
    model = search.best_estimator_
    (message,) = heard(model.forecast, 3)
    assert heard(model.predict, noisy) == heard(model.reconstruct, None) == [message]
    largest = float(message.split("just below ")[1].split(". ")[0])
    assert SparseDMD(0.999 * largest, gamma_scale="relative").fit(noisy).n_modes_ == 2
    assert heard(model.set_params(gamma=5.0).fit, noisy) == [message]


@records.needed
@quiet
def test_real_records_are_seldom_blamed_for_their_rows():
    windows = [X[:100] for _, X in searches.regular_windows(seed=5, n_each=2)]
    messages = [str(SparseDMD(0.0).fit(X).findings_) for X in windows]
    assert len(messages) > 70
    assert sum("afresh" in one or "seem uneven" in one for one in messages) <= 1


@quiet
@pytest.mark.parametrize("seed", [3, 12, 27])
def test_cv_keeps_what_noise_driven_records_need(seed):
    assert searches.cv_over_plain(seed) < 1.1


def test_scorers_and_displays_take_a_search(noisy):
    pipeline = make_pipeline(MaxAbsScaler(), SparseDMD())
    search = GridSearchCV(
        pipeline, {"sparsedmd__n_modes": [2, 6]}, cv=TimeSeriesSplit(2)
    )
    with pytest.raises(NotFittedError):
        performance_loss_scorer(search, noisy)
    best = search.fit(noisy).best_estimator_
    assert performance_loss_scorer(search, noisy) == pytest.approx(-best[-1].loss_)
    plotting.plot_summary(search, noisy)
    plotting.PowerSpectrumDisplay.from_estimator(search, noisy)
    inner = GridSearchCV(SparseDMDCV(), {"rank": [8]}, cv=TimeSeriesSplit(2))
    plotting.CrossValidationDisplay.from_estimator(inner.fit(np.tile(noisy, 2)))
    plt.close("all")
    with pytest.raises(ValueError, match="refit=False"):
        performance_loss_scorer(search.set_params(refit=False).fit(noisy), noisy)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("estimator", [SparseDMD, AutoSparseDMD])
def test_a_centred_score_is_relative_to_what_varies(noisy, estimator, lazy):
    X = noisy + np.r_[np.nan, np.arange(23.0)]
    weights = np.linspace(1, 3, 24)
    model = estimator(feature_weight=weights).fit(X)
    truth, guess = (
        x[:, 1:] * weights[1:] ** 0.5 for x in (X[1:], model.predict(X[:-1]))
    )
    loss = 100 * np.linalg.norm(truth - guess) / np.linalg.norm(truth - truth.mean(0))
    assert performance_loss(truth, guess, centered=True) == pytest.approx(loss)
    scorer = pickle.loads(pickle.dumps(make_loss_scorer(1, centered=True)))
    assert scorer(model, da.from_array(X, 20) if lazy else X) == pytest.approx(-loss)


def test_a_centred_loss_of_constant_rows_is_refused():
    with pytest.raises(ValueError, match="do not vary"):
        performance_loss([[1.0], [1.0]], [[1.0], [2.0]], centered=True)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV, AutoSparseDMD])
def test_balanced_weights_are_the_inverse_variances(noisy, estimator, lazy):
    X = (noisy + 1) * np.geomspace(1e-6, 1e6, 24)
    given = estimator(feature_weight=1 / X.var(axis=0)).fit(X)
    model = estimator(feature_weight="balanced").fit(
        da.from_array(X, 30) if lazy else X
    )
    assert model.loss_ == pytest.approx(given.loss_, rel=1e-4)
    assert_allclose(abs(model.amplitudes_), abs(given.amplitudes_), rtol=1e-4)


def test_balanced_weights_allow_for_constants_land_and_gaps(noisy):
    X = np.c_[noisy, np.full(80, 0.1), np.zeros(80), np.full(80, np.nan)]
    model = SparseDMDPath(feature_weight="balanced").fit(X).select(n_modes=7)
    assert_allclose(model.reconstruct()[:, -3:], X[:, -3:], atol=0.01)
    X[::7, 0] = np.nan
    weights = np.r_[1 / np.nanvar(X[:, :24], axis=0), 100, 1, 1]
    ours, given = (
        AutoSparseDMD(feature_weight=w).fit(X) for w in ("balanced", weights)
    )
    assert ours.loss_ == pytest.approx(given.loss_)
    with pytest.raises(ValueError, match="None, 'balanced'"):
        SparseDMD(feature_weight="equal").fit(noisy)


def test_delays_do_not_show_a_supervised_step_the_future():
    kicks = np.random.default_rng(0).standard_normal((603, 3))
    series = lfilter([1], [1, -0.9], kicks, axis=0)
    pipeline = make_pipeline(SparseDMD(0, n_delays=10), Ridge())
    with warnings.catch_warnings(action="ignore"):
        scores = cross_val_score(
            pipeline,
            series[:-3],
            series[3:, 0],
            cv=TimeSeriesSplit(30, test_size=12),
            scoring="neg_mean_squared_error",
        )
    # From the past alone, the least mean squared error is 1 + 0.81 + 0.81² = 2.47.
    assert -scores.mean() > 2


@pytest.mark.parametrize(
    ("losses", "said"),
    [([1, 2, 3], "smallest"), ([3, 2, 1], "largest"), ([2, 1, 2], None)],
)
def test_a_best_gamma_at_the_edge_of_the_grid_is_named(losses, said):
    table = {
        "params": [{"sparsedmd__gamma": gamma} for gamma in (0.1, 1.0, 10.0)],
        "mean_test_score": np.negative(losses),
    }
    messages = heard(sparsest_within(), table)
    assert [said in message for message in messages] == [True] * bool(said)
    table["params"][0]["sparsedmd__gamma"] = 0.0
    assert len(heard(sparsest_within(), table)) == (said == "largest")


def test_a_panel_of_cases_is_named():
    noise = np.random.default_rng(1).normal(size=(2, 45, 500))
    X = np.vstack(
        [lfilter([1], [1, a, 0.8], x) for a, x in zip([-1.6, 0], noise, strict=True)]
    )
    with pytest.warns(FitWarning, match="a case or a trial"):
        SparseDMD().fit(X)


def test_runs_that_are_scored_as_one_warn():
    whole = make_oscillations(300, 12, noise=0.02, random_state=0).data
    X = np.vstack([whole[start : start + 15] for start in range(0, 270, 45)])
    runs = np.repeat(range(6), 15)
    model = SparseDMD(n_modes=6).fit(X, runs=runs)
    assert min(model.score(X, runs=runs), model.score(whole)) > -5
    with pytest.warns(DataWarning, match="pass runs"):
        model.score(X)


def test_a_search_can_itself_be_cross_validated():
    whole = make_oscillations(150, 12, noise=0.02, random_state=0).data
    nested = cross_val_score(
        GridSearchCV(SparseDMD(), {"n_modes": [2, 6]}, cv=TimeSeriesSplit(2)),
        whole,
        cv=TimeSeriesSplit(2),
        scoring=make_loss_scorer(2),
    )
    assert nested.min() > -5
