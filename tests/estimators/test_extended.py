import io
import pickle

import dask.array as da
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import Nystroem
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    PolynomialFeatures,
    StandardScaler,
)

from skdmdsp import (
    AutoSparseDMD,
    ExtendedDMD,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    make_loss_scorer,
    performance_loss,
    performance_loss_scorer,
    plotting,
    sparsest_within,
)
from tests import nonlinear, records

T = np.arange(220)[:, None]
CLEAN = 50 + np.arange(1, 7) * (
    np.cos(0.3 * T + np.arange(6)) + np.sin(0.83 * T - np.arange(6) ** 2) / 2
)
NOISY = CLEAN + np.random.default_rng(0).normal(0, 0.05, CLEAN.shape)
X = NOISY[:200]
KINDS = [SparseDMD, SparseDMDCV, AutoSparseDMD]


def test_a_slow_manifold_is_exact_in_polynomials():
    data = nonlinear.runs_of(nonlinear.slow_manifold)
    model = ExtendedDMD(PolynomialFeatures(2), SparseDMD(n_delays=1)).fit(
        data.X, runs=data.runs
    )
    assert nonlinear.error(lambda start: model.forecast(50, start), data.later) < 1e-6
    for rate in (-0.1, -0.2, -1):
        assert np.abs(model.growth_rates_ / 0.1 - rate).min() < 1e-6


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_without_a_penalty_it_is_the_textbooks_method():
    data = nonlinear.runs_of(nonlinear.van_der_pol, n_runs=10)
    paper = SparseDMD(0.0, n_delays=1, rank="full")
    model = ExtendedDMD(PolynomialFeatures(3), paper).fit(data.X, runs=data.runs)
    Z, follows = model.observables_.transform(data.X), np.diff(data.runs) == 0
    koopman = np.linalg.lstsq(Z[:-1][follows], Z[1:][follows], rcond=None)[0]
    expected = Z[:5] @ koopman @ np.linalg.lstsq(Z, data.X, rcond=None)[0]
    assert_allclose(model.predict(data.X[:5]), expected, atol=1e-8)


def test_a_kernel_follows_a_pendulum():
    data = nonlinear.runs_of(nonlinear.pendulum, reach=1.2)
    model = ExtendedDMD(Nystroem(random_state=0), SparseDMD(n_delays=1)).fit(
        data.X, runs=data.runs
    )
    assert model.n_modes_ < 100
    assert nonlinear.error(lambda start: model.forecast(50, start), data.later) < 0.1


def test_nearly_parallel_coordinates_do_not_spoil_the_trajectory():
    data = nonlinear.runs_of(nonlinear.van_der_pol)
    model = ExtendedDMD(Nystroem(gamma=0.2, random_state=0), SparseDMD(n_delays=1))
    assert model.fit(data.X, runs=data.runs).loss_ < model.estimator_.loss_


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "observables",
    [
        StandardScaler(),
        PCA(4),
        FunctionTransformer(),
        make_pipeline(StandardScaler(), PCA(4, whiten=True)),
    ],
    ids=["scaler", "PCA", "identity", "pipeline"],
)
def test_every_answer_is_in_the_units_of_x(observables, kind):
    model = ExtendedDMD(observables, kind()).fit(X)
    assert_allclose(model.forecast(20), CLEAN[200:], atol=0.4)
    assert_allclose(model.forecast(20, X[:150]), CLEAN[150:170], atol=0.4)
    assert_allclose(model.predict(X)[70:], CLEAN[71:201], atol=0.4)
    assert model.loss_ == pytest.approx(
        performance_loss(X[:-1], model.reconstruct()[:-1])
    )
    assert -0.3 < model.score(X) < -0.05
    assert -0.3 < performance_loss_scorer(model, X) <= -0.9 * model.loss_
    Z = model.transform(X)
    assert_allclose(Z, model.estimator_.transform(model.observables_.transform(X)))
    assert_allclose(model.inverse_transform(Z)[70:], CLEAN[70:200], atol=0.4)
    if kind is not AutoSparseDMD:
        terms = (model.amplitudes_ * model.eigs_ ** T[:200]) @ model.modes_
        assert_allclose(terms.real + model.intercept_, model.reconstruct())
        size = np.linalg.norm(
            np.outer(model.amplitudes_[0] * model.eigs_[0] ** T[:199], model.modes_[0])
        )
        assert model.summary()["contribution"][0] == pytest.approx(
            100 * size / np.linalg.norm(X[:-1])
        )


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_the_score_is_the_loss_of_its_predictions():
    model = ExtendedDMD(PCA(2), SparseDMD(n_delays=1)).fit(X[:120])
    later = X[120:]
    expected = performance_loss(later[1:], model.predict(later[:-1]))
    assert model.score(later) == pytest.approx(-expected)
    centred = performance_loss(later[1:], model.predict(later[:-1]), centered=True)
    assert make_loss_scorer(1, centered=True)(model, later) == pytest.approx(-centred)


