"""What refinement gains, and what it costs."""

import numpy as np

from skdmdsp import SparseDMD, performance_loss
from skdmdsp.datasets import make_oscillations
from tests import reference
from tests.paper import flows
from tests.reference import PAPER
from tests.sparse.refinement import exhaustive

from .measure import header, row, seconds, verdict


def on_the_flows():
    """%Π_loss with k modes, and the whole fit's time beside PyDMD's BOPDMD."""
    if not flows.AVAILABLE:
        return print("Skipped:", flows.ABSENT)
    from pydmd import BOPDMD

    header(
        "flow, k",
        "paper",
        "support",
        "full",
        "BOPDMD",
        "SVD bound",
        "full, s",
        "BOPDMD, s",
        "its time / ours",
    )
    for name, k in flows.REFINED:
        X = flows.load(name)
        models = [
            SparseDMD(n_modes=k, refine=how, **PAPER | flows.PARAMETERS[name]).fit(X)
            for how in (None, "support", "full")
        ]
        ours, other, times = (
            seconds(models[-1].fit, X),
            BOPDMD(svd_rank=k),
            np.arange(len(X) - 1),
        )
        theirs = seconds(lambda: BOPDMD(svd_rank=k).fit(X[:-1].T, times))  # noqa: B023
        fitted = other.fit(X[:-1].T, times).forecast(times).T
        losses = [model.loss_ for model in models]
        losses += [reference.direct_loss(X, fitted), flows.svd_bound(X, k)]
        cells = (f"{loss:.3f}" for loss in losses)
        row(f"{name}, {k}", *cells, ours, theirs, verdict(theirs / ours, at_least=1))


def on_planted_modes():
    """the search against enumeration; "full" in noise, as medians of 10 seeds."""
    plain, refined, optimal = exhaustive.trials(300)
    header("of 300 small problems", "optimal", "worst loss / optimum")
    for name, losses in (("ℓ₁ path", plain), ('refine="support"', refined)):
        row(name, np.sum(losses < optimal + 1e-7), (losses / optimal).max())
    print()
    header(
        "6 modes, 200 snapshots",
        "eigenvalue error",
        "with full",
        "forecast loss, %",
        "with full",
    )
    for name, n_features, noise, drift in [
        ("40 features, 30% noise", 40, 0.3, 0),
        ("2,000 features, 30% noise", 2000, 0.3, 0),
        ("40 features, no noise", 40, 0, 0),
        ("40 features, drifting phases", 40, 0.01, 0.05),
    ]:
        results = [_errors(n_features, noise, drift, seed) for seed in range(10)]
        row(name, *np.median(results, axis=0))


def _errors(n_features, noise, drift, seed):
    """Return the eigenvalue errors and 50-step forecast losses, plain and refined."""
    planted = make_oscillations(250, n_features, noise=noise, random_state=seed)
    walks = np.random.default_rng(seed).normal(0, drift, (250, 3)).cumsum(axis=0)
    courses = planted.eigs[::2] ** np.arange(250)[:, None] * np.exp(1j * walks)
    signal = 2 * ((planted.amplitudes[::2] * courses) @ planted.modes[::2]).real
    X = (signal + planted.data - planted.signal)[:200]
    models = [
        SparseDMD(n_modes=6, refine=how, **PAPER).fit(X) for how in (None, "full")
    ]
    errors = [reference.eig_error(model.eigs_, planted.eigs) for model in models]
    return errors + [
        performance_loss(signal[200:], model.forecast(50)) for model in models
    ]
