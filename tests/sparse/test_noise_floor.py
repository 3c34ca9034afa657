"""Noise is not taken for dynamics, whatever the shape of the record."""

import numpy as np
import pytest
from scipy.signal import lfilter

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath, performance_loss
from skdmdsp.datasets import make_oscillations


@pytest.mark.parametrize("aspect", [0.85, 1, 1.2, 1.5, 2])
@pytest.mark.parametrize("n_samples", [30, 80, 200])
def test_the_default_gives_the_planted_modes(n_samples, aspect):
    for seed in range(3):
        planted = make_oscillations(
            n_samples + 10, int(aspect * n_samples), noise=0.05, random_state=seed
        )
        model = SparseDMD().fit(planted.data[:n_samples])
        assert model.n_modes_ == 6
        assert performance_loss(planted.signal[n_samples:], model.forecast(10)) < 10


@pytest.mark.parametrize("colour", [0, 0.7])
def test_every_estimator_and_target_has_the_same_rank(colour):
    planted = make_oscillations(120, 120, noise=0.05, random_state=0)
    X = planted.signal + lfilter([1], [1, -colour], planted.data - planted.signal, 0)
    default = SparseDMD().fit(X)
    assert default.n_modes_ == 6 <= default.rank_ < 30
    for estimator in (SparseDMD(n_modes=2), SparseDMDPath(), SparseDMDCV()):
        assert estimator.fit(X).rank_ == default.rank_


def test_delays_count_as_features():
    t = np.arange(400)[:, None]
    signal = np.exp(-0.004 * t) * np.sin(0.2 * t) + np.cos(0.07 * t)
    X = signal + 0.05 * np.random.default_rng(0).standard_normal(signal.shape)
    model = SparseDMD(n_delays=149).fit(X[:300])
    assert model.n_modes_ == 4
    assert performance_loss(signal[300:], model.forecast(100)) < 10


def test_a_given_rank_is_obeyed():
    X = make_oscillations(100, 100, noise=0.05, random_state=0).data
    assert SparseDMD(rank=99).fit(X).rank_ == 99
    assert SparseDMD(rank=20).fit(X).n_modes_ == 6


def test_harmless_noise_keeps_the_full_rank():
    X = make_oscillations(200, 500, noise=0.1, random_state=0).data
    assert SparseDMD().fit(X).rank_ == 199
