import iris_sample_data
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations

X = make_oscillations(60, 8, random_state=0).data


def dates(start, freq, **more):
    """Return 60 stamps that do not know their frequency, as when read from a file."""
    return pd.DatetimeIndex(
        list(pd.date_range(start, periods=60, freq=freq, **more)), name="day"
    )


_STARTS = pd.date_range("2001", periods=61, freq="MS").as_unit("ns")
REGULAR = {
    "seconds": dates("2020", "10s"),
    "30 days": dates("2020", "30D"),
    "weeks": dates("2020", "W"),
    "month starts": dates("2020", "MS"),
    "month ends": dates("2020", "ME"),
    "the 15th": dates("2020", "MS") + pd.Timedelta(days=14),
    "mid-month": _STARTS[:-1] + (_STARTS[1:] - _STARTS[:-1]) / 2,
    "half months": pd.date_range("2020", periods=60, freq="SMS"),
    "quarters": dates("2020", "QE"),
    "years": dates("1960", "YS"),
    "business days": dates("2020", "B"),
    "business hours": pd.date_range("2020", periods=60, freq="bh"),
    "days into summer time": dates("2021-03-01", "D", tz="Europe/Paris"),
    "days before summer time": dates("2021-02-01", "D", tz="Europe/Paris"),
    "hours out of summer time": dates("2021-10-30", "h", tz="Europe/Paris"),
    "periods": pd.period_range("2020", periods=60, freq="M"),
    "durations": pd.timedelta_range("0s", periods=60, freq="5ms"),
    "integers": pd.RangeIndex(100, 400, 5),
    "floats": pd.Index(np.arange(60) / 4, name="time"),
}


@pytest.mark.parametrize("name", REGULAR)
def test_a_regular_index_is_continued(name):
    frame = pd.DataFrame(X, REGULAR[name], list("abcdefgh"))
    model = SparseDMD().fit(frame.iloc[:40])
    for result, expected in [
        (model.reconstruct(), frame.iloc[:40]),
        (model.reconstruct([3, 50]), frame.iloc[[3, 50]]),
        (model.forecast(20), frame.iloc[40:]),
        (model.forecast(10, frame.iloc[20:50]), frame.iloc[50:]),
        (model.forecast(10, frame.iloc[49:50]), frame.iloc[50:]),
    ]:
        pd.testing.assert_frame_equal(result, expected, check_freq=False, atol=1e-8)
    assert_allclose(model.frequencies_[0], 0.03)


@pytest.mark.parametrize(
    "convert", [lambda index: index.date, lambda index: index.astype(str)]
)
def test_dates_held_as_objects_or_text_are_dates(convert):
    frame = pd.DataFrame(X, convert(dates("2020", "D")))
    assert SparseDMD().fit(frame).forecast(1).index[0] == pd.Timestamp("2020-03-01")
    with pytest.raises(ValueError, match="newest first"):
        SparseDMD().fit(frame.iloc[::-1])


def test_text_that_is_not_plainly_dates_is_not_guessed():
    days = dates("2020", "D")
    with pytest.raises(ValueError, match="row 59 is labelled 'Total'"):
        SparseDMD().fit(pd.DataFrame(X, [*days[:-1].astype(str), "Total"]))
    with pytest.warns(UserWarning, match="were not checked"):
        SparseDMD().fit(pd.DataFrame(X, days.strftime("%Y, day %j")))


def test_clock_jitter_is_no_gap():
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(0, 50, 60), "ms")
    frame = pd.DataFrame(X, dates("2020", "s") + jitter)
    assert_array_equal(SparseDMD().fit(frame).reconstruct().index, frame.index)


