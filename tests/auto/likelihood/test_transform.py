"""The maps that carry noise through gaps and to the grid, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

from skdmdsp._auto.likelihood.series import lay_out
from skdmdsp._auto.likelihood.transform import Transform
from skdmdsp._auto.noise.autoregression import burg
from skdmdsp._auto.noise.red import Kriging, red_noise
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


@pytest.mark.parametrize("n_rows", [100, 20_000])
@pytest.mark.parametrize("lags", [[1.2, -0.8, 0.1], [0.5j, 0.3 - 0.1j, 0.1]], ids=str)
def test_the_padding_continues_both_ends_and_fades(lags, n_rows):
    lags = np.array(lags)
    x = planted.gaussian(np.random.default_rng(0), (n_rows,), np.iscomplexobj(lags))
    series = lay_out(x[:, None], np.arange(1.0 * n_rows), [slice(0, n_rows)], 0.5)
    n_empty = series.n_slots - n_rows
    fading = np.cos(np.pi / 2 * np.arange(1, n_empty + 1) / (n_empty + 1)) ** 2
    ends = []
    for values, weights in ((list(x), lags), (list(x[::-1]), lags.conj())):
        for _ in range(n_empty):
            values.append(weights @ values[:-4:-1])
        ends.append(values[n_rows:] * fading)
    filled = Transform(series, 0.5, lags).filled(series.values.copy())
    assert_allclose(filled[0, 0, n_rows:], ends[0] + ends[1][::-1], atol=1e-12)


@pytest.mark.parametrize("correlation", [0.8, 0.1, 0.0])
def test_kriging_gives_the_conditional_mean_of_red_noise(correlation):
    x = np.random.default_rng(0).standard_normal(130)
    seen = ~np.isin(np.arange(130), [4, 10, 11, 12, *range(20, 120)])
    covariance = linalg.toeplitz(correlation ** np.arange(130))
    weights = np.linalg.solve(covariance[seen][:, seen], covariance[seen])
    rows = x[None, None].copy()
    Kriging(seen[None, None], correlation, np.arange(3, 125)).fill(rows)
    assert_allclose(rows[0, 0], x[seen] @ weights, atol=1e-14)


@pytest.mark.parametrize("lags", [[1.2, -0.8, 0.1], [0.9j, 0.3 - 0.1j]], ids=str)
def test_burg_finds_the_lags_and_their_number_in_spite_of_gaps(lags):
    lags = np.array(lags)
    kicks = planted.gaussian(np.random.default_rng(0), (8000,), np.iscomplexobj(lags))
    x = signal.lfilter([1], np.r_[1, -lags], kicks)
    x[::200] = np.nan
    assert_allclose(burg(x, 16), lags, atol=0.04)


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
