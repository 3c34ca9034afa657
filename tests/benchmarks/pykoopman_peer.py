"""Fit pykoopman to the file that is named, and write its forecasts there.

pykoopman needs scikit-learn 1.1, so this script runs in an environment of its own.
"""

import sys
import time
from unittest import mock

import numpy as np


def main(file):
    # Only its neural regressor needs PyTorch, which then need not be installed.
    sys.modules["pykoopman.regression._nndmd"] = mock.Mock(NNDMD=type("NNDMD", (), {}))
    from pykoopman import Koopman, observables, regression

    job = dict(np.load(file))
    before, degree = job["before"], int(job["degree"])
    centres = before[np.random.default_rng(0).choice(len(before), 100, replace=False)]
    kernels = observables.RadialBasisFunction("gauss", 100, centres.T, np.sqrt(0.5))
    model = Koopman(
        observables.Polynomial(degree) if degree else kernels, regression.EDMD()
    )
    start = time.perf_counter()
    model.fit(before, job["after"])
    taken = time.perf_counter() - start
    states = [model.observables.transform(job["starts"]) @ model.ur]
    for _ in range(job["n_steps"]):
        states.append(states[-1] @ model.A.T)
    forecasts = (np.stack(states[1:], axis=1) @ model.C.T).real
    np.savez(file, forecasts=forecasts, n_modes=len(model.A), seconds=taken)


if __name__ == "__main__":
    main(sys.argv[1])
