"""ModeTracker models with their tables when saved: python -m tests.stored.trackers."""

import pickle

import numpy as np
import pandas as pd

from skdmdsp import AutoSparseDMD, ModeTracker, SparseDMD

from .models import FOLDER, FORMAT_VERSION

#: The first format that had trackers.
FIRST_FORMAT = 6


def trackers():
    """Return each tracker with its record and the other arguments of `fit`."""
    rng = np.random.default_rng(0)
    times = np.arange(240) + rng.uniform(-0.4, 0.4, 240)

    def sweep(t):
        phases = (0.6 * t + 2e-4 * t**2)[:, None] + np.arange(3)
        return np.cos(phases) + rng.normal(0, 0.05, phases.shape)

    X = sweep(np.arange(240))
    days = pd.date_range("2020", periods=240)
    return {
        "plain": (ModeTracker(SparseDMD(rank=2, dt=0.5), window=60), X, {}),
        "dates": (ModeTracker(window=60), pd.DataFrame(X, days), {}),
        "times": (
            ModeTracker(AutoSparseDMD(), window=60),
            sweep(times),
            {"times": times},
        ),
    }


def table(tracker):
    """Return the summary as plain arrays, which open under any pandas."""
    return {name: column.to_numpy() for name, column in tracker.summary().items()}


if __name__ == "__main__":
    saved = {}
    for name, (tracker, X, rows) in trackers().items():
        saved[name] = (tracker.fit(X, **rows), table(tracker))
    with (FOLDER / f"trackers{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(saved, file, protocol=4)
