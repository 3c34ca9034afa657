"""Modes that noise keeps ringing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skdmdsp import AutoSparseDMD, performance_loss
from tests import planted, reference


@pytest.mark.parametrize("n_features", [1, 10, 2000])
@pytest.mark.parametrize("n_oscillators", [1, 2, 3])
def test_planted_oscillators(n_oscillators, n_features):
    record = planted.ringing(n_oscillators, n_features)
    model = AutoSparseDMD().fit(record.X)
    assert (model.forcing_, model.n_modes_) == ("noise", record.n_modes)
    assert np.abs(planted.z_scores(model, record)).max() < 3.5
    fitted = model.reconstruct()
    assert model.loss_ == pytest.approx(reference.direct_loss(record.X, fitted))
    # Projecting on modes that were fitted to these rows would let in this much noise.
    share = min(record.n_modes * (1 / n_features + 2 / len(fitted)), 1)
    assert performance_loss(record.signal, fitted) < 30 * np.sqrt(share)


def test_amplitudes_are_root_mean_squares():
    record = planted.ringing(1, 50)
    model = AutoSparseDMD().fit(record.X)
    coefficients = np.linalg.lstsq(model.modes_.T, record.signal.T, rcond=None)[0]
    assert_allclose(
        model.amplitudes_, np.sqrt(np.mean(abs(coefficients) ** 2, 1)), 0.02
    )


def test_a_steady_tone_and_a_mean_stay_steady_beside_a_resonance():
    record = planted.ringing(1, 5)
    X = record.X + 9 + np.sin(2.9 * np.arange(1000))[:, None]
    table = AutoSparseDMD().fit(X).summary().query("frequency >= 0")
    mean, ringing, tone = table.sort_values("frequency").itertuples()
    assert (mean.frequency, mean.growth_rate) == (0, 0)
    assert ringing.growth_rate == pytest.approx(-0.05, rel=0.5)
    assert tone.frequency == pytest.approx(2.9 / (2 * np.pi), abs=3e-5)


def test_complex_data_rings_on_one_side():
    rng = np.random.default_rng(0)
    state = lfilter([1], [1, -np.exp(-0.05 - 1j)], planted.gaussian(rng, (1500,)))
    signal = np.outer(state, planted.gaussian(rng, (4,)))
    model = AutoSparseDMD().fit(signal + planted.noise_like(rng, signal, 0.3))
    assert_allclose(np.log(model.eigs_), [-0.05 - 1j], atol=0.025)
    assert performance_loss(signal, model.reconstruct()) < 15


@pytest.mark.parametrize("gaps", ["at random", "blocks", "sensors"])
def test_gaps(gaps):
    record = planted.ringing(2, 10, decay=40)
    model = AutoSparseDMD().fit(planted.with_gaps(record.X, gaps))
    assert (model.forcing_, model.n_modes_) == ("noise", 4)
    assert np.abs(planted.z_scores(model, record)).max() < 3.5
    assert performance_loss(record.signal, model.reconstruct()) < (
        60 if gaps == "blocks" else 20
    )


def test_runs_and_jittered_times():
    record, rng = planted.ringing(2, 6), np.random.default_rng(0)
    runs = np.repeat([0, 1, 2], [400, 350, 250])
    times = 0.5 * (np.arange(1000) + rng.uniform(-0.02, 0.02, 1000))
    for rows in ({"runs": runs}, {"times": times}):
        model = AutoSparseDMD(dt=0.5).fit(record.X, **rows)
        assert (model.forcing_, model.n_modes_) == ("noise", 4)
        assert reference.eig_error(model.eigs_, np.exp(record.rates)) < 0.03
        assert performance_loss(record.signal, model.reconstruct()) < 20


@pytest.mark.parametrize("n_features", [1, 10])
@pytest.mark.parametrize("kind", planted.UNEVEN)
def test_uneven_times_do_not_split_a_driven_mode(kind, n_features):
    times = planted.uneven_times(kind, 1000)
    record = planted.ringing_at(times, 1, n_features)
    model = AutoSparseDMD().fit(record.X, times=times)
    assert model.driven_[model.frequencies_ != 0].tolist() == [True, True]
    assert np.abs(planted.z_scores(model, record)).max() < 3


@pytest.mark.parametrize("kind", planted.UNEVEN)
@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_red_noise_at_uneven_times_is_no_oscillation(kind):
    for seed in range(3):
        times = planted.uneven_times(kind, 200, seed)
        X = planted.sampled(-0.2, times, np.random.default_rng(seed), 100)
        assert not AutoSparseDMD().fit(X, times=times).frequencies_.any()


@pytest.mark.filterwarnings("ignore:No mode stands out|The residual keeps")
def test_forcing_is_obeyed():
    ringing, tones = planted.ringing(1, 3), planted.tones((200, 3), 0.05)
    assert AutoSparseDMD(forcing="none").fit(ringing.X).forcing_ == "none"
    assert AutoSparseDMD(forcing="noise").fit(ringing.X).n_modes_ == 2
    model = AutoSparseDMD(forcing="noise").fit(tones.X)
    assert model.forcing_ == "noise"
    assert planted.is_success(model.frequencies_, tones)


@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_goes_on_after_outliers_ends_like_one_from_nothing(seed):
    X = planted.ringing(2, 4, seed, level=0.05).X
    # This is too small to be seen before the modes are taken out.
    X = X + 20 * X.std() * np.cos(2.5 * np.arange(len(X)))[:, None]
    gappy = X.copy()
    X[[300, 700], 1] += X.std()
    gappy[[300, 700], 1] = np.nan
    with pytest.warns(UserWarning, match="outliers in 2 row"):
        model = AutoSparseDMD().fit(X)
    expected = AutoSparseDMD().fit(gappy)
    assert model.n_modes_ == expected.n_modes_ == 6
    misses = np.abs(model.frequencies_ - expected.frequencies_)
    assert np.all(misses < expected.frequency_errors_ / 2)
