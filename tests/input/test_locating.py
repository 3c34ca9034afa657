"""Times and stamps that are given are read on the record's own axis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skdmdsp import AutoSparseDMD, SparseDMD


def wave(rows):
    return np.cos(0.7 * np.asarray(rows)[:, None] + np.arange(3))


AXES = {
    "numbers": pd.Index(1 + 0.05 * np.arange(100), name="time"),
    "rows": pd.RangeIndex(500, 600),
    "durations": pd.timedelta_range("1h", periods=100, freq="10s"),
    "periods": pd.period_range("2001", periods=100, freq="Q"),
    "summer time": pd.date_range("2021-03-20", periods=100, tz="Europe/Oslo"),
    "model months": xr.date_range("2000", periods=100, freq="MS", calendar="360_day"),
    **{
        freq: pd.date_range("2020-03-02", periods=100, freq=freq)
        for freq in ["B", "MS", "ME", "QS", "SMS", "W", "BME", "bh"]
    },
}


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("axis", AXES)
def test_stamps_before_within_and_after_count_on_the_calendar(axis, declared):
    index = AXES[axis]
    own = index[20:80] if declared else index[list(range(20, 80))].copy()
    if not declared and isinstance(own, pd.DatetimeIndex):
        own.freq = None
    model = SparseDMD(dt=3.0).fit(pd.DataFrame(wave(range(20, 80)), own))
    found = model.reconstruct(index)
    assert_allclose(found, wave(range(100)), atol=1e-6)
    assert list(found.index) == list(index)


def test_a_coordinate_is_read_on_its_axis_and_bare_numbers_are_not():
    field = xr.DataArray(wave(range(100)), {"time": AXES["numbers"]}, ["time", "x"])
    model = AutoSparseDMD(dt="auto").fit(field)
    assert_allclose(model.reconstruct(field.time[::7]), field[::7], atol=1e-6)
    assert_allclose(model.reconstruct(field.time[3]), field[3:4], atol=1e-6)
    assert_allclose(model.reconstruct([0.0]), field[:1], atol=1e-6)


def test_an_index_of_runs_and_times():
    trials = [
        pd.DataFrame(wave(np.arange(40) + 5 * k), AXES["B"][k : 40 + k])
        for k in range(3)
    ]
    frame = pd.concat(trials, keys=list("abc"))
    model = SparseDMD().fit(frame)
    for part in (frame, frame.loc[["b"]].iloc[5:9]):
        pd.testing.assert_frame_equal(model.reconstruct(part.index), part, atol=1e-6)
    with pytest.raises(ValueError, match="names the run 'z'"):
        model.reconstruct(pd.concat(trials[:1], keys=["z"]).index)


def test_labels_name_rows():
    frame = pd.DataFrame(wave(range(40)), [f"frame {row}" for row in range(40)])
    model = SparseDMD().fit(frame)
    assert_allclose(model.reconstruct(frame.index[[7, 3]]), wave([7, 3]), atol=1e-6)
    with pytest.raises(ValueError, match="must name one row"):
        model.reconstruct(["frame 99"])


def test_text_on_a_model_calendar():
    days = xr.date_range("2000", periods=80, calendar="360_day")
    model = SparseDMD().fit(
        xr.DataArray(wave(range(80)), {"time": days}, ["time", "x"])
    )
    assert_allclose(model.reconstruct("2000-02-30"), wave([59]), atol=1e-6)


@pytest.mark.parametrize("rows", [np.arange(100), np.r_[:40, 45:100]])
def test_the_step_of_given_times_is_the_default(rows):
    model = AutoSparseDMD().fit(wave(rows), times=7 + 0.01 * rows)
    assert model.dt_ == pytest.approx(0.01)
    assert_allclose(model.forecast(2), wave([100, 101]), atol=1e-5)
    assert AutoSparseDMD().fit(wave(range(100))).dt_ == 1


@pytest.mark.parametrize(
    "dtype",
    [
        "timestamp[ms][pyarrow]",
        "timestamp[ms, tz=Europe/Oslo][pyarrow]",
        "duration[ms][pyarrow]",
    ],
)
def test_rounded_arrow_stamps_are_continued_in_their_unit(dtype):
    stamps = pd.to_timedelta(np.arange(103) / 30, "s").round("ms").as_unit("ms")
    if "timestamp" in dtype:
        stamps = (
            stamps + pd.Timestamp("2020", tz="Europe/Oslo" if "tz" in dtype else None)
        ).as_unit("ms")
    model = SparseDMD().fit(pd.DataFrame(wave(range(100)), stamps[:100].astype(dtype)))
    index = model.forecast(3).index
    assert index.dtype == dtype
    assert abs(index[-1] - stamps[-1]) <= pd.Timedelta("1ms")


def test_an_index_of_times_is_no_index_of_positions():
    times = 1000 + 5 * np.arange(100)
    frame = pd.DataFrame(wave(range(100)))
    model = AutoSparseDMD().fit(frame, times=times)
    for t in (pd.Index(times), xr.DataArray(times), frame.index):
        assert_allclose(model.reconstruct(t), frame, atol=1e-5)
    model = SparseDMD(dt=0.1).fit(frame)
    assert_allclose(model.reconstruct(pd.Index([0.1, 2.0])), wave([1, 20]), atol=1e-6)


def test_the_index_of_runs_given_apart_and_of_calendar_levels():
    frame = pd.DataFrame(wave(np.r_[:50, 7:57]), AXES["MS"])
    model = SparseDMD().fit(frame, runs=np.arange(100) // 50)
    assert_allclose(model.reconstruct(frame.index), frame, atol=1e-6)
    levels = pd.MultiIndex.from_product(
        [range(2000, 2005), range(1, 13)], names=["year", "month"]
    )
    model = SparseDMD().fit(pd.DataFrame(wave(range(60)), levels))
    assert_allclose(model.reconstruct(levels[20:30]), wave(range(20, 30)), atol=1e-6)
