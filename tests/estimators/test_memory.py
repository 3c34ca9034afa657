"""`memory` shares decompositions, and changes no result."""

import dask.array as da
import joblib
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal, assert_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skdmdsp import SparseDMD
from skdmdsp._sparse import memory
from skdmdsp.datasets import make_oscillations
from skdmdsp.exceptions import DataWarning


def tones(n_rows=80, n_features=24):
    return make_oscillations(n_rows, n_features, noise=0.1, random_state=0).data


@pytest.fixture
def calls(monkeypatch):
    """Give the list that grows with each decomposition."""
    found = []
    decompose = memory.decompose_training_set

    def counted(*args):
        found.append(None)
        return decompose(*args)

    monkeypatch.setattr(memory, "decompose_training_set", counted)
    return found


def in_two_units():
    X = tones()
    dims = ("time", "x")
    return xr.Dataset({"p": (dims, 1e4 * X[:, :12]), "u": (dims, X[:, 12:])})


def travelling_pulse():
    return np.exp(-(((np.arange(200) - 2 * np.arange(60)[:, None] - 40) / 15) ** 2))


CASES = {
    "tall": (tones, {}, {}),
    "wide": (lambda: tones(50, 3000), {}, {}),
    "long": (lambda: tones(5000, 4), {}, {}),
    "leading components": (lambda: tones(500, 420), {"rank": 6}, {}),
    "lazy": (lambda: da.from_array(tones(50, 300), chunks=(10, 100)), {}, {}),
    "balanced": (in_two_units, {}, {}),
    "fresh start": (lambda: np.vstack([tones()[:37], tones()]), {}, {}),
    "runs": (tones, {}, {"runs": np.arange(80) // 40}),
    "rank cut to the budget": (travelling_pulse, {"n_modes": 6}, {}),
    "refined": (tones, {"n_modes": 4, "refine": "full"}, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_results_are_identical(name, tmp_path, calls):
    make, parameters, rows = CASES[name]
    plain = SparseDMD(**parameters).fit(make(), **rows)
    for _ in range(2):
        model = SparseDMD(**parameters, memory=tmp_path).fit(make(), **rows)
        for fitted in ("eigs_", "amplitudes_", "modes_", "loss_", "gamma_"):
            assert_array_equal(getattr(model, fitted), getattr(plain, fitted))
        assert_equal(model.findings_, plain.findings_)
    assert len(calls) == 2


def test_the_key_is_the_data_and_all_that_comes_before_gamma(tmp_path, calls):
    X = tones()
    model = SparseDMD(memory=joblib.Memory(tmp_path, verbose=0))
    later = [{"gamma": 3.0}, {"n_modes": 2}, {"max_loss": 50}, {"dt": 2.0}, {"rho": 5}]
    for parameters in later:
        clone(model).set_params(**parameters).fit(X.copy())
    assert len(calls) == 1
    earlier = [{"rank": 6}, {"n_delays": 2}, {"exact": True}, {"debias": "tls"}]
    for parameters in [*earlier, {"feature_weight": 1 + np.arange(24)}]:
        clone(model).set_params(**parameters).fit(X)
    model.fit(X, runs=np.arange(80) // 40)
    model.fit(X, inputs=np.random.default_rng(0).standard_normal(80))
    X[40, 7] = np.nextafter(X[40, 7], 9)
    model.fit(X)
    assert len(calls) == 9


def test_warnings_come_again(tmp_path):
    X = tones()
    X[:, 3] = -9999
    for _ in range(2):
        with pytest.warns(DataWarning, match="stay at -9999"):
            SparseDMD(memory=str(tmp_path)).fit(X)


@pytest.mark.parametrize("shape", [(50, 20_000), (4000, 40), (900, 420)])
def test_the_record_is_not_stored(shape, tmp_path):
    X = tones(*shape)
    SparseDMD(rank=6, memory=tmp_path).fit(X)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*.*")) < X.nbytes / 10


def test_workers_share_one_entry_for_each_fold(tmp_path):
    grid = {"gamma": [0.1, 1, 10]}
    plain, cached = (
        GridSearchCV(SparseDMD(memory=folder), grid, cv=TimeSeriesSplit(2), n_jobs=jobs)
        .fit(tones())
        .cv_results_["mean_test_score"]
        for folder, jobs in [(None, 1), (tmp_path, 2)]
    )
    assert cached == pytest.approx(plain, rel=1e-12)
    assert len(list(tmp_path.rglob("output.pkl"))) == 3


def test_a_bad_memory_is_named():
    with pytest.raises(ValueError, match="memory must be None, the path of a folder"):
        SparseDMD(memory=3).fit(tones())
