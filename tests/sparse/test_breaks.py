"""Rows that start afresh, or whose dates skip, begin a new run of the same record."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skdmdsp import (
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    performance_loss,
    performance_loss_scorer,
    plotting,
)
from skdmdsp._input.time.sampling import Sampling
from skdmdsp._sparse.breaks import fresh_starts
from skdmdsp.datasets import make_oscillations
from skdmdsp.exceptions import DataWarning
from tests import systems
from tests.reference import PAPER

HOURS = pd.date_range("2021", periods=320, freq="h")
KEPT = np.r_[:110, 147:300]
gaps = pytest.mark.filterwarnings("ignore:The time index has")


def tones(n_features, noise=0.0):
    return make_oscillations(
        320, n_features, frequencies=[0.043, 0.121], noise=noise, random_state=3
    )


@pytest.mark.parametrize("n_features", [1, 12, 400])
@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV, SparseDMDPath])
def test_a_hole_is_found_and_the_forecast_continues_the_end(estimator, n_features):
    planted = tones(n_features, noise=0.03)
    X = planted.data[KEPT]
    model = pickle.loads(pickle.dumps(estimator().fit(X)))
    model = model.select() if estimator is SparseDMDPath else model
    assert (model.findings_[0]["kind"], model.findings_[0]["rows"]) == (
        "fresh start",
        [110],
    )
    assert model.amplitudes_.shape == (2, 4)
    assert performance_loss(planted.signal[KEPT], model.reconstruct()) < 2
    for future in (model.forecast(20), model.forecast(20, X)):
        assert performance_loss(planted.signal[300:], future) < 5
    assert performance_loss_scorer(model, X) == pytest.approx(-model.loss_)


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_the_papers_problem_and_refinement_take_the_rows_as_they_are():
    X = tones(12, noise=0.03).data[KEPT]
    for parameters in (PAPER, {"refine": "support"}):
        assert SparseDMD(**parameters).fit(X).amplitudes_.ndim == 1


def test_a_spike_starts_no_run():
    X = tones(12, noise=0.2).data
    X[150] += 4 * X.std()
    assert SparseDMD().fit(X).amplitudes_.shape == (4,)


@pytest.mark.parametrize("n_features", [1, 12])
def test_dates_that_skip_start_a_run(n_features):
    whole = pd.DataFrame(tones(n_features).data, HOURS)
    X = whole.iloc[KEPT]
    with pytest.warns(DataWarning, match="1 gap.*between rows 109 and 110"):
        model = SparseDMD().fit(X)
    pd.testing.assert_frame_equal(model.reconstruct(), X, check_freq=False)
    assert_allclose(model.reconstruct(HOURS), whole, atol=1e-8)
    pd.testing.assert_frame_equal(model.forecast(20), whole[300:], check_freq=False)
    with pytest.warns(DataWarning, match="gap"):
        assert model.score(X) > -1e-6


@gaps
def test_single_rows_between_gaps_continue_the_stretch_before():
    whole = pd.DataFrame(tones(2).data, HOURS)
    X = whole.iloc[np.r_[:120, 125, 130:290, 299]]
    model = SparseDMD().fit(X)
    assert_allclose(model.reconstruct(), X, atol=1e-8)
    assert_allclose(model.forecast(20), whole[300:], atol=1e-8)


@gaps
def test_gaps_within_labelled_runs():
    whole = pd.DataFrame(tones(12).data, HOURS)
    parts = {"a": whole.iloc[np.r_[:40, 50:90]], "b": whole.iloc[200:300]}
    model = SparseDMD().fit(pd.concat(parts))
    assert model.amplitudes_.shape == (3, 4)
    assert_allclose(model.forecast(2), whole.iloc[[90, 91, 300, 301]], atol=1e-8)


@gaps
def test_gaps_with_inputs():
    plant = systems.record(2, 2, 5, 0, n=320)
    X = pd.DataFrame(plant.X, HOURS).iloc[KEPT]
    inputs = plant.U[KEPT]
    model = SparseDMD().fit(X, inputs=inputs)
    assert_allclose(model.reconstruct(), X, atol=1e-6)
    for future in (
        model.forecast(20, future_inputs=plant.U[300:]),
        model.forecast(20, X, inputs=inputs, future_inputs=plant.U[300:]),
    ):
        assert_allclose(future, plant.X[300:], atol=1e-6)
    assert performance_loss_scorer(model, X, inputs=inputs) > -1e-6


@gaps
@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("given", [{"refine": "support"}, {"n_delays": 160}], ids=str)
def test_settings_that_take_no_runs_ignore_gaps_and_say_so(given):
    X = pd.DataFrame(tones(2).data, HOURS).iloc[KEPT]
    with pytest.warns(DataWarning, match="gaps of the time index are ignored"):
        model = SparseDMD(**given).fit(X)
    assert model.amplitudes_.ndim == 1


def test_a_step_of_the_level_starts_a_run():
    X = tones(20, noise=0.02).data
    X[200:] += 3 * X.std()
    model = SparseDMD().fit(X)
    assert model.findings_[0]["rows"] == [200]
    assert model.loss_ < 2


@gaps
def test_a_growing_forecast_with_gaps_and_inputs():
    X = make_oscillations(320, 12, growth_rates=1e-3, noise=0.02, random_state=0).data
    inputs = np.random.default_rng(0).standard_normal(320)
    model = SparseDMD().fit(pd.DataFrame(X, HOURS).iloc[KEPT], inputs=inputs[KEPT])
    assert (
        performance_loss(X[300:], model.forecast(20, future_inputs=inputs[300:])) < 10
    )


@gaps
@pytest.mark.parametrize("dated", [False, True])
def test_the_summary_draws_the_whole_record(dated):
    X = tones(12, noise=0.03).data[KEPT]
    X = pd.DataFrame(X, HOURS[KEPT]) if dated else X
    model = SparseDMD().fit(X)
    display = plotting.ReconstructionDisplay.from_estimator(model, X)
    data, fitted = (
        lines[0].get_ydata() for lines in (display.data_, display.reconstruction_)
    )
    assert performance_loss(data, fitted) < 10
    assert plotting.plot_summary(model, X).axes
    plt.close("all")


@pytest.mark.parametrize("cut", [0, 37])
def test_a_cut_is_found_in_a_record_too_long_to_regress_whole(cut):
    t = np.arange(100_000)
    t[61_234:] += cut
    noise = np.random.default_rng(1).standard_normal(len(t))
    rows = (np.sin(0.1 * t) + np.sin(0.37 * t) + 0.02 * noise)[:, None]
    starts = fresh_starts(rows, Sampling(len(t)), None)
    assert list(starts) == ([61_234] if cut else [])


@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.DataWarning")
@pytest.mark.parametrize("lost", [[300, 305], [300, 330]])
def test_a_stub_between_two_lost_rows_costs_no_mode(lost):
    """Noise of unequal size keeps the rank of the delays high."""
    day = 2 * np.pi * np.arange(900)[:, None] / 24
    cycles = np.hstack([np.sin(day), np.sin(2 * day), np.cos(day) + np.sin(day / 7)])
    noise = np.random.default_rng(0).standard_normal((900, 4))
    X = np.c_[cycles * [5, 60, 100], np.sin(day / 7)] + noise * [0.5, 40, 25, 0.2]
    frame = pd.DataFrame(X + 500, pd.date_range("2024", periods=900, freq="h"))
    model = SparseDMD().fit(frame.drop(frame.index[lost]))
    periods = np.sort(model.summary().query("frequency > 0").period)
    np.testing.assert_allclose(periods, [12, 24, 168], rtol=0.02)
    assert model.kkt_residual_ <= model.tol
