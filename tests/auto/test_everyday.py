"""Records on which a mode is easily lost, and a slice of the everyday benchmarks."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter, resample_poly

from skdmdsp import AutoSparseDMD
from tests import everyday, planted, records

norm = np.linalg.norm


def quietly(X, dt=1.0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return AutoSparseDMD(dt=dt).fit(X)


def counts(model, frequencies, slack):
    return (np.abs(model.frequencies_[:, None] - frequencies) < slack).sum(axis=0)


def oscillator(rng, n, frequency, damping=0.02):
    eig = np.exp(2 * np.pi * frequency * (1j - damping))
    x = lfilter([1], np.poly([eig, eig.conj()]).real, rng.standard_normal(n + 1000))
    return x[1000:] / x.std()


def test_a_weak_tone_needs_less_evidence_as_the_fundamental_of_a_strong_one():
    t, found = np.arange(2000)[:, None], {0.5: 0, 0.41: 0}
    for seed in range(20):
        noise = np.random.default_rng(seed).standard_normal(t.shape)
        for ratio in found:
            X = np.sin(0.7 * t) + 0.14 * np.sin(0.7 * ratio * t + 1) + noise
            found[ratio] += counts(quietly(X), 0.7 * ratio / (2 * np.pi), 5e-4).sum()
    # The tone gains 9.8 on average, between the two penalties of 8.8 and 14.3.
    assert found[0.5] > 10 > found[0.41]


@pytest.mark.parametrize("seed", [1, 2])
def test_one_peak_with_two_shapes_is_two_modes(seed):
    rng, n = np.random.default_rng(seed), 10_000
    shapes = np.linalg.qr(rng.standard_normal((5, 2)))[0].T
    X = np.transpose([oscillator(rng, n, f) for f in (0.12, 0.122)]) @ shapes
    model = AutoSparseDMD().fit(X + 0.05 * rng.standard_normal(X.shape))
    assert model.driven_.tolist() == [True] * 4
    assert np.abs(model.modes_ @ shapes.T).max(axis=0).min() > 0.95


@pytest.mark.parametrize("seed", [1, 2])
def test_a_tone_on_a_resonance_is_both(seed):
    rng, n = np.random.default_rng(seed), 24_000
    x = oscillator(rng, n, 0.15) + np.sin(2 * np.pi * 0.1504 * np.arange(n))
    X = np.outer(x, [1, -0.5]) + 0.05 * rng.standard_normal((n, 2))
    table = (
        AutoSparseDMD().fit(X).summary().query("frequency > 0").sort_values("driven")
    )
    assert table["driven"].tolist() == [False, True]
    assert_allclose(table["damping_ratio"], [0, 0.02], atol=0.004)


@pytest.mark.parametrize("n_features", [3, 60])
def test_the_units_of_features_do_not_matter(n_features):
    X = planted.tones((200, n_features), 0.3, 0.7, variant="mean").X
    units = 10.0 ** np.random.default_rng(0).uniform(-6, 6, n_features)
    one, other = (np.sort_complex(AutoSparseDMD().fit(Y).eigs_) for Y in (X, X * units))
    assert_allclose(one, other, atol=1e-8)


def test_small_units_count_in_a_large_record():
    rng, t = np.random.default_rng(0), np.arange(300)[:, None]
    loud = 1e5 + 300 * lfilter([0.3], [1, -0.95], rng.normal(size=(300, 1500)), axis=0)
    quiet = np.sin(t / 4 + rng.random(1500)) + 0.3 * rng.normal(size=(300, 1500))
    model = AutoSparseDMD().fit(np.hstack([loud, 1e-3 * quiet]))
    assert counts(model, 1 / (8 * np.pi), 0.25 / 300) == 1


def test_a_strong_tone_outside_the_range_does_not_echo_into_it():
    rng = np.random.default_rng(3)
    times = np.sort(rng.choice(800, 350, replace=False) + rng.normal(0, 0.05, 350))
    x = np.sin(0.3 * times) + 0.1 * np.sin(2 * np.pi * 2.63 * times)
    model = AutoSparseDMD(frequency_range=(0.5, 4))
    model.fit(x[:, None] + 0.03 * rng.normal(size=(350, 1)), times=times)
    assert_allclose(model.frequencies_[model.frequencies_ > 0], [2.63], atol=3e-4)


@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_a_peak_that_cannot_be_fitted_is_named():
    t = np.arange(2000)[:, None]
    X = 5 + np.exp(-t / 40) * np.sin(2 * np.pi * 0.2 * t)
    X += 0.02 * np.random.default_rng(0).standard_normal(t.shape)
    # Steady tones cannot make a ring-down.
    with pytest.warns(UserWarning, match=r"strong peak at the frequency 0\.(19|2)"):
        AutoSparseDMD(constraint="neutral", false_alarm=1e-9).fit(X)


@pytest.mark.parametrize("n_features", [1, 4])
def test_a_level_that_wanders_is_followed_and_is_no_forcing(n_features):
    rng, t = np.random.default_rng(0), np.arange(150)[:, None]
    level = 100 + rng.normal(0.3, 1, (150, 1)).cumsum(axis=0)
    X = level + 3 * np.sin(t) + 0.3 * rng.standard_normal((150, n_features))
    model = AutoSparseDMD().fit(X)
    line = np.polyval(np.polyfit(t[:, 0], X, 1), t)
    assert norm(model.reconstruct() - X) < 0.8 * norm(line - X)
    assert (model.forcing_, model.summary()["driven"].sum()) == ("none", 1)
    assert model.frequencies_[model.driven_] == 0


@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_short_runs_obey_the_chance_of_a_false_alarm():
    noise = np.random.default_rng(0).standard_normal((100, 240, 5)) * [50, 5, 1, 1, 1]
    runs, model = np.arange(240) // 3, AutoSparseDMD(false_alarm=0.2)
    assert 0.1 < np.mean([model.fit(X, runs=runs).n_modes_ > 0 for X in noise]) < 0.3


@pytest.mark.parametrize("lengths", [[5, 5, 5], [5, 15, 40, 15], [100, 5]], ids=str)
@pytest.mark.parametrize("n_features", [1, 30])
@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_runs_are_fitted_no_worse_than_by_their_mean(lengths, n_features):
    rng, runs = np.random.default_rng(0), np.repeat(range(len(lengths)), lengths)
    X = 50 * rng.normal(size=n_features) + rng.normal(size=(len(runs), n_features))
    fitted = AutoSparseDMD().fit(X, runs=runs).reconstruct()
    assert norm(fitted - X) <= norm(X - X.mean(axis=0)) * (1 + 1e-9)


@pytest.mark.parametrize(
    ("shape", "memory", "seed"), [((200, 2000), 0.0, 0), ((200, 400), 0.7, 2)]
)
def test_a_strong_decay_does_not_hide_a_slow_tone(shape, memory, seed):
    record = planted.tones(shape, 0.05, memory, seed, variant="decay")
    assert planted.is_success(AutoSparseDMD().fit(record.X).frequencies_, record)


@pytest.mark.parametrize("seed", [24, 52, 65, 75])
def test_two_resonances_do_not_hide_a_third(seed):
    record = planted.ringing(3, 1, seed, n_extra=40)
    model = AutoSparseDMD().fit(record.X[:-40])
    assert (counts(model, record.rates.imag / (2 * np.pi), 0.008) == 1).all()


@records.needed
class TestMeasured:
    def test_the_tides_in_the_length_of_day(self):
        X = records.load("measured")["length_of_day"]
        assert counts(quietly(X), 1 / records.EARTH_TIDES, 0.3 / len(X)).all()

    def test_the_constituents_of_a_tide(self):
        X = records.load("measured")["tide"]
        assert (
            counts(quietly(X), records.CONSTITUENTS, 0.5 / len(X)).clip(0, 1).sum()
            >= 18
        )

    def test_each_mode_of_a_frame_once(self):
        X = resample_poly(records.load("measured")["frame"], 1, 8, padtype="mean")
        assert (
            counts(quietly(X, 1 / 32), records.FRAME, 0.01 * records.FRAME) == 1
        ).all()

    def test_the_chandler_wobble_is_one_driven_mode(self):
        model = quietly(records.load("measured")["pole"], 10)
        assert model.driven_[
            np.abs(model.frequencies_ - 1 / 433) < 1.5e-4
        ].tolist() == [True]

    def test_a_free_decay_keeps_its_amplitudes(self):
        model = quietly(records.load("measured")["mrs"], 0.256e-3)
        assert np.abs(model.frequencies_[:, None] - records.LINES).min(axis=0).max() < 1
        assert records.nearest(model, [170.9])["amplitude"].item() == pytest.approx(
            141, rel=0.2
        )

    @pytest.mark.filterwarnings("ignore::UserWarning")
    def test_evident_cycles_are_found(self):
        windows = [
            w for w in everyday.evident_windows(everyday.load(), 1) if len(w.X) < 500
        ]
        for window in windows[::3]:
            result = everyday.judge_cycle(window)
            assert result["found"], result
            assert result["beats_mean"], result
