"""Gaps are filled from all that was seen, with a band that covers."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, signal

from skdmdsp import AutoSparseDMD
from skdmdsp._auto.impute import blend, tiles
from tests import fields, records


def weather(seed=0, shape=(150, 12, 16)):
    """Return a wave under smooth noise, and the same with clouds."""
    rng = np.random.default_rng(seed)
    t, y, x = np.ix_(*map(np.arange, shape))
    noise = ndimage.gaussian_filter(rng.normal(size=shape), (0, 2, 2), mode="wrap")
    truth = 280 + np.cos(0.5 * t - 0.3 * x + 0.1 * y) + 0.5 * noise / noise.std()
    truth += 0.05 * rng.normal(size=shape)
    return truth, np.where(fields.clouds(shape, 0.3, rng), np.nan, truth)


@pytest.fixture(scope="module")
def case():
    truth, X = weather()
    return truth, X, AutoSparseDMD().fit(X)


def test_gaps_are_filled_and_seen_values_stay(case):
    truth, X, model = case
    gaps = np.isnan(X)
    given = X.copy()
    filled, std = model.impute(X, return_std=True)
    np.testing.assert_array_equal(X, given)
    np.testing.assert_array_equal(filled[~gaps], X[~gaps])
    assert not std[~gaps].any()
    errors = abs(filled - truth)[gaps]
    assert errors.mean() < 0.4 * abs(model.reconstruct() - truth)[gaps].mean()
    assert 0.9 < np.mean(errors < 2 * std[gaps]) < 0.98


def test_a_later_record_is_filled_too(case):
    truth, X = weather(seed=1)
    assert abs(case[2].impute(X) - truth)[np.isnan(X)].mean() < 0.15


def test_a_record_without_gaps_comes_back(case):
    np.testing.assert_array_equal(case[2].impute(case[0]), case[0])


def test_dask_stays_lazy_and_tiles_are_nearly_as_good(case, monkeypatch):
    truth, X, model = case
    whole = model.impute(X)
    monkeypatch.setattr(tiles, "_N_VALUES", X.size // 4)
    lazy = model.impute(da.from_array(X, (50, 6, -1)))
    assert isinstance(lazy, da.Array)
    tiled = model.impute(X)
    np.testing.assert_allclose(lazy.compute(), tiled)
    assert abs(tiled - truth).mean() < 1.5 * abs(whole - truth).mean()


def test_land_stays_missing_and_a_still_cell_keeps_its_value():
    _, X = weather(shape=(100, 6, 8))
    X[:, 0, 0] = np.nan
    X[:, 1, 1] = 0 * X[:, 1, 1] + 271.35
    filled, std = AutoSparseDMD().fit(X).impute(X, return_std=True)
    assert np.isnan(filled).sum() == np.isnan(filled[:, 0, 0]).sum() == 100
    assert np.isnan(std[:, 0, 0]).all()
    assert (filled[:, 1, 1] == 271.35).all()


def test_containers_come_back_in_their_own_order():
    _, X = weather(shape=(100, 4, 5))
    dates = pd.date_range("2020", periods=100, name="time")
    frame = pd.DataFrame(X[:, 0], dates, list("abcde"))
    model = AutoSparseDMD().fit(frame)
    shuffled = frame[list("edcba")]
    pd.testing.assert_frame_equal(
        model.impute(shuffled), model.impute(frame)[list("edcba")]
    )
    field = xr.DataArray(X, {"time": dates}, ["time", "y", "x"], attrs={"units": "K"})
    turned = field.transpose("x", "time", "y")
    filled = AutoSparseDMD().fit(field).impute(turned)
    assert filled.notnull().all()
    xr.testing.assert_identical(filled.where(turned.notnull()), turned)


@pytest.mark.parametrize("kind", ["real", "complex", "uneven", "runs", "exact"])
def test_a_gap_in_a_single_series(kind):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 300, 300)) if kind == "uneven" else np.arange(300.0)
    rows = {"uneven": {"times": t}, "runs": {"runs": t // 150}}.get(kind, {})
    truth = np.exp(1j * (0.4 * t + (t >= 150) * (kind == "runs")))[:, None]
    truth = truth if kind == "complex" else truth.real
    X = truth + (kind != "exact") * 0.05 * rng.normal(size=truth.shape)
    X[100:130] = np.nan
    filled = AutoSparseDMD().fit(X, **rows).impute(X, **rows)
    assert abs(filled - truth)[100:130].max() < (1e-6 if kind == "exact" else 0.08)


def test_inputs_carry_a_gap():
    rng = np.random.default_rng(0)
    force = rng.normal(size=400)
    truth = signal.lfilter([0, 1], [1, -1.2, 0.8], force)[:, None]
    X = truth + 0.02 * rng.normal(size=truth.shape)
    X[200:240] = np.nan
    filled = AutoSparseDMD().fit(X, inputs=force).impute(X, inputs=force)
    assert abs(filled - truth)[200:240].max() < 0.1


@records.needed
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["air", "sea surface"])
def test_real_fields_are_filled_better_than_by_eofs(name):
    truth = fields.real_fields()[name]
    ratio, cover = fields.under_clouds(truth, AutoSparseDMD(), np.random.default_rng(5))
    assert ratio < 1
    assert 0.9 < cover < 0.98


def swirling(shape, smoothness):
    """Return a tone in noise, which is smooth over so many cells."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((120, *shape))
    noise = ndimage.gaussian_filter(noise, [0] + [smoothness] * len(shape))
    phases = rng.uniform(0, 6, shape)
    return np.cos(np.add.outer(0.5 * np.arange(120), phases)) + noise / noise.std() / 3


