"""Rank rules, exact modes and the corrections for noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations
from tests import reference


@pytest.mark.parametrize("fraction", [0.5, 0.9, 0.999])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_an_energy_fraction_keeps_just_enough(noisy, fraction):
    energy = np.cumsum(np.linalg.svd(noisy[:-1], compute_uv=False) ** 2)
    rank = SparseDMD(rank=fraction, n_delays=1).fit(noisy).rank_
    assert energy[rank - 2] < fraction * energy[-1] <= energy[rank - 1]


@pytest.mark.parametrize("shape", [(100, 100), (60, 5000), (3000, 50)])
def test_the_optimal_threshold_finds_the_planted_rank(shape):
    X = make_oscillations(*shape, noise=0.05, random_state=0).data
    assert SparseDMD(rank="optimal").fit(X).rank_ == 6


@pytest.mark.parametrize("n_features", [40, 8000])
def test_exact_modes_are_eigenvectors_of_the_best_linear_map(n_features):
    X = make_oscillations(20, n_features, noise=0.2, random_state=0).data
    inverse = np.linalg.pinv(X[:-1])
    errors = []
    for exact in (True, False):
        model = SparseDMD(n_modes=6, exact=exact, **reference.PAPER).fit(X)
        advanced = model.modes_ @ inverse @ X[1:]
        errors.append(np.abs(advanced - model.eigs_[:, None] * model.modes_).max())
    assert errors[0] < 1e-10 < 1e-5 < errors[1]


@pytest.mark.parametrize("debias", ["tls", "forward_backward"])
@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_debiasing_removes_the_damping_that_noise_adds(debias, complex_valued):
    planted = make_oscillations(
        2000,
        20,
        frequencies=[0.03, 0.2, 0.41],
        noise=0.3,
        complex_valued=complex_valued,
        random_state=0,
    )
    rank = len(planted.eigs)
    plain, corrected = (
        SparseDMD(0, rank=rank, n_delays=1, debias=how).fit(planted.data)
        for how in (None, debias)
    )
    errors = [
        reference.eig_error(model.eigs_, planted.eigs) for model in (plain, corrected)
    ]
    assert errors[1] < errors[0] / 10


@pytest.mark.parametrize("debias", ["tls", "forward_backward"])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_debiased_eigenvalues_invert_when_time_is_reversed(debias):
    X = make_oscillations(100, 6, noise=0.05, random_state=0).data
    forward, backward = (
        SparseDMD(0, debias=debias, **reference.PAPER).fit(Y).eigs_
        for Y in (X, X[::-1])
    )
    assert reference.eig_error(forward, 1 / backward) < 1e-10


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_forward_backward_is_the_root_of_the_quotient():
    X = make_oscillations(
        100, 4, frequencies=[0.03, 0.1], noise=0.1, random_state=0
    ).data
    forward, backward = np.linalg.pinv(X[:-1]) @ X[1:], np.linalg.pinv(X[1:]) @ X[:-1]
    expected = np.linalg.eigvals(sqrtm(forward @ np.linalg.inv(backward)))
    assert (
        reference.eig_error(
            SparseDMD(0, debias="forward_backward", **reference.PAPER).fit(X).eigs_,
            expected,
        )
        < 1e-10
    )


def test_forward_backward_tells_opposite_eigenvalues_apart():
    planted = make_oscillations(
        200, 20, frequencies=[0.1, 0.25, 0.4], noise=0.05, random_state=0
    )
    model = SparseDMD(0, rank=6, debias="forward_backward").fit(planted.data)
    assert reference.eig_error(model.eigs_, planted.eigs) < 1e-3


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"exact": True}, {"exact": True}),
        ({"debias": "tls"}, {"tlsq_rank": 6}),
    ],
)
@pytest.mark.filterwarnings("ignore:::pydmd")
def test_pydmd_agrees(ours, theirs):
    pydmd = pytest.importorskip("pydmd")
    X = make_oscillations(60, 30, noise=0.1, random_state=0).data
    model = SparseDMD(0, rank=6, **ours).fit(X)
    other = pydmd.DMD(svd_rank=6, **theirs).fit(X.T)
    order = reference.matching(other.eigs, model.eigs_)
    assert_allclose(model.eigs_, other.eigs[order], atol=1e-10)
    modes = other.modes[:, order] / np.linalg.norm(other.modes[:, order], axis=0)
    assert_allclose(np.abs(np.diag(model.modes_.conj() @ modes)), 1, atol=1e-10)


@pytest.mark.filterwarnings("ignore:::pydmd")
def test_pydmd_agrees_on_forward_backward_where_its_two_bases_coincide():
    """PyDMD fits each direction in its own POD basis: equal only if X[-1] = X[0]."""
    pydmd = pytest.importorskip("pydmd")
    X = make_oscillations(
        101, 30, frequencies=[0.03, 0.11], noise=0.1, random_state=0
    ).data
    X[-1] = X[0]
    other = pydmd.DMD(svd_rank=4, forward_backward=True).fit(X.T)
    model = SparseDMD(0, rank=4, debias="forward_backward").fit(X)
    assert reference.eig_error(model.eigs_, other.eigs) < 1e-10
