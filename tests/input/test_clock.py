"""One record gives one result, however it is stamped, labelled or stored."""

import copy
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import AutoSparseDMD, SparseDMD
from skdmdsp.datasets import make_oscillations
from skdmdsp.exceptions import DataWarning
from tests import planted

N = 90
X = planted.tones((N, 3), 0.05).X


def model_dates(calendar, freq):
    return xr.date_range(
        "2000", periods=N, freq=freq, calendar=calendar, use_cftime=True
    )


MONTHS = pd.date_range("2000", periods=N, freq="MS")
STAMPS = {
    "seconds": pd.date_range("2020", periods=N, freq="10s"),
    "zoned days": pd.date_range("2021-03", periods=N, tz="Europe/Paris"),
    "business days": pd.bdate_range("2020", periods=N),
    "month starts": pd.date_range("2000", periods=N, freq="MS"),
    "quarter ends": pd.date_range("2000", periods=N, freq="QE"),
    "weeks": pd.date_range("2020", periods=N, freq="W-WED"),
    "zoned weeks": pd.date_range("2020", periods=N, freq="W", tz="America/Chicago"),
    "second Tuesdays": pd.date_range("2000", periods=N, freq="WOM-2TUE"),
    "last Fridays": pd.date_range(
        "2000", periods=N, freq=pd.offsets.LastWeekOfMonth(weekday=4)
    ),
    "business month ends": pd.date_range("2000", periods=N, freq="BME"),
    "business quarter starts": pd.date_range("2000", periods=N, freq="BQS"),
    "half months": pd.date_range("2000", periods=N, freq="SMS"),
    "business hours": pd.date_range("2020", periods=N, freq="bh"),
    "three centuries": pd.date_range("1700", periods=N, freq="4YS", unit="ns"),
    "epoch dates": pd.to_datetime(1.7e9 + np.arange(N) / 30, unit="s"),
    "single floats": pd.Index(np.float32(1000 + np.arange(N) / 30)),
    "months in hours": pd.Index(
        (MONTHS - MONTHS[0]) / pd.Timedelta(hours=1) + 1e5, dtype=float
    ),
    "periods": pd.period_range("2000", periods=N, freq="M"),
    "durations": pd.timedelta_range("0s", periods=N, freq="5ms"),
    "integers": pd.Index(7 + 10 * np.arange(N)),
    "epoch floats": pd.Index(1.7e9 + 0.1 * np.arange(N)),
    "rounded floats": pd.Index((np.arange(N) / 30).round(3)),
    "rounded dates": pd.Timestamp("2020")
    + pd.to_timedelta(np.arange(N) / 60, "s").round("ms"),
    "360_day month ends": model_dates("360_day", "ME"),
    "noleap months": model_dates("noleap", "MS"),
    "all_leap seasons": model_dates("all_leap", "QS-DEC"),
    "julian hours": model_dates("julian", "6h"),
}


def stamped(values, name):
    return xr.DataArray(values, {"time": STAMPS[name]}, ["time", "x"])


@cache
def fitted_on(name):
    """Return models of the first 55 rows, with these stamps and with their numbers."""
    return (
        AutoSparseDMD().fit(stamped(X, name)[:55]),
        AutoSparseDMD().fit(X[:55], times=np.arange(55)),
    )


@pytest.mark.parametrize("name", STAMPS)
@settings(max_examples=3)
@given(st.sets(st.integers(2, N - 3), max_size=5), st.sampled_from(["time", "obs"]))
def test_every_stamping_gives_one_result(name, lost, dim):
    rows = np.delete(np.arange(N), sorted(lost))
    stamps = STAMPS[name][rows]
    field = xr.DataArray(X[rows], {"time": (dim, stamps)}, [dim, "x"])
    model, expected = (
        AutoSparseDMD().fit(field),
        AutoSparseDMD().fit(X[rows], times=rows),
    )
    assert_allclose(model.frequencies_, expected.frequencies_, atol=1e-7)
    assert list(model.reconstruct()["time"].to_index()) == list(stamps)
    assert_allclose(
        model.forecast(3, field), expected.forecast(3, X[rows], times=rows), atol=1e-4
    )


