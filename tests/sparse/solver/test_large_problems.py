"""The shortcuts for many snapshots change no answer, and slow fits say so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDPath
from skdmdsp._sparse.solver import path as shortcuts
from skdmdsp.datasets import make_oscillations
from tests import reference
from tests.input.test_large import Watched


@pytest.fixture(scope="module", params=[False, True], ids=["real", "complex"])
def X(request):
    options = {"noise": 0.3, "complex_valued": request.param, "random_state": 0}
    return make_oscillations(420, 2500, **options).data


@pytest.mark.parametrize("rank", [None, 20])
def test_the_gram_matrix_gives_the_papers_decomposition(X, rank):
    model, expected = SparseDMD(rank=rank).fit(X), reference.dmd(X, rank)
    assert_allclose(model.singular_values_, expected.sigma, rtol=1e-10)
    assert reference.eig_error(model.dmd_eigs_, expected.eigs) < 1e-8
    support = np.isin(
        range(model.rank_), reference.matching(expected.eigs, model.eigs_)
    )
    polished = np.abs(reference.bordered_polish(expected, support)[support])
    assert_allclose(np.sort(np.abs(model.amplitudes_)), np.sort(polished), rtol=1e-7)
    assert model.loss_ == pytest.approx(reference.direct_loss(X, model.reconstruct()))
    assert model.n_modes_ == (6 if np.isrealobj(X) else 3)


def test_working_sets_are_certified_on_every_mode(X, monkeypatch):
    gammas = np.geomspace(3e4, 15, 12)
    path, problem = SparseDMDPath(gammas).fit(X), reference.dmd(X)
    assert path.n_modes_.min() < 7 < 100 < path.n_modes_.max()
    order = reference.matching(path.eigs_, problem.eigs)
    # The package turns each mode so that its entry of q is positive.
    turns = problem.q / np.abs(problem.q)
    for amplitudes, gamma in zip(path.l1_amplitudes_, gammas, strict=True):
        assert reference.kkt_violation(problem, amplitudes[order] * turns, gamma) < 2e-6
    monkeypatch.setattr(shortcuts, "WORKING_SET", 10_000)
    assert_array_equal(SparseDMDPath(gammas).fit(X).support_, path.support_)


def test_the_bounded_path_holds_the_automatic_choice():
    frequencies = np.linspace(0.02, 0.47, 14)
    X = make_oscillations(
        420, 2500, frequencies=frequencies, noise=0.3, random_state=0
    ).data
    model, whole = SparseDMD().fit(X), SparseDMDPath().fit(X).select()
    assert model.n_modes_ == 28
    reference.assert_same_model(model, whole)


@pytest.mark.parametrize(
    ("model", "shape", "cure"),
    [
        (SparseDMD(), (7000, 33_000), "rank=20, or AutoSparseDMD"),
        (SparseDMD(), (2_000_000, 2000), "AutoSparseDMD"),
        (AutoSparseDMD(), (50_000_000, 1), "shorter stretch"),
    ],
)
def test_a_slow_fit_says_so_before_it_starts(model, shape, cure):
    watched = Watched(np.broadcast_to(1.0, shape))
    with pytest.raises(UserWarning, match=f"minutes.*{cure}"):
        model.fit(watched)
    assert sum(watched.reads) <= shape[1]
