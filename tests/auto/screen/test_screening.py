"""Each fault is found where it was planted, and signals that resemble one are not."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.screen.stretches import bursts
from skdmdsp.exceptions import DataWarning, FitWarning
from tests import planted

T = np.arange(500)[:, None]
NOISE = np.random.default_rng(0).standard_normal((500, 3))
SIGNAL = 10 + np.cos(0.3 * T + np.arange(3))
CLEAN = SIGNAL + 0.1 * NOISE


def fitted(X, **rows):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return AutoSparseDMD().fit(X, **rows)


def oscillations(model):
    return 2 * np.pi * model.frequencies_[model.frequencies_ > 0]


SPOILT = {
    "fill value": (np.r_[3:500:7, 100:130], -999),
    "stuck": (np.r_[200:240], CLEAN[200, 1]),
    "interpolated": (np.r_[201:239], np.linspace(*CLEAN[[200, 239], 1], 40)[1:-1]),
    "burst": (np.r_[200:230], 1000 * CLEAN[200:230, 1]),
    "outliers": (np.r_[0, 77, 499], [14, 3, 13]),
}


@pytest.mark.parametrize("kind", SPOILT)
def test_bad_values_are_named_and_left_out_as_nan_would_be(kind):
    rows, values = SPOILT[kind]
    X, gappy = CLEAN.copy(), CLEAN.copy()
    X[rows, 1] = values
    gappy[rows, 1] = np.nan
    with pytest.warns(DataWarning, match="(?i)feature 1 of X.*robust=False"):
        model = AutoSparseDMD().fit(X)
    (finding,) = model.findings_
    assert (finding["kind"], finding["features"]) == (kind, [1])
    assert finding["rows"] == model.outliers_.tolist() == np.unique(rows).tolist()
    assert_allclose(model.reconstruct(), AutoSparseDMD().fit(gappy).reconstruct())


def test_a_clipped_tone_gets_its_whole_amplitude_and_no_harmonics():
    model = fitted((SIGNAL + 0.01 * NOISE).clip(9.1, 10.9))
    assert [finding["kind"] for finding in model.findings_] == ["clipped"]
    assert_allclose(oscillations(model), [0.3], atol=1e-3)
    assert_allclose(model.reconstruct(), SIGNAL, atol=0.08)


def test_without_robust_a_fill_value_is_named_but_kept():
    X = np.where(NOISE > 1.5, -999, CLEAN)
    with (
        pytest.warns(FitWarning, match="No mode stands out"),
        pytest.warns(DataWarning, match="fill value.*fitted as they are"),
    ):
        model = AutoSparseDMD(robust=False).fit(X)
    assert model.outliers_.size == 0
    assert model.reconstruct().mean() == pytest.approx(X.mean(), rel=0.01)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_fill_value_in_one_feature_of_a_large_record(wrap):
    X = planted.tones((200, 4000), 0.1).X
    rows = np.random.default_rng(0).choice(200, 30, replace=False)
    spoilt = X.copy()
    spoilt[rows, 1234] = -999
    model = fitted(wrap(spoilt))
    assert [one["features"] for one in model.findings_] == [[1234]]
    assert_array_equal(model.outliers_, np.sort(rows))
    assert np.abs(np.asarray(model.reconstruct()) - X).max() < X.std()


@pytest.mark.parametrize(
    "X",
    [
        np.maximum(np.sin(T * np.pi / 12) + 0.05 * NOISE, 0),
        np.where(T % 24 < 9, 100 + NOISE, 0),
        np.round(2 * CLEAN),
        np.round(8 * np.sin(T / 60) + 5 * np.sin(T / 23)),
        np.abs(T % 40 - 20.0),
        T % 20 + 0.01 * NOISE,
        np.cumsum(NOISE, axis=0),
        np.exp(-2.0 * T) * [90, -50, 20] + SIGNAL,
    ],
    ids=["sun", "shifts", "coarse", "slow", "triangle", "saw", "walk", "brief mode"],
)
def test_a_signal_is_no_fault(X):
    model = fitted(X)
    assert model.outliers_.size == 0
    assert not {one["kind"] for one in model.findings_} & {"jump", "held rows"}


@pytest.mark.parametrize("row", [100, 490])
@pytest.mark.parametrize("height", [2, 50, 2j])
@pytest.mark.parametrize("width", [1, 3])
def test_a_jump_belongs_to_the_level(row, height, width):
    level = (row <= T) * [height, 0, 0][:width]
    with pytest.warns(DataWarning, match=f"feature 0 of X jumps in 1 row.*: {row}"):
        model = AutoSparseDMD().fit(CLEAN[:, :width] + level)
    assert_allclose(oscillations(model), [0.3], atol=1e-3)
    assert_allclose(model.reconstruct(), SIGNAL[:, :width] + level, atol=0.1)
    future = 10 + np.cos(0.3 * (500 + T[:50]) + np.arange(width)) + level[-1]
    assert_allclose(model.forecast(50), future, atol=0.1)
    assert_allclose(model.forecast(50, CLEAN[:, :width] + level), future, atol=0.25)


def test_a_jump_in_one_of_several_runs():
    level = 6.0 * ((T >= 100) & (T < 250))
    model = fitted(CLEAN + level, runs=T[:, 0] // 250)
    assert [one["rows"] for one in model.findings_] == [[100]]
    assert np.sqrt(np.mean((model.reconstruct() - SIGNAL - level) ** 2)) < 0.15


@pytest.mark.parametrize("n_turns", [2, 3])
def test_sensors_that_are_read_in_turn_give_the_lowest_alias(n_turns):
    X = np.where((T - np.arange(3)) % n_turns, np.nan, CLEAN)
    assert_allclose(oscillations(AutoSparseDMD().fit(X)), [0.3], atol=1e-3)


def test_loggers_that_were_joined_give_the_lowest_alias():
    series = [pd.Series(CLEAN[:, k], 60.0 * T[:, 0] + 11 * k) for k in range(3)]
    frame = pd.concat(series, axis=1, sort=True)
    model = AutoSparseDMD().fit(frame.to_numpy(), times=frame.index.to_numpy())
    assert_allclose(oscillations(model), [0.3 / 60], rtol=1e-3)


def test_held_rows_have_no_images():
    with pytest.warns(DataWarning, match=r"repeat: each is held for 3 steps.*X\[::3\]"):
        model = AutoSparseDMD().fit(CLEAN[T[:, 0] // 3 * 3])
    assert oscillations(model)[0] == pytest.approx(0.3, abs=1e-3)
    assert oscillations(model).max() < np.pi / 3


def test_rounding_makes_no_modes_and_hides_no_weak_one():
    t = np.arange(2000)[:, None]
    X = np.round(40 * np.sin(0.37 * t) + 0.6 * np.sin(1.9 * t))
    assert_allclose(oscillations(AutoSparseDMD().fit(X)), [0.37, 1.9], atol=1e-3)


def test_a_fill_value_in_short_runs_is_named_and_is_no_error():
    X = np.where(NOISE > 2.2, -9, CLEAN)
    model = fitted(X, runs=T[:, 0] // 5)
    assert model.findings_[0]["kind"] == "fill value"
    assert model.outliers_.size == 0


def test_with_inputs_a_fill_value_is_left_out_and_a_step_is_kept():
    u = 1.0 * (T[:, 0] % 170 > 60)
    response = signal.lfilter([2, 0.3], [1, -0.8], u)[:, None]
    X = np.where(NOISE[:, 1:2] > 2, -999, response + 0.01 * NOISE[:, :1])
    model = fitted(X, inputs=u)
    assert [one["kind"] for one in model.findings_] == ["fill value"]
    assert_allclose(model.reconstruct(), response, atol=0.02)


@pytest.mark.parametrize("width", [1, 3])
def test_a_trend_is_not_carried_far_beyond_the_last_reading(width):
    X = np.where(T < 20, 0.5 * T + 0.1 * NOISE[:, :width], np.nan)
    model = fitted(X)
    assert np.abs(np.vstack([model.reconstruct(), model.forecast(9)])).max() < 30


def test_a_sensor_that_sticks_just_outside_its_range():
    model = fitted(np.where((T >= 200) & (T < 220), 8.2, CLEAN))
    assert model.outliers_.tolist() == list(range(200, 220))


def test_the_top_of_a_ring_down_is_no_burst():
    t = np.arange(4000)
    x = np.random.default_rng(0).standard_normal(4000)
    x[2000:2012] = 10 * (-1.0) ** t[:12]
    x[2012:2300] = np.linspace(4.5, 1, 288) * (-1.0) ** t[:288]
    # By chance, the next few readings are near zero.
    x[2012:2015] = 0.5
    assert not bursts(x).any()
    x[2015:2300] /= 5
    assert_array_equal(np.flatnonzero(bursts(x)), np.arange(2000, 2012))