@pytest.mark.parametrize("name", STAMPS)
@settings(max_examples=3)
@given(st.sets(st.integers(0, 29), min_size=1))
def test_any_few_new_rows_are_counted_on_the_clock_of_the_fit(name, kept):
    rows = 55 + np.array(sorted(kept))
    model, bare = fitted_on(name)
    new = stamped(X, name)[rows]
    expected = bare.forecast(2, X[rows], times=rows)
    assert_allclose(model.forecast(2, new), expected, atol=1e-4)
    updated = copy.deepcopy(model).update(new).forecast(2)
    expected = copy.deepcopy(bare).update(X[rows], times=rows).forecast(2)
    assert_allclose(updated, expected, atol=1e-4)
    if not any(word in name for word in ("float", "round", "in hours", "epoch")):
        following = STAMPS[name][rows[-1] + 1 : rows[-1] + 3]
        assert list(updated["time"].to_index()) == list(following)


@pytest.mark.parametrize("name", STAMPS)
def test_inputs_must_have_the_stamps_of_their_rows(name):
    u = np.random.default_rng(0).normal(size=(N, 1))
    Y, U = stamped(signal.lfilter([0, 1], [1, -0.5], u, axis=0), name), stamped(u, name)
    model = SparseDMD().fit(Y[:70], inputs=U[:70])
    assert_allclose(model.forecast(5, future_inputs=U[70:75]), Y[70:75], atol=1e-8)
    assert_allclose(
        model.forecast(5, Y[:80], inputs=U[:80], future_inputs=U[80:85]),
        Y[80:85],
        atol=1e-8,
    )
    for wrong in (U[71:76], U[70:75][::-1]):
        with pytest.raises(ValueError, match="future_inputs has other dates"):
            model.forecast(5, future_inputs=wrong)
    with pytest.raises(ValueError, match="inputs has other dates"):
        model.score(Y[:9], inputs=U[1:10])
    with pytest.warns(DataWarning, match="3 of the model's steps apart"):
        model.score(Y[::3], inputs=U[::3])


@pytest.mark.parametrize("name", ["noleap months", "julian hours", "month starts"])
def test_reconstruct_takes_the_dates_of_any_calendar(name):
    model = AutoSparseDMD().fit(
        xr.DataArray(X[:70], {"time": STAMPS[name][:70]}, ["time", "x"])
    )
    assert_allclose(
        model.reconstruct(STAMPS[name][60:]),
        model.reconstruct(np.arange(60, N)),
        atol=1e-9,
    )


@pytest.mark.parametrize(
    "levels",
    [
        {"year": range(2000, 2010), "month": range(1, 13)},
        {"year": range(2000, 2030), "quarter": range(1, 5)},
        {"date": pd.date_range("2020", periods=5), "hour": range(24)},
    ],
    ids=str,
)
def test_levels_that_spell_dates_show_their_gaps(levels):
    index = pd.MultiIndex.from_product(levels.values(), names=levels)
    rows = np.r_[:40, 45:N]
    model = AutoSparseDMD().fit(pd.DataFrame(X[rows], index[rows]))
    assert_allclose(model.eigs_, AutoSparseDMD().fit(X[rows], times=rows).eigs_)


def test_ambiguous_stamps_say_how_they_were_read():
    days = pd.bdate_range("2020", periods=150)[
        np.random.default_rng(0).permutation(150) < N
    ]
    wave = np.sin((days - days[0]).days.to_numpy() / 4)[:, None]
    with pytest.warns(UserWarning, match="elapsed days, and not as business days"):
        model = AutoSparseDMD().fit(pd.DataFrame(wave, days))
    assert model.frequencies_[0] == pytest.approx(1 / (8 * np.pi))
    hours = pd.date_range("2021-03-12", periods=N, freq="h", tz="America/Chicago")
    with pytest.warns(UserWarning, match="2021-03-14 03:00.*time zone"):
        AutoSparseDMD().fit(pd.DataFrame(X, hours.tz_localize(None)))


