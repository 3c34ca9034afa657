"""Whatever problem a fit chooses, it solves that one, and γ has no say in it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath
from tests import newcomers, reference

from .strategies import fractions, paper_problem, seeds

pytestmark = pytest.mark.filterwarnings("ignore:The fit is poor|This gamma removes")
#: For each kind of finding, the shape of records that get it and if they are centred.
KINDS = {
    "delays": ((90, 2), False),
    "rank cut": ((50, 48), False),
    "constant": ((30, 300), True),
}


def record(kind, seed):
    shape, centred = KINDS[kind]
    X = newcomers.waves(seed, shape, noise=0.02).X
    return X - centred * X.mean(axis=0)


def chosen(model):
    return (
        model.n_delays_,
        model.rank_,
        [one["message"] for one in model.findings_ if one["kind"] in KINDS],
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_records_are_of_their_kind(kind):
    messages = [SparseDMD().fit(record(kind, seed)).findings_ for seed in range(10)]
    assert sum(kind in [one["kind"] for one in found] for found in messages) >= 4


@pytest.mark.parametrize("kind", KINDS)
@given(seeds, fractions)
def test_the_optimality_conditions_hold_for_the_chosen_modes(kind, seed, fraction):
    X = record(kind, seed)
    problem = paper_problem(X)
    gamma = fraction * problem.gamma_max
    model = SparseDMD(gamma).fit(X)
    assert reference.kkt_violation(problem, model.l1_amplitudes_, gamma) <= 1.01e-6


@pytest.mark.parametrize("kind", KINDS)
@given(seeds)
def test_without_a_penalty_the_amplitudes_are_the_closed_form(kind, seed):
    X = record(kind, seed)
    problem = paper_problem(X)
    optimal = np.linalg.solve(problem.P, problem.q)
    found = SparseDMD(0).fit(X).l1_amplitudes_
    assert_allclose(found, optimal, atol=1e-8 * np.abs(optimal).max())


@pytest.mark.parametrize("kind", KINDS)
@given(seeds, fractions, st.floats(-30, 30))
def test_the_choice_depends_on_neither_gamma_nor_units(kind, seed, gamma, exponent):
    X = record(kind, seed)
    other = SparseDMD(gamma, gamma_scale="relative", polish=False, tol=1e-4)
    assert chosen(other.fit(10**exponent * X)) == chosen(SparseDMD().fit(X))


@pytest.mark.parametrize("scale", ["absolute", "relative"])
def test_every_fitted_gamma_can_be_handed_back(scale, noisy):
    path = SparseDMDPath(n_gammas=8, gamma_scale=scale).fit(noisy)
    assert [path.select(gamma).n_modes_ for gamma in path.gammas_] == [*path.n_modes_]
    for estimator in (SparseDMD, SparseDMDCV):
        model = estimator(gamma_scale=scale).fit(noisy)
        again = SparseDMD(model.gamma_, gamma_scale=scale).fit(noisy)
        papers = SparseDMD(model.gamma_ * model.gamma_unit_).fit(noisy)
        assert again.support_.tolist() == papers.support_.tolist() == [*model.support_]
