"""The simulation against SciPy's, and its derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from skdmdsp._auto.plant.experiment import Experiment
from skdmdsp._auto.plant.simulation import Simulation
from skdmdsp._auto.select.forced import _excited_modes
from skdmdsp._input.time.sampling import Sampling
from tests import planted
from tests.reference import differences

EIGS = np.array([0.9 * np.exp(0.6j), 0.8 * np.exp(-1.5j), 0.7])


def simulation(complex_valued, noise):
    """Return the fit of two runs and two inputs, at the true parameters."""
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((120, 2))
    unknowns = planted.gaussian(rng, (3, 4), True)
    if not complex_valued:
        unknowns[2] = unknowns[2].real
    courses = []
    for eig, (*starts, first, second) in zip(EIGS, unknowns, strict=True):
        runs = zip(starts, np.split(inputs @ [first, second], 2), strict=True)
        impulses = [np.r_[start, forcing[:-1]] for start, forcing in runs]
        courses.append(signal.lfilter([1], [1, -eig], impulses).ravel())
    X = np.transpose(courses) @ planted.gaussian(rng, (3, 4), True) + 2
    X += inputs @ rng.standard_normal((2, 4))
    X += noise * planted.gaussian(rng, X.shape, True)
    experiment = Experiment(
        outputs=X if complex_valued else X.real,
        seen=None,
        inputs=inputs,
        sampling=Sampling(120, np.array([0, 60, 120])),
        n_trends=1,
        least_radius=0.0,
        largest_radius=1.0,
        floor=0.0,
    )
    return Simulation(experiment, EIGS, unknowns)


def along_free(fit, function):
    free = fit.derivatives.free

    def moved(change):
        step = np.zeros(len(free))
        step[free] = change
        return function(fit.moved(step))

    return differences(moved, np.zeros(free.sum()))


@pytest.mark.parametrize("complex_valued", [False, True])
def test_gradient_of_the_simulated_error(complex_valued):
    fit = simulation(complex_valued, noise=0.5)
    descent, free = fit.derivatives.descent, fit.derivatives.free
    assert free.sum() == (24 if complex_valued else 20)
    slopes = along_free(fit, lambda moved: moved.misfit)
    assert_allclose(descent[free], -slopes / 2, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("complex_valued", [False, True])
def test_gauss_newton_matrix_is_exact_without_a_residual(complex_valued):
    fit = simulation(complex_valued, noise=0)
    assert fit.misfit < 1e-20
    hessian, free = fit.derivatives.hessian, fit.derivatives.free
    jacobian = along_free(fit, lambda moved: moved.residual.ravel())
    expected = (jacobian.conj() @ jacobian.T).real
    assert_allclose(hessian[np.ix_(free, free)], expected, atol=1e-6 * expected.max())


def test_reading_off_the_modes_leaves_the_fit_as_it_was():
    fit = simulation(complex_valued=False, noise=0.1)
    shapes = fit.shapes.copy()
    mode, shape = _excited_modes(fit.plant, np.zeros(3), 2)[1]
    assert_array_equal(fit.shapes, shapes)
    assert mode.log == pytest.approx(np.log(EIGS[1].conj()))
    assert_array_equal(shape, shapes[1].conj())
