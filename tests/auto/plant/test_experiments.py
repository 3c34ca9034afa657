"""Steps, dead time and feedback: the experiments that engineers really run."""

import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath
from skdmdsp._auto.plant.experiment import experiment_of
from skdmdsp._auto.plant.plant import Plant
from skdmdsp._auto.plant.prediction import Prediction
from skdmdsp._input.time.sampling import Sampling
from skdmdsp.exceptions import DataWarning
from tests import plants, records


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def stabilised(pole, n=1200, size=0.02, drive=1.0, feedback=0.3):
    """Return x and u of x(t + 1) = pole x(t) + u(t), under u = r − feedback x."""
    wishes = drive * plants.binary(np.random.default_rng(1), n, 4)
    x, u, state = size * noise(n), np.zeros(n), 0.5
    for t in range(n):
        x[t] += state
        u[t] = wishes[t] - feedback * x[t]
        state = pole * state + u[t]
    return x[:, None], u


def two_late_inputs(n=900):
    u = np.column_stack(
        [plants.binary(np.random.default_rng(k), n + 100, 3) for k in (1, 2)]
    )
    first = signal.lfilter(np.r_[np.zeros(8), 0.2], [1, -0.8], u[:, 0])
    second = signal.lfilter(np.r_[np.zeros(31), 0.1], [1, -0.95], u[:, 1])
    clean = (np.c_[first, second] @ [[1, 0.5, 0], [-0.4, 1, 1]] + 3)[100:]
    return clean, clean + 0.01 * noise(n, 3), u[100:]


@pytest.mark.filterwarnings("ignore:X has outliers")
def test_plants_in_a_loop_get_their_order_and_honest_errors():
    loops = [plants.in_a_loop(seed, seed >= 72, n=1000) for seed in range(60, 84)]
    models = (AutoSparseDMD().fit(one.X, inputs=one.u) for one in loops)
    scores = [
        plants.pole_scores(m, one.poles) for m, one in zip(models, loops, strict=True)
    ]
    right = [one for one in scores if one is not None]
    assert len(right) >= 22
    assert np.mean(np.abs(np.concatenate(right)) < 1.96) > 0.85


