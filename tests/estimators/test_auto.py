"""AutoSparseDMD as an estimator: its inputs, outputs and errors."""

import pickle
import re

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, performance_loss_scorer
from skdmdsp.datasets import make_oscillations
from tests import planted, reference
from tests.benchmarks.measure import peak_bytes
from tests.input.test_dask import refuse
from tests.input.test_large import Watched
from tests.properties.strategies import seeds
from tests.properties.test_hard_data import SPOILERS


@pytest.mark.parametrize("variant", ["mean", "complex"])
@pytest.mark.parametrize("shape", [(200, 5), (60, 3000), (700, 800), (40_000, 20)])
def test_attributes_make_the_reconstruction(shape, variant):
    X = planted.tones(shape, 0.1, variant=variant).X
    model = AutoSparseDMD(dt=0.5).fit(X)
    terms = model.amplitudes_ * model.eigs_ ** np.arange(len(X))[:, None]
    assert_allclose(model.reconstruct(), terms @ model.modes_, atol=1e-8)
    assert_allclose(np.linalg.norm(model.modes_, axis=1), 1)
    assert_allclose(
        np.log(model.eigs_) / 0.5, model.growth_rates_ + 2j * np.pi * model.frequencies_
    )
    assert model.loss_ == pytest.approx(reference.direct_loss(X, terms @ model.modes_))
    assert performance_loss_scorer(model, X) == pytest.approx(-model.loss_, rel=1e-3)
    table = model.summary()
    sizes = 100 * np.linalg.norm(terms[:-1], axis=0) / np.linalg.norm(X[:-1])
    assert_allclose(table["contribution"], sizes)
    assert table["contribution"].is_monotonic_decreasing
    assert_array_equal(table["frequency_error"], model.frequency_errors_)
    assert_array_equal(table["growth_rate_error"], model.growth_rate_errors_)


@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV, AutoSparseDMD])
def test_reconstruct_from_chosen_modes(estimator):
    X = 3 + make_oscillations(80, 12, noise=0.01, random_state=0).data
    model = estimator().fit(X)
    terms = model.amplitudes_ * model.eigs_ ** np.arange(80)[:, None]
    pair = terms[:, 1:3] @ model.modes_[1:3]
    for chosen in (
        1,
        [2],
        [1, 2],
        slice(1, 2),
        model.frequencies_ == model.frequencies_[1],
    ):
        assert_allclose(model.reconstruct(modes=chosen), pair, atol=1e-10)
    assert_allclose(model.reconstruct([5], modes=0), 3, atol=0.01)
    assert not model.reconstruct(modes=[]).any()
    for chosen in (7, [0.5], [True, False]):
        with pytest.raises(ValueError, match="modes must be"):
            model.reconstruct(modes=chosen)


def test_labels_come_back_on_forecasts_and_their_spread():
    values = planted.tones((60, 12), 0.05).X
    values[:, 5] = np.nan
    months = pd.date_range("2020", periods=64, freq="MS")
    field = xr.DataArray(
        values.reshape(60, 3, 4), {"time": months[:60]}, ["time", "y", "x"]
    )
    for part in AutoSparseDMD().fit(field).forecast(4, return_std=True):
        assert list(part.indexes["time"]) == list(months[60:])
        assert_array_equal(part.isnull()[0], field.isnull()[0])