def test_new_rows_are_read_on_the_clock_of_the_fit():
    model = AutoSparseDMD().fit(pd.DataFrame(X, pd.Index(4 * np.arange(N), name="t")))
    sparse = pd.DataFrame(X[::3], pd.Index(12.0 * np.arange(N // 3), name="t"))
    assert_allclose(
        model.predict(sparse), model.predict(X[::3], times=np.arange(0, N, 3))
    )
    rows = np.r_[:40, 45:N]
    with pytest.warns(UserWarning, match="Pass times here too"):
        AutoSparseDMD().fit(X[rows], times=rows).score(X[rows])


def test_the_finest_of_equal_runs_sets_the_unit():
    times = {step: step * np.arange(60.0) for step in (2, 3)}
    runs = {
        k: pd.DataFrame(np.sin(t / 9), pd.Index(t, name="t")) for k, t in times.items()
    }
    for order in ([2, 3], [3, 2]):
        model = AutoSparseDMD().fit(pd.concat(runs, keys=order))
        assert model.frequencies_[0] == pytest.approx(2 / 9 / (2 * np.pi))


def test_several_levels_name_a_run_and_come_back():
    index = pd.MultiIndex.from_product(
        [["a", "b"], [1, 2], range(N)], names=["who", "trial", "t"]
    )
    frame = pd.DataFrame(
        np.vstack([k * planted.tones((N, 8), 0).X for k in (1, -2, 3, 1)]), index
    )
    pd.testing.assert_frame_equal(
        SparseDMD().fit(frame).reconstruct(), frame, atol=1e-6
    )


def test_a_pipeline_routes_runs_to_the_score():
    Y, runs = np.vstack([planted.tones((N, 8), 0).X] * 2), np.arange(2 * N) // N
    with sklearn.config_context(enable_metadata_routing=True):
        model = SparseDMD().set_fit_request(runs=True).set_score_request(runs=True)
        pipeline = make_pipeline(StandardScaler(with_mean=False), model)
        assert pipeline.fit(Y, runs=runs).score(Y, runs=runs) > -1e-4


def test_masks_pass_through_dask():
    gappy = planted.with_gaps(X, "at random")
    expected, filled = AutoSparseDMD().fit(gappy).eigs_, np.nan_to_num(gappy, nan=-99)
    masked = da.from_array(np.ma.masked_equal(filled, -99), (30, 2), asarray=False)
    assert_allclose(AutoSparseDMD().fit(masked).eigs_, expected)


def test_weights_of_another_library_and_of_single_precision():
    latitudes = np.array([-90, 0, 40], "f4")
    field = xr.DataArray(X, {"lat": latitudes}, ["time", "lat"])
    weights = np.cos(np.deg2rad(field.lat))
    assert weights.min() < 0
    expected = AutoSparseDMD(feature_weight=weights.values.clip(0)).fit(X).loss_
    for data, given_as in [
        (field, weights.to_series()[::-1]),
        (field.to_pandas(), weights[::-1]),
    ]:
        assert AutoSparseDMD(feature_weight=given_as).fit(data).loss_ == pytest.approx(
            expected
        )


def test_rows_without_values_have_no_score():
    with pytest.raises(ValueError, match="NaN throughout"):
        AutoSparseDMD().fit(X).score(np.full((9, 3), np.nan))


def test_a_forecast_that_runs_away_says_so():
    X = make_oscillations(80, 30, growth_rates=0.02, noise=0.05, random_state=0).data
    model = SparseDMD().fit(X)
    assert np.isfinite(model.forecast(20, X)).all()
    with pytest.warns(UserWarning, match="runs away"):
        model.forecast(92, X)
