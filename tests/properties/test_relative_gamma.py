"""The relative scale is the paper's problem, in a unit that no record changes."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdmdsp import SparseDMD, SparseDMDPath
from skdmdsp.datasets import make_oscillations

from .strategies import fractions, records, seeds

pytestmark = pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning")


@st.composite
def fits(draw):
    """Draw a record with any of runs, weights, delays and inputs."""
    X = draw(records(ill_conditioned=False))
    rng = np.random.default_rng(draw(seeds))
    parameters = {"n_delays": draw(st.integers(1, 2))}
    parameters["feature_weight"] = rng.uniform(0.5, 2, X.shape[1]) ** draw(
        st.booleans()
    )
    rows = {"runs": np.arange(len(X)) >= len(X) // 2} if draw(st.booleans()) else {}
    if len(X) > 50 and draw(st.booleans()):
        rows["inputs"] = rng.normal(size=len(X))
    return X, parameters, rows


@given(fits(), fractions)
def test_it_is_the_papers_problem_at_gamma(fit, gamma):
    X, parameters, rows = fit
    model = SparseDMD(gamma, gamma_scale="relative", **parameters).fit(X, **rows)
    runs = np.split(X, [len(X) // 2] if "runs" in rows else [])
    before = np.vstack([run[:-1] for run in runs]) * parameters["feature_weight"] ** 0.5
    unit = (
        2 * np.sqrt(len(before) / len(runs)) * np.linalg.norm(before - before.mean(0))
    )
    assert model.gamma_ == gamma
    assert model.gamma_unit_ == pytest.approx(unit, rel=1e-9)
    papers = SparseDMD(gamma * model.gamma_unit_, **parameters).fit(X, **rows)
    assert_array_equal(model.l1_amplitudes_, papers.l1_amplitudes_)


@given(fits(), fractions, st.floats(-30, 30))
def test_units_do_not_change_the_answer(fit, gamma, exponent):
    X, parameters, rows = fit
    one, other = (
        SparseDMD(gamma, gamma_scale="relative", **parameters).fit(X * unit, **rows)
        for unit in (1, 10**exponent)
    )
    assert_array_equal(one.support_, other.support_)
    assert one.loss_ == pytest.approx(other.loss_, abs=1e-5)


@pytest.mark.parametrize("n_runs", [1, 4])
@pytest.mark.parametrize(("n_rows", "mean"), [(41, 0), (401, 0), (41, 1e6)])
def test_gamma_is_the_share_at_which_a_steady_mode_leaves(n_rows, mean, n_runs):
    tones = np.exp(2j * np.pi * np.outer(np.arange(n_rows), [0.1, 0.25]))
    X = np.tile(np.c_[tones * [0.8, 0.6], np.full(n_rows, mean)], (n_runs, 1))
    path = SparseDMDPath([0.59, 0.61, 0.79, 0.81], gamma_scale="relative")
    path.fit(X, runs=np.arange(len(X)) // n_rows)
    assert (path.n_modes_ - bool(mean)).tolist() == [2, 1, 1, 0]
    assert path.select(0.61).gamma_ == pytest.approx(path.gammas_[1])


@pytest.mark.parametrize("shape", [(60, 300), (900, 6)])
def test_it_reads_a_dask_array_no_more_often(shape):
    X = make_oscillations(*shape, noise=0.1, random_state=0).data
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    lazy = da.from_array(X, (30, 100)).map_blocks(read, meta=X[:0, :0])
    model = SparseDMD(0.05, gamma_scale="relative").fit(lazy)
    n_reads = len(reads)
    SparseDMD(model.gamma_).fit(lazy)
    assert len(reads) == 2 * n_reads
    assert_allclose(model.gamma_, SparseDMD(0.05, gamma_scale="relative").fit(X).gamma_)
