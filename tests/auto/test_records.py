"""Real records, with the defaults, against their published answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import AutoSparseDMD
from tests import records
from tests.paper import flows


def test_the_year_of_the_sea_surface():
    model = AutoSparseDMD().fit(records.sea_surface())
    (year,) = records.nearest(model, [1 / 12]).itertuples()
    assert abs(year.frequency - 1 / 12) < year.frequency_error < 0.001
    assert np.all(model.growth_rates_ <= 2 * model.growth_rate_errors_)


@pytest.mark.skipif(not flows.AVAILABLE, reason=flows.ABSENT)
@pytest.mark.parametrize(
    ("name", "frequency", "slack"), [("screech", 0.31, 0.01), ("cylinder", 8, 0.4)]
)
def test_the_papers_flows(name, frequency, slack):
    model = AutoSparseDMD(**flows.PARAMETERS[name]).fit(flows.load(name))
    assert model.n_modes_ <= 15
    assert_allclose(model.frequencies_[:2], [0, frequency], atol=slack)


@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_forecasts_beat_the_naive_ones():
    skills = []
    for X in records.series_to_forecast().values():
        train, test = np.split(X, [-(len(X) // 8)])
        forecast = AutoSparseDMD().fit(train).forecast(len(test))
        skills.append(records.skill(forecast, train, test))
    assert max(skills) <= 1.1
    assert np.exp(np.log(skills).mean()) <= 0.7


@records.needed
@pytest.mark.parametrize("count", [8, 6], ids=["whole", "without 16 weeks"])
def test_the_tides_of_honolulu(count):
    X = records.load("honolulu")["X"]
    model = AutoSparseDMD().fit(X if count == 8 else records.without_weeks(X, 0))
    known = records.TIDES[:count]
    offsets = np.abs(records.nearest(model, known)["frequency"] - known) * len(X)
    assert np.all(offsets < 0.2)


@records.needed
def test_the_grid():
    runs = records.load("two_area_grid")["X"]
    model = AutoSparseDMD(dt=0.01).fit(runs[0])
    assert np.abs(model.reconstruct() - runs[0]).max() < 0.01 * np.ptp(runs[0])
    first = records.nearest(model, [0.5495, 1.0823])
    assert_allclose(first["frequency"], [0.5495, 1.0823], rtol=0.01)
    assert_allclose(first["damping_ratio"], [0.0341, 0.0805], atol=0.005)
    model = AutoSparseDMD(dt=0.01).fit(np.vstack(runs), runs=np.repeat(range(4), 986))
    found = records.nearest(model, [0.5495, 1.086])["frequency"]
    assert_allclose(found, [0.5495, 1.086], rtol=0.01)


@records.needed
@pytest.mark.parametrize("weighted", [False, True])
def test_the_wake(weighted):
    wake = records.load("wake")
    model = AutoSparseDMD(
        dt=0.3, feature_weight=wake["area"][:, None] if weighted else None
    )
    found = records.nearest(model.fit(wake["X"]), [0.152, 0.304])["frequency"]
    assert_allclose(found, [0.152, 0.304], rtol=0.01)


@records.needed
def test_the_bridge():
    model = AutoSparseDMD(dt=1 / 15).fit(records.load("bridge")["X"])
    found = records.nearest(model, records.BRIDGE)
    assert_allclose(found["frequency"], records.BRIDGE, rtol=0.005)
    assert found["damping_ratio"].between(0.0035, 0.007).all()
    assert np.count_nonzero(model.frequencies_ > 0) <= 7


@records.needed
def test_a_mode_is_not_lost_beside_its_own_first_state():
    X = records.load("measured")["frame"][100:]
    model = AutoSparseDMD(dt=1 / 256).fit(X)
    found = np.sort(model.frequencies_[model.frequencies_ > 0])
    assert_allclose(found, records.FRAME, rtol=0.01)
    assert not len(model.outliers_)


@records.needed
@pytest.mark.filterwarnings("ignore:X has outliers")
def test_the_first_stars():
    model = AutoSparseDMD(frequency_range=(1, 5))
    stars = list(records.stars())[:10]
    assert sum(records.has_period(model.fit(X, times=t), p) for t, X, p in stars) >= 8


@records.needed
@pytest.mark.filterwarnings("ignore:X has outliers")
def test_sensors_that_the_filter_does_not_watch_stay_in_range():
    # Several phasor units repeat each other, and a glitch leaves a gap in the record.
    X = records.load("measured")["pmu"]
    model = AutoSparseDMD().fit(X)
    assert np.abs(model.forecast(12) - X[-1]).max() < np.ptp(X) / 10
    assert np.abs(model.forecast(12, X[:-12]) - X[-12:]).max() < np.ptp(X) / 10
