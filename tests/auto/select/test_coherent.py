"""Resonances that only the cross-spectrum of a field shows."""

import numpy as np
import pytest
from scipy.signal import lfilter

from skdmdsp import AutoSparseDMD
from skdmdsp._dmd import periodogram as spod
from tests import fields, records


def test_first_eigenvalues_are_those_of_a_solver():
    rng = np.random.default_rng(0)
    bins = rng.normal(size=(40, 30, 9, 2)) @ [1, 1j]
    found = spod.first_eigenvalues(spod.cross_spectra(bins))
    np.testing.assert_allclose(found, np.linalg.norm(bins, 2, (1, 2)) ** 2, rtol=0.04)


@pytest.mark.parametrize("seed", range(4))
def test_a_travelling_resonance_is_found(seed):
    X, frequency = fields.turbulence(seed, 0.2)
    assert fields.prominence(X, frequency) > 5
    found = AutoSparseDMD().fit(X).frequencies_
    np.testing.assert_allclose(found[found > 0], [frequency], atol=0.005)


@pytest.mark.filterwarnings("ignore:No mode stands out")
@pytest.mark.parametrize("seed", range(3))
def test_turbulence_alone_has_no_oscillation(seed):
    assert not AutoSparseDMD().fit(fields.turbulence(seed, 0)[0]).frequencies_.any()


@records.needed
@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.DataWarning")
def test_the_rossiter_tones_of_a_cavity():
    found = (
        AutoSparseDMD(dt=1 / 8000).fit(records.load("fields")["cavity"]).frequencies_
    )
    # These are the second to the fourth. The first is faint, and lies near 350 to 400.
    found = np.sort(found[(found > 0) & (np.abs(found - 375) > 30)])
    np.testing.assert_allclose(found, [938, 1538, 2124], rtol=0.015)


@pytest.mark.parametrize(("seed", "omega"), [(5, 0.6), (6, 0.9), (7, 1.3)])
def test_a_broad_peak_on_the_slope_of_red_noise(seed, omega):
    rng, cells = np.random.default_rng(seed), np.arange(200)
    X = lfilter([0.6], [1, -0.8], rng.normal(size=(1600, 200)), axis=0)
    kicks = rng.normal(size=(1600, 2)) @ [1, 1j]
    course = lfilter([1], [1, -np.exp(omega * (1j - 0.15))], kicks)
    X += 0.2 * (course[:, None] / course.std() * np.exp(0.2j * cells)).real
    found = 2 * np.pi * AutoSparseDMD().fit(X).frequencies_
    np.testing.assert_allclose(found[found > 0], [omega], rtol=0.1)
