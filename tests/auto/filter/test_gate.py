"""Predictions withstand bad readings in the rows that they are given."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from skdmdsp import AutoSparseDMD, performance_loss

T = np.arange(620)[:, None]


def record(width, complex_valued=False):
    """Return two tones, and the same in red noise."""
    rng = np.random.default_rng(0)
    tones = sum(np.exp(1j * (w * T + rng.uniform(0, 6, width))) for w in (0.3, 0.8))
    truth = 5 + (tones if complex_valued else tones.real)
    noise = signal.lfilter([0.1], [1, -0.6], rng.normal(size=truth.shape), axis=0)
    return truth, truth + noise


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize("width", [1, 4, 60])
@pytest.mark.parametrize(
    "rows",
    [[150], [199], [197, 198], np.r_[120:200]],
    ids=["early", "last", "two", "all"],
)
def test_a_bad_reading_counts_as_a_gap(width, rows, complex_valued):
    _, X = record(width, complex_valued)
    model = AutoSparseDMD().fit(X[:400])
    bad, gappy = X[400:600].copy(), X[400:600].copy()
    bad[rows, 0] = -999
    gappy[rows, 0] = np.nan
    bad.flags.writeable = False
    assert_allclose(model.predict(bad), model.predict(gappy), atol=1e-3)
    assert_allclose(model.transform(bad), model.transform(gappy), atol=1e-3)
    ours, expected = (model.forecast(9, x, return_std=True) for x in (bad, gappy))
    assert_allclose(ours, expected, atol=1e-3)


def test_the_gate_looks_only_back_and_can_be_turned_off():
    _, X = record(4)
    new = X[400:600] + 50 * (T[:200] == 60) + [9, 0, 0, 0] * (T[:200] >= 120)
    model = AutoSparseDMD().fit(X[:400])
    for stop in (50, 61, 122, 140):
        assert_allclose(model.predict(new[:stop]), model.predict(new)[:stop], atol=1e-3)
    assert np.abs(model.predict(new)[60] - X[461]).max() < 1
    trusting = AutoSparseDMD(robust=False).fit(X[:400])
    assert np.abs(trusting.predict(new)[60] - X[461]).max() > 10


@pytest.mark.parametrize("moved", [[1, 0, 0, 0], [1, 1, 1, 1]], ids=["one", "all"])
def test_a_new_level_is_followed_and_scored(moved):
    truth, X = record(4)
    level = 7.0 * np.array(moved) * (T >= 500)
    model = AutoSparseDMD().fit(X[:400])
    new = (X + level)[400:600]
    assert_allclose(model.forecast(20, new), (truth + level)[600:], atol=0.3)
    direct = performance_loss(new[1:], model.predict(new)[:-1])
    assert model.score(new) == pytest.approx(-direct)


def test_a_feature_that_wakes_up_disturbs_no_other_and_gets_a_wide_band():
    truth, X = record(4)
    X[:450, 0] = 1e-6 * np.random.default_rng(1).standard_normal(450)
    model = AutoSparseDMD().fit(X[:400])
    forecast, std = model.forecast(20, X[400:600], return_std=True)
    assert_allclose(forecast[:, 1:], truth[600:, 1:], atol=0.3)
    assert np.all(np.abs(forecast - truth[600:])[:, 0] < 3 * std[:, 0])


def test_the_band_widens_with_the_noise():
    truth, X = record(4)
    louder = truth + 0.6 * np.random.default_rng(1).standard_normal(X.shape)
    std = AutoSparseDMD().fit(X[:400]).forecast(5, louder[400:], return_std=True)[1]
    assert np.all((std > 0.35) & (std < 1))


def test_a_spoilt_row_of_a_lazy_record():
    truth, X = record(60)
    model = AutoSparseDMD().fit(X[:400])
    predicted = model.predict(da.from_array(X[400:] + 1e4 * (T[:220] == 100), 50))
    assert isinstance(predicted, da.Array)
    assert_allclose(predicted[99:-1], truth[500:], atol=0.5)


def test_clean_rows_pass_untouched():
    _, X = record(4)
    gated, plain = (AutoSparseDMD(robust=flag).fit(X[:400]) for flag in (True, False))
    assert_array_equal(gated.predict(X[400:]), plain.predict(X[400:]))


def test_a_cold_start_in_low_passed_noise_beats_predicting_zero():
    rng = np.random.default_rng(1)
    t = np.arange(1300)[:, None]
    X = sum(np.cos(w * t + rng.uniform(0, 7, 3)) for w in np.linspace(0.3, 1.8, 12))
    X += signal.lfilter(*signal.butter(6, 0.7), rng.normal(size=X.shape), axis=0)
    model = AutoSparseDMD().fit(X[:1200])
    assert performance_loss(X[1201:1231], model.predict(X[1200:1230])) < 100
