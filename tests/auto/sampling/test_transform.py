"""The maps that carry noise through gaps and to the grid, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from skdmdsp._auto.sampling.regridding import red_noise
from skdmdsp._auto.sampling.series import lay_out
from skdmdsp._auto.sampling.transform import Transform
from tests import planted


@pytest.mark.parametrize("lags", [[1.2, -0.8, 0.1], [0.9j, 0.3 - 0.1j]], ids=str)
def test_gaps_get_the_values_that_leave_the_least_errors(lags):
    lags, holes = np.array(lags), [10, 11, 12, 14, 30, 45]
    x = planted.gaussian(np.random.default_rng(0), (60,), np.iscomplexobj(lags))
    x[holes] = np.nan
    series = lay_out(x[:, None], np.arange(60.0), [slice(0, 60)], 0.5)
    errors = linalg.convolution_matrix(np.r_[1, -lags], 60, "valid")
    expected = np.linalg.lstsq(
        errors[:, holes], -errors @ np.nan_to_num(x), rcond=None
    )[0]
    filled = Transform(series, 0.5, lags).filled(series.values.copy())
    assert_allclose(filled[0, 0, holes], expected, rtol=1e-7)


def test_red_noise_moves_to_other_times_with_the_covariance_of_those():
    def covariance(times):
        red = 0.9 ** np.abs(times - times[:, None]) / (1 - 0.9**2)
        return red + 0.3 * np.eye(len(times))

    uneven, even = planted.uneven_times("random", 30), np.arange(40.0)
    even = even[: len(uneven)]
    moved = red_noise(even, 0.9, 0.3).coloured(
        red_noise(uneven, 0.9, 0.3).whitened(np.linalg.cholesky(covariance(uneven)))
    )
    assert_allclose(moved @ moved.T, covariance(even))
