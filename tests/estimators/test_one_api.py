"""The estimators, the tracker, the scorers and the displays keep to one interface."""

import inspect

import dask.array as da
import dask.dataframe as dd
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from skdmdsp import (
    AutoSparseDMD,
    ModeTracker,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    make_loss_scorer,
    plotting,
)


def wave(rows, frequency=0.1):
    rows = np.asarray(rows)
    noise = np.random.default_rng(0).normal(0, 0.05, (len(rows), 6))
    return np.cos(2 * np.pi * frequency * rows[:, None] + np.arange(6)) + noise


def scaled(estimator):
    return make_pipeline(StandardScaler(with_mean=False), estimator)


X = wave(range(200))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.usefixtures("routing")
def test_times_and_runs_are_routed_by_default():
    rows = np.tile(np.r_[:30, 37:57], 4)
    runs = np.repeat(range(4), 50)
    Y = wave(rows + 3 * runs)
    search = GridSearchCV(
        scaled(AutoSparseDMD()), {"autosparsedmd__n_modes": [2]}, cv=GroupKFold(2)
    )
    assert search.fit(Y, times=rows / 2, runs=runs, groups=runs).best_score_ > -25
    assert search.best_estimator_[-1].frequencies_[0] == pytest.approx(0.2, abs=1e-3)
    for kind in (SparseDMD, SparseDMDCV, SparseDMDPath):
        fitted = scaled(kind()).fit(wave(np.arange(200) + 3 * runs), runs=runs)[-1]
        assert 4 in fitted.amplitudes_.shape


@pytest.mark.parametrize("kind", [SparseDMD, SparseDMDCV])
@pytest.mark.parametrize("method", ["fit", "transform", "predict", "forecast", "score"])
def test_no_method_lists_what_it_would_refuse(kind, method):
    assert not {"times", "return_std"} & set(
        inspect.signature(getattr(kind, method)).parameters
    )


@pytest.mark.parametrize("n_modes", [None, "auto", 2])
def test_n_modes_takes_the_same_values_everywhere(n_modes):
    for kind in (SparseDMD, AutoSparseDMD):
        assert kind(n_modes=n_modes).fit(X).n_modes_ == 2
    assert SparseDMDPath().fit(X).select(n_modes=n_modes).n_modes_ == 2


@pytest.mark.parametrize("kind", [SparseDMD, AutoSparseDMD])
def test_a_static_mode_has_no_damping_ratio(kind):
    decay = 5 * np.outer(0.97 ** np.arange(200), np.arange(6))
    table = kind().fit(X + 20 + decay).summary().query("frequency == 0")
    assert_array_equal(table.sort_values("growth_rate")["damping_ratio"], [1, np.nan])


def test_scorers_and_displays_take_a_frozen_estimator():
    model = scaled(SparseDMD()).fit(X)
    frozen = FrozenEstimator(model)
    assert make_loss_scorer(1)(frozen, X) == model.score(X)
    assert len(plotting.plot_summary(frozen, X).axes) == len(
        plotting.plot_summary(model, X).axes
    )
    path = SparseDMDPath().fit(X)
    assert_array_equal(
        plotting.PathDisplay.from_estimator(FrozenEstimator(path)).losses, path.losses_
    )


class TestDisplaysOfASearch:
    GAMMAS = np.geomspace(1e-3, 1, 5)

    @pytest.fixture(scope="class")
    @classmethod
    def search(cls):
        grid = {
            "sparsedmd__gamma": [*cls.GAMMAS, "auto"],
            "sparsedmd__n_delays": [1, 2],
        }
        return GridSearchCV(
            scaled(SparseDMD(gamma_scale="relative")), grid, cv=TimeSeriesSplit(3)
        ).fit(X)

    def test_the_held_out_losses_at_the_best_other_parameters(self, search):
        results = pd.DataFrame(search.cv_results_)
        delays = results["param_sparsedmd__n_delays"]
        own = results[delays == search.best_params_["sparsedmd__n_delays"]][:5]
        folds = plotting.CrossValidationDisplay.from_estimator(search)
        assert_allclose(folds.lines_[2].get_ydata(), -own["split2_test_score"])
        mean = plotting.PathDisplay.from_estimator(FrozenEstimator(search))
        assert_allclose(mean.line_.get_data(), [self.GAMMAS, -own["mean_test_score"]])
        assert folds.ax_.get_xlabel() == mean.ax_.get_xlabel() == "γ"

    def test_a_search_inside_a_pipeline_over_a_list_of_grids(self):
        grids = [{"gamma": [1e3, 1e4]}, {"gamma": [1, 10]}, {"gamma": [1], "rank": [1]}]
        pipeline = scaled(
            GridSearchCV(SparseDMD(n_delays=1), grids, cv=TimeSeriesSplit(2))
        )
        with pytest.warns(UserWarning, match="removes every mode|is poor"):
            display = plotting.PathDisplay.from_estimator(
                pipeline.fit(100 * X), 100 * X
            )
        assert list(display.gammas) == [1e3, 1e4, 1, 10]
        assert display.n_modes[1] == 0

    def test_mode_counts_need_the_data(self, search):
        with pytest.raises(ValueError, match="keeps no mode counts"):
            plotting.PathDisplay.from_estimator(search, kind="n_modes")
        display = plotting.PathDisplay.from_estimator(search, X, kind="n_modes")
        assert list(display.n_modes[-3:]) == [2, 2, 0]


