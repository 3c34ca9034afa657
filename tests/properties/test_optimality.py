import warnings

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

from skdmdsp import SparseDMD, SparseDMDPath
from skdmdsp.datasets import make_oscillations
from tests import reference

from .strategies import fractions, paper_problem, records, seeds

pytestmark = pytest.mark.filterwarnings("ignore:The fit is poor")


@given(records())
def test_the_decomposition_is_the_papers(X):
    expected, model = reference.dmd(X), SparseDMD(0, **reference.PAPER).fit(X)
    order = reference.matching(expected.eigs, model.dmd_eigs_)
    assert_allclose(model.dmd_eigs_, expected.eigs[order], atol=1e-6)
    assert_allclose(
        model.singular_values_, expected.sigma, atol=1e-12 * expected.sigma[0]
    )
    assert_allclose(
        np.abs(paper_problem(X, **reference.PAPER).q),
        np.abs(expected.q[order]),
        rtol=1e-4,
    )


@given(records(ill_conditioned=False))
def test_vanishing_gamma_gives_the_optimal_amplitudes(X):
    problem = paper_problem(X)
    optimal = np.linalg.solve(problem.P, problem.q)
    model = SparseDMD(1e-13 * np.abs(problem.q).min()).fit(X)
    assert model.n_iter_ > 0
    assert_allclose(model.l1_amplitudes_, optimal, atol=1e-7 * np.abs(optimal).max())
    assert_allclose(model.dmd_amplitudes_, optimal, atol=1e-8 * np.abs(optimal).max())


@given(seeds, fractions)
def test_orthogonal_modes_give_the_soft_threshold(seed, fraction):
    rng = np.random.default_rng(seed)
    eigs = rng.uniform(0.9, 1.02, 6) * np.exp(
        1j * (np.arange(6) + rng.uniform(0, 0.5, 6))
    )
    amplitudes = rng.uniform(0.1, 2, 6)
    powers = eigs ** np.arange(31)[:, None]
    diagonal = (np.abs(powers[:-1]) ** 2).sum(axis=0)
    gamma = fraction * 2 * (diagonal * amplitudes).max()
    model = SparseDMD(gamma, tol=1e-10).fit(amplitudes * powers)
    found = np.abs(model.l1_amplitudes_[reference.matching(model.dmd_eigs_, eigs)])
    assert_allclose(
        found, np.maximum(amplitudes - gamma / (2 * diagonal), 0), atol=1e-8
    )


@given(records(), st.sampled_from([1.0, 1.001, 1e9]))
def test_gamma_max_is_where_the_last_mode_leaves(X, factor):
    gamma_max = paper_problem(X).gamma_max
    with pytest.warns(UserWarning, match="removes every mode"):
        assert not SparseDMD(factor * gamma_max).fit(X).l1_amplitudes_.any()
    assert SparseDMD(0.999 * gamma_max).fit(X).n_modes_ > 0


@given(records(), fractions, st.booleans())
def test_the_optimality_conditions_hold(X, fraction, exact):
    problem = paper_problem(X, exact=exact)
    gamma = fraction * problem.gamma_max
    model = SparseDMD(gamma, exact=exact).fit(X)
    violation = reference.kkt_violation(problem, model.l1_amplitudes_, gamma)
    assert violation <= 1.01e-6
    assert model.kkt_residual_ == pytest.approx(violation, abs=1e-8)


@given(records(), fractions)
def test_polishing_solves_the_bordered_system_and_never_raises_the_cost(X, fraction):
    problem = paper_problem(X)
    path = SparseDMDPath([fraction * problem.gamma_max]).fit(X)
    polished, sparse = path.amplitudes_[0], path.l1_amplitudes_[0]
    expected = reference.bordered_polish(problem, path.support_[0])
    assert_allclose(polished, expected, atol=1e-7 * np.abs(expected).max())
    assert (
        reference.cost(problem, polished)
        <= reference.cost(problem, sparse) + 1e-12 * problem.s
    )


@given(
    records(), fractions, st.booleans(), st.sampled_from([None, 3, 0.9]), st.booleans()
)
def test_the_loss_is_the_residual_of_the_reconstruction(
    X, fraction, polish, rank, exact
):
    problem = paper_problem(X, rank=rank, exact=exact)
    model = SparseDMD(
        fraction * problem.gamma_max, rank=rank, polish=polish, exact=exact
    ).fit(X)
    direct = reference.direct_loss(X, model.reconstruct())
    assert model.loss_ == pytest.approx(direct, rel=1e-6, abs=1e-9)
    retained = reference.quadratic(X, model.eigs_, model.modes_.T)
    form = reference.cost(retained, model.amplitudes_) / problem.s
    assert form == pytest.approx((direct / 100) ** 2, abs=1e-9)


def assert_same_answer(model, expected, scale=1.0):
    assert_array_equal(model.support_, expected.support_)
    assert_allclose(model.eigs_, expected.eigs_, atol=1e-6)
    assert_allclose(model.amplitudes_ / scale, expected.amplitudes_, rtol=1e-4)
    assert model.loss_ == pytest.approx(expected.loss_, rel=1e-5, abs=1e-7)


