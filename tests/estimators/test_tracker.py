"""ModeTracker follows modes that change, in any container."""

import pickle
import tracemalloc

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import AutoSparseDMD, ModeTracker, SparseDMD, SparseDMDCV
from skdmdsp.exceptions import DataWarning, FitWarning
from skdmdsp.plotting import TrackDisplay
from tests import drifts, records

ROWS = np.arange(400)
SWEEP = 0.1 + 2e-5 * ROWS


@pytest.fixture
def X():
    return drifts.snapshots(SWEEP[:, None], 6, np.random.default_rng(0), noise=0.05)


def quick(**options):
    return ModeTracker(SparseDMD(rank=2, **options), window=50, step=50)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_each_drifting_mode_is_one_track(seed):
    case = drifts.drifting(seed)
    tracker = ModeTracker(window=case.window).fit(case.X)
    ours = drifts.errors_of(tracker, case)
    assert np.nanmean(ours**2) < np.mean(
        drifts.errors_of_peaks(case, tracker.times_) ** 2
    )


def test_sweeps_that_cross_keep_their_identity():
    case = drifts.crossing(1)
    tracker = ModeTracker(window=case.window).fit(case.X)
    errors = drifts.errors_of(tracker, case)
    # Less than a cycle a window apart, no estimate can say which of the two it is.
    are_apart = np.ptp(drifts.truth_at(case, tracker.times_), axis=1) > 1 / case.window
    assert np.nanmax(abs(errors[are_apart])) < 0.001


@pytest.mark.parametrize(
    "estimator",
    [AutoSparseDMD(dt=0.5), SparseDMD(rank=2, dt=0.5), SparseDMDCV(rank=2, dt=0.5)],
)
def test_a_decaying_tone_has_its_closed_form(estimator):
    shape = np.exp(1j * np.arange(5)) / np.sqrt(5)
    course = 3 * np.exp((-0.01 + 0.8j) * 0.5 * ROWS)
    tracker = ModeTracker(estimator, window=100, step=150).fit(
        2 * np.outer(course, shape).real
    )
    np.testing.assert_allclose(tracker.times_, [24.75, 99.75, 174.75])
    np.testing.assert_allclose(tracker.frequencies_, np.full((3, 1), 0.8 / (2 * np.pi)))
    np.testing.assert_allclose(tracker.growth_rates_, -0.01, rtol=1e-6)
    sizes = [
        np.linalg.norm(course[start : start + 100]) / 10 for start in (0, 150, 300)
    ]
    np.testing.assert_allclose(tracker.amplitudes_[:, 0], sizes, rtol=1e-6)
    has_errors = isinstance(estimator, AutoSparseDMD)
    assert np.isfinite(tracker.frequency_errors_).all() == has_errors


@pytest.mark.parametrize(("n_missed", "n_tracks"), [(2, 1), (3, 2)])
def test_windows_that_fail_are_nan_and_a_track_survives_two(X, n_missed, n_tracks):
    X[100 : 100 + 50 * n_missed] = np.nan
    with pytest.warns(FitWarning, match="could not be fitted") as caught:
        tracker = quick().fit(X)
    assert len(caught) == 1
    assert tracker.frequencies_.shape == (8, n_tracks)
    assert np.isnan(tracker.frequencies_[2 : 2 + n_missed]).all()
    assert tracker.findings_[0]["rows"] == list(range(100, 100 + 50 * n_missed))


def test_the_warnings_of_the_windows_are_gathered(X):
    X[[130, 310], 4] = -9999
    with pytest.warns(DataWarning, match="in window 1, 3") as caught:
        tracker = ModeTracker(window=100, step=100).fit(X)
    assert len(caught) == 1
    (finding,) = tracker.findings_
    assert (finding["rows"], finding["features"]) == ([130, 310], [4])


@pytest.mark.parametrize(
    ("tracker", "rows", "message"),
    [
        (ModeTracker(window=401), {}, "more than the 400"),
        (ModeTracker(window=2.5), {}, "whole number of rows"),
        (ModeTracker(window=50, step=0), {}, "step must"),
        (quick(gamma=-1), {}, "No window could be fitted.*gamma"),
        (quick(), {"times": ROWS}, "Only AutoSparseDMD"),
        (quick(), {"inputs": ROWS[1:]}, "inputs must have a row"),
    ],
)
def test_bad_arguments_leave_nothing_fitted(X, tracker, rows, message):
    with pytest.raises(ValueError, match=message):
        tracker.fit(X, **rows)
    assert not [name for name in vars(tracker) if name.endswith("_")]