@pytest.mark.parametrize("kind", ["step", "binary"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_dead_time_costs_no_poles(order, kind):
    test = plants.with_dead_time(50, order, kind)
    model = AutoSparseDMD().fit(test.X, inputs=test.u)
    assert plants.is_right(test, model.input_delays_[0], plants.static_gain(model))
    assert plants.excited(model).sum() == order


def test_a_plant_without_dead_time_gets_none():
    for poles in ([-0.1], [-0.05, -0.1, -0.3]):
        for u in (
            1.0 * (np.arange(500) > 30),
            plants.binary(np.random.default_rng(0), 500, 7),
        ):
            x = signal.lfilter(*plants.sampled(2, np.array(poles)), u) + 0.002 * noise(
                500
            )
            assert AutoSparseDMD().fit(x[:, None], inputs=u).input_delays_[0] <= 1


@pytest.mark.parametrize("given", ["auto", [7, 30], {"b": 30, "a": 7}], ids=str)
def test_every_method_allows_for_the_delay_of_each_input(given):
    clean, X, u = two_late_inputs()
    u = pd.DataFrame(u, columns=["a", "b"])
    model = AutoSparseDMD(input_delays=given).fit(X[:600], inputs=u[:600])
    model = pickle.loads(pickle.dumps(model))
    assert model.input_delays_.tolist() == [7, 30]
    assert_allclose(np.sort(model.eigs_), [0.8, 0.95, 1], atol=2e-3)
    assert_allclose(model.reconstruct(), clean[:600], atol=0.04)
    assert_allclose(model.forecast(300, future_inputs=u[600:]), clean[600:], atol=0.02)
    new = {"X": X[650:800], "inputs": u[650:800]}
    assert_allclose(model.predict(**new)[5:], clean[656:801], atol=0.04)
    assert_allclose(
        model.forecast(50, **new, future_inputs=u[800:850]), clean[800:850], atol=0.02
    )
    assert model.score(**new) > -0.5
    for rows in (slice(600, 603), slice(603, 700)):
        model.update(X[rows], inputs=u[rows])
    assert_allclose(
        model.forecast(50, future_inputs=u[700:750]), clean[700:750], atol=0.02
    )

    system = model.to_state_space()
    state = model.transform(X[:600], inputs=u[:600])[-1]
    lines = [u["a"][:599][::-1][:7], u["b"][:599][::-1][:30]]
    simulated = signal.dlsim(system, u[599:], x0=np.concatenate([state, *lines]))[1]
    assert_allclose(simulated, clean[599:], atol=0.02)


def test_delays_in_runs_in_dask_and_in_complex_data():
    clean, X, u = two_late_inputs()
    runs = np.arange(900) // 300
    model = AutoSparseDMD().fit(da.from_array(np.tile(X, 4), 300), inputs=u, runs=runs)
    assert model.input_delays_.tolist() == [7, 30]
    assert_allclose(model.reconstruct(), np.tile(clean, 4), atol=0.04)
    model = AutoSparseDMD(input_delays=[7, 30]).fit(X * (1 + 2j), inputs=u)
    assert_allclose(model.reconstruct(), clean * (1 + 2j), atol=0.1)


@pytest.mark.parametrize("delays", [-1, 1.5, [1, 2, 3], "none", 500, {"a": 1}], ids=str)
def test_wrong_delays_are_refused(delays):
    _, X, u = two_late_inputs()
    with pytest.raises(ValueError, match="input_delays"):
        AutoSparseDMD(input_delays=delays).fit(X, inputs=u)


@pytest.mark.parametrize(("rest", "base"), [(5, 0), (30, 60)])
def test_an_offset_is_not_gain(rest, base):
    u = 10.0 * (np.arange(400) >= rest)
    x = 21 + signal.lfilter(*plants.sampled(0.7, np.array([-0.01, -0.06])), u)
    model = AutoSparseDMD().fit((x + 0.05 * noise(400))[:, None], inputs=base + u)
    assert plants.static_gain(model) == pytest.approx(0.7, rel=0.03)
    assert_allclose(model.reconstruct()[:, 0], x, atol=0.06)


def test_each_run_has_its_own_level():
    u = noise(10, 160)
    X = signal.lfilter([0, 0.3], [1, -0.85], u)[:, 100:, None] * [1, -2]
    X = X + 5 * noise(10, 1, 2, seed=1) + 0.03 * noise(10, 60, 2, seed=2)
    runs = np.arange(600) // 60
    model = AutoSparseDMD().fit(np.vstack(X), inputs=u[:, 100:].ravel(), runs=runs)
    assert plants.static_gain(model) == pytest.approx(2, rel=0.03)
    assert_allclose(model.reconstruct(), np.vstack(X), atol=0.15)


def test_a_drifting_load_in_an_open_loop():
    u = plants.binary(np.random.default_rng(0), 1500, 25)
    x = signal.lfilter([0, 0.1], [1, -0.9], u) + 0.2 * noise(1500).cumsum()
    model = AutoSparseDMD().fit(x[:, None], inputs=u)
    assert np.abs(plants.pole_scores(model, np.array([0.9]))) < 3


@pytest.mark.parametrize("width", [1, 30])
@pytest.mark.parametrize("pole", [1.003, 1.05, 1.2])
def test_an_unstable_plant_is_predicted_updated_and_exported(pole, width):
    x, u = stabilised(pole, n=5000 if pole == 1.2 else 1200)
    X = np.c_[x, x * noise(width - 1) + 0.02 * noise(len(x), width - 1, seed=3)]
    model = AutoSparseDMD().fit(X[:-200], inputs=u[:-200])
    assert model.eigs_[plants.excited(model)] == pytest.approx([pole], abs=1e-3)
    assert np.std(model.reconstruct() - X[:-200]) < 0.035
    assert_allclose(model.predict(X, inputs=u)[5:-1], X[6:], atol=0.3)
    assert_allclose(
        model.forecast(3, future_inputs=u[-200:-197]), X[-200:-197], atol=0.2
    )
    pulse = signal.dlsim(model.to_state_space(), np.eye(1, 4)[0])[1][:, 0]
    assert_allclose(pulse, [0, 1, pole, pole**2], atol=0.02)
    model.update(X[-200:-50], inputs=u[-200:-50])
    for row in range(-50, -2):
        model.update(X[[row]], inputs=u[[row]])
    assert_allclose(model.forecast(2, future_inputs=u[-2:]), X[-2:], atol=0.2)
    stable = AutoSparseDMD(constraint="stable").fit(x[:300], inputs=u[:300])
    assert np.abs(stable.eigs_).max() <= 1 + 1e-12


@pytest.mark.parametrize(
    "estimator", [SparseDMD, SparseDMDCV, SparseDMDPath, AutoSparseDMD]
)
@pytest.mark.parametrize(("pole", "n_runs"), [(1.02, 1), (1.25, 1), (1.1, 3)])
def test_a_clean_unstable_plant_is_exact(estimator, pole, n_runs):
    X, u = stabilised(pole, n=3600, size=0)
    runs = np.arange(3600) * n_runs // 3600 if n_runs > 1 else None
    model = estimator().fit(X, inputs=u, runs=runs)
    model = model.select() if estimator is SparseDMDPath else model
    pulse = signal.dlsim(model.to_state_space(), np.eye(1, 4)[0])[1][:, 0]
    assert_allclose(pulse, [0, 1, pole, pole**2], atol=1e-7)
    assert_allclose(model.reconstruct(), X, atol=1e-6)
    firsts = np.atleast_2d(model.amplitudes_) @ model.modes_
    assert_allclose(firsts, X[:: 3600 // n_runs], atol=1e-6)
    assert model.score(X[:900], inputs=u[:900]) > -1e-4


def test_the_criterion_of_an_unstable_mode_is_that_of_the_causal_predictor():
    pole = 1.1
    X, u = stabilised(pole, n=20_000, size=0.3)
    experiment = experiment_of(X, 1e-16, u[:, None], Sampling(len(X)), None)
    plant = Plant.empty(experiment).with_mode(pole + 0j, np.ones(1))
    fit = Prediction(
        experiment,
        replace(
            plant,
            unknowns=np.array([[X[-1, 0], 1 + 0j]]),
            shapes=np.ones((1, 1), complex),
        ),
    )
    # The steady Kalman filter has its pole at the mirror image of the plant's.
    errors = signal.lfilter([1, -pole], [1, -1 / pole], X[:, 0])
    errors -= signal.lfilter([0, 1], [1, -1 / pole], u)
    assert fit.misfit / fit.n_rows == pytest.approx(np.log(errors[99:].var()), abs=0.02)


@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_poor_experiments_are_named():
    t = np.arange(700)
    for u, n_lines in [(np.sin(0.02 * t), 1), (np.sin(0.3 * t) + np.cos(0.7 * t), 2)]:
        x = signal.lfilter([0, 1, 0.3], [1, -1.2, 0.9, -0.4], u)[100:] + 0.01 * noise(
            600
        )
        with pytest.warns(DataWarning, match=f"only {n_lines} frequency"):
            AutoSparseDMD().fit(x[:, None], inputs=u[100:])
    X, u = stabilised(0.9, size=0.1, drive=0, feedback=0.6)
    with pytest.warns(DataWarning, match="inverse of that controller"):
        AutoSparseDMD().fit(X, inputs=u)


def test_the_export_carries_a_trend():
    u = noise(300)
    x = (
        signal.lfilter([0, 1], [1, -0.7], u)
        + 0.03 * np.arange(300)
        + 0.05 * noise(300, seed=1)
    )
    model = AutoSparseDMD().fit(x[:, None], inputs=u)
    with pytest.warns(UserWarning, match="Start that state at 1"):
        system = model.to_state_space()
    assert len(system.A) == model.n_modes_ + 1
    start = np.eye(len(system.A))[-1]
    level = signal.dlsim(system, np.zeros(50), x0=start)[1]
    assert_allclose(np.diff(level[:, 0]), 0.03, rtol=0.02)


@records.needed
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_measured_pendulum_falls_and_is_predicted():
    data = records.load("plants")
    X, U = (
        data["X_pendulum"][::-1, ::4],
        data["U_pendulum"].reshape(2, -1, 4).mean(2)[::-1],
    )
    model = AutoSparseDMD(dt=0.008).fit(X[0], inputs=U[0])
    assert 6 < model.growth_rates_.max() < 20
    misses = (model.predict(X[1], inputs=U[1])[:-1] - X[1, 1:])[20:]
    assert (misses.std(axis=0) < 0.7 * np.diff(X[1], axis=0).std(axis=0)).all()


@pytest.mark.parametrize("seed", [2, 6, 13, 16])
def test_a_run_of_one_row_does_no_harm(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(120, 1))
    X = signal.lfilter([0, 1], [1, -0.8], u, axis=0) + 0.01 * rng.normal(size=u.shape)
    model = AutoSparseDMD().fit(X, inputs=u, runs=np.arange(120) // 119)
    assert np.abs(model.eigs_ - 0.8).min() < 0.005