def test_a_frame_reaches_the_transformer_and_comes_back():
    days = pd.date_range("2020", periods=220)
    frame = pd.DataFrame(X, days[:200], list("abcdef"))
    some = make_column_transformer((StandardScaler(), list("abcd")))
    model = ExtendedDMD(some).fit(frame)
    expected = pd.DataFrame(CLEAN[200:], days[200:], frame.columns)
    pd.testing.assert_frame_equal(
        model.forecast(20, frame.iloc[:, ::-1]), expected, atol=1, check_freq=False
    )
    assert list(model.feature_names_in_) == list("abcdef")
    table = pl.DataFrame(frame.to_dict("list"))
    assert_allclose(
        ExtendedDMD(some).fit(table).forecast(2).to_numpy(), model.forecast(2)
    )


@pytest.mark.parametrize("form", ["array", "dask", "DataArray", "Dataset"])
def test_a_field_with_land_keeps_its_shape_and_labels(form):
    values = np.where(np.arange(6) == 1, np.nan, X).reshape(200, 2, 3)
    field = xr.DataArray(
        values, {"time": pd.date_range("2020", periods=200)}, ["time", "y", "x"]
    )
    data = {
        "array": values,
        "dask": da.from_array(values),
        "DataArray": field.transpose("y", "x", "time"),
        "Dataset": field.to_dataset(name="v"),
    }[form]
    model = ExtendedDMD(PCA(4)).fit(data)
    future = model.forecast(5, data)
    assert isinstance(future, np.ndarray if form == "dask" else type(data))
    future = np.asarray(future["v"] if form == "Dataset" else future).reshape(5, 6)
    assert_allclose(
        future, np.where(np.arange(6) == 1, np.nan, CLEAN[200:205]), atol=0.4
    )
    assert np.isnan(model.modes_).sum() == model.n_modes_
    assert model.to_xarray().sizes["mode"] == model.n_modes_


def test_gaps_and_skipped_dates_reach_an_estimator_that_takes_them():
    frame = (
        pd.DataFrame(X, pd.date_range("2020", periods=200))
        .iloc[np.r_[:90, 97:200]]
        .copy()
    )
    frame.iloc[20:30, 2] = np.nan
    model = ExtendedDMD(StandardScaler(), AutoSparseDMD()).fit(frame)
    assert_allclose(model.forecast(20), CLEAN[200:], atol=0.4)
    assert -0.3 < model.score(frame) < 0


@pytest.mark.parametrize("kind", [SparseDMD, AutoSparseDMD])
def test_inputs_act_in_the_units_of_x(kind):
    u = np.random.default_rng(0).normal(size=300)
    states = np.c_[
        signal.lfilter([0, 1], [1, -0.7], u), signal.lfilter([0, 1], [1, 0.4], u)
    ]
    Y = states @ [[100, 20, 0], [0, 3, 1]] + np.outer(u, [0, 0, 5])
    model = ExtendedDMD(StandardScaler(with_mean=False), kind()).fit(
        Y[:250], inputs=u[:250]
    )
    assert_allclose(model.forecast(50, future_inputs=u[250:]), Y[250:], atol=1e-4)
    assert_allclose(model.reconstruct(), Y[:250], atol=1e-4)
    assert_allclose(model.feedthrough_, [[0, 0, 5]], atol=1e-4)
    assert model.score(Y, inputs=u) > -1e-4
    assert_allclose(signal.dlsim(model.to_state_space(), u)[1], Y, atol=1e-4)


def test_complex_observables_of_real_angles():
    angles = np.angle(np.exp(1j * (0.3 * T + np.arange(2))))
    model = ExtendedDMD(FunctionTransformer(lambda x: np.exp(1j * x))).fit(angles)
    assert_allclose(np.abs(model.frequencies_), 0.3 / (2 * np.pi))
    assert model.forecast(2).dtype == float


def test_it_clones_pickles_and_leaves_its_arguments_alone():
    scaler, given = StandardScaler(copy=False), X.copy()
    model = ExtendedDMD(scaler, SparseDMD(n_modes=4)).fit(given)
    assert_array_equal(given, X)
    assert not hasattr(scaler, "mean_")
    assert b"skdmdsp._" not in pickle.dumps(model)
    file = io.BytesIO()
    joblib.dump(model, file)
    file.seek(0)
    for other in (joblib.load(file), clone(model).fit(X)):
        assert_allclose(other.forecast(3, X), model.forecast(3, X))