@pytest.mark.parametrize(
    "name", ["seconds", "mid-month", "business days", "periods", "floats"]
)
def test_a_gap_is_named(name):
    index = REGULAR[name].delete(21)
    with pytest.warns(UserWarning, match=r"1 gap.*rows 20 and 21") as caught:
        SparseDMD().fit(pd.DataFrame(X[:59], index))
    assert str(index[20]) in str(caught[0].message)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.arange(60)[::-1], "newest first"),
        (np.r_[:10, 9:59], "repeated at rows 9 and 10"),
        (np.r_[30:60, :30], "out of order: row 30"),
    ],
)
def test_disorder_is_an_error(rows, message):
    frame = pd.DataFrame(X, REGULAR["years"])
    model = SparseDMD().fit(frame)
    for call in (SparseDMD().fit, model.score, lambda data: model.forecast(1, data)):
        with pytest.raises(ValueError, match=message):
            call(frame.iloc[rows])


def test_a_forecast_with_delays_warns_of_a_gap_once():
    frame = pd.DataFrame(X, REGULAR["weeks"])
    model = SparseDMD(n_delays=2).fit(frame)
    with pytest.warns(UserWarning, match="1 gap") as caught:
        model.forecast(1, frame.drop(frame.index[20]))
    assert len(caught) == 1


def test_a_missing_stamp_is_an_error():
    with pytest.raises(ValueError, match="Row 7 of X has no time stamp"):
        SparseDMD().fit(pd.DataFrame(X, REGULAR["weeks"].where(np.arange(60) != 7)))


def test_other_labels_are_kept_and_not_taken_for_times():
    columns = pd.MultiIndex.from_product(
        [list("uv"), range(4)], names=["part", "probe"]
    )
    frame = pd.DataFrame(X, [f"frame {i}" for i in range(60)], columns)
    model = SparseDMD(dt=2).fit(frame)
    pd.testing.assert_frame_equal(model.reconstruct(), frame, atol=1e-8)
    assert model.forecast(2).index.tolist() == [60, 61]
    assert model.reconstruct([-2, 1]).index.tolist() == [-2, 1]


def test_polars_comes_back_as_polars():
    frame = pl.DataFrame(X, list("abcdefgh"), orient="row")
    forecast = SparseDMD().fit(frame[:52]).forecast(8)
    assert forecast.columns == frame.columns
    assert_allclose(forecast.to_numpy(), X[52:], atol=1e-8)


@pytest.mark.parametrize(
    "time",
    [
        dates("2020", "MS").to_numpy(),
        xr.date_range(
            "2000", periods=60, freq="MS", calendar="noleap", use_cftime=True
        ),
        xr.date_range(
            "2000", periods=60, freq="10D", calendar="360_day", use_cftime=True
        ),
    ],
)
def test_a_data_array_keeps_its_labels_wherever_time_is(time):
    coords = {
        "time": time,
        "y": [10, 20],
        "depth": 5.0,
        "area": (("y", "x"), np.ones((2, 4))),
    }
    field = xr.DataArray(
        X.reshape(60, 2, 4), coords, ["time", "y", "x"], "u", {"units": "m/s"}
    )
    model = SparseDMD().fit(field[:40].transpose("y", "time", "x"))
    forecast = model.forecast(20)
    xr.testing.assert_allclose(forecast, field[40:], atol=1e-8)
    assert (forecast.name, forecast.attrs) == ("u", {"units": "m/s"})
    assert_allclose(model.predict(field[:-1].transpose()), field[1:], atol=1e-8)
    modes = model.to_xarray()
    assert modes.dims == ("mode", "y", "x")
    assert_array_equal(modes.sel(y=20), model.modes_[:, 1])
    assert_array_equal(modes["frequency"], model.frequencies_)


def test_sea_surface_temperatures_have_a_mean_and_an_annual_cycle():
    file = f"{iris_sample_data.path}/ostia_monthly.nc"
    with xr.open_dataset(file, decode_timedelta=False) as data:
        field = data["surface_temperature"]
        model = SparseDMD(n_modes=3).fit(field)
        assert_array_equal(model.to_xarray().isnull()[0], field.isnull()[0])
    assert model.summary()["period"].round(1).tolist() == [np.inf, 11.8, 11.8]
    assert str(model.forecast(1)["time"].values[0]).startswith("2010-10-16T12")
