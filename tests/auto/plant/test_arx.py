"""The regression on earlier rows, as a plant and as a rival."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.plant.arx import fit_arx
from skdmdsp._auto.plant.experiment import experiment_of
from skdmdsp._input.time.sampling import Sampling
from tests import plants, records, systems


def test_an_exact_difference_equation_is_recovered():
    u = np.random.default_rng(0).standard_normal((400, 1))
    u -= u.mean()
    x = signal.lfilter([0.3, 1, -0.4], [1, -1.2, 0.6], u, axis=0)
    experiment = experiment_of(x, 1e-16, u, Sampling(400), None)
    assert_allclose(fit_arx(experiment, 2).response(experiment), x, atol=1e-8)


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_a_short_dead_time_costs_no_mode(delay):
    u, noise = np.random.default_rng(1).standard_normal((2, 800))
    x = signal.lfilter([0] * (delay + 1) + [1], [1, -0.6], u) + 0.1 * noise
    model = AutoSparseDMD().fit(x[:, None], inputs=u)
    assert model.input_delays_.tolist() == [delay]
    assert_allclose(model.eigs_, [0.6], atol=0.02)


@records.needed
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_plant_that_mimics_feedback_is_simulated_as_well_as_by_regression():
    record = systems.measured("winding")
    assert systems.simulation_error(*record) < 1.15 * systems.regression_error(*record)


def test_feedback_does_not_flatter_a_regression_of_too_low_an_order():
    loop = plants.in_a_loop(106, unstable=False)
    assert plants.excited(AutoSparseDMD().fit(loop.X, inputs=loop.u)).sum() == 2
