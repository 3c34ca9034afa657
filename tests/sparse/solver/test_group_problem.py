"""SparseDMD with inputs, against its problem written out with loops."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pydmd import DMDc

from skdmdsp import SparseDMD, SparseDMDPath
from tests import reference, systems

pytestmark = pytest.mark.filterwarnings("ignore:The fit is poor|Even with|This gamma")


@st.composite
def problems(draw):
    plant = systems.record(
        draw(st.integers(1, 3)),
        draw(st.integers(1, 3)),
        draw(st.integers(2, 7)),
        draw(st.integers(0, 99)),
        n=48,
        noise=draw(st.sampled_from([0.01, 0.3])),
        complex_valued=draw(st.booleans()),
    )
    plant.U = plant.U @ np.triu(np.ones((plant.U.shape[1],) * 2)) * 1e3
    plant.runs = np.arange(48) // draw(st.sampled_from([48, 30, 16]))
    return plant


def written_out(plant):
    """Return the design of all modes' unknowns and of D, the data, and the kicks."""
    dense = SparseDMD(0).fit(plant.X, inputs=plant.U, runs=plant.runs)
    n_runs, used = plant.runs[-1] + 1, np.r_[np.diff(plant.runs) == 0, False]
    columns = []
    for eig, mode in zip(dense.eigs_, dense.modes_, strict=True):
        course = np.zeros((48, n_runs + plant.U.shape[1]), complex)
        for t, run in enumerate(plant.runs):
            if t and used[t - 1]:
                course[t] = eig * course[t - 1]
                course[t, n_runs:] += plant.U[t - 1]
            else:
                course[t, run] = 1
        columns.append(np.kron(course[used], mode[:, None]))
    direct = np.kron(plant.U[used], np.eye(plant.X.shape[1]))
    kicks = np.eye(course.shape[1])
    kicks[n_runs:, n_runs:] = np.linalg.qr(plant.U[used], mode="r")
    return dense, columns, direct, plant.X[used].ravel(), kicks


def unknowns_of(model, dense):
    """Return the amplitudes and gains of a model, along the modes of `dense`."""
    own = np.c_[np.atleast_2d(model.amplitudes_).T, model.input_gains_]
    unknowns = np.zeros((dense.n_modes_, own.shape[1]), complex)
    unknowns[reference.matching(dense.eigs_, model.eigs_)] = own
    return unknowns


@given(problems())
def test_without_a_penalty_it_is_least_squares(plant):
    dense, columns, direct, data, _ = written_out(plant)
    design = np.hstack([*columns, direct])
    norms = np.linalg.norm(design, axis=0)
    best = np.linalg.lstsq(design / norms, data + 0j, rcond=None)[0] / norms
    ours = np.r_[unknowns_of(dense, dense).ravel(), dense.feedthrough_.ravel()]
    assert_allclose(ours * norms, best * norms, atol=1e-6 * np.abs(best * norms).max())
    loss = 100 * np.linalg.norm(data - design @ best) / np.linalg.norm(data)
    assert dense.loss_ == pytest.approx(loss, rel=1e-7)


@settings(max_examples=12)
@given(problems(), st.sampled_from([0.3, 3.0, 30.0]))
def test_it_meets_the_optimality_conditions_and_another_solver(plant, gamma):
    dense, columns, direct, data, kicks = written_out(plant)
    model = SparseDMD(gamma, polish=False).fit(plant.X, inputs=plant.U, runs=plant.runs)
    ours = unknowns_of(model, dense)
    left = (
        data - np.hstack(columns) @ ours.ravel() - direct @ model.feedthrough_.ravel()
    )
    assert model.kkt_residual_ <= 1e-6
    assert_allclose(np.linalg.lstsq(direct, left, rcond=None)[0], 0, atol=1e-12)
    designs = [column @ np.linalg.inv(kicks) for column in columns]
    for design, pushes in zip(designs, ours @ kicks.T, strict=True):
        pull = 2 * design.conj().T @ left / gamma
        if pushes.any():
            assert_allclose(pull, pushes / np.linalg.norm(pushes), atol=1e-5)
        else:
            assert np.linalg.norm(pull) <= 1 + 1e-5

    design = np.hstack([*designs, direct / 1e3])
    design = np.kron(design.real, np.eye(2)) + np.kron(design.imag, [[0, -1], [1, 0]])
    x, size = cp.Variable(design.shape[1]), 2 * len(kicks)
    groups = cp.reshape(x[: len(designs) * size], (-1, size), "C")
    cost = cp.sum_squares((data + 0j).view(float) - design @ x)
    cost += gamma * cp.sum(cp.norm(groups, axis=1))
    theirs = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    penalty = np.linalg.norm(ours @ kicks.T, axis=1).sum()
    assert np.vdot(left, left).real + gamma * penalty == pytest.approx(theirs, rel=1e-6)


def test_newton_steps_finish_a_problem_with_nearly_equal_modes():
    plant = systems.record(2, 2, 1, 0, n=300, noise=1e-3)
    slow = np.cumsum(plant.U, axis=0)
    X = systems.simulate(plant, slow) + plant.X - plant.clean
    path = SparseDMDPath(n_delays=14, tol=1e-9, n_gammas=20).fit(X, inputs=slow)
    assert path.n_iter_.max() > 240
    assert path.kkt_residual_.max() <= 1e-9


@pytest.mark.filterwarnings("ignore:Input data condition")
@pytest.mark.parametrize("n_features", [6, 40])
def test_the_eigenvalues_are_those_of_dmd_with_control(n_features):
    plant = systems.record(3, 2, n_features, 1, n=100)
    X = plant.X - plant.U @ plant.direct
    theirs = DMDc(svd_rank=6, svd_rank_omega=8).fit(X.T, plant.U[:-1].T).eigs
    ours = SparseDMD(rank=6).fit(X, inputs=plant.U).dmd_eigs_
    assert reference.eig_error(ours, theirs) < 1e-10


def test_the_path_selects_what_a_fit_gives():
    plant = systems.record(3, 2, 12, 2, n=200, noise=0.02)
    path = SparseDMDPath().fit(plant.X, inputs=plant.U)
    model, fitted = path.select(n_modes=4), SparseDMD(n_modes=4)
    reference.assert_same_model(model, fitted.fit(plant.X, inputs=plant.U))
    assert_allclose(model.feedthrough_, fitted.feedthrough_)
    row = np.flatnonzero((path.support_ == model.support_).all(axis=1))[0]
    order = reference.matching(path.eigs_, model.eigs_)
    assert_allclose(path.input_gains_[row, order], model.input_gains_, rtol=1e-6)
