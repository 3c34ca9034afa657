import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skdmdsp import SparseDMD, performance_loss_scorer
from skdmdsp.datasets import make_oscillations
from tests import reference


@pytest.fixture(
    params=[(60, 24), (40, 6000), (9000, 24)], ids=["small", "wide", "long"]
)
def X(request):
    """Whole numbers from 0 to 255, which every dtype holds exactly."""
    data = make_oscillations(*request.param, noise=0.001, random_state=0).data
    return np.round(128 + 120 * data / np.abs(data).max())


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "Float64", 2: object}),
    "polars": lambda X: pl.DataFrame(X, orient="row").cast({"column_0": pl.Int16}),
    "list of rows": list,
    "nested lists": np.ndarray.tolist,
    "objects": lambda X: X.astype(object),
    "uint8": lambda X: X.astype(np.uint8),
    "float32": lambda X: X.astype(np.float32),
    "big-endian": lambda X: X.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed view": lambda X: X[::-1].copy()[::-1],
    "read-only": read_only,
    "unmasked": np.ma.masked_array,
    "field": lambda X: X.reshape(len(X), 2, 3, -1),
    "fortran field": lambda X: np.asfortranarray(X.reshape(len(X), 6, -1)),
    "xarray": lambda X: xr.DataArray(X.T, dims=["x", "time"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(X, form):
    original, held = X.copy(), FORMS[form](X)
    model, expected = (SparseDMD(n_modes=7, rank=7).fit(data) for data in (held, X))
    reference.assert_same_model(model, expected)
    assert_allclose(
        model.predict(held).reshape(X.shape), expected.predict(X), atol=1e-6
    )
    assert_array_equal(X, original)


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("shape", [(60, 30), (30, 20_000)])
def test_float32_rounding_is_not_rank_but_a_weak_mode_is(shape, wrap):
    X = make_oscillations(*shape, amplitudes=[1, 1, 1e-5], random_state=0).data
    assert SparseDMD().fit(wrap(X.astype(np.float32))).rank_ == 6


@pytest.mark.parametrize("n_delays", [1, 2])
@pytest.mark.parametrize("masked", [False, True])
def test_features_missing_throughout_are_left_out(X, masked, n_delays):
    field = X.reshape(len(X), 4, -1)
    land = np.zeros(field.shape[1:], bool)
    land[1], land[3, 2] = True, True
    held = np.where(land, np.nan, field)
    if masked:
        held = np.ma.masked_array(field.astype(int), np.isnan(held))
    sea = field[:, ~land]
    model, expected = (
        SparseDMD(rank="optimal", n_delays=n_delays).fit(Y) for Y in (held, sea)
    )
    for output in (
        lambda model, data: model.modes_,
        lambda model, data: model.predict(data),
        lambda model, data: model.reconstruct(),
        lambda model, data: model.forecast(2, data),
    ):
        result = output(model, held)
        assert np.isnan(result[:, land]).all()
        assert_allclose(result[:, ~land], output(expected, sea), atol=1e-6)
    assert model.score(held) == pytest.approx(expected.score(sea))
    assert performance_loss_scorer(model, held) == pytest.approx(-expected.loss_)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("row", [0, 17, 39])
def test_any_other_gap_is_named_by_its_first_position(X, value, row):
    field = X.reshape(len(X), 4, -1)
    field[:, 0, 0] = np.nan
    model = SparseDMD(rank=7).fit(field)
    field[row, 3, 5] = value
    field[row + 1 :, 1, 1] = value
    for call in (SparseDMD().fit, model.predict, model.score):
        with pytest.raises(ValueError, match=rf"first at X\[{row}, 3, 5\]"):
            call(field)


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (np.ones((1, 4)), ValueError, "1 sample"),
        (np.ones(9), ValueError, r"reshape\(-1, 1\)"),
        (pd.Series(np.ones(9)), ValueError, "to_frame"),
        (np.full((5, 2), np.nan), ValueError, "Every feature"),
        ([[1, 2], [3]], ValueError, "snapshot 1 has"),
        ([["1", "2"], ["3", "4"]], ValueError, "must hold numbers"),
        (np.array([[1, 2], [3, "x"]], object), ValueError, r"X\[1, 1\]"),
        (pd.DataFrame({"a": [1, 2], "site": ["x", "y"]}), ValueError, "'site'"),
        (
            pd.DataFrame({"a": [1, 2], "kind": pd.Categorical([1, 2])}),
            ValueError,
            "'kind'",
        ),
        (
            pd.DataFrame({"day": pd.date_range("2000", periods=2)}),
            ValueError,
            "set_index",
        ),
        (pl.DataFrame({"a": [1, 2], "site": ["x", "y"]}), ValueError, "'site'"),
        (pl.DataFrame({"day": [1, 2]}).cast(pl.Date), ValueError, "'day'"),
        (pd.DataFrame(np.eye(3)).astype("Sparse[float]"), TypeError, "to_dense"),
        (sparse.eye(5).tocsr(), TypeError, "toarray"),
        (xr.Dataset({"name": ("time", ["a", "b"])}), ValueError, "variable of numbers"),
        ("flow.nc", TypeError, "open it first"),
    ],
)
def test_unusable_input_is_explained(X, error, message):
    with pytest.raises(error, match=message):
        SparseDMD().fit(X)


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("tqdm", "progress", lambda X: SparseDMD(verbose=True).fit(X)),
        ("pandas", "pandas", lambda X: SparseDMD().fit(X).summary()),
        ("xarray", "xarray", lambda X: SparseDMD().fit(X).to_xarray()),
    ],
)
def test_a_missing_extra_is_named(noisy, monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"skdmdsp\[{extra}\]"):
        call(noisy)
