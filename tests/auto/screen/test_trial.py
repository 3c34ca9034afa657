"""The screening stands only where believing the values forecasts no better."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from skdmdsp import AutoSparseDMD
from skdmdsp.exceptions import DataWarning
from tests import signals

T = np.arange(560)[:, None]
NOISE = np.random.default_rng(0).standard_normal((560, 3))


def test_signals_that_look_faulty_are_mostly_forecast_well():
    results = [signals.judge(one, seed) for one in signals.SIGNALS for seed in range(3)]
    harmed, right = np.mean(results, axis=0)
    assert harmed < 0.1
    assert right > 0.9


def test_zeros_are_believed_by_the_calendar_and_not_at_random():
    sales = 200 + 10 * NOISE
    closed = np.isin(T % 7, (1, 4))
    model = AutoSparseDMD().fit(sales * ~closed)
    assert not model.outliers_.size
    assert_allclose(model.forecast(7), np.tile(200 * ~closed[:7], 3), atol=6)
    lost = np.random.default_rng(1).permutation(closed)
    with pytest.warns(DataWarning, match="fill value"):
        model.fit((sales + 20 * np.sin(T)) * ~lost)
    assert_array_equal(model.outliers_, np.flatnonzero(lost))


@pytest.mark.parametrize("code", [-99, -9999, 999.9, 1e20])
def test_a_code_is_never_believed(code):
    X = np.where(T % 24 == 3, code, 5 + np.sin(T / 3) + 0.1 * NOISE)
    with pytest.warns(DataWarning, match="fill value"):
        assert abs(AutoSparseDMD().fit(X).forecast(24) - 5).max() < 1.1


def test_a_few_teeth_give_their_harmonics():
    model = AutoSparseDMD().fit((T % 70 / 70 + 0.01 * NOISE[:, :1])[:350])
    assert_allclose(model.forecast(70), T[:70] / 70, atol=0.02)
    assert_allclose(70 * model.frequencies_, np.round(70 * model.frequencies_))


@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.DataWarning")
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_limit_bounds_predictions_and_forecasts(wrap):
    X = 60 + 55 * np.sin(T / 4.1) + lfilter([3], [1, -0.8], NOISE, axis=0)
    X[:, 0] = X[:, 0].clip(max=100)
    model = pickle.loads(pickle.dumps(AutoSparseDMD().fit(wrap(X)).compute()))
    for result in (model.forecast(60), model.predict(X)):
        assert np.max(result[:, 0]) == 100
        assert np.max(result[:, 1]) > 110


def test_a_jump_in_the_last_three_rows_is_followed():
    X = np.sin(T / 3) + 0.1 * NOISE[:, :1] - 4 * (T >= 497)
    with pytest.warns(DataWarning, match="jumps in 1 row.*497"):
        model = AutoSparseDMD().fit(X[:500])
    assert_allclose(model.forecast(60), np.sin(T[500:] / 3) - 4, atol=0.2)


def test_a_silent_record_is_fitted_from_its_tap():
    since = (T - 130).clip(0)
    ring = np.exp(-0.02 * since) * np.sin(0.7 * since) * [1, -2, 0.5]
    model = AutoSparseDMD().fit(ring + 0.003 * NOISE)
    assert [finding["kind"] for finding in model.findings_] == ["silence"]
    rates = model.growth_rates_ + 2j * np.pi * model.frequencies_
    assert_allclose(rates, [-0.02 + 0.7j, -0.02 - 0.7j], atol=1e-3)
    assert_allclose(model.reconstruct(), ring, atol=0.01)


def test_runs_too_short_for_the_trial_are_still_screened():
    X = 10 + np.sin(T / 2 + np.arange(3)) + 0.05 * NOISE
    lost = NOISE[:, 0] > 1.2
    X[lost, 1] = 0
    with pytest.warns(DataWarning, match="fill value"):
        model = AutoSparseDMD().fit(X, runs=T[:, 0] // 14)
    assert_array_equal(model.outliers_, np.flatnonzero(lost))