CONTAINERS = {
    "list": lambda X: X.tolist(),
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "dask": lambda X: da.from_array(X, 70),
    "time last": lambda X: xr.DataArray(X.T, dims=["x", "time"]),
    "Dataset": lambda X: xr.Dataset(
        {"u": (("time", "x"), X[:, :5]), "p": ("time", X[:, 5])}
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_give_the_tracks_of_the_array(X, kind):
    found = quick().fit(CONTAINERS[kind](X)).frequencies_
    np.testing.assert_allclose(found, quick().fit(X).frequencies_)


def test_it_clones_pickles_and_runs_in_parallel(X):
    tracker = quick().fit(X)
    parallel = clone(tracker).set_params(n_jobs=2).fit(X)
    stored = pickle.dumps(parallel)
    assert b"skdmdsp._" not in stored
    pd.testing.assert_frame_equal(pickle.loads(stored).summary(), tracker.summary())


def test_a_pipeline_is_fitted_to_each_window(X):
    pipeline = make_pipeline(StandardScaler(with_mean=False), SparseDMD(rank=2))
    tracker = ModeTracker(pipeline, window=50).fit(X * np.logspace(0, 5, 6))
    np.testing.assert_allclose(
        tracker.frequencies_[:, 0], np.interp(tracker.times_, ROWS, SWEEP), atol=1e-3
    )


def test_the_summary_has_the_dates_of_the_record(X):
    dates = pd.date_range("2021-03-20", periods=400, freq="h", tz="Europe/Oslo")
    tracker = quick().fit(pd.DataFrame(X, dates))
    table = tracker.summary()
    assert table["time"].tolist() == (dates[24::50] + pd.Timedelta("30min")).tolist()
    np.testing.assert_array_equal(table["frequency"], tracker.frequencies_[:, 0])
    months = pd.period_range("1980-01", periods=400, freq="M")
    assert quick().fit(pd.DataFrame(X, months)).summary()["time"][0] == months[24]


def test_each_run_has_its_own_tracks(X):
    index = pd.MultiIndex.from_product([["a", "b"], range(200)], names=["run", "time"])
    table = quick().fit(pd.DataFrame(X, index)).summary()
    assert table.groupby("track").size().tolist() == [4, 4]


@pytest.mark.parametrize("given", ["times", "dates"])
def test_windows_at_another_rate_keep_the_unit_of_the_record(X, given):
    kept = np.r_[0:240, 240:400:2]
    tracker = ModeTracker(window=80, step=80)
    if given == "times":
        tracker.fit(X[kept], times=kept + 1000.0)
    else:
        tracker.fit(pd.DataFrame(X, pd.date_range("2021", periods=400)).iloc[kept])
    centres = np.array([39.5, 119.5, 199.5, 319])
    np.testing.assert_allclose(tracker.times_, centres + 1000 * (given == "times"))
    np.testing.assert_allclose(
        tracker.frequencies_[:, 0], np.interp(centres, ROWS, SWEEP), atol=3e-4
    )


def test_a_plant_that_softens_is_followed_through_its_input():
    rng = np.random.default_rng(0)
    force = rng.normal(size=600)
    frequencies = [0.12, 0.115, 0.11]
    plants = [
        np.poly(0.9 * np.exp(2j * np.pi * f * np.array([1, -1]))) for f in frequencies
    ]
    parts = zip(plants, force.reshape(3, -1), strict=True)
    X = np.concatenate([lfilter([0, 1], plant, part) for plant, part in parts])[:, None]
    X += 0.01 * rng.normal(size=X.shape)
    tracker = ModeTracker(window=200, step=200).fit(X, inputs=force)
    np.testing.assert_allclose(tracker.frequencies_[:, 0], frequencies, atol=2e-4)


def test_memory_holds_neither_a_lazy_record_nor_every_field():
    phases = da.arange(40_000, chunks=-1)
    peaks = []
    for n_rows in (60, 260):
        X = da.cos(0.7 * da.arange(n_rows, chunks=20)[:, None] + phases)
        tracemalloc.start()
        ModeTracker(SparseDMD(rank=2), window=20, step=20).fit(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The shapes of the ten further windows would take 6.4 MB, and their rows 64 MB.
    assert peaks[1] - peaks[0] < 3e6


def test_the_display_draws_the_tracks_on_the_ridge(X):
    frame = pd.DataFrame(X + 5, pd.date_range("2021", periods=400))
    tracker = ModeTracker(window=100).fit(frame)
    display = TrackDisplay.from_estimator(tracker, frame)
    (drawn,) = display.tracks_
    assert drawn.has_yerr
    ridge = display.grid[display.power.argmax(axis=1)]
    np.testing.assert_allclose(drawn[0].get_ydata(), ridge, atol=5e-4)
    assert display.ax_.get_xlabel() == "Date"
    assert TrackDisplay.from_estimator(tracker).spectrogram_ is None
    plt.close("all")


def test_one_fit_through_a_saturation_names_the_tracker():
    t = np.arange(300)
    size = 1 / np.sqrt(1 + 1000 * np.exp(-0.1 * t))
    phases = 2 * np.pi * np.cumsum(0.07 + 0.02 * size**2)
    X = size[:, None] * np.cos(phases[:, None] + np.arange(10))
    X += np.random.default_rng(0).normal(0, 0.1, X.shape)
    with pytest.warns(FitWarning, match="ModeTracker"):
        AutoSparseDMD().fit(X[:200])


@records.needed
@pytest.mark.filterwarnings("ignore:The fits of some windows")
def test_a_wake_is_one_track_from_its_growth_to_its_cycle():
    wake = records.load("fields")["young_wake"][:180]
    tracker = ModeTracker(AutoSparseDMD(dt=0.5), window=40).fit(wake)
    shedding = tracker.summary().query("track == 1")
    assert len(shedding) == len(tracker.times_)
    np.testing.assert_allclose(
        shedding["frequency"].iloc[[0, -1]], [0.13, 0.176], atol=0.002
    )
    assert (
        shedding["growth_rate"].iloc[0]
        > 0.1
        > 10 * abs(shedding["growth_rate"].iloc[-1])
    )


@records.needed
@pytest.mark.parametrize("rows", [(0, 220), (20, 200), (30, 250)], ids=str)
def test_a_wake_that_saturates_in_one_fit_is_sent_to_the_tracker(rows):
    with pytest.warns(FitWarning, match="ModeTracker"):
        AutoSparseDMD(dt=0.5).fit(records.load("fields")["young_wake"][slice(*rows)])
