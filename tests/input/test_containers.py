"""Every label, mask and unit is used, or else refused or warned of."""

import datetime
import io

import dask.array as da
import dask.dataframe as dd
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import xarray as xr
from astropy import table, units
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath
from skdmdsp import performance_loss_scorer as scorer
from skdmdsp.exceptions import DataWarning


def wave(steps, width=4, period=11):
    phases = 2 * np.pi * np.c_[steps] / period + np.arange(width)
    return np.cos(phases) + np.random.default_rng(0).normal(0, 0.01, phases.shape)


def period(model):
    return 1 / abs(model.frequencies_[0])


X = wave(np.arange(80))
U = np.random.default_rng(1).normal(size=(80, 2))
Y = signal.lfilter([0, 1], [1, -0.6], U @ [[1], [-3]], axis=0)
TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "astropy": table.Table,
    "xarray": lambda columns: xr.DataArray(pd.DataFrame(columns), dims=["t", "name"]),
    "dask": lambda columns: dd.from_pandas(pd.DataFrame(columns), npartitions=2),
}


def named(kind, values, names, order=slice(None)):
    return TABLES[kind](dict(list(zip(names, values.T, strict=True))[order]))


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("first", TABLES)
@pytest.mark.parametrize("later", TABLES)
def test_columns_are_matched_between_any_two_tables(first, later):
    backward = slice(None, None, -1)
    model = SparseDMD().fit(named(first, X, "abcd"))
    predicted = model.predict(named(later, X, "abcd", backward))
    assert_allclose(predicted[:-1], X[1:], atol=0.06)
    with pytest.raises(ValueError, match="should match"):
        model.score(named(later, X, "abce"))
    model = SparseDMD().fit(Y, inputs=named(first, U, "pq"))
    assert model.score(Y, inputs=named(later, U, "pq", backward)) > -1e-6


@pytest.mark.parametrize("kind", TABLES)
def test_weights_by_name_and_gaps_in_any_table(kind):
    gappy = np.where(np.arange(80)[:, None] % 9 == np.arange(4), np.nan, X)
    expected = AutoSparseDMD(feature_weight=[1, 2, 3, 4]).fit(gappy)
    model = AutoSparseDMD(feature_weight={"d": 4, "c": 3, "b": 2, "a": 1})
    assert model.fit(named(kind, gappy, "abcd")).loss_ == pytest.approx(expected.loss_)


def test_nulls_of_any_type_are_gaps_and_text_is_refused():
    columns = {"a": [1, None, 3], "b": [True, False, None]}
    for make in (pa.table, pl.DataFrame):
        with pytest.raises(ValueError, match=r"first at X\[1, 0\]"):
            SparseDMD().fit(make(columns))
        with pytest.raises(ValueError, match="Column 'c'"):
            SparseDMD().fit(make(columns | {"c": list("xyz")}))


@pytest.mark.parametrize("names", [[7, 3], [("v", 1), ("v", 2)], [0, 1]], ids=str)
def test_inputs_are_matched_by_labels_of_any_type(names):
    inputs = pd.DataFrame(U, columns=pd.Index(names))
    assert (
        SparseDMD().fit(Y, inputs=inputs).score(Y, inputs=inputs.iloc[:, ::-1]) > -1e-6
    )


