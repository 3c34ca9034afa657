"""Data on disk, and the memory and passes that a fit takes."""

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from skdmdsp import SparseDMD, SparseDMDCV
from skdmdsp._input.storage import blocks, device
from skdmdsp.datasets import make_oscillations
from tests import planted, reference
from tests.benchmarks.measure import peak_bytes


class Watched:
    """An array on a pretend disk, which counts what is read and can go bad."""

    def __init__(self, data):
        self.data, self.reads, self.broken = data, [], False
        self.shape, self.dtype, self.ndim = data.shape, data.dtype, data.ndim

    def __getitem__(self, key):
        if self.broken and self.reads:
            raise RuntimeError("bad checksum")
        self.reads.append(self.data[key].size)
        return self.data[key]


@pytest.fixture(scope="module")
def wide():
    return make_oscillations(40, 90_000, noise=0.05, random_state=0).data


@pytest.mark.parametrize(
    "shape", [(30, 300, 200), (70_000, 4, 5)], ids=["wide", "long"]
)
@pytest.mark.parametrize("store", ["memmap", "hdf5", "hdf5 by time", "zarr"])
def test_arrays_on_disk_give_the_same_model(tmp_path, store, shape):
    X = make_oscillations(
        shape[0], shape[1] * shape[2], noise=1e-3, random_state=0
    ).data
    X = X.reshape(shape)
    X[:, 1, 2] = np.nan
    with h5py.File(tmp_path / "x.h5", "w") as file:
        if store == "memmap":
            np.save(tmp_path / "x.npy", X)
            stored = np.load(tmp_path / "x.npy", mmap_mode="r")
        elif store == "zarr":
            chunks = (shape[0] // 3, shape[1] // 2 + 1, shape[2] // 2)
            stored = zarr.open_array(
                str(tmp_path / "z"), mode="w", shape=shape, chunks=chunks, dtype=float
            )
            stored[:] = X
        else:
            chunks = None if store == "hdf5" else (shape[0] // 30, *shape[1:])
            stored = file.create_dataset("x", data=X, chunks=chunks)
        model, expected = (SparseDMD(n_modes=6).fit(data) for data in (stored, X))
        assert_allclose(model.transform(stored), expected.transform(X), atol=1e-7)
    reference.assert_same_model(model, expected)


@pytest.mark.parametrize(
    "estimator", [SparseDMD(n_modes=6), SparseDMD(refine="full"), SparseDMDCV()]
)
def test_well_conditioned_data_is_read_twice_in_blocks(wide, estimator):
    watched = Watched(wide)
    estimator.fit(watched)
    assert sum(watched.reads) == 2 * wide.size
    assert max(watched.reads) < wide.size / 3


def test_an_unreadable_block_is_named(wide):
    watched = Watched(wide)
    watched.broken = True
    with pytest.raises(OSError, match=r"block X\[0:40, \d+:\d+\].*bad checksum"):
        SparseDMD().fit(watched)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_narrow_dtypes_are_never_converted_whole(dtype):
    X = (
        np.random.default_rng(0)
        .integers(100, 200, (100, 250_000), np.int16)
        .astype(dtype)
    )
    assert peak_bytes(lambda: SparseDMD(n_modes=1).fit(X)) < X.size * 8 / 6


def test_delays_of_a_long_series_are_never_stacked():
    X = np.sin(0.1 * np.arange(100_000))[:, None]
    assert peak_bytes(lambda: SparseDMD(n_delays=200).fit(X)) < X.nbytes * 200 / 4


def test_a_problem_too_large_is_refused_before_any_read():
    watched = Watched(np.broadcast_to(1.0, (2_000_000, 3_000_000)))
    with pytest.raises(
        MemoryError, match=r"2,000,000 × 2,000,000.*GB.*fewer snapshots"
    ):
        SparseDMD().fit(watched)
    assert not watched.reads


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
def test_blocks_that_run_side_by_side_give_the_plain_products(dtype, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_SIZE", 2**10)
    rng = np.random.default_rng(0)
    X = planted.gaussian(rng, (20, 40_000), dtype == "c16").astype(dtype)
    weights, scales = rng.standard_normal((3, 20)), rng.random(40_000)
    plain = X.astype(np.result_type(X, float))
    X[:, 30_000], plain[:, 30_000] = np.nan, 0
    record = blocks.BlockRecord(X, scales=scales)
    with threadpool_limits(2):
        before = threadpool_info()
        gram, n_missing = record.gram()
        fields, missing = record.combine(weights)
        assert threadpool_info() == before
    assert_allclose(gram, plain * scales**2 @ plain.conj().T, atol=1e-9)
    assert_allclose(fields, weights @ plain, atol=1e-12)
    assert (n_missing, *np.flatnonzero(missing)) == (1, 30_000)


@pytest.mark.parametrize("spread", [1, 1e-3, 1e-9])
@pytest.mark.parametrize("size", [1e-170, 1, 1e170])
def test_the_factor_of_fields_has_their_singular_values(spread, size):
    noise = np.random.default_rng(0).standard_normal((4, 500))
    fields = noise[0] + spread * noise
    values = np.linalg.svd(device.factor_of_fields(size * fields, None) / size)[1]
    assert_allclose(values, np.linalg.svd(fields)[1], atol=1e-12)


def test_a_forecast_reads_only_the_last_rows():
    X = make_oscillations(60, 4000, noise=0.1, random_state=0).data
    model = SparseDMD().fit(X)
    spoilt = X.copy()
    spoilt[:50] = np.nan
    np.testing.assert_array_equal(model.forecast(3, spoilt), model.forecast(3, X))
    X[-1, 7] = np.inf
    with pytest.raises(ValueError, match=r"X\[59, 7\]"):
        model.forecast(3, X)
