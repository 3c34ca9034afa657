"""A Dataset is fitted as its variables side by side, and comes back as a Dataset."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


def flow(pascals=1.0, n_rows=60):
    """Return a wave in two velocities on staggered grids, a pressure and a gauge."""
    rng = np.random.default_rng(0)

    def wave(*shape):
        phases = rng.uniform(0, 6, shape)
        values = np.cos(np.add.outer(0.6 * np.arange(n_rows), phases))
        return values + 0.01 * rng.normal(size=values.shape)

    ds = xr.Dataset(
        {
            "u": (("time", "y", "face"), wave(5, 7), {"units": "m/s"}),
            "v": (("time", "y", "x"), wave(5, 6), {"units": "m/s"}),
            "p": (("time", "x"), pascals * wave(6), {"units": "Pa"}),
            "gauge": ("time", wave()),
        },
        {"time": pd.date_range("2020", periods=n_rows, freq="h"), "x": np.arange(6.0)},
        {"title": "channel"},
    )
    ds["v"][:, 2, 3] = np.nan
    return ds


def flat(ds):
    return np.hstack([one.values.reshape(len(one), -1) for one in ds.values()])


@pytest.mark.parametrize("home", ["memory", "file", "dask"])
@pytest.mark.parametrize(
    "estimator", [SparseDMD(n_modes=2), SparseDMDCV(), AutoSparseDMD()]
)
def test_results_are_those_of_the_flat_array(estimator, home, tmp_path):
    ds = flow()
    past = ds.isel(time=slice(50))
    expected = estimator.fit(flat(past)).forecast(10)
    past.to_netcdf(tmp_path / "flow.nc")
    with xr.open_dataset(tmp_path / "flow.nc") as opened:
        X = {"memory": past, "file": opened, "dask": past.chunk(time=20)}[home]
        model = estimator.fit(X).compute()
        assert model.transform(X).shape == (50, model.n_modes_)
    future = pickle.loads(pickle.dumps(model)).forecast(10)
    np.testing.assert_allclose(flat(future), expected, atol=1e-6)
    xr.testing.assert_allclose(future, ds.isel(time=slice(50, None)), atol=0.08)
    assert (future.attrs, future.p.attrs) == (ds.attrs, ds.p.attrs)


def test_a_path_takes_one_too():
    ds = flow()
    found, expected = (SparseDMDPath().fit(X).losses_ for X in (ds, flat(ds)))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_variables_are_matched_by_name():
    ds = flow()
    model = SparseDMD(n_modes=2).fit(ds)
    shuffled = ds[["gauge", "p", "v", "u"]].transpose("x", "face", "time", "y")
    np.testing.assert_allclose(model.transform(shuffled), model.transform(ds))
    with pytest.raises(ValueError, match="variables should match"):
        model.transform(ds.drop_vars("p"))


def test_impute_keeps_what_has_no_time():
    ds = flow().assign(depth=("x", np.arange(6)))
    gappy = ds.copy(deep=True)
    gappy["p"][10:15, 1] = np.nan
    filled = AutoSparseDMD().fit(gappy).impute(gappy)
    xr.testing.assert_allclose(filled, ds, atol=0.05)
    assert filled.p.attrs == ds.p.attrs


@pytest.mark.parametrize("lazy", [False, True])
def test_units_that_would_drown_the_others_are_balanced(lazy):
    balanced = SparseDMD(n_modes=2, feature_weight="balanced")
    small, large = (balanced.fit(flow(pascals)).eigs_ for pascals in (1, 1e4))
    np.testing.assert_allclose(small, large)
    ds = flow(1e4).chunk() if lazy else flow(1e4)
    model = SparseDMD(n_modes=2).fit(ds)
    assert "balanced" in [finding["kind"] for finding in model.findings_]
    xr.testing.assert_allclose(model.forecast(3), balanced.forecast(3))
    for plain in ({"feature_weight": 1}, {"n_delays": 1, "rank": "full"}):
        findings = SparseDMD(n_modes=2, **plain).fit(ds).findings_
        assert "balanced" not in [finding["kind"] for finding in findings]


@pytest.mark.parametrize(("level", "size"), [(0, 1e-17), (1000, 1e-10), (0, 1e-2)])
def test_a_variable_that_is_only_rounding_or_noise_is_not_blown_up(level, size):
    ds = flow()
    noise = np.random.default_rng(0).standard_normal(ds.p.shape)
    model = SparseDMD().fit(ds.assign(w=ds.p.copy(data=level + size * noise)))
    assert "balanced" not in [finding["kind"] for finding in model.findings_]
    xr.testing.assert_allclose(model.reconstruct().p, ds.p, atol=0.1)


def test_a_list_of_variables_is_refused():
    ds = flow()
    with pytest.raises((TypeError, ValueError), match="Dataset"):
        SparseDMD().fit([ds.v, ds.v.rename("w")])


@pytest.mark.parametrize("part", ["real", "modulus", "complex"])
def test_modes_go_through_netcdf(part, tmp_path):
    model = SparseDMD(n_modes=2).fit(flow())
    modes = model.to_xarray()
    saved = {"real": modes.real, "modulus": abs(modes), "complex": modes}[part]
    options = {"auto_complex": True} if part == "complex" else {}
    saved.to_netcdf(tmp_path / "modes.nc", **options)
    opened = xr.load_dataset(tmp_path / "modes.nc", **options)
    np.testing.assert_array_equal(flat(opened), flat(saved))
    np.testing.assert_array_equal(opened.frequency, model.frequencies_)
    np.testing.assert_array_equal(opened.eig.astype(complex), model.eigs_)


def test_variables_are_not_copied_into_one_array():
    wave = np.cos(np.add.outer(0.6 * np.arange(100), np.arange(120_000.0)))
    parts = np.split(wave, 3, axis=1)
    ds = xr.Dataset({k: (("time", "x"), v) for k, v in zip("uvp", parts, strict=True)})
    peaks = []
    for X in (wave, ds):
        tracemalloc.start()
        SparseDMD(n_modes=2).fit(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 0.1 * wave.nbytes


def test_dask_reads_each_variable_as_often_as_one_array():
    reads = []

    def counted(X):
        def read(block):
            reads.append(block.size)
            return block

        return X.copy(data=X.chunk(y=2).data.map_blocks(read, meta=np.empty((0, 0, 0))))

    ds = flow()[["u", "v"]]
    passes = []
    for X, size in [(counted(ds.u), ds.u.size), (ds.map(counted), flat(ds).size)]:
        reads.clear()
        SparseDMD(n_modes=2).fit(X.fillna(0))
        passes.append(sum(reads) / size)
    assert passes[1] <= 1.1 * passes[0]
