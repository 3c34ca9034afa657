"""Neither the size of the weights nor that of the data changes what a model says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import AutoSparseDMD
from tests import planted


def outputs(X, weight):
    model = AutoSparseDMD(feature_weight=weight).fit(X)
    return np.vstack([*model.forecast(8, return_std=True), model.impute(X)])


@pytest.mark.parametrize("seed", range(8))
def test_bands_and_imputed_values_scale_with_the_data_alone(seed):
    rng = np.random.default_rng(seed)
    X = planted.tones((150, 5), 0.2, 0.7 * (seed % 2), variant="mean").X
    X[rng.random(X.shape) < 0.05] = np.nan
    unit, size = 10.0 ** rng.integers(-30, 30, 2)
    weight = rng.uniform(0.5, 2, 5)
    first, second = ("balanced",) * 2 if seed > 5 else (weight, weight * size)
    assert_allclose(
        outputs(X * unit, second) / unit, outputs(X, first), rtol=1e-3, atol=1e-4
    )
