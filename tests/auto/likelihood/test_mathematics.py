"""The likelihood against a dense Gaussian one, and derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

from skdmdsp._auto.likelihood.exponentials import MEAN, Term
from skdmdsp._auto.likelihood.fitting import fit_in_white_noise
from skdmdsp._auto.likelihood.least_squares import LeastSquares, inner
from skdmdsp._auto.likelihood.penalties import log_likelihood_ratio
from skdmdsp._auto.likelihood.rows import Rows
from skdmdsp._auto.likelihood.rules import Rules
from skdmdsp._auto.likelihood.series import lay_out
from skdmdsp._auto.likelihood.transform import Transform
from skdmdsp._auto.likelihood.weights import weigh
from skdmdsp._auto.noise.density import Periodogram, SpectralDensity
from skdmdsp._auto.noise.density_fit import fit_density
from tests import planted
from tests.reference import differences

PEAKS = np.array([[2.0, np.log(0.05), 0.9], [1.0, np.log(0.1), 2.0]])
DENSITY = SpectralDensity(np.array([0.3, -0.6, -1.5, 0.2, -0.1]), PEAKS)


def periodogram_of(x):
    """Return that of all bins of a series, each with one complex value."""
    angles = 2 * np.pi * np.fft.fftfreq(len(x))
    power = np.abs(np.fft.fft(x, norm="ortho")) ** 2
    real = np.isrealobj(x)
    return Periodogram(angles, power, np.ones(len(x)), real, 2 * np.pi / len(x))


def covariance_of(density, data, oversampling=1):
    """Return the covariance matrix: circulant, or with oversampling the true one."""
    n = len(data.angles)
    angles = 2 * np.pi * np.fft.fftfreq(n * oversampling)
    fine = Periodogram(angles, angles, angles, data.real, data.resolution)
    return linalg.toeplitz(np.fft.ifft(np.exp(density.log_psd(fine)))[:n])


@pytest.mark.parametrize("complex_valued", [False, True])
def test_whittle_is_the_gaussian_likelihood_of_a_periodic_series(complex_valued):
    x = planted.gaussian(np.random.default_rng(0), (96,), complex_valued)
    data = periodogram_of(x)
    covariance = covariance_of(DENSITY, data)
    dense = np.linalg.slogdet(covariance)[1] + x.conj() @ np.linalg.solve(covariance, x)
    assert data.misfit(DENSITY.log_psd(data)) == pytest.approx(dense.real, rel=1e-10)


def searched(x, terms=()):
    series = lay_out(x[:, None], np.arange(len(x)) * 1.0, [slice(0, len(x))], 0.5)
    rules = Rules(series, None, 0.01, None, "auto", np.pi, (-np.inf, np.inf), 1e-16)
    flat = np.ones(len(series.angles))
    data = weigh(series, list(terms), flat, None, decorrelate=True)
    return fit_in_white_noise(rules, data, list(terms))


def test_the_ratio_of_two_densities_is_near_that_of_dense_likelihoods():
    """Here the series is not periodic, and goes through the search's own padding."""
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], np.poly([0.95j, -0.95j, 0.5]).real, rng.normal(size=1700))
    x = x[200:]
    white = searched(x)
    peak = np.array([[3.0, np.log(0.05), np.pi / 2]])
    initial = SpectralDensity(np.array([0.0, -0.5, -1.0]), peak)
    density = fit_density(white.periodogram, initial)[0]
    psd = np.exp(density.log_psd(white.periodogram))
    coloured = replace(white, density=density, psd=psd)

    def dense(fit):
        data = Periodogram(x, x, x, True, white.periodogram.resolution)
        covariance = covariance_of(fit.density, data, oversampling=8).real
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return stats.multivariate_normal(np.zeros(len(x)), factor).logpdf(x)

    expected = dense(coloured) - dense(white)
    assert expected > 500
    assert log_likelihood_ratio(coloured, white) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("complex_valued", [False, True])
