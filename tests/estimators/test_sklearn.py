import io
import pickle
import pickletools

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skdmdsp import (
    AutoSparseDMD,
    ExtendedDMD,
    ModeTracker,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
)
from skdmdsp.datasets import make_oscillations

ESTIMATORS = [SparseDMD(), SparseDMDPath(), SparseDMDCV(), AutoSparseDMD()]


# The checks feed in random numbers, which have no dynamics to find.
@pytest.mark.filterwarnings(
    "ignore:The fit is poor|No mode stands out|The fits of some|fit keeps"
)
@parametrize_with_checks(
    [
        *ESTIMATORS,
        ExtendedDMD(StandardScaler()),
        ModeTracker(window=10),
        ModeTracker(SparseDMD(), window=10),
    ],
    # A scaler refuses complex data, as that check wants.
    expected_failed_checks=lambda estimator: (
        {}
        if isinstance(estimator, ExtendedDMD)
        else {"check_complex_data": "complex data is supported"}
    ),
)
def test_estimator_checks(estimator, check, monkeypatch):
    # scikit-learn skips its array API checks without this, though SciPy sees no device.
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)


def test_last_in_a_pipeline(noisy):
    scaled = noisy / noisy.std(axis=0)
    pipeline = make_pipeline(StandardScaler(with_mean=False), SparseDMD()).fit(noisy)
    assert_allclose(
        pipeline.predict(noisy), SparseDMD().fit(scaled).predict(scaled), atol=1e-9
    )
    assert -10 < pipeline.score(noisy) < 0


@pytest.mark.parametrize("final", [LinearRegression(), LogisticRegression()])
def test_feeding_a_supervised_model(final):
    planted = make_oscillations(300, 40, noise=0.2, random_state=0)
    X, y = planted.data, np.cos(2 * np.pi * 0.11 * planted.times + 0.3)
    y = y > 0 if isinstance(final, LogisticRegression) else y
    pipeline = make_pipeline(SparseDMD(n_modes=6), final).fit(X[:200], y[:200])
    assert pipeline.score(X[200:], y[200:]) > 0.95


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_set_output(noisy, library):
    frame = pd.DataFrame(noisy).add_prefix("s")
    model = SparseDMD(n_modes=2).set_output(transform=library)
    Z = model.fit_transform(frame)
    assert type(Z).__module__.startswith(library)
    assert (
        list(Z.columns)
        == ["sparsedmd0", "sparsedmd1"]
        == list(model.get_feature_names_out())
    )
    assert model.inverse_transform(Z).shape == noisy.shape
    assert not hasattr(model.fit(noisy), "feature_names_in_")


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_pickles_name_only_the_public_package(noisy, estimator):
    fitted = clone(estimator).fit(noisy)
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(fitted))]
    assert {word for word in words if str(word).startswith("skdmdsp")} == {"skdmdsp"}
    file = io.BytesIO()
    joblib.dump(fitted, file)
    file.seek(0)
    models = [fitted, joblib.load(file), pickle.loads(pickle.dumps(fitted))]
    if isinstance(fitted, SparseDMDPath):
        models = [path.select(n_modes=4) for path in models]
    for model in models[1:]:
        assert_array_equal(model.forecast(3), models[0].forecast(3))


@pytest.mark.parametrize("shape", [(100, 2000), (20_000, 10)])
def test_a_model_does_not_carry_its_training_data(shape):
    X = make_oscillations(*shape, noise=0.001, random_state=0).data
    frame = pd.DataFrame(X, pd.date_range("2000", periods=len(X), freq="h"))
    assert len(pickle.dumps(SparseDMD(n_modes=6).fit(frame))) < X.nbytes / 10
