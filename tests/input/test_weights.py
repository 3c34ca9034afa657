"""Cell volumes, in every estimator and on every route."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone

from skdmdsp import (
    AutoSparseDMD,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    make_loss_scorer,
)
from skdmdsp.datasets import make_oscillations
from tests.benchmarks.measure import peak_bytes

ESTIMATORS = [
    SparseDMD(),
    SparseDMD(n_modes=6, n_delays=2, rank=8, refine="full"),
    SparseDMDCV(cv=2),
    SparseDMDPath(),
    AutoSparseDMD(),
]


def fitted(estimator, X, weights=None):
    model = clone(estimator).set_params(feature_weight=weights).fit(X)
    return model.select(n_modes=6) if isinstance(model, SparseDMDPath) else model


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@pytest.mark.parametrize(
    ("shape", "noise", "lazy"),
    [
        ((80, 14), 0.01, False),
        ((40, 5000), 0.01, False),
        ((40, 5000), 1e-7, False),
        ((11_000, 14), 1e-4, False),
        ((40, 500), 0.01, True),
        ((200, 14), 0.01, True),
    ],
)
@pytest.mark.parametrize("least", [0, 1])
def test_integer_weights_equal_copies(estimator, shape, noise, lazy, least):
    record = make_oscillations(*shape, noise=noise, random_state=0)
    X, weights = record.data, least + np.arange(shape[1]) % 4
    copies, kept = np.repeat(X, weights, axis=1), weights > 0
    data = da.from_array(X, (shape[0] // 2, shape[1] // 2)) if lazy else X
    model, expected = fitted(estimator, data, weights), fitted(estimator, copies)
    # AutoSparseDMD learns its weights in turns, and stops well within its errors.
    slack = max(1e-7, getattr(model, "growth_rate_errors_", np.zeros(1)).max() / 10)
    assert_allclose(model.eigs_, expected.eigs_, atol=slack)
    assert_allclose(model.amplitudes_, expected.amplitudes_, rtol=100 * slack)
    modes = np.repeat(np.asarray(model.modes_), weights, axis=1)
    assert_allclose(modes, expected.modes_, atol=100 * slack)
    assert model.loss_ == pytest.approx(expected.loss_, rel=1e-3)
    assert_allclose(model.transform(data), expected.transform(copies), atol=1e-3)
    for scorer in (make_loss_scorer(), make_loss_scorer(2)):
        assert scorer(model, data) == pytest.approx(scorer(expected, copies), rel=1e-3)
    # A feature without weight has no say, but is still described.
    assert_allclose(
        np.asarray(model.reconstruct())[:, ~kept], record.signal[:, ~kept], atol=0.3
    )


@pytest.mark.parametrize("estimator", [SparseDMD, AutoSparseDMD])
def test_refining_part_of_a_mesh_leaves_the_ranking_alone(estimator):
    def leading(edges, weighted):
        x, t = (edges[1:] + edges[:-1]) / 2, np.arange(60)[:, None]
        X = (x < 1) * np.cos(0.4 * t - 9 * x) + 1.5 * (x > 1) * np.cos(1.3 * t - 9 * x)
        model = estimator(feature_weight=np.diff(edges) if weighted else None).fit(X)
        return model.summary().loc[[0, 2], ["frequency", "contribution"]].to_numpy()

    even, refined = np.linspace(0, 2, 101), np.r_[0:1:501j, 1.02:2:50j]
    assert_allclose(leading(refined, True), leading(even, True), rtol=1e-3)
    assert leading(refined, False)[0, 0] != pytest.approx(leading(even, False)[0, 0])


def test_weights_go_by_name():
    X, weights = (
        make_oscillations(60, 12, noise=0.01, random_state=0).data,
        np.r_[1.0, 5, 9],
    )
    field = xr.DataArray(
        X.reshape(60, 3, 4), {"lat": [10, 20, 30]}, ["time", "lat", "lon"]
    )
    named = xr.DataArray(weights, {"lat": field.lat})[::-1]
    columns = pd.Series(np.repeat(weights, 4), list("abcdefghijkl"))
    frame = pd.DataFrame(X, columns=columns.index)
    expected = fitted(SparseDMD(), X, columns.to_numpy()).amplitudes_
    for data, given in [
        (field, named),
        (field.transpose(), named),
        (field.values, weights[:, None]),
        (frame, columns[::-1]),
        (frame, columns.to_dict()),
    ]:
        assert_allclose(fitted(SparseDMD(), data, given).amplitudes_, expected)
    for data, given, message in [
        (field, named.assign_coords(lat=[1, 2, 3]), "should match"),
        (field, named.rename(lat="y"), "dimension"),
        (frame, columns[1:], r"differ in \['a'\]"),
        (X, np.ones(11), "does not broadcast"),
        (X, np.r_[-1, np.ones(11)], r"not negative, but at \[0\]"),
        (X, np.nan, "finite"),
        (X, 0, "zero for every feature"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(AutoSparseDMD(), data, given)


@pytest.mark.parametrize("estimator", [SparseDMD(n_modes=6), AutoSparseDMD()], ids=repr)
def test_no_weighted_copy_is_made(estimator):
    X = make_oscillations(120, 120_000, noise=0.05, random_state=0).data
    assert peak_bytes(fitted, estimator, X, np.linspace(1, 2, 120_000)) < X.nbytes / 2.5
