"""The fast powers of eigenvalues against the plain ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp._dmd.powers import consecutive_powers, time_courses
from skdmdsp._model.dynamics import Dynamics

EIGS = np.array([0, 1e-8, -0.5, 0.9j, np.exp(0.3j), 1.001, 1.5 * np.exp(2j)])


@pytest.mark.parametrize(("start", "stop"), [(0, 1), (0, 200), (37, 101), (199, 200)])
def test_time_courses_are_powers_that_peak_at_one(start, stop):
    plain = EIGS[:, None] ** np.arange(200)
    expected = plain / np.abs(plain).max(axis=1, keepdims=True)
    courses = time_courses(EIGS, start, stop, 200)
    assert_allclose(courses, expected[:, start:stop], rtol=1e-11, atol=1e-60)


def test_growth_beyond_the_range_of_floats_does_not_overflow():
    courses = time_courses(np.array([1e12j]), 0, 1001, 1001)[0]
    assert_allclose(courses[-3:], [-1e-24, -1e-12j, 1], rtol=1e-9)


def test_real_parts_are_those_of_the_complex_powers():
    logs = np.log(EIGS[2:])
    offsets = 0.7j - 50 * np.maximum(logs.real, 0)
    expected = np.exp(offsets[:, None] + logs[:, None] * np.arange(50)).real
    assert_allclose(consecutive_powers(logs, offsets, 50, real=True), expected)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_coordinates_at_many_steps_are_the_plain_powers_at_any_size(size):
    eigs = np.array([0.99j, 1.2, np.exp(0.3j), -0.9])
    start, steps = size * np.array([1, 2j, 3, -1]), np.arange(100, 1100)
    expected = start * eigs ** steps[:, None]
    assert_allclose(Dynamics(eigs, False).evolve(start, steps), expected, rtol=1e-11)
