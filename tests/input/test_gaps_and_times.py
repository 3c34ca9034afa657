"""Values that are missing, and rows that come at uneven times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skdmdsp import AutoSparseDMD, SparseDMD, performance_loss
from tests import planted

RNG = np.random.default_rng(0)
TIMES = {
    "jittered": np.arange(200) + RNG.uniform(-0.3, 0.3, 200),
    "adaptive": np.cumsum(0.7 + 0.5 * np.sin(np.arange(200) / 20)),
    "random": np.sort(RNG.uniform(0, 200, 200)),
    "with holes": np.delete(np.arange(260), np.r_[50:90, 200:220]),
}


@pytest.mark.parametrize("kind", ["at random", "blocks", "sensors"])
@pytest.mark.parametrize("shape", [(200, 1), (200, 10), (50, 500), (130, 9000)])
@pytest.mark.parametrize("level", [0, 0.05])
def test_gaps_are_left_out_and_filled(kind, shape, level):
    record = planted.tones(shape, level, seed=1, variant="mean")
    model = AutoSparseDMD().fit(planted.with_gaps(record.X, kind))
    assert planted.is_success(model.frequencies_, record)
    assert performance_loss(record.signal, model.reconstruct()) < 50 * level + 1e-6


@pytest.mark.parametrize(
    ("kind", "shape", "level", "seed"),
    [
        ("sensors", (100, 50), 0, 1),
        ("blocks", (50, 500), 0.3, 6),
        ("blocks", (50, 500), 0.3, 7),
    ],
)
def test_gaps_neither_hide_modes_nor_make_any(kind, shape, level, seed):
    record = planted.tones(shape, level, seed=seed, variant=None if level else "mean")
    model = AutoSparseDMD().fit(planted.with_gaps(record.X, kind, seed))
    assert planted.is_success(model.frequencies_, record)


def test_a_gap_in_the_last_row_lets_no_mean_into_the_forecast():
    X = 300 + planted.tones((201, 100), 0.3, 0.7).X
    whole = AutoSparseDMD().fit(X[:-1]).forecast(1)
    X[-2, :30] = np.nan
    model = AutoSparseDMD().fit(X[:-1])
    for guess in model.forecast(1), model.forecast(1, X[:-1]), model.predict(X)[-2:-1]:
        assert np.std(guess - X[-1]) < 1.2 * np.std(whole - X[-1])
        assert np.abs(guess - X[-1]).max() < 3 * np.abs(whole - X[-1]).max()


def test_features_beyond_the_sample_of_a_large_record_keep_their_mean():
    rng, t = np.random.default_rng(0), np.arange(5001)[:, None]
    noise = planted.noise_like(rng, np.ones((5001, 41)), 0.3, 0.85)
    X = np.cos(0.4 * t + rng.uniform(0, 6, 40)) + rng.normal(0, 100, 40)
    X += noise[:, 1:] + 2 * noise[:, :1]
    X[4000:4700] = np.nan
    assert np.abs(AutoSparseDMD().fit(X[:-1]).forecast(1) - X[-1]).max() < 2


def test_lost_rows_beside_other_gaps_leave_each_run_its_mean():
    record = planted.tones((400, 10), 0.05)
    X = planted.with_gaps(record.X + 300, "at random")
    X[50:110] = np.nan
    model = AutoSparseDMD().fit(X, runs=np.arange(400) // 200)
    assert performance_loss(record.signal, model.reconstruct() - 300) < 5


def test_masks_land_and_lost_ends():
    record = planted.tones((200, 6), 0.05)
    X = np.ma.masked_array(record.X, np.zeros(record.X.shape, bool))
    X[:5] = X[-5:] = X[:, 2] = X[50:60, 3] = np.ma.masked
    model = AutoSparseDMD().fit(X)
    assert np.isnan(model.modes_).all(axis=0).tolist() == [0, 0, 1, 0, 0, 0]
    expected = np.where(np.arange(6) == 2, np.nan, record.signal)
    assert performance_loss(expected, model.reconstruct()) < 2
    assert performance_loss(expected[21:], model.predict(X)[20:-1]) < 3


@pytest.mark.parametrize("gap", [0.0, np.nan])
def test_infinity_is_an_error(noisy, gap):
    model = AutoSparseDMD().fit(noisy)
    noisy[3, 1], noisy[7, 2] = gap, np.inf
    for call in (AutoSparseDMD().fit, model.transform):
        with pytest.raises(ValueError, match=r"infinity, at X\[7, 2\]"):
            call(noisy)


def test_the_papers_method_points_here(noisy):
    with pytest.warns(UserWarning, match="gap.*AutoSparseDMD"):
        SparseDMD().fit(
            pd.DataFrame(noisy, pd.date_range("2020", periods=81).delete(9))
        )
    noisy[3, 1] = np.nan
    with pytest.raises(ValueError, match="AutoSparseDMD"):
        SparseDMD().fit(noisy)


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize("n_features", [1, 10])
@pytest.mark.parametrize("variant", ["mean", "complex"])
def test_uneven_times_without_noise(name, n_features, variant):
    times, between = TIMES[name], np.array([3.3, 77.7, 210])
    record = planted.tones(
        (200, n_features), 0, variant=variant, times=np.r_[times, between]
    )
    model = AutoSparseDMD().fit(record.X[:200], times=7 + times / 100)
    assert model.n_modes_ == record.n_modes
    at = planted.nearest(model.frequencies_ / 100, record)
    assert_allclose(
        2 * np.pi * model.frequencies_[at], 100 * record.rates.imag, rtol=1e-9
    )
    assert_allclose(model.reconstruct(), record.X[:200], atol=1e-7)
    assert_allclose(model.reconstruct(7 + between / 100), record.X[200:], atol=1e-7)


@pytest.mark.parametrize("name", TIMES)
def test_uneven_times_in_noise(name):
    times, scores = TIMES[name], []
    for seed in range(6):
        later = np.r_[times, times[-1] + 0.5 * np.arange(1, 5)]
        record = planted.tones((200, 5), 0.3, seed=seed, times=later)
        model = AutoSparseDMD(dt=0.5).fit(record.X[:200], times=times)
        assert planted.is_success(model.frequencies_, record)
        scores += list(planted.z_scores(model, record))
        for forecast in (
            model.forecast(4),
            model.forecast(4, record.X[:200], times=times),
        ):
            assert_allclose(forecast, record.signal[200:], atol=0.3)
    assert 0.6 < np.std(scores) < 1.4


def test_uneven_times_show_more_than_half_their_rate():
    times = TIMES["random"]
    X = np.cos(2 * np.pi * 3.21 * times)[:, None] + RNG.normal(0, 0.3, (200, 2))
    model = AutoSparseDMD(frequency_range=(1, 5)).fit(X, times=times)
    assert_allclose(model.frequencies_, [3.21, -3.21], atol=1e-3)


@pytest.mark.parametrize("freq", ["h", "B", "W", "MS"])
def test_an_uneven_date_index_needs_no_times(freq):
    record = planted.tones((203, 4), 0)
    frame = pd.DataFrame(record.X, pd.date_range("2000", periods=203, freq=freq))
    gappy = frame.iloc[:200].drop(frame.index[[5, 40, 41, 42, 150]])
    model = AutoSparseDMD(dt=2).fit(gappy)
    assert planted.is_success(2 * model.frequencies_, record)
    for result, expected in [
        (model.reconstruct(), gappy),
        (model.forecast(3), frame.iloc[200:]),
        (model.forecast(3, gappy), frame.iloc[200:]),
    ]:
        pd.testing.assert_frame_equal(result, expected, check_freq=False, atol=1e-6)
    assert_allclose(model.reconstruct([10]), frame.iloc[[5]], atol=1e-6)
    lost = frame.iloc[[7, 202]]
    pd.testing.assert_frame_equal(model.reconstruct(lost.index), lost, atol=1e-6)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.arange(79), "one value for each of the 80 rows"),
        (np.r_[:40, 39:79], "row 40 .* out of order"),
        (np.r_[:79, np.nan], r"times\[79\] is nan"),
        (pd.date_range("2020", periods=80), "must be numbers"),
        (np.r_[:79, 1e9], "frequency_range"),
    ],
)
def test_bad_times_are_explained(noisy, times, message):
    with pytest.raises(ValueError, match=message):
        AutoSparseDMD().fit(noisy, times=times)
