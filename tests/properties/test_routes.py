"""Every route to the reduced coordinates, held against a plain SVD."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD
from tests import reference

from .strategies import seeds

pytestmark = pytest.mark.filterwarnings("ignore:The fit is poor")

SHAPES = {"direct": (13, 200), "wide": (13, 12_000), "long": (14_000, 12)}


def graded_record(seed, shape, condition, complex_valued):
    """Return 12 undamped modes whose sizes fall evenly to 1 / `condition`."""
    rng = np.random.default_rng(seed)
    n_groups = 12 if complex_valued else 6
    angles = (np.arange(n_groups) + rng.uniform(0.4, 0.6, n_groups)) * np.pi / 6
    courses = np.exp(1j * np.outer(np.arange(shape[0]), angles))
    courses *= np.geomspace(1, 1 / condition, n_groups)
    courses = courses if complex_valued else courses.view(float)
    return courses @ np.linalg.qr(rng.standard_normal((shape[1], 12)))[0].T


@pytest.mark.parametrize("lazy", [False, True], ids=["memory", "dask"])
@pytest.mark.parametrize("route", SHAPES)
@given(seeds, st.floats(0, 13), st.booleans(), st.sampled_from([0, 0, 1e3, 1e6]))
def test_route_is_as_accurate_as_the_svd(
    route, lazy, seed, exponent, complex_valued, mean
):
    X = graded_record(seed, SHAPES[route], 10.0**exponent, complex_valued)
    X += mean * np.abs(X).max() * np.cos(np.arange(X.shape[1]))
    chunks = (len(X) // 2, X.shape[1] // 2)
    model = (
        SparseDMD(0, **reference.PAPER)
        .fit(da.from_array(X, chunks) if lazy else X)
        .compute()
    )
    assert abs(model.rank_ - np.linalg.matrix_rank(X[:-1])) <= 1
    expected = reference.dmd(X, model.rank_)
    sigma, eps = expected.sigma, np.finfo(float).eps

    # The SVD itself knows σ to eps σ₁; the Gram route is allowed 1e-7 of σ.
    assert_allclose(model.singular_values_, sigma, rtol=2e-7, atol=50 * eps * sigma[0])
    weakest = max(100 * eps * sigma[0] / sigma[-1], 1e-6)
    assert reference.eig_error(model.dmd_eigs_, expected.eigs) < 10 * weakest
    assert_allclose(
        np.linalg.norm(model.modes_, axis=1), 1, atol=weakest if lazy else 1e-12
    )

    courses = expected.eigs ** np.arange(len(X))[:, None]
    amplitudes = np.linalg.solve(expected.P, expected.q)
    svd_loss = reference.direct_loss(X, (amplitudes * courses) @ expected.modes.T)
    loss = reference.direct_loss(X, model.reconstruct())
    assert loss < 2 * svd_loss + 1e-8
    assert model.loss_ == pytest.approx(loss, rel=1e-2, abs=1e-8)
