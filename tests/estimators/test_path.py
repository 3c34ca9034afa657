import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD, SparseDMDPath
from skdmdsp.datasets import make_oscillations, make_poiseuille
from tests import reference


def test_the_automatic_grid_runs_from_one_group_to_all_and_skips_no_count():
    X = make_poiseuille().data
    path = SparseDMDPath(n_gammas=10).fit(X)
    assert np.all(np.diff(path.gammas_) < 0)
    assert path.n_modes_[0] == 1
    assert path.losses_[-1] < 0.01
    fine = SparseDMDPath(np.geomspace(path.gammas_[0], path.gammas_[-1], 2000)).fit(X)
    assert set(path.n_modes_) >= set(fine.n_modes_)
    assert (
        path.support_.shape == path.amplitudes_.shape == (len(path.gammas_), path.rank_)
    )


@pytest.mark.parametrize("n_features", [24, 3000])
@pytest.mark.parametrize(
    "target",
    [
        {},
        {"gamma": 33.0},
        {"n_modes": 4},
        {"max_loss": 20},
        {"n_modes": 6, "refine": "full"},
    ],
    ids=str,
)
def test_select_equals_a_fit_and_does_not_decompose(target, n_features, monkeypatch):
    X = make_oscillations(60, n_features, noise=0.05, random_state=0).data
    expected, path = SparseDMD(dt=0.5, **target).fit(X), SparseDMDPath(dt=0.5).fit(X)
    monkeypatch.setattr(np.linalg, "eig", None)
    model = path.select(**target)
    reference.assert_same_model(model, expected, 1e-7)
    assert model.get_params() == expected.get_params()
    assert_allclose(model.frequencies_, expected.frequencies_, atol=1e-8)


def test_select_chooses_among_the_given_gammas(noisy):
    path = SparseDMDPath([1e9, 0, 30], rank="full").fit(noisy)
    assert path.n_modes_.tolist() == [0, 24, 6]
    assert path.select(n_modes=20).gamma_ == 30
    assert path.select(max_loss=99).gamma_ == 30


def test_the_path_refers_to_x_without_copying_it(noisy):
    assert any(value is noisy for value in vars(SparseDMDPath().fit(noisy)).values())


@pytest.mark.parametrize("gammas", [[], [-1], [[1, 2]], 3.0, "auto", [np.nan]])
def test_invalid_gammas(noisy, gammas):
    with pytest.raises(ValueError, match="gammas must be"):
        SparseDMDPath(gammas).fit(noisy)