@pytest.mark.parametrize("argument", ["inputs", "times", "runs"])
def test_an_argument_in_another_row_order_is_refused(argument):
    values = pd.Series(np.arange(80.0) // (40 if argument == "runs" else 1))
    with pytest.raises(ValueError, match=f"{argument} has its rows in another order"):
        AutoSparseDMD().fit(pd.DataFrame(X), **{argument: values[::-1]})


def test_inputs_at_the_same_instants_in_any_form():
    days = pd.date_range("2021-03", periods=80, tz="UTC")
    frame = pd.DataFrame(Y, days)
    for same in (days.tz_convert("Asia/Tokyo"), days.as_unit("s"), days.astype(str)):
        assert SparseDMD().fit(frame, inputs=pd.DataFrame(U, same)).loss_ < 1e-6
    with pytest.raises(ValueError, match="other dates"):
        SparseDMD().fit(frame, inputs=pd.DataFrame(U, days.tz_localize(None)))


def test_masks_of_astropy():
    mask = np.random.default_rng(0).random(X.shape) < 0.2
    expected = AutoSparseDMD().fit(np.where(mask, np.nan, X)).eigs_
    spoilt = np.where(mask, 0, X)
    for data in (
        Masked(spoilt, mask=mask),
        Masked(spoilt * units.m, mask=mask),
        list(Masked(spoilt, mask=mask)),
        table.Table(np.ma.array(spoilt, mask=mask)),
    ):
        assert_allclose(AutoSparseDMD().fit(data).eigs_, expected)


def test_units_are_converted_to_those_of_the_fit():
    hours = np.arange(80) * units.h
    model = AutoSparseDMD().fit(X * units.m, times=hours)
    other = model.predict(100 * X * units.cm, times=hours.to(units.s))
    assert_allclose(other, model.predict(X, times=hours.value), atol=1e-9)
    assert_allclose(model.reconstruct(hours.to(units.day)), X, atol=0.05)
    with pytest.raises(ValueError, match="cannot be converted"):
        model.predict(X * units.kg)
    newtons, kilonewtons = (
        table.QTable((U * units.N).to(unit), names=["p", "q"]) for unit in ("N", "kN")
    )
    assert SparseDMD().fit(Y, inputs=newtons).score(Y, inputs=kilonewtons) > -1e-6
    field = xr.DataArray(X, dims=["time", "x"], attrs={"units": "K"})
    with pytest.warns(DataWarning, match=r"in 'degC', but .* in 'K'"):
        SparseDMD().fit(field).score(field.assign_attrs(units="degC"))


def test_a_list_of_snapshots_in_different_orders_is_refused():
    rows = [row for _, row in pd.DataFrame(X).iterrows()]
    with pytest.raises(ValueError, match=r"Snapshot 79 .* another order"):
        SparseDMD().fit([*rows[:-1], rows[-1][::-1]])


@pytest.fixture
def stored(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = np.where(np.arange(4) == 1, -999, X)
        file["x"].attrs["_FillValue"] = -999.0
        yield file["x"]


def test_fills_are_missing_in_a_file_and_where_dask_has_masked_them(stored):
    assert np.isnan(SparseDMD().fit(stored).modes_[0, 1])
    by_hand = da.ma.masked_equal(da.from_array(stored, (20, 2)), -999) - 5
    assert np.isnan(SparseDMD().fit(by_hand).compute().modes_[0, 1])


def test_fills_that_nothing_declares_are_warned_of(stored):
    data = da.from_array(stored, (20, 2))
    for undeclared in (data, data.persist(), stored[:]):
        with pytest.warns(DataWarning, match=r"Feature\(s\) 1 stay at -999"):
            SparseDMD().fit(undeclared)
    with pytest.warns(DataWarning, match=r"Feature\(s\) 1, 5 stay at -1272.15"):
        SparseDMD().fit(da.hstack([data, data]) - 273.15)


def test_fills_of_netcdf_behind_dask(tmp_path):
    field = xr.DataArray(
        np.where(np.arange(4) == 1, np.nan, X), dims=["t", "x"], name="v"
    )
    field.to_netcdf(tmp_path / "v.nc", encoding={"v": {"_FillValue": -5.0}})
    with xr.open_dataarray(tmp_path / "v.nc", chunks={}, mask_and_scale=False) as raw:
        assert np.isnan(SparseDMD().fit(raw).compute().modes_[0, 1])
    with netCDF4.Dataset(tmp_path / "v.nc") as file:
        data = da.from_array(file["v"], lock=True)
        assert np.isnan(SparseDMD().fit(data).compute().modes_[0, 1])


@pytest.mark.parametrize(
    "hours", [range(8, 16), range(9, 17), range(0, 24, 5)], ids=str
)
def test_some_hours_of_every_day_are_elapsed_time(hours):
    stamps = pd.date_range("2020-01-06", periods=480, freq="h")
    kept = np.flatnonzero(stamps.hour.isin(hours))
    frame = pd.DataFrame(wave(kept, period=37), stamps[kept])
    assert period(AutoSparseDMD(dt=hours.step).fit(frame)) == pytest.approx(
        37, rel=1e-3
    )


def test_a_rule_is_not_forced_on_stamps_that_break_it():
    for freq, shift in [("W-SUN", "3D"), ("MS", "14D"), ("B", "5h")]:
        stamps = pd.date_range("2020", periods=83, freq=freq)
        model = SparseDMD().fit(pd.DataFrame(X, stamps[:80]))
        shifted = stamps + pd.Timedelta(shift)
        forecast = model.forecast(3, pd.DataFrame(X, shifted[:80]))
        assert list(forecast.index) == list(shifted[80:])


def test_another_step_on_another_kind_of_clock_is_noticed():
    model = SparseDMD().fit(
        pd.DataFrame(X, pd.period_range("2000", periods=80, freq="M"))
    )
    model.score(pd.DataFrame(X, pd.date_range("2000", periods=80, freq="MS")))
    with pytest.warns(DataWarning, match="that are 3 steps of the fit"):
        model.score(pd.DataFrame(X, pd.period_range("2000", periods=80, freq="Q")))


@pytest.mark.parametrize("form", ["text", "objects"])
def test_offsets_that_change_are_instants(form):
    stamps = pd.date_range("2022-10-29", periods=81, freq="h", tz="Europe/Lisbon")
    frame = pd.read_csv(io.StringIO(pd.DataFrame(X, stamps[:80]).to_csv()), index_col=0)
    if form == "objects":
        frame.index = pd.Index(map(datetime.datetime.fromisoformat, frame.index))
    assert SparseDMD().fit(frame).forecast(1).index[0] == stamps[80]


@pytest.mark.parametrize(
    "name", ["Time (s)", "t [ms]", "time_s", "elapsed_time", "year"]
)
@pytest.mark.parametrize("labelled", [lambda frame: frame, xr.DataArray])
def test_a_numeric_axis_is_time_under_many_names(name, labelled):
    rows = np.r_[:30, 35:80]
    data = labelled(pd.DataFrame(X[rows], pd.Index(5 + rows / 4, name=name)))
    model = AutoSparseDMD(dt="auto").fit(data)
    assert (model.dt_, period(model)) == pytest.approx((0.25, 2.75), rel=1e-3)


def test_a_cycle_of_labels_is_not_time_and_coded_dates_are_named():
    SparseDMD().fit(pd.DataFrame(X, pd.Index(np.arange(80) % 12, name="month")))
    codes = pd.period_range("2001", periods=80, freq="M").strftime("%Y%m").astype(int)
    with pytest.warns(DataWarning, match="seem to spell dates"):
        AutoSparseDMD().fit(pd.DataFrame(X, codes.rename("date")))


@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV, SparseDMDPath])
def test_the_automatic_step(estimator):
    axis = ("n", (np.arange(80) / 30).round(3), {"units": "seconds since 2020-01-01"})
    model = estimator(dt="auto").fit(xr.DataArray(X.T, {"n": axis}, ["x", "n"]))
    model = model.select() if estimator is SparseDMDPath else model
    assert period(model) == pytest.approx(11 / 30, rel=1e-3)
    assert model.forecast(1).n.attrs == axis[2]
    for data in (
        X,
        pd.DataFrame(X),
        pd.DataFrame(X, pd.date_range("2020", periods=80)),
    ):
        with pytest.raises(ValueError, match="needs a numeric time axis"):
            estimator(dt="auto").fit(data)


