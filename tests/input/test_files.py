"""What files declare, and what happens to them between two calls."""

import io
import pickle

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from skdmdsp import SparseDMD, SparseDMDPath, performance_loss
from skdmdsp._input.containers import unwrap
from skdmdsp.datasets import make_oscillations
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = make_oscillations(60, 24, noise=0.01, random_state=0).data.astype("f4")
LAND = np.where(np.arange(24) < 4, np.nan, X)
FIELD = xr.DataArray(LAND, dims=["time", "x"], name="v")


@pytest.mark.parametrize("opener", [h5py.File, netCDF4.Dataset])
@pytest.mark.parametrize("name", ["_FillValue", "missing_value"])
def test_fill_values_in_netcdf(tmp_path, opener, name):
    FIELD.to_netcdf(tmp_path / "v.nc", encoding={"v": {"_FillValue": None, name: 1e20}})
    with opener(tmp_path / "v.nc") as file:
        model = SparseDMD().fit(file["v"])
        loss = performance_loss(file["v"], model.reconstruct())
    reference.assert_same_model(model, SparseDMD().fit(LAND))
    assert loss == performance_loss(LAND, model.reconstruct())


@pytest.mark.parametrize("version", [2, 3])
def test_fill_values_in_zarr(tmp_path, version):
    encoding = {"v": {"_FillValue": -999.0}}
    FIELD.to_dataset().to_zarr(tmp_path, encoding=encoding, zarr_format=version)
    model = SparseDMD().fit(zarr.open_array(str(tmp_path / "v")))
    reference.assert_same_model(model, SparseDMD().fit(LAND))


def test_the_default_fill_of_zero_is_a_value(tmp_path):
    with h5py.File(tmp_path / "v.h5", "w") as file:
        stored = file.create_dataset("v", data=np.nan_to_num(LAND))
        assert np.isfinite(SparseDMD().fit(stored).modes_).all()


def test_blocks_follow_the_stored_chunks(tmp_path):
    field = xr.DataArray(np.ones((6, 8, 40)), dims=["y", "time", "x"], name="v")
    field.to_netcdf(tmp_path / "v.nc", encoding={"v": {"chunksizes": (3, 8, 10)}})
    field.to_zarr(tmp_path / "z", encoding={"v": {"chunks": (3, 8, 10)}})
    with netCDF4.Dataset(tmp_path / "v.nc") as file:
        assert unwrap(file["v"]).data.chunks == (3, 8, 10)
    for name, engine in (("v.nc", "netcdf4"), ("z", "zarr")):
        with xr.open_dataset(tmp_path / name, engine=engine) as data:
            assert unwrap(data["v"]).data.chunks == (8, 3, 10)


@pytest.mark.parametrize("opener", [h5py.File, netCDF4.Dataset])
def test_a_path_outlives_its_file(tmp_path, opener):
    FIELD.to_netcdf(tmp_path / "v.nc")
    with opener(tmp_path / "v.nc") as file:
        path = SparseDMDPath().fit(file["v"])
    saved = pickle.loads(pickle.dumps(path))
    assert_array_equal(saved.losses_, path.losses_)
    for closed in (path, saved):
        with pytest.raises(OSError, match="open"):
            closed.select(n_modes=6)


@pytest.mark.parametrize("shape", [(60, 24), (60, 4000), (9000, 20)])
@pytest.mark.parametrize("change", ["one value", "sign", "later rows reversed"])
def test_select_notices_changed_data(shape, change):
    data = make_oscillations(*shape, noise=1e-3, random_state=0).data
    path = SparseDMDPath().fit(data)
    if change == "one value":
        data[30, 17] += 1
    elif change == "sign":
        data *= -1
    else:
        data[10:-1] = data[10:-1][::-1].copy()
    with pytest.raises(ValueError, match="changed since"):
        path.select(n_modes=6)


@pytest.mark.parametrize("options", [{"index_col": 0}, {}])
def test_a_wrong_separator_is_named(options):
    text = pd.DataFrame(X).to_csv(sep=";")
    with pytest.raises(ValueError, match="separator"):
        SparseDMD().fit(pd.read_csv(io.StringIO(text), **options))


@pytest.mark.parametrize("dates", [None, True, False])
def test_blank_lines_at_the_end_are_named(dates):
    frame = pd.DataFrame(
        X, None if dates is None else pd.date_range("2020", periods=60)
    )
    text = frame.to_csv() + ("," * 24 + "\n") * 2
    with pytest.raises(ValueError, match="blank lines"):
        SparseDMD().fit(pd.read_csv(io.StringIO(text), index_col=0, parse_dates=dates))
