"""Every warning of a fit is a finding, and requests that are too large are refused."""

import json
import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath
from skdmdsp.datasets import make_oscillations
from skdmdsp.exceptions import DataWarning, FitWarning

X = make_oscillations(60, 20, noise=1e-4, random_state=0).data
ESTIMATORS = [AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_findings_are_the_warnings_as_plain_values(estimator):
    text = pd.date_range("2020", periods=60).strftime("%Y, day %j")
    with pytest.warns(DataWarning, match="times as text") as caught:
        model = estimator().fit(pd.DataFrame(X, text))
    assert [one["message"] for one in model.findings_] == [
        str(one.message) for one in caught
    ]
    assert caught[0].filename == __file__
    assert json.loads(json.dumps(model.findings_)) == model.findings_
    assert pickle.loads(pickle.dumps(model)).findings_ == model.findings_
    assert model.fit(X).findings_ == []


def test_findings_are_kept_when_warnings_are_ignored_and_name_their_rows():
    index = pd.date_range("2020", periods=61).delete(30)
    with warnings.catch_warnings(action="ignore"):
        (finding,) = SparseDMD().fit(pd.DataFrame(X, index)).findings_
    assert (finding["kind"], finding["rows"]) == ("uneven steps", [30])


def test_a_selected_model_has_its_own_and_a_failed_fit_keeps_the_old():
    path = SparseDMDPath().fit(X)
    with pytest.warns(FitWarning, match="removes every mode"):
        model = path.select(gamma=1e9)
    assert [one["kind"] for one in model.findings_] == ["no modes"]
    assert path.findings_ == []
    with pytest.raises(ValueError, match="1-D"):
        model.fit(X[0])
    assert len(model.findings_) == 1


def test_a_solver_that_stops_early_gives_both_classes_of_warning():
    with pytest.warns(ConvergenceWarning) as caught:
        SparseDMDPath(max_iter=1, tol=1e-14).fit(X)
    assert issubclass(caught[0].category, FitWarning)


@pytest.mark.parametrize("estimator", [AutoSparseDMD, SparseDMD])
def test_a_huge_forecast_is_refused_by_name(estimator):
    with pytest.raises(MemoryError, match=r"n_steps=10,000,000,000,000 needs"):
        estimator().fit(X).forecast(10**13)


@pytest.mark.parametrize("estimator", [SparseDMDPath, SparseDMDCV])
def test_a_huge_path_is_refused_by_name(estimator):
    with pytest.raises(MemoryError, match=r"Lower n_gammas"):
        estimator(n_gammas=10**13).fit(X)


def test_the_warning_of_a_slow_fit_counts_the_width():
    with pytest.raises(FitWarning, match=r"minutes.*fewer features"):
        AutoSparseDMD().fit(da.zeros((1000, 10**8), chunks=(1000, 10**6)))


def test_a_wide_lazy_record_of_noise_has_no_modes():
    noise = da.random.default_rng(0).standard_normal((10, 2 * 10**6), chunks=-1)
    with pytest.warns(FitWarning, match="No mode stands out"):
        assert AutoSparseDMD().fit(noise).n_modes_ == 0


def test_only_an_estimator_with_delays_suggests_them():
    with pytest.raises(ValueError, match="1-D") as error:
        AutoSparseDMD().fit(np.ones(9))
    assert "n_delays" not in str(error.value)


def test_a_single_fill_value_is_warned_of():
    X = 15 + 5 * np.sin(np.arange(300)[:, None] / 4 + np.arange(3))
    X[120, 1] = -999
    with warnings.catch_warnings(action="ignore"):
        found = SparseDMD().fit(X).findings_
        assert not SparseDMD().fit(X[:100] - X[:100].min() - 999).findings_
    (fill,) = [one for one in found if one["kind"] == "fill value"]
    assert (fill["rows"], fill["features"]) == ([120], [1])