def test_a_colour_video_is_drawn_as_pictures():
    phases = np.add.outer(np.arange(12) / 3, np.arange(16) / 5)[..., None] + np.arange(
        3
    )
    video = np.cos(0.6 * np.arange(40)[:, None, None, None] + phases)
    model = SparseDMD().fit(video)
    images = [one for ax in plotting.plot_summary(model).axes for one in ax.images]
    assert [image.get_array().shape for image in images] == [(12, 16)] * 3
    assert plotting.ModeDisplay.from_estimator(model).values.shape == (12, 16)


@pytest.mark.parametrize(
    "longitudes", [[340, 350, 0, 10, 20, 30], [160, 170, -180, -170, -160, -150]]
)
def test_longitudes_that_wrap_are_drawn_side_by_side(longitudes):
    coords = {"lat": [0.0, 10], "lon": longitudes}
    field = xr.DataArray(np.stack([X, X], 1), coords, ["time", "lat", "lon"])
    mesh = plotting.ModeDisplay.from_estimator(SparseDMD().fit(field)).artist_
    assert_allclose(np.diff(mesh.get_coordinates()[0, :, 0]), 10)


class TestTracker:
    HOURS = np.r_[:300, 300:700:2]
    SLOWED = pd.DataFrame(
        wave(HOURS, 1 / 24), pd.Timestamp("2020") + pd.to_timedelta(HOURS, "h")
    )

    @pytest.mark.filterwarnings("ignore:The time index has")
    @pytest.mark.parametrize(
        "wrap", [lambda one: one, scaled, lambda one: scaled(scaled(one))]
    )
    @pytest.mark.parametrize("kind", [SparseDMD, AutoSparseDMD])
    def test_windows_have_the_units_of_the_record(self, kind, wrap):
        tracker = ModeTracker(wrap(kind(dt=1 / 24)), window=100, step=100)
        assert_allclose(tracker.fit(self.SLOWED).frequencies_[:, 0], 1, atol=0.01)

    def test_the_automatic_step_reaches_a_pipeline(self):
        frame = pd.DataFrame(X, pd.Index(np.arange(200) / 50, name="time"))
        tracker = ModeTracker(scaled(SparseDMD(dt="auto")), window=100)
        assert_allclose(tracker.fit(frame).frequencies_[:, 0], 5, atol=0.02)

    @pytest.mark.filterwarnings("ignore:The time index has|The fits of some windows")
    def test_gaps_reach_a_pipeline_and_times_overrule_the_index(self):
        hours = np.r_[:25, 32:107]
        frame = pd.DataFrame(wave(hours), pd.to_timedelta(hours, "h"))
        tracker = ModeTracker(scaled(SparseDMD(n_modes=2)), window=50, step=50)
        assert_allclose(tracker.fit(frame).frequencies_[:, 0], 0.1, atol=1e-3)
        frame[:] = X[:100]
        tracker = ModeTracker(window=50, step=50).fit(frame, times=np.arange(100) / 100)
        assert_allclose(tracker.frequencies_[:, 0], 10, atol=0.1)

    def test_a_dask_frame_keeps_its_dates(self):
        lazy = dd.from_pandas(self.SLOWED.add_prefix("s"), npartitions=3)
        tracker = ModeTracker(window=100, step=100).fit(lazy)
        assert_allclose(tracker.frequencies_[:, 0], 1 / 24, atol=1e-3)
        assert list(tracker.feature_names_in_) == list(lazy.columns)

    def test_each_run_has_its_own_windows(self):
        Y = np.vstack([X[:130], wave(range(100), 0.2)])
        tracker = ModeTracker(window=100, step=100).fit(Y, runs=np.arange(230) >= 130)
        assert_allclose(np.nanmax(tracker.frequencies_, axis=1), [0.1, 0.2], atol=1e-3)

    @pytest.mark.parametrize("enabled", [False, True])
    def test_times_and_inputs_reach_the_end_of_a_pipeline(self, enabled):
        u = np.random.default_rng(1).normal(size=200)
        tracker = ModeTracker(scaled(AutoSparseDMD()), window=100)
        with sklearn.config_context(enable_metadata_routing=enabled):
            tracker.fit(X + 9 * u[:, None], times=np.arange(200) / 10, inputs=u)
        assert_allclose(tracker.frequencies_[:, 0], 1, atol=0.01)

    @pytest.mark.usefixtures("routing")
    def test_it_has_the_requests_of_its_estimator(self):
        tracker = ModeTracker(
            AutoSparseDMD().set_fit_request(times="clock"), window=100
        )
        scaled(tracker).fit(X, clock=np.arange(200) / 10)
        assert_allclose(tracker.frequencies_[:, 0], 1, atol=0.01)

    @pytest.mark.parametrize(
        ("kind", "allows"), [(SparseDMD, False), (AutoSparseDMD, True)]
    )
    def test_it_has_the_tags_of_its_estimator(self, kind, allows):
        for estimator in (kind(), scaled(kind())):
            assert (
                get_tags(ModeTracker(estimator, window=9)).input_tags.allow_nan
                is allows
            )

    @pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
    def test_every_backend_of_joblib(self, backend):
        tracker = ModeTracker(SparseDMD(), window=40, step=4)
        expected = tracker.fit(X).frequencies_
        with joblib.parallel_config(backend):
            assert_allclose(tracker.set_params(n_jobs=2).fit(X).frequencies_, expected)

    def test_a_search_and_unknown_chunks_are_refused(self):
        with pytest.raises(TypeError, match="takes no GridSearchCV"):
            ModeTracker(GridSearchCV(SparseDMD(), {}), window=100).fit(X)
        lazy = da.from_array(X, 50)
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            ModeTracker(window=100).fit(lazy[lazy[:, 0] < 9])
