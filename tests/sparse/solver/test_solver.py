import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skdmdsp import SparseDMD, SparseDMDPath
from skdmdsp._dmd.spectrum import Spectrum
from skdmdsp._input.storage.blocks import BlockRecord
from skdmdsp._sparse.solver import admm
from skdmdsp._sparse.solver.path import solve_path
from skdmdsp._sparse.solver.problem import pose
from skdmdsp.datasets import make_oscillations, make_poiseuille
from tests import reference


@pytest.mark.parametrize("fraction", [0.5, 1e-2, 1e-4])
@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize("shape", [(14, 30), (50, 9)])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_conic_solver_finds_the_same_minimum(shape, complex_valued, fraction):
    X = make_oscillations(
        *shape, noise=0.3, complex_valued=complex_valued, random_state=0
    ).data
    problem = reference.dmd(X)
    gamma = fraction * 2 * np.abs(problem.q).max()
    root = np.linalg.cholesky(problem.P).conj().T
    alpha = cp.Variable(len(problem.q), complex=True)
    misfit = cp.sum_squares(root @ alpha - np.linalg.solve(root.conj().T, problem.q))
    cp.Problem(cp.Minimize(misfit + gamma * cp.norm1(alpha))).solve(solver="CLARABEL")
    theirs = reference.cost(problem, alpha.value) + gamma * np.abs(alpha.value).sum()

    model = SparseDMD(gamma, polish=False, **reference.PAPER).fit(X)
    ours = np.linalg.norm(X[:-1] - model.reconstruct()[:-1]) ** 2
    ours += gamma * np.abs(model.amplitudes_).sum()
    assert ours == pytest.approx(theirs, rel=1e-7)


def test_newton_steps_reach_the_answer_of_admm(monkeypatch):
    X, gammas = make_poiseuille().data, np.geomspace(0.1, 100, 12)
    expected = SparseDMDPath(gammas).fit(X)
    monkeypatch.setattr(admm, "_PATIENCE", 1)
    path = SparseDMDPath(gammas).fit(X)
    assert_array_equal(path.support_, expected.support_)
    assert path.n_iter_.max() < expected.n_iter_.min()


@pytest.mark.filterwarnings("ignore:The last snapshot")
def test_thresholds_thirty_decades_apart_converge():
    X = make_oscillations(8, 3, noise=0.1, random_state=674).data
    X[-1] *= 1e6
    assert SparseDMDPath(n_delays=2).fit(X).kkt_residual_.max() <= 1e-6


def test_a_mode_given_twice_makes_p_singular_and_is_still_solved():
    X = np.outer(0.9 ** np.arange(20), [0.6, 0.8])
    twice = Spectrum(np.full(2, 0.9 + 0j), np.tile([0.6 + 0j, 0.8], (2, 1)), real=True)
    problem = pose(BlockRecord(X), twice, 1.0)
    path = solve_path(problem, np.array([0, 1e-9, 0.1]), admm.SolverOptions())
    assert problem.is_singular
    assert path.residuals.max() <= 1e-6
    assert path.losses.max() < 1e-10
    assert problem.objective.amplitudes(path.z).sum(axis=1) == pytest.approx(1)