@pytest.mark.parametrize(
    "X",
    [
        planted.tones((60, 300), 0.1).X,
        planted.tones((300, 12), 0.1).X,
        planted.tones((600, 700), 0.1).X,
        planted.ringing(1, 12).X,
        planted.with_gaps(planted.tones((60, 300), 0.1).X, "sensors"),
    ],
    ids=["wide", "long", "large", "ringing", "gaps"],
)
def test_dask_gives_the_results_of_memory(X):
    lazy = da.from_array(X, (len(X) // 3, X.shape[1] // 2))
    model, expected = AutoSparseDMD().fit(lazy), AutoSparseDMD().fit(X)
    assert reference.eig_error(model.eigs_, expected.eigs_) < 1e-5
    with dask.config.set(scheduler=refuse):
        outputs = [model.reconstruct(), *model.forecast(3, return_std=True)]
    wanted = [expected.reconstruct(), *expected.forecast(3, return_std=True)]
    for ours, theirs in zip(
        [*outputs, model.predict(lazy)], [*wanted, expected.predict(X)], strict=True
    ):
        assert isinstance(ours, da.Array)
        assert_allclose(ours, theirs, atol=2e-3, rtol=2e-3)
    assert model.score(lazy) == pytest.approx(expected.score(X), rel=1e-3)
    assert b"skdmdsp._" not in pickle.dumps(model)
    assert b"dask" not in pickle.dumps(model.compute())


@pytest.mark.parametrize(
    "estimator", [AutoSparseDMD(), SparseDMD(n_modes=6, refine="full")]
)
def test_a_long_record_is_never_loaded_whole(estimator):
    record = make_oscillations(100_000, 200, noise=1e-3, random_state=0)
    watched = Watched(record.data)
    assert peak_bytes(estimator.fit, watched) < record.data.nbytes / 2
    assert max(watched.reads) < record.data.size / 10
    assert reference.eig_error(estimator.eigs_, record.eigs) < 1e-9


def test_in_a_pipeline_and_a_search():
    X = planted.tones((300, 8), 0.1).X
    pipeline = make_pipeline(StandardScaler(with_mean=False), AutoSparseDMD())
    grid = {"autosparsedmd__n_modes": [2, 4, "auto"]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2, test_size=60)).fit(X)
    assert search.best_estimator_[-1].n_modes_ == 6


@pytest.mark.parametrize(
    "parameters",
    [
        {"n_modes": "all"},
        {"n_modes": 0},
        {"dt": 0},
        {"constraint": "decaying"},
        {"frequency_range": (2, 1)},
        {"frequency_range": 0.3},
        {"frequency_range": (-0.1, 0.1)},
        {"forcing": True},
        {"forcing": "noise", "constraint": "neutral"},
        {"false_alarm": 1},
        {"robust": "yes"},
    ],
    ids=str,
)
def test_an_invalid_parameter_is_named_and_changes_nothing(noisy, parameters):
    model = AutoSparseDMD(**parameters)
    with pytest.raises(ValueError, match=f"^{next(iter(parameters))}"):
        model.fit(noisy)
    with pytest.raises(NotFittedError):
        model.forecast(1)


def test_a_fit_is_silent_and_deterministic_and_leaves_x_alone(capsys):
    X = planted.with_gaps(planted.ringing(1, 3).X, "at random")
    X.flags.writeable = False
    first, second = (AutoSparseDMD().fit(X).forecast(3) for _ in range(2))
    assert_array_equal(first, second)
    assert capsys.readouterr() == ("", "")
    AutoSparseDMD(verbose=True).fit(X)
    shown = capsys.readouterr().err
    assert re.search(r"Search: +50%.*modes=\d", shown)
    assert "Search: 100%" in shown


@pytest.mark.parametrize("kind", SPOILERS)
@settings(max_examples=8)
@given(
    seeds,
    st.sampled_from([(6, 1), (8, 3), (12, 12), (30, 70), (70, 9)]),
    st.sampled_from([0, 0.1]),
    st.booleans(),
    st.sampled_from([None, None, "at random", "blocks"]),
    st.sampled_from(
        [{}, {"n_modes": 3}, {"constraint": "stable"}, {"forcing": "noise"}]
    ),
)
@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.DataWarning")
@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning")
def test_hard_data_gets_finite_answers(
    kind, seed, shape, noise, complex_valued, gaps, parameters
):
    X = make_oscillations(
        *shape, noise=noise, complex_valued=complex_valued, random_state=seed
    )
    X = SPOILERS[kind](X.data)
    X = planted.with_gaps(X, gaps, seed) if gaps else X
    if not np.nan_to_num(X).any() or np.isfinite(X).any(axis=1).sum() < 2:
        with pytest.raises(ValueError, match=r"all zeros|NaN elsewhere"):
            AutoSparseDMD(**parameters).fit(X)
        return
    model, present = AutoSparseDMD(**parameters).fit(X), ~np.isnan(X).all(axis=0)
    assert np.isfinite(model.summary().drop(columns=["period", "damping_ratio"])).all(
        axis=None
    )
    for result in (
        model.reconstruct(),
        model.predict(X),
        *model.forecast(2, return_std=True),
    ):
        assert np.isfinite(result[:, present]).all()
    assert np.isfinite([model.loss_, model.score(X)]).all()
