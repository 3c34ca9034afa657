from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from skdmdsp import SparseDMD, SparseDMDPath
from skdmdsp.datasets import make_poiseuille
from tests import reference

from . import flows

pytestmark = pytest.mark.skipif(not flows.AVAILABLE, reason=flows.ABSENT)

LOSSES = {
    "channel": {
        18: 0.092,
        13: 1.302,
        12: 4.275,
        6: 6.823,
        3: 16.355,
        2: 26.285,
        1: 30.761,
    },
    "screech": {47: 12.354, 21: 14.246, 9: 14.610, 5: 15.325, 3: 15.786, 1: 16.606},
    "cylinder": {21: 38.154, 9: 40.856, 5: 45.293, 3: 47.972, 1: 59.112},
}
# The channel's Σ spans 13 decades, so rounding alone moves its losses by 0.002.
ROUNDING = {"channel": 0.0025, "screech": 0.0005, "cylinder": 0.0005}


@cache
def path_of(name):
    return SparseDMDPath(**flows.PARAMETERS[name]).fit(flows.load(name))


@pytest.mark.parametrize(
    ("name", "count"), [(name, k) for name in LOSSES for k in LOSSES[name]]
)
def test_losses(name, count):
    model = path_of(name).select(n_modes=count)
    assert model.n_modes_ == count
    assert model.loss_ == pytest.approx(LOSSES[name][count], abs=ROUNDING[name])
    direct = reference.direct_loss(flows.load(name), model.reconstruct())
    assert model.loss_ == pytest.approx(direct, rel=1e-6)


def test_the_last_channel_mode_is_the_tollmien_schlichting_wave():
    (eig,) = path_of("channel").select(n_modes=1).eigs_
    assert np.log(eig) == pytest.approx(0.00373967 - 0.23752649j, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "tone", "digits"), [("screech", 0.3104, 4), ("cylinder", 7.998, 3)]
)
def test_three_modes_are_the_mean_and_the_tone(name, tone, digits):
    model = path_of(name).select(n_modes=3)
    assert_array_equal(model.frequencies_.round(digits), [0, tone, -tone])


def test_the_cylinder_pair_turns_by_0_2010_a_step():
    assert np.angle(path_of("cylinder").select(n_modes=3).eigs_[1]).round(4) == 0.2010


@pytest.mark.parametrize(
    ("name", "count"), [("channel", 18), ("screech", 9), ("cylinder", 9)]
)
def test_automatic_gamma(name, count):
    assert SparseDMD(**flows.PARAMETERS[name]).fit(flows.load(name)).n_modes_ == count


def test_the_automatic_grid_skips_no_channel_count():
    assert set(path_of("channel").n_modes_) >= set(range(1, 22))


@pytest.mark.parametrize("name", LOSSES)
def test_every_gamma_converges_to_the_same_modes_from_any_rho(name):
    X, gammas = flows.load(name), flows.GAMMAS[name]
    paths = [
        SparseDMDPath(gammas, rho, **flows.PARAMETERS[name]).fit(X)
        for rho in ("auto", 1e-2, 1.0, 1e2, 1e4)
    ]
    for path in paths:
        assert path.kkt_residual_.max() <= 1e-6
        assert_array_equal(path.support_, paths[0].support_)
    assert not np.array_equal(paths[1].n_iter_, paths[-1].n_iter_)


def test_the_authors_matlab_run():
    run = loadmat(flows.FOLDER / "channel_matlab_path.mat", squeeze_me=True)
    dense = loadmat(flows.FOLDER / "channel_matlab_dmd.mat", squeeze_me=True)
    path = SparseDMDPath(run["gamma"], rank=26).fit(flows.load("channel"))
    order = reference.matching(path.eigs_, dense["Edmd"])
    assert_array_equal(path.n_modes_, run["Nz"])
    assert_allclose(path.losses_, run["Ploss"], atol=ROUNDING["channel"])
    assert_allclose(
        np.abs(path.amplitudes_[:, order]), np.abs(run["xpol"].T), atol=5e-3
    )


def test_our_orr_sommerfeld_spectrum_is_the_authors():
    theirs = loadmat(flows.FOLDER / "channel.mat", squeeze_me=True)["Eos"]
    least_stable = theirs[np.argsort(-theirs.real)[:20]]
    assert reference.eig_error(make_poiseuille().spectrum, least_stable) < 1e-6


@pytest.mark.parametrize(("name", "count"), flows.REFINED)
def test_refined_losses(name, count):
    X = flows.load(name)
    for method, target in zip(
        ("support", "full"), flows.REFINED[name, count], strict=True
    ):
        model = path_of(name).select(n_modes=count, refine=method)
        assert model.n_modes_ <= count
        assert flows.svd_bound(X, count) <= model.loss_ <= target
        direct = reference.direct_loss(X, model.reconstruct())
        assert model.loss_ == pytest.approx(direct, rel=1e-6)
