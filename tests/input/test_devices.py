"""Arrays on a device give what NumPy gives, and stay there."""

import pickle

import array_api_strict as strict
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import (
    AutoSparseDMD,
    ExtendedDMD,
    ModeTracker,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    make_loss_scorer,
    plotting,
)
from skdmdsp._devices import place_of, to_host
from skdmdsp._input.storage.device import OnDevice
from skdmdsp.datasets import make_oscillations
from skdmdsp.exceptions import DataWarning


def unreadable(array):
    """Return the array on a device that NumPy cannot read."""
    return strict.asarray(array, device=strict.Device("device1"))


@pytest.fixture(params=["strict", "torch"])
def put(request, monkeypatch):
    """Turn dispatch on, and give the function that puts an array on a device."""
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    is_strict = request.param == "strict"
    convert = unreadable if is_strict else pytest.importorskip("torch").tensor
    with config_context(array_api_dispatch=True):
        yield convert


def tones(n_rows, n_features, noise=0.05):
    return make_oscillations(n_rows, n_features, noise=noise, random_state=0).data


def with_land(X):
    X[:, 3:5] = np.nan
    return X


def same(result, expected, like, tolerance=1e-7):
    assert place_of(result) == place_of(like)
    size = np.nanmax(np.abs(expected), initial=0)
    assert_allclose(to_host(result), expected, rtol=0, atol=tolerance * size)


RECORDS = {
    "wide": lambda: tones(40, 300),
    "several blocks": lambda: tones(30, 80_000),
    "exact": lambda: tones(40, 300, noise=0),
    "single precision": lambda: (tones(40, 5000) + 100).astype(np.float32),
    "integers": lambda: (100 * tones(40, 300)).astype(np.int16),
    "complex": lambda: tones(40, 300) * np.exp(0.3j * np.arange(40))[:, None],
    "field with land": lambda: with_land(tones(40, 300).reshape(40, 10, 30)),
    "tall": lambda: with_land(tones(200, 12)),
    "long": lambda: tones(20_000, 60),
    "one series": lambda: tones(200, 12)[:, :1],
}


@pytest.mark.parametrize("name", RECORDS)
def test_every_method_gives_the_result_of_numpy(name, put):
    X = RECORDS[name]()
    Y = put(X)
    host, model = SparseDMD().fit(X), SparseDMD().fit(Y)
    assert model.n_modes_ == host.n_modes_ >= 6
    # Modes of equal size come in any order, and each has a phase of its own.
    for fitted in ("frequencies_", "growth_rates_"):
        assert place_of(getattr(model, fitted)) == place_of(Y)
        assert_allclose(
            np.sort(to_host(getattr(model, fitted))),
            np.sort(getattr(host, fitted)),
            atol=1e-8,
        )
    same(model.predict(Y), host.predict(X), Y)
    same(model.forecast(5), host.forecast(5), Y)
    same(model.forecast(5, Y), host.forecast(5, X), Y)
    same(model.reconstruct(), host.reconstruct(), Y)
    rebuilt = host.inverse_transform(host.transform(X))
    assert place_of(model.transform(Y)) == place_of(model.modes_) == place_of(Y)
    same(model.inverse_transform(model.transform(Y)), rebuilt, Y)
    first = np.tensordot(to_host(model.amplitudes_), to_host(model.modes_), axes=1)
    same(put(first), host.reconstruct([0])[0], Y)
    for score in (type(host).score, make_loss_scorer(None, centered=True)):
        assert score(model, Y) == pytest.approx(score(host, X), rel=1e-6, abs=1e-7)
    assert_array_equal(to_host(Y), X)


@pytest.mark.parametrize(
    "estimator",
    [
        SparseDMD(n_modes=4, refine="full"),
        SparseDMD(n_delays=3, rank=6, exact=True),
        SparseDMD(feature_weight="balanced"),
        SparseDMD(feature_weight=np.arange(300.0) % 4),
        SparseDMDCV(cv=3),
    ],
    ids=repr,
)
def test_options(estimator, put):
    X = tones(60, 300)
    Y = put(X)
    same(clone(estimator).fit(Y).forecast(5), estimator.fit(X).forecast(5), Y, 1e-6)


def test_other_arguments_may_be_on_the_device_too(put):
    X = tones(60, 300)
    runs, weights = np.arange(60) // 30, 1 + np.arange(300.0) % 4
    host = SparseDMD(feature_weight=weights).fit(X, runs=runs)
    model = SparseDMD(feature_weight=put(weights)).fit(put(X), runs=put(runs))
    times = np.array([0.5, 2.0])
    same(model.reconstruct(put(times)), host.reconstruct(times), put(X))


def test_inputs(put):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((70, 1))
    states = np.zeros((70, 2))
    for t in range(69):
        states[t + 1] = states[t] @ [[0.8, 0.4], [-0.4, 0.8]] + u[t] * [1, 0]
    X = np.hstack([states, u]) @ rng.standard_normal((3, 200))
    Y = put(X[:60])
    model = SparseDMD().fit(Y, inputs=put(u[:60]))
    same(model.forecast(10, future_inputs=u[60:]), X[60:], Y)
    same(model.forecast(10, Y, inputs=u[:60], future_inputs=put(u[60:])), X[60:], Y)
    same(model.predict(Y, inputs=u[:60])[:-1, :], X[1:60], Y)
    assert model.score(Y, inputs=u[:60]) > -1e-6
    assert place_of(model.feedthrough_) == place_of(Y)


