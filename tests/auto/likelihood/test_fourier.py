"""The transform of long rows by short ones, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp._auto.likelihood.fourier import RealTransform

LENGTHS = {
    "even by even": 540 * 540,
    "even by odd": 540 * 625,
    "odd by even": 525 * 540,
    "odd by odd": 625 * 675,
    "a prime": 262_147,
}


@pytest.mark.parametrize("length", LENGTHS.values(), ids=LENGTHS)
def test_long_rows_have_the_bins_of_one_transform(length):
    rows = np.random.default_rng(0).standard_normal((2, 2, length + 3))[..., :length]
    expected = np.fft.rfft(rows, norm="ortho")
    assert_allclose(RealTransform(length)(rows), expected, atol=1e-13)
