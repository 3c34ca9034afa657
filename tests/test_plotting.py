import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath, plotting
from tests import planted


@pytest.fixture(autouse=True)
def render_and_close(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture
def model(noisy):
    return SparseDMD(dt=0.5).fit(noisy[:60])


@pytest.fixture
def field(noisy):
    values = noisy.reshape(80, 4, 6)
    values[:, 0, 1] = np.nan
    coords = {"y": ("y", np.arange(4) * 10.0, {"units": "km"}), "x": np.arange(6)}
    return xr.DataArray(values, coords, ["time", "y", "x"])


def test_spectrum(model):
    ax = plt.subplots()[1]
    display = plotting.SpectrumDisplay.from_estimator(model, ax=ax)
    assert display.ax_ is ax
    assert_allclose(display.dense_.get_xydata() @ [1, 1j], model.dmd_eigs_)
    assert (display.dense_.get_marker(), display.retained_.get_marker()) == ("o", "x")
    display = plotting.SpectrumDisplay.from_estimator(model, plane="log", time_unit="s")
    assert_allclose(display.retained_.get_xydata() @ [1, 1j], np.log(model.eigs_) / 0.5)
    assert display.ax_.get_xlabel() == "Growth rate (per s)"


@pytest.mark.parametrize(
    ("against", "name"),
    [("frequency", "frequencies_"), ("growth_rate", "growth_rates_")],
)
def test_amplitudes(model, against, name):
    display = plotting.AmplitudeDisplay.from_estimator(model, against=against)
    assert_allclose(
        display.retained_.get_data(), [getattr(model, name), np.abs(model.amplitudes_)]
    )
    assert_allclose(display.dense_.get_ydata(), np.abs(model.dmd_amplitudes_))


def test_path(noisy):
    path = SparseDMDPath([600, 0, 30, 40], rank="full").fit(noisy)
    lines = [
        plotting.PathDisplay.from_estimator(path, kind=k).line_
        for k in ("n_modes", "loss", "tradeoff")
    ]
    assert_array_equal(lines[0].get_data(), [[30, 40, 600], path.n_modes_[[2, 3, 0]]])
    assert_array_equal(lines[1].get_ydata(), path.losses_[[2, 3, 0]])
    assert_array_equal(
        lines[2].get_data(), [path.n_modes_[[0, 2, 1]], path.losses_[[0, 2, 1]]]
    )


def test_cross_validation(noisy):
    model = SparseDMDCV().fit(noisy)
    display = plotting.CrossValidationDisplay.from_estimator(model)
    assert display.chosen_.get_xdata()[0] == 6
    assert (
        display.median_.get_ydata().min() == np.median(model.cv_losses_, axis=1).min()
    )


def test_a_map_is_centred_on_zero_with_land_masked(field):
    model = SparseDMD().fit(field)
    display = plotting.ModeDisplay.from_estimator(model, 2)
    low, high = display.artist_.get_clim()
    assert low == -high
    assert_allclose(display.artist_.get_array().filled(np.nan), model.modes_[2].real)
    assert display.artist_.get_array().mask.sum() == 1
    assert display.ax_.get_ylabel() == "y (km)"


def test_a_volume_is_cut(noisy):
    model = SparseDMD().fit(noisy.reshape(80, 3, 2, 4))
    middle = plotting.ModeDisplay.from_estimator(model, part="abs")
    assert_allclose(middle.artist_.get_array(), np.abs(model.modes_[0, 1]))
    line = plotting.ModeDisplay.from_estimator(model, section=np.s_[:, 0, 2])
    assert_allclose(line.artist_.get_ydata(), model.modes_[0, :, 0, 2].real)


@pytest.mark.parametrize("shape", [(80, 24), (80, 4, 6)])
def test_an_animation_covers_one_period(noisy, shape, tmp_path):
    model = SparseDMD().fit(noisy.reshape(shape))
    display = plotting.ModeDisplay.from_estimator(model)
    display.animate(n_frames=4).save(tmp_path / "mode.gif", writer="pillow")
    last = (
        display.artist_.get_ydata() if len(shape) == 2 else display.artist_.get_array()
    )
    assert_allclose(last, (model.modes_[0] * 1j**3).real, atol=1e-12)


def test_reconstruction(model, noisy):
    display = plotting.ReconstructionDisplay.from_estimator(
        model, noisy, features=[3, 5], n_steps=30
    )
    assert_allclose(display.data_[1].get_data(), [0.5 * np.arange(80), noisy[:, 5]])
    assert_allclose(display.reconstruction_[1].get_ydata(), model.reconstruct()[:, 5])
    assert_allclose(display.forecast_[0].get_ydata(), model.forecast(30)[:, 3])


def test_snapshot(field):
    model = SparseDMD().fit(field[:60])
    display = plotting.SnapshotDisplay.from_estimator(model, field, 60)
    difference = display.artists_[2].get_array().filled(np.nan)
    assert_allclose(difference, field[60] - model.forecast(1)[0])


def test_names_are_plain_text(noisy):
    names = [r"$\broken{$", "_hidden", "cost $ and $ more", "a^b_c%", "$x$", "$$"]
    frame = pd.DataFrame(
        noisy[:, :6], pd.date_range("2020", periods=80, tz="UTC"), names
    )
    model = SparseDMD(n_delays=3).fit(frame)
    lines = plotting.ReconstructionDisplay.from_estimator(model, frame, features=names)
    profile = plotting.ModeDisplay.from_estimator(model, time_unit=names[0])
    for texts in (
        [ax.yaxis.label for ax in lines.axes_],
        profile.ax_.get_xticklabels(),
    ):
        assert [text.get_text() for text in texts] == names
        assert not any(text.get_parse_math() for text in texts)


@pytest.mark.filterwarnings("ignore:This gamma removes")
def test_summary(noisy, field):
    for estimator, X, n_axes in [
        (make_pipeline(MaxAbsScaler(), SparseDMD()), noisy[:, 2:], 6),
        (SparseDMD(n_modes=4), field.chunk(x=3), 7),
        (SparseDMD(n_delays=20), noisy[:, :1], 3),
        (SparseDMD(1e9), noisy[:, 2:], 3),
    ]:
        assert len(plotting.plot_summary(estimator.fit(X), X).axes) == n_axes


def test_the_summary_has_one_unit_one_side_and_the_damping():
    X = planted.tones((300, 4), 0.3).X
    model = AutoSparseDMD(dt=0.1).fit(X)
    table = model.summary().query("frequency > 0")
    for data in (X, None):
        first, damping, *_ = plotting.plot_summary(model, data, time_unit="s").axes
        assert first.get_xlabel() == damping.get_xlabel() == "Frequency (Hz)"
        assert ("Power" in first.get_ylabel()) == (data is not None)
    points, _, (bars,) = damping.containers[0]
    expected = table[["frequency", "damping_ratio"]] * [1, 100]
    np.testing.assert_allclose(points.get_xydata(), expected)
    lengths = np.ptp(bars.get_segments(), axis=1)[:, 1]
    errors = table["growth_rate_error"] / (2 * np.pi * table["frequency"])
    np.testing.assert_allclose(lengths, 400 * errors, rtol=0.01)


def test_an_aligned_standing_wave_is_its_shape():
    shape = np.sin(np.linspace(0, 3, 20))
    display = plotting.ModeDisplay(shape * np.exp(1.4j)).plot(part="aligned")
    np.testing.assert_allclose(display.artist_.get_ydata(), shape, atol=1e-12)


def test_misuse_is_explained(model, monkeypatch):
    with pytest.raises(NotFittedError):
        plotting.plot_summary(SparseDMD())
    with pytest.raises(TypeError, match="needs a SparseDMDPath"):
        plotting.PathDisplay.from_estimator(model)
    with pytest.raises(ValueError, match="plane must be"):
        plotting.SpectrumDisplay.from_estimator(model, plane="polar")
    with pytest.raises(ValueError, match="no mode 9"):
        plotting.ModeDisplay.from_estimator(model, 9)
    with pytest.raises(ValueError, match="no column name"):
        plotting.ReconstructionDisplay.from_estimator(model, features=["u"])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"skdmdsp\[plot\]"):
        plotting.plot_summary(model)


