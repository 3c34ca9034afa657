"""The state at a row comes from as many rows as it takes, and never from later ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD, performance_loss, performance_loss_scorer
from skdmdsp.datasets import make_oscillations


@pytest.mark.parametrize("n_delays", ["auto", 12])
@pytest.mark.parametrize("n_features", [1, 4])
@pytest.mark.parametrize("row", [1, 5, 40])
def test_no_output_looks_ahead(n_delays, n_features, row):
    X = make_oscillations(200, n_features, noise=0.05, random_state=0).data
    model = SparseDMD(n_delays=n_delays).fit(X)
    changed = np.vstack([X[:row], 7 - X[row:]])
    for method in (model.transform, model.predict):
        assert_allclose(method(changed)[:row], method(X)[:row])
        assert not np.allclose(method(changed)[row], method(X)[row])


def test_a_few_new_rows_serve_a_model_of_many_delays():
    X = make_oscillations(430, 1, frequencies=[0.07], noise=0.05, random_state=0).data
    model = SparseDMD(n_delays=90).fit(X[:400])
    assert model.score(X[400:]) > -9
    assert performance_loss(X[420:], model.forecast(10, X[400:420])) < 9
    assert performance_loss_scorer(model, X[400:]) > -9


def test_the_first_rows_are_not_wild():
    X = make_oscillations(400, 1, noise=0.1, random_state=0).data
    assert np.abs(SparseDMD().fit(X).predict(X)).max() < 1.5 * np.abs(X).max()


def test_nearly_parallel_modes_are_read_from_several_rows():
    t, x = np.arange(160)[:, None], np.linspace(0, 1, 80)
    waves = [(1, 0.25), (0.3, 0.5), (0.04, 0.75)]
    X = sum(a * np.exp(-w * x) * np.cos(w * t - 0.02 * w * x) for a, w in waves)
    model = SparseDMD(n_modes=4, n_delays=1).fit(X[:120])
    assert -model.score(X[120:]) < performance_loss(X[121:], X[120:-1]) / 2


def test_distinct_modes_take_rows_in_any_order():
    X = make_oscillations(noise=0.2, random_state=0).data
    model = SparseDMD().fit(X)
    assert_allclose(model.transform(X[::-1]), model.transform(X)[::-1], atol=1e-12)
