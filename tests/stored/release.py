"""Models of every kind as a release saved them: python -m tests.stored.release.

The other files are written when a format begins. This one is written by the last
commit of a release, whose fits may hold other values in the same layout.
"""

import pickle
import warnings

import numpy as np

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath, __version__
from tests import planted, systems

from . import filters
from .models import FOLDER, RECORDS


def cases():
    """Return each estimator with its record and the other arguments of `fit`."""
    found = {
        name: (AutoSparseDMD(), X, rows)
        for name, (X, rows) in filters.records().items()
    }
    plant = systems.record(2, 2, 3, 0, n=150, noise=0.1, red=True)
    inputs = {"inputs": plant.U}
    exact = systems.record(2, 2, 5, 0, n=60)
    spiked = planted.tones((100, 2), 0.1).X + 40 * (np.arange(100) == 30)[:, None]
    return found | {
        "outlier": (AutoSparseDMD(feature_weight=[1, 4], dt=0.5), spiked, {}),
        "auto inputs": (AutoSparseDMD(), plant.X, inputs),
        "sparse inputs": (SparseDMD(n_modes=4), exact.X, {"inputs": exact.U}),
        "refined": (SparseDMD(n_delays=3, refine="full"), RECORDS["field"], {}),
        "cv": (SparseDMDCV(n_gammas=3), RECORDS["frame"], {}),
        "path": (SparseDMDPath(n_gammas=3), RECORDS["path"], {}),
    }


def outputs(estimator, X, rows):
    """Return what the methods of a fitted estimator give."""
    is_path = isinstance(estimator, SparseDMDPath)
    model = estimator.select(n_modes=4) if is_path else estimator
    ahead = {"future_inputs": rows["inputs"][:24]} if "inputs" in rows else {}
    if isinstance(model, AutoSparseDMD) and not ahead:
        return filters.outputs(model, X, rows)
    return {
        "reconstruct": model.reconstruct(),
        "forecast": model.forecast(24, **ahead),
        "forecast from X": model.forecast(24, X, **rows, **ahead),
        "predict": model.predict(X, **rows),
        "transform": model.transform(X, **rows),
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No mode stands out|X has outliers")
    saved = {}
    for name, (estimator, X, rows) in cases().items():
        estimator.fit(X, **rows)
        public = {
            key: value for key, value in vars(estimator).items() if key[-1] == "_"
        }
        saved[name] = (estimator, X, rows, public, outputs(estimator, X, rows))
    with (FOLDER / f"release-{__version__}.pickle").open("xb") as file:
        pickle.dump(saved, file, protocol=4)
