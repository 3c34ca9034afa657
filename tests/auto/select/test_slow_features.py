"""Records in which half of the sensors are read only every fourth row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skdmdsp import AutoSparseDMD


def record(seed, fast, slow):
    """Return tones of these ω in each half of the sensors, in low-passed noise."""
    rng, t = np.random.default_rng(seed), np.arange(600)[:, None]
    X = 0.2 * signal.lfilter(*signal.butter(6, 0.7), rng.normal(size=(600, 8)), axis=0)
    for half, omegas in ((X[:, :4], fast), (X[:, 4:], slow)):
        half += sum(np.cos(omega * t + rng.uniform(0, 7, 4)) for omega in omegas)
    X[t[:, 0] % 4 > 0, 4:] = np.nan
    return X


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fast", "slow"), [([0.2], [0.2]), ([0.2, 2.1], [0.2, 2.1]), ([0.2], [0.2, 0.5])]
)
def test_the_tones_are_found_and_no_others(fast, slow, seed):
    omegas = 2 * np.pi * AutoSparseDMD().fit(record(seed, fast, slow)).frequencies_
    assert_allclose(np.sort(omegas[omegas > 0]), slow, atol=2e-3)
