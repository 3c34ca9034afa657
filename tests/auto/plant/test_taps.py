"""Tap tests whose record goes on for long after the ring-down."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.plant.experiment import experiment_of
from skdmdsp._auto.plant.taps import excited_rows
from skdmdsp._input.time.sampling import Sampling

T = np.arange(12_000)
POLES = np.exp([-0.01 + 0.2j, -0.02 + 0.7j])
TAP = np.exp(-(((T - 40) / 2.0) ** 2))


def response(inputs, seed=0):
    parts = [signal.lfilter([0, 1], [1, -pole], inputs).real for pole in POLES]
    noise = np.random.default_rng(seed).standard_normal(len(inputs))
    return (parts[0] + 2 * parts[1] + 1e-3 * noise)[:, None]


def n_excited(X, inputs):
    experiment = experiment_of(X, 1e-16, inputs[:, None], Sampling(len(X)), None)
    return np.count_nonzero(excited_rows(experiment))


def test_only_the_quiet_rows_after_a_tap_are_left_out():
    assert n_excited(response(TAP), TAP) == 2048
    late = TAP + np.roll(TAP, 9000)
    step = 1.0 * (T > 40)
    noise = np.random.default_rng(1).standard_normal(len(T))
    for inputs in (late, step, noise):
        assert n_excited(response(inputs), inputs) == len(T)
    slow = response(TAP) + np.exp(-T / 3000)[:, None]
    assert n_excited(slow, TAP) == len(T)


def test_a_faint_hum_beside_a_tap_is_still_found():
    X = response(TAP) + 2e-3 * np.cos(1.3 * T)[:, None]
    model = AutoSparseDMD().fit(X, inputs=TAP)
    planted = [np.exp(1.3j), *POLES]
    assert np.abs(model.eigs_[:, None] - planted).min(axis=0).max() < 1e-4


@pytest.mark.filterwarnings("ignore:The residual keeps")
@pytest.mark.parametrize("seed", range(2))
def test_the_error_of_a_plant_that_is_not_quite_linear_makes_no_driven_modes(seed):
    X = response(TAP, seed)
    X = 5 + X + 0.01 * X * np.abs(X)
    model = AutoSparseDMD().fit(X, inputs=TAP)
    assert not model.driven_.any()
    assert np.abs(model.eigs_[:, None] - POLES).min(axis=0).max() < 2e-3
    assert_allclose(model.reconstruct()[-1000:], 5, atol=1e-3)
