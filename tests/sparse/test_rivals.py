"""The fit chooses a problem that suits the record, and obeys what the user sets."""

import dask.array as da
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath, performance_loss
from skdmdsp.datasets import make_oscillations
from tests import newcomers, reference, systems
from tests.paper import flows
from tests.reference import PAPER


def kinds(model):
    return [finding["kind"] for finding in model.findings_]


@pytest.mark.parametrize("call", newcomers.CALLS)
@pytest.mark.parametrize("shape", [(150, 2), (90, 80), (60, 1500)])
def test_first_calls_are_right(call, shape):
    assert newcomers.attempt(call, newcomers.waves(0, shape, noise=0.05))[0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("mean", [0, 30])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_system_that_noise_drives_gets_no_false_tones(seed, mean):
    X, eigs = newcomers.driven_by_noise(seed)
    model = SparseDMD(0).fit(X + mean)
    assert model.n_delays_ == 1
    assert model.n_modes_ == 3 + bool(mean)
    assert np.abs(model.eigs_[:, None] - eigs).min(axis=0).max() < 0.1


@pytest.mark.parametrize("n_features", [1, 5])
def test_modes_that_die_before_the_held_out_rows_are_found(n_features):
    planted = make_oscillations(
        600, n_features, frequencies=[0.06, 0.17], growth_rates=-0.02, random_state=1
    )
    noise = np.random.default_rng(0).standard_normal(planted.data.shape)
    model = SparseDMD().fit(planted.data + 0.1 * planted.data.std() * noise)
    assert model.n_modes_ == 4
    assert reference.eig_error(model.eigs_, planted.eigs) < 1e-3


@pytest.mark.parametrize("n_rows", [45, 70])
def test_the_errors_of_an_integrator_are_cut_off(n_rows):
    x = np.linspace(0, 1, 120, endpoint=False)

    def burgers(_, u):
        left, right = np.roll(u, 1), np.roll(u, -1)
        return 30 * (left - 2 * u + right) - 6 * (right**2 - left**2)

    start = np.exp(-80 * (x - 0.3) ** 2)
    times = 0.03 * np.arange(n_rows + 5)
    X = solve_ivp(burgers, times[[0, -1]], start, t_eval=times, rtol=1e-6).y.T
    model = SparseDMD().fit(X[:n_rows])
    assert model.loss_ < 0.2
    assert performance_loss(X[n_rows:], model.forecast(5)) < 1


@pytest.mark.parametrize("noise", [0, 0.02])
def test_centred_rows_give_no_fourier_transform(noise):
    planted = make_oscillations(
        70, 400, frequencies=[0.041, 0.127], noise=noise, random_state=2
    )
    X = planted.data - planted.data.mean(axis=0)
    model = SparseDMD().fit(X)
    assert "constant" in kinds(model)
    assert model.n_modes_ <= 5
    assert np.abs(model.eigs_[:, None] - planted.eigs).min(axis=0).max() < 1e-4
    if noise:
        assert_allclose(SparseDMD(0, **PAPER).fit(X).eigs_ ** 70, 1)


def test_features_that_repeat_do_not_hide_the_noise():
    record = newcomers.waves(1, (400, 2), noise=0.1)
    mix = np.random.default_rng(0).standard_normal((2, 40))
    assert newcomers.is_right(SparseDMD().fit(record.X @ mix), record)


def test_the_choice_is_told_and_can_be_handed_back():
    X = newcomers.waves(2, (300, 3)).X
    model = SparseDMD().fit(X)
    (finding,) = model.findings_
    assert f"{model.n_delays_} rows at rank {model.rank_}" in finding["message"]
    again = SparseDMD(n_delays=model.n_delays_, rank=model.rank_).fit(X)
    assert_allclose(again.eigs_, model.eigs_)
    assert SparseDMDPath().fit(X).select().findings_ == model.findings_


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_what_the_user_sets_is_obeyed():
    X = newcomers.waves(2, (300, 3)).X
    assert SparseDMD(n_delays=1).fit(X).n_delays_ == 1
    assert SparseDMD(n_delays=9).fit(X).n_delays_ == 9
    assert SparseDMD(n_delays=9, rank="full").fit(X).rank_ == 27
    model = SparseDMD(rank=11).fit(X)
    assert model.rank_ == 11
    assert model.n_delays_ > 1


@pytest.mark.parametrize(
    "parameters",
    [
        {"exact": True},
        {"debias": "tls"},
        {"debias": "forward_backward"},
        {"refine": "full"},
        {"feature_weight": [1, 0.5]},
        {"feature_weight": "balanced"},
    ],
    ids=str,
)
@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV])
def test_the_choice_combines_with_other_parameters(estimator, parameters):
    record = newcomers.waves(3, (240, 2), noise=0.1)
    model = estimator(**parameters).fit(record.X)
    assert model.n_delays_ > 1
    assert model.kkt_residual_ <= 1e-6
    assert newcomers.is_right(model, record)


