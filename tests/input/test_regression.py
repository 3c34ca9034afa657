"""The regression of features with gaps, against dense algebra and planted truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp._input.storage.blocks import BlockRecord
from skdmdsp._input.storage.regression import Regressors

T = np.arange(480)
DESIGN = np.c_[np.ones(480), np.cos(T * np.pi / 12), np.sin(T * np.pi / 12)]
TRUTH = DESIGN @ [[10, 10, 10], [1, 0, 0.6], [0, 1, 0.8]]
X = TRUTH + 0.1 * np.random.default_rng(0).standard_normal(TRUTH.shape)


def regress(values):
    return BlockRecord(values).regress(Regressors.of(DESIGN))


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_a_feature_that_is_seen_well_gets_its_least_squares(unit):
    seen = np.random.default_rng(1).random(480) < 0.7
    found = regress(unit * np.where(seen[:, None], X, np.nan))
    fields, squares = np.linalg.lstsq(DESIGN[seen], X[seen], rcond=None)[:2]
    assert_allclose(found.fields / unit, fields, atol=1e-3)
    assert_allclose(found.scatter / unit, np.sqrt(squares / (seen.sum() - 3)), 1e-3)
    assert np.all(found.gap_errors < 0.2 * found.scatter)


def test_one_that_is_seen_at_one_phase_falls_back_to_its_mean_and_says_so():
    values = X.copy()
    values[T % 24 != 9, 2] = np.nan
    found = regress(values)
    fitted = DESIGN @ found.fields[:, 2]
    assert_allclose(fitted, np.nanmean(values[:, 2]), atol=1e-3)
    assert np.abs(fitted - TRUTH[:, 2]).max() < 2 * found.gap_errors[2] < 4


def test_exact_values_are_recovered_from_a_few():
    values = TRUTH.copy()
    values[5:, 2] = np.nan
    assert_allclose(DESIGN @ regress(values).fields, TRUTH, atol=1e-4)
