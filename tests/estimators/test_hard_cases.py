"""The right answers on hard data. That some answer comes is a property test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations
from tests import reference


def test_constant_data_is_one_steady_mode():
    model = SparseDMD().fit(np.full((10, 3), 7))
    assert_allclose(model.eigs_, [1])
    assert_allclose(model.forecast(3), 7)


def test_two_snapshots_give_their_ratio():
    assert_allclose(SparseDMD().fit([[1, 2], [3, 6]]).forecast(1), [[9, 18]])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("n_samples", [20, 500])
def test_a_polynomial_trend_is_followed(degree, n_samples):
    X = np.arange(n_samples + 5.0)[:, None] ** np.arange(degree + 1)
    model = SparseDMD().fit(X[:n_samples])
    assert model.loss_ < 0.5
    assert_allclose(model.forecast(5)[:, -1], X[n_samples:, -1], rtol=0.01)


def test_a_zero_eigenvalue_is_a_mode_of_the_first_snapshot():
    X = np.column_stack([np.eye(12)[0], 0.9 ** np.arange(12)])
    for exact in (False, True):
        model = SparseDMD(0, exact=exact).fit(X)
        assert_allclose(model.eigs_, [0.9, 0], atol=1e-12)
        assert_allclose(model.reconstruct(), X, atol=1e-12)


@pytest.mark.parametrize("rate", [0.01, 0.1])
def test_growth_over_thousands_of_steps(rate):
    planted = make_oscillations(
        5000, 6, frequencies=[0.1], growth_rates=rate, random_state=0
    )
    model = SparseDMD().fit(planted.data)
    assert_allclose(model.growth_rates_, [rate, rate], rtol=1e-9)
    assert_allclose(np.abs(model.amplitudes_), np.abs(planted.amplitudes), rtol=1e-8)
    with pytest.raises(ValueError, match=r"overflows.*fewer steps"):
        model.forecast(100_000)


@pytest.mark.parametrize("n_features", [20, 4000])
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_magnitudes(scale, n_features):
    X = make_oscillations(60, n_features, noise=0.05, random_state=0).data
    model, expected = SparseDMD().fit(scale * X), SparseDMD().fit(X)
    assert_allclose(model.forecast(3) / scale, expected.forecast(3), atol=1e-8)
    assert model.score(scale * X) == pytest.approx(expected.score(X))


@pytest.mark.parametrize("n_features", [20, 4000])
def test_a_large_mean_does_not_hide_the_oscillations(n_features):
    planted = make_oscillations(60, n_features, noise=0.01, random_state=0)
    X = planted.data + 1e6
    model = SparseDMD().fit(X)
    assert model.n_modes_ == 7
    assert reference.eig_error(model.eigs_, np.r_[1, planted.eigs]) < 1e-3
    assert model.loss_ == pytest.approx(
        reference.direct_loss(X, model.reconstruct()), rel=1e-5
    )


@pytest.mark.parametrize(
    ("n_features", "factor"), [(24, 1e6), (500, 1e6), (500, 1e12), (500, 0)]
)
def test_an_outlying_last_snapshot_is_named(n_features, factor):
    X = make_oscillations(80, n_features, noise=0.05, random_state=0).data
    X[-1] *= factor
    with pytest.warns(UserWarning, match=r"last snapshot.*X\[:-1\]"):
        SparseDMD().fit(X)


def test_a_rank_above_the_datas_warns():
    with pytest.warns(UserWarning, match="rank=50 is above the numerical rank"):
        assert SparseDMD(rank=50).fit(make_oscillations(random_state=0).data).rank_ == 6