def test_the_choice_combines_with_runs():
    planted = make_oscillations(700, 1, noise=0.05, random_state=0)
    rows = np.r_[:150, 290:400, 520:700]
    runs = np.cumsum(np.diff(rows, prepend=0) > 1)
    model = SparseDMD().fit(planted.data[rows], runs=runs)
    assert model.amplitudes_.shape == (3, 6)
    assert reference.eig_error(model.eigs_, planted.eigs) < 1e-3


def test_the_choice_combines_with_inputs():
    plant = systems.record(2, 1, 1, 0, noise=0.02)
    model = SparseDMD().fit(plant.X, inputs=plant.U)
    assert model.n_delays_ > 1
    assert performance_loss(plant.clean, model.reconstruct()) < 3


@pytest.mark.parametrize("shape", [(300, 3), (5000, 2), (90, 2000)])
def test_files_and_dask_choose_as_memory_does(shape, tmp_path):
    t, x = np.arange(shape[0])[:, None], np.linspace(1, 2, shape[1])
    X = np.sin(0.4 * t) * x + np.random.default_rng(0).normal(0, 0.05, shape)
    expected = SparseDMD().fit(X)
    assert expected.n_delays_ > 1
    with h5py.File(tmp_path / "X.h5", "w") as file:
        stored = file.create_dataset("X", data=X)
        for held in (stored, da.from_array(X, chunks=(1000, 700))):
            model = SparseDMD().fit(held)
            assert (model.n_delays_, model.rank_) == (expected.n_delays_, 2)
            assert_allclose(model.forecast(3), expected.forecast(3), atol=1e-8)


@pytest.mark.parametrize("shape", [(300, 3), (90, 2000)])
def test_the_choice_reads_x_no_more_often_than_the_papers_problem(shape):
    X = np.sin(0.4 * np.arange(shape[0]))[:, None] * np.linspace(1, 2, shape[1])
    X += np.random.default_rng(0).normal(0, 0.05, shape)
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = da.from_array(X, chunks=(-1, 700)).map_blocks(counted, meta=X[:0])
    assert SparseDMD().fit(lazy).n_delays_ > 1
    assert sum(reads) == X.size


def test_a_long_record_chooses_on_its_first_rows(monkeypatch):
    monkeypatch.setattr("skdmdsp._sparse.rivals.BLOCK_SIZE", 1)
    planted = make_oscillations(9000, 8, noise=0.02, random_state=0)
    model = SparseDMD().fit(planted.data)
    assert model.n_delays_ > 1
    assert model.loss_ < 2.1
    assert reference.eig_error(model.eigs_, planted.eigs) < 1e-5


@pytest.mark.parametrize("n_modes", [4, 8, 12])
def test_a_budget_is_never_far_worse_than_plain_dmd_at_that_rank(n_modes):
    t, x = 2 + 0.15 * np.arange(60)[:, None], np.linspace(-6, 9, 200)
    X = np.exp(-((x - 0.5 * t) ** 2) / (0.6 * t)) / np.sqrt(t)
    plain = SparseDMD(0, rank=n_modes, n_delays=1).fit(X)
    model = SparseDMD(n_modes=n_modes).fit(X)
    assert model.n_modes_ <= n_modes
    assert model.loss_ <= 2.5 * plain.loss_


@pytest.mark.skipif(not flows.AVAILABLE, reason=flows.ABSENT)
@pytest.mark.parametrize("name", flows.PARAMETERS)
def test_the_papers_flows_keep_the_papers_problem(name):
    X = flows.load(name)
    model, expected = SparseDMD().fit(X), SparseDMD(**PAPER).fit(X)
    assert not model.findings_
    assert_allclose(model.eigs_, expected.eigs_, rtol=0)
    assert_allclose(model.predict(X), expected.predict(X), rtol=0)


def test_heavy_noise_gets_more_delays_on_fewer_components():
    planted = make_oscillations(
        5000, 30, frequencies=[0.04, 0.11], noise=1.0, random_state=0
    )
    model = SparseDMD().fit(planted.data)
    assert model.n_delays_ > 400 / 30
    assert performance_loss(planted.signal, model.reconstruct()) < 15
