"""Figures name what they draw, and draw it in its true shape and sign."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from skdmdsp import AutoSparseDMD, SparseDMD, plotting
from tests import fields
from tests.input.test_variables import flow


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def maps(figure):
    return {ax.get_title(): ax for ax in figure.axes if ax.get_title()}


def test_each_variable_is_drawn_under_its_name():
    ds = flow()
    stacked = ds[["v"]].assign(w=2 * ds.v).to_dataarray()
    for X, names in [(ds, list(ds)), (stacked, ["variable = v", "variable = w"])]:
        figure = plotting.plot_summary(SparseDMD(n_modes=2).fit(X), X)
        assert [title.split("\n")[1] for title in maps(figure)] == names


def test_displays_take_a_variable_by_name():
    ds = flow()
    model = SparseDMD(n_modes=2).fit(ds)
    mode = plotting.ModeDisplay.from_estimator(model, section=("u", 1))
    np.testing.assert_allclose(mode.values, model.to_xarray().u[0, 1])
    snapshot = plotting.SnapshotDisplay.from_estimator(model, ds, 3, section="p")
    np.testing.assert_array_equal(snapshot.data, ds.p[3])
    assert snapshot.label == "p (Pa)"
    course = plotting.ReconstructionDisplay.from_estimator(
        model, ds, features=[("v", 1, 2)]
    )
    np.testing.assert_array_equal(course.data[:, 0], ds.v[:, 1, 2])
    assert course.names == ["v (m/s) [1, 2]"]
    with pytest.raises(ValueError, match="one of the variables"):
        plotting.ModeDisplay.from_estimator(model, section="w")


@pytest.mark.parametrize(("unit", "aspect"), [("m", 1), ("hPa", "auto")])
def test_a_map_of_lengths_keeps_its_aspect(unit, aspect):
    v = flow().v.assign_coords(y=np.arange(5.0))
    v.x.attrs["units"], v.y.attrs["units"] = "m", unit
    model = SparseDMD(n_modes=2).fit(v)
    assert plotting.ModeDisplay.from_estimator(model).ax_.get_aspect() == aspect


@pytest.mark.parametrize("change", [2.0, -2.0])
def test_a_trend_is_drawn_as_its_change(change):
    rng = np.random.default_rng(0)
    X = (
        280
        + change * np.linspace(0, 1, 120)[:, None, None]
        + rng.normal(0, 0.1, (120, 8, 9))
    )
    drawn = maps(plotting.plot_summary(AutoSparseDMD().fit(X)))["Trend"].images[0]
    np.testing.assert_allclose(drawn.get_array(), change, atol=0.2)


def test_only_features_along_a_line_are_joined():
    rng = np.random.default_rng(0)
    t = np.arange(40)[:, None]
    smooth = np.cos(0.5 * t + np.linspace(0, 3, 30))
    rough = np.cos(0.5 * t + rng.uniform(0, 6, 30))
    named = pd.DataFrame(smooth).add_prefix("sensor ")
    for X, style in [(smooth, "-"), (rough, "None"), (named, "None")]:
        display = plotting.ModeDisplay.from_estimator(SparseDMD(n_modes=2).fit(X))
        assert display.artist_.get_linestyle() == style


def test_the_first_eigenvalue_of_the_cross_spectrum():
    X = fields.turbulence(0, 0.2)[0][:2048, :16]
    model = SparseDMD(rank=2, dt=0.5)
    with pytest.warns(UserWarning, match="The fit is poor"):
        model.fit(X)
    drawn = plotting.PowerSpectrumDisplay.from_estimator(model, X).coherent_
    options = {"fs": 2, "window": np.hanning(258)[1:-1], "detrend": False}
    centred = (X - X.mean(axis=0)).T
    frequencies, cross = signal.csd(centred[:, None], centred, **options)
    first = np.linalg.eigvalsh(cross.T)[:, -1] / 16
    np.testing.assert_allclose(drawn.get_xdata(), frequencies[1:])
    np.testing.assert_allclose(drawn.get_ydata()[:-1], first[1:-1], rtol=0.05)


@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.DataWarning")
def test_one_bad_sensor_does_not_blank_the_others():
    rng = np.random.default_rng(0)
    clean = np.cos(0.5 * np.arange(400)[:, None] + np.arange(8)) + rng.normal(
        0, 0.1, (400, 8)
    )
    X = clean.copy()
    X[rng.random(400) < 0.4, 0] = -9999
    X = X.reshape(400, 2, 4)
    model = AutoSparseDMD().fit(X)
    display = plotting.PowerSpectrumDisplay.from_estimator(model, X)
    assert np.median(display.floor) == pytest.approx(2 * 0.1**2, rel=0.2)
    course = plotting.ReconstructionDisplay.from_estimator(model, X)
    assert course.data.min() > -2