def test_derivatives_of_the_density_and_of_its_misfit(complex_valued):
    x = planted.gaussian(np.random.default_rng(0), (96,), complex_valued)
    data = periodogram_of(x)
    now = np.append(DENSITY.background, PEAKS)

    def log_psd(parameters):
        return SpectralDensity(parameters[:5], parameters[5:].reshape(-1, 3)).log_psd(
            data
        )

    value, derivatives = DENSITY.linearised(data)
    assert_allclose(value, log_psd(now))
    assert_allclose(derivatives, differences(log_psd, now), atol=1e-6)
    slopes = differences(lambda parameters: data.misfit(log_psd(parameters)), now)
    assert_allclose(derivatives @ data.score(value), -slopes, atol=1e-5)


def planted_terms(kind, noise):
    """Return the least-squares fit of two runs at the true eigenvalues."""
    rng = np.random.default_rng(0)
    steps = np.arange(80.0)
    if kind == "uneven":
        steps += rng.uniform(0, 0.9, 80)
    logs = np.array([-0.02 + 0.5j, 0.01 + 1.3j, -0.05, 0])
    runs = np.exp(steps[:, None] * logs) @ planted.gaussian(rng, (2, 4, 3), True)
    X = np.vstack(runs) + noise * planted.gaussian(rng, (160, 3), True)
    if kind == "gaps":
        X[[20, 21, 50, 130]] = np.nan
    real = kind != "complex"
    spans = [slice(0, 80), slice(80, 160)]
    series = lay_out(X.real if real else X, np.tile(steps, 2), spans, 0.5)
    terms = [
        Term(log, 2 if real and log.imag else 1, low=-3 - 4j, high=3 + 4j)
        for log in logs[:3]
    ]
    transform = Transform(series, correlation=0.5)
    whitening = rng.uniform(0.5, 2, len(series.angles))
    bins = transform(series.values.copy())
    fit = LeastSquares(Rows(transform), bins, whitening, [*terms, MEAN])
    # The mean is fixed, and so is the frequency of a real mode in real data.
    free = np.array([0, 1, 2, 4, 5] if real else [0, 1, 2, 4, 5, 6])

    def moved(change):
        parts = fit.limits()[0]
        parts[free] += change / series.duration
        return fit.moved(parts)

    return fit, free, moved


@pytest.mark.parametrize("kind", ["real", "complex", "uneven", "gaps"])
def test_gradient_of_the_misfit_of_exponentials(kind):
    fit, free, moved = planted_terms(kind, noise=0.5)
    slopes = differences(lambda change: moved(change).misfit, np.zeros(len(free)))
    assert_allclose(fit.derivatives[0][free], -slopes / 2, rtol=1e-5)


@pytest.mark.parametrize("kind", ["real", "complex", "uneven", "gaps"])
def test_gauss_newton_matrix_is_exact_without_a_residual(kind):
    fit, free, moved = planted_terms(kind, noise=0)
    jacobian = differences(
        lambda change: moved(change).residual.ravel(), np.zeros(len(free))
    )
    expected = (jacobian.conj() @ jacobian.T).real
    hessian = fit.derivatives[1][np.ix_(free, free)]
    assert_allclose(hessian, expected, atol=1e-6 * expected.max())


def test_the_rows_of_a_trial_are_forgotten_with_it():
    fit, free, moved = planted_terms("real", noise=0.5)
    trial = moved(np.ones(len(free)))
    assert set(fit.rows.kept) == {*fit.terms, *trial.terms}
    del trial
    assert set(fit.rows.kept) == set(fit.terms)


def test_wald_is_the_rise_of_the_misfit_without_a_term():
    fit = planted_terms("real", noise=0.5)[0]
    for exponential in fit.exponentials():
        others = [term for term in fit.terms if term is not exponential.term]
        leaner = LeastSquares(fit.rows, fit.bins, fit.whitening, others)
        assert exponential.wald == pytest.approx(leaner.misfit - fit.misfit)


@pytest.mark.parametrize("phase", [1.0, 1j])
def test_inner_products_of_long_rows_are_summed_whole(phase):
    rows = np.random.default_rng(0).standard_normal((2, 5, 100_003))
    left, right = rows[:, :2], rows[:, 2:] + phase * rows[:, :3]
    expected = np.einsum("rkf,rlf->rkl", left, right.conj())
    assert_allclose(inner(left, right), expected, atol=1e-7)
