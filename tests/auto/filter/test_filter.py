"""The filter against statsmodels' own, and the forecasts that start from it."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from skdmdsp import AutoSparseDMD, make_loss_scorer, performance_loss
from skdmdsp._auto.filter import kalman
from skdmdsp._auto.filter.kalman import kalman_filter
from skdmdsp._auto.filter.state_space import StateSpace
from skdmdsp._input.storage.gaps import Observed
from skdmdsp._model.dynamics import Dynamics
from skdmdsp.datasets import make_oscillations
from tests import planted


@pytest.mark.parametrize("gaps", ["none", "rows", "values", "skipped"])
def test_filter_and_smoother_are_those_of_statsmodels(gaps):
    rng, mu = np.random.default_rng(0), 0.95 * np.exp(0.7j)
    span, white = rng.standard_normal((3, 2)), np.array([[0.5, 0.1], [0.1, 0.3]])
    drift, dynamics = (
        np.array([0.2, 0.2, 0.01]),
        Dynamics(np.r_[mu, mu.conj(), 1], True),
    )
    frame, slope = (np.linalg.pinv(span), span), np.array([0, 0, 0.003])
    noise = white, white / 2, np.full(2, 0.6), 0.0
    space = StateSpace(dynamics, 1.0, *frame, slope, drift, *noise)
    z = rng.standard_normal((6000, 2))
    seen = np.ones(z.shape, bool)
    if gaps != "none":
        seen[:500] = rng.random((500, 2 if gaps == "values" else 1)) > 0.3
        seen[0] = True

    theirs = KalmanSmoother(2, 5, tolerance=0)
    theirs.bind(np.where(seen, z, np.nan))
    theirs["design"], theirs["obs_cov"] = np.hstack([span.T, np.eye(2)]), white
    transition, added = (
        np.diag([mu.real, mu.real, 1, 0.6, 0.6]),
        np.diag([*drift, 0, 0]),
    )
    transition[0, 1], transition[1, 0], added[3:, 3:] = (
        -mu.imag,
        mu.imag,
        0.64 * white / 2,
    )
    theirs["transition"], theirs["state_cov"], theirs["selection"] = (
        transition,
        added,
        np.eye(5),
    )
    theirs["state_intercept"] = np.r_[slope, 0, 0]
    start = space.initial_state(np.array([0, 0, 2.0]), np.array([4, 4, 1.0]))
    theirs.initialize_known(*start)
    expected = theirs.smooth()

    rows = np.flatnonzero(seen.all(axis=1) | (gaps != "skipped"))
    overlaps = seen[:, :, None] * np.eye(2) if gaps == "values" else None
    observed = Observed((z * seen)[rows], seen.all(axis=1)[rows], overlaps)
    for smooth, states in (
        (False, expected.filtered_state),
        (True, expected.smoothed_state),
    ):
        ours = kalman_filter(space, observed, rows, start, smooth=smooth)
        assert_allclose(ours.states, states.T[rows], atol=1e-5)
    assert_allclose(ours.covariance, expected.filtered_state_cov[..., -1], atol=1e-6)


def test_the_steady_gain_comes_back_between_gaps(monkeypatch):
    one, z = np.ones((1, 1)), np.random.default_rng(0).standard_normal(6000).cumsum()
    parts = np.zeros(1), np.ones(1), one, 0 * one, np.zeros(1), 0.0
    space = StateSpace(Dynamics(np.ones(1), True), 1.0, one, one, *parts)
    seen = np.arange(6000) % 60 != 59
    expected, level, variance = [], 0.0, 100.0
    for value, is_seen in zip(z, seen, strict=True):
        gain = is_seen * variance / (variance + 1)
        level += gain * (value - level)
        variance = (1 - gain) * variance + 1
        expected.append(level)

    update = mock.Mock(wraps=kalman._update)
    monkeypatch.setattr(kalman, "_update", update)
    start = space.initial_state(np.zeros(1), np.full(1, 100.0))
    observed = Observed((z * seen)[:, None], seen)
    run = kalman_filter(space, observed, np.arange(6000), start)
    assert_allclose(run.states[:, 0], expected, atol=2e-3)
    assert update.call_count < 6000 / 5


def test_a_gain_that_never_settles_is_held_at_little_cost():
    """Of a constant in white noise, the exact filter is the running mean."""
    one, z = np.ones((1, 1)), 3 + np.random.default_rng(0).standard_normal((20_000, 1))
    parts = np.zeros(1), np.zeros(1), one, 0 * one, np.zeros(1), 0.0
    space = StateSpace(Dynamics(np.ones(1), True), 1.0, one, one, *parts)
    start, counts = (
        space.initial_state(np.zeros(1), np.full(1, 1e8)),
        np.arange(1, len(z) + 1),
    )
    run = kalman_filter(space, Observed(z, np.ones(len(z), bool)), counts - 1, start)
    errors = (run.states[:, 0] - z.cumsum() / counts) * np.sqrt(counts)
    assert np.abs(errors).max() < 0.15  # In standard errors of the mean.
    assert 1 <= run.covariance[0, 0] * len(z) < 1.15


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize("n_features", [1, 20])
def test_exact_data_is_followed_exactly(n_features, complex_valued):
    X = (
        2
        + make_oscillations(
            300,
            n_features,
            growth_rates=[0, -0.01, 0.002],
            complex_valued=complex_valued,
            random_state=0,
        ).data
    )
    model = AutoSparseDMD().fit(X[:200])
    assert_allclose(model.forecast(100), X[200:], atol=1e-8)
    assert_allclose(model.forecast(10, X[220:250]), X[250:260], atol=1e-6)
    assert_allclose(model.predict(X[:-1])[20:], X[21:], atol=1e-6)
    assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-6)


def test_a_long_record_is_filtered_as_well_at_its_end():
    record = make_oscillations(30_000, 2, noise=0.3, random_state=0)
    model = AutoSparseDMD().fit(record.data[:1000])
    assert (
        performance_loss(record.signal[-999:], model.predict(record.data)[-1000:-1]) < 6
    )


def test_drifting_phases_are_followed():
    rng = np.random.default_rng(0)
    phases = 0.6 * np.arange(1200) + rng.normal(0, 0.04, 1200).cumsum()
    signal = np.cos(phases[:, None] + np.arange(8))
    X = signal + planted.noise_like(rng, signal, 0.3)
    model = AutoSparseDMD().fit(X[:800])
    assert performance_loss(signal[801:], model.predict(X)[800:-1]) < 15
    assert performance_loss(signal[800:803], model.forecast(3)) < 25


def test_a_forecast_falls_back_to_the_mean_and_to_its_scatter():
    X = 5 + planted.ringing(2, 4).X
    model = AutoSparseDMD().fit(X)
    forecast, std = model.forecast(300, return_std=True)
    assert_allclose(forecast[-1], X.mean(axis=0), atol=0.01)
    assert_allclose(std[-1], X.std(axis=0), rtol=0.1)
    assert np.all(std[0] < 0.7 * std[-1])
    again = model.forecast(300, X, return_std=True)
    assert_allclose(again, (forecast, std), atol=0.02, rtol=0.02)


@pytest.mark.parametrize(
    "kind", ["white", "red", "unequal", "complex", "ringing", "gaps"]
)
def test_two_standard_deviations_cover(kind):
    shares = []
    for seed in range(8):
        options = {"space": "unequal"} if kind == "unequal" else {"variant": kind}
        X = planted.tones((240, 10), 0.3, 0.7 * (kind == "red"), seed, **options).X
        X = planted.ringing(2, 10, seed).X if kind == "ringing" else X
        train = planted.with_gaps(X[:-40], "at random") if kind == "gaps" else X[:-40]
        shares.append(planted.band_coverage(AutoSparseDMD().fit(train), X[-40:]))
    # For complex errors, two standard deviations hold 98.2%.
    assert 0.92 < np.mean(shares) < (0.99 if kind == "complex" else 0.975)


def test_scores_are_the_losses_of_predictions_over_what_is_seen():
    X = planted.with_gaps(planted.tones((200, 6), 0.1).X, "at random")
    model = AutoSparseDMD().fit(X)
    errors = X[1:] - model.predict(X)[:-1]
    direct = 100 * np.sqrt(np.nansum(errors**2) / np.nansum(X[1:] ** 2))
    assert model.score(X) == pytest.approx(-direct, rel=1e-3)
    assert make_loss_scorer()(model, X) == pytest.approx(-model.loss_, rel=1e-3)
    assert 1 < make_loss_scorer(5)(model, X) / model.score(X) < 2
