"""What the CF conventions call data, and what they call missing."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skdmdsp import (
    AutoSparseDMD,
    ModeTracker,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    performance_loss,
)

RNG = np.random.default_rng(0)
X = np.cos(0.7 * np.arange(120)[:, None] + np.arange(8)) + RNG.normal(0, 0.02, (120, 8))
RANGE = {"valid_range": [270.0, 320.0]}


def has_the_tone(model):
    return np.isclose(model.frequencies_, 0.7 / (2 * np.pi), atol=1e-3).any()


@pytest.mark.parametrize("place", ["attrs", "encoding"])
@pytest.mark.parametrize(
    ("owner", "key", "text"),
    [
        ("u", "grid_mapping", "grid"),
        ("u", "grid_mapping", "grid: x"),
        ("u", "cell_measures", "area: grid"),
        ("time", "climatology", "grid"),
        ("x", "bounds", "grid"),
    ],
)
def test_what_describes_the_grid_is_not_fitted(owner, key, text, place):
    data = xr.Dataset(
        {"u": (("time", "x"), X), "grid": ("time", np.full(120, -2147483647))},
        {"time": np.arange(120.0), "x": np.arange(8.0)},
    )
    getattr(data.variables[owner], place)[key] = text
    model = SparseDMD().fit(data)
    assert has_the_tone(model)
    assert list(model.forecast(2, data).data_vars) == ["u"]


def test_a_term_of_the_vertical_coordinate_is_data():
    level = ("s", [0.5], {"formula_terms": "s: s eta: zeta"})
    data = xr.Dataset(
        {"zeta": (("time", "x"), X), "u": (("time", "x"), X)}, {"s": level}
    )
    assert list(SparseDMD().fit(data).forecast(1).data_vars) == ["zeta", "u"]


@pytest.mark.parametrize("lazy", [False, True])
def test_what_joining_has_repeated_in_time_is_not_fitted(lazy):
    depth = np.broadcast_to(np.r_[np.nan, RNG.uniform(100, 5000, 7)], X.shape)
    flags = ("time", np.arange(120) % 3, {"flag_meanings": "good fair bad"})
    data = xr.Dataset(
        {"u": (("time", "x"), X), "h": (("time", "x"), depth), "qc": flags}
    )
    data = data.chunk(time=60) if lazy else data
    model = SparseDMD(n_modes=2).fit(data)
    assert has_the_tone(model)
    assert list(model.forecast(1, data).data_vars) == ["u"]


def test_a_variable_that_changes_late_is_data_in_every_window():
    data = xr.Dataset(
        {"u": (("time", "x"), X), "valve": ("time", np.arange(120) >= 110)}
    )
    assert "valve" in SparseDMD().fit(data).forecast(1)
    assert has_the_tone(ModeTracker(SparseDMD(), window=40).fit(data))


@pytest.mark.parametrize("container", ["Dataset", "frame"])
def test_coarse_variables_keep_their_rounding_beside_a_fine_one(container):
    clean = np.cos(0.6 * np.arange(100)[:, None] + np.arange(20))
    frame = pd.DataFrame(clean.astype("f4")).add_prefix("s").assign(fine=clean[:, 0])
    data = frame.to_xarray() if container == "Dataset" else frame
    assert SparseDMD(rank="full").fit(data).rank_ == 2


def test_weights_are_matched_to_a_coordinate_by_their_index():
    field = xr.DataArray(X, {"v": list("abcdefgh")}, ["time", "v"])
    weights = pd.Series(np.arange(1.0, 9) ** 3, list("abcdefgh"))
    fits = [
        SparseDMD(feature_weight=one).fit(field).loss_
        for one in (weights.values, weights[::-1], xr.Dataset(weights.to_dict()))
    ]
    assert_allclose(fits, fits[0])


@pytest.mark.parametrize("container", ["Dataset", "frame"])
def test_a_fine_variable_keeps_its_digits_beside_coarse_ones(container):
    frame = pd.DataFrame(1e5 + 1e-3 * X[:, :3], columns=list("abc"))
    frame[list("defg")] = np.float32(1e-4 * X[:, :4])
    data = frame.to_xarray() if container == "Dataset" else frame
    assert has_the_tone(SparseDMD().fit(data))


class TestTimeDimension:
    FIELD = xr.DataArray(X.T, dims=["probe", "frame"])

    @pytest.mark.parametrize("kind", [SparseDMD, SparseDMDCV, AutoSparseDMD])
    @pytest.mark.parametrize("as_dataset", [False, True])
    def test_it_can_be_named(self, kind, as_dataset):
        data = self.FIELD.to_dataset(name="u") if as_dataset else self.FIELD
        model = kind(time_dim="frame").fit(data)
        assert has_the_tone(model)
        assert dict(model.forecast(3, data).sizes) == {"frame": 3, "probe": 8}

    def test_a_path_and_a_tracker_keep_to_it(self):
        assert has_the_tone(SparseDMDPath(time_dim="frame").fit(self.FIELD).select())
        tracker = ModeTracker(SparseDMD(time_dim="frame"), window=60)
        assert has_the_tone(tracker.fit(self.FIELD))

    def test_a_wrong_name_and_a_tie_are_refused(self):
        with pytest.raises(ValueError, match="none of the dimensions"):
            SparseDMD(time_dim="step").fit(self.FIELD)
        data = xr.Dataset(
            {"u": (("n", "x"), X), "h": (("eta", "xi"), np.ones((50, 50)))}
        )
        with pytest.raises(ValueError, match=r"could be time.*time_dim"):
            SparseDMD().fit(data)
        assert has_the_tone(SparseDMD(time_dim="n").fit(data))


class TestValidRange:
    LAND = np.where(np.arange(8) == 2, 400, 290 + X)

    @pytest.mark.parametrize("chunks", [None, {}])
    @pytest.mark.parametrize("packed", [False, True])
    def test_xarray_gives_what_netcdf4_does(self, tmp_path, chunks, packed):
        attrs = {"valid_range": np.array([-1000, 4000], "i2")} if packed else RANGE
        packing = {
            "dtype": "i2",
            "scale_factor": 0.01,
            "add_offset": 280,
            "_FillValue": -32767,
        }
        field = xr.DataArray(self.LAND, dims=["time", "x"], name="v", attrs=attrs)
        field.to_netcdf(tmp_path / "v.nc", encoding={"v": packing if packed else {}})
        with netCDF4.Dataset(tmp_path / "v.nc") as file:
            expected = np.isnan(SparseDMD().fit(file["v"]).forecast(1))
        with xr.open_dataarray(tmp_path / "v.nc", chunks=chunks) as opened:
            future = SparseDMD().fit(opened).forecast(1).compute()
        assert expected.sum() == 1
        assert (np.isnan(future.values) == expected).all()
        assert "valid_range" not in future.attrs

    def test_an_hdf5_file_with_one_limit(self, tmp_path):
        with h5py.File(tmp_path / "v.h5", "w") as file:
            file.create_dataset("v", data=self.LAND).attrs["valid_max"] = 320
            assert np.isnan(SparseDMD().fit(file["v"]).forecast(1)).sum() == 1

    @pytest.mark.parametrize("limits", [(270.0, 320.0), (0.0, 100.0)])
    def test_a_range_that_arithmetic_has_outdated_masks_nothing(self, limits):
        anomalies = xr.DataArray(X, dims=["time", "x"], attrs={"valid_range": limits})
        assert SparseDMD().fit(anomalies).loss_ < 5

    @pytest.mark.parametrize("lazy", [False, True])
    @pytest.mark.parametrize(
        ("attrs", "code"), [(RANGE, 400), (RANGE, 321), ({"valid_min": 0}, -99)]
    )
    def test_codes_outside_are_missing_without_a_file(self, attrs, code, lazy):
        values = np.where(np.arange(8) == 2, code, 290 + X)
        field = xr.DataArray(values, dims=["time", "x"], attrs=attrs)
        model = SparseDMD().fit(field.chunk() if lazy else field)
        assert np.isnan(model.forecast(1).values).sum() == 1

    def test_files_that_were_packed_differently_lose_nothing(self, tmp_path):
        rising = 280 + X + np.linspace(0, 10, 120)[:, None]
        attrs = {"valid_range": np.array([-32766, 32767], "i2")}
        field = xr.DataArray(rising, {"time": range(120)}, ["time", "x"], "v", attrs)
        for part in (field[:60], field[60:]):
            packing = {
                "scale_factor": np.ptp(part.values) / 65000,
                "add_offset": (part.values.max() + part.values.min()) / 2,
            }
            encoding = {"v": packing | {"dtype": "i2", "_FillValue": -32767}}
            part.to_netcdf(tmp_path / f"{int(part.time[0])}.nc", encoding=encoding)
        with xr.open_mfdataset(f"{tmp_path}/*.nc") as joined:
            assert SparseDMD().fit(joined).loss_ < 0.1


@pytest.mark.parametrize("as_dataset", [False, True])
def test_modes_and_deviations_do_not_describe_stored_values(as_dataset):
    attrs = RANGE | {"units": "K", "actual_range": [289, 291], "missing_value": 0.0}
    data = xr.DataArray(290 + X, dims=["time", "x"], name="v", attrs=attrs)
    data = data.to_dataset() if as_dataset else data
    model = AutoSparseDMD().fit(data)
    results = [
        model.to_xarray(),
        model.forecast(2, return_std=True)[1],
        model.impute(data, return_std=True)[1],
    ]
    if as_dataset:
        results = [one["v"] for one in (*results, model.predict(data, True)[1])]
    assert all(one.attrs == {"units": "K"} for one in results)
    assert (data["v"] if as_dataset else data).attrs == attrs


@pytest.mark.parametrize("name", ["mode", "eig", "frequency"])
def test_a_variable_may_be_named_like_a_column_of_the_table(name, tmp_path):
    data = xr.Dataset({"u": (("time", "x"), X), name: (("time", "x"), X)})
    modes = SparseDMD().fit(data).to_xarray()
    assert list(modes.data_vars) == ["u", name]
    abs(modes).to_netcdf(tmp_path / "modes.nc")


def test_levels_of_columns_become_coordinates(tmp_path):
    columns = pd.MultiIndex.from_product([["u", "v"], range(4)], names=["part", None])
    abs(SparseDMD().fit(pd.DataFrame(X, columns=columns)).to_xarray()).to_netcdf(
        tmp_path / "m.nc"
    )
    assert xr.load_dataarray(tmp_path / "m.nc")["part"].values.tolist() == [*"uuuuvvvv"]


NAMED = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "DataArray": lambda frame: xr.DataArray(frame, dims=["time", "x"]),
    "Dataset": lambda frame: frame.rename_axis("time").to_xarray(),
    "one variable": lambda frame: xr.DataArray(frame, dims=["time", "x"]).to_dataset(
        name="v"
    ),
}


@pytest.mark.parametrize("later", NAMED)
@pytest.mark.parametrize("first", NAMED)
def test_names_are_matched_or_refused_in_every_pair_of_containers(first, later):
    frame = pd.DataFrame(X[:, :4] * [1, 2, 3, 4], columns=list("abcd"))
    U = pd.DataFrame(
        np.random.default_rng(1).normal(size=(120, 2)), columns=["heat", "fan"]
    )
    frame += np.outer(U @ [1, -3], np.ones(4))
    model = SparseDMD().fit(NAMED[first](frame), inputs=NAMED[first](U))
    expected = model.transform(NAMED[first](frame), inputs=NAMED[first](U))
    turned, turned_inputs = (NAMED[later](one.iloc[:, ::-1]) for one in (frame, U))
    assert_allclose(model.transform(turned, inputs=turned_inputs), expected, atol=1e-9)
    assert performance_loss(NAMED[first](frame), turned) == 0
    with pytest.raises(ValueError, match="should match"):
        model.transform(
            NAMED[later](frame.rename(columns={"a": "z"})), inputs=turned_inputs
        )
    with pytest.raises(ValueError, match="should match"):
        model.transform(turned, inputs=NAMED[later](U.rename(columns={"fan": "z"})))


@pytest.mark.parametrize("series", [lambda name, u: pd.Series(u, name=name), pl.Series])
def test_the_name_of_a_single_input_is_matched(series):
    u = RNG.normal(size=120)
    model = SparseDMD().fit(X + u[:, None], inputs=series("heat", u))
    with pytest.raises(ValueError, match="should match"):
        model.transform(X, inputs=series("fan", u))


def test_names_cannot_stand_for_the_cells_of_several_variables():
    data = xr.Dataset({"u": (("time", "x"), X[:, :4]), "v": (("time", "x"), X[:, 4:])})
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    for first, later in [(data, frame), (frame, data)]:
        with pytest.raises(ValueError, match="should match"):
            SparseDMD().fit(first).transform(later)


@pytest.mark.parametrize("kind", [SparseDMD, AutoSparseDMD])
def test_a_dataset_is_predicted_as_a_dataset(kind):
    data = xr.Dataset(
        {"u": (("time", "x"), X[:, :4]), "v": (("y", "time"), X[:, 4:].T)}
    )
    predicted = kind().fit(data).predict(data)
    assert_allclose(predicted["v"][:, 20:-1], data["v"][:, 21:], atol=0.15)


@pytest.mark.parametrize(
    "trials",
    [[X[:40], X[40:80]], [X[:4], X[:5]], [pd.DataFrame(X[:4]).add_prefix("s")] * 30],
    ids=["few", "ragged", "named"],
)
def test_a_list_of_trials_is_refused(trials):
    with pytest.raises(ValueError, match=r"trials or snapshots.*runs="):
        SparseDMD().fit(trials)


def test_an_open_file_asks_for_a_variable(tmp_path):
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file["u"] = X
        with pytest.raises(TypeError, match=r"variables \['u'\]"):
            SparseDMD().fit(file)