@pytest.mark.parametrize("shape", [(600,), (50, 60)])
def test_a_few_gaps_are_filled_as_well_from_the_features_near_them(shape, monkeypatch):
    truth = swirling(shape, 2)
    truth[:, 8] = np.nan
    X = truth.copy()
    X[(slice(10, None, 3), *[slice(20, 22)] * len(shape))] = np.nan
    gaps = np.isnan(X) & ~np.isnan(truth)
    model = AutoSparseDMD().fit(truth)
    near, std = model.impute(X, return_std=True)
    monkeypatch.setattr(blend, "_MOST_NEAR", 0)
    errors = [(filled - truth)[gaps].std() for filled in (near, model.impute(X))]
    assert errors[0] < 1.05 * errors[1] < 0.15
    np.testing.assert_array_equal(near[~gaps], X[~gaps])
    np.testing.assert_array_equal(std > 0, gaps)


@pytest.mark.parametrize(("smoothness", "is_white"), [(0, True), (0.5, False)])
def test_only_white_noise_spares_the_other_guesses(smoothness, is_white, monkeypatch):
    truth = swirling((300,), smoothness)
    gaps = np.random.default_rng(1).random(truth.shape) < 0.1
    X = np.where(gaps, np.nan, truth)
    model = AutoSparseDMD().fit(X)
    filled, std = model.impute(X, return_std=True)
    monkeypatch.setattr(blend, "is_white", lambda rest: False)
    blended = model.impute(X)
    assert np.array_equal(filled, blended) != is_white
    assert (filled - truth)[gaps].std() < 1.005 * (blended - truth)[gaps].std()
    assert 0.92 < np.mean((abs(filled - truth) < 2 * std)[gaps]) < 0.98


def test_a_bad_reading_far_from_the_gaps_does_no_harm():
    truth = swirling((600,), 2)
    model = AutoSparseDMD().fit(truth)
    X = truth.copy()
    X[::3, 100:102] = np.nan
    clean = (model.impute(X) - truth)[np.isnan(X)].std()
    X[30, 400] = -9999
    assert (model.impute(X) - truth)[np.isnan(X)].std() < 1.1 * clean


def test_noise_that_rises_is_not_taken_for_white():
    noise = np.random.default_rng(0).standard_normal((6000, 20))
    assert blend.is_white(noise)
    noise[5000:] *= 1.3
    assert not blend.is_white(noise)
