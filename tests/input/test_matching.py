"""Labelled data is matched by its labels, or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD, SparseDMDCV, performance_loss
from skdmdsp.datasets import make_oscillations

X = make_oscillations(60, 12, noise=0.01, random_state=0).data
FIELD = xr.DataArray(
    X.reshape(60, 3, 4), {"y": [0.1, 0.2, 0.3], "x": list("abcd")}, ["time", "y", "x"]
)
STACKED = FIELD.stack(cell=["y", "x"])
ORDER = np.random.default_rng(0).permutation(12)
FRAMES = [
    pd.DataFrame(X),
    pd.DataFrame(X).add_prefix("s"),
    pd.DataFrame(X, columns=pd.MultiIndex.from_product([list("uv"), range(6)])),
]
REORDERED = [
    *((frame, frame.iloc[:, ORDER]) for frame in FRAMES),
    (pl.DataFrame(X), pl.DataFrame(X)[:, ORDER]),
    (FIELD, FIELD[:, ::-1, [2, 0, 1, 3]].transpose("x", "time", "y")),
    (FIELD, FIELD.assign_coords(y=FIELD.y.astype("f4"))[:, ::-1]),
    (STACKED, STACKED[:, ORDER]),
]


@pytest.mark.parametrize(("data", "reordered"), REORDERED)
@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV])
def test_features_in_another_order(estimator, data, reordered):
    model = estimator().fit(data)
    assert_allclose(model.transform(reordered), model.transform(data))
    assert_allclose(model.forecast(2, reordered), model.forecast(2, data))
    assert model.score(reordered) == pytest.approx(model.score(data))
    assert performance_loss(data, reordered) == performance_loss(reordered, data) == 0


@pytest.mark.parametrize(
    ("data", "other"),
    [
        (FRAMES[0], FRAMES[0].rename(columns={3: 30})),
        (FRAMES[2], FRAMES[2].rename(columns={"u": "w"})),
        (FIELD, FIELD.assign_coords(y=FIELD.y + 0.01)),
        (FIELD, FIELD.rename(x="lon")),
        (
            FIELD.assign_coords(lat=FIELD[0]).drop_vars("y"),
            FIELD.assign_coords(lat=FIELD[0]).drop_vars("y")[:, ::-1],
        ),
    ],
)
def test_other_features_are_refused(data, other):
    with pytest.raises(ValueError, match="should match those of the training data"):
        SparseDMD().fit(data).predict(other)
    with pytest.raises(ValueError, match="should match those of X_true"):
        performance_loss(data, other)


def test_rows_of_a_loss_go_by_position_unless_they_are_the_same_times():
    frame = FRAMES[0]
    assert performance_loss(frame, frame[::-1]) == 0
    assert performance_loss(frame[1:], frame[:-1]) == performance_loss(X[1:], X[:-1])


def test_time_last_beside_a_bare_array():
    field = FIELD.where(FIELD.x != "a").transpose()
    assert performance_loss(field, field.values) == 0
    assert performance_loss(field, field.transpose("time", ...).values) == 0


def test_stacked_dimensions_come_back():
    model, plain = SparseDMD().fit(STACKED), SparseDMD().fit(FIELD)
    xr.testing.assert_allclose(model.forecast(3).unstack("cell"), plain.forecast(3))
    assert_allclose(model.to_xarray().unstack("cell"), plain.modes_)


@pytest.mark.parametrize("size", [0.01, 1e5])
def test_one_single_precision_column_does_not_cut_the_rank(size):
    frame = pd.DataFrame(101_325 + 0.02 * X)
    frame[12] = (size + X[:, 0] / 100).astype("f4")
    assert SparseDMD().fit(frame).n_modes_ == 7
