"""The paper's formulas, written as printed and sharing no code with the package."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment


def dmd(X, rank=None, exact=False):
    """Return the eigenvalues, modes (columns), P, q and s of snapshots in rows."""
    before, after = X[:-1].T, X[1:].T
    rank = rank or np.linalg.matrix_rank(before)
    U, sigma, Vh = np.linalg.svd(before, full_matrices=False)
    U, sigma, V = U[:, :rank], sigma[:rank], Vh[:rank].conj().T
    eigs, Y = np.linalg.eig(U.conj().T @ after @ V / sigma)
    modes = (after @ V / sigma if exact else U) @ Y
    modes = modes / np.linalg.norm(modes, axis=0)
    return quadratic(X, eigs, modes, sigma=sigma)


def quadratic(X, eigs, modes, **more):
    vandermonde = eigs[:, None].astype(complex) ** np.arange(len(X) - 1)
    P = (modes.conj().T @ modes) * (vandermonde @ vandermonde.conj().T).conj()
    q = np.diag(vandermonde @ X[:-1].conj() @ modes).conj()
    s = np.linalg.norm(X[:-1]) ** 2
    return SimpleNamespace(eigs=eigs, modes=modes, P=P, q=q, s=s, **more)


def cost(problem, amplitudes):
    """Return J(α)."""
    quadratic_part = np.vdot(amplitudes, problem.P @ amplitudes).real
    return quadratic_part - 2 * np.vdot(problem.q, amplitudes).real + problem.s


def bordered_polish(problem, support):
    """Solve the paper's KKT system for the amplitudes on a support."""
    E = np.eye(len(support))[:, ~support]
    zeros = np.zeros((E.shape[1], E.shape[1]))
    system = np.block([[problem.P, E], [E.T, zeros]])
    return np.linalg.solve(system, np.r_[problem.q, np.zeros(len(zeros))])[
        : len(support)
    ]


def kkt_violation(problem, amplitudes, gamma):
    gradient = 2 * (problem.P @ amplitudes - problem.q)
    on = amplitudes != 0
    active = np.abs(gradient[on] + gamma * amplitudes[on] / np.abs(amplitudes[on]))
    return (
        max(active.max(initial=0), (np.abs(gradient[~on]) - gamma).max(initial=0))
        / gamma
    )


def matching(eigs, targets):
    """Return the order in which `eigs` are closest to `targets`."""
    return linear_sum_assignment(np.abs(np.subtract.outer(targets, eigs)))[1]


def eig_error(eigs, targets):
    assert len(eigs) >= len(targets)
    return np.abs(eigs[matching(eigs, targets)] - targets).max()


def direct_loss(X, approximation):
    """Return %Π_loss over all rows but the last."""
    X, approximation = np.asarray(X)[:-1], np.asarray(approximation)[: len(X) - 1]
    peak = np.abs(X).max()
    return 100 * np.linalg.norm((X - approximation) / peak) / np.linalg.norm(X / peak)


def assert_same_model(model, expected, tol=1e-8):
    assert model.n_modes_ == expected.n_modes_
    assert model.rank_ == expected.rank_
    assert_allclose(model.eigs_, expected.eigs_, atol=tol, rtol=0)
    assert_allclose(model.amplitudes_, expected.amplitudes_, rtol=tol)
    modes = np.asarray(model.modes_).reshape(expected.modes_.shape)
    assert_allclose(modes, expected.modes_, atol=tol, rtol=0)
    assert_allclose(model.loss_, expected.loss_, rtol=tol, atol=1e-9)


def differences(function, point, step=1e-6):
    """Return the central differences of a function, one row for each parameter."""
    changes = step * np.eye(len(point))
    rises = [function(point + change) - function(point - change) for change in changes]
    return np.array(rises) / (2 * step)


#: The parameters that give the paper's problem to the letter.
PAPER = {"n_delays": 1, "rank": "full"}
