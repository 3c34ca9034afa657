"""Forecasts use the trend and the noise's memory, and only what is established."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skdmdsp import AutoSparseDMD
from skdmdsp.exceptions import DataWarning
from tests import everyday, planted, records


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def red_sensors(n_rows, n_features):
    """The best prediction of these has an error of 1."""
    rng = np.random.default_rng(0)
    noise = lfilter([1], [1, -0.9], rng.standard_normal((n_rows, n_features)), axis=0)
    return noise + 4 * np.sin(np.arange(n_rows)[:, None] / 3 + rng.random(n_features))


@pytest.mark.parametrize("n_features", [1, 12, 150])
def test_noise_is_predicted_in_every_direction(n_features):
    X = red_sensors(900, n_features)
    model = AutoSparseDMD().fit(X[:600])
    ahead = model.predict(X[:-1])
    assert rms((ahead - X[1:])[600:]) < 1.1
    assert_allclose(model.forecast(1, X[:700]), ahead[699:700], atol=1e-8)
    assert model.score(X) == pytest.approx(-100 * rms(ahead - X[1:]) / rms(X[1:]))
    assert 0.85 < model.forecast(1, return_std=True)[1].mean() < 1.2


@pytest.mark.parametrize("n_features", [3, 60])
def test_no_prediction_uses_later_rows(n_features):
    X = red_sensors(400, n_features)
    model = AutoSparseDMD().fit(X[:300])
    assert_allclose(model.predict(X)[:350], model.predict(X[:350]), atol=1e-9)


def test_a_long_lag_is_learnt():
    kicks = np.random.default_rng(0).standard_normal((3000, 1))
    X = lfilter([1], np.r_[1, -0.4, np.zeros(28), -0.5], kicks, axis=0)
    model = AutoSparseDMD(forcing="none").fit(X[:2500] + 50)
    assert rms((model.predict(X + 50)[:-1] - X[1:] - 50)[2500:]) < 1.07


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_straight_trend_goes_on(seed):
    t = np.arange(170)[:, None]
    truth = 20 - 0.4 * t + 3 * np.cos(t / 2)
    X = truth[:140] + np.random.default_rng(seed).standard_normal((140, 1))
    assert rms(AutoSparseDMD().fit(X).forecast(30) - truth[140:]) < 1


def test_the_beat_of_two_tones_is_no_growth():
    t = np.arange(4000)[:, None]
    truth = np.cos(0.5 * t) - 0.8 * np.cos(0.5005 * t + 0.4)
    X = truth[:600] + np.random.default_rng(0).normal(0, 0.1, (600, 1))
    assert np.abs(AutoSparseDMD().fit(X).forecast(3400)).max() < 2 * np.abs(truth).max()


def test_a_sensor_that_was_mostly_down_has_a_wide_band():
    record = planted.tones((300, 6), 0.3)
    record.X[3:, 4] = np.nan
    with pytest.warns(DataWarning, match="Feature 4 of X is seen too seldom"):
        model = AutoSparseDMD().fit(record.X)
    std = model.forecast(5, return_std=True)[1]
    assert std[:, 4].min() > 0.8 * record.sigma


@records.needed
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_short_everyday_records_beat_the_autoregression():
    short = [record for record in everyday.load() if record.X.size < 3100]
    results = [everyday.judge_forecasts(record) for record in short]
    errors = [result["horizon"] for result in results]
    theirs = [result["horizon_ar"] for result in results]
    assert np.log(errors).mean() < np.log(theirs).mean()
    assert np.exp(np.log(errors).mean()) < 0.9
    assert max(errors) < 1.5
    assert 0.88 < np.mean([result["cover"] for result in results]) < 0.98


def test_the_errors_of_two_close_tones_cancel_in_the_band():
    t, noise = np.arange(600)[:, None], np.random.default_rng(0).normal(size=(600, 1))
    X = np.sin(0.5 * t) + 0.8 * np.sin(0.503 * t + 1) + 0.01 * noise
    std = AutoSparseDMD().fit(X).forecast(60, return_std=True)[1]
    assert 0.009 < rms(std) < 0.015


def test_the_band_of_a_curved_trend_starts_narrow():
    rng, t = np.random.default_rng(0), np.arange(800)[:, None]
    X = 300 * np.exp(t / 900) + rng.standard_normal((800, 1)).cumsum(axis=0)
    std = AutoSparseDMD().fit(X).forecast(100, return_std=True)[1][:, 0]
    # One step has a noise of 1, and the doubt about the growth rate adds to that.
    assert 0.9 < std[0] < 3 < 10 < std[-1]


@pytest.mark.parametrize("middle", [0.55, 0.65, 0.75])
def test_a_level_that_has_settled_is_not_continued_as_a_burst(middle):
    """Growing oscillations fit a logistic curve so well that white noise is left."""
    t, rng = np.arange(100)[:, None], np.random.default_rng(0)
    signal = 20 / (1 + np.exp((100 * middle - t) / 5)) + np.sin(0.7 * t)
    X = signal * rng.standard_normal(20) + 0.2 * rng.standard_normal((100, 20))
    error = AutoSparseDMD().fit(X[:80]).forecast(20) - X[80:]
    assert np.abs(error).max() < np.ptp(X, axis=0).max()


def test_a_trend_that_bends_in_red_noise_is_continued():
    t, errors = np.arange(2400)[:, None], []
    signal = 40 * np.exp(t / 2500) + np.sin(t / 8)
    for seed in range(5):
        noise = np.random.default_rng(seed).standard_normal((2000, 1))
        X = signal[:2000] + lfilter([0.15], [1, -0.995], noise, axis=0)
        errors.append(AutoSparseDMD().fit(X).forecast(400)[-1] - signal[-1])
    # The line through the record would fall 5.5 short.
    assert abs(np.mean(errors)) < 2.5


@pytest.mark.parametrize("unit", [1e-14, 1e14])
def test_the_unit_does_not_matter_to_the_leading_components_of_the_noise(unit):
    rng = np.random.default_rng(1)
    X = red_sensors(300, 3) @ rng.standard_normal((3, 50))
    X += 0.1 * rng.standard_normal(X.shape)
    expected = AutoSparseDMD().fit(X).forecast(3)
    future = AutoSparseDMD().fit(X * unit).forecast(3) / unit
    assert rms(future - expected) < 1e-4 * rms(expected)


@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_without_modes_the_band_of_a_prediction_is_the_noise():
    X = np.random.default_rng(1).normal(size=(300, 3))
    model = AutoSparseDMD().fit(X)
    assert model.n_modes_ == 0
    assert_allclose(model.predict(X, return_std=True)[1], 1, rtol=0.15)


def test_a_tone_keeps_its_amplitude_beside_a_resonance():
    t, noise = np.arange(3000), np.random.default_rng(0).standard_normal((2, 3000))
    x = 2 * np.exp(-t / 1000) * np.cos(0.5 * t) + 0.05 * noise[0]
    x += lfilter([0.05], [1, -0.5, 0.95], noise[1])
    model = AutoSparseDMD().fit(x[:, None])
    assert model.forcing_ == "noise"
    assert_allclose(abs(model.amplitudes_[~model.driven_]), 1, rtol=0.03)


@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning")
@pytest.mark.parametrize("last_growth", [240, 400])
def test_growth_goes_on_only_if_the_last_rows_show_it(last_growth):
    rng, t = np.random.default_rng(0), np.arange(400)[:, None]
    sizes = np.exp((np.minimum(t, last_growth) - 240) / 100)
    clean = sizes * np.cos(0.5 * t + rng.uniform(0, 7, 3))
    future = (
        AutoSparseDMD().fit(clean[:300] + rng.normal(0, 0.1, (300, 3))).forecast(100)
    )
    assert rms(future) / rms(clean[300:]) == pytest.approx(1, abs=0.5)
