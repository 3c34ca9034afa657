"""Bad readings are left out or named, and good ones are not."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skdmdsp import AutoSparseDMD
from tests import planted

T = np.arange(1200)[:, None]
NOISE = np.random.default_rng(0).standard_normal(T.shape)
RING_DOWN = np.exp(-T / 200) * np.sin(T / 5) + 0.01 * NOISE


@pytest.mark.parametrize("size", [4, -999, 1e20])
@pytest.mark.parametrize(
    "shape", [(400, 1), (200, 10), (60, 3000), (600, 1500)], ids=str
)
def test_outliers_are_left_out_as_nan_would_be(shape, size):
    X, rng = planted.tones(shape, 0.05).X, np.random.default_rng(0)
    rows = np.sort(rng.choice(np.arange(5, len(X) - 5), 4, replace=False))
    places = rows, rng.integers(shape[1], size=4)
    X[places] += size
    X.flags.writeable = False
    with pytest.warns(UserWarning, match=f"outliers in 4 row.*: {rows[0]}, ") as caught:
        model = AutoSparseDMD().fit(X)
    assert len(caught) == 1
    assert_array_equal(model.outliers_, rows)
    gappy = X.copy()
    gappy[places] = np.nan
    assert_allclose(model.eigs_, AutoSparseDMD().fit(gappy).eigs_, atol=1e-10)


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, (100, 2000))])
@pytest.mark.parametrize("n_features", [6, 4000])
def test_a_spoilt_row(n_features, wrap):
    record = planted.tones((200, n_features), 0.1)
    record.X[77] = -999
    with pytest.warns(UserWarning, match=r"outliers in 1 row\(s\): 77\."):
        model = AutoSparseDMD().fit(wrap(record.X))
    assert planted.is_success(model.frequencies_, record)


def test_robust_can_be_turned_off_and_old_estimators_gain_it():
    X = planted.tones((200, 3), 0.1).X
    X[50, 1] += 5
    model = AutoSparseDMD(robust=False).fit(X)
    assert model.outliers_.tolist() == []
    del model.robust
    assert clone(pickle.loads(pickle.dumps(model))).robust is True


@pytest.mark.parametrize(
    "X",
    [
        5.0 * (T % 40 == 7) + 0.1 * NOISE,
        np.exp(-T / 6) * np.cos(T) + 0.001 * NOISE,
        np.sin(T / 5) + np.random.default_rng(1).standard_normal((1200, 400)),
        np.sin(T / 5) + 0.1 * NOISE + 9 * np.sin((T - 500).clip(0, 8) * np.pi / 8),
        np.sign(np.sin(T / 9)) + 0.05 * NOISE,
    ],
    ids=["pulses", "brief ring-down", "Gaussian tails", "impact", "square wave"],
)
def test_signals_are_no_outliers(X):
    assert AutoSparseDMD().fit(X).outliers_.tolist() == []


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.where((T > 400) & (T < 600), 0.3, RING_DOWN), "stuck.*401 to row 599.*NaN"),
        (np.clip(RING_DOWN, -0.6, 0.6), "clipped.*from row .* NaN"),
    ],
    ids=["stuck", "clipped"],
)
@pytest.mark.filterwarnings("error")
def test_a_fault_is_named_before_the_search(X, message):
    with pytest.raises(UserWarning, match=message):
        AutoSparseDMD().fit(X)


@pytest.mark.filterwarnings("error")
def test_without_robust_a_silence_is_only_named():
    with pytest.raises(UserWarning, match=r"silent.*X\[15\d:\]"):
        AutoSparseDMD(robust=False).fit(np.vstack([0.01 * NOISE[:150], RING_DOWN]))


def test_missing_first_rows_are_no_silence():
    X = np.vstack([np.full((100, 1), np.nan), RING_DOWN])
    assert_allclose(AutoSparseDMD().fit(X).frequencies_[0], 0.1 / np.pi, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning")
@pytest.mark.parametrize("step", [0.01, 0.03, 0.06])
def test_the_first_rows_of_a_diffusion_are_no_outliers(step):
    """A rod is heated at one end: its modes are cosines, of rates k²."""
    k = np.pi * (np.arange(150) + 0.5)
    shapes = np.cos(np.outer(k, np.linspace(0, 1, 120))) / k[:, None] ** 2
    X = 20 - 70 * np.expm1(-np.outer(step * np.arange(80), k**2)) @ shapes
    assert not len(AutoSparseDMD().fit(X).outliers_)
