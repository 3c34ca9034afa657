"""Neither a rounded plateau nor the levels of short runs may spoil a static gain."""

import numpy as np
import pytest
from scipy import signal

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.screen.repeats import Repeats


@pytest.mark.parametrize("seed", range(4, 10))
def test_short_runs_at_their_own_levels_have_the_plants_gain(seed):
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], (24, 30)).repeat(4, axis=1)
    y = signal.lfilter([0, 0.08], [1, -1.78, 0.86], u)[:, -36:]
    y += rng.normal(size=(24, 1)) + rng.normal(0, 0.03, y.shape)
    runs = np.arange(24).repeat(36)
    model = AutoSparseDMD().fit(y.reshape(-1, 1), inputs=u[:, -36:].ravel(), runs=runs)
    response = signal.dlsim(model.to_state_space(), np.ones(1000))[1]
    assert response[-1, 0] == pytest.approx(1, abs=0.05)


def test_the_plateau_of_a_rounded_signal_is_no_fill_value():
    rng = np.random.default_rng(0)
    steps = np.repeat([3.0, 20, 3, 20, 3], [170, 90, 260, 60, 210])
    series = signal.lfilter([0.3], [1, -0.7], steps) + rng.normal(0, 0.3, len(steps))
    faults = Repeats(series.round()[:, None]).faults(has_inputs=True)
    assert not faults["fill value"].any()
