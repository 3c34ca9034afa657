"""ExtendedDMD on nonlinear systems, beside PyDMD's EDMD and pykoopman."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pydmd
from sklearn.kernel_approximation import Nystroem
from sklearn.preprocessing import PolynomialFeatures

from skdmdsp import ExtendedDMD, SparseDMD
from tests import nonlinear

from .measure import header, quietly, row, seconds, verdict

#: The Python of an environment that has pykoopman.
PYKOOPMAN = os.environ.get("PYKOOPMAN_PYTHON")
STEPS = np.arange(1, nonlinear.N_STEPS + 1)
#: Each system, the reach of its starts, and the degree of its polynomials, if any.
SYSTEMS = [
    (nonlinear.van_der_pol, 2.0, None),
    (nonlinear.pendulum, 1.2, None),
    (nonlinear.slow_manifold, 2.0, 2),
]


def _ours(estimator, linear=False):
    def fit(data, degree):
        observables = PolynomialFeatures(degree) if degree else Nystroem(random_state=0)
        model = estimator if linear else ExtendedDMD(observables, estimator)
        taken = seconds(lambda: model.fit(data.X, runs=data.runs), repeats=1)
        return model.n_modes_, taken, lambda start: model.forecast(len(STEPS), start)

    return fit


def _pairs(data):
    follows = np.diff(data.runs) == 0
    return data.X[:-1][follows], data.X[1:][follows]


def _pydmd(data, degree):
    kernel = {"degree": degree, "gamma": 1} if degree else {"gamma": 0.5}
    model = pydmd.EDMD(
        6 if degree else 100,
        kernel_metric="poly" if degree else "rbf",
        kernel_params=kernel,
    )
    taken = seconds(model.fit, *(rows.T for rows in _pairs(data)), repeats=1)

    def forecast(start):
        return (
            (model.eigenfunctions(start[0]) * model.eigs ** STEPS[:, None])
            @ model.modes.T
        ).real

    return len(model.eigs), taken, forecast


def _pykoopman(data, degree):
    before, after = _pairs(data)
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/job.npz"
        starts = data.later[:, 0]
        np.savez(
            file,
            before=before,
            after=after,
            degree=degree or 0,
            starts=starts,
            n_steps=len(STEPS),
        )
        script = Path(__file__).with_name("pykoopman_peer.py")
        subprocess.run([PYKOOPMAN, "-IW", "ignore", script, file], check=True)
        found = dict(np.load(file))
    forecasts = iter(found["forecasts"])
    return found["n_modes"], found["seconds"], lambda _: next(forecasts)


def against_the_peers():
    """30 runs of 100 rows; 50 steps from unseen starts; medians of three seeds."""
    methods = {
        "linear DMD": _ours(SparseDMD(0.0, n_delays=1, rank="full"), linear=True),
        "ExtendedDMD, with SparseDMD()": _ours(None),
        "with n_delays=1": _ours(SparseDMD(n_delays=1)),
        "and gamma=0": _ours(SparseDMD(0.0, n_delays=1, rank="full")),
        "PyDMD's EDMD": _pydmd,
    }
    if PYKOOPMAN:
        methods["pykoopman's EDMD"] = _pykoopman
    header("system", "method", "error, %", "modes", "s")
    for system, reach, degree in SYSTEMS:
        for name, fit in methods.items():
            results = []
            for seed in range(3):
                data = nonlinear.runs_of(system, seed, reach=reach)
                n_modes, taken, forecast = quietly(fit, data, degree)
                results.append(
                    [quietly(nonlinear.error, forecast, data.later), n_modes, taken]
                )
            row(system.__name__, name, *np.median(results, axis=0))


def with_more_rows():
    """the time of Van der Pol's oscillator, with ten times the rows in each run."""
    model = ExtendedDMD(Nystroem(random_state=0), SparseDMD(n_delays=1))
    records = [nonlinear.runs_of(nonlinear.van_der_pol, n_rows=n) for n in (300, 3000)]
    small, large = (
        seconds(lambda data=data: quietly(model.fit, data.X, runs=data.runs), repeats=1)
        for data in records
    )
    header("9,000 rows, s", "90,000 rows, s", "ratio")
    row(small, large, verdict(large / small, at_most=10))


def on_the_taxis():
    """the true error of the candidate that a search over preprocessing picks."""
    chosen, errors = quietly(nonlinear.search_on_the_taxis)
    header("chosen, %", "best, %", "worst, %", "ratio")
    row(
        errors[chosen],
        errors.min(),
        errors.max(),
        verdict(errors[chosen] / errors.min(), at_most=1.05),
    )
