"""The solver on the paper's three flows."""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from skdmdsp import SparseDMDPath
from tests import reference
from tests.paper import flows

from .measure import header, row, seconds, verdict


def papers_loop(P, q, gammas):
    """Run the paper's ADMM with ρ = 1, cold starts and the authors' tolerances."""
    order, norm = len(q), linalg.blas.dznrm2
    factor = np.asfortranarray(linalg.cholesky(P + np.eye(order) / 2))
    floor, solutions = np.sqrt(order) * 1e-6, []
    for gamma in gammas:
        beta, dual = np.zeros(order, complex), np.zeros(order, complex)
        for _ in range(10_000):
            alpha = linalg.lapack.zpotrs(factor, q + (beta - dual) / 2)[0]
            v, previous = alpha + dual, beta
            beta = v * (1 - gamma / np.maximum(np.abs(v), gamma))
            dual = v - beta
            if norm(alpha - beta) < floor + 1e-4 * max(norm(alpha), norm(beta)) and (
                norm(beta - previous) < floor + 1e-4 * norm(dual)
            ):
                break
        solutions.append(beta)
    return np.array(solutions)


def against_the_papers_loop():
    """the whole SparseDMDPath.fit against the paper's ADMM loop alone, 200 γ."""
    if not flows.AVAILABLE:
        return print("Skipped:", flows.ABSENT)
    header(
        "flow", "paper's loop, s", "ours, s", "ratio", "its worst KKT", "our worst KKT"
    )
    ratios = []
    for name, gammas in flows.GAMMAS.items():
        X, path = flows.load(name), SparseDMDPath(gammas, **flows.PARAMETERS[name])
        problem = reference.dmd(X, path.fit(X).rank_)
        ours = theirs = np.inf
        # Taking turns exposes both to the same load on the machine.
        for threads in (1, None) * (4 if name == "channel" else 1):
            ours = min(ours, seconds(path.fit, X))
            with threadpool_limits(threads):
                loop = seconds(papers_loop, problem.P, problem.q, gammas, repeats=1)
            theirs = min(theirs, loop)
        worst = max(
            reference.kkt_violation(problem, amplitudes, gamma)
            for amplitudes, gamma in zip(
                papers_loop(problem.P, problem.q, gammas), gammas, strict=True
            )
        )
        ratios.append(theirs / ours)
        row(
            name,
            theirs,
            ours,
            verdict(ratios[-1], at_least=20),
            worst,
            path.kkt_residual_.max(),
        )
    row(
        "geometric mean",
        "",
        "",
        verdict(np.prod(ratios) ** (1 / 3), at_least=80),
        "",
        "",
    )


def against_pydmd():
    """PyDMD's SpDMD at three γ of each range, at its default ρ and at its best."""
    if not flows.AVAILABLE:
        return print("Skipped:", flows.ABSENT)
    header("flow", "solver", "time, s", "modes", "loss, %")
    for name in flows.GAMMAS:
        X, gammas = flows.load(name), flows.GAMMAS[name][40::70]
        path = SparseDMDPath(gammas, **flows.PARAMETERS[name])
        runs = {"skdmdsp": (seconds(path.fit, X), path.n_modes_, path.losses_)}
        # Best means the mode counts nearest to the optimum's, and then the fastest.
        trials = {
            rho: _spdmd(X, gammas, rho, 200)
            for rho in (10, 30, 100, 300, 1000, 3000, 10_000)
        }
        best = min(
            trials,
            key=lambda rho: (
                np.abs(trials[rho][1] - path.n_modes_).sum(),
                trials[rho][0],
            ),
        )
        runs["SpDMD, ρ = 1"] = _spdmd(X, gammas, 1)
        runs[f"SpDMD, best ρ = {best}"] = _spdmd(X, gammas, best)
        for solver, (time, counts, losses) in runs.items():
            row(
                name,
                solver,
                time,
                " ".join(map(str, counts)),
                " ".join(f"{x:.2f}" for x in losses),
            )


def _spdmd(X, gammas, rho, max_iterations=10_000):
    from pydmd import SpDMD

    models = [
        SpDMD(
            svd_rank=-1,
            exact=False,
            gamma=gamma,
            rho=rho,
            max_iterations=max_iterations,
            verbose=False,
        )
        for gamma in gammas
    ]
    time = sum(seconds(model.fit, X.T, repeats=1) for model in models)
    counts = np.array([np.count_nonzero(model.amplitudes) for model in models])
    return (
        time,
        counts,
        [reference.direct_loss(X, model.reconstructed_data.T) for model in models],
    )