def test_the_automatic_step_of_given_times():
    times = np.r_[:30, 35:85] / 8
    model = AutoSparseDMD(dt="auto", frequency_range=(0.5, 1))
    model.fit(wave(8 * times), times=times)
    assert model.dt_ == 1 / 8
    assert_allclose(model.forecast(2), wave([85, 86]), atol=0.05)


def test_dates_of_the_stations_do_not_make_them_time():
    coords = {"built": ("station", pd.date_range("1990", periods=4, freq="YS"))}
    data = xr.DataArray(X, coords, ["t", "station"])
    assert SparseDMD().fit(data).n_features_in_ == 4
    assert SparseDMD().fit(data.T).n_features_in_ == 4
    with pytest.warns(DataWarning, match="'sample', is read as time"):
        assert SparseDMD().fit(data.rename(t="sample")).n_features_in_ == 4
    dated = {"date": ("obs", pd.date_range("2020", periods=80))}
    assert SparseDMD().fit(xr.DataArray(X.T, dated, ["x", "obs"])).n_features_in_ == 4


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [0, 2, 1]], ids=str)
def test_time_at_any_level_of_the_index(order):
    levels = {"who": list("ab"), "trial": [1, 2], "time": np.arange(20.0)}
    index = pd.MultiIndex.from_product(levels.values(), names=levels)
    values = np.vstack([wave(np.arange(20) + 3 * k) for k in range(4)])
    frame = pd.DataFrame(values, index.reorder_levels(order))
    pd.testing.assert_frame_equal(
        SparseDMD().fit(frame).reconstruct(), frame, atol=0.05
    )


def test_a_long_table_is_refused_and_grouped_months_are_a_calendar():
    months = pd.date_range("2000-03", periods=80, freq="MS", name="date")
    frame = pd.DataFrame(X, months, list("abcd"))
    with pytest.raises(ValueError, match="unstack"):
        SparseDMD().fit(frame.stack().to_frame())
    frame = frame.drop(months[30:34])
    grouped = frame.groupby([frame.index.year, frame.index.month]).mean()
    assert_allclose(
        AutoSparseDMD().fit(grouped).eigs_, AutoSparseDMD().fit(frame).eigs_
    )


def test_routing_reaches_a_plain_function_and_a_pipeline():
    values = np.vstack([wave(np.arange(20) + 3 * k) for k in range(4)])
    runs = np.repeat(range(4), 20)
    with sklearn.config_context(enable_metadata_routing=True):
        model = SparseDMD().set_fit_request(runs=True).set_score_request(runs=True)
        for scoring in (scorer, {"score": scorer}):
            search = GridSearchCV(
                model,
                {"n_modes": [2]},
                scoring=scoring,
                cv=GroupKFold(2),
                refit="score",
            )
            assert search.fit(values, runs=runs, groups=runs).best_score_ > -3
        pipeline = make_pipeline(MaxAbsScaler(), SparseDMD())
        split = [(np.arange(60), np.arange(60, 80))]
        assert cross_val_score(pipeline, Y, cv=split, params={"inputs": U})[0] > -1e-6
