"""A forecast holds back doubtful growth, also where modes crowd or cancel."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.filter import growth, learning
from skdmdsp._model.dynamics import Dynamics


def test_doubt_does_not_part_modes_that_cancel(monkeypatch):
    gather = learning.training_data

    def with_wide_errors(summary, selection, model):
        return gather(summary, selection, replace(model, errors=model.errors + 1 + 1j))

    growths = 0.002 * np.arange(-30, 35)
    X = np.c_[np.cosh(growths) - 1, 0.01 * np.sinh(growths)]
    monkeypatch.setattr(learning, "training_data", with_wide_errors)
    forecast = AutoSparseDMD().fit(X[:60]).forecast(5)
    assert_allclose(forecast, X[60:], atol=0.01 * np.ptp(X))


@dataclass
class Training:
    dynamics: Dynamics
    driven = np.zeros(4, bool)
    forced = np.zeros(4)
    duration = 100.0
    sampling = SimpleNamespace(lengths=[100])


def test_each_of_a_chain_of_close_modes_loses_growth_that_has_ended(monkeypatch):
    # Neighbours are within a cycle over the record, and the ends are not.
    logs = 0.02 + 2j * np.pi * (0.1 + np.array([0, 0.007, 0.014, 0.021]))
    monkeypatch.setattr(growth, "_late_rate", lambda training, modes: 0.0)
    for order in ([0, 1, 2, 3], [1, 0, 3, 2], [0, 2, 1, 3], [2, 0, 1, 3]):
        dynamics = Dynamics(np.exp(logs[order]), real=False)
        held = growth.with_growth_borne_out(Training(dynamics)).dynamics.logs
        assert_allclose(held.real, 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning")
@pytest.mark.parametrize("seed", [29, 125])
def test_modes_that_mimic_a_pulse_are_not_believed(seed):
    rng = np.random.default_rng(seed)
    n_rows = rng.choice([40, 60, 100])
    times = np.arange(n_rows) / n_rows - rng.uniform(0.5, 1.1)
    X = np.exp(-((4 * times[:, None]) ** 2) * [1, 2])
    X += 10 ** rng.uniform(-5, -2) * rng.normal(size=X.shape)
    assert np.abs(AutoSparseDMD().fit(X).forecast(n_rows)).max() < 3