@pytest.mark.parametrize("plane", ["log", "circle"])
def test_the_spectrum_has_bars_of_two_errors(plane):
    model = AutoSparseDMD(dt=0.5).fit(planted.tones((200, 3), 0.3).X)
    bars = plotting.SpectrumDisplay.from_estimator(model, plane=plane).error_bars_
    ends = np.array(bars.get_segments()).view(complex)[:, [0, -1], 0]
    ends = np.log(ends) / 0.5 if plane == "circle" else ends
    errors = np.r_[model.growth_rate_errors_, 2j * np.pi * model.frequency_errors_]
    np.testing.assert_allclose(ends[:, 1] - ends[:, 0], 4 * errors, atol=1e-12)


@pytest.mark.parametrize("rows", [{}, {"runs": np.repeat([0, 1], 500)}])
def test_the_forecast_is_shaded(rows):
    X = planted.with_gaps(planted.ringing(1, 4).X, "at random")
    model, run = AutoSparseDMD().fit(X, **rows), len(rows)
    display = plotting.ReconstructionDisplay.from_estimator(
        model, X, features=[-1], n_steps=9, run=run
    )
    mean, std = (part[-9:, -1] for part in model.forecast(9, return_std=True))
    np.testing.assert_allclose(display.forecast_[0].get_ydata(), mean)
    heights = display.bands_[0].get_paths()[0].vertices[:, 1]
    edges = np.r_[mean - 2 * std, mean + 2 * std]
    np.testing.assert_allclose(np.unique(heights), np.sort(edges))


@pytest.mark.parametrize("estimator", [SparseDMD, AutoSparseDMD])
def test_every_display_takes_runs_and_a_mesh(estimator):
    points = np.random.default_rng(0).random((30, 2))
    X = planted.tones((80, 60), 0.01).X.reshape(80, 30, 2)
    X[:, 3] = np.nan
    model = estimator().fit(X, runs=np.repeat([0, 1], 40))
    assert len(plotting.plot_summary(model, X, points=points).axes) == 9
    shown = plotting.SnapshotDisplay.from_estimator(model, X, 50).fitted
    np.testing.assert_allclose(shown, model.reconstruct()[50])
    display = plotting.ModeDisplay.from_estimator(
        model, 1, points=points, triangles=[[0, 1, 2], [1, 2, 3]], section=np.s_[:, 1]
    )
    np.testing.assert_allclose(display.values, model.modes_[1, :, 1])
    assert display.mesh.get_masked_triangles().tolist() == [[0, 1, 2]]
    assert "<script" in display.animate(2).to_jshtml()
    with pytest.raises(ValueError, match="x and y for each value"):
        plotting.ModeDisplay.from_estimator(model, points=points[1:])
