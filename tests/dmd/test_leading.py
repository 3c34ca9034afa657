"""A small rank of a record with many features, and more snapshots still."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD, SparseDMDPath
from skdmdsp._dmd import reduction
from skdmdsp._linalg import leading_eigenpairs
from skdmdsp.datasets import make_oscillations


def tones():
    return make_oscillations(460, 420, noise=0.2, random_state=0).data


def with_land():
    X = tones()
    X[:, 5:9] = np.nan
    return X.reshape(460, 20, 21)


@pytest.mark.parametrize(
    ("make", "parameters", "rows"),
    [
        (tones, {}, {}),
        (with_land, {"feature_weight": np.arange(21.0)}, {}),
        (lambda: tones() * np.exp(0.2j * np.arange(460))[:, None], {}, {}),
        (tones, {}, {"runs": np.arange(460) // 230}),
    ],
)
def test_it_is_the_problem_of_the_whole_svd(make, parameters, rows, monkeypatch):
    X = make()
    parameters |= {"rank": 9, "n_delays": 1}
    model = SparseDMD(n_modes=6, **parameters).fit(X, **rows)
    selected = SparseDMDPath(**parameters).fit(X, **rows).select(n_modes=6)
    taken = []
    monkeypatch.setattr(reduction, "compress_to_leading", lambda *_: taken.append(1))
    whole = SparseDMD(n_modes=6, **parameters).fit(X, **rows)
    assert taken
    for one in (model, selected):
        assert_allclose(one.singular_values_, whole.singular_values_, rtol=1e-9)
        assert_allclose(one.dmd_eigs_, whole.dmd_eigs_, atol=1e-8)
        assert one.loss_ == pytest.approx(whole.loss_, rel=1e-9)
        assert_allclose(one.reconstruct(), whole.reconstruct(), atol=1e-7)


@pytest.mark.parametrize("row", [100, 459])
def test_a_bad_value_is_named(row):
    X = tones()
    X[row, 7] = np.nan
    with pytest.raises(ValueError, match=rf"X\[{row}, 7\]"):
        SparseDMD(rank=6).fit(X)


def test_repeated_eigenvalues_are_all_found():
    values = np.r_[np.linspace(0.1, 1, 895), [5.0] * 4, 9.0]
    found, vectors = leading_eigenpairs(np.diag(values), 5)
    assert_allclose(found, values[-5:])
    assert_allclose(np.linalg.svd(vectors[-5:])[1], 1)