@given(records(), fractions, st.floats(-2, 4))
def test_rho_does_not_change_the_answer(X, fraction, exponent):
    gamma = fraction * paper_problem(X).gamma_max
    assert_same_answer(SparseDMD(gamma, 10.0**exponent).fit(X), SparseDMD(gamma).fit(X))


@given(records(), fractions, seeds)
def test_rotating_the_features_does_not_change_the_answer(X, fraction, seed):
    model = SparseDMD(fraction * paper_problem(X).gamma_max).fit(X)
    rotation = ortho_group.rvs(X.shape[1], random_state=seed)
    rotated = SparseDMD(model.gamma).fit(X @ rotation)
    assert_same_answer(rotated, model)
    assert_allclose(rotated.modes_, model.modes_ @ rotation, atol=1e-5)


@given(records(), fractions, st.floats(-12, 12))
def test_scaling_the_data_and_gamma_together_does_not_change_the_answer(
    X, fraction, exponent
):
    gamma, scale = fraction * paper_problem(X).gamma_max, 10.0**exponent
    assert_same_answer(
        SparseDMD(scale * gamma).fit(scale * X), SparseDMD(gamma).fit(X), scale
    )
    assert_same_answer(SparseDMD().fit(scale * X), SparseDMD().fit(X), scale)


@given(records(), st.lists(fractions, min_size=1, max_size=4))
def test_a_path_equals_separate_fits(X, fractions):
    gammas = paper_problem(X).gamma_max * np.array(fractions)
    path = SparseDMDPath(gammas).fit(X)
    assert_array_equal(path.gammas_, gammas)
    for row, gamma in enumerate(gammas):
        model = SparseDMD(gamma).fit(X)
        assert_array_equal(path.support_[row], model.support_)
        assert path.losses_[row] == pytest.approx(model.loss_, rel=1e-6, abs=1e-9)
        assert_same_answer(path.select(gamma), model)


@given(records(), st.integers(2, 9), st.sampled_from([None, "support", "full"]))
def test_pairs_stay_whole(X, n_modes, refine):
    X = X.real
    model = SparseDMD(n_modes=n_modes, refine=refine).fit(X)
    first = np.flatnonzero(model.eigs_.imag > 0)
    assert 2 * len(first) == np.count_nonzero(model.eigs_.imag)
    for values in (model.eigs_, model.amplitudes_, model.modes_):
        assert_array_equal(values[first + 1], values[first].conj())
    for result in (model.transform(X), model.predict(X), model.forecast(2)):
        assert result.dtype == float


@given(records(), st.integers(2, 9), st.sampled_from([1, 3]), st.booleans())
def test_refinement_never_raises_the_loss(X, n_modes, n_delays, exact):
    path = SparseDMDPath(n_delays=n_delays, exact=exact).fit(X)
    models = [
        path.select(n_modes=n_modes, refine=how) for how in (None, "support", "full")
    ]
    assert models[0].loss_ >= models[1].loss_ >= models[2].loss_
    for model in models:
        assert model.support_.sum() == model.n_modes_ <= n_modes
        direct = reference.direct_loss(X, model.reconstruct())
        assert model.loss_ == pytest.approx(direct, rel=1e-5, abs=1e-7)


@given(seeds, st.booleans(), st.sampled_from([(40, 400), (300, 30)]))
def test_planted_modes_are_recovered(seed, complex_valued, shape):
    frequencies = np.array([0.05, 0.2, 0.35]) + np.random.default_rng(seed).uniform(
        0, 0.1, 3
    )
    planted = make_oscillations(
        *shape,
        frequencies=frequencies,
        noise=1e-3,
        complex_valued=complex_valued,
        random_state=seed,
    )
    model = SparseDMD().fit(planted.data)
    assert model.n_modes_ == len(planted.eigs)
    order = reference.matching(model.eigs_, planted.eigs)
    assert_allclose(model.eigs_[order], planted.eigs, atol=1e-4)
    terms = model.amplitudes_[:, None] * model.modes_
    assert_allclose(
        terms[order], planted.amplitudes[:, None] * planted.modes, atol=2e-2
    )


@given(seeds, st.integers(2, 14), st.floats(-12, -1), st.booleans())
def test_crowded_modes_still_converge(seed, n_modes, exponent, complex_valued):
    """One channel of close, fast-decaying modes makes P singular to rounding."""
    rng = np.random.default_rng(seed)
    eigs = rng.uniform(0.5, 1, n_modes) * np.exp(0.3j * rng.standard_normal(n_modes))
    X = (eigs ** np.arange(80)[:, None] @ rng.standard_normal(n_modes))[:, None]
    X = X if complex_valued else X.real
    assume(np.any(X))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This gamma removes")
        model = SparseDMD(10.0**exponent, n_delays=20).fit(X)
    assert model.kkt_residual_ <= 1e-6
    assert model.n_iter_ < 1000