@pytest.mark.filterwarnings("ignore:The fit is poor|The search chose")
def test_a_search_routes_runs_and_does_not_reward_throwing_data_away():
    runs = np.arange(200) // 50
    grid = {"observables__n_components": [1, 4], "estimator__gamma": [0.0, 1.0]}
    search = GridSearchCV(
        ExtendedDMD(PCA(), SparseDMD(n_delays=1)),
        grid,
        cv=GroupKFold(2),
        refit=sparsest_within(),
    )
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(X, runs=runs, groups=runs)
    assert search.best_params_["observables__n_components"] == 4
    assert search.best_estimator_.amplitudes_.shape[0] == 4
    assert len(plotting.CrossValidationDisplay.from_estimator(search).losses) == 2


@pytest.mark.parametrize("kind", [SparseDMD, AutoSparseDMD])
def test_the_displays_draw_it_in_the_units_of_x(kind):
    model = ExtendedDMD(StandardScaler(), kind()).fit(X)
    display = plotting.ReconstructionDisplay.from_estimator(model, NOISY, features=[3])
    assert_allclose(display.fitted[:, 0], CLEAN[:, 3], atol=0.4)
    assert len(plotting.plot_summary(model, NOISY).axes) >= 5
    for name in ("SpectrumDisplay", "AmplitudeDisplay", "ModeDisplay"):
        assert getattr(plotting, name).from_estimator(model).ax_.has_data()
    assert plotting.SnapshotDisplay.from_estimator(model, NOISY, 210).figure_
    plt.close("all")


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: x[1:], ValueError, "gives 199 rows for the 200"),
        (sparse.csr_array, TypeError, "sparse matrix"),
        (
            lambda x: np.where(x > 57, np.nan, x),
            ValueError,
            "NaN or infinity, first for row",
        ),
    ],
)
def test_a_bad_transformer_is_named_and_changes_nothing(function, error, message):
    model = ExtendedDMD(FunctionTransformer()).fit(X)
    expected = model.forecast(2, X)
    with pytest.raises(error, match=message):
        model.set_params(observables=FunctionTransformer(function)).fit(X)
    assert_array_equal(model.forecast(2, X), expected)


def test_other_arguments_are_refused():
    with pytest.raises(TypeError, match="FunctionTransformer"):
        ExtendedDMD(np.log).fit(X)
    with pytest.raises(TypeError, match="got SparseDMDPath"):
        ExtendedDMD(PCA(), SparseDMDPath()).fit(X)


def test_the_default_estimator_has_parameters_to_search():
    model = ExtendedDMD(StandardScaler()).set_params(estimator__n_modes=2)
    assert model.fit(X).n_modes_ == 2


@records.needed
@pytest.mark.filterwarnings("ignore")
def test_a_search_over_preprocessing_on_the_taxis():
    chosen, errors = nonlinear.search_on_the_taxis()
    assert errors[chosen] < 1.05 * errors.min()


def test_bad_readings_stay_out_of_the_way_back():
    spoilt = X.copy()
    spoilt[40, 2] = -999
    with pytest.warns(UserWarning, match="outliers"):
        model = ExtendedDMD(StandardScaler(), AutoSparseDMD()).fit(spoilt)
    assert_allclose(model.forecast(20), CLEAN[200:], atol=0.1)
    assert model.loss_ < 0.2


def test_a_faint_constant_mode_does_not_carry_the_mean():
    model = ExtendedDMD(StandardScaler(), AutoSparseDMD()).fit(X[:60])
    assert performance_loss_scorer(model, X[60:100]) > -0.2


def test_a_transformer_gets_the_index_and_weights_the_names_that_it_gives():
    frame = pd.DataFrame(X, pd.date_range("2020", periods=200), list("abcdef"))
    dated = FunctionTransformer(
        lambda rows: rows.assign(s=np.sin(rows.index.day_of_year))
    )
    weights = pd.Series(np.arange(1.0, 8), list("abcdefs"))
    models = [
        ExtendedDMD(dated, SparseDMD(feature_weight=one)).fit(frame)
        for one in (weights.values, weights[::-1])
    ]
    assert_allclose(*(model.transform(frame) for model in models))


def test_observables_that_change_their_number_are_refused():
    model = ExtendedDMD(FunctionTransformer(lambda x: x[:, x.std(axis=0) > 1])).fit(X)
    with pytest.raises(ValueError, match="columns here, and 5"):
        model.predict(X[:3])
