import os
import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath, performance_loss_scorer
from skdmdsp.datasets import make_oscillations
from tests import reference


def field(n_samples, shape=(12, 20), **more):
    more = {"noise": 0.02, "random_state": 0} | more
    X = make_oscillations(n_samples, np.prod(shape), **more).data.reshape(-1, *shape)
    X[:, 1, 2] = np.nan
    return X


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


def from_files(X, folder, load=np.load):
    """Save one file for each snapshot, and return them as a Dask array."""
    paths = [folder / f"{t}.npy" for t in range(len(X))]
    for path, snapshot in zip(paths, X, strict=True):
        np.save(path, snapshot)
    return da.stack(
        [da.from_delayed(dask.delayed(load)(p), X.shape[1:], X.dtype) for p in paths]
    )


@pytest.mark.parametrize(
    ("X", "chunks", "parameters"),
    [
        (field(24), (-1, 5, 7), {}),
        (field(24), (1, -1, -1), {"refine": "full"}),
        (field(24, complex_valued=True), (7, 5, -1), {"exact": True}),
        (field(24, noise=0).astype(np.float32), (7, 5, -1), {"n_delays": 3}),
        (field(400, (3, 4)), (90, 2, -1), {"debias": "tls", "rank": 6}),
        (field(400, (3, 4)), (90, 2, -1), {"n_delays": 4, "refine": "full"}),
    ],
)
def test_lazy_results_equal_those_in_memory(X, chunks, parameters):
    lazy = da.from_array(X, chunks)
    model, expected = (
        SparseDMD(n_modes=6, **parameters).fit(data) for data in (lazy, X)
    )
    reference.assert_same_model(model, expected, 1e-6)
    Z = expected.transform(X)
    assert_allclose(model.transform(lazy), Z, atol=1e-6)
    assert_allclose(expected.transform(lazy), Z, atol=1e-6)
    assert model.score(lazy) == pytest.approx(expected.score(X), abs=1e-6)
    assert performance_loss_scorer(model, X) == pytest.approx(-expected.loss_, abs=1e-6)
    assert_allclose(model.forecast(2, lazy), expected.forecast(2, X), atol=1e-6)
    for output in (
        lambda model, data: model.modes_,
        lambda model, data: model.reconstruct(),
        lambda model, data: model.forecast(3),
        lambda model, data: model.predict(data),
        lambda model, data: model.inverse_transform(Z),
    ):
        with dask.config.set(scheduler=refuse):
            result = output(model, lazy)
        assert isinstance(result, da.Array)
        assert_allclose(result.compute(), output(expected, X), atol=1e-6)


def test_paths_and_cross_validation():
    X = field(40)
    lazy, expected = da.from_array(X, (10, 6, -1)), SparseDMD(n_modes=6).fit(X)
    reference.assert_same_model(SparseDMDPath().fit(lazy).select(n_modes=6), expected)
    reference.assert_same_model(SparseDMDCV().fit(lazy), expected)


def test_an_empty_lazy_model_is_usable():
    X = field(24)
    lazy = da.from_array(X, (10, 6, -1))
    with pytest.warns(UserWarning, match="removes every mode"):
        model = SparseDMD(1e9).fit(lazy)
    assert model.modes_.compute().shape == (0, 12, 20)
    assert model.score(lazy) == -100
    assert_allclose(model.predict(lazy), 0 * X)


def test_a_chunked_data_array_stays_lazy_and_labelled():
    X = xr.DataArray(field(24, noise=0), dims=["time", "y", "x"])
    model = SparseDMD().fit(X[:20].chunk(time=1))
    with dask.config.set(scheduler=refuse):
        forecast, modes = model.forecast(4), model.to_xarray()
    assert modes.chunks
    assert_allclose(forecast, X[20:], atol=1e-8)


def test_compute_frees_a_pickle_from_the_files(tmp_path):
    X = field(24)
    model = SparseDMD().fit(from_files(X, tmp_path))
    recipe, whole = pickle.dumps(model), pickle.dumps(model.compute())
    assert_allclose(pickle.loads(recipe).modes_, model.modes_)
    (tmp_path / "3.npy").unlink()
    assert b"dask" not in whole
    assert b"skdmdsp._" not in recipe
    reference.assert_same_model(pickle.loads(whole), SparseDMD().fit(X))
    with pytest.raises(OSError, match=r"Could not read.*3\.npy"):
        pickle.loads(recipe).compute()


@pytest.mark.parametrize("X", [field(24), field(400, (3, 4))], ids=["wide", "long"])
def test_a_stray_nan_is_named(X):
    model = SparseDMD().fit(X)
    X[7, 2, 3] = np.nan
    for call in (SparseDMD().fit, model.transform):
        with pytest.raises(ValueError, match=r"first at X\[7, 2, 3\]"):
            call(da.from_array(X, (5, 2, -1)))


def test_verbose_shows_progress(capsys):
    SparseDMD(verbose=True).fit(da.from_array(field(24), (5, 5, -1)))
    assert "Dask tasks" in capsys.readouterr().err


def load_or_die(path):
    """Kill the worker that first reads snapshot 15; its nanny starts another."""
    marker = Path(path).with_name("died")
    if Path(path).stem == "15" and not marker.exists():
        marker.touch()
        os._exit(1)
    return np.load(path)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
class TestOnACluster:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def client():
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client

    @pytest.mark.parametrize(
        "X",
        [field(24), field(24, noise=1e-9), field(60, (3, 4))],
        ids=["gram", "qr", "long"],
    )
    def test_one_file_a_snapshot(self, X, tmp_path):
        lazy = from_files(X, tmp_path)
        model, expected = (SparseDMD(n_modes=6).fit(data) for data in (lazy, X))
        reference.assert_same_model(model, expected)
        assert model.score(lazy) == pytest.approx(expected.score(X), abs=1e-9)

    def test_verbose_shows_progress(self, capsys):
        SparseDMD(verbose=True).fit(da.from_array(field(24), (5, 5, -1)))
        assert "100% Completed" in capsys.readouterr().out

    def test_an_unreadable_block(self, tmp_path):
        lazy = from_files(field(24), tmp_path)
        (tmp_path / "9.npy").write_text("truncated")
        with pytest.raises(OSError, match="Could not read or compute a block"):
            SparseDMD().fit(lazy)

    def test_a_worker_restarts_during_the_fit(self, tmp_path, client):
        X, before = field(24), set(client.run(os.getpid).values())
        model = SparseDMD().fit(from_files(X, tmp_path, load_or_die))
        reference.assert_same_model(model, SparseDMD().fit(X))
        client.wait_for_workers(2, timeout=60)
        assert set(client.run(os.getpid).values()) != before
