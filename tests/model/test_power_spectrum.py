"""PowerSpectrumDisplay, against SciPy's periodogram and spectra that are known."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV
from skdmdsp.plotting import PowerSpectrumDisplay, plot_summary
from tests import planted, systems

DT, NOISE = 0.1, 0.2
FREQUENCIES, HEIGHTS = np.array([0.83, 2.9]), np.array([1, 0.4])


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def tones(times, n_features=8):
    rng = np.random.default_rng(0)
    phases = rng.random((2, n_features)) + np.outer(times, FREQUENCIES)[..., None]
    X = 5 + HEIGHTS @ np.cos(2 * np.pi * phases)
    return X + NOISE * rng.standard_normal(X.shape)


def area(display, curve, around):
    near = np.abs(display.frequencies - around) < 0.1
    return curve[near].sum() * np.diff(display.frequencies).mean()


def test_the_record_is_scipys_periodogram():
    X = tones(DT * np.arange(1000))
    display = PowerSpectrumDisplay.from_estimator(AutoSparseDMD(dt=DT).fit(X), X)
    length = round(1 / DT / np.diff(display.frequencies).mean())
    frequencies, power = signal.periodogram(X, 1 / DT, "hann", length, axis=0)
    expected = np.interp(display.frequencies, frequencies, power.mean(axis=1))
    assert_allclose(display.record[10:-1], expected[10:-1], rtol=0.03)


@pytest.mark.parametrize("kind", ["even", "gaps", "uneven", "runs", "outliers", "lazy"])
@pytest.mark.filterwarnings("ignore:X has outliers")
def test_lines_and_floor_have_their_true_power(kind):
    times, rows = DT * np.arange(1200), {}
    if kind == "uneven":
        times = times + DT * np.random.default_rng(1).uniform(0, 0.8, len(times))
        rows = {"times": times}
    elif kind == "runs":
        rows = {"runs": np.repeat([0, 1, 2], [500, 400, 300])}
    X = tones(times)
    if kind == "gaps":
        X = planted.with_gaps(X, "at random")
    elif kind == "outliers":
        X[600, 2] = -999
    elif kind == "lazy":
        X = da.from_array(X, (500, 4))
    model = AutoSparseDMD(dt=DT).fit(X, **rows)
    display = PowerSpectrumDisplay.from_estimator(model, X)
    assert_allclose(display.modes_.get_xdata(), FREQUENCIES, rtol=1e-3)
    for curve in (display.record, display.model):
        areas = [area(display, curve, frequency) for frequency in FREQUENCIES]
        assert_allclose(areas, HEIGHTS**2 / 2, rtol=0.08)
    assert display.modes_.get_ydata()[0] == pytest.approx(display.model.max(), rel=0.02)
    assert_allclose(np.median(display.floor), 2 * DT * NOISE**2, rtol=0.1)
    assert np.max(display.residual / display.floor) < 5


@pytest.mark.parametrize(
    "estimator",
    [
        SparseDMD(n_modes=3, n_delays=4, dt=DT, refine="full"),
        make_pipeline(StandardScaler(with_mean=False), AutoSparseDMD(n_modes=3, dt=DT)),
    ],
    ids=["SparseDMD", "Pipeline"],
)
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_missed_mode_stands_out_of_the_floor(estimator):
    X = tones(DT * np.arange(600))
    display = PowerSpectrumDisplay.from_estimator(estimator.fit(X), X)
    ratios = display.residual / display.floor
    assert ratios.max() > 50
    assert display.frequencies[ratios.argmax()] == pytest.approx(2.9, abs=0.01)
    assert display.ax_.get_xlim()[1] > 2.9
    assert [label.get_text()[:4] for label in display.labels_] in (["0.83"], ["0.82"])


def test_the_floor_runs_on_under_a_driven_mode():
    forcing, noise = np.random.default_rng(0).standard_normal((2, 8000, 1))
    X = signal.lfilter([0.1], [1, -0.6, 0.94], forcing, axis=0) + NOISE * noise
    display = PowerSpectrumDisplay.from_estimator(AutoSparseDMD().fit(X), X)
    under = np.abs(display.frequencies - 0.2) < 0.03
    assert_allclose(np.log(display.floor[under] / (2 * NOISE**2)), 0, atol=np.log(3))


def test_invented_modes_are_marked_below_the_floor():
    X = planted.tones((200, 12), 0.1).X
    display = PowerSpectrumDisplay.from_estimator(
        SparseDMD(0, n_delays=1, rank="full").fit(X), X
    )
    places, heights = display.modes_.get_xydata().T
    ratios = heights / np.interp(places, display.frequencies, display.floor)
    assert len(ratios) > 3
    assert ratios[:3].min() > 3 > 1 > ratios[3:].max()
    assert heights.min() > display.ax_.get_ylim()[0]


def test_a_complex_decay_has_two_sides_and_keeps_its_start():
    rng, t = np.random.default_rng(0), np.arange(1000)[:, None]
    X = np.exp(t * (2j * np.pi * np.array([0.1, -0.2]) - 0.02)).sum(1, keepdims=True)
    X += 0.002 * rng.standard_normal((1000, 2)).view(complex)
    display = PowerSpectrumDisplay.from_estimator(AutoSparseDMD().fit(X), X)
    places, heights = display.modes_.get_xydata().T
    assert_allclose(np.sort(places), [-0.2, 0.1], atol=1e-4)
    # A Lorentzian peaks at 1 / rate², and the half window's squares sum to 3 n / 8.
    assert_allclose(heights, 1 / 0.02**2 / 375, rtol=0.15)


def test_periods_inputs_and_fields():
    plant = systems.record(2, 1, 6, 0, noise=0.05)
    X, U = plant.X.reshape(-1, 2, 3).copy(), plant.U
    X[:, 0, 1] = np.nan
    for estimator in (AutoSparseDMD(), SparseDMDCV(rank=4)):
        model = estimator.fit(X[:700], inputs=U[:700])
        display = PowerSpectrumDisplay.from_estimator(model, X, against="period")
        periods = np.sort(display.modes_.get_xdata())
        assert_allclose(periods, 2 * np.pi / np.angle(plant.eigs[::-1]), rtol=0.02)
        assert display.residual.sum() < 0.02 * display.record.sum()
        assert display.ax_.get_xlim()[1] <= 700
        figure = plot_summary(model, X, against="period", future_inputs=U[700:])
        assert figure.axes[0].get_xlabel() == "Period (step)"


def test_a_large_record_is_sampled_and_a_small_sensor_is_seen():
    X = tones(DT * np.arange(150), 20_000).reshape(150, 100, 200)
    display = PowerSpectrumDisplay.from_estimator(AutoSparseDMD(dt=DT).fit(X), X)
    left = 1 - 5 / 150  # Each mode takes a value of each feature.
    assert_allclose(np.median(display.floor), left * 2 * DT * NOISE**2, rtol=0.02)
    X = np.c_[tones(DT * np.arange(600), 1), 1e6 * X[:, 0, :4].reshape(600)[::-1] % 7e3]
    display = PowerSpectrumDisplay.from_estimator(AutoSparseDMD(dt=DT).fit(X), X)
    assert "standardised" in display.ax_.get_ylabel()
    assert area(display, display.record, 0.83) > 0.3


def test_misuse_is_explained():
    X = tones(DT * np.arange(200))
    model = AutoSparseDMD().fit(X)
    with pytest.raises(ValueError, match="the 200 rows of the fit"):
        PowerSpectrumDisplay.from_estimator(model, X[:100])
    with pytest.raises(ValueError, match="no values"):
        PowerSpectrumDisplay.from_estimator(model, np.nan * X)
    with pytest.raises(ValueError, match="against must be"):
        PowerSpectrumDisplay.from_estimator(model, X, against="growth")


@pytest.mark.parametrize("gap", ["NaN", "dropped", "dropped and jittered", "scattered"])
def test_the_area_is_the_variance_despite_gaps(gap):
    rng = np.random.default_rng(0)
    times = np.arange(1500) + rng.uniform(-0.1, 0.1, 1500) * ("jitter" in gap)
    X = np.sin(0.9 * times)[:, None] + rng.normal(0, 0.7, (1500, 1))
    kept = rng.random(1500) > 0.3 if gap == "scattered" else abs(times - 700) > 350
    variance = X[kept].var()
    if gap == "NaN":
        X[~kept] = np.nan
    else:
        X, times = X[kept], times[kept]
    model = AutoSparseDMD().fit(X, times=times)
    display = PowerSpectrumDisplay.from_estimator(model, X)
    area = display.record.sum() * np.diff(display.frequencies).mean()
    assert area == pytest.approx(variance, rel=0.1)
