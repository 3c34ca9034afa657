"""refine="support" against trying every support, for a test and a benchmark."""

import itertools

import numpy as np

from skdmdsp import SparseDMDPath
from skdmdsp.datasets import make_oscillations
from tests import reference


def best_loss(X, budget):
    problem = reference.dmd(X)
    partner = reference.matching(problem.eigs.conj(), problem.eigs)
    best = 0.0
    for size in (budget - 1, budget):
        for modes in map(list, itertools.combinations(range(len(partner)), size)):
            if np.iscomplexobj(X) or set(partner[modes]) == set(modes):
                q = problem.q[modes]
                best = max(
                    best,
                    np.vdot(
                        q, np.linalg.solve(problem.P[np.ix_(modes, modes)], q)
                    ).real,
                )
    return 100 * np.sqrt(1 - best / problem.s)


def trials(n_trials):
    """Return the ℓ₁, refined and optimal losses of small problems with alike modes."""
    losses = []
    for seed in range(n_trials):
        rng = np.random.default_rng(seed)
        X = make_oscillations(
            30,
            11,
            frequencies=rng.uniform(0.01, 0.15, 8),
            growth_rates=rng.uniform(-0.3, 0.02, 8),
            noise=0.01,
            complex_valued=seed % 2 == 1,
            random_state=seed,
        ).data * 0.6 ** np.arange(11)
        budget, path = int(rng.integers(2, 7)), SparseDMDPath(**reference.PAPER).fit(X)
        found = [
            path.select(n_modes=budget, refine=how).loss_ for how in (None, "support")
        ]
        losses.append([*found, best_loss(X, budget)])
    return np.array(losses).T
