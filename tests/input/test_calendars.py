"""Every frequency is checked and continued as pandas and xarray would continue it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas import offsets

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations

X = make_oscillations(40, 8, random_state=0).data
ALIASES = """B W W-WED WOM-2TUE ME MS BME BMS SME SMS QE QS-FEB BQE BQS YE YS-JUL BYE
BYS D h min s ms us"""
INFERABLE = ALIASES.split()
OFFSETS = [
    *map(pd.tseries.frequencies.to_offset, [*INFERABLE, "C", "CBME", "CBMS", "bh"]),
    offsets.CustomBusinessDay(weekmask="Sun Tue Wed", holidays=["2001-03-06"]),
    offsets.CustomBusinessHour(start="06:00"),
    offsets.LastWeekOfMonth(weekday=4),
    offsets.FY5253(),
    offsets.Easter(),
    pd.DateOffset(hours=2),
    pd.DateOffset(months=1, days=1),
]
starts = st.integers(0, 800).map(lambda n: pd.Timestamp("2001") + pd.Timedelta(days=n))


def assert_continued(index):
    model = SparseDMD(0).fit(pd.DataFrame(X[:30], index[:30]))
    assert list(model.reconstruct().index) == list(index[:30])
    assert list(model.forecast(10).index) == list(index[30:])
    later = model.forecast(5, pd.DataFrame(X[34:35], index[34:35]))
    assert list(later.index) == list(index[35:])


@pytest.mark.parametrize("offset", OFFSETS, ids=lambda offset: repr(offset)[:30])
@settings(max_examples=6)
@given(starts, st.integers(1, 3), st.sampled_from([None, "Europe/Paris"]))
def test_a_declared_frequency(offset, start, multiple, zone):
    start += pd.Timedelta(hours=9)
    wall_hours = offset == pd.DateOffset(hours=2)  # These may not exist in a zone.
    zone = None if wall_hours else zone
    # With months and days together, pandas may give fewer dates than were asked for.
    index = pd.date_range(start, periods=42, freq=offset * multiple, tz=zone)
    assert_continued(index[:40])


@pytest.mark.parametrize("alias", [*INFERABLE, "bh", "3bh"])
@settings(max_examples=6)
@given(starts)
def test_a_frequency_that_was_lost_in_a_file(alias, start):
    assert_continued(pd.Index(list(pd.date_range(start, periods=40, freq=alias))))


@pytest.mark.parametrize(
    ("index", "dtype"),
    [
        (pd.date_range("2020", periods=40, freq="MS"), "timestamp[ns][pyarrow]"),
        (pd.date_range("2020", periods=40, freq="W"), "date32[pyarrow]"),
        (
            pd.date_range("2021-02-22", periods=40, tz="Europe/Paris"),
            "timestamp[us, tz=Europe/Paris][pyarrow]",
        ),
        (pd.timedelta_range("0s", periods=40, freq="2s"), "duration[ms][pyarrow]"),
        (pd.Index(np.arange(40) / 2, name="time"), "double[pyarrow]"),
        (pd.Index(np.arange(40), name="time"), "Int64"),
    ],
)
def test_stamps_in_arrow_and_nullable_dtypes(index, dtype):
    index = index.astype(dtype)
    assert_continued(index)
    with pytest.raises(ValueError, match="newest first"):
        SparseDMD().fit(pd.DataFrame(X, index[::-1]))
    with pytest.warns(UserWarning, match="1 gap"):
        SparseDMD().fit(pd.DataFrame(X[1:], index.delete(20)))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize("freq", ["6h", "D", "MS", "ME", "QS-DEC", "QE", "YS", "YE"])
@pytest.mark.parametrize("cftime", [True, False])
def test_model_calendars_and_the_middles_of_their_intervals(calendar, freq, cftime):
    options = {"calendar": calendar if cftime else "standard", "use_cftime": cftime}
    edges = xr.date_range("2000", periods=41, freq=freq, **options).values
    middles = [edges[:-1] + np.diff(edges) / 2] if "E" not in freq[1:2] else []
    for stamps in [edges[:-1], *middles]:
        field = xr.DataArray(X.T, {"when": stamps}, ["x", "when"])
        forecast = SparseDMD(0).fit(field[:, :30]).forecast(10)
        assert list(forecast["when"].values) == list(stamps[30:])


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020", periods=40, freq="2Q"),
        pd.timedelta_range("0h", periods=40, freq="6h"),
    ],
)
def test_periods_and_durations_are_time_under_any_name(index):
    field = xr.DataArray(X.T, {"lead": index}, ["x", "lead"])
    forecast = SparseDMD().fit(field[:, :30]).forecast(10)
    assert list(forecast.indexes["lead"]) == list(index[30:])
    np.testing.assert_allclose(forecast, X[30:], atol=1e-8)


def test_a_small_change_of_step_adds_up():
    times = pd.Index(np.cumsum(np.repeat([0.5, 0.55], 20)), name="time")
    with pytest.warns(UserWarning, match="uneven: row 19"):
        SparseDMD().fit(pd.DataFrame(X, times * np.linspace(1, 1.01, 40)))
