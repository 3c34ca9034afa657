"""A model follows new rows, and knows the band of each prediction."""

import copy
import pickle
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from skdmdsp import AutoSparseDMD
from skdmdsp.exceptions import DataWarning
from tests import planted

N = 600
T = np.arange(N + 150)[:, None]


@cache
def fitted(kind):
    """Return a record, and a model of its first N rows."""
    rng = np.random.default_rng(0)
    width = 60 if kind == "wide" else 3
    tone = np.exp(1j * (0.3 * T + rng.uniform(0, 6, width)))
    noise = rng.normal(0, 0.1, (len(T), width))
    red = signal.lfilter([1], [1, -0.8], noise, axis=0)
    X = {
        "white": 5 + tone.real + noise,
        "complex": tone + noise + 1j * noise[::-1],
        "trend": tone.real + T / 200 + red,
        "wide": tone.real + red,
        "echo": tone.real + signal.lfilter([1, 0, 0, 0.8], [1, -0.6], noise, axis=0),
        "ringing": planted.ringing(2, 3).X[: len(T)],
    }[kind]
    return X, AutoSparseDMD().fit(X[:N])


def fresh(kind):
    return copy.deepcopy(fitted(kind))


KINDS = ["white", "complex", "trend", "wide", "echo", "ringing"]


def spoil(X):
    X[N + 20 : N + 30] = np.nan
    X[N + 50 : N + 70, 1] = np.nan
    X[N + 90, 0] = -999
    X[-2, 2] = np.nan
    return X


@pytest.mark.parametrize("kind", KINDS)
def test_rows_batches_and_the_whole_history_agree(kind):
    X, model = fresh(kind)
    spoil(X).flags.writeable = False
    public = {name: value for name, value in vars(model).items() if name[-1] == "_"}
    whole, whole_std = model.forecast(8, X, return_std=True)
    in_one = copy.deepcopy(model).update(X[N:]).forecast(8, return_std=True)
    for row in X[N:]:
        model = pickle.loads(pickle.dumps(model.update(row[None])))
    forecast, std = model.forecast(8, return_std=True)
    # Products of many rows round otherwise than those of one.
    assert_allclose((forecast, std), in_one, rtol=0, atol=1e-12)
    assert (abs(forecast - whole) < 0.25 * whole_std).all()
    assert_allclose(std, whole_std, rtol=0.05)
    np.testing.assert_equal({name: getattr(model, name) for name in public}, public)
    assert b"skdmdsp._" not in pickle.dumps(model)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_stream_agrees_however_it_is_split(seed):
    """Gains are held in it, and the gate meets faults and false alarms."""
    rng = np.random.default_rng(seed)
    t = np.arange(1500)[:, None]
    truth = np.cos(0.3 * t + rng.uniform(0, 6, 150)) + t / 500
    X = truth + rng.normal(0, 0.1, truth.shape)
    X[700, 3] = X[900, 3] = -999
    X[1000:1003, 5] += 0.35
    X[1100, 7] = np.nan
    X[1300:, 9] += 5 * (seed % 2)
    model = AutoSparseDMD().fit(X[:300])
    results = []
    for cuts in ([], np.unique(rng.integers(1, 1200, 15)), range(1, 1200)):
        stream = copy.copy(model)
        for rows in np.split(X[300:], cuts):
            stream.update(rows)
        results.append(stream.forecast(5, return_std=True))
    assert_allclose(results[:2], [results[2]] * 2, rtol=0, atol=1e-10)
    whole, std = model.forecast(5, X, return_std=True)
    assert np.median(abs(results[0][0] - whole) / std) < 0.05


def test_the_model_does_not_grow_and_a_new_fit_forgets():
    X, model = fresh("echo")
    before = model.forecast(3)
    sizes = [len(pickle.dumps(model.update(rows))) for rows in np.split(X[N:], 3)]
    assert max(sizes) - min(sizes) < 100
    assert_array_equal(model.fit(X[:N]).forecast(3), before)


def test_a_new_level_is_followed_and_louder_noise_widens_the_band():
    X, model = fresh("white")
    calm = model.forecast(1, return_std=True)[1]
    X[N + 30 :, 0] += 9
    X[N + 30 :, 1] += np.random.default_rng(1).normal(size=120)
    forecast, std = model.update(X[N:-1]).forecast(1, return_std=True)
    assert abs(forecast[0, 0] - X[-1, 0]) < 0.3
    assert std[0, 1] > 5 * calm[0, 1]


