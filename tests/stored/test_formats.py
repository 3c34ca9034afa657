import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skdmdsp import SparseDMD

from . import release, trackers
from .filters import outputs
from .models import CONTROLLED, FOLDER, FORMAT_VERSION, LATER, MONTHS, RECORDS, response


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_models_saved_in_every_format_still_work(version):
    models = pickle.loads((FOLDER / f"format{version}.pickle").read_bytes())
    later = {name: models.pop(name) for name in LATER if version > 1}
    for name, (model, fitted, forecast, score) in later.items():
        _, data, rows = LATER[name]
        assert_allclose(model.reconstruct(), fitted, atol=1e-10)
        assert_allclose(model.forecast(3), forecast, atol=1e-10)
        assert model.score(data, **rows) == pytest.approx(score, abs=1e-6)
    for model, forecast in (models.pop(name) for name in CONTROLLED if version > 3):
        assert_allclose(response(model), forecast, atol=1e-10)
    for name, model in models.items():
        assert model.input_gains_.shape[-1] == 0
        assert clone(model).fit(RECORDS[name][:40]).rank_ == model.rank_
        assert "feature_weight" not in repr(model)
    models["path"] = models["path"].select(n_modes=6)
    for name, model in models.items():
        values = np.asarray(RECORDS[name])
        assert_allclose(model.forecast(10), values[40:], atol=1e-8)
        assert_allclose(model.predict(RECORDS[name][:-1]), values[1:], atol=1e-8)
        assert len(model.summary()) == len(model.to_xarray()) == model.n_modes_
        assert model.get_params()["tol"] == 1e-6
    assert models["frame"].forecast(10).index.tolist() == MONTHS[40:].tolist()
    assert models["field"].forecast(1).dims == ("time", "y", "x")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore:No mode stands out")
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_saved_filters_keep_their_attributes_and_forecasts(version):
    saved = pickle.loads((FOLDER / f"filters{version}.pickle").read_bytes())
    for name, (model, X, rows, public, expected) in saved.items():
        for key, value in public.items():
            np.testing.assert_equal(getattr(model, key), value)
        for key, value in outputs(model, X, rows).items():
            then = np.asarray(expected[key])
            change = np.linalg.norm(np.asarray(value) - then)
            assert change <= 0.02 * np.linalg.norm(then), (name, key)
        has_trend = name == "trend" and version > 2
        with pytest.warns(UserWarning, match="trend") if has_trend else nullcontext():
            assert len(model.to_state_space().A) == model.n_modes_ + has_trend
        assert len(model.summary()) == model.n_modes_
        assert clone(model).fit(X, **rows).n_features_in_ == X.shape[1]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore:No mode stands out|X has outliers")
@pytest.mark.parametrize(
    "file", sorted(FOLDER.glob("release-*.pickle")), ids=lambda file: file.stem
)
def test_models_saved_by_a_release_keep_their_attributes_and_results(file):
    for name, saved in pickle.loads(file.read_bytes()).items():
        estimator, X, rows, public, expected = saved
        for key, value in public.items():
            np.testing.assert_equal(getattr(estimator, key), value)
        for key, value in release.outputs(estimator, X, rows).items():
            then = np.nan_to_num(np.asarray(expected[key]))
            change = np.linalg.norm(np.nan_to_num(np.asarray(value)) - then)
            assert change <= 0.02 * np.linalg.norm(then), (name, key)
        assert (
            clone(estimator).fit(X, **rows).n_features_in_ == estimator.n_features_in_
        )


def test_an_unfitted_estimator_gains_later_parameters_and_a_later_format_is_refused():
    model = SparseDMD()
    del model.feature_weight
    assert clone(pickle.loads(pickle.dumps(model))).feature_weight is None
    model._format_version = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(pickle.dumps(model))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(trackers.FIRST_FORMAT, FORMAT_VERSION + 1))
def test_saved_trackers_keep_their_tables(version):
    saved = pickle.loads((FOLDER / f"trackers{version}.pickle").read_bytes())
    for name, (_, X, rows) in trackers.trackers().items():
        tracker, expected = saved[name]
        np.testing.assert_equal(trackers.table(tracker), expected)
        refitted = clone(tracker).fit(X, **rows)
        assert_allclose(
            refitted.frequencies_[:, 0], tracker.frequencies_[:, 0], rtol=0.02
        )
    tracker._format_version = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(pickle.dumps(tracker))