def test_a_path_selects_on_the_device(put):
    X = tones(40, 300)
    Y = put(X)
    path = SparseDMDPath().fit(Y)
    same(path.losses_, SparseDMDPath().fit(X).losses_, Y)
    expected = SparseDMD(n_modes=4).fit(X).forecast(3)
    same(path.select(n_modes=4).forecast(3), expected, Y)
    row = int(np.argmax(to_host(path.n_modes_) == 4))
    same(path.select(path.gammas_[row]).forecast(3), expected, Y)
    assert list(plotting.PathDisplay.from_estimator(path).line_.get_xdata()) == [
        2,
        4,
        6,
    ]
    plt.close("all")


def test_a_list_of_snapshots(put):
    X = tones(40, 300)
    model = SparseDMD().fit([put(row) for row in X])
    same(model.forecast(3), SparseDMD().fit(X).forecast(3), put(X))


def test_a_search(put):
    X = tones(60, 300)
    search = GridSearchCV(
        make_pipeline(SparseDMD()),
        {"sparsedmd__n_modes": [2, 6]},
        cv=TimeSeriesSplit(2),
    )
    assert_allclose(
        clone(search).fit(put(X)).cv_results_["mean_test_score"],
        search.fit(X).cv_results_["mean_test_score"],
    )


def test_a_wide_record_stays_on_its_device_and_is_read_in_blocks(monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    Y = unreadable(tones(30, 200_000).astype(np.float32))
    to_the_host, blocks = [], []

    def noting(function, sizes):
        def noted(*args):
            result = function(*args)
            sizes.append(np.prod(result.shape))
            return result

        return noted

    monkeypatch.setattr(np, "from_dlpack", noting(np.from_dlpack, to_the_host))
    monkeypatch.setattr(OnDevice, "block", noting(OnDevice.block, blocks))
    with config_context(array_api_dispatch=True):
        model = SparseDMD().fit(Y)
        for method in (model.predict, model.transform, model.score):
            method(Y)
        assert model.modes_.shape == model.forecast(6).shape
    assert 0 < sum(to_the_host) < 200_000 / 4
    assert 0 < max(blocks) < Y.size / 4


def test_a_model_comes_to_the_host(put):
    X = tones(40, 300)
    host, model = SparseDMD().fit(X), SparseDMD().fit(put(X))
    assert_allclose(model.summary()["period"], host.summary()["period"])
    assert_allclose(np.abs(model.to_xarray()), np.abs(host.modes_), atol=1e-8)
    assert model.to_state_space().C.shape == (300, 6)
    plotting.plot_summary(model, put(X))
    plt.close("all")
    with pytest.raises(ValueError, match=r"SparseDMD.predict\(\).*same namespace"):
        model.predict(X)
    saved = pickle.loads(pickle.dumps(model.compute()))
    same(saved.predict(X), host.predict(X), X)
    with pytest.raises(ValueError, match="the model is in NumPy"):
        saved.transform(put(X))


def test_faults_are_named(put):
    X = tones(40, 300)
    X[:, 7] = -9999
    with pytest.warns(DataWarning, match=r"Feature\(s\) 7 stay at -9999"):
        model = SparseDMD().fit(put(X))
    X[11, 20] = np.nan
    for method in (SparseDMD().fit, model.transform):
        with pytest.raises(ValueError, match=r"X\[11, 20\]"):
            method(put(X))


@pytest.mark.parametrize(
    ("name", "fit"),
    [
        ("AutoSparseDMD", AutoSparseDMD().fit),
        ("ExtendedDMD", ExtendedDMD(StandardScaler()).fit),
        ("ModeTracker", ModeTracker(SparseDMD(), window=20).fit),
        ("partial_fit", SparseDMD().partial_fit),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_works_on_the_host_refuses(name, fit, put):
    with pytest.raises(TypeError, match=f"{name} works on the host"):
        fit(put(tones(40, 30)))


def test_without_the_setting_the_error_names_it():
    with pytest.raises(TypeError, match="array_api_dispatch=True"):
        SparseDMD().fit(unreadable(tones(40, 30)))


def test_the_output_of_a_network(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    X = torch.tensor(tones(40, 300), requires_grad=True)
    assert isinstance(SparseDMD().fit(X).modes_, np.ndarray)
    with config_context(array_api_dispatch=True):
        model = SparseDMD().fit(X.bfloat16())
    assert model.n_modes_ == 6
    assert not model.forecast(2).requires_grad
    assert to_host(X.bfloat16()).dtype == np.float32
    weights = torch.nn.Parameter(torch.ones(300), requires_grad=False)
    with config_context(array_api_dispatch=True):
        model = SparseDMD(feature_weight=weights).fit(torch.nn.Parameter(X))
        assert model.predict(X).shape == X.shape
        with pytest.raises(TypeError, match="to_dense"):
            model.predict(X.to_sparse())
    assert b"torch" not in pickle.dumps(model.compute())
