"""Records and amplitude problems for the property tests."""

import numpy as np
from hypothesis import strategies as st

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations
from tests import reference

seeds = st.integers(0, 2**31)
fractions = st.floats(-4, -0.05).map(lambda exponent: 10.0**exponent)


@st.composite
def records(draw, ill_conditioned=None):
    """Draw real or complex, tall or wide snapshots of a few noisy damped modes."""
    seed = draw(seeds)
    rng = np.random.default_rng(seed)
    n_samples, n_features = draw(
        st.sampled_from([(12, 40), (25, 80), (60, 8), (90, 14)])
    )
    n_frequencies = draw(st.integers(1, 4))
    if ill_conditioned is None:
        ill_conditioned = draw(st.booleans())
    X = make_oscillations(
        n_samples,
        n_features,
        frequencies=rng.uniform(0.02, 0.45, n_frequencies),
        growth_rates=rng.uniform(-0.1, 0.02, n_frequencies),
        amplitudes=rng.uniform(0.2, 2, n_frequencies),
        noise=draw(st.sampled_from([0.01, 0.1, 1.0])),
        complex_valued=draw(st.booleans()),
        random_state=seed,
    ).data
    if ill_conditioned:
        # Squeezing the features makes Σ graded and the modes nearly parallel.
        X = X * 10.0 ** -np.minimum(np.arange(n_features) / 2, 5)
    return X


def paper_problem(X, **parameters):
    """Return P, q and s from the paper's formulas, on the package's own dense modes."""
    dense = SparseDMD(0, **parameters).fit(X)
    order = reference.matching(dense.eigs_, dense.dmd_eigs_)
    problem = reference.quadratic(X, dense.dmd_eigs_, dense.modes_[order].T)
    problem.gamma_max = 2 * np.abs(problem.q).max()
    return problem
