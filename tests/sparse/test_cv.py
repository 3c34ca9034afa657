import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from skdmdsp import SparseDMD, SparseDMDCV, performance_loss
from skdmdsp.datasets import make_oscillations
from tests import reference


@pytest.mark.parametrize("n_features", [40, 100, 1000])
@pytest.mark.parametrize("noise", [0.05, 0.1, 0.3])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_defaults_end_with_the_planted_modes(noise, n_features):
    planted = make_oscillations(200, n_features, noise=noise, random_state=1)
    model = SparseDMDCV().fit(planted.data)
    assert model.n_modes_ == 6
    assert reference.eig_error(model.eigs_, planted.eigs) < 0.03
    reference.assert_same_model(model, SparseDMD(model.gamma_).fit(planted.data))


@pytest.mark.parametrize(("n_features", "n_delays"), [(20, 1), (2000, 1), (20, 3)])
def test_fold_losses_are_the_scores_of_separate_fits(n_features, n_delays):
    X = make_oscillations(100, n_features, noise=0.05, random_state=0).data
    cv = TimeSeriesSplit(3, test_size=10)
    model = SparseDMDCV(cv=cv, n_delays=n_delays, rank=12).fit(X)
    assert model.cv_losses_.shape == (len(model.gammas_), 3)
    expected = []
    for train, test in cv.split(X):
        fold = SparseDMD(n_modes=4, n_delays=n_delays, rank=12).fit(X[train])
        # Each test row follows from the least-squares fit of the rows before it.
        powers = fold.eigs_[:, None] ** np.arange(n_delays + 1)
        terms = powers[:, :, None] * fold.modes_[:, None]
        before = np.array([X[row - n_delays : row].ravel() for row in test])
        states = before @ np.linalg.pinv(terms[:, :-1].reshape(4, -1))
        expected.append(performance_loss(X[test], (states @ terms[:, -1]).real))
    assert_allclose(model.cv_losses_[model.cv_n_modes_ == 4][0], expected, rtol=1e-6)


def test_given_gammas_are_the_candidates(noisy):
    model = SparseDMDCV([1e9, 1e-3, 30.0]).fit(noisy)
    assert (model.gamma_, model.n_modes_) == (30.0, 6)
    assert np.all(model.cv_losses_[0] == 100)


def test_refine_acts_on_the_final_model(noisy):
    refined = SparseDMDCV(refine="full").fit(noisy)
    reference.assert_same_model(refined, SparseDMD(n_modes=6, refine="full").fit(noisy))


@pytest.mark.parametrize("cv", [KFold(3), ShuffleSplit(2, random_state=0)])
def test_splits_that_break_the_sequence_are_refused(noisy, cv):
    with pytest.raises(ValueError, match="use TimeSeriesSplit"):
        SparseDMDCV(cv=cv).fit(noisy)


def test_folds_too_short_for_the_delays_are_explained(noisy):
    with pytest.raises(ValueError, match="too few for n_delays=45"):
        SparseDMDCV(n_delays=45).fit(noisy)
