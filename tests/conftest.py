import os

import pytest
from hypothesis import HealthCheck, settings

from skdmdsp.datasets import make_oscillations

os.environ.setdefault("MPLBACKEND", "Agg")

_common = {
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
}
settings.register_profile("quick", max_examples=30, derandomize=True, **_common)
settings.register_profile("thorough", max_examples=300, **_common)
settings.load_profile("quick")


@pytest.fixture
def noisy():
    """Six planted modes in 5% noise, 80 × 24."""
    return make_oscillations(80, 24, noise=0.05, random_state=0).data
