"""AutoSparseDMD with inputs, on noisy planted systems and on measured ones."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skdmdsp import AutoSparseDMD
from tests import planted, records, systems


@pytest.mark.parametrize(
    "noise",
    [
        {"noise": 0.3},
        {"noise": 0.3, "red": True},
        {"noise": 0.05, "process_noise": 0.3},
    ],
    ids=["white", "red", "process"],
)
def test_the_order_is_right_and_the_intervals_cover(noise):
    right, scores = [], []
    for seed, sizes in enumerate(itertools.product((1, 4), (1, 3), (1, 5, 40))):
        plant = systems.record(*sizes, seed, n=600, real_mode=seed % 3 == 0, **noise)
        model = AutoSparseDMD().fit(plant.X, inputs=plant.U)
        right.append(systems.has_right_order(model, plant))
        scores.extend(systems.z_scores(model, plant))
    assert sum(right) >= 10
    assert np.mean(np.abs(scores) < 1.96) >= 0.85
    assert 0.6 < np.std(scores) < 1.4


@pytest.mark.parametrize("gaps", ["at random", "blocks", "sensors"])
def test_gaps_in_the_outputs_are_left_out(gaps):
    plant = systems.record(3, 2, 4, 0, noise=0.1)
    X = planted.with_gaps(plant.X, gaps)
    model = AutoSparseDMD().fit(X, inputs=plant.U)
    assert systems.has_right_order(model, plant)
    assert np.abs(systems.z_scores(model, plant)).max() < 3.5
    assert np.std(model.reconstruct() - plant.clean) < 0.03 * plant.clean.std()
    assert model.score(X, inputs=plant.U) > -15


def test_an_operating_point_and_outliers_do_not_disturb_the_modes():
    plant = systems.record(2, 2, 3, 1, noise=0.05)
    offset = np.array([1000, 0, 30])
    X, U = plant.X + offset, plant.U + np.array([500, -20])
    X[300, 1] += 50
    with pytest.warns(UserWarning, match="outliers in 1 row"):
        model = AutoSparseDMD().fit(X[:700], inputs=U[:700])
    assert model.n_modes_ == 5
    assert np.abs(systems.z_scores(model, plant)).max() < 3.5
    forecast, std = model.forecast(100, future_inputs=U[700:], return_std=True)
    assert_allclose(forecast, plant.clean[700:] + offset, atol=0.05)
    assert 0.9 < np.mean(np.abs(forecast - X[700:]) < 2 * std) < 0.99


def test_an_integrator_is_a_mode():
    rng = np.random.default_rng(0)
    u = 0.2 + rng.standard_normal(900)
    x = signal.lfilter([0, 0.1], [1, -1], u) + signal.lfilter([0, 1], [1, -1.2, 0.8], u)
    X = (x + 0.05 * rng.standard_normal(900))[:, None]
    model = AutoSparseDMD().fit(X[:700], inputs=u[:700])
    assert_allclose(np.sort(np.abs(model.eigs_)), [0.8**0.5, 0.8**0.5, 1], atol=2e-3)
    assert_allclose(model.forecast(200, future_inputs=u[700:])[:, 0], x[700:], atol=0.2)


def test_modes_that_the_inputs_do_not_excite_are_found_beside():
    plant = systems.record(1, 1, 4, 0, n=3000, noise=0.1)
    rng, t = np.random.default_rng(0), np.arange(3000)[:, None]
    ringing = signal.lfilter(
        [0.1], [1, -0.98 * np.exp(2.8j)], rng.standard_normal(3000)
    )
    others = (ringing[:, None] * [1, 1j, -1, 0.5]).real + 0.3 * np.cos(
        0.05 * t + t[:4].T
    )
    model = AutoSparseDMD().fit(plant.X + others, inputs=plant.U)
    at = np.abs(model.eigs_ - np.exp([[0.05j], [2.8j]])).argmin(axis=1)
    assert model.n_modes_ == 6
    assert model.driven_[at].tolist() == [False, True]
    own = model.input_gains_[systems.nearest(model, plant)]
    assert np.abs(model.input_gains_[at]).max() < 0.01 * np.abs(own).max()


def test_a_mode_may_be_driven_by_inputs_and_by_noise():
    plant = systems.record(1, 1, 4, 2, n=3000, noise=0.05, process_noise=0.7)
    model = AutoSparseDMD().fit(plant.X[:2000], inputs=plant.U[:2000])
    assert model.driven_.tolist() == [True, True]
    assert model.input_gains_.all()
    assert model.loss_ < 10
    X, U = plant.X[2000:], plant.U[2000:]
    simulated = model.forecast(1000, future_inputs=U)
    filtered = model.predict(X, inputs=U)[:-1]
    assert np.std(filtered - X[1:]) < 0.6 * np.std(simulated - X)


def test_inputs_that_do_nothing_get_no_mode():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="No mode stands out"):
        model = AutoSparseDMD().fit(
            rng.normal(size=(400, 3)), inputs=rng.normal(size=400)
        )
    assert np.abs(model.feedthrough_).max() < 0.2


def test_constraints_and_budgets_hold():
    plant = systems.record(3, 1, 4, 0, noise=0.05)
    fits = [
        AutoSparseDMD(**options).fit(plant.X, inputs=plant.U)
        for options in ({"n_modes": 4}, {"frequency_range": (0, 0.25)})
    ]
    assert fits[0].input_gains_.shape == (4, 1)
    assert fits[1].n_modes_ == 2 * np.sum(np.angle(plant.eigs) < np.pi / 2) < 6
    plant.eigs /= np.abs(plant.eigs)
    X = systems.simulate(plant, plant.U) + plant.X - plant.clean
    neutral = AutoSparseDMD(constraint="neutral").fit(X, inputs=plant.U)
    assert systems.has_right_order(neutral, plant)
    assert_allclose(np.abs(neutral.eigs_), 1, atol=1e-12)


@records.needed
@pytest.mark.parametrize(
    ("name", "most"), [("cd_player", 26), ("hair_dryer", 15), ("glass_furnace", 55)]
)
def test_measured_systems_are_simulated(name, most):
    assert systems.simulation_error(*systems.measured(name)) < most


@records.needed
def test_a_hammer_test_gives_its_three_modes():
    data = records.load("inputs")
    model = AutoSparseDMD(dt=1 / 51200).fit(data["X_hammer"], inputs=data["U_hammer"])
    found = records.nearest(model, systems.HAMMER)["frequency"]
    assert_allclose(found, systems.HAMMER, rtol=0.02)
    assert model.input_gains_[model.frequencies_ != 0].all()


@pytest.mark.parametrize("seed", [2, 3, 4])
@pytest.mark.parametrize("shape", [(400, 200), (150, 30)], ids=str)
def test_a_drift_of_the_outputs_passes_for_few_modes_of_the_system(shape, seed):
    rng = np.random.default_rng(seed)
    u, noise = rng.standard_normal(shape[0]), rng.standard_normal((2, *shape))
    X = 0.07 * noise[0].cumsum(axis=0) + 0.1 * noise[1]
    X += signal.lfilter([0, 0.3], [1, -0.7], u)[:, None]
    model = AutoSparseDMD().fit(X, inputs=u)
    eigs = np.sort(np.abs(model.eigs_[model.input_gains_[:, 0] != 0]))
    assert eigs[0] == pytest.approx(0.7, abs=0.03)
    assert len(eigs) <= 3


def test_a_measured_tap_may_come_late():
    u = 1.0 * (np.arange(1200) == 150)
    x = signal.lfilter([0, 1], [1, -1.9, 0.99], u)
    x += 0.01 * np.random.default_rng(0).standard_normal(len(x))
    model = AutoSparseDMD().fit(x[:, None], inputs=u)
    assert_allclose(np.poly(model.eigs_), [1, -1.9, 0.99], atol=1e-3)
