import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD, SparseDMDCV, performance_loss
from skdmdsp._dmd import reduction
from skdmdsp._input.storage.blocks import BlockRecord
from skdmdsp.datasets import make_oscillations
from tests import reference

T = np.arange(500)[:, None]
SERIES = np.sin(2 * np.pi * T / 23) + 0.6 * np.sin(2 * np.pi * T / 7.3 + 1) + 0.004 * T
STANDING_WAVE = np.cos(0.4 * T[:100]) * np.sin(np.linspace(0, np.pi, 30))


@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV])
@pytest.mark.parametrize(("noise", "bound"), [(0, 0.1), (0.1, 5)])
def test_one_channel_with_two_tones_and_a_trend(estimator, noise, bound):
    X = SERIES + noise * np.random.default_rng(0).standard_normal(SERIES.shape)
    model = estimator(n_delays=80).fit(X[:400])
    for frequency in (1 / 23, 1 / 7.3):
        assert np.abs(model.frequencies_ - frequency).min() < 2e-4
    assert performance_loss(SERIES[400:], model.forecast(100)) < bound


@pytest.mark.parametrize("X", [np.sin(T), 300 + np.sin(T), STANDING_WAVE])
def test_too_few_channels_get_delays_unless_the_user_forbids_them(X):
    for model in (SparseDMD(), SparseDMD(n_delays=6)):
        assert_allclose(model.fit(X).reconstruct(), X, atol=1e-6)
    with pytest.warns(UserWarning, match="without n_delays=1"):
        assert SparseDMD(n_delays=1).fit(X).n_delays_ == 1


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize(
    "shape", [(40, 3), (900, 3), (40, 1000), (40, 5000), (200, 150)]
)
def test_eigenvalues_are_those_of_the_stacked_copy(shape, complex_valued):
    X = make_oscillations(
        *shape, noise=0.01, complex_valued=complex_valued, random_state=0
    ).data
    stacked = np.hstack([X[lag : len(X) - 4 + lag] for lag in range(5)])
    expected = reference.dmd(stacked, rank=8)
    model = SparseDMD(0, n_delays=5, rank=8).fit(X)
    assert reference.eig_error(model.eigs_, expected.eigs) < 1e-8
    assert model.modes_.shape == (8, shape[1])
    assert model.loss_ == pytest.approx(reference.direct_loss(X, model.reconstruct()))
    assert model.loss_ < 3


def test_outputs_keep_one_row_for_each_input_row():
    X = make_oscillations(60, 2, growth_rates=[0.01, -0.05, 0], random_state=0).data
    model = SparseDMD(n_delays=7).fit(X[:40])
    assert model.transform(X).shape == (60, 6)
    assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-8)
    # Six modes in two features take three rows, and the next window has four.
    assert_allclose(model.predict(X[:-1])[3:], X[4:], atol=1e-8)
    assert_allclose(model.forecast(10, X[43:50]), X[50:], atol=1e-8)
    with pytest.warns(UserWarning, match="takes 3 consecutive rows"):
        model.predict(X[:2])


def test_later_rows_use_only_their_past_and_only_they_are_scored(noisy):
    model = SparseDMD(n_delays=5).fit(noisy)
    predicted = model.predict(noisy)
    assert_allclose(model.predict(noisy[10:25])[-1], predicted[24])
    assert model.score(noisy) == pytest.approx(
        -performance_loss(noisy[5:], predicted[4:-1])
    )


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize(("n_features", "noise"), [(1, 0.3), (3, 0.3), (1, 1e-9)])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_correlations_stand_in_for_the_qr_where_they_are_accurate(
    n_features, noise, complex_valued, monkeypatch
):
    X = make_oscillations(
        3000, n_features, noise=noise, complex_valued=complex_valued, random_state=0
    ).data
    expected = reference.dmd(np.hstack([X[lag : lag + 2961] for lag in range(40)]), 8)
    monkeypatch.setattr(reduction, "_GRAM_ORDER", 0)
    if noise > 1e-9:
        monkeypatch.setattr(BlockRecord, "window_factor", None)
    model = SparseDMD(n_delays=40, rank=8).fit(X)
    assert_allclose(model.singular_values_, expected.sigma, rtol=1e-6)
    assert reference.eig_error(model.dmd_eigs_, expected.eigs) < 1e-5
