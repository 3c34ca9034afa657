"""Planted records that need one special rule each, and go wrong without it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.impute.blend import _units
from skdmdsp._auto.likelihood.exponentials import Term
from skdmdsp._auto.likelihood.series import lay_out
from skdmdsp._auto.likelihood.weights import weigh
from skdmdsp._auto.propose.bands import clusters
from tests import mishaps, planted, plants

pytestmark = [
    pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning"),
    pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.DataWarning"),
]


def red(rng, shape, correlation):
    return signal.lfilter([1], [1, -correlation], rng.standard_normal(shape), axis=0)


def n_found(model, frequencies, tolerance):
    distances = np.abs(model.frequencies_[:, None] - frequencies)
    return np.count_nonzero(distances.min(axis=0, initial=1) < tolerance)


def test_a_weak_line_is_found_in_a_crowd():
    rng, t = np.random.default_rng(22), np.arange(4000)[:, None]
    centres = np.array([[0.04], [0.08]]) + 0.0015 * rng.uniform(-1, 1, (2, 1))
    frequencies = (centres + 0.0007 * np.arange(4)).ravel()
    sizes = 10 ** rng.uniform(-0.3, 1.3, 8)
    x = np.cos(2 * np.pi * frequencies * t + rng.uniform(0, 7, 8)) @ sizes
    model = AutoSparseDMD().fit((x + 0.5 * red(rng, 4000, 0.97))[:, None])
    assert n_found(model, frequencies, 1e-4) == 8


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_ragged_burst_that_dies_away_is_not_driven(seed):
    rng, t = np.random.default_rng(seed), np.arange(1024)
    ragged = 1 + np.convolve(rng.standard_normal(1024), np.ones(10) / 6, "same")
    x = ragged * np.exp(2j * np.pi * 0.03 * t - (t / 60) ** 2)
    x += 0.02 * rng.standard_normal(2048).view(complex)
    assert not AutoSparseDMD().fit(x[:, None]).driven_.any()


def test_tones_within_three_bins_are_proposed_as_one_peak():
    terms = [Term(2j * np.pi * cycles / 1000) for cycles in (100, 102, 200)]
    fit = SimpleNamespace(terms=terms, series=SimpleNamespace(duration=1000))
    (band,) = clusters(fit)
    assert band.log.imag == pytest.approx(2 * np.pi * 0.101)


def test_a_long_gap_leaves_independent_features_independent():
    X = np.random.default_rng(0).standard_normal((600, 30))
    X[100:400] = np.nan
    series = lay_out(X, np.arange(600.0), [slice(0, 600)], top=0.5)
    data = weigh(series, [], np.ones(len(series.angles)), None, decorrelate=False)
    assert np.median(data.n_independent) > 15


@pytest.mark.parametrize("seed", [3, 5, 8])
def test_frequent_dropouts_add_no_mode(seed):
    times = planted.uneven_times("dropouts", 1000, seed)
    X = planted.ringing_at(times, 1, 1, seed).X
    assert AutoSparseDMD().fit(X, times=times).n_modes_ == 2


@pytest.mark.parametrize("seed", [0, 1])
def test_noise_that_one_component_leads_adds_no_mode(seed):
    times = planted.uneven_times("random", 1000, seed)
    X = planted.ringing_at(times, 3, 10, seed).X
    assert AutoSparseDMD().fit(X, times=times).n_modes_ == 6


def test_a_resonance_takes_nothing_from_a_loud_drift():
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], [1, -2 * 0.9 * np.cos(2), 0.81], rng.standard_normal(600))
    clean = np.outer(x, [1, -0.5, 0.7])
    X = clean + 0.3 * rng.standard_normal((600, 3)) + 0.3 * red(rng, (600, 3), 0.98)
    model = AutoSparseDMD().fit(X)
    resonance = model.reconstruct(modes=np.abs(model.frequencies_) > 0.2)
    assert np.std(resonance - clean) < 0.6


def test_principal_components_keep_their_sizes():
    rng, t = np.random.default_rng(0), np.arange(200)[:, None]
    X = red(rng, (200, 150), 0.5) * 0.93 ** np.arange(150)
    X[:, :2] += np.cos(0.4 * t + [0, 1.5])
    left, sizes, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    assert n_found(AutoSparseDMD().fit(left * sizes), [0.4 / (2 * np.pi)], 1e-3)


def test_a_tone_that_settles_is_said_to_change():
    rng, t = np.random.default_rng(0), np.arange(400)
    size = (1 + 400 * np.exp(-0.05 * t)) ** -0.5
    X = size[:, None] * np.cos(np.cumsum(0.5 + 0.1 * size**2)[:, None] + np.arange(10))
    model = AutoSparseDMD().fit(X + rng.normal(0, 0.1, X.shape))
    assert "halves differ" in [one["kind"] for one in model.findings_]


def test_a_swell_at_the_end_of_red_noise_fades():
    rng, t = np.random.default_rng(0), np.arange(300)[:, None]
    swell = 12 * np.exp((t - 300) / 15) * np.cos(0.5 * t + np.arange(3))
    future = AutoSparseDMD().fit(swell + red(rng, (300, 3), 0.7)).forecast(60)
    assert np.abs(future[30:]).max() < 6


def test_red_noise_with_gaps_is_predicted_almost_as_its_own_filter_would():
    rng = np.random.default_rng(0)
    X = 30 + red(rng, (600, 3), 0.97)
    gappy = np.where(rng.random(X.shape) < 0.5, np.nan, X)
    errors = AutoSparseDMD().fit(gappy[:400]).predict(gappy[:-1])[400:] - X[401:]
    # The last value seen is two steps old on average, which leaves about √2.
    assert np.std(errors) < 1.2 * np.sqrt(2)


@pytest.mark.parametrize(
    ("mishap", "seed"),
    [(mishaps.dead_sensor, 182), (mishaps.level_jumps_in_new_data, 780)],
)
def test_a_few_new_rows_do_not_inflate_a_steady_tone(mishap, seed):
    assert mishaps.judge(mishap, seed)["right"]


def test_a_cell_that_was_seen_at_rest_is_as_unsure_as_its_neighbours():
    scatter = np.ones((20, 20))
    scatter[10, 10] = 1e-6
    assert _units(scatter)[10, 10] > 0.9


def test_a_wild_value_spoils_no_imputed_one():
    rng, t = np.random.default_rng(0), np.arange(300)[:, None]
    X = np.cos(0.3 * t + np.arange(12)) + 0.2 * red(rng, (300, 12), 0.8)
    gappy = np.where(rng.random(X.shape) < 0.2, np.nan, X)
    model = AutoSparseDMD().fit(gappy)
    gappy[100:103, 4] = 1e6
    assert np.abs(model.impute(gappy) - X)[np.isnan(gappy)].max() < 1


@pytest.mark.parametrize("seed", [0, 3])
def test_a_slow_input_is_not_credited_with_red_noise(seed):
    rng = np.random.default_rng(seed)
    u = np.sign(red(rng, 300, 0.98))
    x = signal.lfilter([0, 0.3], [1, -0.7], u)[:, None] + 0.05 * red(
        rng, (300, 6), 0.99
    )
    model = AutoSparseDMD().fit(x + 0.05 * rng.standard_normal(x.shape), inputs=u)
    assert np.count_nonzero(model.input_gains_) == 1


def test_noise_during_a_response_counts_against_its_modes():
    rng, u = np.random.default_rng(4), signal.unit_impulse(600, 20)
    x = signal.lfilter([0, 1], [1, -1.7, 0.9], u)
    x += 0.2 * np.exp(-np.abs(np.arange(600) - 20) / 15) * rng.standard_normal(600)
    x += 0.005 * rng.standard_normal(600)
    assert np.count_nonzero(AutoSparseDMD().fit(x[:, None], inputs=u).input_gains_) == 2


def test_a_feedthrough_is_no_instant_feedback():
    rng = np.random.default_rng(0)
    u = signal.lfilter(*signal.butter(4, 0.4), rng.standard_normal(1000))
    x = signal.lfilter([0.5, 0.1, 0.5], [1, -1.5, 0.7], u + 0.05 * u**2)
    measured = u + 0.01 * rng.standard_normal(1000)
    x += 0.003 * red(rng, 1000, 0.9)
    model = AutoSparseDMD().fit(x[:, None], inputs=measured)
    assert model.feedthrough_[0, 0] == pytest.approx(0.5, abs=0.05)


def test_a_second_lag_is_no_part_of_the_dead_time():
    test = plants.with_dead_time(115, 2, "step")
    model = AutoSparseDMD().fit(test.X, inputs=test.u)
    assert plants.is_right(test, model.input_delays_[0], plants.static_gain(model))


def test_growth_is_not_carried_across_a_long_last_gap():
    t = np.arange(1200)[:, None]
    noise = 0.05 * np.random.default_rng(0).standard_normal(t.shape)
    tones = (np.exp(0.02 * t) * np.sin(1.8 * t) + np.sin(0.9 * t)) / 2
    X = np.where(t < 44, 3 + tones + noise, np.nan)
    model = AutoSparseDMD().fit(X)
    assert np.abs(model.forecast(20, X) - 3).max() < 10
