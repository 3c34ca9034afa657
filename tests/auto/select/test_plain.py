"""Plain DMD takes over only where the search cannot forecast a smooth record."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import AutoSparseDMD

norm = np.linalg.norm
X_AXIS = np.linspace(-10, 14, 150)


def spreading(n_rows, speed, diffusion):
    """Return the closed form of a cloud that drifts and diffuses."""
    t = np.arange(n_rows)[:, None]
    width = 1 + 4 * diffusion * t
    return np.exp(-((X_AXIS - speed * t) ** 2) / width) / np.sqrt(width)


@pytest.mark.parametrize(("speed", "diffusion"), [(0.05, 0.03), (0.03, 0.1)])
def test_a_spreading_cloud_is_forecast_far_better_than_by_its_last_row(
    speed, diffusion
):
    past, future = np.split(spreading(115, speed, diffusion), [100])
    model = AutoSparseDMD().fit(past)
    assert norm(model.forecast(15) - future) < 0.25 * norm(past[-1] - future)
    assert_allclose(model.reconstruct(), past, atol=0.01)
    assert not model.outliers_.size


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_exact_tones_stay_exponentials(noise):
    t = np.arange(120)[:, None]
    X = np.cos(0.3 * t - X_AXIS) + 0.5 * np.cos(0.8 * t + 2 * X_AXIS)
    X += np.random.default_rng(0).normal(0, noise, X.shape)
    model = AutoSparseDMD().fit(X)
    assert_allclose(2 * np.pi * model.frequencies_, [0.3, -0.3, 0.8, -0.8], atol=1e-6)
    assert not model.driven_.any()
