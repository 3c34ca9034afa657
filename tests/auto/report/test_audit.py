"""The checks of a finished fit, each against a record whose answer is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.noise.exact_likelihood import Process, UnevenSeries
from skdmdsp._auto.report.spectra import halves_differ, residual_peaks
from skdmdsp.exceptions import FitWarning
from tests import planted

T = np.arange(1024)[:, None]


@pytest.mark.parametrize("complex_valued", [False, True])
def test_a_wave_that_is_coherent_in_space_shows_in_the_residual(complex_valued):
    rng = np.random.default_rng(0)
    noise = planted.gaussian(rng, (1024, 60), complex_valued)
    wave = 0.3 * np.exp(1j * (np.arange(60) - 2 * np.pi * 0.25 * T))
    residual = noise + (wave if complex_valued else wave.real)
    frequency = -0.25 if complex_valued else 0.25
    assert residual_peaks(residual, np.empty(0)).tolist() == [frequency]
    assert not len(residual_peaks(residual, np.array([2j * np.pi * frequency])))
    assert not len(residual_peaks(noise, np.empty(0)))


def test_noise_of_any_colour_has_no_peak_and_equal_halves():
    rng = np.random.default_rng(0)
    for taps in ([1], [1, -0.95], [1, 0.7]):
        for _ in range(50):
            noise = signal.lfilter([1], taps, rng.standard_normal((400, 1)), axis=0)
            assert not len(residual_peaks(noise, np.empty(0)))
            assert not halves_differ(noise + np.cos(T[:400]), 0.16, may_fade=False)


def test_a_frequency_that_changes_is_named():
    X = np.cos(np.where(T < 512, 0.6, 0.7) * T + np.arange(3))
    X += 0.1 * np.random.default_rng(0).standard_normal(X.shape)
    with pytest.warns(FitWarning, match="halves of the record disagree"):
        AutoSparseDMD().fit(X)


def test_a_model_that_is_worse_than_the_last_row_is_named():
    # At sparse times the noise counts as white, which this one is not. So low a
    # false_alarm keeps slow modes from standing in for it.
    rng = np.random.default_rng(0)
    times = np.r_[np.arange(9.0), 6000 + np.arange(300)]
    X = signal.lfilter([1], [1, -0.99], rng.standard_normal((len(times), 20)), axis=0)
    with pytest.warns(FitWarning) as caught:
        AutoSparseDMD(false_alarm=1e-200).fit(X, times=times)
    assert any("predicts its own record poorly" in str(one.message) for one in caught)


def test_the_banded_likelihood_is_the_dense_one():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 80, 120))
    logs, sizes = np.array([-0.05 + 0.7j, -0.3 + 2j]), np.array([3.0, 0.8])
    process = Process.of(logs, sizes)
    lags = np.abs(times - times[:, None])
    covariance = np.exp(lags[..., None] * logs).real @ sizes**2 + np.eye(120)
    covariance += np.exp(2 * process.red[0] - np.exp(process.red[1]) * lags)
    root = np.linalg.cholesky(covariance)
    values, regressors = root @ rng.standard_normal(120), np.c_[np.ones(120), times]
    white = linalg.solve_triangular(root, np.c_[regressors, values], lower=True)
    squares = np.linalg.lstsq(white[:, :2], white[:, 2], rcond=None)[1][0]
    dense = (
        60 * np.log(squares / 120 / (values @ values)) + np.log(root.diagonal()).sum()
    )
    assert UnevenSeries(times, values, regressors).misfit(process) == pytest.approx(
        dense
    )


def test_a_driven_mode_at_random_times_has_no_echoes_and_its_own_damping():
    rates = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        times = np.sort(rng.uniform(0, 1500, 1200))
        X = planted.sampled(-0.02 + 0.6j, times, rng, 1).real
        X += 0.1 * X.std() * rng.standard_normal(X.shape)
        model = AutoSparseDMD().fit(X, times=times)
        assert model.n_modes_ == 2
        rates.append(model.growth_rates_[0])
    assert_allclose(np.mean(rates), -0.02, rtol=0.2)


@pytest.mark.parametrize("noise", [0.2, 1.2])
@pytest.mark.parametrize("spread", [0, 3])
def test_runs_with_shapes_of_their_own_are_named(spread, noise, recwarn):
    rng = np.random.default_rng(0)
    phases = np.arange(6) + rng.uniform(-spread, spread, (5, 1, 6))
    X = np.sin(0.4 * np.arange(200)[:, None] + phases).reshape(-1, 6)
    X += rng.normal(0, noise, X.shape)
    model = AutoSparseDMD().fit(X, runs=np.repeat(range(5), 200))
    assert ("runs differ" in [one["kind"] for one in model.findings_]) == bool(spread)