@pytest.mark.parametrize("freq", ["h", "MS", "ME", "B"])
@pytest.mark.parametrize("labelled", ["pandas", "xarray"])
def test_dates_go_on_and_skipped_ones_are_gaps(freq, labelled):
    X, bare = fresh("ringing")
    dates = pd.date_range("1950", periods=len(X), freq=freq, name="time")
    table = pd.DataFrame(X, dates)
    table = table if labelled == "pandas" else xr.DataArray(table)
    model = AutoSparseDMD().fit(table[:N])
    model.update(table[N : N + 1]).update(X[N + 1 : N + 3]).update(
        table[N + 9 : N + 11]
    )
    X[N + 3 : N + 9] = np.nan
    forecast = model.forecast(2)
    assert_allclose(forecast, bare.update(X[N : N + 11]).forecast(2), atol=1e-3)
    index = forecast.index if labelled == "pandas" else forecast.indexes["time"]
    assert index.tolist() == dates[N + 11 : N + 13].tolist()


def test_uneven_times():
    times = 10 + 0.5 * planted.uneven_times("jitter", 300)
    X = np.sin(times[:, None] + [0, 1]) + np.random.default_rng(0).normal(
        0, 0.02, (300, 2)
    )
    model = AutoSparseDMD(dt=0.5).fit(X[:200], times=times[:200])
    for row in range(230, 240):
        model.update(X[[row]], times=times[[row]])
    assert_allclose(model.forecast(1)[0], np.sin(times[239] + [0.5, 1.5]), atol=0.03)
    with pytest.raises(ValueError, match="follow the last one seen"):
        model.update(X[[239]], times=times[[239]])


def test_inputs():
    rng = np.random.default_rng(0)
    u = rng.normal(size=500)
    truth = signal.lfilter([0.3, 1], [1, -1.5, 0.7], u)[:, None]
    X = truth + rng.normal(0, 0.05, truth.shape)
    model = AutoSparseDMD().fit(X[:400], inputs=u[:400])
    model.update(X[400:450], inputs=u[400:450])
    for row in range(450, 490):
        model.update(X[[row]], inputs=u[[row]])
    assert_allclose(model.forecast(10, future_inputs=u[490:]), truth[490:], atol=0.1)
    with pytest.raises(ValueError, match="needs inputs"):
        model.update(X[490:])


def test_the_last_run_is_continued():
    X, _ = fitted("wide")
    model = AutoSparseDMD().fit(X[:N], runs=np.arange(N) // 300)
    before = model.forecast(2)
    after, std = model.update(X[N:-2]).forecast(2, return_std=True)
    assert_allclose(after[:2], before[:2])
    assert (abs(after[2:] - X[-2:]) < 4 * std[2:]).all()


def test_a_model_of_a_dask_array():
    X, model = fresh("wide")
    lazy = AutoSparseDMD().fit(da.from_array(X[:N], 200))
    lazy.update(da.from_array(X[N:]))
    assert_allclose(lazy.forecast(2), model.update(X[N:]).forecast(2), atol=0.02)
    std = lazy.predict(da.from_array(X[N:]), return_std=True)[1]
    assert isinstance(std, da.Array)
    assert_allclose(std[-1], model.predict(X[N:], return_std=True)[1][-1], rtol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.shift(-1, freq="h"), "follow the last one seen"),
        (lambda rows: rows[::-1], "newest first"),
        (lambda rows: rows.tz_localize("UTC"), "with a zone"),
        (lambda rows: rows.rename(columns={0: 7}), "feature names"),
        (lambda rows: rows.mask(rows == rows.iloc[-1], np.inf), "infinity"),
    ],
)
def test_an_error_leaves_the_model_as_it_was(change, message):
    X, _ = fitted("white")
    table = pd.DataFrame(X, pd.date_range("2020", periods=len(X), freq="h"))
    model = AutoSparseDMD().fit(table[:100]).update(table[100:110])
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.update(change(table[110:115]))
    assert pickle.dumps(model) == before


def test_plain_row_numbers_count_on_or_start_again():
    table = pd.DataFrame(fitted("white")[0])
    model = AutoSparseDMD().fit(table[:100]).update(table[100:102])
    assert model.forecast(1).index.tolist() == [102]
    with pytest.raises(ValueError, match="follow the last one seen"):
        model.update(table[101:103])
    model.update(table[102:104].reset_index(drop=True))
    assert_allclose(model.forecast(1), table[104:105], atol=0.4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_band_of_a_prediction_is_that_of_a_forecast_and_covers(kind):
    X, model = fresh(kind)
    expected, std = model.predict(X[N:-1], return_std=True)
    assert 0.92 < np.mean(abs(X[N + 1 :] - expected) < 2 * std) < 0.995
    new = spoil(X)[N:]
    expected, std = model.predict(new, return_std=True)
    assert_array_equal(expected, model.predict(new))
    for stop in (2, 25, 60, 91, 150):
        wanted = model.forecast(1, new[:stop], return_std=True)[1]
        assert_allclose(std[stop - 1], wanted[0], rtol=1e-3)


def test_a_lone_row_warns_only_if_it_cannot_fix_the_state():
    X = planted.tones((300, 40), 0.1).X
    AutoSparseDMD().fit(X).predict(X[:1])
    with pytest.warns(DataWarning, match="call update"):
        AutoSparseDMD().fit(X[:, :1]).predict(X[:1, :1])
