import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from statsmodels.datasets import co2

from skdmdsp import SparseDMD, SparseDMDPath, performance_loss
from skdmdsp._sparse.refinement.columns import Columns
from skdmdsp._sparse.refinement.projection import VariableProjection
from skdmdsp._sparse.refinement.varpro import GROWTH_ALLOWANCE
from skdmdsp.datasets import make_oscillations, make_poiseuille
from tests import reference

from . import exhaustive


def test_support_search_nearly_always_finds_the_optimum():
    plain, refined, optimal = exhaustive.trials(40)
    assert np.all(refined >= optimal - 1e-7)
    assert np.mean(plain < optimal + 1e-7) < 0.7
    assert np.mean(refined < optimal + 1e-7) >= 0.95


def test_the_budget_is_used_where_the_path_skips_it():
    path = SparseDMDPath([1.0, 1e3]).fit(make_poiseuille().data)
    assert path.select(n_modes=5).n_modes_ < 5
    assert path.select(n_modes=5, refine="support").n_modes_ == 5


@pytest.mark.parametrize("real", [True, False])
def test_derivatives_match_finite_differences(real):
    X = make_oscillations(
        30, 7, noise=0.5, complex_valued=not real, random_state=0
    ).data
    logs = np.array([-0.02 + 0.2j, 0.03 + 0.7j, -0.05])
    fit = VariableProjection(
        Columns(np.arange(30.0), X), logs, np.array([2, 2, 1] if real else [1, 1, 1])
    )
    gradient, hessian, *_ = fit.derivatives

    def half_cost(step):
        eigs = np.exp(fit.shifted(step))
        eigs = np.r_[eigs, eigs[:2].conj()] if real else eigs
        powers = eigs ** np.arange(30)[:, None]
        return np.linalg.norm(X - powers @ np.linalg.pinv(powers) @ X) ** 2 / 2

    def slopes(at):
        return np.array([half_cost(at + h) - half_cost(at - h) for h in steps]) / 2e-3

    steps = 1e-3 * np.eye(len(gradient))
    assert len(gradient) == (5 if real else 6)
    assert_allclose(gradient, slopes(0), atol=1e-5)
    assert_allclose(
        hessian, [(slopes(h) - slopes(-h)) / 2e-3 for h in steps], atol=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_full_refinement_helps_in_heavy_noise(seed):
    planted = make_oscillations(250, 40, noise=0.3, random_state=seed)
    plain, full = (
        SparseDMD(n_modes=6, refine=how, **reference.PAPER).fit(planted.data[:200])
        for how in (None, "full")
    )
    errors = [reference.eig_error(model.eigs_, planted.eigs) for model in (plain, full)]
    losses = [
        performance_loss(planted.signal[200:], model.forecast(50))
        for model in (plain, full)
    ]
    assert errors[1] < errors[0] / 10
    assert losses[1] < losses[0] / 3
    assert reference.eig_error(full.dmd_eigs_[full.support_], plain.eigs_) < 1e-12


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_growth_stays_bounded_when_an_outlier_invites_it(noisy):
    noisy[-2] += 30
    model = SparseDMD(n_modes=8, refine="full").fit(noisy)
    started = max(np.abs(model.dmd_eigs_[model.support_]).max(), 1)
    assert (np.abs(model.eigs_).max() / started) ** 79 <= GROWTH_ALLOWANCE * (1 + 1e-9)


@pytest.mark.parametrize("method", ["support", "full"])
def test_max_loss_gives_the_fewest_modes_that_refinement_needs(method):
    path = SparseDMDPath().fit(make_poiseuille().data)
    model = path.select(max_loss=2, refine=method)
    assert (
        model.loss_ <= 2 < path.select(n_modes=model.n_modes_ - 1, refine=method).loss_
    )
    assert model.n_modes_ < path.select(max_loss=2).n_modes_


def test_full_refinement_reaches_a_loss_that_the_path_cannot():
    X = make_oscillations(200, 40, noise=0.3, random_state=0).data
    with pytest.warns(UserWarning, match="The fit is poor"):
        assert SparseDMD(0, **reference.PAPER).fit(X).loss_ > 35
    assert SparseDMD(max_loss=30, refine="full", **reference.PAPER).fit(X).n_modes_ == 6


@pytest.mark.parametrize("n_delays", [24, 40, 60])
def test_a_refined_trend_forecasts_from_its_last_window(n_delays):
    X = co2.load_pandas().data.resample("MS").mean().interpolate().to_numpy()
    model = SparseDMD(n_delays=n_delays, refine="full").fit(X[:-65])
    assert model.summary()["contribution"].max() < 200
    assert np.sqrt(np.mean((model.forecast(65, X[:-65]) - X[-65:]) ** 2)) < 2


@pytest.mark.parametrize("n_modes", [None, 15])
def test_refined_weather_does_not_run_away(n_modes):
    with xr.open_dataset(
        f"{iris_sample_data.path}/ostia_monthly.nc", decode_timedelta=False
    ) as data:
        X = data["surface_temperature"].to_numpy()
    model = SparseDMD(n_modes=n_modes, refine="full", **reference.PAPER)
    forecast = model.fit(X[:-7]).forecast(7)
    mean = np.broadcast_to(X[:-7].mean(axis=0), forecast.shape)
    assert performance_loss(X[-7:], forecast) < performance_loss(X[-7:], mean)


def test_real_growth_survives_refinement():
    planted = make_oscillations(200, 20, growth_rates=0.02, noise=0.2, random_state=0)
    model = SparseDMD(n_modes=6, refine="full").fit(planted.data)
    assert_allclose(model.growth_rates_, 0.02, rtol=0.1)
